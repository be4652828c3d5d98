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
    """``kind`` is line, guide (a dashed line), points, bars, or band (from ``y`` up to ``upper``)."""

    kind: str
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    upper: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: Sequence[ChartSeries]


@dataclass(frozen=True, eq=False)
class MapFrame:
    """``sites`` is a picture of which value each pixel shows, with −1 for none.

    ``pixels`` takes rows of x and y on the ground to rows of (column, row) in the picture.
    """

    sites: Array
    pixels: Callable[[Array], Array]
    has_classes: bool = False
    has_borders: bool = False
    pixel_metres: float | None = None


@dataclass(frozen=True, eq=False)
class Map:
    """``kind`` chooses the colours.

    ``dots`` mark the data and ``rings`` the flagged values, as rows of (column, row) in the frame.
    """

    title: str
    kind: str
    values: Array
    frame: MapFrame
    dots: Array | None = None
    rings: Array | None = None


@dataclass(frozen=True, eq=False)
class Section:
    """The first of ``rows`` is the table's header."""

    title: str
    text: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    charts: Sequence[Chart] = ()
    maps: Sequence[Map] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    parts: Sequence[Section] = ()


@dataclass(frozen=True)
class Quantity:
    """What a map shows, in the user's own words."""

    name: str = "the value"
    unit: str = ""
    measured_unit: str | None = None
    """That of the values themselves, where the map shows them as rates."""

    @property
    def as_measured(self) -> Quantity:
        return Quantity(self.name, self.unit if self.measured_unit is None else self.measured_unit)

    def amount(self, number: float | str) -> str:
        """From a number, or from numbers that are already written out."""
        written = number if isinstance(number, str) else figure(number)
        return f"{written}{NO_BREAK * (self.unit != '%')}{self.unit}".strip()

    @property
    def heading(self) -> str:
        if not self.unit:
            return self.name
        return f"{self.name}, {'' if self.unit.startswith(('per ', 'on ')) else 'in '}{self.unit}"


def figure(value: float, digits: int = 3) -> str:
    """A number to ``digits`` significant figures or its nearest whole, with commas between the thousands."""
    if not math.isfinite(value):
        return "–" if value != value else "∞" if value > 0 else "-∞"
    exponent = int(f"{value:.{digits - 1}e}".split("e")[1])
    if not -6 <= exponent < 12:
        return f"{value:.{digits}g}"
    whole, _, decimals = f"{value + 0.0:,.{max(digits - 1 - exponent, 0)}f}".partition(".")
    return f"{whole}.{decimals.rstrip('0')}".rstrip(".")


def digits_between(low: float, high: float) -> int:
    """Enough to show the distance between two numbers to within a tenth of it, and at least three.

    A distance that is only rounding error counts as none.
    """
    size, distance = max(abs(low), abs(high)), abs(high - low)
    return (
        min(max(math.ceil(math.log10(size / distance)) + 2, 3), 12)
        if 1e-10 * size < distance < math.inf
        else 3
    )


def between(low: float, high: float) -> str:
    return f"{NO_BREAK}to{NO_BREAK}".join(figure(one, digits_between(low, high)) for one in (low, high))


def percent(share: float) -> str:
    """It says 0 and 100 only of none and of all."""
    return "under 1%" if 0 < share < 0.005 else "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def capitalised(words: str) -> str:
    return words[:1].upper() + words[1:]


def uncapitalised(words: str) -> str:
    return words[:1].lower() + words[1:]


def listing(items: Sequence[object], most: int = 20) -> str:
    return ", ".join(map(str, items[:most])) + (
        f" and {len(items) - most:,} more" if len(items) > most else ""
    )
