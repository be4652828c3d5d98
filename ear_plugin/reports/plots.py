"""Draws a chart as SVG, which takes a millisecond, prints sharply and needs no library."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from html import escape

import numpy as np

from ..arrays import Array, ArrayLike
from ..findings import Chart, ChartSeries
from .svg import CENTRED, CHARACTER_WIDTH, LINE_HEIGHT, RIGHT_ALIGNED, svg_text

_COLOURS = ("#1f6f8b", "#e07b39", "#5b9a4b", "#9b59a6", "#b5443c", "#7a6a53", "#3f4f9f")
_GREY = "#666"
_FEWEST_TICKS = 3
_MOST_TICKS = 7
_MANY_POINTS = 200
"""From this many, the points of a scatter plot are drawn smaller."""
_MANY_VERTICES = 220
"""Beyond this many, as in the trace of a chain, a line is drawn thinner."""


@dataclass(frozen=True)
class _Axis:
    """A linear axis, which puts the values ``low`` and ``high`` at the positions ``start`` and ``end``."""

    low: float
    high: float
    start: float = 0.0
    end: float = 1.0

    @classmethod
    def around(cls, arrays: list[ArrayLike]) -> _Axis:
        """An axis that covers all the finite values in the ``arrays``, with a margin at each end."""
        values = np.concatenate([np.zeros(0), *(np.ravel(array).astype(float) for array in arrays)])
        values = values[np.isfinite(values)]
        low = values.min() if len(values) else 0.0
        high = values.max() if len(values) else 1.0
        margin = 0.04 * (high - low)
        if high - low <= 1e-12 * abs(high):
            # The values are all the same, but the axis still needs a length.
            margin = 0.05 * abs(high) or 1.0
        return cls(float(low - margin), float(high + margin))

    def positions(self, values: ArrayLike) -> Array:
        """Where the values lie in the drawing. A single value gives an array of one."""
        shares = (np.atleast_1d(values).astype(float) - self.low) / (self.high - self.low)
        return self.start + shares * (self.end - self.start)

    def ticks(self, most: int) -> dict[float, str]:
        """Round values that cut the axis into at most ``most`` steps, with labels of equal precision.

        The step is 1, 2 or 5 times a power of ten.
        """
        shortest_step = (self.high - self.low) / most
        exponent = math.floor(math.log10(shortest_step))
        factor = next(factor for factor in (1, 2, 5, 10) if factor * 10.0**exponent >= shortest_step)
        step = factor * 10.0**exponent
        if factor == 10:
            exponent += 1
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        values = [step * multiple for multiple in multiples]

        largest = max(abs(self.low), abs(self.high))
        if not 1e-6 < largest < 1e8:
            decimals = min(max(math.floor(math.log10(largest)) - exponent, 0), 12)
            return {value: f"{value:.{decimals}e}" if value else "0" for value in values}
        are_years = self.low > 1500 and self.high < 2200
        thousands_separator = "" if are_years else ","
        decimals = max(-exponent, 0)
        return {value: f"{value:{thousands_separator}.{decimals}f}" for value in values}


def draw_chart(chart: Chart, *, small: bool = False) -> str:
    """Draw a chart as an SVG element. A ``small`` one is for a row of three."""
    width = 300 if small else 400
    height = 190 if small else 280
    colours = _series_colours(chart)
    legend, legend_baseline = _legend(chart, colours, width)

    # The plotting area takes the room that the legend, the tick labels and the axis labels leave.
    top = legend_baseline + 10
    bottom = height - 22
    if chart.x_label:
        bottom -= LINE_HEIGHT
    y_axis = replace(_vertical_axis(chart), start=bottom, end=top)
    y_ticks = y_axis.ticks(5 if small else _MOST_TICKS)

    y_label_width = LINE_HEIGHT if chart.y_label else 0
    left = 10 + y_label_width + _widest_label(y_ticks)
    right = width - 20
    x_axis = replace(_Axis.around([series.x for series in chart.series]), start=left, end=right)
    labels_that_fit = (right - left) / (_widest_label(x_axis.ticks(_MOST_TICKS)) + 12)
    x_ticks = x_axis.ticks(int(np.clip(labels_that_fit, _FEWEST_TICKS, _MOST_TICKS)))

    # The title is larger and bolder than other text, so fewer of its characters fit.
    title = _shortened(chart.title, width / 1.25)
    x_label = _shortened(chart.x_label, right - left)
    y_label = _shortened(chart.y_label, bottom)
    elements = [
        f"<title>{escape(chart.title)}</title>",
        svg_text(2, LINE_HEIGHT - 2, title, ' font-size="13" font-weight="600"'),
        *legend,
        *(_draw_series(series, x_axis, y_axis, colour) for series, colour in zip(chart.series, colours)),
        *_draw_axes(x_axis, x_ticks, y_axis, y_ticks),
        svg_text((left + right) / 2, height - 6, x_label, CENTRED),
        # The rotation turns the coordinates too, so the first of them is minus the height on the page.
        svg_text(-(top + bottom) / 2, 11, y_label, CENTRED + ' transform="rotate(-90)"'),
    ]
    return f'<svg role="img" viewBox="0 0 {width} {height}" font-size="11">{"".join(elements)}</svg>'


def _vertical_axis(chart: Chart) -> _Axis:
    """An axis that covers every series. It includes zero if there are bars, since they start there."""
    heights = [series.y for series in chart.series]
    heights += [series.upper for series in chart.series if series.upper is not None]
    if any(series.kind == "bars" for series in chart.series):
        heights.append(0)
    return _Axis.around(heights)


def _widest_label(ticks: dict[float, str]) -> float:
    return CHARACTER_WIDTH * max(map(len, ticks.values()), default=0)


def _shortened(words: str, width: float) -> str:
    most_characters = int(width / CHARACTER_WIDTH)
    return words if len(words) <= most_characters else words[: most_characters - 1] + "…"


def _draw_axes(
    x_axis: _Axis, x_ticks: dict[float, str], y_axis: _Axis, y_ticks: dict[float, str]
) -> list[str]:
    """Draw the left and bottom edges of the plotting area, with their ticks and the ticks' labels."""
    left = x_axis.start
    bottom = y_axis.start
    path = f"M{left:.1f},{y_axis.end}V{bottom}H{x_axis.end}"
    labels = []
    for y, label in zip(y_axis.positions(list(y_ticks)), y_ticks.values()):
        path += f"M{left:.1f},{y:.1f}h-4"
        labels.append(svg_text(left - 6, y + 4, label, RIGHT_ALIGNED))
    for x, label in zip(x_axis.positions(list(x_ticks)), x_ticks.values()):
        path += f"M{x:.1f},{bottom}v4"
        labels.append(svg_text(x, bottom + LINE_HEIGHT, label, CENTRED))
    return [f'<path d="{path}" fill="none" stroke="{_GREY}"/>', *labels]


def _series_colours(chart: Chart) -> list[str]:
    """A colour for each series. Each kind starts from the first colour, so that a line matches its band."""
    kinds = [series.kind for series in chart.series]
    colours = []
    for index, kind in enumerate(kinds):
        earlier_of_kind = kinds[:index].count(kind)
        colours.append(_GREY if kind == "guide" else _COLOURS[earlier_of_kind % len(_COLOURS)])
    return colours


def _legend(chart: Chart, colours: list[str], width: float) -> tuple[list[str], int]:
    """List the labelled series in lines below the title, where they hide no data.

    Returns the elements and the baseline of the last line, which is the title's if nothing has a label.
    """
    elements = []
    baseline = LINE_HEIGHT
    x = math.inf  # The title's line is full, so the first entry starts a new one.
    for series, colour in zip(chart.series, colours):
        if not series.label:
            continue
        entry_width = 24 + CHARACTER_WIDTH * len(series.label)
        if x + entry_width > width:
            x = 2
            baseline += LINE_HEIGHT
        elements.append(f'<path d="M{x:.1f},{baseline - 4:.1f}h12" stroke="{colour}" stroke-width="4"/>')
        elements.append(svg_text(x + 16, baseline, series.label))
        x += entry_width
    return elements, baseline


def _draw_series(series: ChartSeries, x_axis: _Axis, y_axis: _Axis, colour: str) -> str:
    """Draw one series as a path. Values that are not finite are left out, and break a line or a band."""
    upper_values = series.y if series.upper is None else series.upper
    x, y, upper = np.broadcast_arrays(
        x_axis.positions(series.x), y_axis.positions(series.y), y_axis.positions(upper_values)
    )
    finite_rows = np.flatnonzero(np.isfinite([x, y, upper]).all(axis=0))
    stretches = _consecutive_stretches(finite_rows)

    if series.kind == "band":
        # Each outline goes out along the lower edge and back along the upper one.
        pieces = [
            _polyline(np.append(x[rows], x[rows][::-1]), np.append(y[rows], upper[rows][::-1])) + "z"
            for rows in stretches
        ]
        style = f'fill="{colour}" opacity="0.2"'
    elif series.kind == "points":
        # A line of no length with round ends is a dot.
        pieces = [f"M{x[row]:.1f},{y[row]:.1f}h0" for row in finite_rows]
        diameter = 5 if len(x) < _MANY_POINTS else 2.5
        style = _stroke(colour, diameter) + ' stroke-linecap="round" opacity="0.75"'
    elif series.kind == "bars":
        zero = y_axis.positions(0)[0]
        pieces = [f"M{x[row]:.1f},{y[row]:.1f}V{zero:.1f}" for row in finite_rows]
        style = _stroke(colour, 5)
    else:
        pieces = [_polyline(x[rows], y[rows]) for rows in stretches]
        if series.kind == "guide":
            style = _stroke(colour, 1.2) + ' stroke-dasharray="5 3"'
        else:
            style = _stroke(colour, 0.7 if len(x) > _MANY_VERTICES else 1.8)
        style += ' stroke-linejoin="round"'
    return f'<path d="{"".join(pieces)}" {style}/>'


def _consecutive_stretches(rows: Array) -> list[Array]:
    """Split increasing indices wherever one is skipped."""
    if not len(rows):
        return []
    return np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)


def _polyline(xs: Array, ys: Array) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs.tolist(), ys.tolist()))


def _stroke(colour: str, thickness: float) -> str:
    return f'fill="none" stroke="{colour}" stroke-width="{thickness}"'
