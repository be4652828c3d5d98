"""Expectation propagation (Minka 2001): each observation is replaced by a Gaussian one with the same effect.

The Gaussian solvers then do the rest, at any size. The stand-ins are refined at the parameters' mode and
held fixed while the parameters are sampled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Callable

import numpy as np
from scipy import interpolate, special

from ..arrays import Array, Values, spread_evenly
from ..inference.diagnostics import Check
from ..inference.posterior import Posterior
from ..likelihoods.counts import Counts
from ..progress import Monitor
from ..solvers.algebra import Draw, Moments
from .problem import Problem
from .results import Settings

MOST_ROUNDS = 30
TOLERANCE = 0.03
"""The change per round, in SDs, below which the rounds stop: less than Monte Carlo error at an ESS of 400."""


@dataclass(frozen=True, eq=False)
class Propagated:
    """``sites`` are the Gaussian stand-ins: a value and an error variance for each observation."""

    problem: Problem[Any]
    posterior: Posterior
    sites: Moments


def site_terms(counts: Counts, cavity: Moments, k: Any) -> Array:
    """Each stand-in's precision, and its precision times its value."""
    mean, variance = counts.tilted(cavity.mean, cavity.variance, k)
    precision = np.maximum(1 / variance - 1 / cavity.variance, 1e-4)
    return np.array([precision, mean * (precision + 1 / cavity.variance) - cavity.mean / cavity.variance])


def cavity_change(before: Moments, after: Moments) -> float:
    """How far the predictions from the other values moved, as a root mean square in their own SDs."""
    squares = (after.mean - before.mean) ** 2 / after.variance + np.log(
        after.variance / before.variance
    ) ** 2 / 4
    return float(np.sqrt(squares.mean()))


def check_settled(change: float) -> Check:
    finding = (
        f"In the last round of expectation propagation the estimates moved by {change:.2g} SD (the target is "
        f"under {TOLERANCE:g})."
    )
    return Check(
        change < TOLERANCE,
        finding,
        f"Expectation propagation did not settle. {finding} Treat the map and its intervals with care. Fix "
        "spatial_sd or the range in the priors, or try another family.",
    )


def _shape_likelihood(counts: Counts, cavity: Moments, k: Any) -> Callable[[Values], float] | None:
    """What the data say about the family's own parameter, which the stand-ins do not carry."""
    if k is None:
        return None
    rows = np.lexsort((cavity.mean, counts.n, counts.y))[spread_evenly(len(counts.y), 4000)]
    some = replace(counts, y=counts.y[rows], n=counts.n[rows])
    logs = np.log(k) + np.sinh(np.linspace(-2.5, 2.5, 41))

    def at(shape: float) -> float:
        nodes, weights = some.quadrature(cavity.mean[rows], cavity.variance[rows], shape)
        return float(special.logsumexp(weights + some.log_density(nodes, shape), axis=0).sum())

    curve = interpolate.CubicSpline(logs, [at(shape) for shape in np.exp(logs)])
    return lambda values: float(curve(np.clip(np.log(counts.shape(values)[0]), logs[0], logs[-1])))


def propagate(
    counts: Counts,
    build: Callable[[Moments], Problem[Any]],
    left_out: Callable[[Problem[Any], Draw, Monitor], Moments],
    settings: Settings,
) -> Propagated:
    """``build`` makes the Gaussian problem of some stand-ins; ``left_out`` predicts each from the rest."""
    size, monitor = len(counts.y), settings.monitor
    cavity = Moments(np.full(size, counts.overall), np.ones(size))
    k = np.float64(counts.family.shape[1].quantile(0.0)) if counts.family.shape else None
    natural, scores, change = site_terms(counts, cavity, k), None, np.inf
    damping = 0.9
    for done in range(MOST_ROUNDS):
        phase = monitor.span(0, 0.75).span(1 - 0.75**done, 1 - 0.75 ** (done + 1))
        sites = Moments(natural[1] / natural[0], 1 / natural[0])
        problem = replace(build(sites), further=_shape_likelihood(counts, cavity, k))
        mode = problem.find_mode(phase.span(0, 0.5), scores)
        if change < TOLERANCE or done == MOST_ROUNDS - 1:
            break
        draw, scores = problem.condition(mode.position), mode.position
        found = left_out(problem, draw, phase.span(0.5, 1))
        k = None if k is None else counts.shape(draw[0])[0]
        before, cavity = cavity, Moments(found.mean, np.maximum(found.variance - sites.variance, 1e-8))
        change, previous = cavity_change(before, cavity), change
        # Updating all stand-ins at once can overshoot, which shorter steps cure.
        damping = max(damping / 2, 0.25) if change > previous else damping
        natural += damping * (site_terms(counts, cavity, k) - natural)
    posterior = problem.sample(settings.span(0.75, 1), mode).checked(check_settled(change))
    return Propagated(
        problem,
        replace(posterior, method=f"expectation propagation, an approximation, with {posterior.method}"),
        sites,
    )
