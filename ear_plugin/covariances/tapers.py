"""Compactly supported correlations, by which a covariance is multiplied to make it sparse.

A taper must be at least as smooth as the field (Furrer, Genton and Nychka 2006). All three are valid in
space, and so on a sphere.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .classical import spherical
from .kernel import Correlation


def wendland1(h: Array) -> Array:
    return np.maximum(1 - h, 0) ** 4 * (1 + 4 * h)


def wendland2(h: Array) -> Array:
    return np.maximum(1 - h, 0) ** 6 * (1 + h * (6 + 35 / 3 * h))


_FUNCTIONS = {"spherical": spherical, "wendland1": wendland1, "wendland2": wendland2}


@dataclass(frozen=True)
class Taper:
    """``support`` is in lattice cells."""

    support: float
    shape: str

    def suited_to(self, nu: float) -> Taper:
        """An automatic shape becomes the roughest that suits a field of this Matérn smoothness."""
        automatic = "spherical" if nu <= 0.5 else "wendland1" if nu <= 1.5 else "wendland2"
        return Taper(self.support, automatic if self.shape == "auto" else self.shape)

    def times(self, correlation: Correlation) -> Correlation:
        function = _FUNCTIONS[self.shape]
        return lambda dx, dy: correlation(dx, dy) * function(np.sqrt(dx * dx + dy * dy) / self.support)
