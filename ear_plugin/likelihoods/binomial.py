"""y ~ Binomial(n, p) with logit p = eta, and its one-trial case."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from ..errors import refuse_rows
from .family import Family


class Binomial(Family):
    own_effect = True
    effect: str | None = "odds ratio"
    needs_exposure = True

    def check(self, y: Array, n: Array) -> list[str]:
        refuse_rows(
            (y > n) & (n > 0),
            y,
            "Cases cannot be above the number of trials",
            "Check that the two fields are not swapped, or use Poisson.",
        )
        refuse_rows(
            np.abs(n - n.round()) > 1e-6, n, "Trials must be whole numbers", "Round them, or use Poisson."
        )
        return super().check(y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Any) -> Array:
        return y * eta - n * np.logaddexp(0, eta)

    def constant(self, y: Array, n: Array) -> Array:
        return -special.betaln(y + 1, n - y + 1) - np.log(n + 1)

    def slopes(self, y: Array, n: Array, eta: Array, k: Any) -> tuple[Array, Array]:
        p = special.expit(eta)
        return y - n * p, n * p * (1 - p)

    def variance(self, n: Array, eta: Array, k: Any) -> Array:
        p = self.rate(n, eta)
        return n * p * (1 - p)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Any) -> Array:
        return rng.binomial(np.ceil(n).astype(np.int64), np.nan_to_num(self.rate(n, eta))).astype(float)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.expit(eta)

    def guess(self, y: Any, n: Any) -> Any:
        return special.logit((y + 0.5) / (n + 1))


class Binary(Binomial):
    """One trial cannot tell an independent effect from chance, so there is none."""

    own_effect = False
    needs_exposure = False

    def check(self, y: Array, n: Array) -> list[str]:
        refuse_rows(
            (y < 0) | (y * (1 - y) > 0) | (y > 1),
            y,
            "Binary values must be 0 or 1",
            "Recode them, or use another family.",
        )
        refuse_rows(
            np.abs(n - 1) > 0, n, "Binary values take no exposure", "Clear that field, or use Binomial."
        )
        return []
