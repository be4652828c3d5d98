"""Plain descriptions of what a report shows, so that models need not know how it is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .arrays import ArrayLike


@dataclass(frozen=True, eq=False)
class Series:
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
    series: Sequence[Series]


@dataclass(frozen=True, eq=False)
class Section:
    """The first of ``rows`` is the table's header."""

    title: str
    text: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    charts: Sequence[Chart] = ()


def figure(value: float, digits: int = 3) -> str:
    """A number to ``digits`` significant figures, without an exponent where that reads better."""
    if value != value:
        return "–"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def listing(items: Sequence[object], most: int = 20) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")
