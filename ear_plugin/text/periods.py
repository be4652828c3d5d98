"""Reads times that name a week, a month or a quarter: 2022-W43, 202243, 2020.10, 2020Q1 and Oct-20."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from ..errors import InputError
from .dates import MONTHS, with_centuries

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_GAP = r"[-_ ./]?"
_LETTERED = {
    kind: [re.compile(form, re.IGNORECASE) for form in (_YEAR + _GAP + part, part + _GAP + _YEAR)]
    for kind, part in (
        ("week", rf"(?<![a-z])(?:week|wk|kw|w){_GAP}(?P<part>\d\d?)"),
        ("month", r"(?<![a-z])m(?P<part>0?[1-9]|1[0-2])"),
        ("quarter", r"(?<![a-z])q(?P<part>[1-4])"),
        ("quarter first", r"(?P<part>[1-4])q"),
    )
}
_MONTH_ENDS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_NAMED_MONTH = re.compile(rf"({'|'.join(MONTHS)})(?:{_MONTH_ENDS})?[-_ ./']?(\d\d)", re.IGNORECASE)
_CODE = re.compile(_YEAR + r"(?P<mark>[-_./]?)(?P<part>\d\d?)")
_PATTERNS_IN_NAMES = [
    re.compile(rf"(?<!\d)(?:{pattern})(?![-_./]?\d)", re.IGNORECASE)
    for pattern in (
        *(form.pattern for forms in _LETTERED.values() for form in forms),
        "(?<![a-z])" + _NAMED_MONTH.pattern,
        _YEAR + r"\.\d\d",
    )
]
_HOW_TO_SETTLE = "To settle it, write weeks as 2023-W01, months as 2023-01 and quarters as 2023-Q1."


@dataclass(frozen=True)
class Periods:
    """The first day of each. ``doubt`` is a warning, where they could have been read another way."""

    starts: list[datetime]
    are_weeks: bool = False
    doubt: str = ""


def read_periods(words: Sequence[str]) -> Periods | None:
    """None unless all the distinct ``words`` name periods in one way."""
    for kind, forms in _LETTERED.items():
        for form in forms:
            matches = _all_match(form, words)
            if matches:
                pairs = [(int(match["year"]), int(match["part"])) for match in matches]
                return {"week": _weeks, "month": _months}.get(kind, _quarters)(pairs)
    named = _all_match(_NAMED_MONTH, words)
    if named:
        return _named_months(named)
    codes = _all_match(_CODE, words)
    if not codes or len({code["mark"] for code in codes}) > 1:
        return None
    return _after_a_point(codes) if codes[0]["mark"] == "." else _numbered(codes)


def periods_in_names(names: Sequence[str]) -> list[str]:
    """The period within each name, such as cases_2020Q1; nothing unless all have one."""
    for pattern in _PATTERNS_IN_NAMES:
        found = [match[0] for match in map(pattern.search, names) if match]
        # In pm10_2001 and q1_2001, what never changes is part of the name.
        parts = {tuple(re.findall(r"(?<!\d)\d\d?(?!\d)", word)) for word in found}
        if len(found) == len(names) and (len(parts) > 1 or _NAMED_MONTH.fullmatch(found[0])):
            return found
    return []


def _all_match(form: re.Pattern[str], words: Sequence[str]) -> list[re.Match[str]]:
    return [match for match in map(form.fullmatch, words) if match] if all(map(form.fullmatch, words)) else []


def _months(pairs: list[tuple[int, int]], doubt: str = "") -> Periods:
    return Periods([datetime(year, month, 1) for year, month in pairs], doubt=doubt)


def _quarters(pairs: list[tuple[int, int]], doubt: str = "") -> Periods:
    return _months([(year, 3 * quarter - 2) for year, quarter in pairs], doubt)


def _weeks(pairs: list[tuple[int, int]], doubt: str = "") -> Periods:
    """ISO weeks begin on Monday and epidemiological (MMWR) weeks on Sunday; both put 4 January in week 1.

    They differ in which years have a week 53, and that is the only sign of which is meant.
    """
    for days_before_monday in (0, 1):
        firsts = {
            year: (fourth := datetime(year, 1, 4)) - timedelta((fourth.weekday() + days_before_monday) % 7)
            for given, _ in pairs
            for year in (given, given + 1)
        }
        starts = [firsts[year] + timedelta(weeks=week - 1) for year, week in pairs]
        absent = [
            pair for pair, day in zip(pairs, starts) if not firsts[pair[0]] <= day < firsts[pair[0] + 1]
        ]
        if not absent:
            return Periods(starts, are_weeks=True, doubt=doubt)
    raise InputError(
        f"{absent[0][0]} has no week {absent[0][1]}, in ISO or in epidemiological weeks. Give each week's "
        "first day as YYYY-MM-DD instead."
    )


def _named_months(matches: list[re.Match[str]]) -> Periods:
    """As a spreadsheet shows a month. The number could be a day, if as years they leave long gaps."""
    months = [MONTHS.index(match[1].lower()) + 1 for match in matches]
    years = with_centuries([match[2] for match in matches])
    longest_gap = np.diff(np.sort(12 * np.array(years) + months)).max(initial=0)
    could_be_days = longest_gap > 6 and all(1 <= year % 100 <= 31 for year in years)
    doubt = (
        f"Times such as {matches[0][0]!r} were read as a month and a year. If they are days, write them as "
        "YYYY-MM-DD."
    )
    return _months(list(zip(years, months)), doubt if could_be_days else "")


def _are_quarters(pairs: list[tuple[int, int]]) -> bool:
    """Whether a count runs to 4 and starts again at 1 in the next year."""
    return all(1 <= part <= 4 for _, part in pairs) and _turns_the_year(pairs, 4)


def _turns_the_year(pairs: list[tuple[int, int]], last: int) -> bool:
    present = set(pairs)
    return any(part == last and (year + 1, 1) in present for year, part in pairs)


def _numbered(codes: list[re.Match[str]]) -> Periods | None:
    """A year and a count within it, as 202243 or 2022-10."""
    pairs = [(int(code["year"]), int(code["part"])) for code in codes]
    parts, example, is_bare = [part for _, part in pairs], codes[0][0], not codes[0]["mark"]
    are_short = all(len(code["part"]) == 1 for code in codes)
    if are_short and _are_quarters(pairs):
        return _quarters(pairs, f"Times such as {example} were read as quarters. {_HOW_TO_SETTLE}")
    if min(parts) == 0 and 52 <= max(parts) <= 53:
        raise InputError(
            f"Times such as {example} look like weeks, but have a week 0, which ends the year before. "
            "Give each week's first day as YYYY-MM-DD instead."
        )
    if not 1 <= min(parts) <= max(parts) <= 53 or (is_bare and are_short):
        return None
    if max(parts) > 12:
        stops_short = max(parts) < 51 and len({year for year, _ in pairs}) > 1
        doubt = f"Times such as {example} were read as weeks, though no year has more than {max(parts)}. "
        return _weeks(pairs, doubt + "If they are other periods, give their dates." if stops_short else "")
    doubt = f"Times such as {example} could be weeks or months, and were read as months. {_HOW_TO_SETTLE}"
    return _months(pairs, doubt if is_bare and not _turns_the_year(pairs, 12) else "")


def _after_a_point(codes: list[re.Match[str]]) -> Periods | None:
    """None for decimal years. A number field drops the last zero of October, 2020.10."""
    padded = [(int(code["year"]), int(code["part"].ljust(2, "0"))) for code in codes]
    plain = [(int(code["year"]), int(code["part"])) for code in codes]
    if all(len(code["part"]) == 1 for code in codes):
        doubt = f"Times such as {codes[0][0]} were read as quarters, not as decimal years. {_HOW_TO_SETTLE}"
        return _quarters(plain, doubt) if _are_quarters(plain) else None
    keeps_zeros = any(code["part"] == "10" for code in codes)
    if not keeps_zeros and len(set(padded)) == len(padded) and all(1 <= part <= 12 for _, part in padded):
        return _months(padded)
    if all(1 <= part <= 12 for _, part in plain):
        if not keeps_zeros:
            raise InputError(
                "The times look like a year and a month, but as numbers January and October are both "
                f"{plain[0][0]}.1. Read the field as text, or write them as YYYY-MM."
            )
        return _months(plain)
    steps = np.diff(sorted(100 * year + part for year, part in padded))
    is_weekly = all(1 <= part <= 53 for _, part in padded) and len(steps) > 1 and np.median(steps) == 1
    return _weeks(padded) if is_weekly else None
