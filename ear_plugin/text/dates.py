"""Reads dates and date-times that are held as text or as one number."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"[T\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"(\d\d?[- ./][a-z]{3,}[- ./])(\d\d)", re.IGNORECASE)
"""As a spreadsheet shows a date: 05-Jan-21."""
_SHORT_NUMERIC = re.compile(r"(\d\d?[-./]\d\d?[-./])(\d\d)")
"""05/01/21, in which any of the three could be the year."""
_SERIAL_EPOCH = datetime(1899, 12, 30)
_EVEN, _UNEVEN = 4.5, 20.0
"""Of the median step. Three missing months leave a record even; months that are read as days leap by 350."""
# Dates written as one number: year, month and day; year and month; year and day of the year.
_COMPACT = [
    rf"(1[89]|2[01])\d\d{rest}"
    for rest in (r"[01]\d[0-3]\d", r"(0[1-9]|1[0-2])", r"(?!000)([0-2]\d\d|3[0-6]\d)")
]


def readings_of(value: object) -> list[datetime | None]:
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
    named = [MONTHS.index(word[:3]) + 1 for word in words if word[:3] in MONTHS]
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


class Dates(NamedTuple):
    """``doubt`` is a warning, where the dates could have been read another way."""

    moments: list[datetime]
    doubt: str = ""


def read_dates(values: Sequence[object], order: str = "auto") -> Dates:
    """``order`` is "day_first", "month_first", or "auto" to let the whole column settle it."""
    values = _with_whole_years(values, _SHORT_YEAR)
    if order != "auto":
        values = _with_whole_years(values, _SHORT_NUMERIC)
    readings = [readings_of(value) for value in values]
    _refuse_unread([value for value, pair in zip(values, readings) if not any(pair)])
    day_first = [moment for moment, _ in readings if moment]
    month_first = [moment for _, moment in readings if moment]
    possible = {
        name: moments
        for name, moments in (("day_first", day_first), ("month_first", month_first))
        if len(moments) == len(values)
    }
    if not possible:
        raise InputError("The dates mix day-first and month-first order. Write them as YYYY-MM-DD.")
    if order != "auto":
        if order not in possible:
            example = next(value for value, pair in zip(values, readings) if not all(pair))
            raise InputError(
                f"{example!r} is not a date with the {order.replace('_', ' ')}. Change the Order of dates."
            )
        return Dates(possible[order])
    if len(possible) == 1 or day_first == month_first:
        return Dates(next(iter(possible.values())))
    example = next(value for value, (first, second) in zip(values, readings) if first != second)
    return _with_even_steps(possible, example)


def _with_whole_years(values: Sequence[object], form: re.Pattern[str]) -> Sequence[object]:
    """If all the values have this ``form``, whose second group is a year of two digits."""
    matches = [match for value in values if (match := form.fullmatch(str(value).strip()))]
    if len(matches) < len(values):
        return values
    years = with_centuries([match[2] for match in matches])
    return [f"{match[1]}{year}" for match, year in zip(matches, years)]


def _refuse_unread(unread: Sequence[object]) -> None:
    if not unread:
        return
    # Among years, it is the one that is no number which kept them from being read as such.
    bad = str(min(unread, key=lambda value: str(value).strip().isdecimal()))
    if _SHORT_NUMERIC.fullmatch(bad.strip()):
        raise InputError(
            f"{bad!r} is not a time that can be read in only one way. Set the Order of dates (DATE_ORDER), "
            "or write the dates as YYYY-MM-DD."
        )
    raise InputError(f"{bad!r} is not a time. Use years, numbers, or dates written as YYYY-MM-DD.")


def _with_even_steps(possible: dict[str, list[datetime]], example: object) -> Dates:
    """The one reading that gives even steps, as the first days of months do in a record of some years."""
    unevenness = {name: _unevenness(moments) for name, moments in possible.items()}
    best, other = sorted(unevenness, key=unevenness.__getitem__)
    if unevenness[best] > _EVEN or unevenness[other] < _UNEVEN:
        raise InputError(
            f"The dates are ambiguous: in {example!r} the day or the month could come first. Set the Order "
            "of dates (DATE_ORDER), or write them as YYYY-MM-DD."
        )
    doubt = (
        f"Dates such as {example!r} were read with the {best.replace('_', ' ')}, because only that gives "
        "even steps. If it is wrong, set the Order of dates (DATE_ORDER)."
    )
    return Dates(possible[best], doubt)


def _unevenness(moments: list[datetime]) -> float:
    """The longest step from one day to the next, over the median one."""
    steps = np.diff(np.unique([moment.toordinal() for moment in moments]))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def could_be_serials(numbers: Array) -> bool:
    """Whether a spreadsheet would show all the numbers as dates from 1927 to 2064."""
    return bool(numbers.min() >= 10_000 and numbers.max() <= 60_000)


def read_serials(numbers: Array) -> list[datetime]:
    """Dates from a spreadsheet's count of days. Excel, LibreOffice and Sheets agree from March 1900."""
    outside = numbers[(numbers < 61) | (numbers > 100_000)]
    if len(outside):
        raise InputError(f"{outside[0]:.10g} is not a spreadsheet's date. Change the Order of dates.")
    return [_SERIAL_EPOCH + timedelta(seconds=round(86400 * days)) for days in numbers.tolist()]


def are_compact_dates(words: Sequence[str]) -> bool:
    return any(all(re.fullmatch(form, word) for word in words) for form in _COMPACT)


def crosses_a_century(words: Sequence[str]) -> int | None:
    """For two-digit years such as 90, 00 and 10, the last of them that lies in the later century."""
    ranked = np.unique([int(word) for word in words])
    if any(len(word) != 2 for word in words) or np.diff(ranked).max(initial=0) <= 100 - np.ptp(ranked):
        return None
    return int(ranked[np.diff(ranked).argmax()])


def with_centuries(words: Sequence[str]) -> list[int]:
    """Whole years from two digits. They stay together, and otherwise a record begins from 1950 to 2049."""
    last = crosses_a_century(words)
    if last is None:
        last = 99 if min(map(int, words)) < 50 else -1
    return [number + (2000 if number <= last else 1900) for number in map(int, words)]
