"""Draws a chart as SVG, which takes a millisecond, prints sharply and needs no library."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape

import numpy as np

from ..arrays import Array, ArrayLike
from ..findings import Chart, ChartSeries

_COLOURS = ("#1f6f8b", "#e07b39", "#5b9a4b", "#9b59a6", "#b5443c", "#7a6a53", "#3f4f9f")
_GREY = "#666"
LETTER, LINE = 6.2, 15
"""The mean width of a character, and the height of a line, in the units of the drawing."""


@dataclass(frozen=True)
class _Axis:
    """Takes values from ``low`` to ``high`` to positions from ``start`` to ``end``."""

    low: float
    high: float
    start: float = 0.0
    end: float = 1.0

    @classmethod
    def around(cls, parts: list[ArrayLike]) -> _Axis:
        values = np.concatenate([np.zeros(0), *(np.ravel(part).astype(float) for part in parts)])
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        margin = 0.04 * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1.0
        return cls(float(low - margin), float(high + margin))

    def placed(self, start: float, end: float) -> _Axis:
        return _Axis(self.low, self.high, start, end)

    def __call__(self, values: ArrayLike) -> Array:
        shares = (np.atleast_1d(values).astype(float) - self.low) / (self.high - self.low)
        return self.start + shares * (self.end - self.start)

    def ticks(self, most: int) -> dict[float, str]:
        """At most so many round values, all written to the same precision."""
        least = (self.high - self.low) / most
        power = math.floor(math.log10(least))
        factor = next(x for x in (1, 2, 5, 10) if x * 10.0**power >= least)
        step, power = factor * 10.0**power, power + (factor == 10)
        values = [step * x for x in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        largest = max(abs(self.low), abs(self.high))
        if not 1e-6 < largest < 1e8:
            digits = min(max(math.floor(math.log10(largest)) - power, 0), 12)
            return {x: f"{x:.{digits}e}" if x else "0" for x in values}
        are_years = self.low > 1500 and self.high < 2200
        return {x: f"{x:{',' * (not are_years)}.{max(-power, 0)}f}" for x in values}


def svg_text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}"{attributes}>{escape(words)}</text>'


def _stretches(*coordinates: Array) -> list[Array]:
    """The runs of indices at which every coordinate is finite."""
    rows = np.flatnonzero(np.isfinite(coordinates).all(axis=0))
    return np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []


def _through(x: Array, y: Array) -> str:
    return "M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist()))


def _marks(series: ChartSeries, across: _Axis, up: _Axis, colour: str) -> str:
    x, y, upper = np.broadcast_arrays(
        across(series.x), up(series.y), up(series.y if series.upper is None else series.upper)
    )
    runs, stroke = _stretches(x, y, upper), f'fill="none" stroke="{colour}" stroke-width='
    places = [(x[row], y[row]) for run in runs for row in run]
    if series.kind == "band":
        path = [_through(np.append(x[r], x[r][::-1]), np.append(y[r], upper[r][::-1])) + "z" for r in runs]
        style = f'fill="{colour}" opacity="0.2"'
    elif series.kind == "points":
        path = [f"M{a:.1f},{b:.1f}h0" for a, b in places]
        style = f'{stroke}"{5 if len(x) < 200 else 2.5}" stroke-linecap="round" opacity="0.75"'
    elif series.kind == "bars":
        path, style = [f"M{a:.1f},{b:.1f}V{up(0)[0]:.1f}" for a, b in places], f'{stroke}"5"'
    else:
        path = [_through(x[run], y[run]) for run in runs]
        width = (
            '"1.2" stroke-dasharray="5 3"' if series.kind == "guide" else '"0.7"' if len(x) > 220 else '"1.8"'
        )
        style = f'{stroke}{width} stroke-linejoin="round"'
    return f'<path d="{"".join(path)}" {style}/>'


def _colours(chart: Chart) -> list[str]:
    """Each kind starts afresh, so that a line has the colour of its band."""
    kinds = [series.kind for series in chart.series]
    return [
        _GREY if kind == "guide" else _COLOURS[kinds[:index].count(kind) % len(_COLOURS)]
        for index, kind in enumerate(kinds)
    ]


def _legend(chart: Chart, width: float, top: float) -> tuple[list[str], float]:
    """In lines under the title, where it hides no data; and where it ends."""
    parts, x = list[str](), math.inf
    for series, colour in zip(chart.series, _colours(chart)):
        if series.label:
            length = 24 + LETTER * len(series.label)
            x, top = (x, top) if x + length <= width else (2, top + LINE)
            mark = f'<path d="M{x:.1f},{top - 4:.1f}h12" stroke="{colour}" stroke-width="4"/>'
            parts, x = [*parts, mark, svg_text(x + 16, top, series.label)], x + length
    return parts, top


def _shortened(words: str, width: float) -> str:
    most = int(width / LETTER)
    return words if len(words) <= most else words[: most - 1] + "…"


def draw(chart: Chart, *, small: bool = False) -> str:
    width, height = (300, 190) if small else (400, 280)
    legend, top = _legend(chart, width, LINE)
    heights = [one.y for one in chart.series] + [one.upper for one in chart.series if one.upper is not None]
    up = _Axis.around(heights + [0] * any(one.kind == "bars" for one in chart.series))
    rows = up.ticks(5 if small else 7)
    left = 10 + LINE * bool(chart.y_label) + LETTER * max(map(len, rows.values()), default=0)
    right, bottom = width - 20, height - 22 - LINE * bool(chart.x_label)
    across = _Axis.around([one.x for one in chart.series]).placed(left, right)
    widest = max(map(len, across.ticks(7).values()), default=0)
    columns = across.ticks(int(np.clip((right - left) / (LETTER * widest + 12), 3, 7)))
    up, middle = up.placed(bottom, top + 10), ' text-anchor="middle"'
    frame = f"M{left:.1f},{top + 10}V{bottom}H{right}"
    frame += "".join(f"M{left:.1f},{y:.1f}h-4" for y in up(list(rows)))
    frame += "".join(f"M{x:.1f},{bottom}v4" for x in across(list(columns)))
    upright = middle + ' transform="rotate(-90)"'
    parts = [
        f"<title>{escape(chart.title)}</title>",
        svg_text(2, LINE - 2, _shortened(chart.title, width / 1.25), ' font-size="13" font-weight="600"'),
        *legend,
        *(_marks(series, across, up, colour) for series, colour in zip(chart.series, _colours(chart))),
        f'<path d="{frame}" fill="none" stroke="{_GREY}"/>',
        *(svg_text(left - 6, up(y)[0] + 4, words, ' text-anchor="end"') for y, words in rows.items()),
        *(svg_text(across(x)[0], bottom + LINE, words, middle) for x, words in columns.items()),
        svg_text((left + right) / 2, height - 6, _shortened(chart.x_label, right - left), middle),
        svg_text(-(top + 10 + bottom) / 2, 11, _shortened(chart.y_label, bottom), upright),
    ]
    return f'<svg role="img" viewBox="0 0 {width} {height}" font-size="11">{"".join(parts)}</svg>'
