"""Reads the time coordinates of NetCDF files, which follow the Climate and Forecast (CF) conventions.

Such a coordinate is a list of numbers with a unit and an origin, as in "days since 1850-01-01", and a
calendar. Climate models often use an artificial calendar, such as one with no leap years.
"""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

_UNITS = re.compile(
    r"\s*(?P<unit>[a-z]+)\s+since\s+(?P<year>-?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[T\s]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.IGNORECASE,
)
"""A unit and an origin, such as "hours since 1990-01-01 06:00 +01:00". All after the year is optional."""
_SECONDS_PER_DAY = 86400
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "microsec", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "millisec", "msec", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1),
    **dict.fromkeys(("minute", "min"), 60),
    **dict.fromkeys(("hour", "hr", "h"), 3600),
    **dict.fromkeys(("day", "d"), _SECONDS_PER_DAY),
    "week": 7 * _SECONDS_PER_DAY,
}
_MONTHS_PER_UNIT = {"month": 1, "mon": 1, "year": 12, "yr": 12}
_MONTH_TOLERANCE = 1e-3
"""A time that rounding puts this share of a month before the start of a month still belongs to it."""
_COMMON_YEAR = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP_YEAR = [31, 29, *_COMMON_YEAR[2:]]
_MONTH_LENGTHS = {
    **dict.fromkeys(("noleap", "365_day"), _COMMON_YEAR),
    **dict.fromkeys(("all_leap", "366_day"), _LEAP_YEAR),
    "360_day": [30] * 12,
    "julian": _LEAP_YEAR + 3 * _COMMON_YEAR,
}
"""The days in each month of a calendar's cycle, which is one year, or four from the year 0 if Julian."""
_GREGORIAN_REFORM = (1582, 10, 15)
"""The first day of the Gregorian calendar. Before it, the standard calendar is the Julian one."""
_DAYS_IN_400_YEARS = 146097
"""The length of the cycle in which the Gregorian calendar repeats."""


def read_coordinate(numbers: Sequence[float], units: str, calendar_name: str) -> list[datetime]:
    """Convert the numbers of a time coordinate to dates and times in UTC.

    ``units`` and ``calendar_name`` are the coordinate's attributes of those names. Units that cannot be read
    raise a ``ValueError``.
    """
    if units.startswith("day as %Y%m%d"):
        # Each number spells out its date, and its fraction is the time of day.
        return [
            datetime.strptime(str(int(number)), "%Y%m%d") + timedelta(days=number % 1) for number in numbers
        ]

    match = _UNITS.match(units)
    if match is None:
        raise ValueError(units)
    unit = match["unit"].lower()
    if unit not in _SECONDS_PER_UNIT:
        unit = unit.removesuffix("s")
    year = int(match["year"])
    month = int(match["month"] or 1)
    day = int(match["day"] or 1)

    if unit in _MONTHS_PER_UNIT:
        # Some files mark a month by its start and others by its middle, so the fraction is dropped.
        origin_month = 12 * year + month - 1
        offsets = [int(np.floor(_MONTHS_PER_UNIT[unit] * number + _MONTH_TOLERANCE)) for number in numbers]
        return [_first_of_month(origin_month + offset) for offset in offsets]
    if unit not in _SECONDS_PER_UNIT:
        raise ValueError(units)

    if year < 0 and calendar_name in ("standard", "gregorian", "julian"):
        # These calendars have no year 0.
        year += 1
    origin_seconds = _seconds_after_midnight(match)
    elapsed_seconds = [round(origin_seconds + _SECONDS_PER_UNIT[unit] * number) for number in numbers]

    if calendar_name in _MONTH_LENGTHS:
        month_lengths = _MONTH_LENGTHS[calendar_name]
        origin_day = _day_number(year, month, day, month_lengths)
        day_numbers = [origin_day + seconds / _SECONDS_PER_DAY for seconds in elapsed_seconds]
        return _as_real_dates(day_numbers, month_lengths)

    is_julian = (year, month, day) < _GREGORIAN_REFORM and calendar_name != "proleptic_gregorian"
    origin_day = _days_from_year_one(year, month, day, is_julian)
    return [datetime(1, 1, 1) + timedelta(days=origin_day, seconds=seconds) for seconds in elapsed_seconds]


def _first_of_month(months_from_year_zero: int) -> datetime:
    year, month_index = divmod(months_from_year_zero, 12)
    return datetime(year, month_index + 1, 1)


def _seconds_after_midnight(origin: re.Match[str]) -> float:
    """The time of day of an origin that matched ``_UNITS``, in seconds after midnight UTC."""
    local = 3600 * int(origin["hour"] or 0) + 60 * int(origin["minute"] or 0) + float(origin["second"] or 0)
    zone_offset = 3600 * int(origin["zone_hour"] or 0) + 60 * int(origin["zone_minute"] or 0)
    if origin["sign"] == "-":
        return local + zone_offset
    return local - zone_offset


def _day_number(year: int, month: int, day: int, month_lengths: list[int]) -> int:
    """Count the days since the start of the year 0, in a calendar that repeats these ``month_lengths``."""
    cycles, months_into_cycle = divmod(12 * year + month - 1, len(month_lengths))
    return cycles * sum(month_lengths) + sum(month_lengths[:months_into_cycle]) + day - 1


def _days_from_year_one(year: int, month: int, day: int, is_julian: bool) -> int:
    """Count the days since 1 January of the year 1 in Python's calendar, which is Gregorian throughout.

    ``is_julian`` says whether the date that is passed is written in the Julian calendar.
    """
    if is_julian:
        # Python's first day was 3 January in the Julian calendar.
        month_lengths = _MONTH_LENGTHS["julian"]
        return _day_number(year, month, day, month_lengths) - _day_number(1, 1, 3, month_lengths)
    # Whole cycles are counted separately, because Python has no dates before the year 1.
    cycles, years_into_cycle = divmod(year - 1, 400)
    return cycles * _DAYS_IN_400_YEARS + datetime(years_into_cycle + 1, month, day).toordinal() - 1


def _as_real_dates(day_numbers: list[float], month_lengths: list[int]) -> list[datetime]:
    """Convert days since the year 0 of an artificial calendar to ordinary dates.

    Each keeps its year, month and day. If any of those dates does not exist, such as 30 February, each keeps
    the share of its month that has passed instead.
    """
    month_starts = np.cumsum([0, *month_lengths])
    cycles, days_into_cycle = np.divmod(day_numbers, month_starts[-1])
    months_into_cycle = np.searchsorted(month_starts, days_into_cycle, "right") - 1
    days_into_month = days_into_cycle - month_starts[months_into_cycle]

    months_from_year_zero = (cycles * len(month_lengths) + months_into_cycle).astype(int).tolist()
    first_days = [_first_of_month(months) for months in months_from_year_zero]
    real_lengths = np.array([calendar.monthrange(first.year, first.month)[1] for first in first_days])
    if np.any(days_into_month >= real_lengths):
        days_into_month *= real_lengths / np.take(month_lengths, months_into_cycle)
    return [
        first + timedelta(seconds=round(_SECONDS_PER_DAY * days))
        for first, days in zip(first_days, days_into_month.tolist())
    ]
