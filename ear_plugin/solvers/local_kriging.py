"""Kriging from any number of observations, square by square, blended so that no edge shows."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..covariances.separation import STATIONARY
from ..covariances.stationary import Covariance, Pairs
from ..lattices.ordering import coarseness, square_keys
from ..lattices.quadtree import Quadtree
from ..progress import Monitor
from .algebra import Conditioned, Moments, Regression

EXACT_POINTS = 2000
"""Up to this many observations, all are used for every prediction."""


def pooling_side(covariance: Covariance, crowd: float, noise: float) -> float:
    """The largest square whose observations can be averaged: the surface varies less within it than their
    mean's error.

    ``crowd`` is the number of observations per lattice cell.
    """
    sides = 2.0 ** np.arange(-8, 24)
    # A point lies 0.4 sides from its square's centre on average. The limit adds 7% to the mean's error SD.
    change = covariance.variance - np.minimum(
        covariance(0.4 * sides, 0 * sides), covariance(0 * sides, 0.4 * sides)
    )
    fits = change * np.maximum(crowd * sides**2, 1) < 0.15 * noise
    return float(sides[max(int(np.append(fits, False).argmin()) - 1, 0)])


def _pooled(points: Array, columns: Array, noise: Array, side: float) -> tuple[Array, Array, Array]:
    groups = np.unique(square_keys(np.floor((points + 0.5) / side)), return_inverse=True)[1]
    if groups.max() + 1 == len(points):
        return points, columns, noise
    precision = np.bincount(groups, 1 / noise)
    means = np.column_stack(
        [np.bincount(groups, column / noise) / precision for column in (*points.T, *columns.T)]
    )
    return means[:, : points.shape[1]], means[:, points.shape[1] :], 1 / precision


class LocalKriging:
    """Where noise dominates, observations are first averaged in squares of ``side``, to widen the reach."""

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
        on_raster = np.array_equal(points, np.round(points)) and covariance.geometry is STATIONARY
        # A cube that meets a sphere aslant holds up to twice the ground for the same reach.
        most = (100 if on_raster else 200) * (points.shape[1] - 1)
        self._quadtree: Quadtree | None = None
        if len(points) > EXACT_POINTS:
            self.points, self.columns, self.noise = _pooled(points, columns, self.noise, side)
        if len(self.points) > EXACT_POINTS:
            self._quadtree = Quadtree(self.points, coarseness(self.points, 0, monitor), most)

    def _blend(
        self, targets: Array, width: int, at: Callable[[Conditioned, Array, Array], Array], monitor: Monitor
    ) -> Array:
        """``at`` takes the conditioning, some targets' covariances and their indices to ``width`` rows."""
        covariance, quadtree = self.covariance, self._quadtree

        def from_data(rows: Array, chosen: Array, phase: Monitor) -> Array:
            points = self.points[rows]
            conditioned = Conditioned(Pairs(points).matrix(covariance, self.noise[rows]), self.columns[rows])
            runs = [chosen[run] for run in slices(len(chosen), 2**18 // len(rows))]
            parts = phase.map(
                lambda run: at(conditioned, covariance.between(targets[run], points), run), runs
            )
            return np.hstack([np.zeros((width, 0)), *parts])

        if not len(targets):
            return np.zeros((width, 0))
        if quadtree is None:
            return from_data(np.arange(len(self.points)), np.arange(len(targets)), monitor)
        tree, silent = cKDTree(targets, balanced_tree=False), monitor.silent()
        sums, totals = np.zeros((width, len(targets))), np.zeros(len(targets))
        for leaf in monitor.each(quadtree.leaves(tree, silent)):
            chosen = leaf.covered(tree)
            weights = leaf.weights(targets[chosen])
            sums[:, chosen] += weights * from_data(quadtree.observations(leaf), chosen, silent)
            totals[chosen] += weights
        return sums / totals

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        def at(conditioned: Conditioned, cross: Array, chosen: Array) -> Array:
            found = conditioned.predict(self.regression, cross, self.covariance.variance, design[chosen])
            return np.array([found.mean, found.variance])

        return Moments(*self._blend(targets, 2, at, monitor))

    def spread(self, targets: Array, monitor: Monitor) -> Array:
        """The simple kriging of every column, as target × column."""
        width = self.columns.shape[1]
        return self._blend(targets, width, lambda given, cross, _: (cross @ given.solved).T, monitor).T
