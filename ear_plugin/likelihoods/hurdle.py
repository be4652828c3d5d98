"""Hurdle families, for data with many zeros (Mullahy 1986).

A hurdle has two parts, each with its own linear predictor. The *presence* is whether a value is above zero.
The *abundance* is the count or the amount, given that it is above zero.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..text.readings import Readings
from .binomial import Binary
from .family import Family, FamilyPart
from .gamma import Gamma
from .poisson import Poisson, draw_poisson

_ONE_TRIAL = np.ones(1)
_FEWEST_PRESENT = 5
_LOGITS_PER_PROBIT = 1.7
"""The logistic function at 1.7 x is close to Φ(x)."""


class Presence(Family):
    """Whether a value is above zero, which is more likely with a greater exposure n.

    The probability p has logit p = η + log n, or probit p = η + log n / 1.7.
    """

    def __init__(self, link: str) -> None:
        self._binary = Binary().linked(link)
        self._exposure_coefficient = 1 / _LOGITS_PER_PROBIT if link == "probit" else 1.0
        self.effect = self._binary.effect

    def _with_offset(self, n: Array, eta: Array) -> Array:
        return eta + self._exposure_coefficient * np.log(n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.log_density(y, _ONE_TRIAL, self._with_offset(n, eta), k)

    def constant(self, y: Array, n: Array) -> Array:
        return np.zeros(y.shape)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return self._binary.derivatives(y, _ONE_TRIAL, self._with_offset(n, eta), k)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.variance(_ONE_TRIAL, self._with_offset(n, eta), k)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.draw(rng, _ONE_TRIAL, self._with_offset(n, eta), k)

    def rate(self, n: Array, eta: Array) -> Array:
        """The probability of presence over the exposure, as every family gives the mean of y / n."""
        return self._binary.rate(_ONE_TRIAL, self._with_offset(n, eta)) / n

    def guess(self, y: Array, n: Array) -> Array:
        return self._exposure_coefficient * np.log((y + 0.5) / n)


class _Hurdle(Family):
    """The base of a hurdle family. Its density, moments and draws are those of the abundance alone."""

    family_without_zeros: str
    """The family to advise if the data have no zeros."""

    def __init__(self, link: str = "logit") -> None:
        self._presence = Presence(link)

    def linked(self, link: str) -> Family:
        return type(self)(link)

    def censoring_notes(self, readings: Readings) -> list[str]:
        below_limit_count = np.count_nonzero(readings.censored & (readings.lower <= 0))
        if not below_limit_count:
            return []
        return [
            f"{below_limit_count} value(s) below a limit were taken as present, though small, and not as "
            "zeros."
        ]

    def parts(self, y: Array) -> list[FamilyPart]:
        """The presence, which is fitted to all the values, and the abundance, fitted to those above zero."""
        is_present = y > 0
        if is_present.sum() < _FEWEST_PRESENT or is_present.all():
            alternative = self.family_without_zeros if is_present.all() else "Binary, for presence alone"
            raise InputError(
                f"A hurdle model needs some zeros and at least {_FEWEST_PRESENT} values above zero. "
                f"Use {alternative}."
            )
        presence = FamilyPart(self._presence, np.ones(len(y), dtype=bool), is_present.astype(float))
        abundance = FamilyPart(self, is_present, y[is_present])
        return [presence, abundance]


class HurdleGamma(_Hurdle, Gamma):
    """A hurdle with a gamma abundance, for amounts that are often zero, such as rain, catch and biomass."""

    family_without_zeros = "Gamma"

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = "Correct them, or set them to NULL if they mean 'missing'."
        refuse_rows(y < 0, y, "Amounts cannot be negative", remedy)
        return []


class HurdlePoisson(_Hurdle, Poisson):
    """A hurdle whose abundance is a Poisson count truncated at zero.

    With the intensity λ = n exp(η), the abundance has the mean m = λ / (1 − exp(−λ)) and the variance
    m (1 + λ − m).
    """

    family_without_zeros = "Poisson"

    def check(self, y: Array, n: Array) -> list[str]:
        """Refuse all but whole numbers from 0 upwards. Unlike ``Poisson``, it takes no fractions."""
        return Family.check(self, y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return super().log_density(y, n, eta, k) - np.log(-np.expm1(-n * np.exp(eta)))

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return y - n * self.rate(n, eta), self.variance(n, eta, k)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        poisson_at_most, poisson_above = super().tails(y, n, eta, k)
        intensity = n * np.exp(eta)
        chance_positive = -np.expm1(-intensity)
        above = poisson_above / chance_positive
        # Taking the complement is accurate only where the upper tail is the smaller one.
        at_most = np.where(
            poisson_above < chance_positive / 2,
            1 - above,
            (poisson_at_most - np.exp(-intensity)) / chance_positive,
        )
        return at_most, above

    def rate(self, n: Array, eta: Array) -> Array:
        return np.exp(eta) / -np.expm1(-n * np.exp(eta))

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        mean = n * self.rate(n, eta)
        return mean * np.maximum(1 + n * np.exp(eta) - mean, 0)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        """Draw the time of a Poisson process's first event, given that there is one, and count the rest."""
        intensity = n * np.exp(eta)
        intensity_before_first = -np.log1p(rng.random(eta.shape) * np.expm1(-intensity))
        return 1 + draw_poisson(rng, np.maximum(intensity - intensity_before_first, 0))
