"""The negative binomial family, for overdispersed counts."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, Numbers
from ..inference import priors
from .family import Family
from .poisson import draw_poisson


class NegativeBinomial(Family):
    """Counts with mean μ = n exp(η) and variance μ + μ² / k.

    Each is a Poisson count whose mean is multiplied by a gamma variable with mean 1 and shape k.
    """

    counts_events = True
    # 95% of this prior lies between 0.26 and 95: from extreme dispersion to nearly none.
    hyperparameter = ("dispersion", priors.lognormal(np.log(5), 1.5))

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        log_rising_factorial = special.gammaln(y + k) - special.gammaln(k)
        return log_rising_factorial + y * (eta - np.log(k)) - (y + k) * np.log1p(n * np.exp(eta) / k)

    def constant(self, y: Array, n: Array) -> Array:
        return y * np.log(n) - special.gammaln(y + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """With p = μ / (μ + k), the slope is y − (y + k) p and the curvature is (y + k) p (1 − p)."""
        p = 1 / (1 + k / (n * np.exp(eta)))
        return y - (y + k) * p, (y + k) * p * (1 - p)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        odds = n * np.exp(eta) / k
        at_most = special.betainc(k, y + 1, 1 / (1 + odds))
        above = special.betainc(y + 1, k, 1 / (1 + 1 / odds))
        return at_most, above

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        mean = n * np.exp(eta)
        return mean + mean**2 / k

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return draw_poisson(rng, n * np.exp(eta) * rng.gamma(k, 1 / k, eta.shape))
