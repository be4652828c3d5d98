"""A Laplace approximation by Fisher scoring, for a stack whose likelihood is too costly to sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, Values
from ..covariances.variances import noise_variance
from ..inference.diagnostics import Check
from ..inference.posterior import Posterior
from ..likelihoods.counts import Counts
from ..model.domain import Inferred
from ..model.problem import Problem
from ..model.settings import Settings
from ..progress import Monitor
from ..solvers.algebra import Moments
from ..spacetime.score import scoring_step
from ..spacetime.smoothing import Smoother
from ..spacetime.stack import Stack
from . import propagation

_PART_ENTRIES = 40000
"""The parameters are learned on a part of the map with about this many values, in some ten seconds."""
MOST_STEPS = 60
_NEAR_MODE = 0.4
"""In SDs, over all the parameters together: about the error of a gradient from eight simulations in one."""
_DRAWS = 4000


def fit_by_scoring(problem: Problem, counts: Counts | None, settings: Settings) -> Inferred:
    stack, space, monitor = problem.solver.as_a(Stack), problem.space, settings.monitor
    is_cheap = stack.columns.shape[1] == 3 and stack.places.has_fixed_basis
    rows, part = stack.part(int(np.clip(_PART_ENTRIES / len(stack.columns), 150, 2500 if is_cheap else 500)))
    scores, covariance, checks = space.start, np.zeros((0, 0)), []
    if space.free:
        smaller = replace(problem, solver=part, data=problem.data[rows])
        scores, covariance, check = _find_mode(smaller, counts and counts.at(rows), settings.span(0, 0.85))
        checks.append(check)
    values = space.values(scores)
    if counts is not None:
        problem, check = _propagate(problem, counts, values, monitor.span(0.85, 0.95))
        checks.append(check)
    stack, rng = problem.solver.as_a(Stack), np.random.default_rng(settings.seed)
    regression = Smoother.at(stack, problem.design, values, monitor.span(0.95, 1), exact=False).regression
    drawn = scores + rng.standard_normal((1, _DRAWS, len(scores))) @ np.linalg.cholesky(covariance).T
    shifts = (
        regression.coefficients + rng.standard_normal((1, _DRAWS, len(regression.root))) @ regression.root.T
    )
    method = "a Laplace approximation" if counts is None else "a Laplace fit with expectation propagation"
    method += f", on {part.columns.shape[2]:,} places, which takes the parameters' posterior to be normal"
    table = problem.describe(np.concatenate([drawn, shifts], axis=-1))
    return Inferred.of(Posterior.of_independent_draws(method, *table, *checks), problem)


def _refined(problem: Problem, counts: Counts, values: Values, monitor: Monitor) -> tuple[Problem, Moments]:
    """After one round of expectation propagation. All cavities share the variance that even errors give."""
    stack, data = problem.solver.as_a(Stack), problem.data
    own, k = noise_variance(values), counts.hyperparameter(values)
    smoother, seen = Smoother.at(stack, problem.design, values, monitor, exact=False), stack.observed
    even = 1 / np.mean(1 / stack.missing.errors)
    covariance = replace(smoother.covariance, noise=own + even)
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (len(seen), 1 + 20000 // seen.size, seen.shape[1]))
    variance = max(1 / np.mean(probe * covariance.solve(probe)) - even, own, 1e-8)
    weights = covariance.basis.inverse(smoother.residual_weights[:, 0])[seen]
    cavity = Moments(data.mean - weights * (variance + data.variance), np.full(len(weights), variance))
    data, family_likelihood = (
        propagation.stand_ins(propagation.site_terms(counts, cavity, k, tempered=True)),
        propagation.hyperparameter_likelihood(counts, cavity, k),
    )
    return replace(problem, solver=stack.given(data), data=data, family_likelihood=family_likelihood), cavity


def _find_mode(problem: Problem, counts: Counts | None, settings: Settings) -> tuple[Array, Array, Check]:
    """The mode, the covariance there, and whether the search reached it."""
    space = problem.space
    scores, pace, last = space.start, 1.0, np.zeros(len(space.free))
    for done in range(MOST_STEPS):
        phase = settings.monitor.span(1 - 0.88**done, 1 - 0.88 ** (done + 1))
        if counts is not None:
            problem = _refined(problem, counts, space.values(scores), phase.silent())[0]
        step = scoring_step(problem, scores, settings.seed, phase)
        # Halving the pace on each reversal stops the steps from swinging across the mode.
        pace = pace / 2 if step.move @ np.linalg.solve(step.covariance, last) < 0 else min(1.5 * pace, 1)
        scores, last, remaining = scores + pace * step.move, step.move, float(np.sqrt(step.distance))
        if remaining < _NEAR_MODE and done > 2:
            break
    finding = (
        f"The search for the best parameters stopped {remaining:.2g} SD from their mode (the target is under "
        f"{_NEAR_MODE:g})."
    )
    warning = (
        f"The Laplace approximation did not settle. {finding} Treat the intervals with care; try the other "
        "structure or a transform."
    )
    return scores, step.covariance, Check(remaining < _NEAR_MODE, finding, warning)


def _propagate(problem: Problem, counts: Counts, values: Values, monitor: Monitor) -> tuple[Problem, Check]:
    """Rounds of expectation propagation on all the data, until the stand-ins settle."""
    change, before = np.inf, None
    for done in range(propagation.MOST_ROUNDS):
        monitor.update(1 - 0.7**done)
        problem, cavity = _refined(problem, counts, values, monitor.silent())
        change, before = np.inf if before is None else propagation.cavity_change(before, cavity), cavity
        if change < propagation.TOLERANCE:
            break
    return problem, propagation.check_settled(change)
