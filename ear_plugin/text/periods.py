"""Reads times that name a week, a month or a quarter: 2022-W43, 202243, 2020.10, 2020Q1 and Oct-20."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .dates import MONTHS, with_centuries

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_SEPARATOR = r"[-_ ./]?"
_LETTERED_PERIODS = (
    ("week", rf"(?<![a-z])(?:week|wk|kw|w){_SEPARATOR}(?P<number>\d\d?)"),
    ("month", r"(?<![a-z])m(?P<number>0?[1-9]|1[0-2])"),
    ("quarter", r"(?<![a-z])q(?P<number>[1-4])"),
    ("quarter", r"(?P<number>[1-4])q"),
)
_LETTERED_PATTERNS = [
    (unit, re.compile(pattern, re.IGNORECASE))
    for unit, period in _LETTERED_PERIODS
    for pattern in (_YEAR + _SEPARATOR + period, period + _SEPARATOR + _YEAR)
]
"""Periods in which a letter gives the unit, with the year before or after: 2022-W43, 2020M10 and Q1 2020."""
_MONTH_NAME_ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_NAMED_MONTH = re.compile(rf"({'|'.join(MONTHS)})(?:{_MONTH_NAME_ENDINGS})?[-_ ./']?(\d\d)", re.IGNORECASE)
"""A month's name and a year of two digits, as a spreadsheet shows a month: Oct-20."""
_YEAR_AND_NUMBER = re.compile(_YEAR + r"(?P<separator>[-_./]?)(?P<number>\d\d?)")
"""A period with nothing to give its unit, such as 202243, 2022-10 or 2020.1."""
_PATTERNS_IN_NAMES = [
    re.compile(rf"(?<!\d)(?:{pattern})(?![-_./]?\d)", re.IGNORECASE)
    for pattern in (
        *(lettered.pattern for _, lettered in _LETTERED_PATTERNS),
        "(?<![a-z])" + _NAMED_MONTH.pattern,
        _YEAR + r"\.\d\d",
    )
]
"""The periods that are recognised within a longer name, where no other digits adjoin them."""
_HOW_TO_SETTLE = "To settle it, write weeks as 2023-W01, months as 2023-01 and quarters as 2023-Q1."


@dataclass(frozen=True)
class Periods:
    """A column of weeks, months or quarters, with the first day of each in ``starts``.

    ``doubt`` is a warning if they could have been read another way, or else empty.
    """

    starts: list[datetime]
    are_weeks: bool = False
    doubt: str = ""


class _PeriodCode(NamedTuple):
    """A year, and the number of a week, month or quarter within it, counted from 1."""

    year: int
    number: int


def read_periods(words: Sequence[str]) -> Periods | None:
    """Read distinct ``words`` as periods. The result is None unless they all name periods in the same way."""
    for unit, pattern in _LETTERED_PATTERNS:
        matches = _match_all(pattern, words)
        if matches:
            read = {"week": _as_weeks, "month": _as_months, "quarter": _as_quarters}[unit]
            return read(_codes_of(matches))

    matches = _match_all(_NAMED_MONTH, words)
    if matches:
        return _read_named_months(matches)

    matches = _match_all(_YEAR_AND_NUMBER, words)
    separators = {match["separator"] for match in matches}
    if len(separators) != 1:
        return None
    if separators == {"."}:
        return _read_numbers_after_a_point(matches)
    return _read_numbered_periods(matches)


def periods_in_names(names: Sequence[str]) -> list[str]:
    """Extract the period from each name, such as 2020Q1 from cases_2020Q1. Empty unless all have one."""
    for pattern in _PATTERNS_IN_NAMES:
        periods = [match[0] for match in map(pattern.search, names) if match]
        if len(periods) < len(names):
            continue
        # A number that never changes is part of the name, as in pm10_2001 and q1_2001.
        period_numbers = {tuple(re.findall(r"(?<!\d)\d\d?(?!\d)", period)) for period in periods}
        if len(period_numbers) > 1 or _NAMED_MONTH.fullmatch(periods[0]):
            return periods
    return []


def _match_all(pattern: re.Pattern[str], words: Sequence[str]) -> list[re.Match[str]]:
    """Match every word in full, or return an empty list as soon as one fails."""
    matches = []
    for word in words:
        match = pattern.fullmatch(word)
        if match is None:
            return []
        matches.append(match)
    return matches


def _codes_of(matches: list[re.Match[str]]) -> list[_PeriodCode]:
    return [_PeriodCode(int(match["year"]), int(match["number"])) for match in matches]


def _as_months(codes: list[_PeriodCode], doubt: str = "") -> Periods:
    return Periods([datetime(year, month, 1) for year, month in codes], doubt=doubt)


def _as_quarters(codes: list[_PeriodCode], doubt: str = "") -> Periods:
    return Periods([datetime(year, 3 * quarter - 2, 1) for year, quarter in codes], doubt=doubt)


def _as_weeks(codes: list[_PeriodCode], doubt: str = "") -> Periods:
    """Read the codes as ISO weeks or, if some do not exist there, as epidemiological (MMWR) weeks.

    ISO weeks begin on Monday and MMWR weeks on Sunday. They differ in which years have a week 53, and that is
    the only sign of which is meant.
    """
    years = {code.year for code in codes} | {code.year + 1 for code in codes}
    for days_before_monday in (0, 1):
        week_one = {year: _start_of_week_one(year, days_before_monday) for year in years}
        starts = [week_one[year] + timedelta(weeks=week - 1) for year, week in codes]
        impossible = [
            code
            for code, start in zip(codes, starts)
            if not week_one[code.year] <= start < week_one[code.year + 1]
        ]
        if not impossible:
            return Periods(starts, are_weeks=True, doubt=doubt)
    year, week = impossible[0]
    raise InputError(
        f"{year} has no week {week}, in ISO or in epidemiological weeks. Give each week's first day as "
        "YYYY-MM-DD instead."
    )


def _start_of_week_one(year: int, days_before_monday: int) -> datetime:
    """The first day of the week that holds 4 January, where weeks begin so many days before Monday."""
    fourth_of_january = datetime(year, 1, 4)
    return fourth_of_january - timedelta(days=(fourth_of_january.weekday() + days_before_monday) % 7)


def _read_named_months(matches: list[re.Match[str]]) -> Periods:
    """Read matches such as Oct-20 as a month and a year.

    There is a warning if the numbers could all be days and, as years, leave a gap of over six months.
    """
    months = [MONTHS.index(match[1].lower()) + 1 for match in matches]
    years = with_centuries([match[2] for match in matches])
    longest_gap = np.diff(np.sort(12 * np.array(years) + months)).max(initial=0)
    doubt = ""
    if longest_gap > 6 and all(1 <= year % 100 <= 31 for year in years):
        doubt = (
            f"Times such as {matches[0][0]!r} were read as a month and a year. If they are days, write them "
            "as YYYY-MM-DD."
        )
    return _as_months([_PeriodCode(year, month) for year, month in zip(years, months)], doubt)


def _all_numbered_up_to(codes: list[_PeriodCode], last: int) -> bool:
    return all(1 <= code.number <= last for code in codes)


def _restarts_after(codes: list[_PeriodCode], last: int) -> bool:
    """Whether period ``last`` of some year is followed by period 1 of the next."""
    present = set(codes)
    return any(code.number == last and _PeriodCode(code.year + 1, 1) in present for code in codes)


def _are_quarters(codes: list[_PeriodCode]) -> bool:
    return _all_numbered_up_to(codes, 4) and _restarts_after(codes, 4)


def _read_numbered_periods(matches: list[re.Match[str]]) -> Periods | None:
    """Read codes such as 202243 or 2022-10, whose unit must be inferred from the numbers that occur.

    The result is None if they are not quarters, months or weeks.
    """
    codes = _codes_of(matches)
    example = matches[0][0]
    has_separator = bool(matches[0]["separator"])
    are_single_digits = all(len(match["number"]) == 1 for match in matches)
    if are_single_digits and _are_quarters(codes):
        return _as_quarters(codes, f"Times such as {example} were read as quarters. {_HOW_TO_SETTLE}")

    lowest = min(code.number for code in codes)
    highest = max(code.number for code in codes)
    if lowest == 0 and 52 <= highest <= 53:
        raise InputError(
            f"Times such as {example} look like weeks, but have a week 0, which ends the year before. "
            "Give each week's first day as YYYY-MM-DD instead."
        )
    if lowest < 1 or highest > 53 or (are_single_digits and not has_separator):
        return None

    doubt = ""
    if highest > 12:
        spans_several_years = len({code.year for code in codes}) > 1
        if highest < 51 and spans_several_years:
            doubt = (
                f"Times such as {example} were read as weeks, though no year has more than {highest}. "
                "If they are other periods, give their dates."
            )
        return _as_weeks(codes, doubt)
    if not has_separator and not _restarts_after(codes, 12):
        doubt = f"Times such as {example} could be weeks or months, and were read as months. {_HOW_TO_SETTLE}"
    return _as_months(codes, doubt)


def _read_numbers_after_a_point(matches: list[re.Match[str]]) -> Periods | None:
    """Read codes such as 2020.10 as quarters, months or weeks. The result is None for decimal years.

    A numeric field drops a final zero, so that 2020.1 may stand for October, 2020.10.
    """
    as_written = _codes_of(matches)
    if all(len(match["number"]) == 1 for match in matches):
        if not _are_quarters(as_written):
            return None
        doubt = f"Times such as {matches[0][0]} were read as quarters, not as decimal years. {_HOW_TO_SETTLE}"
        return _as_quarters(as_written, doubt)

    zeros_restored = [
        _PeriodCode(int(match["year"]), int(match["number"].ljust(2, "0"))) for match in matches
    ]
    keeps_zeros = any(match["number"] == "10" for match in matches)
    are_distinct = len(set(zeros_restored)) == len(zeros_restored)
    if not keeps_zeros and are_distinct and _all_numbered_up_to(zeros_restored, 12):
        return _as_months(zeros_restored)

    if _all_numbered_up_to(as_written, 12):
        if not keeps_zeros:
            raise InputError(
                "The times look like a year and a month, but as numbers January and October are both "
                f"{as_written[0].year}.1. Read the field as text, or write them as YYYY-MM."
            )
        return _as_months(as_written)

    steps = np.diff(sorted(100 * year + week for year, week in zeros_restored))
    if _all_numbered_up_to(zeros_restored, 53) and len(steps) > 1 and np.median(steps) == 1:
        return _as_weeks(zeros_restored)
    return None
