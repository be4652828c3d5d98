"""Where the cells of a raster lie, and whether a plane can hold them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .globe import PLANE_REACH, RADIUS, Projection, could_be_degrees

Extent = tuple[float, float, float, float]
"""West, south, east and north."""
_MOST_NARROWING = 1.5
"""The largest ratio of the widest cell to the narrowest that a large raster may have on a plane.

Within this, the shape of the middle cell is at most a fifth off that of any other.
"""
_PROBES_PER_SIDE = 5
_MIDDLE_PROBE = _PROBES_PER_SIDE**2 // 2


@dataclass(frozen=True, eq=False)
class RasterPlacement:
    """The position of a raster on the ground."""

    transform: tuple[float, ...]
    """GDAL's geotransform: x = t0 + t1 column + t2 row, and y = t3 + t4 column + t5 row."""
    shape: tuple[int, int]
    """The numbers of rows and of columns."""
    geographic: bool = False
    """Whether x and y are longitude and latitude."""

    @classmethod
    def of(
        cls, shape: tuple[int, ...], cell: tuple[float, float], extent: Extent | None, geographic: bool
    ) -> RasterPlacement:
        """Place a north-up raster by the options of a public function.

        With no ``extent``, its cells have the width and height ``cell``, and its south-west corner is 0, 0.
        """
        rows, columns = shape
        west, south, east, north = (0, 0, cell[0] * columns, cell[1] * rows) if extent is None else extent
        if not (east > west and north > south):
            raise InputError("The cells need a size above 0. An extent is west, south, east and north.")
        transform = (west, (east - west) / columns, 0, north, 0, (south - north) / rows)
        placement = cls(transform, (rows, columns), geographic)
        if geographic and (extent is None or not could_be_degrees(placement.probes)):
            raise InputError("A geographic raster needs its extent in degrees: west, south, east and north.")
        return placement

    @cached_property
    def _matrix(self) -> Array:
        """The transform with a row for x and one for y. Its columns are the origin and the two steps."""
        return np.reshape(self.transform, (2, 3))

    def centres(self, cells: Array) -> Array:
        """The x and y of the centres of some ``cells``, each of which is given as (column, row)."""
        return self._matrix[:, 0] + (cells + 0.5) @ self._matrix[:, 1:].T

    @cached_property
    def probes(self) -> Array:
        """The x and y of five by five places, spread evenly from the first cell to the last."""
        grid = np.indices((_PROBES_PER_SIDE, _PROBES_PER_SIDE)).reshape(2, -1).T
        last_cell = np.array(self.shape[::-1]) - 1
        return self.centres(grid / (_PROBES_PER_SIDE - 1) * last_cell)

    @cached_property
    def wraps(self) -> bool:
        """Whether its rows run right round the globe, to within half a cell."""
        _, cell_width, x_per_row, _, y_per_column, _ = self.transform
        if not self.geographic or x_per_row or y_per_column:
            return False
        return abs(cell_width) * (self.shape[1] + 0.5) > 360

    @cached_property
    def projection(self) -> Projection:
        """The sphere if the raster wraps, or is both wide and strongly narrowing; otherwise a plane."""
        if not self.geographic:
            return Projection()
        plane = Projection(tuple(self.probes[_MIDDLE_PROBE].tolist()))
        is_wide = np.hypot(*plane.project(self.probes).T).max() > PLANE_REACH
        narrows = self.narrowing.max() > _MOST_NARROWING * self.narrowing.min()
        return Projection(plane.centre, self.wraps or bool(is_wide and narrows))

    @cached_property
    def narrowing(self) -> Array:
        """For each row of a geographic raster, the width of its cells over their width at the equator."""
        rows, columns = self.shape
        middle_cells = np.column_stack([np.full(rows, (columns - 1) / 2), np.arange(rows)])
        latitudes = self.centres(middle_cells)[:, 1]
        # A row on a pole is half a cell high, so its middle is a quarter of a cell from the pole.
        at_pole = np.radians(abs(self.transform[5])) / 4
        return np.maximum(np.cos(np.radians(latitudes)), at_pole)

    @property
    def cell(self) -> float:
        """The side of a square of the same area as the ``frame``."""
        return float(np.sqrt(abs(np.linalg.det(self.frame))))

    @property
    def frame(self) -> Array:
        """The ground covered by a step along a row and a step down a column, as the columns of a matrix.

        For a geographic raster that is in metres: in the middle of a plane, or at the equator of a sphere.
        """
        steps = self._matrix[:, 1:]
        if not self.geographic:
            return steps
        if self.projection.is_sphere:
            return RADIUS * np.radians(steps)
        # Differentiate the projection by steps of a hundredth of a cell.
        offsets = np.vstack([[0, 0], steps.T / 100])
        ground = self.projection.project(self.probes[_MIDDLE_PROBE] + offsets)
        return 100 * (ground[1:] - ground[0]).T


def too_large_for_sphere(most: int) -> str:
    """The warning for a raster that is treated as planar because it has over ``most`` cells."""
    return (
        f"The raster spans more than a plane can hold, but has over {most:,} cells, which is too many "
        "for the sphere. Its east and west edges were not joined, and its cells do not narrow with latitude. "
        "Resample it to larger pixels, or run it region by region."
    )
