"""Finds the dates, periods or numbers within the names of fields, bands and files."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .dates import date_candidates, last_year_after_century, with_centuries
from .periods import periods_in_names

_MODIS_DAY = re.compile(r"(?:\.A|doy|\.(?=\d{7}T\d{6}))(\d{7})")
"""The year and the day of the year in MODIS and HLS names, which other dates or times may follow."""
_REWRITTEN_DATES = (
    # A date with a time of day: 20190105T1030.
    (r"((?:19|20)\d\d)([01]\d)([0-3]\d)T?([0-2]\d)([0-5]\d)(?:[0-5]\d)?", "{}-{}-{}T{}:{}"),
    # The year last: 05-01-2019. It must not be a version number, as in chirps-v2.0.2019.12.
    (r"(?<![-_.][vV])([0-3]?\d)[-_.]([0-3]?\d)[-_.]((?:19|20)\d\d)", "{}/{}/{}"),
    # A year and a day of the year: 2019_005.
    (r"((?:19|20)\d\d)[-_.]([0-3]\d\d)", "{}{}"),
    # The year last, with no separators: 05012019.
    (r"(?!(?:19|20)\d\d[01]\d[0-3]\d)([0-3]\d)([0-3]\d)((?:19|20)\d\d)", "{}/{}/{}"),
)
"""Patterns of dates, each with a template that puts its groups in a form that ``read_dates`` accepts."""
_YEAR_FIRST_DATE = re.compile(r"(?<!\d)\d{4}([-_./]?)\d\d\1\d\d(?!\d)|(?<!\d)\d{4}[-_/]\d\d(?!\d)")
"""A day or a month, such as 2019-01-05, 20190105 or 2019_01."""
_SPAN_OF_YEARS = re.compile(r"(?<!\d)(\d{4})[-_/](?:\d\d)?(\d\d)(?![-_/.]?\d)")
"""A season or a longer period, such as 2008/09. The groups are its first year and two digits of its last."""
_LONGEST_SPAN_IN_YEARS = 30


def dates_in_names(names: Sequence[str], may_repeat: bool) -> Sequence[object]:
    """Extract a label for ``TimeAxis.read`` from each name: a date or period as text, or a span's start.

    The result is empty if any name lacks one. Labels may repeat, and the caller must check that.
    ``may_repeat`` only says whether a pattern of ``_REWRITTEN_DATES`` that gives repeats is accepted.
    """
    modis_days = [match[1] for match in map(_MODIS_DAY.search, names) if match]
    if len(modis_days) == len(names):
        return modis_days

    times: Sequence[object] = (
        _rewritten_dates(names, may_repeat) or first_years_of_spans(names) or periods_in_names(names)
    )
    if times:
        return times

    dates = [match[0] for match in map(_YEAR_FIRST_DATE.search, names) if match]
    if len(dates) < len(names):
        return []
    # A name that is itself a date is kept whole, since it may include a time of day.
    return [name.strip() if date_candidates(name).day_first else date for name, date in zip(names, dates)]


def _rewritten_dates(names: Sequence[str], may_repeat: bool) -> list[str]:
    """Extract dates by the first of ``_REWRITTEN_DATES`` that is in every name and tells them apart."""
    for pattern, template in _REWRITTEN_DATES:
        matches = [match for name in names if (match := re.search(rf"(?<!\d){pattern}(?!\d)", name))]
        if len(matches) < len(names):
            continue
        distinct_count = len({match[0] for match in matches})
        if distinct_count == len(names) or (may_repeat and distinct_count > 1):
            return [template.format(*match.groups()) for match in matches]
    return []


def numbers_in_names(names: Sequence[str]) -> list[int]:
    """Extract the one number that differs between the names. The result is empty unless exactly one does.

    The numbers in the names are paired off from the right. Two-digit years that cross the turn of a century
    are written out, so that they sort correctly.
    """
    numerals_from_right = [re.findall(r"\d+", name)[::-1] for name in names]
    varying = [column for column in zip(*numerals_from_right) if len(set(column)) > 1]
    if len(varying) != 1:
        return []
    numerals = varying[0]
    if last_year_after_century(numerals) is not None:
        return with_centuries(numerals)
    return [int(numeral) for numeral in numerals]


def first_years_of_spans(names: Sequence[str]) -> list[int]:
    """Extract the first year of each span of years, such as 2008/09 or 2000-04.

    The result is empty unless there are several names and all span the same number of years, which tells
    them from a year and a month.
    """
    matches = [match for match in map(_SPAN_OF_YEARS.search, names) if match]
    if len(names) < 2 or len(matches) < len(names):
        return []
    lengths = {(int(match[2]) - int(match[1])) % 100 for match in matches}
    if len(lengths) > 1 or not 1 <= min(lengths) <= _LONGEST_SPAN_IN_YEARS:
        return []
    return [int(match[1]) for match in matches]
