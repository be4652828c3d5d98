"""Counts with mean μ = n exp(eta) and variance μ + μ² / k."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, Numbers
from ..inference import priors
from .family import Family
from .poisson import draw_poisson


class NegativeBinomial(Family):
    counts_events = True
    # With 95% between 0.26 and 95: from extreme dispersion to nearly none.
    hyperparameter = ("dispersion", priors.lognormal(np.log(5), 1.5))

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        rising = special.gammaln(y + k) - special.gammaln(k)
        return rising + y * (eta - np.log(k)) - (y + k) * np.log1p(n * np.exp(eta) / k)

    def constant(self, y: Array, n: Array) -> Array:
        return y * np.log(n) - special.gammaln(y + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        share = 1 / (1 + k / (n * np.exp(eta)))
        return y - (y + k) * share, (y + k) * share * (1 - share)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        odds = n * np.exp(eta) / k
        return special.betainc(k, y + 1, 1 / (1 + odds)), special.betainc(y + 1, k, 1 / (1 + 1 / odds))

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        mean = n * np.exp(eta)
        return mean + mean**2 / k

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return draw_poisson(rng, n * np.exp(eta) * rng.gamma(k, 1 / k, eta.shape))
