"""Poisson counts given that they are above zero: the abundance half of a hurdle model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from .family import Family
from .poisson import Poisson, draw_poisson


class TruncatedPoisson(Poisson):
    def check(self, y: Array, n: Array) -> list[str]:
        return Family.check(self, y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Any) -> Array:
        return super().log_density(y, n, eta, k) - np.log(-np.expm1(-n * np.exp(eta)))

    def slopes(self, y: Array, n: Array, eta: Array, k: Any) -> tuple[Array, Array]:
        return y - n * self.rate(n, eta), self.variance(n, eta, k)

    def rate(self, n: Array, eta: Array) -> Array:
        return np.exp(eta) / -np.expm1(-n * np.exp(eta))

    def variance(self, n: Array, eta: Array, k: Any) -> Array:
        mean = n * self.rate(n, eta)
        return mean * np.maximum(1 + n * np.exp(eta) - mean, 0)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Any) -> Array:
        """The first event, which is known to happen, and then those in the time that is left."""
        intensity = n * np.exp(eta)
        return 1 + draw_poisson(
            rng, np.maximum(intensity + np.log1p(rng.random(eta.shape) * np.expm1(-intensity)), 0)
        )
