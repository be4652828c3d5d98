"""The output grid of an algorithm that starts from points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ...ear_plugin.errors import InputError
from ...ear_plugin.geometry.globe import Projection, near_longitude
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.grid import MOST_CELLS, Grid
from ..layers.reading.masks import Mask, shapes_in
from ..layers.reading.projections import reproject
from ..layers.reading.vector import Features
from .pixel_size import read_pixel_size

if TYPE_CHECKING:
    from ...ear_plugin import Fit
    from ...ear_plugin.geometry.footprint import Footprint


def output_grid_parameters() -> tuple[Any, ...]:
    """All but the study area, which comes earlier in a dialog."""
    return (
        p.layer(
            "TARGETS", "Target points", "Also predict at exactly these places.", compat.POINTS, optional=True
        ),
        p.number(
            "PIXEL_SIZE",
            "Pixel size",
            "In the layer's units. By default, a round size that suits the data. It does not "
            "change the model.",
            least=0,
        ),
        *p.advanced(
            p.extent(
                "EXTENT",
                "Extent",
                "By default, the study area, or else the ground that the points cover, with a small margin.",
            ),
        ),
    )


def targets_output() -> Any:
    return p.vector_output(
        "OUTPUT_TARGETS",
        "Predictions at the target points",
        "Made whenever there are target points.",
        usual=False,
    )


def read_mask(job: Job, crs: Any) -> Mask | None:
    return Mask(shapes_in(job.features("MASK", only=[]), crs)) if job.given("MASK") else None


def read_targets(job: Job, crs: Any) -> tuple[Features, Array] | None:
    """The target layer, if there is one, and its located points in ``crs``."""
    job.require("OUTPUT_TARGETS", job.given("TARGETS"), "target points")
    if not job.given("TARGETS"):
        return None
    targets = job.features("TARGETS")
    points = reproject(targets.points, targets.crs, crs, targets.datums)
    if np.isnan(points).any():
        raise InputError(
            f"Some points of {targets.name} cannot be reprojected to {crs.authid()}. Check the CRS of "
            "both layers."
        )
    return targets, points


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """With no extent and no study area, the map keeps to the points' ``footprint``."""

    grid: Grid
    mask: Mask | None
    projection: Projection
    footprint: Footprint | None
    data_corners: Array

    @classmethod
    def around(
        cls, job: Job, features: Features, projection: Projection, *, cells: float, most: float = MOST_CELLS
    ) -> OutputGrid:
        from ...ear_plugin.geometry.coordinates import strays
        from ...ear_plugin.geometry.footprint import Footprint

        crs, points = (
            features.crs,
            projection.unwrap(features.points[~strays(projection.project(features.points))]),
        )
        study = read_mask(job, crs)
        if job.given("EXTENT"):
            box = job.algorithm.parameterAsExtent(job.parameters, "EXTENT", job.context, crs)
            low, high = np.array([[box.xMinimum(), box.yMinimum()], [box.xMaximum(), box.yMaximum()]])
        elif study is not None:
            corners = (
                near_longitude(study.corners, points[:, 0].mean()) if projection.centre else study.corners
            )
            low, high = corners.min(axis=0), corners.max(axis=0)
        else:
            margin = 0.04 * np.ptp(points, axis=0).max() or 1.0
            low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
            if projection.centre:
                low[1], high[1] = max(low[1], -90), min(high[1], 90)
                if high[0] - low[0] >= 360:
                    west = 0 if points[:, 0].max() > 180.5 else -180
                    low[0], high[0] = west, west + 360
        grid = Grid.covering(low, high, read_pixel_size(job, low, high, crs), crs, cells=cells, most=most)
        cell = grid.cells(features.points)
        if not ((cell >= 0) & (cell <= grid.shape[::-1])).all(axis=1).any():
            job.warn(
                "No point lies within the extent or study area, so the whole map is extrapolated. "
                "Check their CRS."
            )
        job.say(grid.description)
        is_default = study is None and not job.given("EXTENT")
        footprint = Footprint.of(projection.project(points)) if is_default else None
        return cls(grid, study, projection, footprint, np.array([points.min(axis=0), points.max(axis=0)]))

    def suited_to(self, fit: Fit) -> OutputGrid:
        """With every covariance parameter fixed, a run is plain kriging and fills its whole rectangle."""
        return self if fit.space.free else replace(self, footprint=None)

    @property
    def why_left_out(self) -> str:
        if self.footprint is None:
            return "they lie outside the study area"
        return "they lie beyond the ground that the points cover. To map them, give an extent or a study area"

    def beyond(self, points: Array) -> Array:
        """How far some points lie outside the footprint."""
        return (
            np.zeros(len(points))
            if self.footprint is None
            else self.footprint.beyond(self.projection.project(points))
        )

    @staticmethod
    def check_covered(count: int) -> None:
        if not count:
            raise InputError(
                "The study area covers no cell of the grid. Check its CRS, the extent and the pixel size."
            )

    def cells(self, window: Window) -> tuple[Array, Array]:
        """Which cells of a window are wanted, and their centres."""
        part = self.grid.part(window)
        where = np.ones(part.shape, dtype=bool) if self.mask is None else self.mask.inside(part)
        centres = part.centres()
        if self.footprint is not None:
            diagonal = float(np.hypot(*self.grid.placement.frame.sum(axis=1)))
            where = (self.beyond(centres) <= max(self.footprint.reach, diagonal)).reshape(part.shape)
        return where, centres[where.ravel()]
