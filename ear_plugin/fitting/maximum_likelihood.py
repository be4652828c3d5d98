"""Maximum likelihood, with standard errors from the curvature, and predictions that plug in the estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..inference.diagnostics import ConvergenceCheck
from ..inference.mode import WIDEST, Mode, newton_step
from ..inference.posterior import Posterior
from ..model.problem import GaussianProblem
from ..model.settings import Settings
from ..progress import Monitor
from .domain import InferenceResult

MOST_STEPS = 12
_NEAR_MAXIMUM = 0.1
"""The distance at which to stop, in standard errors. The log likelihood is then within 0.005 of its peak."""
_DRAWS = 4000
"""How many draws of the estimates' normal errors carry them to the reported parameters."""
_LEAST_SHARE_OF_SD = 0.7
"""A parameter gets no standard error if holding the flat scores fixed leaves less than this of its SD."""


def maximise(
    profile: GaussianProblem, start: Array, plain: GaussianProblem, settings: Settings
) -> InferenceResult:
    """Maximise the likelihood from the scores at ``start``, and find Wald intervals on the scale of scores.

    ``profile`` has the likelihood, with the fixed effects held at their estimate. ``plain`` is the problem in
    which they are integrated out, which gives the coefficients' errors and the predictions.
    """
    mode, distance = _newton_search(profile, start, settings.monitor)
    log_likelihood, regression = profile.log_likelihood(mode.position)
    estimate = np.append(mode.position, regression.coefficients)

    rng = np.random.default_rng(settings.seed)
    coefficient_root = plain.condition(mode.position).regression.root
    score_errors = rng.standard_normal((_DRAWS, len(mode.axes))) @ mode.axes.T
    coefficient_errors = rng.standard_normal((_DRAWS, len(coefficient_root))) @ coefficient_root.T
    errors = np.hstack([score_errors, coefficient_errors])[None]
    _, at_estimate = plain.describe(estimate[None, None])
    _, draws = plain.describe(estimate + errors)

    # A reported parameter may depend on several scores, so its reliance on the flat ones is found by trial.
    is_varied = np.append(~_is_flat(mode), np.ones(len(coefficient_root)))
    _, draws_with_flat_held = plain.describe(estimate + errors * is_varied)
    flat_names = [
        name for name in draws if draws_with_flat_held[name].std() < _LEAST_SHARE_OF_SD * draws[name].std()
    ]

    # Predictions average over the posterior's scores, so those are copies of the estimate.
    scores = np.tile(mode.position, (1, 2, 1))
    posterior = Posterior.of_independent_draws("maximum likelihood", scores, draws, _check_search(distance))
    blanked = {name: np.full(draws[name].shape, np.nan) for name in flat_names}
    estimates = {name: float(value[0, 0]) for name, value in at_estimate.items()}
    posterior = replace(posterior, draws={**draws, **blanked}, estimates=estimates)
    return replace(
        InferenceResult.of(posterior, plain), facts=_facts(plain, log_likelihood), notes=_notes(flat_names)
    )


def _newton_search(profile: GaussianProblem, start: Array, monitor: Monitor) -> tuple[Mode, float]:
    """Take Newton steps to the maximum, and say how many standard errors from it the last one began.

    There are at least two, so that the curvature is measured along axes that suit the likelihood.
    """
    scores = start
    axes = None
    for step in range(MOST_STEPS):
        monitor.check()
        mode, distance = newton_step(profile, scores, axes)
        scores = mode.position
        axes = mode.axes
        if distance < _NEAR_MAXIMUM and step > 0:
            break
    return mode, distance


def _is_flat(mode: Mode) -> Array:
    """For each score, whether the likelihood is too flat in it for the curvature to give a standard error.

    A direction is flat if its variance is near the cap of ``WIDEST``, which is about that of a prior. A score
    is flat if its unit vector has over a quarter of its squared length in such directions.
    """
    variances, directions = np.linalg.eigh(mode.axes @ mode.axes.T)
    flat_directions = directions[:, variances > 0.9 * WIDEST]
    return (flat_directions**2).sum(axis=1) > 0.25


def _check_search(distance: float) -> ConvergenceCheck:
    """The search passes if it stopped close to the maximum."""
    finding = (
        f"The search stopped {distance:.2g} standard errors from the maximum (the target is under "
        f"{_NEAR_MAXIMUM:g})."
    )
    warning = f"The likelihood was not maximised. {finding} Fix a parameter, or use Automatic inference."
    return ConvergenceCheck(distance < _NEAR_MAXIMUM, finding, warning)


def _facts(problem: GaussianProblem, log_likelihood: float) -> dict[str, str]:
    """The report's facts. They omit the log likelihood and AIC if the solver used only part of the data."""
    facts = {"Intervals": "take the covariance as known, so they are somewhat too narrow"}
    if not problem.solver.is_partial:
        parameter_count = len(problem.space.free) + problem.design.free_count
        facts["Log likelihood"] = f"{log_likelihood:,.3f}"
        facts["AIC"] = f"{2 * (parameter_count - log_likelihood):,.3f}"
    return facts


def _notes(flat_names: list[str]) -> tuple[str, ...]:
    """A warning about any parameters that have no standard error."""
    if not flat_names:
        return ()
    note = (
        f"The likelihood is flat, or highest at a limit, for {', '.join(flat_names)}, so no standard error "
        "is given. The map takes the estimate as certain. Automatic inference allows for its uncertainty."
    )
    return (note,)
