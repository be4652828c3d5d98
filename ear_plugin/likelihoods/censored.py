"""Gaussian values that are known only to lie in a range, such as those below a detection limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, Numbers, Values
from .non_gaussian import TiltedMoments


def _in_lower_tail(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Standardised ranges, mirrored where that brings them below zero, and the sign that undoes it."""
    a, b = np.clip(a, -1e8, 1e8), np.clip(b, -1e8, 1e8)
    is_high = a + b > 0
    return np.where(is_high, -b, a), np.where(is_high, -a, b), np.where(is_high, -1.0, 1.0)


def truncated(mean: Numbers, variance: Numbers, lower: Array, upper: Array) -> TiltedMoments:
    """The log probability that a normal value lies in each range, and its moments there."""
    sd = np.sqrt(variance)
    a, b, sign = _in_lower_tail((lower - mean) / sd, (upper - mean) / sd)
    top, width = special.log_ndtr(b), np.maximum(b - a, 1e-12)
    log_chance = top + np.log(np.maximum(-np.expm1(special.log_ndtr(a) - top), 1e-300))
    # Rounding spoils the formulas in a narrow range or a far tail, which are nearly uniform or exponential.
    is_extreme = (width < 1e-3) | (b < -30)
    at_a, at_b = np.exp(np.minimum(-(np.array([a, b]) ** 2) / 2 - log_chance, 30)) / np.sqrt(2 * np.pi)
    rough = 1 / (b * b + 12 / width**2)
    centre = np.where(is_extreme, b - 1 / np.hypot(b, 2 / width), at_a - at_b)
    spread = np.where(
        is_extreme, rough, np.clip(1 + a * at_a - b * at_b - centre**2, 1e-3 * np.minimum(rough, 1), 1)
    )
    return TiltedMoments(log_chance, mean + sd * sign * centre, variance * spread, np.zeros(len(a)))


@dataclass(frozen=True, eq=False)
class CensoredData:
    """The observations ``rows`` lie between ``lower`` and ``upper``, on the latent scale, noise and all.

    ``typical`` is a value within each range, and ``unit`` the variance of all the data.
    """

    rows: Array
    lower: Array
    upper: Array
    typical: Array
    unit: float

    def at(self, rows: Array) -> CensoredData:
        """Among some of the observations."""
        order = np.searchsorted(self.rows, rows)
        is_censored = np.append(self.rows, -1)[order] == rows
        own = order[is_censored]
        return CensoredData(
            np.flatnonzero(is_censored), self.lower[own], self.upper[own], self.typical[own], self.unit
        )

    def first_cavity(self) -> tuple[Array, Array]:
        return self.typical, np.full(len(self.rows), self.unit)

    def hyperparameter(self, values: Values) -> Array:
        return np.ones(1)

    def tilted(self, mean: Numbers, variance: Numbers, k: Numbers) -> TiltedMoments:
        return truncated(mean, variance, self.lower, self.upper)


def draw_truncated(mean: Array, sd: Array, lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    a, b, sign = _in_lower_tail((lower - mean) / sd, (upper - mean) / sd)
    chance = special.ndtr(a) + rng.random(len(a)) * (special.ndtr(b) - special.ndtr(a))
    return mean + sd * sign * np.where(chance > 0, np.clip(special.ndtri(chance), a, b), b)
