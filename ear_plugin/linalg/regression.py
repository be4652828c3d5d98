"""Generalised least squares: the likelihood and the coefficients' posterior, from a whitened design.

The model is y = X β + errors, where the errors have the covariance V. Throughout, ``columns`` is the matrix
[y, X], with the prior mean already subtracted from y. So β has the prior mean zero.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .moments import Moments
from .triangular import cholesky, invert_lower

_LEAST_PRECISION_SHARE = 1e-12
"""A leave-one-out precision is kept above this share of its value for known β, and so stays positive."""


@dataclass(frozen=True, eq=False)
class Innovations:
    """The errors of predicting each observation from some others, usually the earlier ones."""

    white: Array
    """The error in each of the columns, divided by its SD, as observation × column."""
    variance: Array
    """The variance of each observation's error."""

    @property
    def errors(self) -> Array:
        """The errors in the first column, in its own units."""
        return self.white[:, 0] * np.sqrt(self.variance)

    @property
    def gram(self) -> Gram:
        """The terms of the likelihood, if the innovations are independent."""
        return Gram(np.log(self.variance).sum(), self.white.T @ self.white, len(self.white), (self,))


@dataclass(frozen=True, eq=False)
class Gram:
    """All that a Gaussian likelihood needs of the data. Those of independent sets of data can be added."""

    log_det: float
    """log det V."""
    matrix: Array
    """columns′ V⁻¹ columns."""
    count: float
    """The number of observations."""
    innovations: tuple[Innovations, ...] = ()
    """Given by a solver that predicts each observation from earlier ones, for use in Fisher scoring."""

    def __add__(self, other: Gram) -> Gram:
        return Gram(
            self.log_det + other.log_det,
            self.matrix + other.matrix,
            self.count + other.count,
            self.innovations + other.innovations,
        )

    @staticmethod
    def total(parts: Iterable[Gram]) -> Gram:
        """The sum over independent sets of data, of which there may be none."""
        return sum(parts, Gram(0.0, np.zeros(()), 0))


@dataclass(frozen=True, eq=False)
class CoefficientPosterior:
    """The normal posterior of the coefficients β, at one set of covariance parameters."""

    log_likelihood: float
    """The log likelihood of those parameters, with β integrated out."""
    coefficients: Array
    """The posterior mean, less the prior mean."""
    root: Array
    """A square root of the posterior covariance, which is root root′."""
    misfit: float
    """The quadratic form in the likelihood: y′ V⁻¹ y, less the part that the coefficients explain."""
    count: float
    """The number of observations."""
    innovations: tuple[Innovations, ...] = ()

    @classmethod
    def from_gram(cls, gram: Gram, precision: Array, log_det_precision: float) -> CoefficientPosterior:
        """Combine the data with a normal prior of mean zero and this ``precision`` Λ.

        With P = X′ V⁻¹ X + Λ and b = X′ V⁻¹ y, the posterior has the mean P⁻¹ b and the covariance P⁻¹, and

            −2 log likelihood = n log 2π + log det V + log det P − log det Λ + y′ V⁻¹ y − b′ P⁻¹ b
        """
        factor = cholesky(gram.matrix[1:, 1:] + precision)
        root = invert_lower(factor).T
        white_mean = gram.matrix[0, 1:] @ root
        log_det = gram.log_det + 2 * np.log(factor.diagonal()).sum() - log_det_precision
        misfit = float(gram.matrix[0, 0] - white_mean @ white_mean)
        deviance = gram.count * np.log(2 * np.pi) + log_det + misfit
        return cls(float(-deviance / 2), root @ white_mean, root, misfit, gram.count, gram.innovations)

    def profiled(self, count: int, log_det_precision: float) -> CoefficientPosterior:
        """Hold the first ``count`` coefficients at their estimate, instead of integrating them out.

        The likelihood loses their Occam factor, the ratio of their posterior volume to their prior volume.
        ``log_det_precision`` is that of their prior. The covariance becomes that of the rest given them.
        """
        # After this rotation, only the first ``count`` columns of the root move the held coefficients.
        rotation, triangle = np.linalg.qr(self.root[:count].T, "complete")
        log_occam_factor = np.log(np.abs(triangle.diagonal())).sum() + log_det_precision / 2
        is_free = np.arange(len(rotation)) >= count
        root = self.root @ rotation * is_free
        return replace(self, log_likelihood=self.log_likelihood - log_occam_factor, root=root)

    def draw(self, rng: np.random.Generator) -> Array:
        """One random draw of the coefficients, less their prior mean."""
        return self.coefficients + self.root @ rng.standard_normal(len(self.root))

    def residuals(self, columns: Array) -> Array:
        """y − X β at the posterior mean. The last axis holds the columns, or any linear map of them."""
        return columns[..., 0] - columns[..., 1:] @ self.coefficients

    def misses(self, found: Innovations) -> Moments:
        """The errors of predicting the residuals y − X β, with their variances, from the columns' errors."""
        return Moments(self.residuals(found.white) * np.sqrt(found.variance), found.variance)

    def variance(self, design: Array) -> Array:
        """The posterior variance of x′ β for each row x of ``design``."""
        return ((design @ self.root) ** 2).sum(axis=-1)

    def smoothed(self, response: Array, unexplained: Array, omitted: Array | None) -> Moments:
        """The surface at the observations, with only the coefficients' part of its variance.

        ``unexplained`` is each column less the field's simple kriging of it. ``omitted`` is a part of the
        design matrix whose effect is to be left out of the surface.
        """
        if omitted is not None:
            unexplained = np.column_stack([unexplained[:, 0], unexplained[:, 1:] - omitted])
        return Moments(response - self.residuals(unexplained), self.variance(unexplained[:, 1:]))

    def left_out(self, response: Array, solved: Array, diagonal: Array) -> Moments:
        """Each observation's prediction from the others, from V⁻¹ columns and the diagonal of V⁻¹.

        With P the precision once the coefficients are integrated out, the error is (P y)ᵢ / Pᵢᵢ and its
        variance 1 / Pᵢᵢ (Dubrule 1983). Nothing is divided by the noise, so this holds without any.
        """
        precision = np.maximum(diagonal - self.variance(solved[..., 1:]), _LEAST_PRECISION_SHARE * diagonal)
        return Moments(response - self.residuals(solved) / precision, 1 / precision)
