"""Expectation propagation (Minka 2001): each observation is replaced by a Gaussian one with the same effect.

The Gaussian solvers then do the rest, at any size. The stand-ins are refined at the parameters' mode and
held fixed while the parameters are sampled.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import interpolate, special

from ..arrays import Array, Numbers, Values, spread_evenly
from ..inference.diagnostics import Check
from ..inference.mode import Mode
from ..likelihoods.counts import Counts
from ..model.candidate import Candidate
from ..model.problem import Problem
from ..progress import Monitor
from ..solvers.algebra import CavitySolver, Moments

MOST_ROUNDS = 30
TOLERANCE = 0.03
"""The change per round, in SDs, below which the rounds stop: less than Monte Carlo error at an ESS of 400."""


def site_terms(counts: Counts, cavity: Moments, k: Numbers) -> Array:
    """Each stand-in's precision, and its precision times its value."""
    mean, variance = counts.tilted(cavity.mean, cavity.variance, k)
    precision = np.maximum(1 / variance - 1 / cavity.variance, 1e-4)
    return np.array([precision, mean * (precision + 1 / cavity.variance) - cavity.mean / cavity.variance])


def stand_ins(terms: Array) -> Moments:
    precision, pull = terms
    return Moments(pull / precision, 1 / precision)


def first_cavity(counts: Counts) -> Moments:
    return Moments(np.full(len(counts.y), counts.overall), np.ones(len(counts.y)))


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


def shape_likelihood(counts: Counts, cavity: Moments, k: Numbers) -> Callable[[Values], float] | None:
    """What the data say about the family's own parameter, which the stand-ins do not carry."""
    if counts.family.shape is None:
        return None
    rows = np.lexsort((cavity.mean, counts.n, counts.y))[spread_evenly(len(counts.y), 4000)]
    some = counts.at(rows)
    logs = np.log(k) + np.sinh(np.linspace(-2.5, 2.5, 41))

    def at(shape: float) -> float:
        nodes, weights = some.quadrature(cavity.mean[rows], cavity.variance[rows], shape)
        return float(special.logsumexp(weights + some.log_density(nodes, shape), axis=0).sum())

    curve = interpolate.CubicSpline(logs, [at(shape) for shape in np.exp(logs)])
    return lambda values: float(curve(np.clip(np.log(counts.shape(values)[0]), logs[0], logs[-1])))


def propagate(candidate: Candidate, counts: Counts, monitor: Monitor) -> tuple[Problem, Mode, Check]:
    """The Gaussian problem of the settled stand-ins, and its mode."""
    space, cavity = candidate.space, first_cavity(counts)
    baseline, k = (
        candidate.design.baseline(candidate.eta.matrix[counts.observed]),
        counts.shape(space.values(space.start)),
    )
    terms, scores, change, damping = site_terms(counts, cavity, k), space.start, np.inf, 0.9
    for done in range(MOST_ROUNDS):
        phase = monitor.span(1 - 0.75**done, 1 - 0.75 ** (done + 1))
        problem = candidate.problem(stand_ins(terms), shape_likelihood(counts, cavity, k))
        mode = problem.find_mode(phase.span(0, 0.5), scores)
        if change < TOLERANCE or done == MOST_ROUNDS - 1:
            break
        draw, scores = problem.condition(mode.position), mode.position
        found, k = (
            problem.solver.as_a(CavitySolver).left_out(draw, phase.span(0.5, 1)),
            counts.shape(draw.values),
        )
        before, cavity = (
            cavity,
            Moments(found.mean + baseline, np.maximum(found.variance - problem.data.variance, 1e-8)),
        )
        change, previous = cavity_change(before, cavity), change
        # Updating all stand-ins at once can overshoot, which shorter steps cure.
        damping = max(damping / 2, 0.25) if change > previous else damping
        terms += damping * (site_terms(counts, cavity, k) - terms)
    return problem, mode, check_settled(change)
