"""What a family of non-Gaussian observations provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import refuse_rows
from ..inference.priors import Prior


class Family(ABC):
    """y is the observation, n its exposure or trials, eta the latent value and k the family's own parameter.

    ``own_effect`` adds an independent latent effect per place, for families with no dispersion of their own.
    ``effect`` names the exponential of a coefficient, where that has a meaning.
    """

    own_effect = False
    effect: str | None = "rate ratio"
    shape: tuple[str, Prior] | None = None
    needs_exposure = False

    def check(self, y: Array, n: Array) -> list[str]:
        """Refuse impossible values, and return any warnings. NaN is missing."""
        refuse_rows(
            y < 0, y, "Counts cannot be negative", "Correct them, or set them to NULL if they mean 'missing'."
        )
        refuse_rows(
            np.abs(y - y.round()) > 1e-6,
            y,
            "This family needs whole numbers",
            "Give counts, not rates, or use Poisson.",
        )
        return []

    @abstractmethod
    def log_density(self, y: Array, n: Array, eta: Array, k: Any) -> Array:
        """Without the terms that ``constant`` gives."""

    @abstractmethod
    def constant(self, y: Array, n: Array) -> Array: ...

    @abstractmethod
    def slopes(self, y: Array, n: Array, eta: Array, k: Any) -> tuple[Array, Array]:
        """The first derivative of the log density in eta, and minus the second."""

    @abstractmethod
    def variance(self, n: Array, eta: Array, k: Any) -> Array:
        """Of y."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Any) -> Array: ...

    def rate(self, n: Array, eta: Array) -> Array:
        """The mean of y / n."""
        return np.exp(eta)

    def guess(self, y: Any, n: Any) -> Any:
        """A finite latent value that suits the observation."""
        return np.log((y + 0.5) / n)
