"""Whether a count is above zero: the presence half of a hurdle model.

More exposure makes presence likelier.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from .binomial import Binary
from .family import Family
from .probit import BinaryProbit

_ONE = np.ones(1)


class Presence(Family):
    """Binary, with the log of the exposure added to eta on the logit scale."""

    def __init__(self, *, probit: bool) -> None:
        self._binary, self._slope = (BinaryProbit(), 1 / 1.7) if probit else (Binary(), 1.0)
        self.effect = self._binary.effect

    def _shifted(self, n: Array, eta: Array) -> Array:
        return eta + self._slope * np.log(n)

    def log_density(self, y: Array, n: Array, eta: Array, k: Any) -> Array:
        return self._binary.log_density(y, _ONE, self._shifted(n, eta), k)

    def constant(self, y: Array, n: Array) -> Array:
        return np.zeros(y.shape)

    def slopes(self, y: Array, n: Array, eta: Array, k: Any) -> tuple[Array, Array]:
        return self._binary.slopes(y, _ONE, self._shifted(n, eta), k)

    def variance(self, n: Array, eta: Array, k: Any) -> Array:
        return self._binary.variance(_ONE, self._shifted(n, eta), k)

    def draw(self, rng: np.random.Generator, n: Array, eta: Array, k: Any) -> Array:
        return self._binary.draw(rng, _ONE, self._shifted(n, eta), k)

    def rate(self, n: Array, eta: Array) -> Array:
        return self._binary.rate(_ONE, self._shifted(n, eta)) / n

    def guess(self, y: Any, n: Any) -> Any:
        return self._slope * np.log((y + 0.5) / n)
