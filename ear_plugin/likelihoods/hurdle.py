"""Hurdles: whether a value is above zero, then the count or the amount given that it is (Mullahy 1986)."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..text.readings import Readings
from .binomial import Binary
from .family import Family
from .gamma import Gamma
from .poisson import Poisson, draw_poisson

_ONE = np.ones(1)
_FEWEST_PRESENT = 5


class Presence(Family):
    """Binary, with the log of the exposure added to eta on the logit scale, which is 1.7 probits wide."""

    def __init__(self, link: str) -> None:
        self._binary, self._slope = Binary().linked(link), 1 / 1.7 if link == "probit" else 1.0
        self.effect = self._binary.effect

    def _shifted(self, n: Array, eta: Array) -> Array:
        return eta + self._slope * np.log(n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.log_density(y, _ONE, self._shifted(n, eta), k)

    def constant(self, y: Array, n: Array) -> Array:
        return np.zeros(y.shape)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return self._binary.derivatives(y, _ONE, self._shifted(n, eta), k)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.variance(_ONE, self._shifted(n, eta), k)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return self._binary.draw(rng, _ONE, self._shifted(n, eta), k)

    def rate(self, n: Array, eta: Array) -> Array:
        return self._binary.rate(_ONE, self._shifted(n, eta)) / n

    def guess(self, y: Array, n: Array) -> Array:
        return self._slope * np.log((y + 0.5) / n)


class _Hurdle(Family):
    """Its own densities are those of the abundance half."""

    without_zeros: str
    """The family to advise if there are none."""

    def __init__(self, link: str = "logit") -> None:
        self._presence = Presence(link)

    def linked(self, link: str) -> Family:
        return type(self)(link)

    def censoring_notes(self, readings: Readings) -> list[str]:
        count = np.count_nonzero(readings.censored & (readings.lower <= 0))
        return [
            f"{count} value(s) below a limit were taken as present, though small, and not as zeros."
        ] * bool(count)

    def parts(self, y: Array) -> list[tuple[Family, Array, Array]]:
        present = y > 0
        if present.sum() < _FEWEST_PRESENT or present.all():
            raise InputError(
                f"A hurdle model needs some zeros and at least {_FEWEST_PRESENT} values above zero. "
                f"Use {self.without_zeros if present.all() else 'Binary, for presence alone'}."
            )
        return [(self._presence, np.ones(len(y), dtype=bool), 1.0 * present), (self, present, y[present])]


class HurdleGamma(_Hurdle, Gamma):
    """For amounts that are often exactly zero, such as rain, catch and biomass."""

    without_zeros = "Gamma"

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = "Correct them, or set them to NULL if they mean 'missing'."
        refuse_rows(y < 0, y, "Amounts cannot be negative", remedy)
        return []


class HurdlePoisson(_Hurdle, Poisson):
    """The abundance is a Poisson count truncated at zero."""

    without_zeros = "Poisson"

    def check(self, y: Array, n: Array) -> list[str]:
        return Family.check(self, y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return super().log_density(y, n, eta, k) - np.log(-np.expm1(-n * np.exp(eta)))

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return y - n * self.rate(n, eta), self.variance(n, eta, k)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        (below, above), present = super().tails(y, n, eta, k), -np.expm1(-n * np.exp(eta))
        return np.where(
            above < present / 2, 1 - above / present, (below - np.exp(-n * np.exp(eta))) / present
        ), above / present

    def rate(self, n: Array, eta: Array) -> Array:
        return np.exp(eta) / -np.expm1(-n * np.exp(eta))

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        mean = n * self.rate(n, eta)
        return mean * np.maximum(1 + n * np.exp(eta) - mean, 0)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        """The first event, which is known to happen, and then those in the time that is left."""
        intensity = n * np.exp(eta)
        return 1 + draw_poisson(
            rng, np.maximum(intensity + np.log1p(rng.random(eta.shape) * np.expm1(-intensity)), 0)
        )
