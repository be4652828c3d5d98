"""What a family of non-Gaussian observations provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Numbers
from ..errors import refuse_rows
from ..inference.priors import Prior


class Prepared(NamedTuple):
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

    def linked(self, link: str) -> Family:
        """The family under the user's link for probabilities, if it has any."""
        return self

    def without_exposure(self) -> list[str]:
        """Refuse, or return any warnings."""
        warning = (
            "No exposure was given, so the map shows counts and not risk: a place with more people or "
            "effort comes out higher. Unless all places have the same, give that as the exposure."
        )
        return [warning] if self.counts_events else []

    def prepared(self, y: Array) -> Prepared:
        return Prepared(y, 1.0, [])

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

    def rate(self, n: Array, eta: Array) -> Array:
        """The mean of y / n."""
        return np.exp(eta)

    def guess(self, y: Array, n: Array) -> Array:
        """A finite latent value that suits the observation."""
        return np.log((y + 0.5) / n)

    def log_rate_slope(self, n: Array, eta: Array) -> Array:
        return np.log(self.rate(n, eta + 1e-4) / self.rate(n, eta - 1e-4)) / 2e-4
