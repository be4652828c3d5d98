"""Cuts the plane into squares, or a sphere into cubes, each to be kriged from a few hundred observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..portable import ALL_CORES
from ..progress import Monitor

_REACH = 0.875
"""A square uses all the data within this many sides of its centre, along each axis."""
_OVERLAP = 0.16
"""A square predicts for this share of a side beyond its edge, where it is blended with its neighbours."""
_SMALLEST_SIDE = 1e-3
"""A smaller square is not divided, however many points it has."""
_FEWEST_IN_LAYER = 6
_FULLNESS = (0, 0.3, 1)
_TAKEN_PER_LAYER = (0.3, 0.12, 0.05)
"""The points that a square takes from each layer, at each ``_FULLNESS``: the number that it has nearby.

Both are shares of the most that it may have nearby. The fewer those are, the more it takes from far away.
"""
_LEAVES_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class QuadtreeLeaf:
    """A square that is not divided further, and whose targets are all kriged from the same observations."""

    centre: Array
    side: float
    distant_rows: Array
    """The observations that it takes from the layers, in addition to all those nearby. They may repeat."""

    def weights(self, targets: Array) -> Array:
        """The square's weight in the blend at each target: 1 inside, falling smoothly across the edge."""
        # From 0 at the outer limit of the overlap to 1 at its inner limit, along each axis.
        depth = (0.5 + _OVERLAP - np.abs(targets - self.centre) / self.side) / (2 * _OVERLAP)
        depth = np.clip(depth, 1e-6, 1)
        return (depth**2 * (3 - 2 * depth)).prod(axis=1)

    def covered(self, targets: cKDTree) -> Array:
        """The indices of the targets in the square or in its overlap."""
        indices = targets.query_ball_point(self.centre, (0.5 + _OVERLAP) * self.side, p=np.inf)
        return np.array(indices, dtype=int)


class _Layer(NamedTuple):
    """The observations of some level of coarseness or above, and a search tree of them."""

    rows: Array
    tree: cKDTree


class Quadtree:
    """Divides space into squares, until each has no more than ``most_nearby`` of the ``points`` nearby.

    A square uses all of those and, from further off, the nearest points of each ever sparser layer. The
    layers come from the points' ``levels`` of coarseness. The squares depend on the data alone, so a
    prediction does not depend on what else is predicted.
    """

    def __init__(self, points: Array, levels: Array, most_nearby: int) -> None:
        self._points = points
        self._most_nearby = most_nearby
        self._tree = cKDTree(points, balanced_tree=False)
        self._layers = [_Layer(np.arange(len(points)), self._tree)]
        for level in np.unique(levels)[1:]:
            rows = np.flatnonzero(levels >= level)
            if _FEWEST_IN_LAYER <= len(rows) < len(self._layers[-1].rows) / 2:
                self._layers.append(_Layer(rows, cKDTree(points[rows], balanced_tree=False)))

    def leaves(self, targets: cKDTree, monitor: Monitor) -> list[QuadtreeLeaf]:
        """The squares that cover any of the ``targets``, from the largest to the smallest."""
        corners = np.vstack([self._points.min(axis=0), self._points.max(axis=0), targets.mins, targets.maxes])
        side = 2.0 ** np.ceil(np.log2(np.ptp(corners, axis=0).max() + 1))
        dimensions = self._points.shape[1]
        children = _block_of_squares(2, dimensions)
        # A square is known by its position in sides from the origin. These first ones surround the targets.
        squares = np.floor(targets.mins / side - 1) + _block_of_squares(4, dimensions)

        leaves: list[QuadtreeLeaf] = []
        while len(squares):
            monitor.check()
            # The half cell keeps the edges of the squares between the nodes of a raster.
            centres = (squares + 0.5) * side - 0.5
            has_targets = targets.query(centres, p=np.inf, **ALL_CORES)[0] <= (0.5 + _OVERLAP) * side
            squares = squares[has_targets]
            centres = centres[has_targets]
            nearby_counts = self._tree.query_ball_point(
                centres, _REACH * side, p=np.inf, return_length=True, **ALL_CORES
            )
            is_leaf = (nearby_counts <= self._most_nearby) | (side < _SMALLEST_SIDE)
            for batch in monitor.each(slices(int(is_leaf.sum()), _LEAVES_AT_ONCE)):
                leaves += self._make_leaves(centres[is_leaf][batch], side, nearby_counts[is_leaf][batch])
            squares = (2 * squares[~is_leaf, None] + children).reshape(-1, dimensions)
            side = side / 2
        return leaves

    def _make_leaves(self, centres: Array, side: float, nearby_counts: Array) -> list[QuadtreeLeaf]:
        """Leaves of one size, each with the observations that it takes from the layers."""
        shares = np.interp(nearby_counts / self._most_nearby, _FULLNESS, _TAKEN_PER_LAYER)
        taken_counts = (self._most_nearby * shares).astype(int)
        nearest_by_layer = []
        for layer in self._layers:
            ranks = list(range(1, min(taken_counts.max(initial=1), len(layer.rows)) + 1))
            _, nearest = layer.tree.query(centres, ranks, **ALL_CORES)
            nearest_by_layer.append(layer.rows[nearest].astype(np.int32))

        leaves = []
        for index, (centre, count) in enumerate(zip(centres, taken_counts)):
            distant_rows = np.concatenate([nearest[index, :count] for nearest in nearest_by_layer])
            leaves.append(QuadtreeLeaf(centre, side, distant_rows))
        return leaves

    def observations(self, leaf: QuadtreeLeaf) -> Array:
        """The sorted rows of all the observations from which a ``leaf`` is kriged."""
        nearby = self._tree.query_ball_point(leaf.centre, _REACH * leaf.side, p=np.inf)
        # Only a square of the smallest size can pass this limit.
        nearby = nearby[: 2 * self._most_nearby]
        return np.union1d(np.array(nearby, dtype=int), leaf.distant_rows)


def _block_of_squares(count: int, dimensions: int) -> Array:
    """The positions of the squares in a block that has ``count`` along each axis, as square × axis."""
    return np.indices([count] * dimensions).reshape(dimensions, -1).T
