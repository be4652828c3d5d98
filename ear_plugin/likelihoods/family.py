"""The interface of a family of non-Gaussian observations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .. import remedies
from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..inference.priors import Prior
from ..text.readings import Readings

NO_OVERDISPERSION = 1e6
"""A value of k so large that a negative binomial count is in effect a Poisson count."""
_LEAST_AMOUNT = 1e-9
"""The least value that represents a censored amount, as a continuous family has no density at zero."""
_ETA_STEP = 1e-4
"""The step in η of a numerical derivative."""


class FamilyValues(NamedTuple):
    """Values on a family's own scale, with notes on any that were changed.

    Predictions times ``unit`` are on the scale of the data. It is 100 for percentages.
    """

    values: Array
    unit: float
    notes: list[str]


class FamilyPart(NamedTuple):
    """One linear predictor of a family: its likelihood, a mask of the values that it fits, and its data."""

    family: Family
    is_fitted: Array
    y: Array


def is_fractional(values: Array) -> Array:
    """Mark the values that are not whole numbers, allowing for rounding error. NaN is not marked."""
    return np.abs(values - values.round()) > 1e-6


class Family(ABC):
    """The distribution of an observation given its latent value. The defaults suit counts with a log link.

    The methods share four arguments, which broadcast against each other:

    - ``y`` is the observation.
    - ``n`` is its exposure, or its number of trials.
    - ``eta`` is the linear predictor η.
    - ``k`` is the parameter that ``hyperparameter`` declares. It is 1 for a family that has none.
    """

    has_iid_effect = False
    """Whether each place gets an independent latent effect, as the family has no dispersion of its own."""
    effect: str | None = "rate ratio"
    """The name for the exponential of a coefficient, or None if that has no meaning."""
    hyperparameter: tuple[str, Prior] | None = None
    """The name and the default prior of k."""
    counts_events = False
    """Whether the mean is in proportion to the exposure, so that a map without one misleads."""
    link_note = ""
    """What follows the family's name in the report, if its link is not the default."""
    is_discrete = True

    def linked(self, link: str) -> Family:
        """This family under the "logit" or the "probit" link. One with no probability ignores the choice."""
        return self

    def without_exposure(self) -> list[str]:
        """The warnings for data that come with no exposure. A family that needs one raises ``InputError``."""
        if not self.counts_events:
            return []
        return [
            "No exposure was given, so the map shows counts and not risk: a place with more people or "
            "effort comes out higher. That does no harm if all places have the same. "
            + remedies.suggest(remedies.EXPOSURE)
        ]

    def typical(self, readings: Readings, n: Array) -> Array:
        """The values, where each censored one is replaced by a possible value near the middle of its range.

        A range with no upper end gives its lower end. A range that holds no possible value is refused.
        """
        is_censored = readings.censored
        if not is_censored.any():
            return readings.lower
        lower = np.maximum(readings.lower, 0)
        if self.is_discrete:
            lower = np.ceil(lower)
            upper = np.floor(np.fmin(readings.upper, self.greatest(n)))
            is_empty = lower > upper
        else:
            # Proportions may still be percentages here, so ``greatest`` does not apply.
            upper = np.fmin(readings.upper, np.inf)
            is_empty = lower >= upper

        limits = np.where(np.isfinite(readings.upper), readings.upper, readings.lower)
        # A strict limit lies one float away from the number that was written. Adding 0 turns −0 into 0.
        written_limits = limits.round(9) + 0.0
        refuse_rows(
            is_censored & (n > 0) & is_empty,
            written_limits,
            "Some limits leave no possible value",
            "Correct them, or the exposure.",
        )

        middle = (lower + np.where(upper < np.inf, upper, lower)) / 2
        possible = np.ceil(middle) if self.is_discrete else np.maximum(middle, _LEAST_AMOUNT)
        return np.where(is_censored, possible, readings.lower)

    def censoring_notes(self, readings: Readings) -> list[str]:
        """The warnings about how the censored values were read."""
        if not self.is_discrete:
            return []
        shows_zeros = np.any(readings.upper == 0)
        may_hide_zeros = np.any(readings.censored & (readings.lower <= 0))
        if shows_zeros and may_hide_zeros:
            return [
                "Some counts are shown as 0, but the hidden ones were allowed to be 0 as well. If a zero is "
                "never hidden, start their range at 1, as in 1-9."
            ]
        return []

    def prepared(self, y: Array, are_percentages: bool) -> FamilyValues:
        """Bring the values to the family's own scale. ``are_percentages`` means that they had a % sign."""
        return FamilyValues(y, 1.0, [])

    def parts(self, y: Array) -> list[FamilyPart]:
        """Divide the data among the linear predictors. A hurdle has two, and every other family has one."""
        return [FamilyPart(self, np.ones(len(y), dtype=bool), y)]

    def check(self, y: Array, n: Array) -> list[str]:
        """Refuse impossible values, and return any warnings. NaN means a missing value.

        By default, only whole numbers from 0 upwards are possible.
        """
        remedy = "Correct them, or set them to NULL if they mean 'missing'."
        refuse_rows(y < 0, y, "Counts cannot be negative", remedy)
        remedy = "Give counts, not rates, or use Poisson."
        refuse_rows(is_fractional(y), y, "This family needs whole numbers", remedy)
        return []

    @abstractmethod
    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        """The log density of y, without the terms that ``constant`` gives."""

    @abstractmethod
    def constant(self, y: Array, n: Array) -> Array:
        """The terms of the log density that depend on neither η nor k."""

    @abstractmethod
    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The first derivative of the log density in η, and minus the second."""

    @abstractmethod
    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        """The variance of y."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        """A random observation for each η, as floats."""

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """P(Y ≤ y) and P(Y > y), for y from 0 to below ``greatest``.

        Each is computed directly, as one minus the other would lose a small probability to rounding.
        """
        raise InputError("This family cannot take limits or ranges. Give numbers, or choose another family.")

    def greatest(self, n: Array) -> Array:
        """The greatest possible value of y."""
        return np.full(n.shape, np.inf)

    def rate(self, n: Array, eta: Array) -> Array:
        """The mean of y / n."""
        return np.exp(eta)

    def guess(self, y: Array, n: Array) -> Array:
        """An estimate of η from one observation. Adding a half to a count keeps it finite at zero."""
        return np.log((y + 0.5) / n)

    def log_rate_slope(self, n: Array, eta: Array) -> Array:
        """The derivative of the log of ``rate`` in η, by a central difference."""
        return np.log(self.rate(n, eta + _ETA_STEP) / self.rate(n, eta - _ETA_STEP)) / (2 * _ETA_STEP)
