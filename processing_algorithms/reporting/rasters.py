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
from .frames import is_within, on_globe, raster_frame

SURE_PROBABILITY = 0.95
"""The posterior probability from which a report calls something sure."""
SURE_DEFINITION = f"Surely means with a probability of at least {SURE_PROBABILITY:.0%}."
_LONGEST_SIDE = 1000
"""In cells. A million of them give any share of the ground to a tenth of a percent."""
_MOST_DOTS = 3000
"""More data points than this would hide the map beneath them."""
_MEASURED_LINES = 40
"""The areas of cells are measured on at most this many rows and columns, and interpolated between them."""


class RasterOverview:
    """Thinned copies of the output rasters, which are gathered as they are written and kept for the report.

    Each raster is known by the key of its output, such as "OUTPUT_SD". Every n-th row and column is kept.
    """

    def __init__(self, grid: Grid) -> None:
        self._whole_window = grid.whole
        self._stride = math.ceil(max(grid.shape) / _LONGEST_SIDE)
        self.grid = grid.coarsened(self._stride)
        self.values: dict[str, Array] = {}
        self.styles: dict[str, Style] = {}
        self.extremes: dict[str, list[float]] = {}
        """The lowest and the highest value of each raster, among all its cells and not only those kept."""

    def add(
        self, key: str, style: Style, values: Array, window: Window | None = None, where: Array | None = None
    ) -> None:
        """Take in a ``window`` of a raster, by default all of it.

        If ``where`` is given, the ``values`` are only those of the cells of the window that it marks.
        """
        rows, columns = window or self._whole_window
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        if where is None:
            cells = values.reshape(shape)
        else:
            cells = np.full(shape, np.nan)
            cells[where.reshape(shape)] = values.ravel()

        if key not in self.values:
            self.values[key] = np.full(self.grid.shape, np.nan)
            self.styles[key] = style
        source_rows, target_rows = self._thinning(rows)
        source_columns, target_columns = self._thinning(columns)
        self.values[key][target_rows, target_columns] = cells[source_rows, source_columns]

        lowest, highest = self.extremes.get(key, [np.nan, np.nan])
        self.extremes[key] = [
            float(np.fmin.reduce(cells, axis=None, initial=lowest)),
            float(np.fmax.reduce(cells, axis=None, initial=highest)),
        ]

    def _thinning(self, span: slice) -> tuple[slice, slice]:
        """Which of a window's rows or columns are kept, counted from its start, and where they go."""
        first_kept = -span.start % self._stride
        source = slice(first_kept, None, self._stride)
        target = slice(math.ceil(span.start / self._stride), math.ceil(span.stop / self._stride))
        return source, target

    def has(self, key: str) -> bool:
        """Whether this raster was added, and has any value to show."""
        return key in self.values and bool(np.isfinite(self.values[key]).any())

    def maps(self, keys: Sequence[str], data_points: Array | None = None) -> list[Map]:
        """A map for each of the ``keys`` that has values. The ``data_points`` are marked on maps of an SD."""
        keys = [key for key in keys if self.has(key)]
        picture, frame = raster_frame(self.grid, np.isfinite(self.values[keys[0]]))
        dots = None
        if data_points is not None and len(data_points) <= _MOST_DOTS:
            pixels = picture.cells(data_points)
            dots = pixels[is_within(pixels, picture.shape)]
        maps = []
        for key in keys:
            style = self.styles[key]
            # No pixel shows the appended extremes, but the legend must reach them.
            values = np.append(self.values[key], self.extremes[key])
            maps.append(
                Map(style.shown.heading, style.kind, values, frame, dots if style.kind == "sd" else None)
            )
        return maps

    def mean(self, key: str) -> float:
        """The mean of a raster, with each cell weighted by its area."""
        values = self.values[key]
        weights, _ = self._weights(key)
        return float(np.average(values[np.isfinite(values)], weights=weights))

    def describe_share(self, key: str, fractions: Array) -> str:
        """How much of the ground of a raster meets some condition, as in "6% (12 km²)".

        ``fractions`` says how much of each cell does. It may be a boolean or a probability.
        """
        weights, are_true_areas = self._weights(key)
        area = float(weights @ fractions[np.isfinite(self.values[key])])
        if not area:
            return "none"
        total_area = weights.sum()
        share = percent(min(area / total_area, 1))
        if not are_true_areas:
            return share
        return f"{share}{NO_BREAK}({_describe_area(area, total_area)})"

    def describe_extent(self, key: str) -> str:
        """The ground where a raster has values, as in "the 200 km² mapped"."""
        weights, are_true_areas = self._weights(key)
        if not are_true_areas:
            return "the map"
        total_area = weights.sum()
        return f"the {_describe_area(total_area, total_area)} mapped"

    def _weights(self, key: str) -> tuple[Array, bool]:
        """A weight for each cell that has a value, and whether the weights are true areas or are all 1."""
        areas = self._cell_areas[np.isfinite(self.values[key])]
        if np.isfinite(areas).all():
            return areas, True
        return np.ones(len(areas)), False

    @cached_property
    def _cell_areas(self) -> Array:
        """The area of each cell on the ground, in square metres; NaN if the CRS cannot place the cell."""
        height, width = self.grid.shape
        rows = np.unique(np.append(spread_evenly(height, _MEASURED_LINES), [0, height - 1]))
        columns = np.unique(np.append(spread_evenly(width, _MEASURED_LINES), [0, width - 1]))
        centres = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2) + 0.5

        # A patch with a hundredth of a cell's side is measured, because a whole cell may reach past a pole.
        origin = on_globe(self.grid.places(centres), self.grid.crs)
        right = on_globe(self.grid.places(centres + [0.01, 0]), self.grid.crs)
        below = on_globe(self.grid.places(centres + [0, 0.01]), self.grid.crs)
        patch_areas = np.linalg.norm(np.cross(right - origin, below - origin), axis=1)
        measured_areas = 1e4 * patch_areas.reshape(len(rows), -1)

        whole_rows = np.array([np.interp(np.arange(width), columns, row) for row in measured_areas])
        whole_columns = np.array([np.interp(np.arange(height), rows, column) for column in whole_rows.T])
        return whole_columns.T


def _describe_area(square_metres: float, total_square_metres: float) -> str:
    """An area to three significant figures, in the unit that suits the total of which it is a part."""
    if total_square_metres >= 1e7:
        amount = square_metres / 1e6
        unit = "km²"
    elif total_square_metres >= 1e4:
        amount = square_metres / 1e4
        unit = "ha"
    else:
        amount = square_metres
        unit = "m²"
    rounded = float(f"{amount:.3g}")
    return f"{figure(rounded)}{NO_BREAK}{unit}"


def range_finding(overview: RasterOverview, quantity: Quantity) -> str:
    """A sentence on the range and the mean of the estimates."""
    lowest, highest = overview.extremes["OUTPUT"]
    return (
        f"Over {overview.describe_extent('OUTPUT')}, the estimate of {quantity.name} runs from "
        f"{quantity.amount(between(lowest, highest))}, and averages "
        f"{quantity.amount(overview.mean('OUTPUT'))}."
    )


def uncertainty_findings(
    overview: RasterOverview, quantity: Quantity, *, is_observation: bool, has_gaps: bool
) -> list[str]:
    """Paragraphs on the median and the largest posterior SD.

    Cells with an SD of zero do not count. In a raster that ``has_gaps``, those are the cells that kept their
    values. ``is_observation`` says whether the SD includes the measurement noise.
    """
    sds = overview.values["OUTPUT_SD"]
    is_uncertain = sds > 0
    if not is_uncertain.any():
        return []
    predicted = "a new measurement" if is_observation else "the true value, free of noise,"
    median_sd = float(np.median(sds[is_uncertain]))
    _, largest_sd = overview.extremes["OUTPUT_SD"]
    text = (
        f"{predicted} is typically within {quantity.amount(median_sd)} of the estimate (one SD). Where the "
        f"map is least sure, that is {quantity.amount(largest_sd)}."
    )
    if not has_gaps:
        return [capitalised(text)]
    return [
        f"The gaps make up {overview.describe_share('OUTPUT_SD', is_uncertain)} of it. In them {text}",
        "The test below hides one cell at a time. In a wider gap, go by the map of the uncertainty.",
    ]


def threshold_finding(overview: RasterOverview, threshold: str, when: str = "") -> str:
    """Sentences on how much ground is above the ``threshold``, in words. ``when`` may be " in 2020"."""
    key = "OUTPUT_EXCEEDANCE"
    probabilities = overview.values[key]
    expected_share = overview.describe_share(key, probabilities)
    surely_above = overview.describe_share(key, probabilities >= SURE_PROBABILITY)
    surely_below = overview.describe_share(key, probabilities <= 1 - SURE_PROBABILITY)
    return (
        f"Expect {expected_share} of the ground to be above {threshold}{when}. That is surely so on "
        f"{surely_above}, and surely not on {surely_below}."
    )


def trend_findings(overview: RasterOverview, rate: Quantity) -> list[str]:
    """Paragraphs on how much ground is rising and falling, and how fast. ``rate`` has the trend's unit."""
    key = "OUTPUT_P_INCREASE"
    probabilities = overview.values[key]
    surely_rising = overview.describe_share(key, probabilities >= SURE_PROBABILITY)
    surely_falling = overview.describe_share(key, probabilities <= 1 - SURE_PROBABILITY)
    directions = (
        f"Of {overview.describe_extent(key)}, {rate.name} is surely rising on {surely_rising}, and surely "
        f"falling on {surely_falling}. {SURE_DEFINITION}"
    )
    lowest, highest = overview.extremes["OUTPUT_TREND"]
    mean_trend = overview.mean("OUTPUT_TREND")
    median_sd = float(np.nanmedian(overview.values["OUTPUT_TREND_SD"]))
    sizes = (
        f"The trend runs from {rate.amount(between(lowest, highest))}. It averages {figure(mean_trend)}, and "
        f"its SD at a place is typically {figure(median_sd)}."
    )
    return [directions, sizes]
