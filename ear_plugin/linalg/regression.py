"""Generalised least squares: the likelihood and the coefficients' posterior, from a whitened design."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .moments import Moments
from .triangular import cholesky, invert_lower


@dataclass(frozen=True, eq=False)
class Innovations:
    """For each row, its columns less their prediction and over its SD, and the prediction's variance."""

    white: Array
    variance: Array

    @property
    def errors(self) -> Array:
        """Those of the first column."""
        return self.white[:, 0] * np.sqrt(self.variance)

    @property
    def gram(self) -> Gram:
        return Gram(np.log(self.variance).sum(), self.white.T @ self.white, len(self.white), (self,))


@dataclass(frozen=True, eq=False)
class Gram:
    """log det V, columns′ V⁻¹ columns, and the number of observations.

    A solver that predicts each observation from earlier ones adds those ``innovations``.
    """

    log_det: float
    matrix: Array
    count: float
    innovations: tuple[Innovations, ...] = ()

    def __add__(self, other: Gram) -> Gram:
        return Gram(
            self.log_det + other.log_det,
            self.matrix + other.matrix,
            self.count + other.count,
            self.innovations + other.innovations,
        )

    @staticmethod
    def total(parts: Iterable[Gram]) -> Gram:
        return sum(parts, Gram(0.0, np.zeros(()), 0))


@dataclass(frozen=True, eq=False)
class CoefficientPosterior:
    """The coefficients' posterior about their prior mean, with covariance root root′."""

    log_likelihood: float
    coefficients: Array
    root: Array
    misfit: float
    count: float
    innovations: tuple[Innovations, ...] = ()

    @classmethod
    def from_gram(cls, gram: Gram, precision: Array, log_det_precision: float) -> CoefficientPosterior:
        factor = cholesky(gram.matrix[1:, 1:] + precision)
        root = invert_lower(factor).T
        white = gram.matrix[0, 1:] @ root
        log_det = gram.log_det + 2 * np.log(factor.diagonal()).sum() - log_det_precision
        misfit = float(gram.matrix[0, 0] - white @ white)
        deviance = gram.count * np.log(2 * np.pi) + log_det + misfit
        return cls(float(-deviance / 2), root @ white, root, misfit, gram.count, gram.innovations)

    def profiled(self, count: int, log_det_precision: float) -> CoefficientPosterior:
        """With the first ``count`` coefficients held at their estimate instead of integrated out."""
        axes, triangle = np.linalg.qr(self.root[:count].T, "complete")
        occam = np.log(np.abs(triangle.diagonal())).sum() + log_det_precision / 2
        root = self.root @ axes * (np.arange(len(axes)) >= count)
        return replace(self, log_likelihood=self.log_likelihood - occam, root=root)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.coefficients + self.root @ rng.standard_normal(len(self.root))

    def residuals(self, columns: Array) -> Array:
        return columns[..., 0] - columns[..., 1:] @ self.coefficients

    def misses(self, found: Innovations) -> Moments:
        """The errors of those predictions of the response, with their variances."""
        return Moments(self.residuals(found.white) * np.sqrt(found.variance), found.variance)

    def variance(self, design: Array) -> Array:
        return ((design @ self.root) ** 2).sum(axis=-1)

    def smoothed(self, response: Array, unexplained: Array, omitted: Array | None) -> Moments:
        """The surface, from what the field leaves of each column, and the coefficients' part of its variance.

        The ``omitted`` part of the design matrix is left out of it.
        """
        if omitted is not None:
            unexplained = np.column_stack([unexplained[:, 0], unexplained[:, 1:] - omitted])
        return Moments(response - self.residuals(unexplained), self.variance(unexplained[:, 1:]))

    def left_out(self, response: Array, solved: Array, diagonal: Array) -> Moments:
        """Each observation's prediction from the others, from V⁻¹ columns and the diagonal of V⁻¹.

        With P the precision once the coefficients are integrated out, the error is (P y)ᵢ / Pᵢᵢ and its
        variance 1 / Pᵢᵢ (Dubrule 1983). Nothing is divided by the noise, so this holds without any.
        """
        precision = np.maximum(diagonal - self.variance(solved[..., 1:]), 1e-12 * diagonal)
        return Moments(response - self.residuals(solved) / precision, 1 / precision)
