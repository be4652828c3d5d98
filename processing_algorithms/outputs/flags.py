"""Marks a fit's outliers and hot spots: as a layer of points, as a field, and in the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from qgis import core

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Map, Section, counted, listing
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..layers.writing.vector_writer import FeatureRow
from ..reporting.frames import is_within

if TYPE_CHECKING:
    from ...ear_plugin import Fit

_MOST_NAMED = 5
"""The number of flagged values that the findings name."""
_MOST_RINGS = 300
"""More rings than this would hide the map beneath them. The layer has them all."""


@dataclass(frozen=True)
class SiteLookup:
    """Says where a value of a fit was measured, given its index among the flattened values."""

    name: Callable[[int], str]
    """Gives words for a message, such as "feature 12"."""
    position: Callable[[int], Array]
    """Gives x and y in the CRS of the input."""

    @classmethod
    def of_features(cls, features: Features, name: Callable[[int], str]) -> SiteLookup:
        """The lookup for a fit with one value for each located feature."""
        return cls(name, partial(_position_in, features))


def _position_in(features: Features, index: int) -> Array:
    """The x and y of a located feature. That of a polygon is inside it, as its centroid need not be."""
    if features.has_polygons:
        inner_point = features.geometries[features.located[index]].pointOnSurface()
        if not inner_point.isNull():
            point = inner_point.asPoint()
            return np.array([point.x(), point.y()])
    return features.points[index]


def outliers_output() -> Any:
    """Declare OUTPUT_OUTLIERS."""
    return parameters.vector_output(
        "OUTPUT_OUTLIERS",
        "Flagged values",
        "A point at each outlier or hot spot, with its value. Made whenever there are any.",
        by_default=False,
    )


def flag_columns(fit: Fit, row_count: int) -> list[Column]:
    """A column that is 1 for each flagged value and 0 elsewhere, or no column if no value is flagged."""
    flagged_indices = [extreme.index for extreme in fit.extremes if extreme.is_flagged]
    if not flagged_indices:
        return []
    flags = np.zeros(row_count, dtype=int)
    flags[flagged_indices] = 1
    return [Column("ear_outl", flags.tolist(), "int", alias="Flagged as an outlier")]


class FlagMarkers:
    """Marks the flagged values of a fit on a layer of their own and in the report."""

    def __init__(self, job: Job, fit: Fit, sites: SiteLookup) -> None:
        self._job = job
        self._flagged = [extreme for extreme in fit.extremes if extreme.is_flagged]
        self._names = [sites.name(extreme.index) for extreme in self._flagged]
        self._positions = np.array([sites.position(extreme.index) for extreme in self._flagged])

    def write_layer(self) -> None:
        """Write OUTPUT_OUTLIERS if it was asked for, and also whenever any value is flagged."""
        job = self._job
        if not self._flagged and not job.outputs.wants("OUTPUT_OUTLIERS"):
            return
        observed = [extreme.value for extreme in self._flagged]
        predicted = [extreme.predicted for extreme in self._flagged]
        kinds = [extreme.kind for extreme in self._flagged]
        columns = [
            Column("ear_where", self._names, "text", alias="Where"),
            Column("ear_raw", observed, style=Style("flag", "Flagged value"), alias="As observed"),
            Column("ear_pred", predicted, alias="Predicted from the neighbours"),
            Column("ear_kind", kinds, "text", alias="Kind"),
        ]
        rows: list[FeatureRow] = [
            (core.QgsGeometry.fromPointXY(core.QgsPointXY(x, y)), []) for x, y in self._positions.tolist()
        ]
        layer_name = f"{job.quantity.name} flagged values"
        job.outputs.layer(
            "OUTPUT_OUTLIERS", core.QgsFields(), compat.POINT, job.crs, rows, columns, layer_name
        )

    def added_to(self, opening: Sequence[Section]) -> list[Section]:
        """A report's ``opening``, with the flagged values ringed on its maps and named in its findings."""
        if not self._flagged:
            return list(opening)
        sections = []
        for section in opening:
            ringed_maps = [self._with_rings(report_map) for report_map in section.maps]
            sections.append(replace(section, maps=ringed_maps))
        for position, section in enumerate(sections):
            if section.title == "Findings":
                sections[position] = replace(section, text=[*section.text, self._finding()])
                return sections
        return [*sections, Section("Findings", [self._finding()])]

    def _with_rings(self, report_map: Map) -> Map:
        """A map with a ring at each distinct position that lies within its frame."""
        frame = report_map.frame
        pixels = frame.pixels(np.unique(self._positions, axis=0))
        rings = pixels[is_within(pixels, frame.sites.shape)][:_MOST_RINGS]
        return replace(report_map, rings=rings if len(rings) else None)

    def _finding(self) -> str:
        count = len(self._flagged)
        verb = "is" if count == 1 else "are"
        pronoun = "its" if count == 1 else "their"
        return (
            f"{counted(count, 'value')} {verb} far from what {pronoun} neighbours predict, and {verb} "
            f"flagged with a red ring: {listing(self._names, _MOST_NAMED)}. The figures above allow for "
            "each being real, so check that none is an error."
        )
