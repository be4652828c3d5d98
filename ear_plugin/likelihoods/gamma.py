"""Positive amounts with mean μ = n exp(eta) and variance μ² / k."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, Numbers
from ..errors import refuse_rows
from ..inference import priors
from .family import Family


class Gamma(Family):
    effect: str | None = "ratio of means"
    is_discrete = False
    # With 95% between 0.26 and 95: from extreme dispersion to nearly none.
    hyperparameter = ("shape", priors.lognormal(np.log(5), 1.5))

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = (
            "Use Hurdle gamma if there are zeros, or Gaussian for negative values. A code for 'missing' "
            "should be NULL."
        )
        refuse_rows(y <= 0, y, "The gamma family cannot take zero or negative values", remedy)
        return []

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        ratio = np.log(y / n) - eta
        return k * (np.log(k) + ratio - np.exp(ratio)) - special.gammaln(k)

    def constant(self, y: Array, n: Array) -> Array:
        return -np.log(y)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        curvature = k * y / n * np.exp(-eta)
        return curvature - k, curvature

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        scaled = k * y / n * np.exp(-eta)
        return special.gammainc(k, scaled), special.gammaincc(k, scaled)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return (n * np.exp(eta)) ** 2 / k

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return n * np.exp(eta) * rng.gamma(k, 1 / k, eta.shape)

    def guess(self, y: Array, n: Array) -> Array:
        return np.log(y / n)
