"""The colours of a map and the values at which they change, which a layer and its report share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, round_up
from ..findings import figure

_DIVERGING = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_COLOURS = {
    "mean": ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"),
    "sd": ("#fde9e4", "#fcb5bc", "#f768a1", "#ae017e", "#49006a"),
    "probability": ("#fffbd5", "#fee391", "#fe9929", "#cc4c02", "#662506"),
    "extrapolation": ("#f7f7f7", "#d9d9d9", "#fee391", "#ec7014", "#8c2d04"),
    "diverging": _DIVERGING,
    "surprise": _DIVERGING,
    "ratio": _DIVERGING,
    "odds": _DIVERGING,
    "rising": ("#fddbc7", "#f4a582", "#d6604d", "#b2182b", "#67001f"),
    "falling": ("#053061", "#2166ac", "#4393c3", "#92c5de", "#d1e5f0"),
}
FLAG_COLOUR = "#d7191c"
"""Of the ring that marks a flagged value."""
CLUSTERS = {
    "High-High": "#d7191c",
    "Low-Low": "#2c7bb6",
    "High-Low": "#f4a582",
    "Low-High": "#abd9e9",
    "Not significant": "#eeeeee",
    "No neighbours": "#777777",
}
_CLASSES = 7
_LEAST_MIDDLE = 0.3
"""If half of the map lies lower on a ramp than this, it looks like one colour, so the scale is bent."""
SURE, UNSURE, FAINTEST = 0.05, 0.3, 0.15
"""A map fades as its SD goes from the first share of its ramp to the second, down to this opacity.

An SD of 0.3 is that of a colour picked from the ramp at random.
"""


def _rounded(numbers: Array) -> Array:
    """To the fewest digits that keep the numbers apart."""
    distinct, ranks = np.unique(numbers, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        return numbers
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[ranks]
    return np.array(
        [round(float(x), -math.floor(math.log10(gap / 1.5))) + 0.0 for x, gap in zip(numbers, nearest)]
    )


def _bent(values: Array, power: float) -> Array:
    return values**power / power if power else np.log(values)


def _settled(kind: str, values: Array) -> str:
    """Far from zero, one arm of a diverging ramp is spread over the values, or all would be one colour."""
    is_one_sided = values.min() * values.max() > 0 and np.ptp(values) < 0.7 * np.abs(values).max()
    return kind if kind != "diverging" or not is_one_sided else "rising" if values[0] > 0 else "falling"


def _ends(values: Array) -> tuple[float, float]:
    """Of all but the outer hundredths, unless that leaves only one value."""
    for low, high in np.quantile(values, [[0.01, 0.99], [0.0, 1.0]]).tolist():
        if high - low > 1e-9 * abs(high):
            return low, high
    return low - (abs(low) or 1.0) / 10, high + (abs(high) or 1.0) / 10


def _power(values: Array, low: float, high: float) -> float:
    """1, or for skewed values ½, or 0 for the log; ¼ where the log cannot reach their lowest."""
    above = values[values > low]
    if low < 0 or high < 3 * low or not len(above):
        return 1.0
    for power in (1.0, 0.5, 0.0 if low > 1e-6 * high else 0.25):
        start, middle, end = _bent(np.array([low, np.median(above), high]), power)
        if middle - start > _LEAST_MIDDLE * (end - start):
            break
    return power


@dataclass(frozen=True, eq=False)
class Scale:
    """``kind`` is mean, sd, probability or extrapolation; or it centres on 0 (diverging, surprise), 1 (ratio)
    or ½ (odds).

    ``stops`` are evenly spaced in colour. With ``has_classes`` they are the edges of classes, and the outer
    two are open. ``power`` is that of the values in which a ramp's stops are about even.
    """

    kind: str
    stops: Array
    extremes: tuple[float, float]
    has_classes: bool
    power: float = 1.0

    @classmethod
    def ramp(cls, kind: str, values: Array) -> Scale:
        """From some finite values, with the least and the greatest.

        Ratios and surprises have only classes.
        """
        kind, power = _settled(kind, values), 1.0
        if kind in ("probability", "odds"):
            stops = np.linspace(0, 1, 5)
        elif kind == "extrapolation":
            # Grey up to 1, where the support of the data ends, and the same colours on every map.
            stops = np.array([0.0, 1.0, 2.0, 5.0, 10.0])
        elif kind == "diverging":
            reach = float(np.quantile(np.abs(values), 0.98)) or 1.0
            step = round_up(reach / 3.5)
            stops = step * np.arange(-round(reach / step), round(reach / step) + 1)
        else:
            low, high = _ends(values)
            power, step = _power(values, low, high), round_up((high - low) / 6)
            # An end is cut short by at most a quarter of a step.
            stops = step * np.arange(math.floor(low / step + 0.25), math.ceil(high / step - 0.25) + 1)
            if power != 1:
                start, end = _bent(np.array([low, high]), power)
                even = np.linspace(start, end, 7)
                stops = _rounded((power * even) ** (1 / power) if power else np.exp(even))
                stops[0] = stops[0] or (0 if power else float(f"{low:.1g}"))
        return cls(kind, stops, (float(values.min()), float(values.max())), False, power)

    @classmethod
    def classes(cls, kind: str, values: Array) -> Scale:
        kind, steps = _settled(kind, values), np.linspace(0, 1, _CLASSES + 1)
        if kind in ("probability", "odds"):
            stops = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
        elif kind == "surprise":
            stops = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
        elif kind == "diverging":
            stops = _rounded((2 * steps - 1) * (np.quantile(np.abs(values), 0.98) or 1.0))
        elif kind == "ratio":
            reach = np.quantile(np.abs(np.log(np.maximum(values, 1e-3))), 0.95) or 1.0
            stops = _rounded(np.exp((2 * steps - 1) * reach))
        else:
            # A blend of quantiles with even steps keeps the classes apart where many values are equal.
            stops = _rounded(0.9 * np.quantile(values, steps) + 0.1 * np.linspace(*_ends(values), len(steps)))
        return cls(kind, stops, (float(values.min()), float(values.max())), True)

    def colours(self, count: int) -> list[str]:
        """So many, evenly along the ramp."""
        anchors = np.array([list(bytes.fromhex(name[1:])) for name in _COLOURS[self.kind]])
        places = np.linspace(0, len(anchors) - 1, count)
        mixed = np.column_stack([np.interp(places, np.arange(len(anchors)), part) for part in anchors.T])
        return ["#" + bytes(row).hex() for row in mixed.round().astype(int).tolist()]

    def shades(self, values: Array, count: int) -> Array:
        """Which of ``count`` colours each finite value takes. Classes have one each."""
        if self.has_classes:
            return np.searchsorted(self.stops[1:-1], values)
        return np.interp(values, self.stops, np.linspace(0, count - 1, len(self.stops))).round().astype(int)

    @property
    def marks(self) -> list[str]:
        """Each stop in words. An end that values pass is marked so."""
        marks, (low, high) = [figure(stop, 10) for stop in self.stops.tolist()], self.extremes
        # A value that only single precision puts beyond an end is not beyond it.
        slack = 1e-4 * (self.stops[-1] - self.stops[0])
        marks[0] = "≤ " * bool(low < self.stops[0] - slack) + marks[0]
        marks[-1] = "≥ " * bool(high > self.stops[-1] + slack) + marks[-1]
        return marks

    @property
    def class_labels(self) -> list[str]:
        inner = self.marks[1:-1]
        return [f"≤ {inner[0]}", *(f"{a} to {b}" for a, b in zip(inner, inner[1:])), f"≥ {inner[-1]}"]

    @property
    def floor(self) -> float:
        """Below this a bent ramp counts as straight, since at zero its slope has no limit."""
        return float(self.stops[0] if self.power == 0 else self.stops[1] / 2)

    @property
    def length(self) -> float:
        return float(np.ptp(_bent(self.stops[[0, -1]], self.power)))

    def opacity(self, means: Array, sds: Array) -> Array:
        """From the share of the ramp that one SD spans about each mean."""
        slopes = 1.0 if self.power == 1 else np.maximum(means, self.floor) ** (self.power - 1)
        return np.interp(sds * slopes / self.length, [SURE, UNSURE], [1, FAINTEST])
