"""Counts and amounts that are known only to lie in a range, such as those that a health office hides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Numbers
from .family import Family

_STEP = 1e-3
"""In η, for derivatives: rounding and truncation then each leave an error near 1e-7."""
_LEAST_CHANCE = 1e-250


@dataclass(frozen=True, eq=False)
class Ranges:
    """Each value is above ``below`` and at most ``upto``, with the exposure ``n``."""

    family: Family
    below: Array
    upto: Array
    n: Array

    @classmethod
    def of(cls, family: Family, lower: Array, upper: Array, n: Array) -> Ranges:
        """From closed ranges."""
        if family.is_discrete:
            lower, upper = np.ceil(lower) - 1, np.floor(upper)
        return cls(family, lower, upper, n)

    def _tails(self, ends: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        is_low, is_high = ends < 0, ends >= self.family.greatest(self.n)
        at_most, more = (1.0 * is_high + 0 * eta, 1.0 * is_low + 0 * eta)
        inner = np.flatnonzero(~is_low & ~is_high)
        if len(inner):
            found = self.family.tails(ends[inner], self.n[inner], eta[..., inner], k)
            at_most[..., inner], more[..., inner] = found
        return at_most, more

    def log_chance(self, eta: Array, k: Numbers) -> Array:
        eta = eta + np.zeros(np.broadcast(eta, k, self.n).shape)
        (under, from_start), (to_end, over) = self._tails(self.below, eta, k), self._tails(self.upto, eta, k)
        # Of two ways to the same difference, that between the smaller numbers keeps its digits.
        is_low = to_end < from_start
        chance = np.where(is_low, to_end - under, from_start - over)
        logs = np.log(np.maximum(chance, _LEAST_CHANCE))
        if np.any(chance < _LEAST_CHANCE):
            # So far out, nearly all of the probability is at the nearer end.
            nearest = np.where(is_low, self.upto, self.below + self.family.is_discrete)
            with np.errstate(all="ignore"):
                at_end = self.family.log_density(nearest, self.n, eta, k) + self.family.constant(
                    nearest, self.n
                )
            logs = np.where(chance < _LEAST_CHANCE, np.fmin(at_end, logs), logs)
        return logs

    def derivatives(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The slope of the log probability, and minus its curvature."""
        down, middle, up = (
            self.log_chance(eta + np.float64(step) * np.ones(len(self.n)), k) for step in (-_STEP, 0, _STEP)
        )
        return (up - down) / (2 * _STEP), np.maximum(2 * middle - up - down, 0) / _STEP**2
