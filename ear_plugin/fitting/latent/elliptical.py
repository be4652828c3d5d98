"""Exact sampling of η and the parameters under a dense covariance, guided by pseudo-observations.

With m and L L′ the posterior mean and covariance that the pseudo-observations give, η = m + L ω. Then ω is
standard normal but for the ratio of the true likelihood to theirs, which is nearly flat. Elliptical slice
sampling moves ω (Murray, Adams and MacKay 2010), and the parameters move with ω held (Murray and Adams 2010).

The coefficients are sampled with η. The *latent vector* has η less its baseline at each observation, and
then the coefficients.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, spread_evenly
from ...inference.posterior import CHAINS, KEPT_DRAWS, Effort, Posterior, run_chains
from ...inference.proposals import StudentMixture
from ...likelihoods.non_gaussian import NonGaussianData
from ...linalg.triangular import cholesky, solve_lower
from ...model.problem import GaussianProblem
from ...model.solver import DenseSolver
from ...progress import Monitor
from .model import LatentDraws

_SLICES = 8
"""The slice moves for each move of the parameters, which costs about as much as these together."""
_WARM_UP_STEPS = 30
_WALK_INTERVAL = 4
"""One offer in this many is a short step, with which a chain leaves a tail that the proposal underrates."""


@dataclass(frozen=True, eq=False)
class _GaussianApproximation:
    """The posterior N(mean, root root′) of the latent vector, given pseudo-observations and ``scores``."""

    scores: Array
    log_density: float
    """The log posterior density of the scores, given the pseudo-observations."""
    mean: Array
    root: Array
    hyperparameter: Array
    """The family's own parameter at these scores."""


class _EllipticalChain:
    """One Markov chain. Its state is ω and the ``approximation`` at its present scores."""

    def __init__(
        self, problem: GaussianProblem, data: NonGaussianData, start: Array, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._data = data
        self._rng = rng
        self._solver = problem.solver.as_a(DenseSolver)
        self._pseudo_values = self._solver.columns[:, 0]
        """The pseudo-observations less their baseline."""
        self.baseline = problem.data.mean - self._pseudo_values
        covariates = self._solver.columns[:, 1:]
        self._size = len(covariates)
        self._loadings = np.vstack([covariates, np.eye(covariates.shape[1])])
        """Takes the coefficients to their part of the latent vector."""
        self.approximation = self._approximation_at(start)
        self._omega = rng.standard_normal(len(self._loadings))

    def _approximation_at(self, scores: Array) -> _GaussianApproximation:
        """Condition the latent vector's normal prior at these scores on the pseudo-observations."""
        size = self._size
        design = self._problem.design
        values = self._problem.space.values(scores)
        loadings = self._loadings * design.scales(values)
        prior_covariance = loadings @ np.linalg.solve(design.precision, loadings.T)
        prior_covariance[:size, :size] += self._solver.covariance(values)

        factor = cholesky(prior_covariance[:size, :size] + np.diag(self._problem.data.variance))
        cross = solve_lower(factor, prior_covariance[:size])
        whitened = solve_lower(factor, self._pseudo_values)
        return _GaussianApproximation(
            scores,
            log_density=-np.log(factor.diagonal()).sum() - (whitened @ whitened + scores @ scores) / 2,
            mean=whitened @ cross,
            root=cholesky(prior_covariance - cross.T @ cross),
            hyperparameter=self._data.hyperparameter(values),
        )

    def _log_ratio(self, approximation: _GaussianApproximation, offsets: Array) -> float:
        """The log of the true likelihood over that of the pseudo-observations, where L ω is ``offsets``."""
        eta = (approximation.mean + offsets)[: self._size]
        pseudo_log_likelihood = -((self._pseudo_values - eta) ** 2 / self._problem.data.variance).sum() / 2
        log_likelihood = self._data.log_density(eta + self.baseline, approximation.hyperparameter).sum()
        return log_likelihood - pseudo_log_likelihood

    def step(self, offer: Array, log_proposal_ratio: float) -> Array:
        """Move ω, then accept or reject an ``offer`` of new scores, and return the latent vector.

        ``log_proposal_ratio`` is the log of the proposal's density at the present scores over the offer's.
        """
        log_ratio = self._move_omega()
        current = self.approximation
        # Parameters too extreme for floating point have no density.
        with suppress(np.linalg.LinAlgError, ArithmeticError, ValueError):
            offered = self._approximation_at(offer) if len(offer) else current
            offered_log_ratio = self._log_ratio(offered, offered.root @ self._omega)
            log_gain = offered.log_density + offered_log_ratio - current.log_density - log_ratio
            if log_gain + log_proposal_ratio > -self._rng.standard_exponential():
                self.approximation = offered
        return self.approximation.mean + self.approximation.root @ self._omega

    def _move_omega(self) -> float:
        """Make the elliptical slice moves, and return the log likelihood ratio where they end.

        Each draws a standard normal ν and a level below the present ratio. It tries ω cos a + ν sin a at
        random angles a, from a bracket that shrinks towards 0, until the ratio reaches that level.
        """
        rng = self._rng
        approximation = self.approximation
        offsets = approximation.root @ self._omega
        log_ratio = self._log_ratio(approximation, offsets)
        for nu in rng.standard_normal((_SLICES, len(offsets))):
            nu_offsets = approximation.root @ nu
            level = log_ratio - rng.standard_exponential()
            angle = rng.uniform(0, 2 * np.pi)
            lowest_angle = angle - 2 * np.pi
            highest_angle = angle
            while True:
                trial = offsets * np.cos(angle) + nu_offsets * np.sin(angle)
                log_ratio = self._log_ratio(approximation, trial)
                if log_ratio >= level:
                    break
                if angle > 0:
                    highest_angle = angle
                else:
                    lowest_angle = angle
                angle = rng.uniform(lowest_angle, highest_angle)
            offsets = trial
            self._omega = self._omega * np.cos(angle) + nu * np.sin(angle)
        return log_ratio


class _EllipticalSampler:
    """Steps all the chains together, with offers that are shaped by ``rough_draws`` of the scores."""

    def __init__(
        self, problem: GaussianProblem, data: NonGaussianData, rough_draws: Array, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        self._size = len(data.y)
        self._dimension = rough_draws.shape[1]
        self._chains = [
            _EllipticalChain(problem, data, start, rng) for start in rng.choice(rough_draws, CHAINS)
        ]
        self._history: list[Array] = []
        """For each step, a row for each chain: η less its baseline, the scores, and the coefficients."""
        if self._dimension:
            self._root = np.linalg.cholesky(np.atleast_2d(np.cov(rough_draws.T)))
            weights = np.full(len(rough_draws), 1 / len(rough_draws))
            single = StudentMixture.around(rough_draws.mean(axis=0), self._root)
            self._proposal = single.refit(rough_draws, weights, rng)

    def _scores(self) -> Array:
        return np.array([chain.approximation.scores for chain in self._chains])

    def _offers(self) -> tuple[Array, Array]:
        """New scores for each chain, and the log of the proposal's density at its old scores over the new."""
        scores = self._scores()
        if not self._dimension:
            return scores, np.zeros(CHAINS)
        if len(self._history) % _WALK_INTERVAL == 0:
            moves = self._rng.standard_normal(scores.shape) @ self._root.T / np.sqrt(self._dimension)
            return scores + moves, np.zeros(CHAINS)
        offers = self._proposal.draw(CHAINS, self._rng)
        return offers, self._proposal.log_density(scores) - self._proposal.log_density(offers)

    def step(self) -> Array:
        """Move every chain once, and return a row of its scores and coefficients."""
        offers, log_ratios = self._offers()
        moves = zip(self._chains, offers, log_ratios)
        latent = np.array([chain.step(offer, log_ratio) for chain, offer, log_ratio in moves])
        rows = np.hstack([latent[:, : self._size], self._scores(), latent[:, self._size :]])
        self._history.append(rows)
        return rows[:, self._size :]

    def draws(self, step_count: int) -> LatentDraws:
        """Pick ``KEPT_DRAWS`` draws evenly from the last ``step_count`` steps, repeating some if needed."""
        rows = np.vstack(self._history[-step_count:])
        rows = rows[np.resize(spread_evenly(len(rows), KEPT_DRAWS), KEPT_DRAWS)]
        eta, scores, shifts = np.split(rows, [self._size, self._size + self._dimension], axis=1)
        return LatentDraws(eta + self._chains[0].baseline, scores, shifts)


def sample_elliptical(
    problem: GaussianProblem,
    data: NonGaussianData,
    rough_draws: Array,
    effort: Effort,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Posterior, LatentDraws]:
    """Sample the exact posterior of the parameters, and of η at the observations.

    ``problem`` has pseudo-observations for the ``data``, and a dense solver. ``rough_draws`` are approximate
    draws of the scores, at which the chains start and from which the proposals take their shape.
    """
    sampler = _EllipticalSampler(problem, data, rough_draws, rng)
    with np.errstate(all="ignore"):
        for _ in monitor.each(range(_WARM_UP_STEPS)):
            sampler.step()
        posterior = run_chains(
            "elliptical slice and Metropolis sampling", sampler.step, problem.describe, effort, monitor
        )
    return posterior, sampler.draws(posterior.scores.shape[1])
