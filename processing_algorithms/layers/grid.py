"""The geometry of a raster: where its cells are."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ...ear_plugin.errors import InputError
from .ground import Ground, near_longitude

MOST_CELLS = 100_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """``transform`` is GDAL's: x = t0 + t1 column + t2 row, and y = t3 + t4 column + t5 row."""

    transform: tuple[float, ...]
    shape: tuple[int, int]
    crs: Any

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
            pixel = _round_up(max(math.sqrt(width * height / cells), max(width, height) / 4000) / 1.3)
        if pixel <= 0:
            raise InputError(
                f"The pixel size must be above 0, not {pixel:g}. Leave it empty for an automatic size."
            )
        rows, columns = (max(1, math.ceil(length / pixel - 1e-6)) for length in (height, width))
        if rows * columns > most:
            raise InputError(
                f"A pixel size of {pixel:g} makes {rows * columns:,} cells; the limit is {most:,.0f}. "
                "Use a pixel "
                f"size of {_round_up(1.01 * math.sqrt(width * height / most)):g} or more, or a "
                "smaller extent."
            )
        return cls((float(low[0]), pixel, 0.0, float(high[1]), 0.0, -pixel), (rows, columns), crs)

    @property
    def whole(self) -> Window:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def part(self, window: Window) -> Grid:
        x, y = self.places(np.array([[window[1].start, window[0].start]]))[0]
        t = self.transform
        return Grid(
            (x, t[1], t[2], y, t[4], t[5]),
            (window[0].stop - window[0].start, window[1].stop - window[1].start),
            self.crs,
        )

    @cached_property
    def _matrix(self) -> Array:
        return np.reshape(self.transform, (2, 3))

    def places(self, cells: Array) -> Array:
        """Coordinates of rows of (column, row), counted from the raster's corner."""
        return self._matrix[:, 0] + cells @ self._matrix[:, 1:].T

    def centres(self) -> Array:
        return self.places(np.indices(self.shape)[::-1].reshape(2, -1).T + 0.5)

    @property
    def middle(self) -> Array:
        return self.places(np.array([self.shape[::-1]]) / 2)

    def cells(self, points: Array) -> Array:
        if self.crs.isGeographic():
            points = (
                near_longitude(points, self.middle[0, 0])
                if Ground.around(self.middle, self.crs).centre
                else points
            )
        return (points - self._matrix[:, 0]) @ np.linalg.inv(self._matrix[:, 1:]).T

    def frame(self) -> Array:
        """The ground covered by a step along a row and a step down a column, as the columns of a matrix."""
        steps = self.middle + np.vstack([[0, 0], self._matrix[:, 1:].T / 100])
        ground = Ground.around(self.middle, self.crs).project(steps)
        return 100 * (ground[1:] - ground[0]).T

    def matches(self, other: Grid) -> bool:
        tolerance = 1e-6 * np.abs(self._matrix[:, 1:]).max()
        return (
            self.shape == other.shape
            and self.crs == other.crs
            and np.allclose(self.transform, other.transform, 0, tolerance)
        )


def _round_up(size: float) -> float:
    power = 10.0 ** math.floor(math.log10(size))
    return float(f"{next(step * power for step in (1, 2, 2.5, 5, 10) if step * power >= size):.3g}")
