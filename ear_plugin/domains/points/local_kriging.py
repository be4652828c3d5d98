"""Kriging from any number of observations, square by square, blended so that no edge shows."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, slices
from ...covariances.covariance import Covariance, LagTable, Pairs
from ...covariances.separation import are_cells
from ...geometry.ordering import coarseness, square_keys
from ...geometry.quadtree import Leaf, Quadtree
from ...linalg.conditioning import DenseConditioning
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...progress import Monitor

EXACT_POINTS = 2000
"""Up to this many observations, all are used for every prediction."""
_MOST_LAGS = 8e6
"""In a table, which then takes 64 MB. A tile of 1,024 cells square fits, with its halo."""
_LEAVES_AT_ONCE = 16
_MOST_IN_DOUBLE, _NOISE_FOR_SINGLE = 1e10, 0.01
"""Multiplications, and a share of the variance.

With that much noise, single precision moves an SD by 0.1%.
"""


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
    """Where noise dominates, observations are first averaged in squares of ``side``, to widen the reach.

    A square is kriged from the ``most`` nearest, and some further off.
    """

    def __init__(
        self,
        covariance: Covariance,
        regression: CoefficientPosterior,
        points: Array,
        columns: Array,
        errors: Array,
        side: float,
        monitor: Monitor,
        *,
        most: int = 200,
    ) -> None:
        self.covariance, self.regression = covariance, regression
        self.points, self.columns, self.noise = points, columns, covariance.noise + errors
        # A cube that meets a sphere aslant holds up to twice the ground for the same reach.
        most *= points.shape[1] - 1
        self._quadtree: Quadtree | None = None
        if len(points) > EXACT_POINTS:
            self.points, self.columns, self.noise = _pooled(points, columns, self.noise, side)
        if len(self.points) > EXACT_POINTS:
            self._quadtree = Quadtree(self.points, coarseness(self.points, 0, monitor), most)

    def _blend(
        self,
        targets: Array,
        width: int,
        at: Callable[[DenseConditioning, Array, Array], Array],
        monitor: Monitor,
    ) -> Array:
        """``at`` takes the conditioning, some targets' covariances and their indices to ``width`` rows."""
        if not len(targets):
            return np.zeros((width, 0))
        covariance, quadtree, table = self.covariance, self._quadtree, self._lag_table(targets)

        def from_data(rows: Array, chosen: Array, phase: Monitor) -> Array:
            points = self.points[rows]
            if table is None:
                matrix = Pairs(points).matrix(covariance, self.noise[rows])
            else:
                matrix = table.between(points, points)
                np.fill_diagonal(matrix, covariance.variance + self.noise[rows])
            is_costly = len(chosen) * len(rows) ** 2 > _MOST_IN_DOUBLE
            single = is_costly and self.noise.min() > _NOISE_FOR_SINGLE * covariance.variance
            conditioned = DenseConditioning(matrix, self.columns[rows], single=single)
            between = (table or covariance).between
            runs = [chosen[run] for run in slices(len(chosen), 2**18 // len(rows))]
            # The first run comes alone, as it leaves the factor's inverse for the rest.
            first = [at(conditioned, between(targets[run], points), run) for run in runs[:1]]
            rest = phase.map(lambda run: at(conditioned, between(targets[run], points), run), runs[1:])
            return np.hstack([np.zeros((width, 0)), *first, *rest])

        if quadtree is None:
            return from_data(np.arange(len(self.points)), np.arange(len(targets)), monitor)
        tree, silent = cKDTree(targets, balanced_tree=False, compact_nodes=False), monitor.silent()

        def weighted(leaf: Leaf) -> tuple[Array, Array, Array]:
            chosen = leaf.covered(tree)
            weights = leaf.weights(targets[chosen])
            return chosen, weights, weights * from_data(quadtree.observations(leaf), chosen, silent)

        leaves = quadtree.leaves(tree, silent)
        sums, totals = np.zeros((width, len(targets))), np.zeros(len(targets))
        for found in monitor.map(
            lambda run: [weighted(leaf) for leaf in leaves[run]], list(slices(len(leaves), _LEAVES_AT_ONCE))
        ):
            for chosen, weights, part in found:
                sums[:, chosen] += part
                totals[chosen] += weights
        return sums / totals

    def _lag_table(self, targets: Array) -> LagTable | None:
        """On a raster, if it has fewer entries than would be looked up without it."""
        if not all(are_cells(x, self.covariance.geometry) for x in (self.points, targets)):
            return None
        reach = np.ptp([f(x, axis=0) for f in (np.min, np.max) for x in (self.points, targets)], axis=0)
        is_worth_it = np.prod(2 * reach + 1) < min(_MOST_LAGS, 500 * len(targets))
        return LagTable(self.covariance, reach) if is_worth_it else None

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        def at(conditioned: DenseConditioning, cross: Array, chosen: Array) -> Array:
            found = conditioned.predict(
                self.regression, cross, self.covariance.variances_at(targets[chosen]), design[chosen]
            )
            return np.array([found.mean, found.variance])

        return Moments(*self._blend(targets, 2, at, monitor))

    def spread(self, targets: Array, monitor: Monitor) -> Array:
        """The simple kriging of every column, as target × column."""
        width = self.columns.shape[1]
        return self._blend(targets, width, lambda given, cross, _: (cross @ given.solved).T, monitor).T
