"""The binomial family and its case of one trial, each under the logit or the probit link."""

from __future__ import annotations

import numpy as np
from scipy import special

from .. import remedies
from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..text.readings import Readings
from .family import Family, is_fractional


class Binomial(Family):
    """Cases among n trials: y ~ Binomial(n, p), with logit p = η."""

    has_iid_effect = True
    effect: str | None = "odds ratio"

    def linked(self, link: str) -> Family:
        return BinomialProbit() if link == "probit" else self

    def without_exposure(self) -> list[str]:
        raise InputError(
            "The Binomial family needs the number of trials. For values of 0 and 1, use Binary. "
            + remedies.suggest(remedies.EXPOSURE)
        )

    def check(self, y: Array, n: Array) -> list[str]:
        remedy = "Check that the two fields are not swapped, or use Poisson."
        refuse_rows((y > n) & (n > 0), y, "Cases cannot be above the number of trials", remedy)
        refuse_rows(is_fractional(n), n, "Trials must be whole numbers", "Round them, or use Poisson.")
        return super().check(y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * eta - n * np.logaddexp(0, eta)

    def constant(self, y: Array, n: Array) -> Array:
        """The log of the binomial coefficient."""
        return -special.betaln(y + 1, n - y + 1) - np.log(n + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        p = special.expit(eta)
        return y - n * p, n * p * (1 - p)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        # Both links are symmetric, so the rate at −η is 1 − p.
        at_most = special.betainc(n - y, y + 1, self.rate(n, -eta))
        above = special.betainc(y + 1, n - y, self.rate(n, eta))
        return at_most, above

    def greatest(self, n: Array) -> Array:
        return n

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        p = self.rate(n, eta)
        return n * p * (1 - p)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        trials = np.ceil(n).astype(np.int64)
        p = np.nan_to_num(self.rate(n, eta))
        return rng.binomial(trials, p).astype(float)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.expit(eta)

    def guess(self, y: Array, n: Array) -> Array:
        """The empirical logit, which is finite even if none or all of the trials are cases."""
        return special.logit((y + 0.5) / (n + 1))


class Binary(Binomial):
    """Values of 0 or 1. One trial cannot tell an independent effect from chance, so there is none."""

    has_iid_effect = False

    def linked(self, link: str) -> Family:
        return BinaryProbit() if link == "probit" else self

    def without_exposure(self) -> list[str]:
        return []

    def typical(self, readings: Readings, n: Array) -> Array:
        remedy = "Recode them as 0 or 1, or use another family."
        refuse_rows(readings.censored, readings.typical, "Binary values cannot be limits or ranges", remedy)
        return readings.lower

    def check(self, y: Array, n: Array) -> list[str]:
        is_other = ~np.isin(np.nan_to_num(y), (0, 1))
        refuse_rows(is_other, y, "Binary values must be 0 or 1", "Recode them, or use another family.")
        remedy = "Clear that field, or use Binomial."
        refuse_rows(np.abs(n - 1) > 0, n, "Binary values take no exposure", remedy)
        return []


def _inverse_mills_ratio(x: Array) -> Array:
    """φ(x) / Φ(x), the derivative of log Φ(x), in a form that does not underflow in the lower tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


class BinomialProbit(Binomial):
    """Cases among n trials: y ~ Binomial(n, p), with p = Φ(η)."""

    effect: str | None = None
    link_note = " (probit)"

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        case_slope = _inverse_mills_ratio(eta)
        non_case_slope = _inverse_mills_ratio(-eta)
        non_cases = n - y
        slope = y * case_slope - non_cases * non_case_slope
        case_curvature = y * case_slope * (case_slope + eta)
        non_case_curvature = non_cases * non_case_slope * (non_case_slope - eta)
        return slope, case_curvature + non_case_curvature

    def rate(self, n: Array, eta: Array) -> Array:
        return special.ndtr(eta)

    def guess(self, y: Array, n: Array) -> Array:
        """The empirical probit, which is finite even if none or all of the trials are cases."""
        return special.ndtri((y + 0.5) / (n + 1))


class BinaryProbit(Binary, BinomialProbit):
    """Values of 0 or 1, with P(y = 1) = Φ(η)."""
