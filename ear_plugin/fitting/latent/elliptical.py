"""Exact sampling of η and the parameters under a dense covariance, about the Gaussian of the stand-ins.

With m and L L′ the mean and covariance that the stand-ins give, η = m + L ω. Then ω is standard normal but
for the ratio of the true likelihood to theirs, which is nearly flat. Elliptical slice sampling moves ω
(Murray, Adams and MacKay 2010), and the parameters move with ω held (Murray and Adams 2010).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, spread_evenly
from ...inference.posterior import CHAINS, KEPT, Effort, Posterior, run_chains
from ...inference.proposals import Proposal
from ...likelihoods.non_gaussian import NonGaussianData
from ...linalg.triangular import cholesky, solve_lower
from ...model.problem import GaussianProblem
from ...model.solver import DenseSolver
from ...progress import Monitor
from .model import LatentDraws

_SLICES = 8
"""For each move of the parameters, which costs about as much as these together."""
_WARM_UP = 30


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """Of η less its baseline, then the coefficients, at some scores. ``density`` is that of the scores."""

    scores: Array
    density: float
    mean: Array
    root: Array
    hyperparameter: Array


class _Chain:
    def __init__(
        self, problem: GaussianProblem, counts: NonGaussianData, start: Array, rng: np.random.Generator
    ) -> None:
        self.problem, self.counts, self.rng = problem, counts, rng
        self.solver = problem.solver.as_a(DenseSolver)
        self.response, matrix = self.solver.columns[:, 0], self.solver.columns[:, 1:]
        self.size, self.baseline = len(matrix), problem.data.mean - self.response
        self.loadings = np.vstack([matrix, np.eye(matrix.shape[1])])
        self.gaussian = self._at(start)
        self.white = rng.standard_normal(len(self.loadings))

    def _at(self, scores: Array) -> _Gaussian:
        values, size, design = self.problem.space.values(scores), self.size, self.problem.design
        loadings = self.loadings * design.scales(values)
        joint = loadings @ np.linalg.solve(design.precision, loadings.T)
        joint[:size, :size] += self.solver.covariance(values)
        factor = cholesky(joint[:size, :size] + np.diag(self.problem.data.variance))
        cross, white = solve_lower(factor, joint[:size]), solve_lower(factor, self.response)
        density = -np.log(factor.diagonal()).sum() - (white @ white + scores @ scores) / 2
        return _Gaussian(
            scores,
            density,
            white @ cross,
            cholesky(joint - cross.T @ cross),
            self.counts.hyperparameter(values),
        )

    def _log_ratio(self, gaussian: _Gaussian, offsets: Array) -> float:
        eta = (gaussian.mean + offsets)[: self.size]
        theirs = -((self.response - eta) ** 2 / self.problem.data.variance).sum() / 2
        return self.counts.log_density(eta + self.baseline, gaussian.hyperparameter).sum() - theirs

    def step(self, offer: Array, log_proposal_ratio: float) -> Array:
        """η, then the coefficients."""
        rng, here = self.rng, self.gaussian
        offsets = here.root @ self.white
        ratio = self._log_ratio(here, offsets)
        for other in rng.standard_normal((_SLICES, len(offsets))):
            level, angle, moved = (
                ratio - rng.standard_exponential(),
                rng.uniform(0, 2 * np.pi),
                here.root @ other,
            )
            ends = [angle - 2 * np.pi, angle]
            while (
                not (ratio := self._log_ratio(here, trial := offsets * np.cos(angle) + moved * np.sin(angle)))
                >= level
            ):
                ends[int(angle > 0)] = angle
                angle = rng.uniform(ends[0], ends[1])
            offsets, self.white = trial, self.white * np.cos(angle) + other * np.sin(angle)
        # Parameters too extreme for floating point have no density.
        with suppress(np.linalg.LinAlgError, ArithmeticError, ValueError):
            there = self._at(offer) if len(offer) else here
            gain = there.density + self._log_ratio(there, there.root @ self.white) - here.density - ratio
            if gain + log_proposal_ratio > -rng.standard_exponential():
                self.gaussian = there
        return self.gaussian.mean + self.gaussian.root @ self.white


def sample_elliptical(
    problem: GaussianProblem,
    counts: NonGaussianData,
    guess: Array,
    effort: Effort,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Posterior, LatentDraws]:
    """``guess`` has approximate draws of the scores, from which the proposals take their shape."""
    chains = [_Chain(problem, counts, start, rng) for start in rng.choice(guess, CHAINS)]
    dimension, size, kept = guess.shape[1], len(counts.y), list[Array]()
    if dimension:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(guess.T)))
        proposal = Proposal.around(guess.mean(axis=0), root).refit(
            guess, np.full(len(guess), 1 / len(guess)), rng
        )

    def step() -> Array:
        now = np.array([chain.gaussian.scores for chain in chains])
        # Every fourth offer is a short step, with which a chain leaves a tail that the proposal underrates.
        if not dimension:
            offers, ratios = now, np.zeros(CHAINS)
        elif len(kept) % 4 == 0:
            offers, ratios = (
                now + rng.standard_normal(now.shape) @ root.T / np.sqrt(dimension),
                np.zeros(CHAINS),
            )
        else:
            offers = proposal.draw(CHAINS, rng)
            ratios = proposal.log_density(now) - proposal.log_density(offers)
        drawn = np.array([chain.step(offer, ratio) for chain, offer, ratio in zip(chains, offers, ratios)])
        scores = np.array([chain.gaussian.scores for chain in chains])
        kept.append(np.hstack([drawn[:, :size], scores, drawn[:, size:]]))
        return kept[-1][:, size:]

    with np.errstate(all="ignore"):
        for _ in monitor.each(range(_WARM_UP)):
            step()
        posterior = run_chains(
            "elliptical slice and Metropolis sampling", step, problem.describe, effort, monitor
        )
    rows = np.vstack(kept[-posterior.scores.shape[1] :])
    rows = rows[np.resize(spread_evenly(len(rows), KEPT), KEPT)]
    return posterior, LatentDraws(
        rows[:, :size] + chains[0].baseline, *np.split(rows[:, size:], [dimension], axis=1)
    )
