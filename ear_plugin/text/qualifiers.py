"""The ways in which a laboratory marks a value as a limit: by a flag, by yes or no, or by a minus sign."""

from __future__ import annotations

import re

import numpy as np

from ..arrays import Array
from .numbers import is_missing

SIGNS = {"<=": "≤", "=<": "≤", ">=": "≥", "=>": "≥"}
_BELOW = re.compile(r"<.*|u\W?j?|ju|n\.?d\.?|lt|b[dqr]l|blq|bld|lo[dq]|no[nt].?detect\w*|below.*")
_ABOVE = re.compile(r">.*|gt|tntc|above.*")
_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")
_CLEARLY_HIGHER = 0.65
"""The chance that a value of one group is above one of the other. Non-detects are seldom near it."""
_FEWEST_REPEATS = 3


def read_flags(qualifiers: Array, values: Array) -> tuple[Array, list[str]]:
    """Each qualifier as <, ≤, > or ≥ if it marks a limit, and otherwise as its word; and any warning."""
    words = np.array(["" if is_missing(one) else str(one).strip().lower() for one in qualifiers])
    if np.isin(words, ("", *_YES, *_NO)).all():
        return _yes_or_no(words, values)
    return np.array([_sign(word) for word in words.tolist()]), []


def _sign(word: str) -> str:
    if word in SIGNS:
        return SIGNS[word]
    if _BELOW.fullmatch(word):
        return "<"
    return ">" if _ABOVE.fullmatch(word) else word


def _yes_or_no(words: Array, values: Array) -> tuple[Array, list[str]]:
    """The field may say "censored" or "detected", so the values must tell which answer marks the limits."""
    is_yes = np.isin(words, _YES)
    # An empty answer is a no, unless the field spells its noes out.
    is_no = np.isin(words, _NO) if np.isin(words, _NO).any() else ~is_yes & ~np.isnan(values)
    if not (is_yes.any() and is_no.any()):
        return np.full(len(words), ""), []
    is_limit, sign = is_yes, "<"
    if _chance_higher(values[is_yes], values[is_no]) > _CLEARLY_HIGHER:
        is_limit = is_no
        if _distinct_share(values[is_yes]) < _distinct_share(values[is_no]) / 2:
            # The high values repeat, as at the top of an instrument's range.
            is_limit, sign = is_yes, ">"
    answer = words[is_limit][0].upper().removesuffix(".0") or "empty"
    note = (
        f"The qualifier says only yes or no. The {is_limit.sum():,} values where it is {answer} were read as "
        f"{'below' if sign == '<' else 'above'} their limit. If that is wrong, write the qualifiers as < or "
        ">."
    )
    return np.where(is_limit, sign, ""), [note]


def _chance_higher(first: Array, second: Array) -> float:
    """That a value of ``first`` is above one of ``second``. An empty one counts as the lowest."""
    first = np.nan_to_num(first, nan=-np.inf)
    ordered = np.sort(np.nan_to_num(second, nan=-np.inf))
    ranks = (np.searchsorted(ordered, first, "left") + np.searchsorted(ordered, first, "right")) / 2
    return float(ranks.mean() / len(second))


def _distinct_share(values: Array) -> float:
    return len(np.unique(np.nan_to_num(values))) / len(values)


def look_like_negated_limits(values: Array) -> bool:
    """Whether a few negative values recur, and mirror the lowest of the others across an empty gap."""
    limits = -values[values < 0]
    others = values[values >= 0]
    if len(others) < _FEWEST_REPEATS or len(limits) < _FEWEST_REPEATS * max(len(np.unique(limits)), 1):
        return False
    # A laboratory reports a few estimates below its limit.
    has_gap = np.mean(others < limits.min()) < 0.05
    return bool(has_gap and np.median(limits) <= np.median(others))
