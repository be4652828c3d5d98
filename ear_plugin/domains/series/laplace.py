"""A Laplace approximation by Fisher scoring, for a stack whose likelihood is too expensive to sample.

The parameters' posterior is taken to be normal about its mode, which is found on a subset of the places.
Non-Gaussian or censored data are replaced by pseudo-observations, by expectation propagation (Minka 2001).
"""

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
from ...linalg.regression import CoefficientPosterior
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...progress import Monitor
from .fisher_scoring import scoring_step
from .smoothing import Smoother
from .stack import Stack

_SUBSET_ENTRIES = 40000
"""The parameters are learned on a part of the map with about this many values, in some ten seconds."""
_SUBSET_GAPS = 2000
"""The subset is made smaller until it has at most this many free entries, if it can be."""
_FEWEST_PLACES = 120
_MOST_PLACES = 500
_MOST_CHEAP_PLACES = 2500
"""The most places in the subset on a lattice with no covariates, where each place costs least."""
MOST_STEPS = 60
_FEWEST_STEPS = 4
_NEAR_MODE = 0.4
"""In SDs, over all the parameters together: about the error of a gradient from eight simulations in one."""
_DRAWS = 4000


def fit_by_scoring(
    problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
) -> InferenceResult:
    """Fit a stack by the Laplace approximation. ``approximated`` are any non-Gaussian or censored data."""
    space = problem.space
    monitor = settings.monitor
    rows, subset = _learning_subset(problem.solver.as_a(Stack))
    mode = space.start
    covariance = np.zeros((0, 0))
    checks = []
    if space.free:
        subset_problem = replace(problem, solver=subset, data=problem.data[rows])
        subset_approximated = None if approximated is None else approximated.at(rows)
        mode, covariance, check = _find_mode(subset_problem, subset_approximated, settings)
        checks.append(check)

    values = space.values(mode)
    method = "a Laplace approximation"
    if approximated is not None:
        method = "a Laplace fit with expectation propagation"
        problem, check = _propagate(problem, approximated, values, monitor)
        checks.append(check)
    method += f", on {subset.columns.shape[2]:,} places, which takes the parameters' posterior to be normal"

    smoother = Smoother.at(problem.solver.as_a(Stack), problem.design, values, monitor)
    draws = _normal_draws(mode, covariance, smoother.regression, np.random.default_rng(settings.seed))
    posterior = Posterior.of_independent_draws(method, *problem.describe(draws), *checks)
    return replace(InferenceResult.of(posterior, problem), at_centre=smoother)


def _learning_subset(stack: Stack) -> tuple[Array, Stack]:
    """The rows of the data and the stack from which the parameters are learned.

    The subset is made smaller where that lets one dense factor deal with its gaps, whatever their width. That
    cannot help if every entry is free, as with pseudo-observations.
    """
    time_count, column_count, _ = stack.columns.shape
    # The response, the intercept and the trend are always there.
    is_cheap = column_count == 3 and stack.places.has_fixed_basis
    upper_limit = _MOST_CHEAP_PLACES if is_cheap else _MOST_PLACES
    most = int(np.clip(_SUBSET_ENTRIES / time_count, _FEWEST_PLACES, upper_limit))
    rows, subset = stack.subset(most)
    while (
        subset.errors.free_count > _SUBSET_GAPS
        and most > _FEWEST_PLACES
        and np.any(subset.errors.variances == 0)
    ):
        # The factor exceeds ``lattice.SUBSET_SLACK``, so that the same places are not kept again.
        most = max(int(min(most, subset.columns.shape[2]) / 1.35), _FEWEST_PLACES)
        rows, subset = stack.subset(most)
    return rows, subset


def _normal_draws(
    mode: Array, covariance: Array, regression: CoefficientPosterior, rng: np.random.Generator
) -> Array:
    """Independent draws of the scores and then the coefficients, as one chain: 1 × draw × parameter."""
    standard = rng.standard_normal((1, _DRAWS, len(mode)))
    # In pairs of opposite sign, so that their centre is the mode itself, and its smoother serves again.
    standard[:, 1::2] = -standard[:, ::2]
    scores = mode + standard @ np.linalg.cholesky(covariance).T
    deviations = rng.standard_normal((1, _DRAWS, len(regression.root))) @ regression.root.T
    return np.concatenate([scores, regression.coefficients + deviations], axis=-1)


def _find_mode(
    problem: GaussianProblem, approximated: ApproximatedData | None, settings: Settings
) -> tuple[Array, Array, ConvergenceCheck]:
    """The mode of the scores, their covariance there, and whether the search reached it.

    Any pseudo-observations are updated once before each step.
    """
    space = problem.space
    monitor = settings.monitor
    scores = space.start
    step_size = 1.0
    previous_move = np.zeros(len(space.free))
    for step_number in range(1, MOST_STEPS + 1):
        if approximated is not None:
            problem = _propagation_round(problem, approximated, space.values(scores), monitor)[0]
        step = scoring_step(problem, scores, settings.seed, monitor)
        # Halving the step size on each reversal stops the steps from swinging across the mode.
        is_reversal = step.move @ np.linalg.solve(step.covariance, previous_move) < 0
        step_size = step_size / 2 if is_reversal else min(1.5 * step_size, 1)
        scores = scores + step_size * step.move
        previous_move = step.move
        distance = float(np.sqrt(step.squared_distance))
        if distance < _NEAR_MODE and step_number >= _FEWEST_STEPS:
            break
    finding = (
        f"The search for the best parameters stopped {distance:.2g} SD from their mode (the target is under "
        f"{_NEAR_MODE:g})."
    )
    warning = (
        f"The Laplace approximation did not settle. {finding} Treat the intervals with care; try the other "
        "structure or a transform."
    )
    return scores, step.covariance, ConvergenceCheck(distance < _NEAR_MODE, finding, warning)


def _propagate(
    problem: GaussianProblem, approximated: ApproximatedData, values: Values, monitor: Monitor
) -> tuple[GaussianProblem, ConvergenceCheck]:
    """Run expectation propagation at fixed parameter values, until the cavities settle."""
    change = np.inf
    previous_cavities = None
    for _ in monitor.each(range(propagation.MOST_ROUNDS)):
        problem, cavities = _propagation_round(problem, approximated, values, monitor)
        if previous_cavities is not None:
            change = propagation.cavity_change(previous_cavities, cavities)
        previous_cavities = cavities
        if change < propagation.TOLERANCE:
            break
    return problem, propagation.check_settled(change)


def _propagation_round(
    problem: GaussianProblem, approximated: ApproximatedData, values: Values, monitor: Monitor
) -> tuple[GaussianProblem, Moments]:
    """Update all pseudo-observations at once. Returns the new problem, and the cavities that were used."""
    stack = problem.solver.as_a(Stack)
    rows = approximated.rows
    hyperparameter = approximated.hyperparameter(values)
    smoother = Smoother.at(stack, problem.design, values, monitor)
    previous = problem.data[rows]
    cavities = smoother.cavities(np.flatnonzero(stack.observed)[rows], previous)
    # The natural parameters of each pseudo-observation: its precision, and that times its value.
    terms = propagation.site_terms(approximated, cavities, hyperparameter, tempered=True)
    if isinstance(approximated, CensoredData):
        # Neighbours below one limit would each allow for it in full and overshoot, so they go half way.
        previous_terms = np.array([np.ones(len(previous.mean)), previous.mean]) / previous.variance
        terms = (terms + previous_terms) / 2

    updated = propagation.pseudo_observations(terms)
    data = Moments(problem.data.mean.copy(), problem.data.variance.copy())
    data.mean[rows] = updated.mean
    data.variance[rows] = updated.variance
    family_likelihood = propagation.hyperparameter_likelihood(approximated, cavities, hyperparameter)
    refined = replace(problem, solver=stack.with_data(data), data=data, family_likelihood=family_likelihood)
    return refined, cavities
