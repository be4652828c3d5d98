"""The beta family, for proportions and percentages."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, Numbers
from ..errors import refuse_rows
from ..inference import priors
from .family import Family, FamilyValues

_EDGE = 1e-12
"""Keeps a mean away from 0 and 1, where the density has no finite value."""


class Beta(Family):
    """Proportions with mean μ = expit(η) and variance μ (1 − μ) / (1 + k) (Ferrari and Cribari-Neto 2004).

    That is y ~ Beta(a, b), with the shapes a = k μ and b = k (1 − μ).
    """

    effect: str | None = "odds ratio"
    is_discrete = False
    # 95% of this prior lies between 0.5 and 190. At a mean of a half, those give SDs from 0.4 down to 0.04.
    hyperparameter = ("precision", priors.lognormal(np.log(10), 1.5))

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = "Clear that field, or give the cases and the trials to Binomial."
        refuse_rows(np.abs(n - 1) > 0, n, "Proportions take no exposure", remedy)
        remedy = "Correct them, or use Gamma for amounts with no upper limit."
        refuse_rows((y < 0) | (y > 100), y, "Values must be proportions from 0 to 1, or percentages", remedy)
        return []

    def prepared(self, y: Array, are_percentages: bool) -> FamilyValues:
        """Turn percentages into proportions, and move 0 and 1 inwards, as they have no density."""
        notes = []
        unit = 100.0 if are_percentages or np.any(y > 1) else 1.0
        is_unit_guessed = unit > 1 and not are_percentages
        if is_unit_guessed and np.nanquantile(y, 0.9) <= 1:
            notes.append(
                f"{np.sum(y > 1)} value(s) are above 1, so all were read as percentages. If the rest are "
                "proportions, correct those."
            )
        y = y / unit

        distances_to_end = np.minimum(y, 1 - y)
        is_at_end = distances_to_end == 0
        if is_at_end.any():
            # Move by 1 / 2N for N values, as Smithson and Verkuilen (2006) do, but never past another value.
            value_count = np.count_nonzero(~np.isnan(y))
            nearest_other = distances_to_end[distances_to_end > 0].min(initial=1)
            margin = min(0.5 / value_count, nearest_other / 2)
            notes.append(
                f"{is_at_end.sum()} value(s) are exactly 0 or {unit:g}, which Beta cannot take, and were "
                f"moved inwards by {unit * margin:.2g}. If they are many, use Binomial or Hurdle gamma."
            )
            y = np.clip(y, margin, 1 - margin)
        return FamilyValues(y, unit, notes)

    def _shapes(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The shapes a = k μ and b = k (1 − μ)."""
        a = k * np.maximum(special.expit(eta), _EDGE)
        b = k * np.maximum(special.expit(-eta), _EDGE)
        return a, b

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        a, b = self._shapes(eta, k)
        return a * np.log(y) + b * np.log1p(-y) - special.betaln(a, b)

    def constant(self, y: Array, n: Array) -> Array:
        return -np.log(y) - np.log1p(-y)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        """The first derivative of the log density in η, and minus the second.

        Far from its peak the log density can be slightly convex. There the second derivative is taken as 0.
        """
        a, b = self._shapes(eta, k)
        # This is da/dη, which is also −db/dη.
        shape_slope = a * b / k
        gradient = shape_slope * (special.logit(y) - special.digamma(a) + special.digamma(b))
        expected_information = shape_slope**2 * (special.polygamma(1, a) + special.polygamma(1, b))
        observed_information = expected_information - gradient * (b - a) / k
        return gradient, np.maximum(observed_information, 0)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        a, b = self._shapes(eta, k)
        return special.betainc(a, b, y), special.betainc(b, a, 1 - y)

    def greatest(self, n: Array) -> Array:
        return np.ones(n.shape)

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        return special.expit(eta) * special.expit(-eta) / (1 + k)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        a, b = self._shapes(np.nan_to_num(eta), k)
        return rng.beta(a, b)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.expit(eta)

    def guess(self, y: Array, n: Array) -> Array:
        return special.logit(y / n)
