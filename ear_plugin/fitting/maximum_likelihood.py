"""Maximum likelihood, with standard errors from the curvature, and predictions that plug in the estimates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..inference.diagnostics import ConvergenceCheck
from ..inference.mode import WIDEST, newton_step
from ..inference.posterior import Posterior
from ..model.problem import GaussianProblem
from ..model.settings import Settings
from .domain import InferenceResult

MOST_STEPS = 12
_NEAR_MAXIMUM = 0.1
"""In standard errors. The log likelihood is then within 0.005 of its maximum."""
_DRAWS = 4000


def maximise(
    profile: GaussianProblem, start: Array, plain: GaussianProblem, settings: Settings
) -> InferenceResult:
    """``profile`` has the likelihood. ``plain`` gives the coefficients' errors, and the predictions."""
    scores, axes, rng = start, None, np.random.default_rng(settings.seed)
    for done in range(MOST_STEPS):
        settings.monitor.check()
        mode, distance = newton_step(profile, scores, axes)
        scores, axes = mode.position, mode.axes
        if distance < _NEAR_MAXIMUM and done:
            break
    height, best = profile.log_likelihood(scores)
    # Where the likelihood is about as flat as a prior would be, its curvature gives no standard error.
    variances, directions = np.linalg.eigh(mode.axes @ mode.axes.T)
    is_flat = (directions[:, variances > 0.9 * WIDEST] ** 2).sum(axis=1) > 0.25
    root = plain.condition(scores).regression.root
    errors = np.hstack([rng.standard_normal((_DRAWS, len(x))) @ x.T for x in (mode.axes, root)])
    centre = np.append(scores, best.coefficients)
    estimates = {name: float(x[0, 0]) for name, x in plain.describe(centre[None, None])[1].items()}
    draws = plain.describe(centre + errors[None])[1]
    held = plain.describe(centre + errors[None] * np.append(~is_flat, np.ones(len(root))))[1]
    flat = [name for name, x in draws.items() if held[name].std() < 0.7 * x.std()]
    finding = (
        f"The search stopped {distance:.2g} standard errors from the maximum (the target is under "
        f"{_NEAR_MAXIMUM:g})."
    )
    warning = f"The likelihood was not maximised. {finding} Fix a parameter, or use Automatic inference."
    posterior = Posterior.of_independent_draws(
        "maximum likelihood",
        np.tile(scores, (1, 2, 1)),
        draws,
        ConvergenceCheck(distance < _NEAR_MAXIMUM, finding, warning),
    )
    draws = {name: np.full(x.shape, np.nan) if name in flat else x for name, x in draws.items()}
    facts = {"Intervals": "take the covariance as known, so they are somewhat too narrow"}
    if not plain.solver.is_partial:
        count = len(scores) + plain.design.free_count
        facts.update({"Log likelihood": f"{height:,.3f}", "AIC": f"{2 * (count - height):,.3f}"})
    note = (
        f"The likelihood is flat, or highest at a limit, for {', '.join(flat)}, so no standard error is "
        "given. The map takes the estimate as certain. Automatic inference allows for its uncertainty."
    )
    inferred = InferenceResult.of(replace(posterior, draws=draws, estimates=estimates), plain)
    return replace(inferred, facts=facts, notes=(note,) if flat else ())
