"""Orders points from coarse to fine, and finds each one's neighbours among the earlier ones."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..progress import QUIET, Monitor


def coarse_to_fine(points: Array, most: int | None = None, monitor: Monitor = QUIET) -> tuple[Array, Array]:
    """The first ``most`` indices in the order, and the level of each. Every level halves the spacing.

    A level takes from each square that has no earlier point the one nearest its corner, so any leading
    part of the order covers the map evenly.
    """
    most = len(points) if most is None else min(most, len(points))
    rng = np.random.default_rng(0)
    shifted = points - points.min(axis=0)
    # A power of two keeps the corners on the nodes of a raster.
    side = 2.0 ** np.ceil(np.log2(shifted.max() + 1e-9))
    order: list[Array] = []
    active, taken = np.arange(len(points)), np.zeros(len(points), dtype=bool)
    for depth in range(28):
        monitor.update(taken.sum() / most)
        scaled = shifted[active] * (2**depth / side)
        corners = np.floor(scaled + 0.499)
        keys = (corners[:, 0].astype(np.int64) << 30) + corners[:, 1].astype(np.int64)
        squares = np.unique(keys, return_inverse=True)[1]
        offsets = np.where(taken[active], -0.2, ((scaled - corners) ** 2).sum(axis=1))
        ranked = np.argsort(squares + offsets)
        heads = active[ranked[np.flatnonzero(np.diff(squares[ranked], prepend=-1))]]
        order.append(rng.permutation(heads[~taken[heads]]))
        taken[heads] = True
        if taken.sum() >= most:
            break
        active = active[np.bincount(squares, ~taken[active])[squares] > 0]
    order.append(rng.permutation(np.flatnonzero(~taken)))
    levels = np.repeat(np.arange(len(order)), [len(level) for level in order])
    return np.concatenate(order)[:most], levels[:most]


def earlier_neighbours(points: Array, rows: Array, count: int, monitor: Monitor = QUIET) -> Array:
    """For each of the sorted ``rows``, its ``count`` nearest earlier points, padded with −1."""
    neighbours = np.full((len(rows), count), -1, dtype=np.int32)
    start = 0
    while start < len(rows):
        end = min(len(points), max(int(1.4 * rows[start]), 2 * count))
        stop = int(np.searchsorted(rows, end))
        tree = cKDTree(points[:end], balanced_tree=False, compact_nodes=False)
        asked = end if end <= 2 * count else min(end, int(1.4 * count) + 6)
        for run in slices(stop - start, 50000):
            monitor.update((start + run.start) / len(rows))
            batch = rows[start:stop][run]
            found = tree.query(points[batch], list(range(1, asked + 1)), workers=-1)[1]
            earlier = found < batch[:, None]
            places = np.cumsum(earlier, axis=1) - 1
            row, column = np.nonzero(earlier & (places < count))
            neighbours[start + run.start + row, places[row, column]] = found[row, column]
        start = stop
    return neighbours
