"""Non-Gaussian observations, with their family."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Numbers, Values
from ..inference.parameters import Space
from .family import Family
from .links import NODES, WEIGHTS


class Tilted(NamedTuple):
    """The log probability of each observation, and the first three cumulants of its latent value."""

    log_evidence: Array
    mean: Array
    variance: Array
    third: Array


@dataclass(frozen=True, eq=False)
class Counts:
    """The data of any non-Gaussian family, whole numbers or not, at the places marked ``observed``.

    Latent values run along the last axis.
    """

    family: Family
    observed: Array
    y: Array
    n: Array

    def declare(self, space: Space) -> None:
        """A search starts where the family explains all the scatter about one rate.

        From less scatter than that, a rough field takes up the rest and may never give it back.
        """
        if self.family.hyperparameter:
            (name, prior), scores = self.family.hyperparameter, np.linspace(-3, 0, 13)
            heights = [
                self.log_density(np.array(self.overall), prior.quantile(x)).sum() - x**2 / 2 for x in scores
            ]
            space.add(name, prior, start=float(scores[np.argmax(heights)]))

    def hyperparameter(self, values: Values) -> Array:
        """The family's own parameter, with a last axis of length one."""
        return np.asarray(values[self.family.hyperparameter[0]] if self.family.hyperparameter else 1.0)[
            ..., None
        ]

    def parts(self) -> list[Counts]:
        found = []
        for family, rows, y in self.family.parts(self.y):
            observed = self.observed.copy()
            observed[self.observed] = rows
            found.append(Counts(family, observed, y, self.n[rows]))
        return found

    def at(self, rows: Array) -> Counts:
        return Counts(self.family, np.ones(len(rows), dtype=bool), self.y[rows], self.n[rows])

    @cached_property
    def overall(self) -> float:
        """The latent value that suits all the data together."""
        return float(self.family.guess(self.y.sum(), self.n.sum()))

    @cached_property
    def _guess(self) -> Array:
        return self.family.guess(self.y, self.n)

    def log_density(self, eta: Array, k: Numbers) -> Array:
        return self.family.log_density(self.y, self.n, eta, k)

    def derivatives(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        return self.family.derivatives(self.y, self.n, eta, k)

    def peak(self, mean: Numbers, variance: Numbers, k: Numbers, steps: int) -> tuple[Array, Array]:
        """The mode and the SD there of each likelihood times a normal prior, by Newton's method."""
        slope, curvature = self.derivatives(self._guess, k)
        eta = (curvature * self._guess + slope + mean / variance) / (curvature + 1 / variance)
        for _ in range(steps):
            slope, curvature = self.derivatives(eta, k)
            eta += np.clip((slope + (mean - eta) / variance) / (curvature + 1 / variance), -1.5, 1.5)
        return eta, (curvature + 1 / variance) ** -0.5

    def quadrature(self, mean: Numbers, variance: Numbers, k: Numbers) -> tuple[Array, Array]:
        """Adaptive Gauss–Hermite: nodes at each peak plus z SDs, and log weights for the normal prior."""
        centre, spread = self.peak(mean, variance, k, 12)
        nodes = centre + spread * NODES[:, None]
        return nodes, (np.log(WEIGHTS) + NODES**2 / 2)[:, None] - (nodes - mean) ** 2 / (
            2 * variance
        ) + np.log(spread / np.sqrt(variance))

    def tilted(self, mean: Numbers, variance: Numbers, k: Numbers) -> Tilted:
        """Each latent value, given its observation and a normal prior."""
        nodes, logs = self.quadrature(mean, variance, k)
        logs += self.log_density(nodes, k)
        highest = logs.max(axis=0)
        weights = np.exp(logs - highest)
        total = weights.sum(axis=0)
        centre = (weights * nodes).sum(axis=0) / total
        nodes -= centre
        weights *= nodes * nodes / total
        evidence = highest + np.log(total) + self.family.constant(self.y, self.n)
        return Tilted(evidence, centre, weights.sum(axis=0), (weights * nodes).sum(axis=0))
