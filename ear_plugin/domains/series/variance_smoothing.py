"""Reduces the Monte Carlo error of variances simulated on a raster, by averaging over similar cells."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...arrays import Array
from .layout import LEVEL, SLOPE
from .multilevel import GridCells
from .stack import Stack

FEWEST_UNPOOLED = 50
"""So many simulations give each cell's own SD to 10%, and to some 5% with its neighbours'."""

# The boundaries between classes of cells.
_DEPTH_BREAKS = np.array([0.5, 1.2, 1.7, 2.5, 3.5, 5, 7, 10, 14, 20, 30, 45, 70])
"""Distances from the nearest value, in cells. The variance grows by a similar step across each class."""
_INFORMATION_BREAKS = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])
"""Shares of the information that a complete series has about its level or its slope."""
_COAST_BREAKS = [0.5, 0.9, 1.3, 1.7, 1.99]
"""Sums of the shares of two windows that lie inside the map. Far from any coast the sum is 2."""
_ERROR_QUANTILES = [0.25, 0.5, 0.75, 0.95]


def smooth_simulated_variances(variances: Array, stack: Stack, cells: GridCells, *, is_pooled: bool) -> Array:
    """Smooth variances of output × place, which may be overwritten. ``cells`` are the places of the stack.

    If ``is_pooled``, each becomes the mean over all cells that lie among the data in a similar way, which
    works with very few simulations. Otherwise it is only averaged with its neighbours.
    """
    mirror = stack.places.mirror
    if mirror is None:
        inside = cells.to_grids(np.ones(stack.columns.shape[2])) > 0
    else:
        inside = cells.to_grids(mirror == np.arange(len(mirror))) > 0
    grids = cells.to_grids(variances)
    observed = cells.to_grids(stack.observed) > 0
    if is_pooled:
        _pool_over_classes(grids, observed, inside, stack, cells)
    else:
        _average_with_neighbours(grids, observed, inside)
    return cells.to_places(grids)


def _average_with_neighbours(grids: Array, observed: Array, inside: Array) -> None:
    """Replace each variance inside the map by its mean over a 3 × 3 window.

    At the times of the record, cells with a value and cells in a gap are averaged separately.
    """
    for output, grid in enumerate(grids):
        groups = [inside]
        if output < len(observed):
            groups = [inside & observed[output], inside & ~observed[output]]
        for group in groups:
            window_totals = np.maximum(ndimage.uniform_filter(grid * group, 3), 0)[group]
            window_shares = ndimage.uniform_filter(group.astype(float), 3)[group]
            grid[group] = window_totals / window_shares


def _pool_over_classes(grids: Array, observed: Array, inside: Array, stack: Stack, cells: GridCells) -> None:
    """Replace each variance by the mean of its class. The features that define a class depend on the output.

    ``grids`` is output × row × column, ``observed`` is time × row × column, and ``inside`` is one grid.
    """
    time_count = len(observed)
    coast = _coast_classes(inside)
    depths = np.array([_depth_classes(grid) for grid in observed], dtype=np.int8)
    # The times on either side say something about a gap too. The ends of the record count as gaps.
    is_gap = np.pad(~observed, ((1, 1), (0, 0), (0, 0)), constant_values=True).astype(np.int8)
    adjacent_gaps = is_gap[:-2] + is_gap[2:]
    features = [depths, adjacent_gaps, coast]
    if stack.errors.has_inexact_data:
        features.append(_error_classes(stack, cells))
    grids[:time_count] = _class_means(grids[:time_count], *features)

    level_information, slope_information = _information_classes(observed, stack.steps.times)
    for forecast in grids[time_count:LEVEL]:
        forecast[:] = _class_means(forecast, depths[-1] // 2, slope_information // 2, coast)
    grids[LEVEL] = _class_means(grids[LEVEL], level_information, coast)
    grids[SLOPE] = _class_means(grids[SLOPE], slope_information, coast)


def _coast_classes(inside: Array) -> Array:
    """Classify cells by how much of the map surrounds them. Cells outside the map are class 0.

    Mirror images matter near a coast, and most on an islet.
    """
    near_share = ndimage.uniform_filter(inside.astype(float), 3)
    far_share = ndimage.uniform_filter(inside.astype(float), 11)
    return np.where(inside, 1 + np.digitize(near_share + far_share, _COAST_BREAKS), 0).astype(np.int8)


def _depth_classes(observed: Array) -> Array:
    """Classify the cells of one time by their distance from the nearest value."""
    if not observed.any():
        return np.full(observed.shape, len(_DEPTH_BREAKS))
    return np.digitize(ndimage.distance_transform_edt(~observed), _DEPTH_BREAKS)


def _error_classes(stack: Stack, cells: GridCells) -> Array:
    """Classify the entries by their error variances, as time × row × column."""
    variances = stack.errors.variances
    # Every seventh value is enough for the quantiles.
    breaks = np.quantile(variances[stack.observed][::7], _ERROR_QUANTILES)
    return np.digitize(cells.to_grids(np.where(stack.observed, variances, 0)), breaks).astype(np.int8)


def _information_classes(observed: Array, times: Array) -> tuple[Array, Array]:
    """Classify cells by what the values in a 3 × 3 window say about the level, and about the slope.

    As in a simple regression on time, the first is the number of values, and the second is the sum of squares
    of their times about the mean. Both are relative to a complete series.
    """
    count, time_sum, square_sum = (
        ndimage.uniform_filter(np.tensordot(times**power, observed, 1), 3) for power in range(3)
    )
    centred_square_sum = square_sum - time_sum**2 / np.maximum(count, 1e-9)
    return (
        np.digitize(count / len(times), _INFORMATION_BREAKS),
        np.digitize(centred_square_sum / (len(times) * times.var()), _INFORMATION_BREAKS),
    )


def _class_means(values: Array, *features: Array) -> Array:
    """For each value, the mean of all that agree with it in every feature. Features are small integers."""
    classes = np.zeros(values.shape, dtype=np.int32)
    for feature in features:
        classes *= int(feature.max()) + 1
        classes += feature
    totals = np.bincount(classes.ravel(), values.ravel())
    counts = np.bincount(classes.ravel())
    return (totals / np.maximum(counts, 1))[classes]
