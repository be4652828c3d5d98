"""The gamma family, for positive amounts."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, Numbers
from ..errors import refuse_rows
from ..inference import priors
from .family import Family


class Gamma(Family):
    """Gamma amounts with shape k and mean μ = n exp(η), and so with variance μ² / k."""

    effect: str | None = "ratio of means"
    is_discrete = False
    # 95% of this prior lies between 0.26 and 95: from extreme dispersion to nearly none.
    hyperparameter = ("shape", priors.lognormal(np.log(5), 1.5))

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = (
            "Use Hurdle gamma if there are zeros, or Gaussian for negative values. A code for 'missing' "
            "should be NULL."
        )
        refuse_rows(y <= 0, y, "The gamma family cannot take zero or negative values", remedy)
        return []

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        log_ratio_to_mean = np.log(y / n) - eta
        return k * (np.log(k) + log_ratio_to_mean - np.exp(log_ratio_to_mean)) - special.gammaln(k)

    def constant(self, y: Array, n: Array) -> Array:
        return -np.log(y)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        curvature = k * y / n * np.exp(-eta)
        return curvature - k, curvature

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        y_over_scale = k * y / n * np.exp(-eta)
        return special.gammainc(k, y_over_scale), special.gammaincc(k, y_over_scale)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return (n * np.exp(eta)) ** 2 / k

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return n * np.exp(eta) * rng.gamma(k, 1 / k, eta.shape)

    def guess(self, y: Array, n: Array) -> Array:
        """The η at which the mean is y."""
        return np.log(y / n)
