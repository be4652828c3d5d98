"""The Poisson family, for counts of events."""

from __future__ import annotations

import numpy as np
from scipy import special

from .. import remedies
from ..arrays import Array, Numbers
from .family import Family, is_fractional

_GREATEST_MEAN = 1e17
"""NumPy refuses a Poisson mean whose draws might not fit in a 64-bit integer."""


def draw_poisson(rng: np.random.Generator, mean: Array) -> Array:
    """Poisson counts as floats. A mean that is NaN gives 0."""
    return rng.poisson(np.minimum(np.nan_to_num(mean), _GREATEST_MEAN)).astype(float)


class Poisson(Family):
    """Counts with the exposure n: y ~ Poisson(n exp(η))."""

    has_iid_effect = True
    counts_events = True

    def check(self, y: Array, n: Array) -> list[str]:
        """Refuse negative counts. Fractional ones are accepted with a warning."""
        only_negative_values = np.where(y < 0, y, 0)
        super().check(only_negative_values, n)
        fractional_count = np.count_nonzero(is_fractional(y))
        if not fractional_count:
            return []
        return [
            f"{fractional_count} count(s) are fractional. They were accepted, but if they are rates, give "
            f"the counts instead. {remedies.suggest(remedies.EXPOSURE)}"
        ]

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * eta - n * np.exp(eta)

    def constant(self, y: Array, n: Array) -> Array:
        return y * np.log(n) - special.gammaln(y + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        mean = n * np.exp(eta)
        return y - mean, mean

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        mean = n * np.exp(eta)
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return n * np.exp(eta)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return draw_poisson(rng, n * np.exp(eta))
