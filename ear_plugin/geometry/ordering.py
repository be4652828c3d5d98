"""Orders points from coarse to fine, and finds each one's neighbours among the earlier ones."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..progress import QUIET, Monitor


def coarseness(points: Array, finest: int, monitor: Monitor = QUIET) -> Array:
    """A level for each point, such that those of level e or more are about 2^e apart and cover all the data.

    Each level keeps from the one below the point nearest each node of a square mesh. The meshes are tied
    to the origin, so overlapping parts of a raster agree on the levels.
    """
    levels, kept = np.full(len(points), finest, dtype=np.int8), np.arange(len(points))
    top = int(np.ceil(np.log2(np.ptp(points, axis=0).max() + 1e-9))) if len(points) else finest
    for level in monitor.each(range(finest + 1, top + 1)):
        scaled = points[kept] / 2.0**level
        nodes = np.floor(scaled + 0.499)
        keys = square_keys(nodes)
        # Sorting by distance is the costly step, and only points that share a node need it.
        order = np.argsort(keys)
        is_repeat = np.diff(keys[order]) == 0
        rivals = np.sort(order[np.append(is_repeat, False) | np.append(False, is_repeat)])
        ranked = rivals[np.lexsort((((scaled[rivals] - nodes[rivals]) ** 2).sum(axis=1), keys[rivals]))]
        kept = np.delete(kept, ranked[1:][np.diff(keys[ranked]) == 0])
        levels[kept] = level
    return levels


def square_keys(squares: Array) -> Array:
    """One integer for each row of two or three whole numbers. For three it is a hash of 64 bits."""
    if squares.shape[1] == 3:
        return squares.astype(np.int64) @ np.array([0x5851F42D4C957F2D, 0x14057B7EF767814F, 1])
    return (squares[:, 0].astype(np.int64) << 32) + squares[:, 1].astype(np.int64)


def coarse_to_fine(points: Array, levels: Array) -> Array:
    """An order in which any leading part covers the map evenly. Within a level it is shuffled by position."""
    mixed = square_keys(np.floor(points)).view(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(multiplier)
    return np.lexsort((mixed, -levels))


def earlier_neighbours(points: Array, rows: Array, count: int, monitor: Monitor = QUIET) -> Array:
    """For each of the sorted ``rows``, its ``count`` nearest earlier points, padded with −1."""
    neighbours = np.full((len(rows), count), -1, dtype=np.int32)
    stages, start = [], 0
    while start < len(rows):
        end = min(len(points), max(int(1.4 * rows[start]), 2 * count))
        stages.append((start, int(np.searchsorted(rows, end)), end))
        start = stages[-1][1]

    def search(stage: tuple[int, int, int]) -> None:
        """For the rows from ``start`` to ``stop``, among the points before ``end``."""
        start, stop, end = stage
        tree = cKDTree(points[:end], balanced_tree=False, compact_nodes=False)
        asked = end if end <= 2 * count else min(end, int(1.4 * count) + 6)
        for run in monitor.each(list(slices(stop - start, 20000))):
            batch = rows[start:stop][run]
            found = tree.query(points[batch], list(range(1, asked + 1)))[1]
            earlier = found < batch[:, None]
            places = np.cumsum(earlier, axis=1) - 1
            row, column = np.nonzero(earlier & (places < count))
            neighbours[start + run.start + row, places[row, column]] = found[row, column]

    # The largest come first, so that the threads end together.
    list(monitor.map(search, stages[::-1]))
    return neighbours
