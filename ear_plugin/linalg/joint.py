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
    """``covariances`` are between the nodes of each pair in ``ends``. ``cross`` is node × coefficient."""

    mean: Array
    ends: tuple[Array, Array]
    covariances: Array
    cross: Array
    coefficients: Array
    spread: Array
    """The coefficients' covariance."""

    @classmethod
    def of(
        cls, regression: CoefficientPosterior, kriged: Array, ends: tuple[Array, Array], covariances: Array
    ) -> JointPosterior:
        """From the simple kriging of each of a solver's columns, and its covariances."""
        loadings = kriged[:, 1:] @ regression.root
        for column in loadings.T:
            covariances = covariances + column[ends[0]] * column[ends[1]]
        cross, spread = -loadings @ regression.root.T, regression.root @ regression.root.T
        return cls(regression.residuals(kriged), ends, covariances, cross, regression.coefficients, spread)

    @classmethod
    def mix(cls, parts: Iterable[JointPosterior]) -> JointPosterior:
        """An equal mixture, by Welford's recurrence, so that only one part is held at a time."""
        remaining = iter(parts)
        found = next(remaining)
        for count, part in enumerate(remaining, 2):
            new, (first, second) = 1 / count, found.ends
            shift, step = part.mean - found.mean, part.coefficients - found.coefficients
            found = cls(
                found.mean + new * shift,
                found.ends,
                (1 - new) * (found.covariances + new * shift[first] * shift[second]) + new * part.covariances,
                (1 - new) * (found.cross + new * np.outer(shift, step)) + new * part.cross,
                found.coefficients + new * step,
                (1 - new) * (found.spread + new * np.outer(step, step)) + new * part.spread,
            )
        return found

    def surface(self, design: Array, field: Moments, cross: Array) -> Moments:
        """η at some places, given the ``field`` there and its covariance with the coefficients."""
        variance = field.variance + ((design @ self.spread + 2 * cross) * design).sum(axis=1)
        return Moments(field.mean + design @ self.coefficients, np.maximum(variance, 0))
