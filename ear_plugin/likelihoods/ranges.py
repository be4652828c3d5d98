"""Counts and amounts that are known only to lie in a range, such as those that a health office hides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Numbers
from .family import Family

_ETA_STEP = 1e-3
"""The step of the numerical derivatives. Rounding and truncation then each leave an error near 1e-7."""
_LEAST_PROBABILITY = 1e-250
"""A difference of two tail probabilities that is smaller than this is close to underflow."""


@dataclass(frozen=True, eq=False)
class RangeLikelihood:
    """The likelihood P(lower < Y ≤ upper | η) of censored non-Gaussian values with the exposures ``n``.

    The values run along the last axis of η.
    """

    family: Family
    lower: Array
    upper: Array
    n: Array

    @classmethod
    def from_closed_ranges(cls, family: Family, lower: Array, upper: Array, n: Array) -> RangeLikelihood:
        """The likelihood of ranges that include both of their ends."""
        if family.is_discrete:
            lower = np.ceil(lower) - 1
            upper = np.floor(upper)
        return cls(family, lower, upper, n)

    def _tails(self, ends: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """P(Y ≤ end) and P(Y > end). Unlike the family's method, it takes ends outside the support too."""
        is_below_support = ends < 0
        is_above_support = ends >= self.family.greatest(self.n)
        # Adding 0 η gives the shape of η, and passes on any NaN.
        at_most = is_above_support.astype(float) + 0 * eta
        above = is_below_support.astype(float) + 0 * eta
        inside = np.flatnonzero(~is_below_support & ~is_above_support)
        if len(inside):
            at_most[..., inside], above[..., inside] = self.family.tails(
                ends[inside], self.n[inside], eta[..., inside], k
            )
        return at_most, above

    def log_probability(self, eta: Array, k: Numbers) -> Array:
        """The log probability of each range."""
        eta = eta + np.zeros(np.broadcast(eta, k, self.n).shape)
        at_most_lower, above_lower = self._tails(self.lower, eta, k)
        at_most_upper, above_upper = self._tails(self.upper, eta, k)
        # Either pair of tails gives the probability. The difference of the smaller pair keeps more digits.
        is_in_lower_tail = at_most_upper < above_lower
        probability = np.where(is_in_lower_tail, at_most_upper - at_most_lower, above_lower - above_upper)
        log_probability = np.log(np.maximum(probability, _LEAST_PROBABILITY))
        is_tiny = probability < _LEAST_PROBABILITY
        if not is_tiny.any():
            return log_probability

        # So far out, nearly all of the probability is at the end that is nearer to the mean.
        least_value = self.lower + 1 if self.family.is_discrete else self.lower
        nearer_end = np.where(is_in_lower_tail, self.upper, least_value)
        with np.errstate(all="ignore"):
            log_density_at_end = self.family.log_density(nearer_end, self.n, eta, k)
            log_density_at_end = log_density_at_end + self.family.constant(nearer_end, self.n)
        return np.where(is_tiny, np.fmin(log_density_at_end, log_probability), log_probability)

    def derivatives(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The first derivative of the log probability in η, and minus the second, by central differences."""
        steps = np.full(len(self.n), _ETA_STEP)
        before = self.log_probability(eta - steps, k)
        middle = self.log_probability(eta, k)
        after = self.log_probability(eta + steps, k)
        slope = (after - before) / (2 * _ETA_STEP)
        curvature = np.maximum(2 * middle - after - before, 0) / _ETA_STEP**2
        return slope, curvature
