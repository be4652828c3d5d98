"""Recognises points that trace contours, which are lines of equal value.

Along a contour the surface never changes, which would pass for great smoothness. So the covariance is learned
from a subset of the points, which are about as far apart along the contours as across them.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, sample_indices
from ...geometry.footprint import Footprint

_SPACING_IN_GAPS = 6.0
"""The spacing of the subset, in median gaps, of which there are four between evenly spaced lines."""
_LEAST_TIED_SHARE = 0.8
"""On contours, at least this share of the points have the very same value as their nearest neighbour."""
_MOST_DISTINCT_SHARE = 0.8
"""With more distinct values per point than this, the ties need not be searched for."""
_MOST_COMMONEST_SHARE = 0.7
"""Dry days and other ties have one common value, whereas contours have several."""
_CHECKED_POINTS = 2000
_FEWEST_IN_SUBSET = 20


def thin_contours(points: Array, values: Array) -> Array | None:
    """The rows of the subset: one point of each contour in each square of a grid.

    Returns None if the points do not trace contours, or if too few of them would be left.
    """
    _, levels, counts = np.unique(values, return_inverse=True, return_counts=True)
    has_one_common_value = counts.max() > _MOST_COMMONEST_SHARE * len(values)
    has_few_ties = len(counts) > _MOST_DISTINCT_SHARE * len(values)
    if has_one_common_value or has_few_ties or not _neighbours_are_tied(points, values):
        return None
    footprint = Footprint.of(points)
    if not footprint.is_uneven:
        return None

    squares = np.floor((points - points.min(axis=0)) / (_SPACING_IN_GAPS * footprint.gap))
    # Sorting by position makes the choice independent of the order of the rows.
    order = np.lexsort(points.T)
    _, firsts = np.unique(np.column_stack([squares, levels])[order], axis=0, return_index=True)
    rows = order[firsts]
    return rows if len(rows) >= _FEWEST_IN_SUBSET else None


def _neighbours_are_tied(points: Array, values: Array) -> bool:
    """Whether most points have the value of their nearest neighbour, without being at the same place."""
    checked = sample_indices(len(values), _CHECKED_POINTS)
    distances, nearest = cKDTree(points, balanced_tree=False).query(points[checked], [2])
    is_tied = (values[nearest[:, 0]] == values[checked]) & (distances[:, 0] > 0)
    return bool(is_tied.mean() >= _LEAST_TIED_SHARE)
