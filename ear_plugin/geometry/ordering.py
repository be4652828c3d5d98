"""Orders points from coarse to fine, and finds each one's neighbours among the earlier ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..progress import QUIET, Monitor

_TREE_GROWTH = 1.4
"""One search tree serves the points up to this many times the position of its first.

Most of the points in it are then earlier than any that it serves.
"""
_QUERIES_AT_ONCE = 20000


def coarseness(points: Array, finest: int, monitor: Monitor = QUIET) -> Array:
    """A level for each point, such that those of level e or more are about 2^e apart and cover all the data.

    All points start at the ``finest`` level. Each further level keeps, from the one below, the point nearest
    each node of a square grid. The grids are tied to the origin, so overlapping parts of a raster agree on
    the levels.
    """
    levels = np.full(len(points), finest, dtype=np.int8)
    if not len(points):
        return levels
    coarsest = int(np.ceil(np.log2(np.ptp(points, axis=0).max() + 1e-9)))
    kept = np.arange(len(points))
    for level in monitor.each(range(finest + 1, coarsest + 1)):
        kept = np.delete(kept, _not_nearest_to_a_node(points[kept] / 2.0**level))
        levels[kept] = level
    return levels


def _not_nearest_to_a_node(points: Array) -> Array:
    """The indices of the points that round to the same whole coordinates as a nearer point does."""
    # Just under a half, so that a raster's cell midway between two nodes always goes to the lower.
    nodes = np.floor(points + 0.499)
    keys = square_keys(nodes)
    # Sorting by distance is the costly step, and only points that share a node need it.
    by_node = np.argsort(keys)
    is_repeat = np.diff(keys[by_node]) == 0
    shares_node = np.append(is_repeat, False) | np.append(False, is_repeat)
    rivals = np.sort(by_node[shares_node])
    squared_distances = ((points[rivals] - nodes[rivals]) ** 2).sum(axis=1)
    ranked = rivals[np.lexsort((squared_distances, keys[rivals]))]
    follows_a_nearer_one = np.diff(keys[ranked]) == 0
    return ranked[1:][follows_a_nearer_one]


def square_keys(squares: Array) -> Array:
    """One integer for each row of two or three whole numbers. For three it is a hash of 64 bits."""
    if squares.shape[1] == 3:
        return squares.astype(np.int64) @ np.array([0x5851F42D4C957F2D, 0x14057B7EF767814F, 1])
    return (squares[:, 0].astype(np.int64) << 32) + squares[:, 1].astype(np.int64)


def coarse_to_fine(points: Array, levels: Array) -> Array:
    """An order of the points in which any leading part covers the map evenly.

    The highest ``levels`` come first. Within a level, the points are shuffled by a hash of their position.
    """
    hashes = square_keys(np.floor(points)).view(np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        hashes = (hashes ^ (hashes >> np.uint64(29))) * np.uint64(multiplier)
    return np.lexsort((hashes, -levels))


class _Search(NamedTuple):
    """The ``rows[start:stop]`` whose neighbours are sought among the first ``tree_size`` points."""

    start: int
    stop: int
    tree_size: int


def earlier_neighbours(points: Array, rows: Array, count: int, monitor: Monitor = QUIET) -> Array:
    """For each of the sorted ``rows``, the indices of its ``count`` nearest earlier points.

    The result is row × neighbour, with the nearest first, and is padded with −1. The search takes somewhat
    more than ``count`` near points and drops the later ones, so now and then a row gets fewer than it could.
    """
    searches = []
    start = 0
    while start < len(rows):
        tree_size = min(len(points), max(int(_TREE_GROWTH * rows[start]), 2 * count))
        stop = int(np.searchsorted(rows, tree_size))
        searches.append(_Search(start, stop, tree_size))
        start = stop

    neighbours = np.full((len(rows), count), -1, dtype=np.int32)

    def fill_in(search: _Search) -> None:
        tree = cKDTree(points[: search.tree_size], balanced_tree=False, compact_nodes=False)
        candidate_count = search.tree_size
        if search.tree_size > 2 * count:
            # Enough to allow for the later points in the tree, with a few to spare.
            candidate_count = min(search.tree_size, int(_TREE_GROWTH * count) + 6)
        for batch in monitor.each(slices(search.stop - search.start, _QUERIES_AT_ONCE)):
            queried = rows[search.start : search.stop][batch]
            candidates = tree.query(points[queried], list(range(1, candidate_count + 1)))[1]
            is_earlier = candidates < queried[:, None]
            ranks = np.cumsum(is_earlier, axis=1) - 1
            row, column = np.nonzero(is_earlier & (ranks < count))
            neighbours[search.start + batch.start + row, ranks[row, column]] = candidates[row, column]

    # The largest come first, so that the threads end together.
    list(monitor.map(fill_in, searches[::-1]))
    return neighbours
