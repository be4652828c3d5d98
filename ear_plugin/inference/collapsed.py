"""Samplers for the few parameters left once the field and the coefficients are integrated out."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..progress import QUIET, Monitor
from .diagnostics import ConvergenceCheck
from .mode import Mode
from .pareto import MOST_K, Weights
from .pool import Pool
from .posterior import CHAINS, SAMPLING_ADVICE, Effort, Posterior, run_chains
from .target import Target


def sample_metropolis(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Independence Metropolis from a fitted mixture, with random-walk steps to leave sticky tails."""
    dimension = len(mode.position)
    if not dimension:
        extras = target.evaluate(mode.position).extras
        rows = np.array([[extras(rng) for _ in range(CHAINS * effort.ess)]])
        return Posterior.of_independent_draws(
            "exact draws, as all covariance parameters are fixed", *target.describe(rows)
        )
    pool = Pool.around(target, mode, rng)
    for attempt in range(6):
        points, logs, _ = pool.batch(pool.batch_size, monitor)
        weights = np.exp(logs - logs.max()) + 1e-300
        pool.adapt()
        if attempt and weights.mean() ** 2 > 0.55 * np.mean(weights**2):
            break
    chains = _Chains(pool, points[rng.choice(len(points), CHAINS, replace=False, p=weights / weights.sum())])
    name, first, rest = "collapsed Metropolis sampling", effort.ess * 3 // 4, monitor
    return run_chains(
        name, chains.step, target.describe, effort, rest, first_check=first, on_check=chains.retune
    )


class _Chains:
    def __init__(self, pool: Pool, starts: Array) -> None:
        self.pool, self.points, self.steps = pool, starts, 0
        self.states = [pool.target.evaluate(start) for start in starts]
        self._reset()

    def _reset(self) -> None:
        proposal = self.pool.proposal
        self.stays, self.longest_stay = np.zeros(CHAINS), 0
        self.offers: list[tuple[Array, Array]] = []
        self.proposal_densities = proposal.log_density(self.points)
        self.walk = np.linalg.cholesky(proposal.envelope.covariance()) * 1.2 / np.sqrt(self.points.shape[1])

    def retune(self) -> None:
        if self.longest_stay > 12:
            self.pool.adapt()
            self._reset()

    def step(self) -> Array:
        rng, proposal = self.pool.rng, self.pool.proposal
        self.steps += 1
        thresholds = np.array([state.density for state in self.states]) - rng.standard_exponential(CHAINS)
        if self.steps % 16 == 0:
            offers = self.points + rng.standard_normal(self.points.shape) @ self.walk.T
            offered = proposal.log_density(offers)
        else:
            if not self.offers:
                drawn = proposal.draw(50 * CHAINS, rng)
                self.offers = list(zip(np.split(drawn, 50), np.split(proposal.log_density(drawn), 50)))
            offers, offered = self.offers.pop()
            thresholds += offered - self.proposal_densities
        self.stays += 1
        self.longest_stay = max(self.longest_stay, int(self.stays.max()))
        for chain, (offer, state) in enumerate(zip(offers, self.pool.evaluate(offers, QUIET))):
            if state.density > thresholds[chain]:
                self.stays[chain] = 0
                self.points[chain] = offer
                self.states[chain] = state
                self.proposal_densities[chain] = offered[chain]
        return np.hstack([self.points, [state.extras(rng) for state in self.states]])


def sample_importance(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Laplace's approximation corrected by adaptive importance sampling, for costly likelihoods.

    Each draw is weighed against the proposal that made it, which had not yet seen it, so the weights are a
    fair test. As with a chain, up to the first half of the batches may be set aside as a warm-up.
    """
    if not len(mode.position):
        return sample_metropolis(target, mode, effort, rng, monitor)
    pool = Pool.around(target, mode, rng)
    rows: list[Array] = []
    batches: list[Array] = []
    count, most = pool.batch_size * 2 // 5, pool.batch_size * (14 + effort.ess // 30)
    while True:
        points, logs, extras = pool.batch(count, monitor)
        rows += [np.append(point, draw(rng)) for point, draw in zip(points, extras)]
        batches.append(logs + pool.proposal.log_mass(rng))
        weights = best_weights(batches, effort)
        if check_weights(weights, effort).passed or len(rows) >= most:
            break
        pool.adapt()
        count = _next_count(weights, logs, effort, len(rows), pool.batch_size)
    method = "a Laplace approximation corrected by importance sampling"
    return weighted_posterior(method, target, rows, weights, effort, rng)


def best_weights(batches: list[Array], effort: Effort) -> Weights:
    """The weights of the last batches of log ratios, after the warm-up that leaves the best of them."""
    after_warm_ups = (np.concatenate(batches[start:]) for start in range(len(batches) // 2 + 1))
    return max(
        map(Weights.from_log_ratios, after_warm_ups),
        key=lambda one: (check_weights(one, effort).passed, one.effective_size),
    )


def weighted_posterior(
    method: str, target: Target, rows: list[Array], weights: Weights, effort: Effort, rng: np.random.Generator
) -> Posterior:
    """Resample the last of some ``rows`` of scores and coefficients by their ``weights``."""
    kept = weights.shares > 1e-12
    shares = weights.shares[kept] / weights.shares[kept].sum()
    scores, table = target.describe(np.array(rows[-len(kept) :])[None, kept])
    check = check_weights(weights, effort)
    return Posterior.of_weighted_draws(method, scores, table, shares, max(1000, len(shares)), rng, check)


def _next_count(weights: Weights, last: Array, effort: Effort, done: int, batch_size: int) -> int:
    """As many draws as should reach the target, but few enough that the proposal keeps learning."""
    wanted = (effort.ess - weights.effective_size) * len(last) / Weights.from_log_ratios(last).effective_size
    return int(
        np.clip(wanted if wanted > 0 else done / 3, batch_size // 5, max(done * 2 // 3, batch_size // 3))
    )


def check_weights(weights: Weights, effort: Effort) -> ConvergenceCheck:
    finding = (
        f"The importance weights have a Pareto k of {weights.k:.2f} (the target is at most {MOST_K:g}) and "
        f"an effective sample size of {weights.effective_size:,.0f} (at least {effort.ess:,})."
    )
    return ConvergenceCheck(
        weights.k <= MOST_K and weights.effective_size >= effort.ess,
        finding,
        f"Importance sampling hit its cap before it converged. {finding} {SAMPLING_ADVICE}",
    )
