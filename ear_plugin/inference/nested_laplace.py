"""Nested Laplace: the parameters' posterior from its values at a design of points about the mode.

This follows Rue, Martino and Chopin (2009). A spline through the values stands for the log density. Fresh
points then test the spline, and join the design until it passes. The test measures the *misplaced*
probability, which is the total variation distance between the spline and the posterior on those points.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from ..arrays import Array
from ..progress import Monitor
from .collapsed import sample_metropolis
from .diagnostics import ConvergenceCheck
from .mode import Mode
from .pool import Batch, EvaluationPool
from .posterior import Effort, Posterior, resample
from .target import CoefficientSampler, Target

_MOST_ROUNDS = 12
_FEWEST_SCOUTING_ROUNDS = 3
"""Each round reaches further into the tails, which hold little probability but much of the variance."""
_ENCLOSING_DROP = 3.0
"""The design encloses the posterior if the log density at its edge is this far below its mean.

Some 99% of a normal posterior lies above that level.
"""
_MOST_EXTENSIONS = 4
"""How often the design may be extended along one axis, each time by half its length."""
_SAMPLING_MISPLACES = 1.6
"""This over √n is the probability that n independent draws misplace among sixteen equally likely cells."""
_DRAWS = 4000
"""The number of draws from the spline, which is cheap. Their Monte Carlo error is a sixtieth of an SD."""


def nested_laplace(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor, *, is_large: bool
) -> Posterior:
    """Approximate the posterior by draws from a spline that has been tested against it.

    The spline may misplace as much probability as a sample of the ``effort``'s size would. If the data set
    ``is_large``, the posterior is nearly normal, so a few points test it and its tails are not scouted.
    """
    dimension = len(mode.position)
    if not dimension:
        return sample_metropolis(target, mode, effort, rng, monitor)
    pool = EvaluationPool.around(target, mode, rng)
    # There is one sampler of the coefficients for each of the pool's evaluations, in the same order.
    coefficient_samplers, is_enclosed = _evaluate_design(pool, monitor)
    allowed = _SAMPLING_MISPLACES / np.sqrt(effort.ess)
    test_size = 2 * dimension + 2 if is_large else pool.batch_size // 2
    fewest_rounds = 1 if is_large else _FEWEST_SCOUTING_ROUNDS
    for round_number in range(1, _MOST_ROUNDS + 1):
        pool.adapt()
        if not is_large:
            coefficient_samplers += [
                state.draw_coefficients for state in pool.evaluate(_scouts(pool), monitor)
            ]
        batch = pool.batch(test_size, monitor)
        coefficient_samplers += batch.coefficient_samplers
        misplaced = _misplaced_probability(pool, batch)
        if misplaced < allowed and round_number >= fewest_rounds:
            break

    pool.adapt()
    rows, shares = _draw_from_spline(pool, coefficient_samplers)
    scores, draws = target.describe(rows[None])
    method = f"nested Laplace, on a design of {len(coefficient_samplers)} points"
    check = _check_spline(misplaced, allowed, is_enclosed)
    posterior = Posterior.of_weighted_draws(method, scores, draws, shares, _DRAWS, rng, check)
    return _with_discounted_ess(posterior, misplaced)


def _design_points(dimension: int) -> Array:
    """The first design, in posterior SDs from the mode, with the mode itself as its first row.

    In d dimensions it has points on both sides of each axis at √d, within the bulk of the posterior, and at
    √d + 2, beyond it. It also has both ends of one diagonal between each pair of axes, at √d.
    """
    axes = np.eye(dimension)
    bulk_radius = np.sqrt(dimension)
    radii = (bulk_radius, bulk_radius + 2) if dimension > 1 else (1, 2, 3)
    stars = [radius * axes for radius in radii]
    diagonals = [bulk_radius * (first + second) / np.sqrt(2) for first, second in combinations(axes, 2)]
    one_side = np.vstack([*stars, *diagonals])
    return np.vstack([np.zeros(dimension), one_side, -one_side])


def _evaluate_design(pool: EvaluationPool, monitor: Monitor) -> tuple[list[CoefficientSampler], bool]:
    """Evaluate the first design, and extend it both ways along each axis until the density has fallen.

    Returns the sampler of the coefficients at each point, and whether the density fell in every direction.
    """
    mode = pool.mode
    dimension = len(mode.position)
    design = mode.position + _design_points(dimension) @ mode.axes.T
    states = pool.evaluate(design, monitor)
    # The mean log density of a normal posterior is half its dimension below the peak.
    floor = states[0].log_density - _ENCLOSING_DROP - dimension / 2
    is_enclosed = True
    for axis in np.vstack([mode.axes.T, -mode.axes.T]):
        offset = (np.sqrt(dimension) + 2) * axis
        row_at_offset = int(np.abs(design - mode.position - offset).sum(axis=1).argmin())
        outermost = states[row_at_offset]
        for _ in range(_MOST_EXTENSIONS):
            if outermost.log_density < floor:
                break
            offset = 1.5 * offset
            (outermost,) = pool.evaluate(mode.position + offset[None], monitor)
            states.append(outermost)
        is_enclosed &= outermost.log_density < floor
    return [state.draw_coefficients for state in states], is_enclosed


def _scouts(pool: EvaluationPool) -> Array:
    """Choose points in the tails: within the spline's bulk, but each as far as can be from all before it."""
    envelope = pool.proposal.envelope
    candidates = envelope.widened(1.6).draw(3000, pool.rng)
    heights = _approximate_log_density(pool, candidates)
    # Some 99.999% of a normal posterior lies within this depth, so scouts can follow a long ridge.
    candidates = candidates[heights > heights.max() - 10 - candidates.shape[1]]

    whitener = np.linalg.inv(np.linalg.cholesky(envelope.covariance())).T
    whitened = candidates @ whitener
    distances_to_design = cKDTree(pool.evaluations().points @ whitener).query(whitened)[0]
    chosen = []
    for _ in range(pool.batch_size // 3):
        furthest = distances_to_design.argmax()
        chosen.append(furthest)
        distances_to_scout = np.linalg.norm(whitened - whitened[furthest], axis=1)
        distances_to_design = np.minimum(distances_to_design, distances_to_scout)
    return candidates[np.unique(chosen)]


def _approximate_log_density(pool: EvaluationPool, points: Array) -> Array:
    """The spline's log density up to a constant, or the envelope's if no spline could be fitted."""
    spline = pool.proposal.spline
    if spline is None:
        return pool.proposal.envelope.log_density(points)
    return -spline.depths(points)


def _misplaced_probability(pool: EvaluationPool, batch: Batch) -> float:
    """Half the sum of the differences between a fresh batch's true importance weights and the spline's."""
    true_weights = special.softmax(batch.log_ratios)
    log_ratios = _approximate_log_density(pool, batch.points) - pool.proposal.log_density(batch.points)
    return float(np.abs(true_weights - special.softmax(log_ratios)).sum() / 2)


def _draw_from_spline(
    pool: EvaluationPool, coefficient_samplers: list[CoefficientSampler]
) -> tuple[Array, Array]:
    """Draw from the spline by importance resampling of the envelope.

    Returns the distinct draws, as rows of scores and coefficients, and the share of the sample that each has.
    The coefficients are drawn as at the nearest point of the design.
    """
    envelope = pool.proposal.envelope
    candidates = envelope.draw(10 * _DRAWS, pool.rng)
    weights = special.softmax(_approximate_log_density(pool, candidates) - envelope.log_density(candidates))
    kept, copies = np.unique(resample(weights, _DRAWS), return_counts=True)
    scores = candidates[kept]

    design = pool.evaluations()
    usable = np.flatnonzero(np.isfinite(design.heights))
    whitener = np.linalg.inv(pool.mode.axes).T
    _, nearest = cKDTree(design.points[usable] @ whitener).query(scores @ whitener)
    coefficients = [coefficient_samplers[index](pool.rng) for index in usable[nearest]]
    return np.hstack([scores, coefficients]), copies / _DRAWS


def _check_spline(misplaced: float, allowed: float, is_enclosed: bool) -> ConvergenceCheck:
    """The approximation passes if it misplaced little probability and its design enclosed the posterior."""
    finding = (
        f"At points that it had not yet seen, the approximation misplaced {misplaced:.1%} of the parameters' "
        f"probability (the target is under {allowed:.0%})."
    )
    if not is_enclosed:
        finding += " But the posterior reaches far beyond the design."
    advice = "Treat the intervals with care. Use MCMC, simplify the model or fix a parameter."
    warning = f"Nested Laplace did not settle. {finding} {advice}"
    return ConvergenceCheck(misplaced < allowed and is_enclosed, finding, warning)


def _with_discounted_ess(posterior: Posterior, misplaced: float) -> Posterior:
    """Lower the effective sample sizes to that of a sample which misplaces as much as the spline does.

    The draws from the spline are cheap and many, but are worth no more than that.
    """
    equivalent_size = (_SAMPLING_MISPLACES / max(misplaced, 1e-9)) ** 2
    smallest_ess = min(entry.ess for entry in posterior.diagnostics.values())
    discount = min(equivalent_size / smallest_ess, 1)
    diagnostics = {
        name: replace(
            entry,
            ess_bulk=discount * entry.ess_bulk,
            ess_tail=discount * entry.ess_tail,
            mc_error=entry.mc_error / np.sqrt(discount),
        )
        for name, entry in posterior.diagnostics.items()
    }
    return replace(posterior, diagnostics=diagnostics)
