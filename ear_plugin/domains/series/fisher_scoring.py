"""A step of Fisher scoring for the parameters, where the likelihood's determinant is too expensive.

Let P be the precision of the data y once the coefficients are integrated out, and Vᵢ the derivative of their
covariance by parameter i. The log likelihood has the gradient (y′ P Vᵢ P y − tr P Vᵢ) / 2. The trace is the
expected value of the first term, so it is estimated from simulated data. The curvature is the average
information, y′ P Vᵢ P Vⱼ P y / 2 (Gilmour, Thompson and Cullis 1995). Both need only solves.

The parameters are handled as *scores*, whose prior is standard normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ...arrays import Array, Values
from ...inference.mode import damped
from ...inference.parameters import ParameterSpace
from ...linalg.regression import CoefficientPosterior, Gram
from ...model.design import Design
from ...model.problem import GaussianProblem
from ...progress import Monitor
from .stack import Stack

_SIMULATIONS = 8
"""The number of simulated data sets from which the trace is estimated."""
_LONGEST_MOVE = 0.6
"""In prior SDs. The gradient is noisy, and there is no likelihood by which to check a move."""
_SOLVE_TOLERANCE = 3e-3
"""The error in completing a stack, in posterior SDs."""
_COVARIANCE_STEP = 1e-4
"""The step in a score for a forward difference of the covariance."""
_FAMILY_STEP = 0.05
"""The step in a score for central differences of the likelihood of the family's own parameter."""


@dataclass(frozen=True, eq=False)
class ScoringStep:
    """A damped Newton ``move`` of the scores, and the estimate of their posterior ``covariance``."""

    move: Array
    covariance: Array
    squared_distance: float
    """The squared length of the undamped move, in posterior SDs."""


def coefficient_posterior(products: Array, design: Design) -> CoefficientPosterior:
    """The coefficients' posterior from columns′ V⁻¹ columns, which need be only nearly symmetric.

    Its log likelihood is meaningless, as the determinant is not known.
    """
    return design.regress(Gram(log_det=0.0, matrix=(products + products.T) / 2, count=1), {})


def scoring_step(problem: GaussianProblem, scores: Array, seed: int, monitor: Monitor) -> ScoringStep:
    """One step from the ``scores`` towards the mode of their posterior.

    The same ``seed`` gives the same simulations, so that successive steps can converge.
    """
    gradient, information = _gradient_and_information(problem, scores, seed, monitor)
    if problem.family_likelihood is not None:
        # The family's own parameter is declared last, and the pseudo-observations say nothing about it.
        slope, curvature = _family_derivatives(problem.family_likelihood, problem.space, scores)
        gradient[-1] += slope
        information[-1, -1] += curvature
    move = np.linalg.solve(damped(information, gradient, _LONGEST_MOVE), gradient)
    inverse = np.linalg.inv(information)
    # The simulations' error in the gradient adds to the uncertainty about the mode.
    covariance = inverse * (1 + 1 / _SIMULATIONS)
    return ScoringStep(move, covariance, float(gradient @ inverse @ gradient))


def _gradient_and_information(
    problem: GaussianProblem, scores: Array, seed: int, monitor: Monitor
) -> tuple[Array, Array]:
    """The gradient and the average information of the log posterior, by the formulas of this module."""
    stack = problem.solver.as_a(Stack)
    space = problem.space
    covariance = stack.covariance(space.values(scores))
    completion = stack.completion(covariance, monitor)
    is_observed = stack.observed[:, None]
    column_count = stack.columns.shape[1]

    def solve(stacks: Array) -> Array:
        """The inverse of the data's covariance times some stacks, with zeros in the gaps."""
        return (
            covariance.solve_at_places(completion.complete(stacks, monitor, _SOLVE_TOLERANCE)) * is_observed
        )

    simulated = stack.errors.simulate(covariance, np.random.default_rng(seed), _SIMULATIONS)[1]
    solved = solve(np.concatenate([stack.columns, simulated], axis=1))
    root = coefficient_posterior(stack.products_with(solved[:, :column_count]), problem.design).root
    solved_covariates = solved[:, 1:column_count]

    def without_covariates(solved_stacks: Array) -> Array:
        """P times some stacks, from the result of ``solve``, by removing what the coefficients explain."""
        products = np.tensordot(stack.columns[:, 1:], solved_stacks, ((0, 2), (0, 2)))
        return solved_stacks - (root @ root.T @ products).T @ solved_covariates

    # P y. The first column is for the real data, and the others are for the simulations.
    weights = without_covariates(np.delete(solved, slice(1, column_count), axis=1))
    unchanged = covariance.multiply(weights)
    # The gradient and the information start from those of the standard normal prior.
    gradient = -scores
    working_variates = []
    for index, nudge in enumerate(monitor.each(_COVARIANCE_STEP * np.eye(len(scores)))):
        # Vᵢ P y.
        derivative = (
            stack.covariance(space.values(scores + nudge)).multiply(weights) - unchanged
        ) / _COVARIANCE_STEP
        quadratic_forms = np.einsum("tbs,tbs->b", weights, derivative)
        gradient[index] += (quadratic_forms[0] - quadratic_forms[1:].mean()) / 2
        # Mixing in a simulation keeps the curvature from vanishing where the variances are far too large.
        of_simulation = derivative[:, 1:].sum(axis=1) / np.sqrt(_SIMULATIONS)
        working_variates.append((derivative[:, 0] + of_simulation) / np.sqrt(2))
    variates = np.stack(working_variates, axis=1) * is_observed
    information = np.tensordot(variates, without_covariates(solve(variates)), ((0, 2), (0, 2))) / 2
    return gradient, (information + information.T) / 2 + np.eye(len(scores))


def _family_derivatives(
    log_likelihood: Callable[[Values], float], space: ParameterSpace, scores: Array
) -> tuple[float, float]:
    """The slope and the absolute curvature of a log likelihood in the last score, by central differences."""
    step = _FAMILY_STEP * np.eye(len(scores))[-1]
    below, middle, above = (log_likelihood(space.values(scores + side * step)) for side in (-1, 0, 1))
    slope = (above - below) / (2 * _FAMILY_STEP)
    curvature = abs(2 * middle - below - above) / _FAMILY_STEP**2
    return slope, curvature
