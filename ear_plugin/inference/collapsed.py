"""Samplers for the few parameters left once the field and the coefficients are integrated out."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np

from ..arrays import Array
from ..progress import Monitor
from .diagnostics import diagnose_weighted
from .mode import Mode
from .posterior import CHAINS, Effort, Posterior, Table, run_chains
from .proposals import Proposal

Extras = Callable[[np.random.Generator], Array]
Target = Callable[[Array], tuple[float, Extras]]
"""Gives the log density of some scores, and a way to draw what was integrated out there."""
Describe = Callable[[Array], tuple[Array, Table]]


@dataclass
class _Pool:
    """All independent proposals so far, weighted as draws from the mixture of their sources."""

    target: Target
    proposal: Proposal
    sources: list[tuple[int, Proposal]] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    densities: list[float] = field(default_factory=list)
    extras: list[Extras] = field(default_factory=list)

    def grow(self, count: int, rng: np.random.Generator, monitor: Monitor) -> None:
        for point in monitor.each(list(self.proposal.draw(count, rng))):
            density, extras = self.target(point)
            self.points.append(point)
            self.densities.append(density)
            self.extras.append(extras)
        self.sources.append((count, self.proposal))

    def weights(self, power: float = 1.0) -> Array:
        points = np.array(self.points)
        parts = [np.log(count) + source.log_density(points) for count, source in self.sources]
        logs = np.array(self.densities) - np.logaddexp.reduce(parts, axis=0)
        weights = np.exp(power * (logs - logs.max())) + 1e-300
        return weights / weights.sum()

    def size(self, power: float = 1.0) -> float:
        return float(1 / np.sum(self.weights(power) ** 2))

    def adapt(self, rng: np.random.Generator) -> None:
        # Flattened weights stop a handful of draws from collapsing the proposal.
        power, wanted = 1.0, min(4 * len(self.points[0]) + 10, len(self.points) / 4)
        while power > 0.01 and self.size(power) < wanted:
            power *= 0.7
        self.proposal = self.proposal.refit(np.array(self.points), self.weights(power), rng)


def sample_metropolis(
    target: Target, mode: Mode, describe: Describe, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Independence Metropolis from a fitted mixture, with random-walk steps to leave sticky tails."""
    dimension = len(mode.position)
    if not dimension:
        extras = target(mode.position)[1]
        return run_chains(
            "exact draws (all covariance parameters are fixed)",
            lambda: np.array([extras(rng) for _ in range(CHAINS)]),
            describe,
            effort,
            monitor,
        )
    pool = _Pool(target, Proposal.around(mode.position, mode.axes))
    for attempt in range(8):
        pool.grow(30 * dimension + 20, rng, monitor.span(0.03 * attempt, 0.03 * (attempt + 1)))
        pool.adapt(rng)
        if attempt and pool.size() > dimension * (dimension + 12) * min(1.5, effort.ess / 300):
            break
    chains = _Chains(pool, rng)
    return run_chains(
        "collapsed Metropolis sampling", chains.step, describe, effort, monitor.span(0.24, 1), on_check=chains.retune
    )


class _Chains:
    def __init__(self, pool: _Pool, rng: np.random.Generator) -> None:
        self.pool, self.rng = pool, rng
        starts = rng.choice(len(pool.points), CHAINS, replace=False, p=pool.weights())
        self.points = np.array(pool.points)[starts]
        self.densities = np.array(pool.densities)[starts]
        self.extras = [pool.extras[start] for start in starts]
        self.walk = np.linalg.cholesky(pool.proposal.covariance()) * 1.6 / np.sqrt(self.points.shape[1])
        self.steps = self.proposed = 0

    def retune(self) -> None:
        self.pool.sources.append((self.proposed, self.pool.proposal))
        self.proposed = 0
        self.pool.adapt(self.rng)

    def step(self) -> Array:
        rng, pool = self.rng, self.pool
        self.steps += 1
        walking = self.steps % 5 == 0
        if walking:
            offers = self.points + rng.standard_normal(self.points.shape) @ self.walk.T
            correction = np.zeros(CHAINS)
        else:
            offers = pool.proposal.draw(CHAINS, rng)
            correction = np.subtract(*pool.proposal.log_density(np.vstack([self.points, offers])).reshape(2, -1))
        hurdles = self.densities - correction - rng.standard_exponential(CHAINS)
        for chain, offer in enumerate(offers):
            density, extras = pool.target(offer)
            if not walking:
                pool.points.append(offer)
                pool.densities.append(density)
                self.proposed += 1
            if density > hurdles[chain]:
                self.points[chain], self.densities[chain], self.extras[chain] = offer, density, extras
        return np.hstack([self.points, [extras(rng) for extras in self.extras]])


def sample_importance(
    target: Target, mode: Mode, describe: Describe, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Laplace's approximation corrected by adaptive importance sampling, for dear likelihoods.

    The draws are independent, so a quarter of the effective size asked of Markov chains is the target.
    """
    goal = replace(effort, ess=effort.ess // 4, r_hat=1 + 3 * (effort.r_hat - 1))
    if not len(mode.position):
        return sample_metropolis(target, mode, describe, effort, rng, monitor)
    pool = _Pool(target, Proposal.around(mode.position, mode.axes))
    rows: list[Array] = []
    for attempt in range(24):
        pool.grow(max(goal.ess, 60), rng, monitor.span(1 - 0.7**attempt, 1 - 0.7 ** (attempt + 1)))
        new = slice(len(rows), None)
        rows += [np.append(point, extras(rng)) for point, extras in zip(pool.points[new], pool.extras[new])]
        weights = pool.weights()
        kept = np.flatnonzero(weights > 1e-12)
        scores, table = describe(np.array(rows)[None, kept])
        weights = weights[kept] / weights[kept].sum()
        diagnostics = {name: diagnose_weighted(draws[0], weights) for name, draws in table.items()}
        picks = np.searchsorted(np.cumsum(weights), (np.arange(1000) + 0.5) / 1000)
        picks = rng.permutation(picks).reshape(CHAINS, -1)
        draws = {name: column[0][picks] for name, column in table.items()}
        method = "a Laplace approximation corrected by importance sampling"
        posterior = Posterior(method, scores[0][picks], draws, diagnostics, goal)
        if posterior.converged:
            break
        if attempt or pool.size() < 0.25 * len(rows):
            pool.adapt(rng)
    return posterior
