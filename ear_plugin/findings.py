"""Plain descriptions of what a report shows, so that models need not know how it is drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable

from .arrays import Array, ArrayLike

NO_BREAK = "\u00a0"
"""The space that keeps a number on one line with its unit."""


@dataclass(frozen=True, eq=False)
class ChartSeries:
    """One set of points in a chart, with its ``label`` in the legend."""

    kind: str
    """How it is drawn: "line", "guide" (a dashed line), "points", "bars" or "band"."""
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    upper: ArrayLike | None = None
    """The upper edge of a band, whose lower edge is ``y``."""


@dataclass(frozen=True, eq=False)
class Chart:
    """A plot of several series on one pair of axes."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[ChartSeries]


@dataclass(frozen=True, eq=False)
class MapFrame:
    """The layout of a small map in a report, which maps of different quantities can share."""

    sites: Array
    """A picture, as row × column, of the index of the value that each pixel shows, with −1 for none."""
    pixels: Callable[[Array], Array]
    """Converts rows of (x, y) on the ground to rows of (column, row) in the picture."""
    has_classes: bool = False
    """Whether the values are coloured in classes, and not on a continuous ramp."""
    has_borders: bool = False
    """Whether the borders between the sites are drawn."""
    pixel_metres: float | None = None
    """The size of a pixel on the ground, if it is known, for the scale bar."""


@dataclass(frozen=True, eq=False)
class Map:
    """A small map in a report, with one of the ``values`` for each site of its ``frame``."""

    title: str
    kind: str
    """Chooses the colours: see ``reports/scales.py``."""
    values: Array
    frame: MapFrame
    dots: Array | None = None
    """The positions of the data, as rows of (column, row) in the frame."""
    rings: Array | None = None
    """The positions of the flagged values, in the same form."""


@dataclass(frozen=True, eq=False)
class Section:
    """A titled part of a report."""

    title: str
    text: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    """A table, whose first row is its header."""
    charts: Sequence[Chart] = ()
    maps: Sequence[Map] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    """Text that is shown verbatim, such as a script."""
    parts: Sequence[Section] = ()
    """Its subsections."""


@dataclass(frozen=True)
class Quantity:
    """What a map shows, in the user's own words."""

    name: str = "the value"
    unit: str = ""
    measured_unit: str | None = None
    """The unit of the values themselves, if the map shows them as rates."""

    @property
    def as_measured(self) -> Quantity:
        """The same quantity in the unit of the data, and not that of the map."""
        unit = self.unit if self.measured_unit is None else self.measured_unit
        return Quantity(self.name, unit)

    def amount(self, number: float | str) -> str:
        """Write a number with its unit, as in "12 mm" or "12%". Text, such as a range, is kept as it is."""
        written = number if isinstance(number, str) else figure(number)
        space = "" if self.unit == "%" else NO_BREAK
        return f"{written}{space}{self.unit}".strip()

    @property
    def heading(self) -> str:
        """The name with its unit, as in "rainfall, in mm" or "cases, per 1,000"."""
        if not self.unit:
            return self.name
        if self.unit.startswith(("per ", "on ")):
            return f"{self.name}, {self.unit}"
        return f"{self.name}, in {self.unit}"


def figure(value: float, digits: int = 3) -> str:
    """Write a number to ``digits`` significant figures, with commas between the thousands.

    Digits before the decimal point are all kept, and zeros at the end of the decimals are dropped. Numbers
    that are very large or very small are written in scientific notation, and NaN as a dash.
    """
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    # The exponent is that of the rounded number, so that 9.999 counts as 10.
    exponent = int(f"{value:.{digits - 1}e}".split("e")[1])
    if not -6 <= exponent < 12:
        return f"{value:.{digits}g}"
    decimal_places = max(digits - 1 - exponent, 0)
    # Adding zero turns −0 into 0.
    whole, _, decimals = f"{value + 0.0:,.{decimal_places}f}".partition(".")
    return f"{whole}.{decimals.rstrip('0')}".rstrip(".")


def digits_between(low: float, high: float) -> int:
    """The significant figures, from 3 to 12, that show the distance between two numbers to within a tenth.

    A distance that is only rounding error counts as none.
    """
    size = max(abs(low), abs(high))
    distance = abs(high - low)
    if not 1e-10 * size < distance < math.inf:
        return 3
    needed = math.ceil(math.log10(size / distance)) + 2
    return min(max(needed, 3), 12)


def between(low: float, high: float) -> str:
    """Write an interval, as in "1.2 to 3.4", with enough digits to tell its ends apart."""
    digits = digits_between(low, high)
    return f"{figure(low, digits)}{NO_BREAK}to{NO_BREAK}{figure(high, digits)}"


def percent(share: float) -> str:
    """Write a share as a whole percentage, keeping "0%" for none and "100%" for all."""
    if 0 < share < 0.005:
        return "under 1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    """Write a count with a regular noun, as in "1 value" or "3 values"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def capitalised(words: str) -> str:
    """Put the first letter in upper case. Unlike ``str.capitalize``, it leaves the others alone."""
    return words[:1].upper() + words[1:]


def uncapitalised(words: str) -> str:
    """Put the first letter in lower case, and leave the others alone."""
    return words[:1].lower() + words[1:]


def listing(items: Sequence[object], most: int = 20) -> str:
    """Join up to ``most`` of the ``items`` with commas, and say how many more there are."""
    shown = ", ".join(map(str, items[:most]))
    if len(items) > most:
        return f"{shown} and {len(items) - most:,} more"
    return shown
