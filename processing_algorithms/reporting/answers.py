"""The opening of each kind of report, which answers the user's question with maps and then findings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import NO_BREAK, Map, Quantity, Section, figure, percent
from ..framework.job import Job
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from .places import NamedPlaces, surely_above_and_below
from .rasters import SURE_DEFINITION, RasterOverview, range_finding, threshold_finding, uncertainty_findings

if TYPE_CHECKING:
    from ...ear_plugin import Prediction

_CLUSTER_TITLES = {
    "High-High": "Hot spots",
    "Low-Low": "Cold spots",
    "High-Low": "High among low",
    "Low-High": "Low among high",
}


def opening(maps: Sequence[Map], text: Sequence[str], subsections: Sequence[Section] = ()) -> list[Section]:
    """The first two sections of a report: the maps, with no title, and the findings."""
    return [Section("", maps=maps), Section("Findings", text, parts=subsections)]


def opening_from(section: Section) -> list[Section]:
    """The opening of a report whose main result is a ``section`` from ``places_section``."""
    return opening(section.maps, section.text, section.parts)


def describe_threshold(job: Job, quantity: Quantity | None = None) -> str:
    """The THRESHOLD with the unit of a ``quantity``, by default the job's, as in "500 ppm"."""
    quantity = quantity or job.quantity
    threshold = quantity.amount(figure(job.number("THRESHOLD"), 10))
    # It goes into the names of layers, so its spaces must be plain ones.
    return threshold.replace(NO_BREAK, " ")


def is_rate(job: Job) -> bool:
    """Whether the estimates of a non-Gaussian family are rates, as opposed to amounts or proportions."""
    return job.is_given("EXPOSURE") or job.family not in ("gamma", "hurdle_gamma", "beta")


def _estimated_quantity(job: Job, unit: str) -> Quantity:
    """What is estimated. For binary data that is a probability, and not the value itself."""
    if job.family == "binary":
        return Quantity(f"the probability of {job.quantity.name}", unit)
    return Quantity(job.quantity.name, unit)


def surface_opening(
    job: Job,
    overview: RasterOverview | None,
    data_points: Array | None = None,
    place_sections: Sequence[Section] = (),
    *,
    has_gaps: bool = False,
    first_findings: Sequence[str] = (),
) -> list[Section]:
    """The opening of a report on a raster of estimates.

    The ``data_points`` are the places that were measured. The ``place_sections`` are the findings at targets
    or in regions. They follow those of the raster or, if no raster was made, the first of them opens the
    report.
    """
    if overview is None or not overview.has("OUTPUT"):
        if not place_sections:
            return []
        return [*opening_from(place_sections[0]), *place_sections[1:]]
    is_observation = job.has_parameter("UNCERTAINTY") and job.choice("UNCERTAINTY") == "observation"
    quantity = _estimated_quantity(job, overview.styles["OUTPUT"].unit)
    text = [
        *first_findings,
        range_finding(overview, quantity),
        *uncertainty_findings(overview, quantity, is_observation=is_observation, has_gaps=has_gaps),
    ]
    if overview.has("OUTPUT_EXCEEDANCE"):
        finding = threshold_finding(overview, describe_threshold(job, quantity))
        text.append(f"{finding} {SURE_DEFINITION}")
    maps = overview.maps(["OUTPUT", "OUTPUT_SD", "OUTPUT_EXCEEDANCE"], data_points)
    return opening(maps, text, place_sections)


def places_section(
    places: NamedPlaces, prediction: Prediction, columns: Sequence[Column], data_mean: float | None = None
) -> Section:
    """The maps, findings and table of a ``prediction`` in areas or at points, with its layer's ``columns``.

    The estimates are compared with the threshold if there is one, or else with the overall rate of a
    non-Gaussian family, or else with the ``data_mean`` if that is given.
    """
    job = places.job
    title = f"In {places.features.name}"
    if not np.isfinite(prediction.mean).any():
        return Section(title, [f"No {places.noun} has a result."])
    by_name = {column.name: column for column in columns}
    quantity = _estimated_quantity(job, job.quantity.unit)
    overall = getattr(prediction, "overall", None)

    text = [places.range_finding(quantity, prediction.mean, prediction.sd)]
    if overall is not None and job.is_given("EXPOSURE"):
        text.append(f"The relative risk is the estimate over the overall rate, {quantity.amount(overall)}.")
        relative_risk_sd = Column("", prediction.sd / overall, style=Style("sd", "Its uncertainty (SD)"))
        mapped_columns = [by_name["ear_rr"], relative_risk_sd]
    else:
        mapped_columns = [by_name["ear_mean"], by_name["ear_sd"]]

    reference = _describe_reference(job, quantity, overall, data_mean)
    if reference is None:
        return Section(title, text, maps=places.maps(mapped_columns))

    if "ear_exceed" in by_name:
        probabilities = by_name["ear_exceed"].values
    else:
        probabilities = prediction.exceedance(data_mean or 0.0)
    above, below = surely_above_and_below(probabilities, prediction.mean)
    above_finding = places.sure_finding(above, probabilities, f"above {reference}")
    below_finding = places.sure_finding(below, probabilities, "below it")
    text = [f"{above_finding} {SURE_DEFINITION}", below_finding, *text]
    if "ear_share" in by_name:
        text.append(_share_finding(by_name["ear_share"].values, reference))

    mapped_columns += [by_name[name] for name in ("ear_exceed", "ear_raw") if name in by_name]
    table_columns = _table_columns(job, by_name, has_raw_values=overall is not None)
    table_columns["Probability"] = probabilities
    table = places.table(f"Surely above {reference}", above, table_columns)
    return Section(title, text, maps=places.maps(mapped_columns), parts=table)


def _describe_reference(
    job: Job, quantity: Quantity, overall: float | None, data_mean: float | None
) -> str | None:
    """The level with which the estimates are compared, in words, or None if there is none."""
    if job.optional_number("THRESHOLD") is not None:
        return describe_threshold(job)
    if overall is not None:
        noun = "rate" if is_rate(job) else "mean"
        return f"the overall {noun} of {quantity.amount(overall)}"
    if data_mean is not None:
        return f"the data's mean of {quantity.amount(data_mean)}"
    return None


def _share_finding(shares: Array, threshold: str) -> str:
    """Sentences on the share of each region that lies above the ``threshold``, which is in words."""
    smallest = percent(np.nanmin(shares))
    largest = percent(np.nanmax(shares))
    span = smallest if smallest == largest else f"{smallest} to {largest}"
    return (
        "Those figures are of each region's mean. "
        f"Within a region, {span} of the ground is above {threshold}."
    )


def _table_columns(job: Job, by_name: dict[str, Column], *, has_raw_values: bool) -> dict[str, Any]:
    """The values for a table of places, by heading, from the output's columns by name."""
    table: dict[str, Any] = {}
    if has_raw_values and np.isfinite(by_name["ear_raw"].values).any():
        heading = "Raw rate" if is_rate(job) else "As observed"
        table[heading] = by_name["ear_raw"].values
    table["Estimate"] = by_name["ear_mean"].values
    table[f"{job.number('LEVEL'):g}% interval"] = (by_name["ear_lower"].values, by_name["ear_upper"].values)
    if has_raw_values and job.is_given("EXPOSURE"):
        table["Relative risk"] = by_name["ear_rr"].values
    if "ear_share" in by_name:
        table["Share above"] = by_name["ear_share"].values
    return table


def clusters_opening(places: NamedPlaces, values: Array, classes: Column, section: Section) -> list[Section]:
    """The opening of a report on local clusters: two maps, and the core's ``section`` with the places named.

    ``classes`` has the class of each place, such as "High-High", and ``values`` are the data.
    """
    highest_first = np.argsort(-values, kind="stable")
    sorted_classes = np.array(classes.values)[highest_first]
    lists = []
    for name, title in _CLUSTER_TITLES.items():
        members = highest_first[sorted_classes == name]
        if name.startswith("Low"):
            members = members[::-1]
        if len(members):
            lists.append(f"{title}: {places.list_names(members)}.")
    text = [section.text[0], *lists, *section.text[1:]]
    if places.source_note:
        text.append(places.source_note)
    data = Column("", values, style=Style("mean", places.job.quantity.name))
    return [Section("", maps=places.maps([classes, data])), replace(section, text=text)]
