"""Matches ids and categories that are the same, but are spelled a little differently."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array


def exact_key(value: Any) -> str:
    """An id as text, so that 7, 7.0 and "7" are equal. A missing id is the empty string."""
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def _without_case_or_spacing(word: str) -> str:
    """The word in normalised Unicode and lower case, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", word).casefold().split())


def _loose_key(key: str) -> str:
    """The key without its case and spacing and, if it is a number, without leading zeros or a final .0."""
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", _without_case_or_spacing(key))


def usual_spellings(words: Sequence[str]) -> dict[str, str]:
    """Map each word to the commonest of the words that differ from it only in case or spacing."""
    counts = Counter(words)
    commonest: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        commonest.setdefault(_without_case_or_spacing(word), word)
    return {word: commonest[_without_case_or_spacing(word)] for word in counts}


def match_keys(keys: Sequence[str], wanted: Sequence[str]) -> Array:
    """Find the index in ``keys`` of each of the ``wanted`` keys, or −1 if it is not there.

    Failing an exact match, a key matches if it is the only one that differs just in case, spacing or zeros,
    as 007 does from 7. An empty key matches nothing.
    """
    exact_index = {key: index for index, key in enumerate(keys) if key}
    loose_counts = Counter(map(_loose_key, keys))
    loose_index = {
        _loose_key(key): index for key, index in exact_index.items() if loose_counts[_loose_key(key)] == 1
    }
    index_of = {key: exact_index.get(key, loose_index.get(_loose_key(key), -1)) for key in set(wanted)}
    return np.array([index_of[key] for key in wanted], dtype=int)
