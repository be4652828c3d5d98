"""The binomial families with p = Φ(eta)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array
from .binomial import Binary, Binomial


class BinomialProbit(Binomial):
    effect: str | None = None

    def log_density(self, y: Array, n: Array, eta: Array, k: Any) -> Array:
        return y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)

    def slopes(self, y: Array, n: Array, eta: Array, k: Any) -> tuple[Array, Array]:
        up, down = (np.sqrt(2 / np.pi) / special.erfcx(sign * eta / np.sqrt(2)) for sign in (-1, 1))
        return y * up - (n - y) * down, y * up * (up + eta) + (n - y) * down * (down - eta)

    def rate(self, n: Array, eta: Array) -> Array:
        return special.ndtr(eta)

    def guess(self, y: Any, n: Any) -> Any:
        return special.ndtri((y + 0.5) / (n + 1))


class BinaryProbit(Binary, BinomialProbit):
    pass
