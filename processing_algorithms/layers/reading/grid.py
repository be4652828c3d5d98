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
from ....ear_plugin.geometry.placement import Placement

MOST_CELLS = 100_000_000


class ControlPoint(NamedTuple):
    x: float
    y: float
    z: float
    column: float
    row: float


@dataclass(frozen=True, eq=False)
class Grid:
    """``transform`` is GDAL's: x = t0 + t1 column + t2 row, and y = t3 + t4 column + t5 row.

    Where ``control`` points place the raster instead, it is only the nearest such transform to theirs.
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
        """Square cells over a box. Without ``pixel``, a round size that gives about ``cells`` of them."""
        width, height = high - low
        if not (width > 0 and height > 0):
            raise InputError("The extent has no area. Give one with a width and a height.")
        if pixel is None:
            pixel = round_up(max(math.sqrt(width * height / cells), max(width, height) / 4000) / 1.3)
        if pixel <= 0:
            raise InputError(
                f"The pixel size must be above 0, not {pixel:g}. Leave it empty for an automatic size."
            )
        rows, columns = (max(1, math.ceil(length / pixel - 1e-6)) for length in (height, width))
        if rows * columns > most:
            raise InputError(
                f"A pixel size of {pixel:g} makes {rows * columns:,} cells; the limit is {most:,.0f}. "
                "Use a pixel "
                f"size of {round_up(1.01 * math.sqrt(width * height / most)):g} or more, or a "
                "smaller extent."
            )
        return cls((float(low[0]), pixel, 0.0, float(high[1]), 0.0, -pixel), (rows, columns), crs)

    @property
    def whole(self) -> Window:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def part(self, window: Window) -> Grid:
        (rows, columns), t = window, self.transform
        x, y = self._matrix @ [1, columns.start, rows.start]
        return Grid(
            (x, t[1], t[2], y, t[4], t[5]),
            (rows.stop - rows.start, columns.stop - columns.start),
            self.crs,
            tuple(p._replace(column=p.column - columns.start, row=p.row - rows.start) for p in self.control),
        )

    def thinned(self, stride: int) -> Grid:
        """With cells so many times as wide, from the same corner."""
        t = self.transform
        return Grid(
            (t[0], stride * t[1], stride * t[2], t[3], stride * t[4], stride * t[5]),
            (math.ceil(self.shape[0] / stride), math.ceil(self.shape[1] / stride)),
            self.crs,
            tuple(p._replace(column=p.column / stride, row=p.row / stride) for p in self.control),
        )

    def georeference(self, dataset: Any, projection: str, shift: float = 0.0) -> None:
        """Place a GDAL dataset as this grid is placed, or ``shift`` further along x."""
        if self.control:
            dataset.SetGCPs(
                [gdal.GCP(*map(float, p._replace(x=p.x + shift))) for p in self.control], projection
            )
        else:
            dataset.SetGeoTransform((self.transform[0] + shift, *self.transform[1:]))
            dataset.SetProjection(projection)

    def _through_control(self, points: Array, *, to_cells: bool) -> Array:
        """By the polynomial with which QGIS draws such a raster."""
        dataset = gdal.GetDriverByName("MEM").Create("", 1, 1, 0)
        self.georeference(dataset, "")
        polynomial = gdal.Transformer(dataset, None, ["METHOD=GCP_POLYNOMIAL"])
        moved = polynomial.TransformPoints(to_cells, points.tolist())[0] if len(points) else []
        return np.reshape(moved, (-1, 3))[:, :2]

    @cached_property
    def _matrix(self) -> Array:
        return np.reshape(self.transform, (2, 3))

    def places(self, cells: Array) -> Array:
        """Coordinates of rows of (column, row), counted from the raster's corner."""
        if self.control:
            return self._through_control(cells, to_cells=False)
        return self._matrix[:, 0] + cells @ self._matrix[:, 1:].T

    def centre_of(self, index: int) -> Array:
        """The x and y of the cell at a flat index."""
        row, column = divmod(index, self.shape[1])
        return self.places(np.array([[column + 0.5, row + 0.5]]))[0]

    def name_of(self, index: int) -> str:
        """Where the cell at a flat index is, for a message."""
        row, column = divmod(index, self.shape[1])
        x, y = self.places(np.array([[column, row]]) + 0.5)[0]
        return f"the cell at {x:.10g}, {y:.10g} (row {row}, column {column})"

    def centres(self) -> Array:
        return self.places(np.indices(self.shape)[::-1].reshape(2, -1).T + 0.5)

    @property
    def description(self) -> str:
        return f"The grid has {self.shape[1]:,} × {self.shape[0]:,} cells of size {self.transform[1]:g}."

    @property
    def corners(self) -> Array:
        return self.places(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.shape[::-1])

    @property
    def middle(self) -> Array:
        return self.places(np.array([self.shape[::-1]]) / 2)

    @cached_property
    def placement(self) -> Placement:
        return Placement(
            self.transform, self.shape, self.crs.isGeographic() and could_be_degrees(self.middle)
        )

    def cells(self, points: Array) -> Array:
        if self.placement.geographic:
            points = near_longitude(points, self.middle[0, 0])
        if self.control:
            return self._through_control(points, to_cells=True)
        return (points - self._matrix[:, 0]) @ np.linalg.inv(self._matrix[:, 1:]).T

    def as_keywords(self) -> dict[str, Any]:
        """How the array API is told where the cells are."""
        if self.placement.projection.is_sphere and not (self.transform[2] or self.transform[4]):
            (west, top), (east, bottom) = self.places(np.array([[0, 0], self.shape[::-1]])).tolist()
            # A raster that runs from south to north is taken as its mirror image, which has the same cells.
            south, north = (bottom, top) if top > bottom else (-bottom, -top)
            return {"extent": (min(west, east), south, max(west, east), north), "geographic": True}
        return {"cell": tuple(np.hypot(*self.placement.frame))}

    def matches(self, other: Grid) -> bool:
        tolerance = 1e-6 * np.abs(self._matrix[:, 1:]).max()
        return (
            self.shape == other.shape
            and self.crs == other.crs
            and self.control == other.control
            and np.allclose(self.transform, other.transform, 0, tolerance)
        )
