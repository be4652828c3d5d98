"""Points that trace lines of equal value.

Along them the surface never changes, which would pass for great smoothness.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, some_of
from ...geometry.footprint import Footprint

SPACING = 6.0
"""In median gaps, of which there are four between evenly spaced lines."""
_LEVEL_SHARE = 0.8
"""Of the points, whose nearest neighbour has the very same value."""
_COMMONEST_SHARE = 0.7
"""Dry days and other ties have one common value, whereas contours have several."""
_FEWEST = 20


def across_contours(points: Array, values: Array) -> Array | None:
    """Rows that are as far apart along the contours as across them; None if these are not contours."""
    some, (_, levels, counts) = (
        some_of(len(values), 2000),
        np.unique(values, return_inverse=True, return_counts=True),
    )
    if counts.max() > _COMMONEST_SHARE * len(values) or len(counts) > _LEVEL_SHARE * len(values):
        return None
    distances, nearest = cKDTree(points, balanced_tree=False).query(points[some], [2])
    if np.mean((values[nearest[:, 0]] == values[some]) & (distances[:, 0] > 0)) < _LEVEL_SHARE:
        return None
    footprint = Footprint.of(points)
    if not footprint.is_uneven:
        return None
    squares, order = np.floor((points - points.min(axis=0)) / (SPACING * footprint.gap)), np.lexsort(points.T)
    rows = order[np.unique(np.column_stack([squares, levels])[order], axis=0, return_index=True)[1]]
    return rows if len(rows) >= _FEWEST else None
