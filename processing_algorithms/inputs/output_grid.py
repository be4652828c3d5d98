"""Where an algorithm that starts from points predicts: on a grid, and at any target points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ...ear_plugin.errors import InputError
from ...ear_plugin.geometry.globe import Projection, near_longitude
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.grid import MOST_CELLS, Grid
from ..layers.reading.masks import PolygonMask
from ..layers.reading.projections import reproject
from ..layers.reading.vector import Features
from .pixel_size import read_pixel_size
from .study_area import read_study_area

if TYPE_CHECKING:
    from ...ear_plugin import Fit
    from ...ear_plugin.geometry.footprint import Footprint

_DEFAULT_MARGIN = 0.04
"""How far the default extent reaches beyond the points, as a share of the longer side of their box."""


def output_grid_parameters() -> tuple[Any, ...]:
    """Declare TARGETS, PIXEL_SIZE and EXTENT. The study area comes earlier in a dialog, so is not here."""
    return (
        parameters.layer(
            "TARGETS", "Target points", "Also predict at exactly these places.", compat.POINTS, optional=True
        ),
        parameters.number(
            "PIXEL_SIZE",
            "Pixel size",
            "In the layer's units. By default, a round size that suits the data. It does not "
            "change the model.",
            minimum=0,
        ),
        *parameters.advanced(
            parameters.extent(
                "EXTENT",
                "Extent",
                "By default, the study area, or else the ground that the points cover, with a small margin.",
            ),
        ),
    )


def targets_output() -> Any:
    """Declare OUTPUT_TARGETS, the predictions at the target points."""
    return parameters.vector_output(
        "OUTPUT_TARGETS",
        "Predictions at the target points",
        "Made whenever there are target points.",
        by_default=False,
    )


class TargetLayer(NamedTuple):
    """The layer of target points, and the coordinates of its located features in the CRS of the data."""

    features: Features
    points: Array


def read_targets(job: Job, crs: Any) -> TargetLayer | None:
    """Read TARGETS and reproject it to ``crs``. The result is None if no targets were given."""
    job.check_output_needs("OUTPUT_TARGETS", job.is_given("TARGETS"), "target points")
    if not job.is_given("TARGETS"):
        return None
    features = job.read_features("TARGETS")
    points = reproject(features.points, features.crs, crs, features.datums)
    if np.isnan(points).any():
        raise InputError(
            f"Some points of {features.name} cannot be reprojected to {crs.authid()}. Check the CRS of "
            "both layers."
        )
    return TargetLayer(features, points)


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """The grid of the output rasters, in the CRS of the data, and which of its cells are to be mapped."""

    grid: Grid
    study_area: PolygonMask | None
    projection: Projection
    footprint: Footprint | None
    """The convex hull of the projected points. A map with no extent and no study area keeps close to it."""
    data_corners: Array
    """The south-west and north-east corners of the data, without any stray points."""

    @classmethod
    def around(
        cls,
        job: Job,
        features: Features,
        projection: Projection,
        *,
        default_cells: float,
        most_cells: float = MOST_CELLS,
    ) -> OutputGrid:
        """Lay out the grid over the extent, or else the study area, or else the points of ``features``.

        With no pixel size, the grid has about ``default_cells`` cells. More than ``most_cells`` are refused.
        """
        from ...ear_plugin.geometry.coordinates import strays
        from ...ear_plugin.geometry.footprint import Footprint

        crs = features.crs
        is_stray = strays(projection.project(features.points))
        points = projection.unwrap(features.points[~is_stray])
        study_area = read_study_area(job, crs)
        if job.is_given("EXTENT"):
            low, high = _given_extent(job, crs)
        elif study_area is not None:
            low, high = _study_area_extent(study_area, points, projection)
        else:
            low, high = _default_extent(points, projection)

        pixel_size = read_pixel_size(job, low, high, crs)
        grid = Grid.covering(low, high, pixel_size, crs, cells=default_cells, most=most_cells)
        _warn_if_no_point_inside(job, grid, features.points)
        job.say(grid.description)

        footprint = None
        if study_area is None and not job.is_given("EXTENT"):
            footprint = Footprint.of(projection.project(points))
        data_corners = np.array([points.min(axis=0), points.max(axis=0)])
        return cls(grid, study_area, projection, footprint, data_corners)

    def suited_to(self, fit: Fit) -> OutputGrid:
        """The grid on which to map a ``fit``.

        With every covariance parameter fixed, the run is plain kriging and fills its whole rectangle.
        """
        return self if fit.space.free else replace(self, footprint=None)

    @property
    def why_left_out(self) -> str:
        """Why some cells are not mapped, in words that follow "These cells are NoData because"."""
        if self.footprint is None:
            return "they lie outside the study area"
        return "they lie beyond the ground that the points cover. To map them, give an extent or a study area"

    def distance_beyond_footprint(self, points: Array) -> Array:
        """How far each point lies outside the footprint. It is 0 inside, and 0 if there is no footprint."""
        if self.footprint is None:
            return np.zeros(len(points))
        return self.footprint.beyond(self.projection.project(points))

    def mapped_cells(self, window: Window) -> tuple[Array, Array]:
        """A boolean array of the cells of a ``window`` that are to be mapped, and the centres of those."""
        subgrid = self.grid.part(window)
        centres = subgrid.centres()
        if self.footprint is not None:
            # Reaching at least a cell's diagonal keeps every cell that the hull touches.
            cell_diagonal = float(np.hypot(*self.grid.placement.frame.sum(axis=1)))
            reach = max(self.footprint.reach, cell_diagonal)
            is_mapped = (self.distance_beyond_footprint(centres) <= reach).reshape(subgrid.shape)
        elif self.study_area is not None:
            is_mapped = self.study_area.inside(subgrid)
        else:
            is_mapped = np.ones(subgrid.shape, dtype=bool)
        return is_mapped, centres[is_mapped.ravel()]


def check_any_cell_mapped(mapped_count: int) -> None:
    """Refuse a map in which the study area leaves no cell."""
    if not mapped_count:
        raise InputError(
            "The study area covers no cell of the grid. Check its CRS, the extent and the pixel size."
        )


def _given_extent(job: Job, crs: Any) -> tuple[Array, Array]:
    """The south-west and north-east corners of EXTENT, in ``crs``."""
    box = job.algorithm.parameterAsExtent(job.parameters, "EXTENT", job.context, crs)
    return np.array([box.xMinimum(), box.yMinimum()]), np.array([box.xMaximum(), box.yMaximum()])


def _study_area_extent(study_area: PolygonMask, points: Array, projection: Projection) -> tuple[Array, Array]:
    """The south-west and north-east corners of the study area, with longitudes near those of the points."""
    corners = study_area.corners
    if projection.is_geographic:
        corners = near_longitude(corners, points[:, 0].mean())
    return corners.min(axis=0), corners.max(axis=0)


def _default_extent(points: Array, projection: Projection) -> tuple[Array, Array]:
    """The south-west and north-east corners of the points with a margin, kept within the globe."""
    # Points that all coincide get a margin of one unit.
    margin = _DEFAULT_MARGIN * np.ptp(points, axis=0).max() or 1.0
    low = points.min(axis=0) - margin
    high = points.max(axis=0) + margin
    if projection.is_geographic:
        low[1] = max(low[1], -90)
        high[1] = min(high[1], 90)
        if high[0] - low[0] >= 360:
            # A map of the world runs from 0° to 360° if the data do, and otherwise from −180° to 180°.
            west = 0 if points[:, 0].max() > 180.5 else -180
            low[0] = west
            high[0] = west + 360
    return low, high


def _warn_if_no_point_inside(job: Job, grid: Grid, points: Array) -> None:
    """Warn of a grid that misses all the data, which usually means that a CRS is wrong."""
    cells = grid.cells(points)
    is_inside = ((cells >= 0) & (cells <= grid.shape[::-1])).all(axis=1)
    if not is_inside.any():
        job.warn(
            "No point lies within the extent or study area, so the whole map is extrapolated. "
            "Check their CRS."
        )
