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
    """Wendland's (1 − h)⁴ (1 + 4h) up to h = 1, and 0 beyond. It suits a Matérn ν of up to 1.5."""
    return np.maximum(1 - h, 0) ** 4 * (1 + 4 * h)


def wendland2(h: Array) -> Array:
    """Wendland's (1 − h)⁶ (1 + 6h + 35h² / 3) up to h = 1, and 0 beyond. It suits smoother fields."""
    return np.maximum(1 - h, 0) ** 6 * (1 + h * (6 + 35 / 3 * h))


_FUNCTIONS = {"spherical": spherical, "wendland1": wendland1, "wendland2": wendland2}


@dataclass(frozen=True)
class Taper:
    """A correlation function of distance that is zero beyond its ``support``."""

    support: float
    """In lattice cells."""
    shape: str
    """The name of the function, or "auto" until ``suited_to`` has chosen one."""

    def suited_to(self, nu: float) -> Taper:
        """Replace an automatic shape with the roughest that suits a field of this Matérn smoothness."""
        if self.shape != "auto":
            return self
        if nu <= 0.5:
            return Taper(self.support, "spherical")
        if nu <= 1.5:
            return Taper(self.support, "wendland1")
        return Taper(self.support, "wendland2")

    def times(self, correlation: Correlation) -> Correlation:
        """Multiply a correlation by this taper, which is isotropic even if the correlation is not."""
        function = _FUNCTIONS[self.shape]
        return lambda dx, dy: correlation(dx, dy) * function(np.sqrt(dx * dx + dy * dy) / self.support)
