"""Non-Gaussian observations, with their family."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array, Values
from ..inference.parameters import Space
from .family import Family
from .links import NODES, WEIGHTS


@dataclass(frozen=True, eq=False)
class Counts:
    """``y`` and ``n`` are for the places marked ``observed``. Latent values run along the last axis."""

    family: Family
    observed: Array
    y: Array
    n: Array

    def declare(self, space: Space) -> None:
        if self.family.shape:
            space.add(*self.family.shape)

    def shape(self, values: Values) -> Any:
        return np.asarray(values[self.family.shape[0]])[..., None] if self.family.shape else None

    @cached_property
    def overall(self) -> float:
        """The latent value that suits all the data together."""
        return float(self.family.guess(self.y.sum(), self.n.sum()))

    @cached_property
    def _guess(self) -> Array:
        return self.family.guess(self.y, self.n)

    def log_density(self, eta: Array, k: Any) -> Array:
        return self.family.log_density(self.y, self.n, eta, k)

    def slopes(self, eta: Array, k: Any) -> tuple[Array, Array]:
        return self.family.slopes(self.y, self.n, eta, k)

    def peak(self, mean: Any, variance: Any, k: Any, steps: int) -> tuple[Array, Array]:
        """The mode and the SD there of each likelihood times a normal prior, by Newton's method."""
        slope, curvature = self.slopes(self._guess, k)
        eta = (curvature * self._guess + slope + mean / variance) / (curvature + 1 / variance)
        for _ in range(steps):
            slope, curvature = self.slopes(eta, k)
            eta += np.clip((slope + (mean - eta) / variance) / (curvature + 1 / variance), -1.5, 1.5)
        return eta, (curvature + 1 / variance) ** -0.5

    def quadrature(self, mean: Any, variance: Any, k: Any) -> tuple[Array, Array]:
        """Nodes about each peak, and log weights that integrate against the normal prior."""
        centre, spread = self.peak(mean, variance, k, 12)
        nodes = centre + spread * NODES[:, None]
        return nodes, (np.log(WEIGHTS) + NODES**2 / 2)[:, None] - (nodes - mean) ** 2 / (
            2 * variance
        ) + np.log(spread / np.sqrt(variance))

    def tilted(self, mean: Any, variance: Any, k: Any) -> tuple[Array, Array]:
        """The mean and variance of each latent value, given its observation and a normal prior."""
        nodes, logs = self.quadrature(mean, variance, k)
        weights = special.softmax(logs + self.log_density(nodes, k), axis=0)
        centre = (weights * nodes).sum(axis=0)
        return centre, (weights * (nodes - centre) ** 2).sum(axis=0)
