"""What a family of non-Gaussian observations provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .. import remedies
from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..inference.priors import Prior
from ..text.readings import Readings


class FamilyValues(NamedTuple):
    """Values on the family's own scale. Predictions times ``unit`` are on that of the data."""

    values: Array
    unit: float
    notes: list[str]


class Family(ABC):
    """y is the observation, n its exposure or trials, eta the latent value and k the family's own parameter.

    k is the one that ``hyperparameter`` declares, or else 1.
    ``has_iid_effect`` adds an independent latent effect per place, for families with no dispersion of their
    own. ``effect`` names the exponential of a coefficient, where that has a meaning. ``check`` refuses all
    but whole numbers from 0 up, unless it is overridden.
    """

    has_iid_effect = False
    effect: str | None = "rate ratio"
    hyperparameter: tuple[str, Prior] | None = None
    counts_events = False
    """Whether the mean is in proportion to the exposure, so that a map without one misleads."""
    link_note = ""
    is_discrete = True

    def linked(self, link: str) -> Family:
        """The family under the user's link for probabilities, if it has any."""
        return self

    def without_exposure(self) -> list[str]:
        """Refuse, or return any warnings."""
        warning = (
            "No exposure was given, so the map shows counts and not risk: a place with more people or "
            "effort comes out higher. That does no harm if all places have the same. "
            + remedies.suggest(remedies.EXPOSURE)
        )
        return [warning] if self.counts_events else []

    def typical(self, readings: Readings, n: Array) -> Array:
        """The values, with a possible one near the middle of each range."""
        censored = readings.censored
        if not censored.any():
            return readings.lower
        # Shares may still be percentages here.
        lower, upper = (
            np.maximum(readings.lower, 0),
            np.fmin(readings.upper, self.greatest(n) if self.is_discrete else np.inf),
        )
        if self.is_discrete:
            lower, upper = np.ceil(lower), np.floor(upper)
        is_empty = censored & (n > 0) & ((lower > upper) if self.is_discrete else (lower >= upper))
        ends = np.where(np.isfinite(readings.upper), readings.upper, readings.lower).round(9) + 0.0
        refuse_rows(is_empty, ends, "Some limits leave no possible value", "Correct them, or the exposure.")
        middle = (lower + np.where(upper < np.inf, upper, lower)) / 2
        return np.where(
            censored, np.ceil(middle) if self.is_discrete else np.maximum(middle, 1e-9), readings.lower
        )

    def censoring_notes(self, readings: Readings) -> list[str]:
        if (
            self.is_discrete
            and np.any(readings.upper == 0)
            and np.any(readings.censored & (readings.lower <= 0))
        ):
            return [
                "Some counts are shown as 0, but the hidden ones were allowed to be 0 as well. If a zero is "
                "never hidden, start their range at 1, as in 1-9."
            ]
        return []

    def prepared(self, y: Array, are_percentages: bool) -> FamilyValues:
        return FamilyValues(y, 1.0, [])

    def parts(self, y: Array) -> list[tuple[Family, Array, Array]]:
        """For each linear predictor: its family, which observations it sees, and their values."""
        return [(self, np.ones(len(y), dtype=bool), y)]

    def check(self, y: Array, n: Array) -> list[str]:
        """Refuse impossible values, and return any warnings. NaN is missing."""
        refuse_rows(
            y < 0, y, "Counts cannot be negative", "Correct them, or set them to NULL if they mean 'missing'."
        )
        remedy = "Give counts, not rates, or use Poisson."
        refuse_rows(np.abs(y - y.round()) > 1e-6, y, "This family needs whole numbers", remedy)
        return []

    @abstractmethod
    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        """Without the terms that ``constant`` gives."""

    @abstractmethod
    def constant(self, y: Array, n: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The first derivative of the log density in eta, and minus the second."""

    @abstractmethod
    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        """Of y."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array: ...

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The probabilities of at most ``y`` and of more, for y from 0 to below ``greatest``."""
        raise InputError("This family cannot take limits or ranges. Give numbers, or choose another family.")

    def greatest(self, n: Array) -> Array:
        return np.full(n.shape, np.inf)

    def rate(self, n: Array, eta: Array) -> Array:
        """The mean of y / n."""
        return np.exp(eta)

    def guess(self, y: Array, n: Array) -> Array:
        """A finite latent value that suits the observation."""
        return np.log((y + 0.5) / n)

    def log_rate_slope(self, n: Array, eta: Array) -> Array:
        return np.log(self.rate(n, eta + 1e-4) / self.rate(n, eta - 1e-4)) / 2e-4
