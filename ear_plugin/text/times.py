"""Reads times, whether years, numbers, dates or text, onto one axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from ..arrays import Array
from ..catalogue import DATE_ORDERS
from ..errors import InputError
from .dates import (
    are_compact_dates,
    could_be_serials,
    crosses_a_century,
    read_dates,
    read_serials,
    readings_of,
    with_centuries,
)
from .numbers import is_missing, looks_numeric, parse_numbers
from .periods import periods_in_names, read_periods

_EPOCH, _YEAR = datetime(1970, 1, 1), 365.25
_SEASON = re.compile(r"(?<!\d)(\d{4})[-_/](?:\d\d)?(\d\d)(?![-_/.]?\d)")
_DATE_IN_NAME = re.compile(r"(?<!\d)\d{4}([-_./]?)\d\d\1\d\d(?!\d)|(?<!\d)\d{4}[-_/]\d\d(?!\d)")
_MODIS_DAY = re.compile(r"(?:\.A|doy|\.(?=\d{7}T\d{6}))(\d{7})")
"""The year and the day of the year in MODIS and HLS names, which other dates or times may follow."""
_OTHER_DATES = (
    (r"((?:19|20)\d\d)([01]\d)([0-3]\d)T?([0-2]\d)([0-5]\d)(?:[0-5]\d)?", "{}-{}-{}T{}:{}"),
    # Not a version, as in chirps-v2.0.2019.12.
    (r"(?<![-_.][vV])([0-3]?\d)[-_.]([0-3]?\d)[-_.]((?:19|20)\d\d)", "{}/{}/{}"),
    (r"((?:19|20)\d\d)[-_.]([0-3]\d\d)", "{}{}"),
    (r"(?!(?:19|20)\d\d[01]\d[0-3]\d)([0-3]\d)([0-3]\d)((?:19|20)\d\d)", "{}/{}/{}"),
)
"""With the hour; with the year last; and by the day of the year. Each has a form that can then be read."""


def _dates_in_names(names: Sequence[str], may_repeat: bool) -> Sequence[object]:
    """The date or the period in each name; nothing unless all have one in the same form."""
    days = [match[1] for match in map(_MODIS_DAY.search, names) if match]
    if len(days) == len(names):
        return days
    found: Sequence[object] = _other_dates(names, may_repeat) or _seasons(names) or periods_in_names(names)
    if found:
        return found
    dates = [match[0] for match in map(_DATE_IN_NAME.search, names) if match]
    if len(dates) < len(names):
        return []
    return [name.strip() if readings_of(name)[0] else part for name, part in zip(names, dates)]


def _other_dates(names: Sequence[str], may_repeat: bool) -> list[str]:
    for pattern, form in _OTHER_DATES:
        matches = [match for name in names if (match := re.search(rf"(?<!\d){pattern}(?!\d)", name))]
        distinct = len({match[0] for match in matches})
        if len(matches) == len(names) and (distinct == len(names) or (may_repeat and distinct > 1)):
            return [form.format(*match.groups()) for match in matches]
    return []


def _numbers_in_names(names: Sequence[str]) -> list[int]:
    """The one number that differs between the names, counted from their ends; or else nothing."""
    numbers = [re.findall(r"\d+", name)[::-1] for name in names]
    varying = [column for column in zip(*numbers) if len(set(column)) > 1]
    if len(varying) != 1:
        return []
    if crosses_a_century(varying[0]) is not None:
        return with_centuries(varying[0])
    return list(map(int, varying[0]))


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
    def read(cls, values: Sequence[object], order: str = "auto") -> tuple[TimeAxis, Array]:
        """The axis, and each value's position on it; NaN where missing. ``order`` is of ``DATE_ORDERS``."""
        distinct = list({value: None for value in values if not is_missing(value)})
        if not distinct:
            raise InputError("No row has a time. Choose the field that holds the year or the date.")
        axis, positions = cls._of_distinct(distinct, DATE_ORDERS.check(order))
        lookup = dict(zip(distinct, positions))
        return axis, np.array([lookup.get(value, np.nan) for value in values])

    @classmethod
    def _of_distinct(cls, values: Sequence[object], order: str) -> tuple[TimeAxis, Array]:
        are_numbers = not isinstance(values[0], date) and looks_numeric(values)
        if order == "serial" and are_numbers:
            return cls._of_moments(read_serials(parse_numbers(values)))
        words = [str(value).strip().removesuffix(".0") for value in values]
        seasons = _seasons(words)
        if seasons:
            return cls("year", "year"), np.array(seasons, dtype=float)
        periods = read_periods(words)
        if periods is not None:
            axis, positions = cls._of_moments(periods.starts, weekly=periods.are_weeks)
            return replace(axis, doubt=periods.doubt), positions
        if are_numbers and not are_compact_dates(words):
            return cls._of_numbers(parse_numbers(values))
        dates = read_dates(values, "auto" if order == "serial" else order)
        axis, positions = cls._of_moments(dates.moments)
        return replace(axis, doubt=dates.doubt), positions

    @classmethod
    def _of_numbers(cls, numbers: Array) -> tuple[TimeAxis, Array]:
        if 1000 <= numbers.min() <= numbers.max() <= 2500:
            return cls("year", "year"), numbers
        doubt = ""
        if could_be_serials(numbers):
            doubt = (
                f"The times were taken as plain numbers, but they look like a spreadsheet's dates: "
                f"{numbers[0]:.10g} would be {read_serials(numbers[:1])[0]:%Y-%m-%d}. If they are, set the "
                "Order of dates (DATE_ORDER) to Spreadsheet serial number."
            )
        return cls("number", "unit of time", doubt=doubt), numbers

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
    def from_names(
        cls, names: Sequence[str], order: str = "auto", *, may_repeat: bool = False
    ) -> tuple[TimeAxis, Array] | None:
        """From the dates or the numbers in the names of fields, bands or files.

        None unless each name has a time of its own. If they ``may_repeat``, two names can share a date.
        """
        dates = _dates_in_names(names, may_repeat=False)
        found = dates or _numbers_in_names(names)
        if len(set(found)) == len(names):
            return cls.read(found, order)
        dates = _dates_in_names(names, may_repeat=True) if may_repeat else []
        return cls.read(dates, order) if len(set(dates)) > 1 else None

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
