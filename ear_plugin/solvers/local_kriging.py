"""Kriging from any number of observations, square by square, blended so that no edge shows."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..covariances.stationary import Covariance
from ..lattices.ordering import coarseness, square_keys
from ..lattices.quadtree import Leaf, Quadtree
from ..progress import Monitor
from .algebra import Conditioned, Moments, Regression
from .dense_points import Pairs

EXACT_POINTS = 2000
"""Up to this many observations, all are used for every prediction."""


def pooling_side(covariance: Covariance, crowd: float, noise: float) -> float:
    """The largest square whose observations can be averaged: the surface varies less within it than their mean's error.

    ``crowd`` is the number of observations per lattice cell.
    """
    sides = 2.0 ** np.arange(-8, 24)
    change = covariance.variance - np.minimum(
        covariance(0.4 * sides, 0 * sides), covariance(0 * sides, 0.4 * sides)
    )
    fits = change * np.maximum(crowd * sides**2, 1) < 0.15 * noise
    return float(sides[max(np.argmin(np.append(fits, False)) - 1, 0)])


def _pooled(points: Array, columns: Array, noise: Array, side: float) -> tuple[Array, Array, Array]:
    groups = np.unique(square_keys(np.floor((points + 0.5) / side)), return_inverse=True)[1]
    if groups.max() + 1 == len(points):
        return points, columns, noise
    precision = np.bincount(groups, 1 / noise)
    means = np.column_stack(
        [np.bincount(groups, column / noise) / precision for column in (*points.T, *columns.T)]
    )
    return means[:, :2], means[:, 2:], 1 / precision


class LocalKriging:
    """Where noise dominates, near observations are first averaged within squares of ``side``, which widens the reach."""

    def __init__(
        self,
        covariance: Covariance,
        regression: Regression,
        points: Array,
        columns: Array,
        errors: Array,
        side: float,
        monitor: Monitor,
    ) -> None:
        self.covariance, self.regression = covariance, regression
        self.points, self.columns, self.noise = points, columns, covariance.noise + errors
        # A raster takes only its variances from here, and those need fewer neighbours than a mean does.
        on_raster = np.array_equal(points, np.round(points))
        self._quadtree: Quadtree | None = None
        if len(points) > EXACT_POINTS:
            self.points, self.columns, self.noise = _pooled(points, columns, self.noise, side)
        if len(self.points) > EXACT_POINTS:
            self._quadtree = Quadtree(
                self.points, coarseness(self.points, 0, monitor), 100 if on_raster else 200
            )

    def _krige(self, rows: Array, targets: Array, design: Array, monitor: Monitor) -> Moments:
        covariance, points = self.covariance, self.points[rows]
        conditioned = Conditioned(Pairs(points).matrix(covariance, self.noise[rows]), self.columns[rows])
        return Moments.join(
            conditioned.predict(
                self.regression, covariance.between(targets[run], points), covariance.variance, design[run]
            )
            for run in monitor.each(list(slices(len(targets), 2**18 // len(rows))))
        )

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        quadtree = self._quadtree
        if quadtree is None or not len(targets):
            return self._krige(np.arange(len(self.points) if len(targets) else 1), targets, design, monitor)
        tree, silent = cKDTree(targets, balanced_tree=False), monitor.silent()

        def in_leaf(leaf: Leaf) -> tuple[Array, Array]:
            rows = leaf.covered(tree)
            local = self._krige(quadtree.observations(leaf), targets[rows], design[rows], silent)
            return rows, leaf.weights(targets[rows]) * np.array(
                [np.ones(len(rows)), local.mean, local.variance]
            )

        sums = np.zeros((3, len(targets)))
        for rows, part in map(in_leaf, monitor.each(quadtree.leaves(tree, silent))):
            sums[:, rows] += part
        return Moments(sums[1] / sums[0], sums[2] / sums[0])
