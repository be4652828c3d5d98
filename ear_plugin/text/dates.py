"""Reads dates, with or without a time of day, that are held as text or as one number."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME_OF_DAY = re.compile(
    r"[T\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
"""The groups are the hour, minute and second, am or pm, and the hours and minutes of the time zone."""
_SHORT_YEAR_WITH_NAMED_MONTH = re.compile(r"(\d\d?[- ./][a-z]{3,}[- ./])(\d\d)", re.IGNORECASE)
"""A date as a spreadsheet shows it: 05-Jan-21."""
_SHORT_YEAR_ALL_DIGITS = re.compile(r"(\d\d?[-./]\d\d?[-./])(\d\d)")
"""A date such as 05/01/21, in which any of the three numbers could be the year."""

# Dates from 1800 to 2199 that are written as one number, such as 20210105, 202101 and 2021005.
_YEAR = r"(1[89]|2[01])\d\d"
_YEAR_MONTH_DAY = re.compile(_YEAR + r"[01]\d[0-3]\d")
_YEAR_MONTH = re.compile(_YEAR + r"(0[1-9]|1[0-2])")
_YEAR_AND_DAY_OF_YEAR = re.compile(_YEAR + r"(?!000)([0-2]\d\d|3[0-6]\d)")

_SERIAL_EPOCH = datetime(1899, 12, 30)
"""The day from which spreadsheets count."""
_MOST_EVEN_RATIO = 4.5
"""Dates are evenly spaced if no step exceeds this many median steps. That allows three missing months."""
_LEAST_UNEVEN_RATIO = 20.0
"""Dates are clearly uneven if a step is this many median steps. Months that are read as days leap by 350."""


class DateCandidates(NamedTuple):
    """What a value means if the day comes first, and if the month does. None is an impossible date."""

    day_first: datetime | None
    month_first: datetime | None


class Dates(NamedTuple):
    """A column of dates. ``doubt`` is a warning if they could have been read another way, or else empty."""

    moments: list[datetime]
    doubt: str = ""


def date_candidates(value: object) -> DateCandidates:
    """Read one value as a date in both orders. The two agree unless the order is ambiguous.

    The year must have four digits. A date without a day is the first of its month, and a time of day is
    converted to UTC.
    """
    if isinstance(value, datetime):
        return DateCandidates(value, value)
    if isinstance(value, date):
        midnight = datetime(value.year, value.month, value.day)
        return DateCandidates(midnight, midnight)

    text = str(value).strip().removesuffix(".0")
    if _YEAR_AND_DAY_OF_YEAR.fullmatch(text):
        moment = datetime(int(text[:4]), 1, 1) + timedelta(days=int(text[4:]) - 1)
        if moment.year != int(text[:4]):
            return DateCandidates(None, None)
        return DateCandidates(moment, moment)
    if _YEAR_MONTH.fullmatch(text):
        text += "01"

    time_of_day = _TIME_OF_DAY.search(text)
    if time_of_day is None:
        return _candidates_from_text(text, hours=0.0)
    return _candidates_from_text(text[: time_of_day.start()], _hours_after_midnight(time_of_day))


def _hours_after_midnight(time_of_day: re.Match[str]) -> float:
    """Convert a match of ``_TIME_OF_DAY`` to hours after midnight UTC."""
    hour_text, minutes, seconds, am_or_pm, zone_hours, zone_minutes = time_of_day.groups()
    hour = int(hour_text)
    if am_or_pm:
        hour %= 12
        if am_or_pm.lower() == "pm":
            hour += 12
    zone_offset = 0.0
    if zone_hours:
        zone_offset = np.copysign(abs(int(zone_hours)) + int(zone_minutes or 0) / 60, float(zone_hours))
    return hour + int(minutes) / 60 + float(seconds or 0) / 3600 - zone_offset


def _candidates_from_text(text: str, hours: float) -> DateCandidates:
    """Read a date of two or three parts, with the year first or last, and add ``hours`` to it."""
    separated = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower())
    words = re.findall(r"\d+|[a-z]+", separated)
    named_months = [MONTHS.index(word[:3]) + 1 for word in words if word[:3] in MONTHS]
    numerals = [word for word in words if word.isdecimal()]
    has_other_words = len(named_months) + len(numerals) != len(words)
    if has_other_words or len(words) not in (2, 3) or not numerals:
        return DateCandidates(None, None)

    is_year_first = len(numerals[0]) == 4
    year = int(numerals.pop(0 if is_year_first else -1))
    if year < 1000:
        return DateCandidates(None, None)

    numbers = [int(numeral) for numeral in numerals]
    if named_months or is_year_first or len(numbers) == 1:
        month, day = [*named_months, *numbers, 1][:2]
        moment = _moment_if_valid(year, month, day, hours)
        return DateCandidates(moment, moment)
    first, second = numbers
    return DateCandidates(
        day_first=_moment_if_valid(year, month=second, day=first, hours=hours),
        month_first=_moment_if_valid(year, month=first, day=second, hours=hours),
    )


def _moment_if_valid(year: int, month: int, day: int, hours: float) -> datetime | None:
    try:
        return datetime(year, month, day) + timedelta(hours=float(hours))
    except (ValueError, OverflowError):
        return None


def read_dates(values: Sequence[object], order: str = "auto") -> Dates:
    """Read a column of dates, all in the same order of day and month.

    ``order`` is "day_first", "month_first" or "auto". The last takes the only order in which every value is a
    date or, if both are possible, the only one that spaces the dates evenly.
    """
    values = _expand_short_years(values, _SHORT_YEAR_WITH_NAMED_MONTH)
    if order != "auto":
        values = _expand_short_years(values, _SHORT_YEAR_ALL_DIGITS)
    candidates = [date_candidates(value) for value in values]
    _refuse_unreadable([value for value, pair in zip(values, candidates) if not any(pair)])

    day_first = [pair.day_first for pair in candidates if pair.day_first]
    month_first = [pair.month_first for pair in candidates if pair.month_first]
    possible_orders = {}
    if len(day_first) == len(values):
        possible_orders["day_first"] = day_first
    if len(month_first) == len(values):
        possible_orders["month_first"] = month_first
    if not possible_orders:
        raise InputError("The dates mix day-first and month-first order. Write them as YYYY-MM-DD.")

    if order != "auto":
        if order not in possible_orders:
            example = next(value for value, pair in zip(values, candidates) if not all(pair))
            raise InputError(
                f"{example!r} is not a date with the {order.replace('_', ' ')}. Change the Order of dates."
            )
        return Dates(possible_orders[order])
    if len(possible_orders) == 1 or day_first == month_first:
        return Dates(next(iter(possible_orders.values())))
    example = next(value for value, pair in zip(values, candidates) if pair.day_first != pair.month_first)
    return _choose_evenly_spaced(possible_orders, example)


def _expand_short_years(values: Sequence[object], pattern: re.Pattern[str]) -> Sequence[object]:
    """Write out the years if every value matches ``pattern``, whose second group is a year of two digits."""
    matches = [match for value in values if (match := pattern.fullmatch(str(value).strip()))]
    if len(matches) < len(values):
        return values
    years = with_centuries([match[2] for match in matches])
    return [f"{match[1]}{year}" for match, year in zip(matches, years)]


def _refuse_unreadable(unreadable: Sequence[object]) -> None:
    """Raise an ``InputError`` that names one of these values, if there are any."""
    if not unreadable:
        return
    # One slip in a column of years makes them all unreadable as dates, so prefer a value that is no number.
    example = str(min(unreadable, key=lambda value: str(value).strip().isdecimal()))
    if _SHORT_YEAR_ALL_DIGITS.fullmatch(example.strip()):
        raise InputError(
            f"{example!r} is not a time that can be read in only one way. Set the Order of dates "
            "(DATE_ORDER), or write the dates as YYYY-MM-DD."
        )
    raise InputError(f"{example!r} is not a time. Use years, numbers, or dates written as YYYY-MM-DD.")


def _choose_evenly_spaced(possible_orders: dict[str, list[datetime]], example: object) -> Dates:
    """Choose the order of day and month that spaces the dates evenly, provided that the other does not.

    This settles monthly records that are dated on the first of each month. ``example`` is an ambiguous value
    for the message.
    """
    ratios = {order: _longest_step_ratio(moments) for order, moments in possible_orders.items()}
    even_order, uneven_order = sorted(ratios, key=ratios.__getitem__)
    if ratios[even_order] > _MOST_EVEN_RATIO or ratios[uneven_order] < _LEAST_UNEVEN_RATIO:
        raise InputError(
            f"The dates are ambiguous: in {example!r} the day or the month could come first. Set the Order "
            "of dates (DATE_ORDER), or write them as YYYY-MM-DD."
        )
    doubt = (
        f"Dates such as {example!r} were read with the {even_order.replace('_', ' ')}, because only that "
        "gives even steps. If it is wrong, set the Order of dates (DATE_ORDER)."
    )
    return Dates(possible_orders[even_order], doubt)


def _longest_step_ratio(moments: list[datetime]) -> float:
    """The longest step between consecutive distinct days, divided by the median step."""
    steps = np.diff(np.unique([moment.toordinal() for moment in moments]))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def could_be_serials(numbers: Array) -> bool:
    """Whether a spreadsheet would show all the numbers as dates from 1927 to 2064."""
    return bool(numbers.min() >= 10_000 and numbers.max() <= 60_000)


def read_serials(numbers: Array) -> list[datetime]:
    """Convert a spreadsheet's serial numbers, which count days, to dates."""
    # Excel, LibreOffice and Sheets agree from day 61, which is 1 March 1900. Day 100,000 is in 2173.
    outside = numbers[(numbers < 61) | (numbers > 100_000)]
    if len(outside):
        raise InputError(f"{outside[0]:.10g} is not a spreadsheet's date. Change the Order of dates.")
    return [_SERIAL_EPOCH + timedelta(seconds=round(86400 * days)) for days in numbers.tolist()]


def are_compact_dates(words: Sequence[str]) -> bool:
    """Whether all the words are dates without separators, in the same one of the three forms."""
    patterns = (_YEAR_MONTH_DAY, _YEAR_MONTH, _YEAR_AND_DAY_OF_YEAR)
    return any(all(map(pattern.fullmatch, words)) for pattern in patterns)


def last_year_after_century(words: Sequence[str]) -> int | None:
    """Find the last of some two-digit years that run across the turn of a century: 10 for 90, 00 and 10.

    The years are taken to cross a century if they then span less time. The result is None if they do not, or
    if any word is not two digits long.
    """
    years = np.unique([int(word) for word in words])
    if any(len(word) != 2 for word in words):
        return None
    gaps = np.diff(years)
    gap_across_century = 100 - np.ptp(years)
    if gaps.max(initial=0) <= gap_across_century:
        return None
    return int(years[gaps.argmax()])


def with_centuries(words: Sequence[str]) -> list[int]:
    """Expand two-digit years so that they lie as close together as they can.

    A record that does not cross the turn of a century is taken to begin between 1950 and 2049.
    """
    last_after_2000 = last_year_after_century(words)
    years = [int(word) for word in words]
    if last_after_2000 is None:
        century = 2000 if min(years) < 50 else 1900
        return [century + year for year in years]
    return [year + (2000 if year <= last_after_2000 else 1900) for year in years]
