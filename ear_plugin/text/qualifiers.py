"""The ways in which a laboratory marks a value as censored: by a flag, by yes or no, or by a minus sign.

A qualifier is an entry in a second column, beside the value, such as U or ND for a non-detect.
"""

from __future__ import annotations

import re

import numpy as np

from ..arrays import Array
from .numbers import is_missing

INCLUSIVE_SIGNS = {"<=": "≤", "=<": "≤", ">=": "≥", "=>": "≥"}
_BELOW_LIMIT = re.compile(r"<.*|u\W?j?|ju|n\.?d\.?|lt|b[dqr]l|blq|bld|lo[dq]|no[nt].?detect\w*|below.*")
_ABOVE_LIMIT = re.compile(r">.*|gt|tntc|above.*")
_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")
_CLEARLY_HIGHER = 0.65
"""One group is clearly the higher if its values exceed the other's with this probability.

Non-detects seldom come near it.
"""
_FEWEST_REPEATS = 3
"""A detection limit is shared by several samples, so on average each must occur this often."""
_MOST_LIMITS = 10
"""A survey has a few laboratories, methods and dilutions, and so only a few different limits."""
_MOST_SHARE_BELOW_LIMIT = 0.05
"""A laboratory reports a few estimates below its limit, but not this share of all its measurements."""


def read_flags(qualifiers: Array, values: Array) -> tuple[Array, list[str]]:
    """Interpret the qualifier of each value, and return the flags with a list of any warnings.

    A flag is <, ≤, > or ≥ if the value is a limit. Any other is empty, or is the qualifier in lower case.
    """
    words = np.array(
        ["" if is_missing(qualifier) else str(qualifier).strip().lower() for qualifier in qualifiers]
    )
    if np.isin(words, ("", *_YES, *_NO)).all():
        return _read_yes_or_no(words, values)
    return np.array([_flag_of(word) for word in words.tolist()]), []


def _flag_of(word: str) -> str:
    """The sign of the limit that a qualifier marks, or else the qualifier itself."""
    if word in INCLUSIVE_SIGNS:
        return INCLUSIVE_SIGNS[word]
    if _BELOW_LIMIT.fullmatch(word):
        return "<"
    if _ABOVE_LIMIT.fullmatch(word):
        return ">"
    return word


def _read_yes_or_no(words: Array, values: Array) -> tuple[Array, list[str]]:
    """Interpret qualifiers that say only yes or no, and return the flags with a warning of the choice made.

    The field could mean "censored" or "detected", so the values must show which answer marks the limits. Yes
    marks a non-detect, unless those values are clearly the higher ones.
    """
    is_yes = np.isin(words, _YES)
    is_no = np.isin(words, _NO)
    if not is_no.any():
        # The field never spells out a no, so an empty qualifier beside a value is one.
        is_no = ~is_yes & ~np.isnan(values)
    if not (is_yes.any() and is_no.any()):
        return np.full(len(words), ""), []

    is_limit = is_yes
    sign = "<"
    if _probability_higher(values[is_yes], values[is_no]) > _CLEARLY_HIGHER:
        if _distinct_share(values[is_yes]) < _distinct_share(values[is_no]) / 2:
            # The high values repeat, as they do at the top of an instrument's range.
            sign = ">"
        else:
            # Yes means "detected".
            is_limit = is_no

    answer = words[is_limit][0].upper().removesuffix(".0") or "empty"
    side = "below" if sign == "<" else "above"
    warning = (
        f"The qualifier says only yes or no. The {is_limit.sum():,} values where it is {answer} were read as "
        f"{side} their limit. If that is wrong, write the qualifiers as < or >."
    )
    return np.where(is_limit, sign, ""), [warning]


def _probability_higher(first: Array, second: Array) -> float:
    """P(X > Y) + P(X = Y) / 2, for X drawn from ``first`` and Y from ``second``. NaN counts as the lowest.

    This is the U statistic of Mann and Whitney (1947), divided by the number of pairs.
    """
    first = np.nan_to_num(first, nan=-np.inf)
    ordered = np.sort(np.nan_to_num(second, nan=-np.inf))
    midranks = (np.searchsorted(ordered, first, "left") + np.searchsorted(ordered, first, "right")) / 2
    return float(midranks.mean() / len(second))


def _distinct_share(values: Array) -> float:
    return len(np.unique(np.nan_to_num(values))) / len(values)


def look_like_negated_limits(values: Array) -> bool:
    """Whether the negative values look like detection limits, so that −5 stands for <5.

    A few negative values must recur. With their signs dropped, they must be low among the measurements, and
    hardly any measurement may lie below them all.
    """
    limits = -values[values < 0]
    measurements = values[values >= 0]
    _, repeats = np.unique(limits, return_counts=True)
    distinct_limits = max(len(repeats), 1)
    if len(measurements) < _FEWEST_REPEATS or len(limits) < _FEWEST_REPEATS * distinct_limits:
        return False
    most_occur_once = np.mean(repeats == 1) > 0.5
    if most_occur_once or distinct_limits > _MOST_LIMITS:
        return False
    count_below = np.count_nonzero(measurements < limits.min())
    is_small_share = count_below < _MOST_SHARE_BELOW_LIMIT * len(measurements)
    # A rounded quantity that crosses zero has at least as many zeros as it has of each negative value.
    has_gap = count_below < len(limits) / distinct_limits / 2
    return bool(is_small_share and has_gap and np.median(limits) <= np.median(measurements))
