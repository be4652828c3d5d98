"""Tells rows that are copies of each other from separate measurements that happen to agree."""

from __future__ import annotations

import numpy as np

from .arrays import Array

_NEARLY_ALL = 0.8
"""Of the repeats of a place. If so many have the same value too, they were copied and not measured again."""
_BY_CHANCE = 0.1
"""The most probability that unrelated values would agree as often."""
_FEW_VALUED = 0.5
"""The share of repeats that would agree by chance, from which agreement is no sign of copying.

Binary values, lists of cases and small counts with many replicates are all above it.
"""


def labels_of(*columns: Array) -> Array:
    """Numbers the rows from 0, so that those which are the same in every column share a number."""
    order = np.lexsort(columns)
    is_new = np.zeros(len(order), dtype=bool)
    for column in columns:
        is_new[1:] |= column[order][1:] != column[order][:-1]
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.cumsum(is_new)
    return labels


def originals_of(places: Array, *values: Array) -> Array:
    """For each row, the first row that it is a copy of, or else itself.

    A copy has the same label among the ``places``, and the same ``values``. A row with a NaN is never one.
    """
    originals = np.arange(len(places))
    rows = np.flatnonzero(~np.isnan(sum(values)))
    places = places[rows]
    place_sizes = np.unique(places, return_counts=True)[1]
    repeats = len(rows) - len(place_sizes)
    if not repeats:
        return originals
    kinds = labels_of(*(column[rows] for column in values))
    pairs = labels_of(places, kinds)
    firsts = np.unique(pairs, return_index=True)[1]
    copies = len(rows) - len(firsts)
    if copies < _NEARLY_ALL * repeats:
        return originals
    chance = _copies_by_chance(kinds[firsts], place_sizes) / repeats
    if chance < _FEW_VALUED - 1e-9 and chance**copies <= _BY_CHANCE:
        originals[rows] = rows[firsts[pairs]]
    return originals


def _copies_by_chance(kinds: Array, place_sizes: Array) -> float:
    """The expected number of rows that repeat a value at their place, if values are drawn from ``kinds``.

    A value with the probability p appears among m rows with the probability 1 − (1 − p)^m.
    """
    counts, kinds_per_count = np.unique(np.bincount(kinds), return_counts=True)
    sizes, places_per_size = np.unique(place_sizes, return_counts=True)
    appears = 1 - (1 - counts / len(kinds)) ** sizes[:, None]
    distinct_values = appears @ kinds_per_count
    return float(places_per_size @ (sizes - distinct_values))


def are_copies(places: Array, *values: Array) -> Array:
    return originals_of(places, *values) != np.arange(len(places))
