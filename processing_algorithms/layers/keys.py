"""Matches the ids of a table's rows to those of a layer's features."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array


def exact_key(value: Any) -> str:
    return (
        ""
        if value is None
        else str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    )


def _loose_key(key: str) -> str:
    """Without case, spacing, leading zeros or a trailing .0."""
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", " ".join(unicodedata.normalize("NFKC", key).casefold().split()))


def match_keys(own: Sequence[str], others: Sequence[str]) -> Array:
    """For each of ``others``, its index in ``own``: an exact match, else the only loose one, else −1."""
    exact, loose = {key: index for index, key in enumerate(own) if key}, Counter(map(_loose_key, own))
    near = {_loose_key(key): index for key, index in exact.items() if loose[_loose_key(key)] == 1}
    found = {key: exact.get(key, near.get(_loose_key(key), -1)) for key in set(others)}
    return np.array([found[key] for key in others], dtype=int)
