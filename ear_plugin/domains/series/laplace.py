"""A Laplace approximation by Fisher scoring, for a stack whose likelihood is too costly to sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, Values
from ...fitting import propagation
from ...fitting.domain import ApproximatedData, InferenceResult
from ...inference.diagnostics import ConvergenceCheck
from ...inference.posterior import Posterior
from ...likelihoods.censored import CensoredData
from ...linalg.moments import Moments
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...progress import Monitor
from .score import scoring_step
from .smoothing import Smoother
from .stack import Stack

_PART_ENTRIES = 40000
"""The parameters are learned on a part of the map with about this many values, in some ten seconds."""
_PART_GAPS, _FEWEST_PLACES = 2000, 120
MOST_STEPS = 60
_NEAR_MODE = 0.4
"""In SDs, over all the parameters together: about the error of a gradient from eight simulations in one."""
_DRAWS = 4000


def _part(stack: Stack) -> tuple[Array, Stack]:
    """Smaller where that lets one dense factor deal with its gaps, whatever their width."""
    is_cheap = stack.columns.shape[1] == 3 and stack.places.has_fixed_basis
    most = int(np.clip(_PART_ENTRIES / len(stack.columns), _FEWEST_PLACES, 2500 if is_cheap else 500))
    rows, part = stack.part(most)
    while part.missing.count > _PART_GAPS and most > _FEWEST_PLACES and np.any(part.missing.errors == 0):
        most = max(int(min(most, part.columns.shape[2]) / 1.35), _FEWEST_PLACES)
        rows, part = stack.part(most)
    return rows, part


def fit_by_scoring(
    problem: GaussianProblem, inexact: ApproximatedData | None, settings: Settings
) -> InferenceResult:
    stack, space, monitor = problem.solver.as_a(Stack), problem.space, settings.monitor
    rows, part = _part(stack)
    scores, covariance, checks = space.start, np.zeros((0, 0)), []
    if space.free:
        smaller = replace(problem, solver=part, data=problem.data[rows])
        scores, covariance, check = _find_mode(smaller, inexact and inexact.at(rows), settings)
        checks.append(check)
    values = space.values(scores)
    if inexact is not None:
        problem, check = _propagate(problem, inexact, values, monitor)
        checks.append(check)
    stack, rng = problem.solver.as_a(Stack), np.random.default_rng(settings.seed)
    smoother = Smoother.at(stack, problem.design, values, monitor)
    regression, drawn = smoother.regression, rng.standard_normal((1, _DRAWS, len(scores)))
    # In pairs of opposite sign, so that their centre is the mode itself, and the smoother serves again.
    drawn[:, 1::2] = -drawn[:, ::2]
    drawn = scores + drawn @ np.linalg.cholesky(covariance).T
    shifts = (
        regression.coefficients + rng.standard_normal((1, _DRAWS, len(regression.root))) @ regression.root.T
    )
    method = "a Laplace approximation" if inexact is None else "a Laplace fit with expectation propagation"
    method += f", on {part.columns.shape[2]:,} places, which takes the parameters' posterior to be normal"
    table = problem.describe(np.concatenate([drawn, shifts], axis=-1))
    return replace(
        InferenceResult.of(Posterior.of_independent_draws(method, *table, *checks), problem),
        at_centre=smoother,
    )


def _refined(
    problem: GaussianProblem, inexact: ApproximatedData, values: Values, monitor: Monitor
) -> tuple[GaussianProblem, Moments]:
    """After one round of expectation propagation."""
    stack, rows, k = problem.solver.as_a(Stack), inexact.rows, inexact.hyperparameter(values)
    smoother, before = Smoother.at(stack, problem.design, values, monitor), problem.data[rows]
    cavity = smoother.cavities(np.flatnonzero(stack.observed)[rows], before)
    terms = propagation.site_terms(inexact, cavity, k, tempered=True)
    if isinstance(inexact, CensoredData):
        # Neighbours below one limit would each allow for it in full, and overshoot.
        terms = (terms + np.array([np.ones(len(before.mean)), before.mean]) / before.variance) / 2
    found, data = (
        propagation.pseudo_observations(terms),
        Moments(problem.data.mean.copy(), problem.data.variance.copy()),
    )
    data.mean[rows], data.variance[rows] = found.mean, found.variance
    own = propagation.hyperparameter_likelihood(inexact, cavity, k)
    return replace(problem, solver=stack.given(data), data=data, family_likelihood=own), cavity


def _find_mode(
    problem: GaussianProblem, inexact: ApproximatedData | None, settings: Settings
) -> tuple[Array, Array, ConvergenceCheck]:
    """The mode, the covariance there, and whether the search reached it."""
    space = problem.space
    monitor = settings.monitor
    scores, pace, last = space.start, 1.0, np.zeros(len(space.free))
    for done in range(MOST_STEPS):
        if inexact is not None:
            problem = _refined(problem, inexact, space.values(scores), monitor)[0]
        step = scoring_step(problem, scores, settings.seed, monitor)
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
    return scores, step.covariance, ConvergenceCheck(remaining < _NEAR_MODE, finding, warning)


def _propagate(
    problem: GaussianProblem, inexact: ApproximatedData, values: Values, monitor: Monitor
) -> tuple[GaussianProblem, ConvergenceCheck]:
    """Rounds of expectation propagation on all the data, until the stand-ins settle."""
    change, before = np.inf, None
    for _ in range(propagation.MOST_ROUNDS):
        monitor.check()
        problem, cavity = _refined(problem, inexact, values, monitor)
        change, before = np.inf if before is None else propagation.cavity_change(before, cavity), cavity
        if change < propagation.TOLERANCE:
            break
    return problem, propagation.check_settled(change)
