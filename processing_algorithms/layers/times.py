"""Reads times, whether years, numbers, dates or text, onto one axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.text.numbers import is_missing, looks_numeric, parse_numbers
from .dates import are_compact_dates, crosses_a_century, read_dates, readings_of, with_centuries
from .periods import periods_in_names, read_periods

_EPOCH, _YEAR = datetime(1970, 1, 1), 365.25
_SEASON = re.compile(r"(?<!\d)(\d{4})[-_/](?:\d\d)?(\d\d)(?![-_/.]?\d)")
_DATE_IN_NAME = re.compile(r"(?<!\d)\d{4}([-_./]?)\d\d\1\d\d(?!\d)|(?<!\d)\d{4}[-_/]\d\d(?!\d)")
_MODIS_DAY = re.compile(r"(?:\.A|doy)(\d{7})")
"""The year and the day of the year, which such names follow with the date of processing."""
_OTHER_DATES = (
    (r"((?:19|20)\d\d)([01]\d)([0-3]\d)T?([0-2]\d)([0-5]\d)(?:[0-5]\d)?", "{}-{}-{}T{}:{}"),
    (r"([0-3]?\d)[-_.]([0-3]?\d)[-_.]((?:19|20)\d\d)", "{}/{}/{}"),
    (r"((?:19|20)\d\d)[-_.]([0-3]\d\d)", "{}{}"),
    (r"(?!(?:19|20)\d\d[01]\d[0-3]\d)([0-3]\d)([0-3]\d)((?:19|20)\d\d)", "{}/{}/{}"),
)
"""With the hour; with the year last; and by the day of the year. Each has a form that can then be read."""


def _other_dates(names: Sequence[str]) -> list[str]:
    for pattern, form in _OTHER_DATES:
        matches = [match for name in names if (match := re.search(rf"(?<!\d){pattern}(?!\d)", name))]
        if len(matches) == len(names) == len({match[0] for match in matches}):
            return [form.format(*match.groups()) for match in matches]
    return []


def _seasons(names: Sequence[str]) -> list[int]:
    """The first years of names that all span the same few, such as 2008/09 or 2000-04; otherwise nothing."""
    matches = [match for match in map(_SEASON.search, names) if match]
    spans = {(int(match[2]) - int(match[1])) % 100 for match in matches}
    is_span = len(matches) == len(names) > 1 and len(spans) == 1 and 1 <= min(spans) <= 30
    return [int(match[1]) for match in matches] if is_span else []


@dataclass(frozen=True)
class TimeAxis:
    """``kind`` is number, year, month (counted in years), week, or date (in days or, if long, in years).

    ``doubt`` is a warning, where the times could have been read another way.
    """

    kind: str
    unit: str
    has_hours: bool = False
    doubt: str = ""

    @classmethod
    def read(cls, values: Sequence[Any]) -> tuple[TimeAxis, Array]:
        """The axis, and each value's position on it; NaN where missing."""
        distinct = list({value: None for value in values if not is_missing(value)})
        if not distinct:
            raise InputError("No row has a time. Choose the field that holds the year or the date.")
        words = [str(value).strip().removesuffix(".0") for value in distinct]
        seasons = _seasons(words)
        periods = None if seasons else read_periods(words)
        if seasons:
            axis, positions = cls("year", "year"), np.array(seasons, dtype=float)
        elif periods is not None:
            axis, positions = cls._of_moments(periods.starts, weekly=periods.are_weeks)
            axis = replace(axis, doubt=periods.doubt)
        elif not are_compact_dates(words) and not isinstance(distinct[0], date) and looks_numeric(distinct):
            positions = parse_numbers(distinct)
            axis = (
                cls("year", "year")
                if 1000 <= positions.min() <= positions.max() <= 2500
                else cls("number", "unit of time")
            )
        else:
            axis, positions = cls._of_moments(read_dates(distinct))
        lookup = dict(zip(distinct, positions))
        return axis, np.array([lookup.get(value, np.nan) for value in values])

    @classmethod
    def _of_moments(cls, moments: list[datetime], *, weekly: bool = False) -> tuple[TimeAxis, Array]:
        days = np.array([(moment - _EPOCH) / timedelta(days=1) for moment in moments])
        if weekly:
            return cls("week", "week"), days / 7
        if not np.any(days % 1) and all(moment.day == 1 for moment in moments):
            return cls("month", "year"), np.array(
                [moment.year + (moment.month - 1) / 12 for moment in moments]
            )
        is_long = np.ptp(days) > 2 * _YEAR - 2
        return cls(
            "date", "year" if is_long else "day", bool(np.any(days % 1))
        ), 1970 + days / _YEAR if is_long else days

    @classmethod
    def from_names(cls, names: Sequence[str]) -> tuple[TimeAxis, Array] | None:
        """From the dates or the numbers in the names of fields or bands; None unless each has its own."""
        dates = [_DATE_IN_NAME.search(name) for name in names]
        numbers = [re.findall(r"\d+", name) for name in names]
        found: list[Any] = [match[1] for match in map(_MODIS_DAY.search, names) if match]
        found = (
            found
            if len(found) == len(names)
            else _other_dates(names) or _seasons(names) or periods_in_names(names)
        )
        if not found and all(dates):
            found = [
                name.strip() if readings_of(name)[0] else match[0]
                for name, match in zip(names, dates)
                if match
            ]
        elif not found:
            varying = [column for column in zip(*(parts[::-1] for parts in numbers)) if len(set(column)) > 1]
            found = list(varying[0]) if len(varying) == 1 else []
            found = (
                with_centuries(found)
                if found and crosses_a_century(found) is not None
                else list(map(int, found))
            )
        return cls.read(found) if found and len(set(found)) == len(names) else None

    def moment(self, position: float) -> datetime:
        """For the temporal controller. Plain numbers count as days from 1970."""
        months = round(12 * position)
        # A twentieth of a month allows for years that were written with two decimals.
        if self.kind in ("year", "month") and abs(12 * position - months) < 0.05:
            return datetime(min(months // 12, 9998), months % 12 + 1, 1)
        return _EPOCH + timedelta(
            seconds=round(86400 * float(np.clip(self.days(np.array(position)), -7e5, 2.9e6)))
        )

    def days(self, positions: Array) -> Array:
        """From 1970, with every year of the same length."""
        return (
            (positions - 1970) * _YEAR
            if self.unit == "year"
            else positions * (7 if self.unit == "week" else 1)
        )

    @property
    def field_kind(self) -> str:
        return "float" if self.kind in ("year", "number") else "datetime" if self.has_hours else "date"

    def label(self, position: float) -> str:
        if self.field_kind == "float":
            return f"{position:.10g}"
        return self.moment(position).isoformat()[: 19 if self.has_hours else 10]
