"""Exact Gaussian conditioning on observations with a dense covariance matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers
from .moments import Moments
from .regression import CoefficientPosterior, Gram, Innovations
from .triangular import cholesky, invert_lower, solve_lower, times_each_row


class DenseConditioning:
    """Exact conditioning on observations with a dense covariance matrix, which it overwrites.

    The variances of predictions may be in ``single`` precision, which is twice as quick.
    """

    def __init__(self, covariance: Array, columns: Array, *, single: bool = False) -> None:
        self.columns, self._single = columns, single
        self.factor = cholesky(covariance, overwrite=True)
        self.white = solve_lower(self.factor, columns)

    @property
    def gram(self) -> Gram:
        return Innovations(self.white, self.factor.diagonal() ** 2).gram

    def whitened(self, columns: Array) -> Array:
        return solve_lower(self.factor, columns)

    @cached_property
    def _inverse(self) -> Array:
        return invert_lower(self.factor).astype(np.float32 if self._single else float, copy=False)

    @cached_property
    def solved(self) -> Array:
        """V⁻¹ times the columns."""
        return solve_lower(self.factor, self.white, transposed=True)

    def predict(
        self,
        regression: CoefficientPosterior,
        cross: Array,
        variance: Numbers,
        design: Array,
        thirds: Array | None = None,
    ) -> Moments:
        """Universal kriging. ``cross``, which is overwritten, is target × observation.

        ``variance`` is the targets' own. Errors with third cumulants ``thirds`` pass them on by the cubes of
        their kriging weights.
        """
        smoothed = cross @ self.solved
        weights = times_each_row(self._inverse, cross).astype(float, copy=False)
        unexplained, third = design - smoothed[:, 1:], None if thirds is None else np.zeros(len(design))
        if thirds is not None and thirds.any():
            by_coefficients = unexplained @ regression.root @ (self.solved[:, 1:] @ regression.root).T
            kriging = weights @ self._inverse + by_coefficients
            third = (kriging * kriging * kriging) @ thirds
        spread = np.maximum(variance - np.einsum("ij,ij->i", weights, weights), 0) + regression.variance(
            unexplained
        )
        return Moments(design @ regression.coefficients + regression.residuals(smoothed), spread, third)

    @property
    def inverse(self) -> Array:
        return self._inverse.T @ self._inverse

    @property
    def inverse_diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self._inverse, self._inverse)

    def left_out(self, regression: CoefficientPosterior) -> Moments:
        return regression.left_out(self.columns[:, 0], self.solved, self.inverse_diagonal)
