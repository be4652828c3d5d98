"""The maps and the findings of a result that is a raster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...ear_plugin.arrays import Array, Window, spread_evenly
from ...ear_plugin.findings import NO_BREAK, Map, Quantity, between, capitalised, figure, percent
from ..layers.reading.grid import Grid
from ..layers.styling.styles import Style
from .frames import on_globe, raster_frame

SURELY = 0.95
"""The probability from which a report calls something sure."""
SURE_MEANS = f"Surely means with a probability of at least {SURELY:.0%}."
_LONGEST_SIDE = 1000
"""In cells. A million of them give any share of the ground to a tenth of a percent."""
_MOST_DOTS = 3000
"""More would hide the map beneath them."""


class Overview:
    """Every so many cells of some rasters, gathered as they are written. The extremes are of all cells."""

    def __init__(self, grid: Grid) -> None:
        self._whole, self._stride = grid.whole, math.ceil(max(grid.shape) / _LONGEST_SIDE)
        self.grid = grid.thinned(self._stride)
        self.values: dict[str, Array] = {}
        self.styles: dict[str, Style] = {}
        self.extremes: dict[str, list[float]] = {}

    def add(
        self, key: str, style: Style, values: Array, window: Window | None = None, where: Array | None = None
    ) -> None:
        """As for ``RasterWriter.write``."""
        window, step = window or self._whole, self._stride
        shape = tuple(run.stop - run.start for run in window)
        cells = values.reshape(shape) if where is None else np.full(shape, np.nan)
        if where is not None:
            cells[where.reshape(shape)] = values.ravel()
        if key not in self.values:
            self.values[key], self.styles[key] = np.full(self.grid.shape, np.nan), style
        taken = tuple(slice(-run.start % step, None, step) for run in window)
        self.values[key][tuple(slice(-(-run.start // step), -(-run.stop // step)) for run in window)] = cells[
            taken
        ]
        low, high = self.extremes.get(key, [np.nan, np.nan])
        self.extremes[key] = [
            float(np.fmin.reduce(cells, None, initial=low)),
            float(np.fmax.reduce(cells, None, initial=high)),
        ]

    def has(self, key: str) -> bool:
        return key in self.values and bool(np.isfinite(self.values[key]).any())

    def maps(self, keys: Sequence[str], data: Array | None = None) -> list[Map]:
        """Those of the keys that it has. Any ``data`` points are marked on the uncertainty."""
        keys = list(filter(self.has, keys))
        view, frame = raster_frame(self.grid, np.isfinite(self.values[keys[0]]))
        dots = None if data is None or len(data) > _MOST_DOTS else view.pixels(data)
        dots = dots if dots is None else dots[((dots >= 0) & (dots <= view.grid.shape[::-1])).all(axis=1)]
        return [
            # The extremes are on no pixel, but the legend must know of them.
            Map(
                style.shown.heading,
                style.kind,
                np.append(self.values[key], self.extremes[key]),
                frame,
                dots if style.kind == "sd" else None,
            )
            for key, style in zip(keys, map(self.styles.__getitem__, keys))
        ]

    @cached_property
    def areas(self) -> Array:
        """Of the cells, in square metres on the ground; NaN without a CRS. They are measured on a few."""
        rows, columns = (
            np.unique(np.append(spread_evenly(length, 40), [0, length - 1])) for length in self.grid.shape
        )
        centres = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2) + 0.5
        # Over a hundredth of a cell, as a whole one may reach past a pole.
        origin, right, below = (
            on_globe(self.grid.places(centres + step), self.grid.crs)
            for step in ([0, 0], [0.01, 0], [0, 0.01])
        )
        some = 1e4 * np.linalg.norm(np.cross(right - origin, below - origin), axis=1).reshape(len(rows), -1)
        across = np.array([np.interp(np.arange(self.grid.shape[1]), columns, line) for line in some])
        return np.array([np.interp(np.arange(self.grid.shape[0]), rows, line) for line in across.T]).T

    def _weights(self, values: Array) -> tuple[Array, bool]:
        """Of the cells that have a value, and whether they are true areas."""
        areas = self.areas[np.isfinite(values)]
        return (areas, True) if np.isfinite(areas).all() else (np.ones(len(areas)), False)

    def mean(self, key: str) -> float:
        values = self.values[key]
        return float(np.average(values[np.isfinite(values)], weights=self._weights(values)[0]))

    def share(self, key: str, parts: Array | None = None) -> str:
        """How much of the ground these parts of the key's cells make up; by default, its own values."""
        values = self.values[key]
        weights, are_areas = self._weights(values)
        area = float(weights @ (values if parts is None else parts)[np.isfinite(values)])
        words = percent(min(area / weights.sum(), 1)) if area else "none"
        return f"{words}{NO_BREAK}({_area(area, weights.sum())})" if are_areas and area else words

    def extent(self, key: str) -> str:
        weights, are_areas = self._weights(self.values[key])
        return f"the {_area(weights.sum(), weights.sum())} mapped" if are_areas else "the map"


def _area(square_metres: float, whole: float) -> str:
    """In the unit that suits the ``whole``."""
    size, unit = (1e6, "km²") if whole >= 1e7 else (1e4, "ha") if whole >= 1e4 else (1.0, "m²")
    return f"{figure(float(f'{square_metres / size:.3g}'))}{NO_BREAK}{unit}"


def range_finding(overview: Overview, quantity: Quantity) -> str:
    low, high = overview.extremes["OUTPUT"]
    return (
        f"Over {overview.extent('OUTPUT')}, the estimate of {quantity.name} runs from "
        f"{quantity.amount(between(low, high))}, and averages {quantity.amount(overview.mean('OUTPUT'))}."
    )


def uncertainty_finding(
    overview: Overview, quantity: Quantity, *, is_observation: bool, has_gaps: bool
) -> list[str]:
    """Cells that are known exactly, as about a gap, do not count."""
    sds = overview.values["OUTPUT_SD"]
    if not np.any(sds > 0):
        return []
    what = "a new measurement" if is_observation else "the true value, free of noise,"
    typical, most = float(np.median(sds[sds > 0])), overview.extremes["OUTPUT_SD"][1]
    text = (
        f"{what} is typically within {quantity.amount(typical)} of the estimate (one SD). Where the map is "
        f"least sure, that is {quantity.amount(most)}."
    )
    if not has_gaps:
        return [capitalised(text)]
    return [
        f"The gaps make up {overview.share('OUTPUT_SD', sds > 0)} of it. In them {text}",
        "The test below hides one cell at a time. In a wider gap, go by the map of the uncertainty.",
    ]


def threshold_finding(overview: Overview, limit: str, when: str = "") -> str:
    key = "OUTPUT_EXCEEDANCE"
    chances = overview.values[key]
    sure, clear = (overview.share(key, cells) for cells in (chances >= SURELY, chances <= 1 - SURELY))
    return (
        f"Expect {overview.share(key)} of the ground to be above {limit}{when}. That is surely so on {sure}, "
        f"and surely not on {clear}."
    )


def trend_findings(overview: Overview, rate: Quantity) -> list[str]:
    key = "OUTPUT_P_INCREASE"
    chances, (low, high) = overview.values[key], overview.extremes["OUTPUT_TREND"]
    return [
        f"Of {overview.extent(key)}, {rate.name} is surely rising on "
        f"{overview.share(key, chances >= SURELY)}, and surely "
        f"falling on {overview.share(key, chances <= 1 - SURELY)}. {SURE_MEANS}",
        f"The trend runs from {rate.amount(between(low, high))}. It averages "
        f"{figure(overview.mean('OUTPUT_TREND'))}, and "
        f"its SD at a place is typically {figure(float(np.nanmedian(overview.values['OUTPUT_TREND_SD'])))}.",
    ]
