"""Exact Gaussian conditioning on observations with a dense covariance matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers
from .moments import Moments
from .regression import CoefficientPosterior, Gram, Innovations
from .triangular import cholesky, invert_lower, solve_lower, times_each_row


class DenseConditioning:
    """The Cholesky factor V = L L′ of the observations' covariance, and what kriging needs of it.

    Only the upper triangle of ``covariance`` is read, and the matrix is overwritten. ``columns`` has a row
    for each observation: the response y, and then the covariates X. With ``single``, the variances of
    predictions are computed in single precision, which is twice as quick.
    """

    def __init__(self, covariance: Array, columns: Array, *, single: bool = False) -> None:
        self.columns = columns
        self._float_type = np.float32 if single else float
        self.factor = cholesky(covariance, overwrite=True)
        """The lower triangular L."""
        self.white = self.whitened(columns)
        """L⁻¹ times the columns."""

    def whitened(self, columns: Array) -> Array:
        """L⁻¹ times any ``columns`` that have a row for each observation."""
        return solve_lower(self.factor, columns)

    @property
    def gram(self) -> Gram:
        """The terms of the likelihood. Lᵢᵢ² is the variance of observation i given the earlier ones."""
        return Innovations(self.white, self.factor.diagonal() ** 2).gram

    @cached_property
    def solved(self) -> Array:
        """V⁻¹ times the columns."""
        return solve_lower(self.factor, self.white, transposed=True)

    @cached_property
    def _inverse_factor(self) -> Array:
        return invert_lower(self.factor).astype(self._float_type, copy=False)

    @property
    def inverse(self) -> Array:
        """V⁻¹."""
        return self._inverse_factor.T @ self._inverse_factor

    @property
    def inverse_diagonal(self) -> Array:
        """The diagonal of V⁻¹, computed without the rest of it."""
        return np.einsum("ij,ij->j", self._inverse_factor, self._inverse_factor)

    def left_out(self, regression: CoefficientPosterior) -> Moments:
        """The leave-one-out prediction of each observation."""
        return regression.left_out(self.columns[:, 0], self.solved, self.inverse_diagonal)

    def predict(
        self,
        regression: CoefficientPosterior,
        cross: Array,
        variance: Numbers,
        design: Array,
        thirds: Array | None = None,
    ) -> Moments:
        """Predict the surface at some targets by universal kriging.

        A target has the covariances k with the observations, a row of ``cross``, which is overwritten. It has
        the prior ``variance`` σ² and the covariates x, a row of ``design``. With u = x − X′ V⁻¹ k,

            mean = x′ β + k′ V⁻¹ (y − X β)
            variance = σ² − k′ V⁻¹ k + u′ Cov(β) u

        ``thirds`` are the third cumulants of the observations' errors, if skewness is followed.
        """
        kriged_columns = cross @ self.solved
        white_cross = times_each_row(self._inverse_factor, cross).astype(float, copy=False)
        unexplained_design = design - kriged_columns[:, 1:]

        third = None
        if thirds is not None:
            third = self._third_cumulants(regression, white_cross, unexplained_design, thirds)
        field_variance = np.maximum(variance - np.einsum("ij,ij->i", white_cross, white_cross), 0)
        mean = design @ regression.coefficients + regression.residuals(kriged_columns)
        return Moments(mean, field_variance + regression.variance(unexplained_design), third)

    def _third_cumulants(
        self, regression: CoefficientPosterior, white_cross: Array, unexplained_design: Array, thirds: Array
    ) -> Array:
        """Each prediction's third cumulant: the errors' ``thirds``, times the cubed kriging weights."""
        if not thirds.any():
            return np.zeros(len(unexplained_design))
        root = regression.root
        through_coefficients = unexplained_design @ root @ (self.solved[:, 1:] @ root).T
        weights = white_cross @ self._inverse_factor + through_coefficients
        return (weights * weights * weights) @ thirds
