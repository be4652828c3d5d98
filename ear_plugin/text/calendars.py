"""Times in the CF conventions of NetCDF: numbers with a unit, an origin and a calendar."""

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
_SECONDS = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "microsec", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "millisec", "msec", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1),
    **dict.fromkeys(("minute", "min"), 60),
    **dict.fromkeys(("hour", "hr", "h"), 3600),
    **dict.fromkeys(("day", "d"), 86400),
    "week": 7 * 86400,
}
_MONTHS_IN = {"month": 1, "mon": 1, "year": 12, "yr": 12}
_COMMON_YEAR = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
_LEAP_YEAR = [31, 29, *_COMMON_YEAR[2:]]
_MONTH_LENGTHS = {
    **dict.fromkeys(("noleap", "365_day"), _COMMON_YEAR),
    **dict.fromkeys(("all_leap", "366_day"), _LEAP_YEAR),
    "360_day": [30] * 12,
    "julian": _LEAP_YEAR + 3 * _COMMON_YEAR,
}
"""The months of one year or, for the Julian calendar, of the four in which it repeats from the year 0."""
_REFORM = (1582, 10, 15)
"""The first day of the Gregorian calendar. Before it, the standard calendar is the Julian one."""
_DAYS_IN_400_YEARS = 146097


def read_coordinate(numbers: Sequence[float], units: str, kind: str) -> list[datetime]:
    """The moments of a time coordinate, in UTC. ``kind`` is its calendar.

    It raises ValueError if the units cannot be read.
    """
    if units.startswith("day as %Y%m%d"):
        return [datetime.strptime(str(int(x)), "%Y%m%d") + timedelta(days=x % 1) for x in numbers]
    match = _UNITS.match(units)
    if match is None:
        raise ValueError(units)
    unit = match["unit"].lower()
    if unit not in _SECONDS:
        unit = unit.removesuffix("s")
    year = int(match["year"])
    month = int(match["month"] or 1)
    day = int(match["day"] or 1)
    if unit in _MONTHS_IN:
        # Half a month marks its middle. Either way the month is what is meant.
        months = [12 * year + month - 1 + int(np.floor(_MONTHS_IN[unit] * x + 1e-3)) for x in numbers]
        return [datetime(count // 12, count % 12 + 1, 1) for count in months]
    if unit not in _SECONDS:
        raise ValueError(units)
    if year < 0 and kind in ("standard", "gregorian", "julian"):
        # These calendars have no year 0.
        year += 1
    seconds = [round(_seconds_into_day(match) + _SECONDS[unit] * x) for x in numbers]
    if kind in _MONTH_LENGTHS:
        origin = _day_number(year, month, day, _MONTH_LENGTHS[kind])
        return _as_real_dates([origin + one / 86400 for one in seconds], _MONTH_LENGTHS[kind])
    is_julian = (year, month, day) < _REFORM and kind != "proleptic_gregorian"
    origin = _days_from_year_one(year, month, day, is_julian)
    return [datetime(1, 1, 1) + timedelta(days=origin, seconds=one) for one in seconds]


def _seconds_into_day(origin: re.Match[str]) -> float:
    clock = 3600 * int(origin["hour"] or 0) + 60 * int(origin["minute"] or 0) + float(origin["second"] or 0)
    zone = 3600 * int(origin["zone_hour"] or 0) + 60 * int(origin["zone_minute"] or 0)
    return clock + zone if origin["sign"] == "-" else clock - zone


def _day_number(year: int, month: int, day: int, lengths: list[int]) -> int:
    """The days since the start of the year 0, in a calendar that repeats months of these ``lengths``."""
    cycles, months = divmod(12 * year + month - 1, len(lengths))
    return cycles * sum(lengths) + sum(lengths[:months]) + day - 1


def _days_from_year_one(year: int, month: int, day: int, is_julian: bool) -> int:
    """The days since 1 January of the year 1 in Python's calendar, which is Gregorian throughout."""
    if is_julian:
        # That day was 3 January in the Julian calendar.
        lengths = _MONTH_LENGTHS["julian"]
        return _day_number(year, month, day, lengths) - _day_number(1, 1, 3, lengths)
    cycles, within = divmod(year - 1, 400)
    return cycles * _DAYS_IN_400_YEARS + datetime(within + 1, month, day).toordinal() - 1


def _as_real_dates(days: list[float], lengths: list[int]) -> list[datetime]:
    """The same dates or, if any does not exist, as 30 February does not, the same share of each month."""
    starts = np.cumsum([0, *lengths])
    cycles, within = np.divmod(days, starts[-1])
    months = np.searchsorted(starts, within, "right") - 1
    passed = within - starts[months]
    counts = (cycles * len(lengths) + months).astype(int).tolist()
    firsts = [datetime(count // 12, count % 12 + 1, 1) for count in counts]
    real = np.array([calendar.monthrange(first.year, first.month)[1] for first in firsts])
    if np.any(passed >= real):
        passed *= real / np.take(lengths, months)
    return [first + timedelta(seconds=round(86400 * part)) for first, part in zip(firsts, passed.tolist())]
