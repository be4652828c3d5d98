"""Non-Gaussian observations, with their family."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Numbers, Rows, Values
from ..inference.parameters import ParameterSpace
from .family import Family
from .links import NODES, WEIGHTS
from .ranges import Ranges

_EVEN = np.linspace(-4, 4, 49)
_STRETCHED = np.sinh(_EVEN), np.log(np.cosh(_EVEN) * (_EVEN[1] - _EVEN[0]) / np.sqrt(2 * np.pi))
"""A trapezoid rule out to 27 SDs, with log weights: a range's likelihood can be a plateau on one side."""


class TiltedMoments(NamedTuple):
    """The log probability of each observation, and the first three cumulants of its latent value."""

    log_evidence: Array
    mean: Array
    variance: Array
    third: Array


@dataclass(frozen=True, eq=False)
class NonGaussianData:
    """The data of any non-Gaussian family, whole numbers or not, at the places marked ``observed``.

    Latent values run along the last axis. ``bounds`` has the ends of each range in two rows, which are equal
    for a value that is not censored. For one that is, ``y`` is merely typical.
    """

    family: Family
    observed: Array
    y: Array
    n: Array
    bounds: Array | None = None
    rows = slice(None)
    unit = 1.0

    @cached_property
    def censored(self) -> Array:
        return np.zeros(0, dtype=int) if self.bounds is None else np.flatnonzero(np.less(*self.bounds))

    @cached_property
    def _ranges(self) -> Ranges:
        lower, upper = np.asarray(self.bounds)[:, self.censored]
        return Ranges.of(self.family, lower, upper, self.n[self.censored].astype(float))

    def first_cavity(self) -> tuple[Array, Array]:
        return np.full(len(self.y), self.overall), np.ones(len(self.y))

    def declare(self, space: ParameterSpace) -> None:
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

    def parts(self) -> list[NonGaussianData]:
        found = []
        for family, rows, y in self.family.parts(self.y):
            observed = self.observed.copy()
            observed[self.observed] = rows
            # A censored value counts as present, so its range belongs to the last part.
            bounds = self.bounds[:, rows] if self.bounds is not None and family is self.family else None
            found.append(NonGaussianData(family, observed, y, self.n[rows], bounds))
        return found

    def at(self, rows: Rows) -> NonGaussianData:
        y, bounds = self.y[rows], None if self.bounds is None else self.bounds[:, rows]
        return NonGaussianData(self.family, np.ones(len(y), dtype=bool), y, self.n[rows], bounds)

    def muted(self, sites: Array, exposure: Array) -> NonGaussianData:
        """With an observation that says nothing at each of ``sites``. Both arguments cover every site."""
        kept, observed = ~sites[self.observed], self.observed | sites
        y = exposure * self.y[kept].sum() / self.n[kept].sum()
        y[self.observed & ~sites] = self.y[kept]
        bounds = np.where(sites, [[-np.inf], [np.inf]], y)
        if self.bounds is not None:
            bounds[:, self.observed & ~sites] = self.bounds[:, kept]
        return NonGaussianData(self.family, observed, y[observed], exposure[observed], bounds[:, observed])

    @cached_property
    def overall(self) -> float:
        """The latent value that suits all the data together."""
        return float(self.family.guess(self.y.sum(), self.n.sum()))

    @cached_property
    def _guess(self) -> Array:
        return self.family.guess(self.y, self.n)

    @cached_property
    def constant(self) -> Array:
        """What ``log_density`` leaves out."""
        constant = self.family.constant(self.y, self.n)
        constant[self.censored] = 0
        return constant

    def _of_censored(self, eta: Array) -> Array:
        return (eta + np.zeros(len(self.y)))[..., self.censored]

    def log_density(self, eta: Array, k: Numbers) -> Array:
        logs = self.family.log_density(self.y, self.n, eta, k)
        if len(self.censored):
            logs[..., self.censored] = self._ranges.log_chance(self._of_censored(eta), k)
        return logs

    def derivatives(self, eta: Array, k: Numbers) -> tuple[Array, Array]:
        slope, curvature = self.family.derivatives(self.y, self.n, eta, k)
        if len(self.censored):
            found = self._ranges.derivatives(self._of_censored(eta), k)
            slope[..., self.censored], curvature[..., self.censored] = found
        return slope, curvature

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
        steps, logs = _STRETCHED if len(self.censored) else (NODES, np.log(WEIGHTS) + NODES**2 / 2)
        nodes = centre + spread * steps[:, None]
        return nodes, logs[:, None] - (nodes - mean) ** 2 / (2 * variance) + np.log(
            spread / np.sqrt(variance)
        )

    def tilted(self, mean: Numbers, variance: Numbers, k: Numbers) -> TiltedMoments:
        """Each latent value, given its observation and a normal prior."""
        nodes, logs = self.quadrature(mean, variance, k)
        logs += self.log_density(nodes, k)
        highest = logs.max(axis=0)
        weights = np.exp(logs - highest)
        total = weights.sum(axis=0)
        centre = (weights * nodes).sum(axis=0) / total
        nodes -= centre
        weights *= nodes * nodes / total
        evidence = highest + np.log(total) + self.constant
        return TiltedMoments(evidence, centre, weights.sum(axis=0), (weights * nodes).sum(axis=0))

    def surprise(self, mean: Array, variance: Array, k: Numbers) -> Array:
        """Each observation's z-score under a normal prior for its η, as the signed root of the deviance."""
        eta, best = self.peak(mean, variance, k, 30)[0], self.peak(self._guess, 1e6, k, 30)[0]
        deviance = 2 * (self.log_density(best, k) - self.log_density(eta, k)) + (eta - mean) ** 2 / variance
        return np.sign(eta - mean) * np.sqrt(np.maximum(deviance, 0))
