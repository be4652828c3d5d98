"""The parameters' mode and curvature where the likelihood's determinant is out of reach.

The likelihood's gradient is a quadratic form of the data less its mean over simulated data, and the curvature
is the average information (Gilmour, Thompson and Cullis 1995). Both need only solves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...inference.mode import damped
from ...linalg.regression import CoefficientPosterior, Gram
from ...model.design import Design
from ...model.problem import GaussianProblem
from ...progress import Monitor
from .stack import Stack

SIMULATIONS = 8
_LONGEST_MOVE = 0.6
"""In prior SDs. The gradient is noisy, and no likelihood is at hand to check a move by."""


@dataclass(frozen=True, eq=False)
class Step:
    """Newton's move, the posterior's covariance, and the squared length of the move in its SDs."""

    move: Array
    covariance: Array
    distance: float


def regress(products: Array, design: Design) -> CoefficientPosterior:
    return design.regress(Gram(0.0, (products + products.T) / 2, 1), {})


def scoring_step(problem: GaussianProblem, scores: Array, seed: int, monitor: Monitor) -> Step:
    stack, space, design = problem.solver.as_a(Stack), problem.space, problem.design
    missing, covariance, width = stack.missing, stack.covariance(space.values(scores)), stack.columns.shape[1]
    seen, completion = np.isfinite(missing.errors)[:, None], stack.completion(covariance, monitor)

    def solve(columns: Array, phase: Monitor) -> Array:
        return covariance.inverse(completion.complete(columns, phase, 3e-3)) * seen

    simulated = missing.simulate(covariance, np.random.default_rng(seed), SIMULATIONS)[1]
    solved = solve(np.concatenate([stack.columns, simulated], axis=1), monitor)
    root, covariates = regress(stack.products(solved[:, :width]), design).root, solved[:, 1:width]

    def projected(weights: Array) -> Array:
        """With the part that the coefficients explain taken out."""
        return (
            weights
            - (root @ root.T @ np.tensordot(stack.columns[:, 1:], weights, ((0, 2), (0, 2)))).T @ covariates
        )

    weights = projected(np.delete(solved, slice(1, width), axis=1))
    plain, gradient, changes = covariance.times(weights), -scores, []
    for index, nudge in enumerate(monitor.each(list(1e-4 * np.eye(len(scores))))):
        change = (stack.covariance(space.values(scores + nudge)).times(weights) - plain) / 1e-4
        forms = np.einsum("tbs,tbs->b", weights, change)
        gradient[index] += (forms[0] - forms[1:].mean()) / 2
        # Mixing in a simulation keeps the curvature from vanishing where the variances are far too large.
        changes.append((change[:, 0] + change[:, 1:].sum(axis=1) / np.sqrt(SIMULATIONS)) / np.sqrt(2))
    moved = np.stack(changes, axis=1) * seen
    information = np.tensordot(moved, projected(solve(moved, monitor)), ((0, 2), (0, 2))) / 2
    information = (information + information.T) / 2 + np.eye(len(scores))
    if problem.family_likelihood is not None:
        # The family's own parameter is declared last, and the stand-ins say nothing of it.
        step = 0.05 * np.eye(len(scores))[-1]
        low, middle, high = (
            problem.family_likelihood(space.values(scores + side * step)) for side in (-1, 0, 1)
        )
        gradient[-1] += (high - low) / 0.1
        information[-1, -1] += abs(2 * middle - low - high) / 0.05**2
    move = np.linalg.solve(damped(information, gradient, _LONGEST_MOVE), gradient)
    inverse = np.linalg.inv(information)
    return Step(move, inverse * (1 + 1 / SIMULATIONS), float(gradient @ inverse @ gradient))
