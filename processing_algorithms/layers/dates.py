"""Reads dates and date-times that are held as text or as one number."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ...ear_plugin.errors import InputError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_CLOCK = re.compile(
    r"[T\s,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_SHORT_YEAR = re.compile(r"(\d\d?[- ./][a-z]{3,}[- ./])(\d\d)", re.IGNORECASE)
"""As a spreadsheet shows a date: 05-Jan-21."""
# Dates written as one number: year, month and day; year and month; year and day of the year.
_COMPACT = [
    rf"(1[89]|2[01])\d\d{rest}"
    for rest in (r"[01]\d[0-3]\d", r"(0[1-9]|1[0-2])", r"(?!000)([0-2]\d\d|3[0-6]\d)")
]


def readings_of(value: Any) -> list[datetime | None]:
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


def read_dates(values: list[Any]) -> list[datetime]:
    short = [match for match in (_SHORT_YEAR.fullmatch(str(value).strip()) for value in values) if match]
    if len(short) == len(values):
        years = with_centuries([match[2] for match in short])
        values = [f"{match[1]}{year}" for match, year in zip(short, years)]
    readings = [readings_of(value) for value in values]
    whole = [[moment for moment in order if moment] for order in zip(*readings) if all(order)]
    if not whole:
        unread = [value for value, pair in zip(values, readings) if not any(pair)]
        # Among years, it is the one that is no number which kept them from being read as such.
        bad = min(unread, key=lambda value: str(value).strip().isdecimal(), default=None)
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
