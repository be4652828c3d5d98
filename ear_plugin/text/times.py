"""Reads times, whether years, numbers, dates or text, onto one numeric axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from ..arrays import Array
from ..catalogue import DATE_ORDERS
from ..errors import InputError
from .dates import are_compact_dates, could_be_serials, read_dates, read_serials
from .numbers import is_missing, looks_numeric, parse_numbers
from .periods import read_periods
from .times_in_names import dates_in_names, first_years_of_spans, numbers_in_names

_EPOCH = datetime(1970, 1, 1)
_DAYS_PER_YEAR = 365.25
_LONGEST_RECORD_IN_DAYS = 2 * _DAYS_PER_YEAR - 2
"""Dates that span longer than this, which is about two years, are counted in years."""


@dataclass(frozen=True)
class TimeAxis:
    """How the times of a data set correspond to numeric positions, which is what the models use.

    ``kind`` is what the times were, and ``unit`` is what a step of 1 in position means:

    - "number": the position is the number itself, and the unit is "unit of time";
    - "year" or "month": the position is a decimal year;
    - "week": the position counts weeks from 1970;
    - "date": the position counts days from 1970 or, for a long record, is a decimal year.

    ``has_hours`` says whether any date has a time of day. ``doubt`` is a warning if the times could have been
    read another way, or else empty.
    """

    kind: str
    unit: str
    has_hours: bool = False
    doubt: str = ""

    @classmethod
    def read(cls, values: Sequence[object], order: str = "auto") -> tuple[TimeAxis, Array]:
        """Read a column of times. Returns the axis and each value's position, which is NaN where missing.

        ``order`` is one of ``DATE_ORDERS``, and says how to read ambiguous dates.
        """
        distinct = list(dict.fromkeys(value for value in values if not is_missing(value)))
        if not distinct:
            raise InputError("No row has a time. Choose the field that holds the year or the date.")
        axis, positions = cls._from_distinct_values(distinct, DATE_ORDERS.check(order))
        position_of = dict(zip(distinct, positions))
        return axis, np.array([position_of.get(value, np.nan) for value in values])

    @classmethod
    def from_names(
        cls, names: Sequence[str], order: str = "auto", *, may_repeat: bool = False
    ) -> tuple[TimeAxis, Array] | None:
        """Read the dates or the numbers within the names of fields, bands or files, as ``read`` does.

        The result is None unless each name has a time of its own. With ``may_repeat``, names may share a
        date, as long as there are at least two dates.
        """
        times = dates_in_names(names, may_repeat=False) or numbers_in_names(names)
        if len(set(times)) == len(names):
            return cls.read(times, order)
        if may_repeat:
            dates = dates_in_names(names, may_repeat=True)
            if len(set(dates)) > 1:
                return cls.read(dates, order)
        return None

    @classmethod
    def _from_distinct_values(cls, values: Sequence[object], order: str) -> tuple[TimeAxis, Array]:
        """Try the values as spreadsheet dates, spans of years, periods, numbers and dates, in that order."""
        are_numbers = not isinstance(values[0], date) and looks_numeric(values)
        if order == "serial" and are_numbers:
            return cls._from_moments(read_serials(parse_numbers(values)))

        words = [str(value).strip().removesuffix(".0") for value in values]
        first_years = first_years_of_spans(words)
        if first_years:
            return cls(kind="year", unit="year"), np.array(first_years, dtype=float)

        periods = read_periods(words)
        if periods is not None:
            axis, positions = cls._from_moments(periods.starts, are_weeks=periods.are_weeks)
            return replace(axis, doubt=periods.doubt), positions

        if are_numbers and not are_compact_dates(words):
            numbers = parse_numbers(values)
            return cls._for_numbers(numbers), numbers

        dates = read_dates(values, "auto" if order == "serial" else order)
        axis, positions = cls._from_moments(dates.moments)
        return replace(axis, doubt=dates.doubt), positions

    @classmethod
    def _for_numbers(cls, numbers: Array) -> TimeAxis:
        """The axis of plain numbers, which are years if they all lie from 1000 to 2500."""
        if 1000 <= numbers.min() <= numbers.max() <= 2500:
            return cls(kind="year", unit="year")
        doubt = ""
        if could_be_serials(numbers):
            doubt = (
                "The times were taken as plain numbers, but they look like a spreadsheet's dates: "
                f"{numbers[0]:.10g} would be {read_serials(numbers[:1])[0]:%Y-%m-%d}. If they are, set the "
                "Order of dates (DATE_ORDER) to Spreadsheet serial number."
            )
        return cls(kind="number", unit="unit of time", doubt=doubt)

    @classmethod
    def _from_moments(cls, moments: list[datetime], *, are_weeks: bool = False) -> tuple[TimeAxis, Array]:
        """The axis and positions of dates. If all are the first of a month, months are of equal length."""
        days = np.array([(moment - _EPOCH) / timedelta(days=1) for moment in moments])
        if are_weeks:
            return cls(kind="week", unit="week"), days / 7
        has_hours = bool(np.any(days % 1))
        if not has_hours and all(moment.day == 1 for moment in moments):
            years = np.array([moment.year + (moment.month - 1) / 12 for moment in moments])
            return cls(kind="month", unit="year"), years
        if np.ptp(days) > _LONGEST_RECORD_IN_DAYS:
            return cls(kind="date", unit="year", has_hours=has_hours), 1970 + days / _DAYS_PER_YEAR
        return cls(kind="date", unit="day", has_hours=has_hours), days

    def moment(self, position: float) -> datetime:
        """The date and time at a position. QGIS animates only dates, so plain numbers are days from 1970."""
        months = round(12 * position)
        # A twentieth of a month allows for years that were written with two decimals.
        is_start_of_month = abs(12 * position - months) < 0.05
        if self.kind in ("year", "month") and is_start_of_month:
            return datetime(min(months // 12, 9998), months % 12 + 1, 1)
        # The bounds keep the result within the years 1 to 9999, which are all that Python has.
        days = float(np.clip(self.days(np.array(position)), -7e5, 2.9e6))
        return _EPOCH + timedelta(seconds=round(86400 * days))

    def days(self, positions: Array) -> Array:
        """Convert positions to days from 1970, taking every year to have 365.25 days."""
        if self.unit == "year":
            return (positions - 1970) * _DAYS_PER_YEAR
        days_per_unit = 7 if self.unit == "week" else 1
        return positions * days_per_unit

    @property
    def field_kind(self) -> str:
        """The type of field that holds these times in an output: "float", "date" or "datetime"."""
        if self.kind in ("year", "number"):
            return "float"
        return "datetime" if self.has_hours else "date"

    def label(self, position: float) -> str:
        """Write a position as a number or as an ISO date, with the time of day if the axis has hours."""
        if self.field_kind == "float":
            return f"{position:.10g}"
        moment = self.moment(position)
        return moment.isoformat(timespec="seconds") if self.has_hours else moment.date().isoformat()
