"""Tells rows that are copies of each other from separate measurements that happen to agree."""

from __future__ import annotations

import numpy as np

from .arrays import Array

_LEAST_AGREEMENT = 0.8
"""The share of the repeats of a place that must also repeat a value, before they are taken for copies."""
_SIGNIFICANCE = 0.1
"""The largest probability with which unrelated values may agree as often as the supposed copies do."""
_MOST_CHANCE_AGREEMENT = 0.5
"""If this share of the repeats would agree by chance, agreement is no sign of copying.

Binary values, lists of cases and small counts with many replicates are all above it.
"""


def label_equal_rows(*columns: Array) -> Array:
    """Label the rows with numbers from 0, so that rows which agree in every column share a label."""
    order = np.lexsort(columns)
    is_new = np.zeros(len(order), dtype=bool)
    for column in columns:
        is_new[1:] |= column[order][1:] != column[order][:-1]
    labels = np.empty(len(order), dtype=int)
    labels[order] = np.cumsum(is_new)
    return labels


def originals_of(places: Array, *values: Array) -> Array:
    """For each row, find the index of the first row that it is a copy of, or else its own index.

    ``places`` has a label for each row, and each of the ``values`` is a column. A repeat is any row after the
    first at its place. The repeats that also have the values of an earlier row there are copies, but only if
    nearly all repeats do, and chance cannot explain it. A row with a NaN is never a copy.
    """
    originals = np.arange(len(places))
    complete_rows = np.flatnonzero(~np.isnan(sum(values)))
    places = places[complete_rows]
    rows_per_place = np.unique(places, return_counts=True)[1]
    repeat_count = len(complete_rows) - len(rows_per_place)
    if not repeat_count:
        return originals

    value_labels = label_equal_rows(*(column[complete_rows] for column in values))
    row_labels = label_equal_rows(places, value_labels)
    first_rows = np.unique(row_labels, return_index=True)[1]
    agreeing_count = len(complete_rows) - len(first_rows)
    if agreeing_count < _LEAST_AGREEMENT * repeat_count:
        return originals

    chance = _agreements_by_chance(value_labels[first_rows], rows_per_place) / repeat_count
    if chance < _MOST_CHANCE_AGREEMENT - 1e-9 and chance**agreeing_count <= _SIGNIFICANCE:
        originals[complete_rows] = complete_rows[first_rows[row_labels]]
    return originals


def _agreements_by_chance(value_labels: Array, rows_per_place: Array) -> float:
    """The expected number of rows that repeat a value at their place, if all draw from ``value_labels``.

    A value with the probability p appears among m rows with the probability 1 − (1 − p)^m. The sum of that
    over the values is the expected number of distinct ones, and the rest of the m rows repeat a value.
    """
    # Values that are equally frequent, and places with equally many rows, are each computed once.
    frequencies, values_per_frequency = np.unique(np.bincount(value_labels), return_counts=True)
    sizes, places_per_size = np.unique(rows_per_place, return_counts=True)
    chance_of_appearing = 1 - (1 - frequencies / len(value_labels)) ** sizes[:, None]
    distinct_values = chance_of_appearing @ values_per_frequency
    return float(places_per_size @ (sizes - distinct_values))


def are_copies(places: Array, *values: Array) -> Array:
    """Mark the rows that ``originals_of`` takes for copies of earlier rows."""
    return originals_of(places, *values) != np.arange(len(places))
