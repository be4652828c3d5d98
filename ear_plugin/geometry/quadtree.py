"""Cuts the plane into squares, or a sphere into cubes, each to be kriged from a few hundred observations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..portable import ALL_CORES
from ..progress import Monitor

_REACH, _MARGIN = 0.875, 0.16
"""As shares of a square's side: how far from its centre all data are used, and how far it overlaps others."""


@dataclass(frozen=True, eq=False)
class Leaf:
    centre: Array
    side: float
    distant: Array

    def weights(self, targets: Array) -> Array:
        """One inside, falling smoothly to zero across the edge."""
        depth = np.clip((0.5 + _MARGIN - np.abs(targets - self.centre) / self.side) / (2 * _MARGIN), 1e-6, 1)
        return (depth**2 * (3 - 2 * depth)).prod(axis=1)

    def covered(self, targets: cKDTree) -> Array:
        return np.array(
            targets.query_ball_point(self.centre, (0.5 + _MARGIN) * self.side, p=np.inf), dtype=int
        )


class Quadtree:
    """The squares depend on the data alone, so a prediction does not depend on what else is predicted.

    A square uses all the data near it, ``most`` at most, and, from farther off, ever sparser points from each
    coarser level.
    """

    def __init__(self, points: Array, levels: Array, most: int) -> None:
        self.most = most
        self.points, self.tree = points, cKDTree(points, balanced_tree=False)
        members = [np.flatnonzero(levels >= level) for level in np.unique(levels)[1:]]
        self._layers = [(np.arange(len(points)), self.tree)]
        for rows in members:
            if 6 <= len(rows) < len(self._layers[-1][0]) / 2:
                self._layers.append((rows, cKDTree(points[rows], balanced_tree=False)))

    def leaves(self, targets: cKDTree, monitor: Monitor) -> list[Leaf]:
        corners = np.vstack([self.points.min(axis=0), self.points.max(axis=0), targets.mins, targets.maxes])
        side = 2.0 ** np.ceil(np.log2(np.ptp(corners, axis=0).max() + 1))
        # The half cell keeps the edges of the squares between the nodes of a raster.
        axes = self.points.shape[1]
        first, children = (np.indices([count] * axes).reshape(axes, -1).T for count in (4, 2))
        squares = np.floor(targets.mins / side - 1) + first
        leaves: list[Leaf] = []
        while len(squares):
            monitor.check()
            centres = (squares + 0.5) * side - 0.5
            wanted = targets.query(centres, p=np.inf, **ALL_CORES)[0] <= (0.5 + _MARGIN) * side
            squares, centres = squares[wanted], centres[wanted]
            counts = self.tree.query_ball_point(
                centres, _REACH * side, p=np.inf, return_length=True, **ALL_CORES
            )
            is_leaf = (counts <= self.most) | (side < 1e-3)
            for run in monitor.each(list(slices(int(is_leaf.sum()), 2000))):
                leaves += self._furnished(centres[is_leaf][run], side, counts[is_leaf][run])
            squares, side = (2 * squares[~is_leaf, None] + children).reshape(-1, axes), side / 2
        return leaves

    def _furnished(self, centres: Array, side: float, counts: Array) -> list[Leaf]:
        """The fewer the data near a square, the more it takes from each level."""
        takes = (self.most * np.interp(counts / self.most, [0, 0.3, 1], [0.3, 0.12, 0.05])).astype(int)
        found = []
        for rows, tree in self._layers:
            ranks = list(range(1, min(takes.max(initial=1), len(rows)) + 1))
            found.append(rows[tree.query(centres, ranks, **ALL_CORES)[1]].astype(np.int32))
        return [
            Leaf(centre, side, np.concatenate([near[i, : takes[i]] for near in found]))
            for i, centre in enumerate(centres)
        ]

    def observations(self, leaf: Leaf) -> Array:
        near = self.tree.query_ball_point(leaf.centre, _REACH * leaf.side, p=np.inf)
        return np.union1d(np.array(near[: 2 * self.most], dtype=int), leaf.distant)
