"""Tells which ids or categories are the same, though spelled a little differently."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array


def exact_key(value: Any) -> str:
    return (
        ""
        if value is None
        else str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    )


def _loose_key(key: str) -> str:
    """Without case, spacing, leading zeros or a trailing .0."""
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", _folded(key))


def _folded(word: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", word).casefold().split())


def usual_spellings(words: Sequence[str]) -> dict[str, str]:
    """For each word, the commonest of those that differ from it only in case or spacing."""
    counts, usual = Counter(words), dict[str, str]()
    for word in sorted(counts, key=lambda word: (-counts[word], word)):
        usual.setdefault(_folded(word), word)
    return {word: usual[_folded(word)] for word in counts}


def match_keys(own: Sequence[str], others: Sequence[str]) -> Array:
    """For each of ``others``, its index in ``own``: an exact match, else the only loose one, else −1."""
    exact, loose = {key: index for index, key in enumerate(own) if key}, Counter(map(_loose_key, own))
    near = {_loose_key(key): index for key, index in exact.items() if loose[_loose_key(key)] == 1}
    found = {key: exact.get(key, near.get(_loose_key(key), -1)) for key in set(others)}
    return np.array([found[key] for key in others], dtype=int)
