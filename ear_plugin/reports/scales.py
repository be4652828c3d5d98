"""The colours of a map and the values at which they change, which a layer and its report share."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, round_up
from ..findings import figure

_DIVERGING = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_COLOURS_OF_KIND = {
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
"""The colour of the ring that marks a flagged value."""
CLUSTER_COLOURS = {
    "High-High": "#d7191c",
    "Low-Low": "#2c7bb6",
    "High-Low": "#f4a582",
    "Low-High": "#abd9e9",
    "Not significant": "#eeeeee",
    "No neighbours": "#777777",
}
"""The classes of a map of local clusters, in the order of its legend."""
_CLASS_COUNT = 7
_RAMP_STEPS = 6
"""A sequential ramp has about this many steps between its labels."""
_LOWEST_MEDIAN_POSITION = 0.3
"""A map whose median lies lower on its ramp than this looks like one colour, so its scale is transformed."""
OPAQUE_SD = 0.05
"""A map that shows its uncertainty starts to fade where its SD is this share of its ramp."""
FAINTEST_SD = 0.3
"""It is faintest from this share on, which is about the SD of a colour picked from the ramp at random."""
FAINTEST_OPACITY = 0.15
"""The opacity of the most uncertain parts of such a map."""


@dataclass(frozen=True, eq=False)
class Scale:
    """A colour scale, which is either a continuous ramp or, with ``has_classes``, a set of classes.

    ``kind`` chooses the colours. The kinds "mean", "sd", "probability" and "extrapolation" are sequential.
    The others diverge from a centre: 0 for "diverging" and "surprise" (a z-score), 1 for "ratio", and ½ for
    "odds" (a probability of either of two outcomes). Where all the values lie well to one side of 0,
    "diverging" becomes "rising" or "falling".

    ``stops`` are increasing values that are evenly spaced in colour. For classes they are the edges, and the
    outer two classes are open. ``extremes`` are the least and the greatest value on the map. A ramp's stops
    are about evenly spaced after they are raised to ``power``, where 0 stands for the logarithm.
    """

    kind: str
    stops: Array
    extremes: tuple[float, float]
    has_classes: bool
    power: float = 1.0

    @classmethod
    def ramp(cls, kind: str, values: Array) -> Scale:
        """Choose a continuous scale from a sample of finite values that includes the least and the greatest.

        The kinds "ratio" and "surprise" have no ramp of their own, and are meant for ``classes``.
        """
        kind = _one_sided_kind(kind, values)
        power = 1.0
        if kind in ("probability", "odds"):
            stops = np.linspace(0, 1, 5)
        elif kind == "extrapolation":
            # The ramp is grey up to 1, where the support of the data ends, and is the same on every map.
            stops = np.array([0.0, 1.0, 2.0, 5.0, 10.0])
        elif kind == "diverging":
            # There are about three round steps on each side of 0.
            half_width = _symmetric_half_width(values)
            step = round_up(half_width / 3.5)
            steps_per_side = round(half_width / step)
            stops = step * np.arange(-steps_per_side, steps_per_side + 1)
        else:
            low, high = _trimmed_range(values)
            power = _power_for_skewness(values, low, high)
            stops = _linear_stops(low, high) if power == 1 else _transformed_stops(low, high, power)
        return cls(kind, stops, (float(values.min()), float(values.max())), has_classes=False, power=power)

    @classmethod
    def classes(cls, kind: str, values: Array) -> Scale:
        """Choose seven classes for some finite values."""
        kind = _one_sided_kind(kind, values)
        shares = np.linspace(0, 1, _CLASS_COUNT + 1)
        signed_shares = 2 * shares - 1
        if kind in ("probability", "odds"):
            stops = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
        elif kind == "surprise":
            stops = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
        elif kind == "diverging":
            stops = _rounded_apart(signed_shares * _symmetric_half_width(values))
        elif kind == "ratio":
            # The classes are symmetric about 1 on the log scale. The floor gives a ratio of 0 a logarithm.
            log_ratios = np.log(np.maximum(values, 1e-3))
            half_width = np.quantile(np.abs(log_ratios), 0.95) or 1.0
            stops = _rounded_apart(np.exp(signed_shares * half_width))
        else:
            # A blend of quantiles with even steps keeps the classes apart where many values are equal.
            even_steps = np.linspace(*_trimmed_range(values), len(shares))
            stops = _rounded_apart(0.9 * np.quantile(values, shares) + 0.1 * even_steps)
        return cls(kind, stops, (float(values.min()), float(values.max())), has_classes=True)

    def colours(self, count: int) -> list[str]:
        """Interpolate ``count`` colours, as #rrggbb, evenly from one end of the scale to the other."""
        anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in _COLOURS_OF_KIND[self.kind]])
        positions = np.linspace(0, len(anchors) - 1, count)
        channels = [np.interp(positions, np.arange(len(anchors)), channel) for channel in anchors.T]
        return ["#" + bytes(rgb).hex() for rgb in np.column_stack(channels).round().astype(int).tolist()]

    def shades(self, values: Array, count: int) -> Array:
        """The index of each finite value's colour: its class or, on a ramp, the nearest of ``count``."""
        if self.has_classes:
            return np.searchsorted(self.stops[1:-1], values)
        return np.interp(values, self.stops, np.linspace(0, count - 1, len(self.stops))).round().astype(int)

    @property
    def marks(self) -> list[str]:
        """The label of each stop. That of an end has ≤ or ≥ if some values lie beyond it."""
        labels = [figure(stop, 10) for stop in self.stops.tolist()]
        least, greatest = self.extremes
        # A value that only rounding to single precision puts beyond an end does not count.
        tolerance = 1e-4 * (self.stops[-1] - self.stops[0])
        if least < self.stops[0] - tolerance:
            labels[0] = "≤ " + labels[0]
        if greatest > self.stops[-1] + tolerance:
            labels[-1] = "≥ " + labels[-1]
        return labels

    @property
    def class_labels(self) -> list[str]:
        """The label of each class, such as "≤ 1", "1 to 2" and "≥ 2"."""
        edges = self.marks[1:-1]
        inner_classes = [f"{low} to {high}" for low, high in zip(edges, edges[1:])]
        return [f"≤ {edges[0]}", *inner_classes, f"≥ {edges[-1]}"]

    @property
    def linear_below(self) -> float:
        """The value below which a transformed ramp is treated as linear, since its slope is infinite at 0."""
        return float(self.stops[0] if self.power == 0 else self.stops[1] / 2)

    @property
    def transformed_length(self) -> float:
        """The distance between the ends of the ramp, after the power transform."""
        return float(np.ptp(_power_transform(self.stops[[0, -1]], self.power)))

    def opacity(self, means: Array, sds: Array) -> Array:
        """The opacity of each estimate, which falls from 1 to ``FAINTEST_OPACITY`` as its uncertainty grows.

        It depends on the share of the ramp that one SD spans. By the delta method that is sd × g′(mean) / L,
        where g is the power transform and L is ``transformed_length``.
        """
        slopes = 1.0 if self.power == 1 else np.maximum(means, self.linear_below) ** (self.power - 1)
        return np.interp(
            sds * slopes / self.transformed_length, [OPAQUE_SD, FAINTEST_SD], [1, FAINTEST_OPACITY]
        )


def _one_sided_kind(kind: str, values: Array) -> str:
    """Replace a diverging scale by one of its arms if the values lie far from 0, and would all look alike."""
    if kind != "diverging":
        return kind
    share_a_sign = values.min() * values.max() > 0
    if share_a_sign and np.ptp(values) < 0.7 * np.abs(values).max():
        return "rising" if values[0] > 0 else "falling"
    return kind


def _symmetric_half_width(values: Array) -> float:
    """The distance from 0 within which 98% of the values lie, or 1 if that is 0."""
    return float(np.quantile(np.abs(values), 0.98)) or 1.0


def _trimmed_range(values: Array) -> tuple[float, float]:
    """The 1st and 99th percentiles or, if those are equal, the extremes. A constant gets ±10%."""
    for low, high in np.quantile(values, [[0.01, 0.99], [0.0, 1.0]]).tolist():
        if high - low > 1e-9 * abs(high):
            return low, high
    return low - (abs(low) or 1.0) / 10, high + (abs(high) or 1.0) / 10


def _power_transform(values: Array, power: float) -> Array:
    """xᵖ / p, or log x where p is 0. Apart from a constant, this is the transform of Box and Cox (1964)."""
    return values**power / power if power else np.log(values)


def _power_for_skewness(values: Array, low: float, high: float) -> float:
    """Choose the mildest power transform that lifts the median far enough up a ramp from ``low`` to ``high``.

    The powers are 1, ½ and then 0 for the logarithm, or ¼ if ``low`` is too near 0 for that. A ramp is left
    linear if it has negative values or spans less than a factor of 3.
    """
    # Values that are tied at the bottom, such as zeros, would stay there under any transform.
    above_low = values[values > low]
    if low < 0 or high < 3 * low or not len(above_low):
        return 1.0
    strongest = 0.0 if low > 1e-6 * high else 0.25
    for power in (1.0, 0.5):
        start, median, end = _power_transform(np.array([low, np.median(above_low), high]), power)
        if median - start > _LOWEST_MEDIAN_POSITION * (end - start):
            return power
    return strongest


def _linear_stops(low: float, high: float) -> Array:
    """Multiples of a round step from ``low`` to ``high``. An end is cut short by at most a quarter step."""
    step = round_up((high - low) / _RAMP_STEPS)
    return step * np.arange(math.floor(low / step + 0.25), math.ceil(high / step - 0.25) + 1)


def _transformed_stops(low: float, high: float, power: float) -> Array:
    """Round values from ``low`` to ``high`` that are about evenly spaced after the power transform."""
    start, end = _power_transform(np.array([low, high]), power)
    even_steps = np.linspace(start, end, _RAMP_STEPS + 1)
    stops = _rounded_apart((power * even_steps) ** (1 / power) if power else np.exp(even_steps))
    if power == 0 and stops[0] == 0:
        # Rounding must not take a logarithmic scale down to 0.
        stops[0] = float(f"{low:.1g}")
    return stops


def _rounded_apart(numbers: Array) -> Array:
    """Round each number to the fewest decimals that keep it apart from its nearest distinct neighbour."""
    distinct, ranks = np.unique(numbers, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        return numbers
    nearest_gaps = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[ranks]
    rounded = []
    for number, gap in zip(numbers, nearest_gaps):
        decimals = -math.floor(math.log10(gap / 1.5))
        # Adding 0 turns −0 into 0.
        rounded.append(round(float(number), decimals) + 0.0)
    return np.array(rounded)
