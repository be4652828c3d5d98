"""Steadies a variance that was simulated on a raster, by averaging it over cells that are placed alike."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...arrays import Array
from .own import LEVEL, SERIES, SLOPE
from .stack import Stack

FEWEST_UNPOOLED = 50
"""Simulations. So many give each cell's own SD to 10%, and to some 5% with its neighbours'."""
_DEPTHS = np.array([0.5, 1.2, 1.7, 2.5, 3.5, 5, 7, 10, 14, 20, 30, 45, 70])
"""In cells from the nearest value. The variance grows by about a like step across each class."""
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])


def _class_means(values: Array, *features: Array) -> Array:
    classes = np.zeros(values.shape, dtype=np.int32)
    for feature in features:
        classes *= int(feature.max()) + 1
        classes += feature
    return (np.bincount(classes.ravel(), values.ravel()) / np.maximum(np.bincount(classes.ravel()), 1))[
        classes
    ]


def _despeckled(grids: Array, gaps: Array) -> Array:
    """Averaged over the neighbouring cells that are, like it, in a gap or not."""
    for index, grid in enumerate(grids):
        gap = gaps[index] if index < len(gaps) else np.where(gaps[0] < 2, 1, 2)
        for alike in (gap == 0, gap == 1):
            grid[alike] = (
                np.maximum(ndimage.uniform_filter(grid * alike, 3), 0)[alike]
                / ndimage.uniform_filter(1.0 * alike, 3)[alike]
            )
    return grids


def steadied(variances: Array, stack: Stack, *, is_pooled: bool) -> Array:
    """``variances`` is output × place."""
    tiling, mirror, errors = stack.places.tiling, stack.places.mirror, stack.missing.errors
    if tiling is None:
        return variances
    inside = (
        tiling.spread(np.ones(errors.shape[1]) if mirror is None else mirror == np.arange(len(mirror))) > 0
    )
    grids, seen = tiling.spread(variances), tiling.spread(stack.observed) > 0
    if not is_pooled:
        return tiling.gather(_despeckled(grids, np.where(inside, ~seen, 2)))
    # Mirror images matter near a coast, and most on an islet. Cells outside the map are a class apart.
    near, far = (ndimage.uniform_filter(1.0 * inside, side) for side in (3, 11))
    coast = np.where(inside, 1 + np.digitize(near + far, [0.5, 0.9, 1.3, 1.7, 1.99]), 0).astype(np.int8)
    depths = np.array(
        [
            np.digitize(ndimage.distance_transform_edt(~one) if one.any() else 1e9 + 0 * near, _DEPTHS)
            for one in seen
        ],
        dtype=np.int8,
    )
    # The times on either side tell of a gap too. The record's ends count as gaps.
    blind = np.pad(~seen, ((1, 1), (0, 0), (0, 0)), constant_values=True).astype(np.int8)
    features = [depths, blind[:-2] + blind[2:], coast]
    if stack.missing.has_errors:
        sizes = tiling.spread(np.where(stack.observed, errors, 0))
        features.append(
            np.digitize(sizes, np.quantile(errors[stack.observed][::7], [0.25, 0.5, 0.75, 0.95])).astype(
                np.int8
            )
        )
    past = slice(0, len(seen))
    grids[past] = _class_means(grids[past], *features)
    times = stack.steps.times
    count, first, second = (ndimage.uniform_filter(np.tensordot(times**k, seen, 1), 3) for k in range(3))
    for_level = np.digitize(count / len(times), _SHARES)
    for_slope = np.digitize(
        (second - first**2 / np.maximum(count, 1e-9)) / (len(times) * times.var()), _SHARES
    )
    for grid in grids[SERIES][len(seen) :]:
        grid[:] = _class_means(grid, depths[-1] // 2, for_slope // 2, coast)
    grids[LEVEL], grids[SLOPE] = (
        _class_means(grids[LEVEL], for_level, coast),
        _class_means(grids[SLOPE], for_slope, coast),
    )
    return tiling.gather(grids)
