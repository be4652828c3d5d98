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
"""Of the widest cell over the narrowest. Within this, the middle one's shape is at most a fifth off."""


@dataclass(frozen=True, eq=False)
class Placement:
    """``transform`` is GDAL's: x = t0 + t1 column + t2 row, and y = t3 + t4 column + t5 row.

    If ``geographic``, those are longitude and latitude.
    """

    transform: tuple[float, ...]
    shape: tuple[int, int]
    geographic: bool = False

    @classmethod
    def of(
        cls, shape: tuple[int, ...], cell: tuple[float, float], extent: Extent | None, geographic: bool
    ) -> Placement:
        """From the options of a public function. With no ``extent``, the south-west corner is at 0, 0."""
        rows, columns = shape
        west, south, east, north = (0, 0, cell[0] * columns, cell[1] * rows) if extent is None else extent
        if not (east > west and north > south):
            raise InputError("The cells need a size above 0. An extent is west, south, east and north.")
        found = cls(
            (west, (east - west) / columns, 0, north, 0, (south - north) / rows), (rows, columns), geographic
        )
        if geographic and (extent is None or not could_be_degrees(found.probes)):
            raise InputError("A geographic raster needs its extent in degrees: west, south, east and north.")
        return found

    @cached_property
    def _matrix(self) -> Array:
        return np.reshape(self.transform, (2, 3))

    def centres(self, cells: Array) -> Array:
        """The coordinates of the cells at rows of (column, row)."""
        return self._matrix[:, 0] + (cells + 0.5) @ self._matrix[:, 1:].T

    @cached_property
    def probes(self) -> Array:
        """Cells from edge to edge, five by five. The thirteenth is the middle."""
        return self.centres(np.indices((5, 5)).reshape(2, -1).T / 4 * (np.array(self.shape[::-1]) - 1))

    @cached_property
    def wraps(self) -> bool:
        """Whether its rows run right round the globe."""
        _, width, lean, _, slant, _ = self.transform
        return self.geographic and not (lean or slant) and abs(width) * (self.shape[1] + 0.5) > 360

    @cached_property
    def projection(self) -> Projection:
        if not self.geographic:
            return Projection()
        plane, widths = Projection(tuple(self.probes[12].tolist())), self.narrowing
        is_wide = np.hypot(*plane.project(self.probes).T).max() > PLANE_REACH
        return Projection(
            plane.centre, self.wraps or bool(is_wide and widths.max() > _MOST_NARROWING * widths.min())
        )

    @cached_property
    def narrowing(self) -> Array:
        """The width of each row's cells, over that at the equator. A row on a pole is half a cell high."""
        rows = np.column_stack([np.full(self.shape[0], (self.shape[1] - 1) / 2), np.arange(self.shape[0])])
        return np.maximum(
            np.cos(np.radians(self.centres(rows)[:, 1])), np.radians(abs(self.transform[5])) / 4
        )

    @property
    def cell(self) -> float:
        """The side of a square of the same area as the ``frame``."""
        return float(np.sqrt(abs(np.linalg.det(self.frame))))

    @property
    def frame(self) -> Array:
        """The ground covered by a step along a row and a step down a column, as the columns of a matrix.

        That is in the middle of a plane, and at the equator of a sphere.
        """
        if not self.geographic:
            return self._matrix[:, 1:]
        if self.projection.is_sphere:
            return RADIUS * np.radians(self._matrix[:, 1:])
        ground = self.projection.project(self.probes[12] + np.vstack([[0, 0], self._matrix[:, 1:].T / 100]))
        return 100 * (ground[1:] - ground[0]).T


def too_large_for_sphere(most: int) -> str:
    return (
        f"The raster spans more than a plane can hold, but has over {most:,} cells, which is too many "
        "for the "
        "sphere. Its east and west edges were not joined, and its cells do not narrow with latitude. "
        "Resample "
        "it to larger pixels, or run it region by region."
    )
