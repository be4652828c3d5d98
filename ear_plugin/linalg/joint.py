"""The joint posterior of the coefficients and of a field at some nodes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .moments import Moments
from .regression import CoefficientPosterior


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """The posterior means and covariances of a field at some nodes and of the coefficients β.

    The field's covariance is held only for chosen pairs of nodes, so its size need not be quadratic.
    """

    mean: Array
    """The field's mean at each node."""
    ends: tuple[Array, Array]
    """The first and the second node of each chosen pair."""
    covariances: Array
    """The field's covariance for each of those pairs."""
    cross: Array
    """The covariance of the field with the coefficients, as node × coefficient."""
    coefficients: Array
    """The coefficients' mean."""
    spread: Array
    """The coefficients' covariance matrix."""

    @classmethod
    def of(
        cls, regression: CoefficientPosterior, kriged: Array, ends: tuple[Array, Array], covariances: Array
    ) -> JointPosterior:
        """Add the coefficients' uncertainty to the results of simple kriging.

        ``kriged`` is the simple kriging of each of a solver's columns, as node × column, and ``covariances``
        are those of its errors. With H the kriged covariates, the field's covariance gains H Cov(β) H′, and
        its covariance with the coefficients is −H Cov(β).
        """
        root = regression.root
        loadings = kriged[:, 1:] @ root
        first, second = ends
        for loading in loadings.T:
            covariances = covariances + loading[first] * loading[second]
        return cls(
            mean=regression.residuals(kriged),
            ends=ends,
            covariances=covariances,
            cross=-loadings @ root.T,
            coefficients=regression.coefficients,
            spread=root @ root.T,
        )

    @classmethod
    def mix(cls, parts: Iterable[JointPosterior]) -> JointPosterior:
        """The moments of an equal mixture. Only one of the ``parts`` is held at a time."""
        remaining = iter(parts)
        mixture = next(remaining)
        for count, component in enumerate(remaining, 2):
            mixture = mixture._mixed_with(component, 1 / count)
        return mixture

    def _mixed_with(self, other: JointPosterior, weight: float) -> JointPosterior:
        """One step of Welford's recurrence, which gives the ``other`` posterior the ``weight`` w.

        If the means differ by d, the covariances C and C₁ mix to (1 − w) (C + w d d′) + w C₁.
        """
        first, second = self.ends
        field_shift = other.mean - self.mean
        coefficient_shift = other.coefficients - self.coefficients
        covariances = self.covariances + weight * field_shift[first] * field_shift[second]
        cross = self.cross + weight * np.outer(field_shift, coefficient_shift)
        spread = self.spread + weight * np.outer(coefficient_shift, coefficient_shift)
        return JointPosterior(
            mean=self.mean + weight * field_shift,
            ends=self.ends,
            covariances=(1 - weight) * covariances + weight * other.covariances,
            cross=(1 - weight) * cross + weight * other.cross,
            coefficients=self.coefficients + weight * coefficient_shift,
            spread=(1 - weight) * spread + weight * other.spread,
        )

    def surface(self, design: Array, field: Moments, cross: Array) -> Moments:
        """The moments of η = x′ β + field at some places, whose covariates x are the rows of ``design``.

        ``cross`` is the covariance of the ``field`` there with the coefficients, as place × coefficient.
        """
        variance = field.variance + ((design @ self.spread + 2 * cross) * design).sum(axis=1)
        return Moments(field.mean + design @ self.coefficients, np.maximum(variance, 0))
