"""The geometry of a raster: where its cells are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal

from ....ear_plugin.arrays import Array, Window, round_up
from ....ear_plugin.errors import InputError
from ....ear_plugin.geometry.globe import could_be_degrees, near_longitude
from ....ear_plugin.geometry.placement import RasterPlacement

MOST_CELLS = 100_000_000
_USUAL_LONGEST_SIDE = 4000
"""An automatic pixel size gives a long, narrow grid no more than about this many cells along its length."""
_CELL_TOLERANCE = 1e-6
"""A distance below this share of a cell is taken to be rounding error."""


class ControlPoint(NamedTuple):
    """A ground control point, which ties a position in a raster to coordinates. The order is GDAL's."""

    x: float
    y: float
    z: float
    column: float
    row: float


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of a raster, placed in a CRS. ``shape`` is (rows, columns).

    ``transform`` is GDAL's geotransform: x = t0 + t1 column + t2 row, and y = t3 + t4 column + t5 row.
    Columns and rows count from the raster's corner, so the centre of the first cell is at (0.5, 0.5).
    Where ``control`` points place the raster instead, ``transform`` only approximates them.
    """

    transform: tuple[float, ...]
    shape: tuple[int, int]
    crs: Any
    control: tuple[ControlPoint, ...] = ()

    @classmethod
    def covering(
        cls,
        low: Array,
        high: Array,
        pixel: float | None,
        crs: Any,
        *,
        cells: float = 60000,
        most: float = MOST_CELLS,
    ) -> Grid:
        """A north-up grid of square cells over the box with the corners ``low`` and ``high``, each (x, y).

        ``pixel`` is the side of a cell. If it is None, a round size is chosen that gives about ``cells`` of
        them. A grid of more than ``most`` cells is refused.
        """
        width, height = high - low
        if not (width > 0 and height > 0):
            raise InputError("The extent has no area. Give one with a width and a height.")
        if pixel is None:
            ideal_size = max(math.sqrt(width * height / cells), max(width, height) / _USUAL_LONGEST_SIDE)
            # The division offsets the rounding up, so that the size may fall on either side of the ideal.
            pixel = round_up(ideal_size / 1.3)
        if pixel <= 0:
            raise InputError(
                f"The pixel size must be above 0, not {pixel:g}. Leave it empty for an automatic size."
            )
        rows = max(1, math.ceil(height / pixel - _CELL_TOLERANCE))
        columns = max(1, math.ceil(width / pixel - _CELL_TOLERANCE))
        if rows * columns > most:
            # The margin allows for the partly filled cells along two edges.
            smallest_size = round_up(1.01 * math.sqrt(width * height / most))
            raise InputError(
                f"A pixel size of {pixel:g} makes {rows * columns:,} cells; the limit is {most:,.0f}. "
                f"Use a pixel size of {smallest_size:g} or more, or a smaller extent."
            )
        return cls((float(low[0]), pixel, 0.0, float(high[1]), 0.0, -pixel), (rows, columns), crs)

    @property
    def whole(self) -> Window:
        """The window that holds every cell."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def part(self, window: Window) -> Grid:
        """The grid of the cells in a window."""
        rows, columns = window
        t = self.transform
        corner_x, corner_y = self._matrix @ [1, columns.start, rows.start]
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        control = tuple(
            point._replace(column=point.column - columns.start, row=point.row - rows.start)
            for point in self.control
        )
        return Grid((corner_x, t[1], t[2], corner_y, t[4], t[5]), shape, self.crs, control)

    def coarsened(self, stride: int) -> Grid:
        """The grid of a small copy for display, in which each cell is a block of ``stride`` × ``stride``.

        It starts from the same corner, so its last row and column may overhang.
        """
        t = self.transform
        transform = (t[0], stride * t[1], stride * t[2], t[3], stride * t[4], stride * t[5])
        shape = (math.ceil(self.shape[0] / stride), math.ceil(self.shape[1] / stride))
        control = tuple(
            point._replace(column=point.column / stride, row=point.row / stride) for point in self.control
        )
        return Grid(transform, shape, self.crs, control)

    def georeference(self, dataset: Any, crs_as_wkt: str, shift: float = 0.0) -> None:
        """Place a GDAL dataset as this grid is placed, or ``shift`` further along x."""
        if self.control:
            shifted = [point._replace(x=point.x + shift) for point in self.control]
            dataset.SetGCPs([gdal.GCP(*map(float, point)) for point in shifted], crs_as_wkt)
        else:
            dataset.SetGeoTransform((self.transform[0] + shift, *self.transform[1:]))
            dataset.SetProjection(crs_as_wkt)

    @cached_property
    def _matrix(self) -> Array:
        """The geotransform as the 2 × 3 matrix that takes (1, column, row) to (x, y)."""
        return np.reshape(self.transform, (2, 3))

    def places(self, cells: Array) -> Array:
        """Convert rows of (column, row), which need not be whole, to rows of (x, y)."""
        if self.control:
            return self._through_control_points(cells, to_cells=False)
        return self._matrix[:, 0] + cells @ self._matrix[:, 1:].T

    def cells(self, points: Array) -> Array:
        """Convert rows of (x, y) to rows of fractional (column, row). This is the inverse of ``places``.

        A longitude is first moved by whole turns, to lie as near to the grid as it can.
        """
        if self.placement.geographic:
            points = near_longitude(points, self.middle[0, 0])
        if self.control:
            return self._through_control_points(points, to_cells=True)
        return (points - self._matrix[:, 0]) @ np.linalg.inv(self._matrix[:, 1:]).T

    def _through_control_points(self, points: Array, *, to_cells: bool) -> Array:
        """Convert between cells and coordinates by the polynomial with which QGIS draws such a raster."""
        dataset = gdal.GetDriverByName("MEM").Create("", 1, 1, 0)
        self.georeference(dataset, "")
        polynomial = gdal.Transformer(dataset, None, ["METHOD=GCP_POLYNOMIAL"])
        converted = polynomial.TransformPoints(to_cells, points.tolist())[0] if len(points) else []
        return np.reshape(converted, (-1, 3))[:, :2]

    def centres(self) -> Array:
        """The (x, y) of the centre of every cell, in row order."""
        return self.places(np.indices(self.shape)[::-1].reshape(2, -1).T + 0.5)

    def centre_of(self, index: int) -> Array:
        """The (x, y) of the centre of the cell at a flat index."""
        row, column = divmod(index, self.shape[1])
        return self.places(np.array([[column + 0.5, row + 0.5]]))[0]

    def name_of(self, index: int) -> str:
        """Say where the cell at a flat index is, for a message."""
        row, column = divmod(index, self.shape[1])
        x, y = self.centre_of(index)
        return f"the cell at {x:.10g}, {y:.10g} (row {row}, column {column})"

    @property
    def description(self) -> str:
        """A sentence for the log, on the number and the size of the cells."""
        return f"The grid has {self.shape[1]:,} × {self.shape[0]:,} cells of size {self.transform[1]:g}."

    @property
    def corners(self) -> Array:
        """The four outer corners, as rows of (x, y)."""
        return self.places(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.shape[::-1])

    @property
    def middle(self) -> Array:
        """The centre of the grid, as a single row of (x, y)."""
        return self.places(np.array([self.shape[::-1]]) / 2)

    @cached_property
    def placement(self) -> RasterPlacement:
        """The same grid as the models describe it, with no CRS beyond whether it is in degrees."""
        is_in_degrees = self.crs.isGeographic() and could_be_degrees(self.middle)
        return RasterPlacement(self.transform, self.shape, is_in_degrees)

    def as_keywords(self) -> dict[str, Any]:
        """The keyword arguments that tell the public functions for rasters where the cells are.

        They give the extent in degrees if the grid needs a sphere, and otherwise the size of a cell.
        """
        is_rotated = self.transform[2] or self.transform[4]
        if not self.placement.projection.is_sphere or is_rotated:
            return {"cell": tuple(np.hypot(*self.placement.frame))}

        (first_x, first_y), (last_x, last_y) = self.places(np.array([[0, 0], self.shape[::-1]])).tolist()
        if not first_y > last_y:
            # A raster that runs from south to north is taken as its mirror image, whose cells are alike.
            first_y = -first_y
            last_y = -last_y
        return {"extent": (min(first_x, last_x), last_y, max(first_x, last_x), first_y), "geographic": True}

    def matches(self, other: Grid) -> bool:
        """Whether the two grids have the same cells in the same CRS, apart from rounding error."""
        tolerance = _CELL_TOLERANCE * np.abs(self._matrix[:, 1:]).max()
        return (
            self.shape == other.shape
            and self.crs == other.crs
            and self.control == other.control
            and np.allclose(self.transform, other.transform, rtol=0, atol=tolerance)
        )
