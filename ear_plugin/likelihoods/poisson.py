"""y ~ Poisson(n exp(eta))."""

from __future__ import annotations

import numpy as np
from scipy import special

from .. import remedies
from ..arrays import Array, Numbers
from .family import Family


def draw_poisson(rng: np.random.Generator, mean: Array) -> Array:
    return rng.poisson(np.minimum(np.nan_to_num(mean), 1e17)).astype(float)


class Poisson(Family):
    has_iid_effect = counts_events = True

    def check(self, y: Array, n: Array) -> list[str]:
        super().check(np.where(y < 0, y, 0), n)
        fractional = np.count_nonzero(np.abs(y - y.round()) > 1e-6)
        advice = "They were accepted, but if they are rates, give the counts instead. "
        advice += remedies.suggest(remedies.EXPOSURE)
        return [f"{fractional} count(s) are fractional. {advice}"] if fractional else []

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * eta - n * np.exp(eta)

    def constant(self, y: Array, n: Array) -> Array:
        return y * np.log(n) - special.gammaln(y + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        mean = n * np.exp(eta)
        return y - mean, mean

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return special.gammaincc(y + 1, n * np.exp(eta)), special.gammainc(y + 1, n * np.exp(eta))

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return n * np.exp(eta)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return draw_poisson(rng, n * np.exp(eta))
