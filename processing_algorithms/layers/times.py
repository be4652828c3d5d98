"""Reads times, whether years, numbers, dates or text, onto one axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from .numbers import is_missing, looks_numeric, parse_numbers

_EPOCH, _YEAR = datetime(1970, 1, 1), 365.25
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"[T\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
# Dates written as one number: year, month and day; year and month; year and day of the year.
_COMPACT = [
    rf"(1[89]|2[01])\d\d{rest}"
    for rest in (r"[01]\d[0-3]\d", r"(0[1-9]|1[0-2])", r"(?!000)([0-2]\d\d|3[0-6]\d)")
]
_SEASON = re.compile(r"(?<!\d)(\d{4})[-_/](?:\d\d)?(\d\d)(?![-_/.]?\d)")
_DATE_IN_NAME = re.compile(r"(?<!\d)\d{4}([-_./]?)\d\d\1\d\d(?!\d)|(?<!\d)\d{4}[-_/]\d\d(?!\d)")


def _readings(value: Any) -> list[datetime | None]:
    """The moment meant if the day comes first, and if the month does."""
    if isinstance(value, date):
        return [value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)] * 2
    text, hours = str(value).strip().removesuffix(".0"), 0.0
    if re.fullmatch(_COMPACT[2], text):
        return [datetime(int(text[:4]), 1, 1) + timedelta(days=int(text[4:]) - 1)] * 2
    text += "01" if re.fullmatch(_COMPACT[1], text) else ""
    clock = _CLOCK.search(text)
    if clock:
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        zone = np.copysign(abs(int(clock[5])) + int(clock[6] or 0) / 60, float(clock[5])) if clock[5] else 0
        text, hours = text[: clock.start()], hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600 - zone
    words = re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower()))
    named = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    digits = [word for word in words if word.isdecimal()]
    if len(named) + len(digits) != len(words) or len(words) not in (2, 3) or not digits:
        return [None, None]
    year_first = len(digits[0]) == 4
    year = int(digits[0 if year_first else -1])
    rest = [int(word) for word in (digits[1:] if year_first else digits[:-1])]
    orders = [[*named, *rest, 1][:2]] * 2 if named or year_first or len(rest) == 1 else [rest[::-1], rest]
    return [_moment(year, order[0], order[1], hours) if year >= 1000 else None for order in orders]


def _moment(year: int, month: int, day: int, hours: float) -> datetime | None:
    try:
        return datetime(year, month, day) + timedelta(hours=float(hours))
    except (ValueError, OverflowError):
        return None


def _moments(values: list[Any]) -> list[datetime]:
    readings = [_readings(value) for value in values]
    whole = [[moment for moment in order if moment] for order in zip(*readings) if all(order)]
    if not whole:
        bad = next((value for value, pair in zip(values, readings) if not any(pair)), None)
        problem = (
            "The dates mix day-first and month-first order" if bad is None else f"{str(bad)!r} is not a time"
        )
        raise InputError(f"{problem}. Use years, numbers, or dates written as YYYY-MM-DD.")
    if whole[0] != whole[-1]:
        example = next(value for value, (first, second) in zip(values, readings) if first != second)
        raise InputError(
            f"The dates are ambiguous: in {example!r} the day or the month could come first. Write them "
            "as YYYY-MM-DD."
        )
    return whole[0]


def _seasons(names: Sequence[str]) -> list[int]:
    """The first years of names that all span two, such as 2008/09; otherwise nothing."""
    matches = [
        match for match in map(_SEASON.search, names) if match and (int(match[1]) + 1) % 100 == int(match[2])
    ]
    return [int(match[1]) for match in matches] if len(matches) == len(names) > 1 else []


def _with_centuries(words: Sequence[str]) -> list[int]:
    """Two-digit years that cross a century, such as 90, 00 and 10, are made whole."""
    numbers = [int(word) for word in words]
    ranked = np.unique(numbers)
    if any(len(word) != 2 for word in words) or np.diff(ranked).max() <= 100 - np.ptp(ranked):
        return numbers
    last = ranked[np.diff(ranked).argmax()]
    return [number + (2000 if number <= last else 1900) for number in numbers]


@dataclass(frozen=True)
class Axis:
    """``kind`` is number, year, month (counted in years) or date (counted in days or, if long, in years)."""

    kind: str
    unit: str
    has_hours: bool = False

    @classmethod
    def read(cls, values: Sequence[Any]) -> tuple[Axis, Array]:
        """The axis, and each value's position on it; NaN where missing."""
        distinct = list({value: None for value in values if not is_missing(value)})
        if not distinct:
            raise InputError("No row has a time. Choose the field that holds the year or the date.")
        words = [str(value).strip().removesuffix(".0") for value in distinct]
        compact = any(all(re.fullmatch(form, word) for word in words) for form in _COMPACT)
        seasons = _seasons(words)
        if seasons:
            axis, positions = cls("year", "year"), np.array(seasons, dtype=float)
        elif not compact and not isinstance(distinct[0], date) and looks_numeric(distinct):
            positions = parse_numbers(distinct)
            axis = (
                cls("year", "year")
                if 1000 <= positions.min() <= positions.max() <= 2500
                else cls("number", "unit of time")
            )
        else:
            axis, positions = cls._of_moments(_moments(distinct))
        lookup = dict(zip(distinct, positions))
        return axis, np.array([lookup.get(value, np.nan) for value in values])

    @classmethod
    def _of_moments(cls, moments: list[datetime]) -> tuple[Axis, Array]:
        days = np.array([(moment - _EPOCH) / timedelta(days=1) for moment in moments])
        if not np.any(days % 1) and all(moment.day == 1 for moment in moments):
            return cls("month", "year"), np.array(
                [moment.year + (moment.month - 1) / 12 for moment in moments]
            )
        is_long = np.ptp(days) > 2 * _YEAR - 2
        return cls(
            "date", "year" if is_long else "day", bool(np.any(days % 1))
        ), 1970 + days / _YEAR if is_long else days

    @classmethod
    def from_names(cls, names: Sequence[str]) -> tuple[Axis, Array] | None:
        """From the dates or the numbers in the names of fields or bands; None unless each has its own."""
        dates = [_DATE_IN_NAME.search(name) for name in names]
        numbers = [re.findall(r"\d+", name) for name in names]
        found: list[Any] = _seasons(names)
        if not found and all(dates):
            found = [
                name.strip() if _readings(name)[0] else match[0] for name, match in zip(names, dates) if match
            ]
        elif not found:
            varying = [column for column in zip(*(parts[::-1] for parts in numbers)) if len(set(column)) > 1]
            found = _with_centuries(varying[0]) if len(varying) == 1 else []
        return cls.read(found) if found and len(set(found)) == len(names) else None

    def moment(self, position: float) -> datetime:
        """For the temporal controller. Plain numbers count as days from 1970."""
        if self.kind in ("year", "month"):
            months = round(12 * position)
            return datetime(min(months // 12, 9998), months % 12 + 1, 1)
        days = (position - 1970) * _YEAR if self.unit == "year" else position
        return _EPOCH + timedelta(seconds=round(86400 * float(np.clip(days, -7e5, 2.9e6))))

    @property
    def field_kind(self) -> str:
        return "float" if self.kind in ("year", "number") else "datetime" if self.has_hours else "date"

    def label(self, position: float) -> str:
        if self.field_kind == "float":
            return f"{position:.10g}"
        return self.moment(position).isoformat()[: 19 if self.has_hours else 10]
