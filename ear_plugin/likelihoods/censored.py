"""Gaussian values that are known only to lie in a range, such as those below a detection limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, Numbers, Values
from .non_gaussian import TiltedMoments

_OPEN_END = 1e8
"""In SDs. It replaces an infinite end, so that sums and products of the ends are never NaN."""
_NARROW_RANGE = 1e-3
"""In SDs. In a narrower range, rounding spoils the exact moments."""
_FAR_TAIL = -30
"""In SDs. Rounding also spoils them in a range that ends below this."""


def _standardised_ranges(
    mean: Numbers, sd: Numbers, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The ends a < b of each range in SDs from the mean, and a sign.

    Φ keeps its precision only in the lower tail. So a range whose middle is above the mean is mirrored, and
    has the sign −1. A standardised value z in a range stands for mean + sd × sign × z.
    """
    a = np.clip((lower - mean) / sd, -_OPEN_END, _OPEN_END)
    b = np.clip((upper - mean) / sd, -_OPEN_END, _OPEN_END)
    is_mirrored = a + b > 0
    sign = np.where(is_mirrored, -1.0, 1.0)
    return np.where(is_mirrored, -b, a), np.where(is_mirrored, -a, b), sign


def truncated_moments(mean: Numbers, variance: Numbers, lower: Array, upper: Array) -> TiltedMoments:
    """The log probability that a normal value lies in each range, and its mean and variance given that.

    With the standardised ends a and b, the probability is Z = Φ(b) − Φ(a). The standardised value then has
    the mean m = (φ(a) − φ(b)) / Z and the variance 1 + (a φ(a) − b φ(b)) / Z − m². The third cumulant is not
    computed, and is given as 0.
    """
    sd = np.sqrt(variance)
    a, b, sign = _standardised_ranges(mean, sd, lower, upper)
    log_below_b = special.log_ndtr(b)
    share_above_a = -np.expm1(special.log_ndtr(a) - log_below_b)
    log_probability = log_below_b + np.log(np.maximum(share_above_a, 1e-300))

    # In a narrow range the value is nearly uniform, and in a far tail it is nearly exponential. These
    # approximations have the right limit in both cases.
    width = np.maximum(b - a, 1e-12)
    limiting_mean = b - 1 / np.hypot(b, 2 / width)
    limiting_variance = 1 / (b * b + 12 / width**2)
    needs_limit = (width < _NARROW_RANGE) | (b < _FAR_TAIL)

    # These are φ(a) / Z and φ(b) / Z. The cap on the exponent prevents an overflow where the limit is used.
    exponents = np.minimum(-(np.array([a, b]) ** 2) / 2 - log_probability, 30)
    density_at_a, density_at_b = np.exp(exponents) / np.sqrt(2 * np.pi)
    standard_mean = np.where(needs_limit, limiting_mean, density_at_a - density_at_b)
    exact_variance = 1 + a * density_at_a - b * density_at_b - standard_mean**2
    least_variance = 1e-3 * np.minimum(limiting_variance, 1)
    standard_variance = np.where(needs_limit, limiting_variance, np.clip(exact_variance, least_variance, 1))
    return TiltedMoments(
        log_evidence=log_probability,
        mean=mean + sd * sign * standard_mean,
        variance=variance * standard_variance,
        third=np.zeros(len(a)),
    )


def draw_truncated(mean: Array, sd: Array, lower: Array, upper: Array, rng: np.random.Generator) -> Array:
    """Draw one normal value within each range, by inverting the distribution function.

    A range so far out that its probability underflows gives its end that is nearest to the mean.
    """
    a, b, sign = _standardised_ranges(mean, sd, lower, upper)
    below_a = special.ndtr(a)
    probability = below_a + rng.random(len(a)) * (special.ndtr(b) - below_a)
    standard_draw = np.where(probability > 0, np.clip(special.ndtri(probability), a, b), b)
    return mean + sd * sign * standard_draw


@dataclass(frozen=True, eq=False)
class CensoredData:
    """The censored ones among some Gaussian observations, on the latent scale.

    The observations at the sorted indices ``rows`` lie between ``lower`` and ``upper``, with their noise
    included. ``typical`` is a value within each range, and ``unit`` is the variance of all the data.
    Expectation propagation uses this class and ``NonGaussianData`` through the same methods.
    """

    rows: Array
    lower: Array
    upper: Array
    typical: Array
    unit: float

    def at(self, rows: Array) -> CensoredData:
        """The censored values among the observations at the indices ``rows``, numbered within that subset."""
        positions = np.searchsorted(self.rows, rows)
        # The −1 matches nothing. It is there for the rows that come after the last censored one.
        is_censored = np.append(self.rows, -1)[positions] == rows
        kept = positions[is_censored]
        return CensoredData(
            np.flatnonzero(is_censored), self.lower[kept], self.upper[kept], self.typical[kept], self.unit
        )

    def first_cavity(self) -> tuple[Array, Array]:
        """The mean and the variance of each value from which expectation propagation starts."""
        return self.typical, np.full(len(self.rows), self.unit)

    def hyperparameter(self, values: Values) -> Array:
        """A placeholder, as censoring has no parameter of its own."""
        return np.ones(1)

    def tilted(self, mean: Numbers, variance: Numbers, k: Numbers) -> TiltedMoments:
        """The moments of each value, given its range and a normal prior. ``k`` is not used."""
        return truncated_moments(mean, variance, self.lower, self.upper)
