"""Kriging from any number of observations, square by square, blended so that no edge shows."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, slices
from ...covariances.covariance import Covariance, LagTable, PointPairs
from ...covariances.separation import are_cells
from ...geometry.ordering import coarseness, square_keys
from ...geometry.quadtree import Quadtree, QuadtreeLeaf
from ...linalg.conditioning import DenseConditioning
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...progress import Monitor

EXACT_POINTS = 2000
"""Up to this many observations, all are used for every prediction."""
SMALLEST_POOLING_SIDE = 2.0**-8
"""In lattice cells. A square this small pools only the observations that are all but at one place."""
_MEAN_OFFSET = 0.4
"""The mean distance of a point from the centre of its square, in sides."""
_POOLING_TOLERANCE = 0.15
"""Pooling may add this share to the variance of a mean's error, which is 7% of its SD."""
_MOST_LAGS = 8e6
"""A table of so many lags takes 64 MB. A tile of 1,024 cells square fits, with its halo."""
_LOOKUPS_PER_TARGET = 500
"""Roughly how many covariances a table of lags saves for each target."""
_LEAVES_AT_ONCE = 16
_PAIRS_AT_ONCE = 2**18
"""Pairs of a target and an observation whose covariances are held together."""
_MOST_IN_DOUBLE = 1e10
"""Variances that take more multiplications than this may be computed in single precision."""
_NOISE_FOR_SINGLE = 0.01
"""With noise of this share of the field's variance, single precision moves an SD by 0.1%."""

_Evaluator = Callable[[DenseConditioning, Array, Array], Array]
"""Computes some quantities at a batch of targets, as quantity × target.

It is given the factored observations, the targets' covariances with them, and the targets' indices.
"""


def pooling_side(covariance: Covariance, density: float, noise: float) -> float:
    """The side, in cells, of the largest squares within which observations can be averaged.

    The surface must vary much less within a square than the error of the square's mean does. ``density`` is
    the number of observations per lattice cell, and ``noise`` is the variance of the error of one.
    """
    sides = SMALLEST_POOLING_SIDE * 2.0 ** np.arange(32)
    offsets = _MEAN_OFFSET * sides
    zeros = np.zeros(len(sides))
    semivariances = covariance.variance - np.minimum(covariance(offsets, zeros), covariance(zeros, offsets))
    counts = np.maximum(density * sides**2, 1)
    is_allowed = semivariances * counts < _POOLING_TOLERANCE * noise
    first_too_large = int(np.append(is_allowed, False).argmin())
    return float(sides[max(first_too_large - 1, 0)])


def _pool_in_squares(points: Array, columns: Array, noise: Array, side: float) -> tuple[Array, Array, Array]:
    """Average the points and the columns in each square by precision, and give each mean's noise variance."""
    _, squares = np.unique(square_keys(np.floor((points + 0.5) / side)), return_inverse=True)
    if squares.max() + 1 == len(points):
        return points, columns, noise
    precisions = np.bincount(squares, 1 / noise)
    means = np.column_stack(
        [np.bincount(squares, column / noise) / precisions for column in (*points.T, *columns.T)]
    )
    dimensions = points.shape[1]
    return means[:, :dimensions], means[:, dimensions:], 1 / precisions


class LocalKriging:
    """Kriging at one set of parameter values, which is exact for few observations and local for many.

    Many observations are first averaged in squares of ``side``, which lets a neighbourhood reach further
    where noise dominates. If many remain, each square of a quadtree is kriged from up to ``most`` near ones,
    and some from further off. ``errors`` are known variances on top of the nugget.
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
        self.covariance = covariance
        self.regression = regression
        noise = covariance.noise + errors
        if len(points) > EXACT_POINTS:
            points, columns, noise = _pool_in_squares(points, columns, noise, side)
        self.points = points
        self.columns = columns
        self.noise = noise

        self._quadtree: Quadtree | None = None
        if len(points) > EXACT_POINTS:
            if points.shape[1] == 3:
                # A cube that meets a sphere aslant holds up to twice the ground for the same reach.
                most *= 2
            self._quadtree = Quadtree(points, coarseness(points, 0, monitor), most)

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface at the ``targets``, whose covariates are ``design``, by universal kriging."""

        def mean_and_variance(conditioned: DenseConditioning, cross: Array, indices: Array) -> Array:
            variances = self.covariance.variances_at(targets[indices])
            surface = conditioned.predict(self.regression, cross, variances, design[indices])
            return np.array([surface.mean, surface.variance])

        mean, variance = self._blend(targets, 2, mean_and_variance, monitor)
        return Moments(mean, variance)

    def krige_columns(self, targets: Array, monitor: Monitor) -> Array:
        """The simple kriging of every column, as target × column."""

        def kriged(conditioned: DenseConditioning, cross: Array, indices: Array) -> Array:
            return (cross @ conditioned.solved).T

        return self._blend(targets, self.columns.shape[1], kriged, monitor).T

    def _blend(self, targets: Array, quantity_count: int, evaluate: _Evaluator, monitor: Monitor) -> Array:
        """Evaluate some quantities at the targets, averaging over the squares that cover each one."""
        no_targets = np.zeros((quantity_count, 0))
        if not len(targets):
            return no_targets
        table = self._lag_table(targets)
        between = self.covariance.between if table is None else table.between

        def krige_from(rows: Array, indices: Array, batch_monitor: Monitor) -> Array:
            """The quantities at ``targets[indices]``, from the observations in ``rows``."""
            points = self.points[rows]
            conditioned = self._condition(rows, len(indices), table)

            def evaluate_batch(batch: Array) -> Array:
                return evaluate(conditioned, between(targets[batch], points), batch)

            batches = [indices[run] for run in slices(len(indices), _PAIRS_AT_ONCE // len(rows))]
            # The first batch comes alone, as it caches the factor's inverse for the other threads.
            first = [evaluate_batch(batch) for batch in batches[:1]]
            return np.hstack([no_targets, *first, *batch_monitor.map(evaluate_batch, batches[1:])])

        quadtree = self._quadtree
        if quadtree is None:
            return krige_from(np.arange(len(self.points)), np.arange(len(targets)), monitor)
        target_tree = cKDTree(targets, balanced_tree=False, compact_nodes=False)
        silent = monitor.silent()

        def krige_leaves(leaves: list[QuadtreeLeaf]) -> list[tuple[Array, Array, Array]]:
            """For each leaf, the indices of its targets, its weights there and its weighted quantities."""
            contributions = []
            for leaf in leaves:
                indices = leaf.covered(target_tree)
                weights = leaf.weights(targets[indices])
                weighted = weights * krige_from(quadtree.observations(leaf), indices, silent)
                contributions.append((indices, weights, weighted))
            return contributions

        all_leaves = quadtree.leaves(target_tree, silent)
        groups = [all_leaves[run] for run in slices(len(all_leaves), _LEAVES_AT_ONCE)]
        weighted_sums = np.zeros((quantity_count, len(targets)))
        weight_sums = np.zeros(len(targets))
        for contributions in monitor.map(krige_leaves, groups):
            for indices, weights, weighted in contributions:
                weighted_sums[:, indices] += weighted
                weight_sums[indices] += weights
        return weighted_sums / weight_sums

    def _condition(self, rows: Array, target_count: int, table: LagTable | None) -> DenseConditioning:
        """Factor the covariance of some observations, from which so many targets are to be kriged."""
        points = self.points[rows]
        if table is None:
            matrix = PointPairs(points).matrix(self.covariance, self.noise[rows])
        else:
            matrix = table.between(points, points)
            np.fill_diagonal(matrix, self.covariance.variance + self.noise[rows])
        is_expensive = target_count * len(rows) ** 2 > _MOST_IN_DOUBLE
        in_single = is_expensive and self.noise.min() > _NOISE_FOR_SINGLE * self.covariance.variance
        return DenseConditioning(matrix, self.columns[rows], single=in_single)

    def _lag_table(self, targets: Array) -> LagTable | None:
        """On a raster, the covariance at every lag, unless that is more than would be computed without it."""
        geometry = self.covariance.geometry
        if not (are_cells(self.points, geometry) and are_cells(targets, geometry)):
            return None
        low = np.minimum(self.points.min(axis=0), targets.min(axis=0))
        high = np.maximum(self.points.max(axis=0), targets.max(axis=0))
        longest_lags = high - low
        if np.prod(2 * longest_lags + 1) >= min(_MOST_LAGS, _LOOKUPS_PER_TARGET * len(targets)):
            return None
        return LagTable(self.covariance, longest_lags)
