"""What needs joint draws from a kriging model: realisations of the whole map, and summaries of polygons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.reading.masks import PolygonMask, shapes_in
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from .surfaces import prediction_columns

if TYPE_CHECKING:
    from ...ear_plugin import Prediction

# The regions share this many points equally, as long as each gets a number between the two limits.
_TOTAL_POINTS = 20000
_FEWEST_POINTS = 12
_MOST_POINTS = 400
_MOST_POINTS_ACROSS = 1000
"""A cap on the lattice over a region's bounding box, of which a thin or scattered region fills little."""


def joint_draw_parameters() -> tuple[Any, ...]:
    """Declare REGIONS and REALISATIONS."""
    return parameters.advanced(
        parameters.layer(
            "REGIONS",
            "Regions to summarise",
            "Gives each polygon's mean and, with a threshold, its share above that.",
            compat.POLYGONS,
            optional=True,
        ),
        parameters.number(
            "REALISATIONS",
            "Number of realisations",
            "Equally likely maps that agree with the data, to feed into another model.",
            default=0,
            minimum=0,
            maximum=1000,
        ),
    )


def joint_draw_outputs() -> tuple[Any, ...]:
    """Declare OUTPUT_REGIONS and OUTPUT_REALISATIONS."""
    return parameters.advanced(
        parameters.vector_output(
            "OUTPUT_REGIONS", "Summaries of the regions", "Needs regions.", by_default=False
        ),
        parameters.raster_output(
            "OUTPUT_REALISATIONS", "Realisations", "A band for each. Needs their number.", by_default=False
        ),
    )


@dataclass(frozen=True, eq=False)
class Regions:
    """Polygons to average the surface over, as in block kriging.

    Each is represented by an even lattice of points, which does not depend on the pixel size of the map.
    """

    features: Features
    points: Array
    """The points of all the regions, in the CRS of the data."""
    labels: Array
    """For each point, the index of its region among the located features."""

    @classmethod
    def read(cls, job: Job, crs: Any) -> Regions:
        """Read REGIONS, and fill each polygon with points in ``crs``."""
        features = job.read_features("REGIONS", limit=limits.REGIONS)
        shapes = shapes_in(features, crs)
        points_per_region = float(np.clip(_TOTAL_POINTS / len(shapes), _FEWEST_POINTS, _MOST_POINTS))
        lattices = [
            _points_within(shape, crs, points_per_region) for shape in job.monitor.silent().each(shapes)
        ]
        labels = np.repeat(np.arange(len(lattices)), [len(lattice) for lattice in lattices])
        return cls(features, np.vstack(lattices), labels)

    def write(self, job: Job, means: Prediction, shares: Prediction | None) -> list[Column]:
        """Write OUTPUT_REGIONS, and return its new columns.

        ``means`` is the posterior of each region's mean, and ``shares`` that of its share above the
        threshold.
        """
        columns = prediction_columns(job, means)
        if shares is not None:
            lower, upper = shares.interval(job.number("LEVEL"))
            columns += [
                Column("ear_share", shares.mean, style=Style("probability", "Share above the threshold")),
                Column("ear_sh_lo", lower, alias="Share above, lower limit"),
                Column("ear_sh_hi", upper, alias="Share above, upper limit"),
            ]
        layer_name = f"{job.quantity.name} in {self.features.name}"
        job.outputs.features("OUTPUT_REGIONS", self.features, columns, layer_name, job.monitor.silent())
        return columns


def _points_within(polygon: Any, crs: Any, count: float) -> Array:
    """About ``count`` points of a square lattice within a polygon, or else the middle of its box."""
    mask = PolygonMask([polygon])
    low, high = mask.corners
    if polygon.area() > 0:
        spacing = max(np.sqrt(polygon.area() / count), (high - low).max() / _MOST_POINTS_ACROSS)
        grid = Grid.covering(low, high, spacing, crs)
        is_inside = mask.inside(grid).ravel()
        if is_inside.any():
            return grid.centres()[is_inside]
    middle = (low + high) / 2
    return middle[None]
