"""Exact kriging from any number of observations under a tapered covariance, by a sparse factor.

A taper makes the covariance zero past a distance, its *support* (Furrer, Genton and Nychka 2006).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ...arrays import Array, sample_indices
from ...covariances.covariance import Covariance
from ...graphs.partition import equal_blocks
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...linalg.sparse_cholesky import Dissection, SparseFactor
from ...progress import Monitor

_MOST_PAIRS = 12e6
"""With so many pairs of points within twice the support, the factor and its inverse take some 2 GB."""
_COUNTED_POINTS = 500
_TARGETS_AT_ONCE = 200


def neighbours_within(points: Array, distance: float) -> float:
    """The mean number of other points within a ``distance`` of a point, estimated from a sample."""
    sample = points[sample_indices(len(points), _COUNTED_POINTS)]
    counts = cKDTree(points, balanced_tree=False).query_ball_point(sample, distance, return_length=True)
    return float(counts.mean() - 1)


def allows_sparse_kriging(points: Array, support: float | None) -> bool:
    """Whether there is a taper, and its ``support`` is short enough for the factor to fit in memory."""
    if support is None:
        return False
    pair_count = len(points) * neighbours_within(points, 2 * support) / 2
    return pair_count <= _MOST_PAIRS


class TaperedKriging:
    """Universal kriging at one set of parameter values, by a sparse factor of the data's covariance V.

    A target's variance needs V⁻¹ between any two points within its support. So the pattern of the factor,
    on which the inverse is computed, reaches twice as far as the support.
    """

    def __init__(
        self,
        covariance: Covariance,
        regression: CoefficientPosterior,
        points: Array,
        columns: Array,
        errors: Array,
        monitor: Monitor,
    ) -> None:
        self.covariance = covariance
        self.regression = regression
        self.points = points
        self._support = covariance.support or np.inf
        self._monitor = monitor.silent()
        self._tree = cKDTree(points)

        first, second = self._tree.query_pairs(2 * self._support, output_type="ndarray").T
        shape = (len(points), len(points))
        is_near = sparse.csr_matrix((np.ones(len(first), dtype=bool), (first, second)), shape)
        dissection = Dissection(is_near + is_near.T, points, self._monitor)
        values = self._paired_covariances(points[dissection.rows], points[dissection.columns])
        values[dissection.diagonal] = covariance.variance + covariance.noise + errors
        self._dissection = dissection
        self._factor = SparseFactor(dissection, values, self._monitor)
        self._solved = self._factor.solve(columns)

    def _paired_covariances(self, first: Array, second: Array) -> Array:
        """The covariance between each of the ``first`` places and the matching one of the ``second``."""
        return self.covariance(*self.covariance.geometry.separate(list(first.T), list(second.T)))

    @cached_property
    def _half_inverse(self) -> sparse.csr_matrix:
        """A matrix H with H + H′ = V⁻¹ on the pattern: each pair once, and half of the diagonal."""
        dissection = self._dissection
        values = self._factor.inverse(self._monitor)
        values[dissection.diagonal] /= 2
        shape = (dissection.size, dissection.size)
        return sparse.csr_matrix((values, (dissection.rows, dissection.columns)), shape)

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface at the ``targets``, by the formulas of ``DenseConditioning.predict``."""
        kriged_columns = np.zeros((len(targets), self._solved.shape[1]))
        explained_variance = np.zeros(len(targets))
        # The targets of a compact block share most of their neighbours.
        blocks = equal_blocks(targets, len(targets) // _TARGETS_AT_ONCE + 1) if len(targets) else []
        for block in monitor.each(blocks):
            rows, cross = self._cross_covariance(targets[block])
            kriged_columns[block] = cross @ self._solved[rows]
            half_quadratic = cross.multiply(cross @ self._half_inverse[rows][:, rows]).sum(axis=1)
            explained_variance[block] = 2 * np.ravel(half_quadratic)

        regression = self.regression
        mean = design @ regression.coefficients + regression.residuals(kriged_columns)
        field_variance = np.maximum(self.covariance.variance - explained_variance, 0)
        return Moments(mean, field_variance + regression.variance(design - kriged_columns[:, 1:]))

    def _cross_covariance(self, targets: Array) -> tuple[Array, sparse.csr_matrix]:
        """The observations within the support of any target, and the covariances as target × those."""
        pairs = cKDTree(targets).sparse_distance_matrix(self._tree, self._support, output_type="ndarray")
        target_rows = pairs["i"]
        point_rows = pairs["j"]
        reached, among_reached = np.unique(point_rows, return_inverse=True)
        covariances = self._paired_covariances(targets[target_rows], self.points[point_rows])
        shape = (len(targets), len(reached))
        return reached, sparse.csr_matrix((covariances, (target_rows, among_reached)), shape)
