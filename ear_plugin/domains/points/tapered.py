"""Exact kriging from any number of observations under a tapered covariance, by a sparse factor."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ...arrays import Array, some_of
from ...covariances.covariance import Covariance
from ...graphs.partition import equal_blocks
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...linalg.sparse_cholesky import Dissection, SparseFactor
from ...progress import Monitor

_MOST_PAIRS = 12e6
"""Within twice the support. Their factor and its inverse take some 2 GB."""
_TARGETS_AT_ONCE = 200


def neighbours_within(points: Array, distance: float) -> float:
    """The mean number of others so near to a point."""
    probes = points[some_of(len(points), 500)]
    return float(
        cKDTree(points, balanced_tree=False).query_ball_point(probes, distance, return_length=True).mean() - 1
    )


def is_sparse(points: Array, support: float | None) -> bool:
    return support is not None and len(points) * neighbours_within(points, 2 * support) / 2 <= _MOST_PAIRS


class TaperedKriging:
    """A target's variance needs V⁻¹ between any two points within its support.

    So the pattern reaches twice as far.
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
        self.covariance, self.regression, self.points, self.columns = covariance, regression, points, columns
        self._support, self._monitor, self._tree = (
            covariance.support or np.inf,
            monitor.silent(),
            cKDTree(points),
        )
        first, second = self._tree.query_pairs(2 * self._support, output_type="ndarray").T
        near = sparse.csr_matrix((np.ones(len(first), dtype=bool), (first, second)), (len(points),) * 2)
        self._dissection = on = Dissection(near + near.T, points, self._monitor)
        values = covariance(*covariance.geometry.separate(points[on.rows].T, points[on.columns].T))
        values[on.diagonal] = covariance.variance + covariance.noise + errors
        self._factor = SparseFactor(on, values, self._monitor)
        self._solved = self._factor.solve(columns)

    @cached_property
    def _half_inverse(self) -> sparse.csr_matrix:
        """Each pair once, and half of the diagonal."""
        on, values = self._dissection, self._factor.inverse(self._monitor)
        values[on.diagonal] /= 2
        return sparse.csr_matrix((values, (on.rows, on.columns)), (on.size,) * 2)

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        smoothed, explained = np.zeros((len(targets), self.columns.shape[1])), np.zeros(len(targets))
        for block in monitor.each(
            equal_blocks(targets, len(targets) // _TARGETS_AT_ONCE + 1) if len(targets) else []
        ):
            found = cKDTree(targets[block]).sparse_distance_matrix(
                self._tree, self._support, output_type="ndarray"
            )
            rows, places = np.unique(found["j"], return_inverse=True)
            separation = self.covariance.geometry.separate(
                targets[block[found["i"]]].T, self.points[found["j"]].T
            )
            cross = sparse.csr_matrix(
                (self.covariance(*separation), (found["i"], places)), (len(block), len(rows))
            )
            smoothed[block] = cross @ self._solved[rows]
            explained[block] = 2 * np.ravel(
                cross.multiply(cross @ self._half_inverse[rows][:, rows]).sum(axis=1)
            )
        regression, own = self.regression, np.maximum(self.covariance.variance - explained, 0)
        return Moments(
            design @ regression.coefficients + regression.residuals(smoothed),
            own + regression.variance(design - smoothed[:, 1:]),
        )
