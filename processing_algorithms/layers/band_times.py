"""The times of a stack's bands, from a NetCDF time coordinate (CF conventions) or from GRIB."""

from __future__ import annotations

import calendar
import re
from datetime import datetime, timedelta
from typing import Callable

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from .raster import RasterSource
from .times import TimeAxis

_DIMENSION = "NETCDF_DIM_"
_UNITS = re.compile(
    r"\s*(?P<unit>[a-z]+)\s+since\s+(?P<year>\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[T\s]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?))?)?)?",
    re.IGNORECASE,
)
# By the first three letters of the unit.
_SECONDS = {"nan": 1e-9, "mic": 1e-6, "mil": 1e-3, "s": 1, "sec": 1, "min": 60, "wee": 7 * 86400}
_SECONDS |= {**dict.fromkeys(("h", "hr", "hou"), 3600), **dict.fromkeys(("d", "day"), 86400)}
_MONTHS_IN = {"mon": 1, "yea": 12, "yr": 12}
_NO_LEAP = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
# The calendars of climate models, in which every year has the same months.
_MONTH_LENGTHS = {
    **dict.fromkeys(("noleap", "365_day"), _NO_LEAP),
    **dict.fromkeys(("all_leap", "366_day"), [31, 29, *_NO_LEAP[2:]]),
    "360_day": [30] * 12,
}


def band_times(source: RasterSource, warn: Callable[[str], None]) -> tuple[TimeAxis, Array] | None:
    """None if the file has no time coordinate that can be read."""
    bands = [source.metadata(band) for band in source.bands]
    first = bands[0]
    if all("GRIB_VALID_TIME" in band for band in bands):
        stamps = [band["GRIB_VALID_TIME"].split()[0] for band in bands]
        units, kind = "seconds since 1970-01-01", "standard"
    else:
        varying = [
            key.removeprefix(_DIMENSION)
            for key in first
            if key.startswith(_DIMENSION) and len({band.get(key) for band in bands}) > 1
        ]
        if not varying:
            return None
        name = varying[0]
        units, kind = first.get(f"{name}#units", ""), first.get(f"{name}#calendar", "standard").lower()
        is_time = (
            "since" in units or first.get(f"{name}#axis") == "T" or re.search("time|year|date", name.lower())
        )
        if len(varying) > 1:
            raise InputError(
                f"The bands run over {' and '.join(varying)}, not over time alone. Keep one band per time, "
                "with Rearrange bands."
            )
        if not is_time:
            warn(f"The bands run over {name}, which is not marked as a time. Check that it is one.")
            return None
        stamps = [band.get(_DIMENSION + name, "") for band in bands]
    try:
        numbers = [float(stamp) for stamp in stamps]
        axis, times = TimeAxis.read(
            _moments(numbers, units, kind) if " since " in units or " as " in units else numbers
        )
    except (ValueError, OverflowError, KeyError):
        warn(f"The time coordinate, in {units!r}, cannot be read.")
        return None
    if len(np.unique(times[~np.isnan(times)])) < len(bands):
        raise InputError("Several bands have the same time. Keep one band per time, with Rearrange bands.")
    return axis, times


def _moments(numbers: list[float], units: str, kind: str) -> list[datetime]:
    if units.startswith("day as %Y%m%d"):
        return [datetime.strptime(str(int(x)), "%Y%m%d") + timedelta(days=x % 1) for x in numbers]
    match = _UNITS.match(units)
    if match is None:
        raise ValueError(units)
    unit, year = match["unit"].lower()[:3], int(match["year"])
    month, day = int(match["month"] or 1), int(match["day"] or 1)
    clock = timedelta(**{f"{part}s": int(match[part] or 0) for part in ("hour", "minute", "second")})
    if unit in _MONTHS_IN:
        # Half a month marks its middle. Either way the month is what is meant.
        months = [12 * year + month - 1 + int(np.floor(_MONTHS_IN[unit] * x + 1e-3)) for x in numbers]
        return [datetime(count // 12, count % 12 + 1, 1) for count in months]
    spans = [clock + timedelta(seconds=round(_SECONDS[unit] * x)) for x in numbers]
    if kind in _MONTH_LENGTHS:
        lengths = _MONTH_LENGTHS[kind]
        origin = year * sum(lengths) + sum(lengths[: month - 1]) + day - 1
        return _in_real_calendar([origin + span / timedelta(days=1) for span in spans], lengths)
    # Before 1582 the standard calendar is the Julian one, and Python's is not.
    is_julian = year < 1582 and kind != "proleptic_gregorian"
    drift = timedelta(days=year // 100 - year // 400 - 2 if is_julian else 0)
    return [datetime(year, month, day) + (drift + span) for span in spans]


def _in_real_calendar(days: list[float], lengths: list[int]) -> list[datetime]:
    """The same dates or, if any does not exist, as 30 February does not, the same share of each month."""
    starts = np.cumsum([0, *lengths])
    years, within = np.divmod(days, starts[-1])
    months = np.searchsorted(starts, within, "right")
    passed, firsts = within - starts[months - 1], [datetime(int(y), int(m), 1) for y, m in zip(years, months)]
    real = np.array([calendar.monthrange(first.year, first.month)[1] for first in firsts])
    if np.any(passed >= real):
        passed *= real / np.take(lengths, months - 1)
    return [first + timedelta(seconds=round(86400 * part)) for first, part in zip(firsts, passed.tolist())]
