"""y ~ Binomial(n, p) with logit p = eta or p = Φ(eta), and its one-trial case."""

from __future__ import annotations

import numpy as np
from scipy import special

from .. import remedies
from ..arrays import Array, Numbers
from ..errors import InputError, refuse_rows
from ..text.readings import Readings
from .family import Family


class Binomial(Family):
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
        refuse_rows(
            np.abs(n - n.round()) > 1e-6, n, "Trials must be whole numbers", "Round them, or use Poisson."
        )
        return super().check(y, n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * eta - n * np.logaddexp(0, eta)

    def constant(self, y: Array, n: Array) -> Array:
        return -special.betaln(y + 1, n - y + 1) - np.log(n + 1)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        p = special.expit(eta)
        return y - n * p, n * p * (1 - p)

    def tails(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return special.betainc(n - y, y + 1, self.rate(n, -eta)), special.betainc(
            y + 1, n - y, self.rate(n, eta)
        )

    def greatest(self, n: Array) -> Array:
        return n

    def variance(self, n: Array, eta: Array, k: Numbers) -> Array:
        p = self.rate(n, eta)
        return n * p * (1 - p)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Numbers) -> Array:
        return rng.binomial(np.ceil(n).astype(np.int64), np.nan_to_num(self.rate(n, eta))).astype(float)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.expit(eta)

    def guess(self, y: Array, n: Array) -> Array:
        return special.logit((y + 0.5) / (n + 1))


class Binary(Binomial):
    """One trial cannot tell an independent effect from chance, so there is none."""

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
        refuse_rows(
            np.abs(n - 1) > 0, n, "Binary values take no exposure", "Clear that field, or use Binomial."
        )
        return []


class BinomialProbit(Binomial):
    effect: str | None = None
    link_note = " (probit)"

    def log_density(self, y: Array, n: Array, eta: Array, k: Numbers) -> Array:
        return y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)

    def derivatives(self, y: Array, n: Array, eta: Array, k: Numbers) -> tuple[Array, Array]:
        up, down = (np.sqrt(2 / np.pi) / special.erfcx(sign * eta / np.sqrt(2)) for sign in (-1, 1))
        return y * up - (n - y) * down, y * up * (up + eta) + (n - y) * down * (down - eta)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.ndtr(eta)

    def guess(self, y: Array, n: Array) -> Array:
        return special.ndtri((y + 0.5) / (n + 1))


class BinaryProbit(Binary, BinomialProbit):
    pass
