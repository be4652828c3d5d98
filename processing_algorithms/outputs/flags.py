"""Marks the flagged values: as a layer of points, as a field, and in the report's maps and findings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from qgis import core

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Section, counted, listing
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..layers.writing.vector_writer import Row

if TYPE_CHECKING:
    from ...ear_plugin import Fit

_MOST_NAMED = 5
_MOST_RINGS = 300
"""More would hide the map beneath them. The layer has them all."""


@dataclass(frozen=True)
class Sites:
    """Where the value at an index of a fit is: its ``name``, and its ``place`` as x and y."""

    name: Callable[[int], str]
    place: Callable[[int], Array]


def place_in(features: Features) -> Callable[[int], Array]:
    """The place of each located feature. That of a polygon lies inside it, as its centroid need not."""

    def place(index: int) -> Array:
        if features.has_polygons:
            inner = features.geometries[features.located[index]].pointOnSurface()
            if not inner.isNull():
                return np.array([inner.asPoint().x(), inner.asPoint().y()])
        return features.points[index]

    return place


def outliers_output() -> Any:
    text = "A point at each outlier or hot spot, with its value. Made whenever there are any."
    return p.vector_output("OUTPUT_OUTLIERS", "Flagged values", text, usual=False)


def flag_columns(fit: Fit, shape: tuple[int, ...]) -> list[Column]:
    """A field that is 1 for each flagged value of a result of this ``shape``; none if no value is flagged."""
    flags = np.zeros(int(np.prod(shape)), dtype=int)
    flags[[one.index for one in fit.extremes if one.is_flagged]] = 1
    if not flags.any():
        return []
    return [Column("ear_outl", flags.tolist(), "int", alias="Flagged as an outlier")]


class Flags:
    """The flagged values of a ``fit``."""

    def __init__(self, job: Job, fit: Fit, sites: Sites) -> None:
        self._job = job
        self._extremes = [one for one in fit.extremes if one.is_flagged]
        self._names = [sites.name(one.index) for one in self._extremes]
        self._places = np.array([sites.place(one.index) for one in self._extremes])

    def write(self) -> None:
        job = self._job
        if not self._extremes and not job.outputs.wants("OUTPUT_OUTLIERS"):
            return
        values = [one.value for one in self._extremes]
        columns = [
            Column("ear_where", self._names, "text", alias="Where"),
            Column("ear_raw", values, style=Style("flag", "Flagged value"), alias="As observed"),
            Column(
                "ear_pred", [one.predicted for one in self._extremes], alias="Predicted from the neighbours"
            ),
            Column("ear_kind", [one.kind for one in self._extremes], "text", alias="Kind"),
        ]
        rows: list[Row] = [
            (core.QgsGeometry.fromPointXY(core.QgsPointXY(x, y)), []) for x, y in self._places.tolist()
        ]
        name = f"{job.quantity.name} flagged values"
        job.outputs.layer("OUTPUT_OUTLIERS", core.QgsFields(), compat.POINT, job.crs, rows, columns, name)

    def marked(self, sections: Sequence[Section]) -> list[Section]:
        """The opening ``sections`` of a report, with the flagged values on its maps and in its findings."""
        if not self._extremes:
            return list(sections)
        marked = [self._with_rings(section) for section in sections]
        for number, section in enumerate(marked):
            if section.title == "Findings":
                marked[number] = replace(section, text=[*section.text, self._finding()])
                return marked
        return [*marked, Section("Findings", [self._finding()])]

    def _with_rings(self, section: Section) -> Section:
        maps = []
        for shown in section.maps:
            pixels = shown.frame.pixels(np.unique(self._places, axis=0))
            is_inside = ((pixels >= 0) & (pixels <= shown.frame.sites.shape[::-1])).all(axis=1)
            maps.append(replace(shown, rings=pixels[is_inside][:_MOST_RINGS] if is_inside.any() else None))
        return replace(section, maps=maps)

    def _finding(self) -> str:
        count = len(self._extremes)
        verb, pronoun = ("is", "its") if count == 1 else ("are", "their")
        return (
            f"{counted(count, 'value')} {verb} far from what {pronoun} neighbours predict, and {verb} "
            "flagged "
            f"with a red ring: {listing(self._names, _MOST_NAMED)}. The figures above allow for each being "
            "real, so check that none is an error."
        )
