"""The manual's table of which tool takes which option, from the abilities that the domains declare."""

from __future__ import annotations

from typing import NamedTuple

from ear_spatial.ear_plugin import abilities
from ear_spatial.ear_plugin.catalogue import INFERENCES


class Row(NamedTuple):
    """``tools`` are the algorithms whose dialogs offer exactly what the ``domain`` takes."""

    label: str
    domain: abilities.Abilities
    tools: tuple[str, ...] = ()


ROWS = (
    Row("Smooth areas and rates", abilities.AREAS, ("smoothareas",)),
    Row("Krige points", abilities.POINTS, ("krigepoints",)),
    Row("Krige points, with barriers or SPDE", abilities.MESH),
    Row("Krige points, with the Gibbs sampler", abilities.GIBBS),
    Row("Downscale polygons", abilities.AGGREGATES, ("downscale",)),
    Row("Smooth raster", abilities.COMPLETE_RASTER, ("smoothraster",)),
    Row("Fill gaps in raster, or smooth one with gaps", abilities.RASTER_WITH_GAPS, ("fillgaps",)),
    Row("The three tools for trends", abilities.SERIES, ("spacetimeareas", "spacetimepoints")),
)


def _methods(names: tuple[str, ...]) -> str:
    if names == abilities.EVERY_METHOD:
        return "Any method"
    return ", ".join(map(INFERENCES.label, names)) or "No"


def lines() -> list[str]:
    """The section, in Markdown."""
    table = []
    for label, domain, _ in ROWS:
        methods = (domain.gaussian_methods, domain.censored_methods, domain.non_gaussian_methods)
        terms = ["Yes" if is_taken else "No" for is_taken in (domain.takes_groups, domain.takes_curves)]
        table.append("| " + " | ".join([label, *map(_methods, methods), *terms]) + " |")
    return [
        "## Which tool takes which option",
        "",
        "For each kind of data, the table gives the [methods of inference](models.md#methods-of-inference) "
        "that can fit it.",
        "A raster cannot hold censored values.",
        "",
        "| Tool | Gaussian data | Censored Gaussian data | Other kinds of data | Groups | Curved effects |",
        "| --- | --- | --- | --- | --- | --- |",
        *table,
        "",
    ]
