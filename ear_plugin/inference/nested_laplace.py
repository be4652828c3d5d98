"""Nested Laplace: the parameters' posterior from its values at a design of points about the mode.

This follows Rue, Martino and Chopin (2009). A spline through the values stands for the log density. Fresh
points then test the spline, and join the design until it passes.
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
from .pool import Pool
from .posterior import Effort, Posterior, resample
from .target import Extras, Target

MOST_ROUNDS = 12
_ENCLOSING_DROP = 3.0
"""Of the log density, beyond its mean depth. Some 99% of a normal posterior lies above that."""
_SAMPLING_MISPLACES = 1.6
"""Over √ESS: the probability that independent draws misplace among sixteen equally likely cells."""
_DRAWS = 4000
"""From the spline, which is cheap: their Monte Carlo error is a sixtieth of an SD."""


def design_points(dimension: int) -> Array:
    """In SDs: the mode, a star within the bulk and one beyond it, and the diagonals of each pair of axes."""
    axes, bulk = np.eye(dimension), np.sqrt(dimension)
    radii = (bulk, bulk + 2) if dimension > 1 else (1, 2, 3)
    diagonals = [bulk * (first + second) / np.sqrt(2) for first, second in combinations(axes, 2)]
    half = np.vstack([*(radius * axes for radius in radii), *diagonals])
    return np.vstack([np.zeros(dimension), half, -half])


def _lay_design(pool: Pool, mode: Mode, monitor: Monitor) -> tuple[list[Extras], bool]:
    """The design, carried on along each axis until the density has fallen; and whether it did on all."""
    dimension = len(mode.position)
    design = mode.position + design_points(dimension) @ mode.axes.T
    states = pool.evaluate(design, monitor)
    floor, is_enclosed = states[0].density - _ENCLOSING_DROP - dimension / 2, True
    for axis in np.vstack([mode.axes.T, -mode.axes.T]):
        offset = (np.sqrt(dimension) + 2) * axis
        outermost = states[int(np.abs(design - mode.position - offset).sum(axis=1).argmin())]
        for _ in range(4):
            if outermost.density < floor:
                break
            offset = 1.5 * offset
            (outermost,) = pool.evaluate(mode.position + offset[None], monitor)
            states.append(outermost)
        is_enclosed &= outermost.density < floor
    return [state.extras for state in states], is_enclosed


def nested_laplace(
    target: Target, mode: Mode, effort: Effort, rng: np.random.Generator, monitor: Monitor, *, is_large: bool
) -> Posterior:
    """Where the data are large the posterior is nearly normal, and a few points are enough to test it."""
    if not len(mode.position):
        return sample_metropolis(target, mode, effort, rng, monitor)
    pool, dimension = Pool.around(target, mode, rng), len(mode.position)
    extras, is_enclosed = _lay_design(pool, mode, monitor)
    allowed, misplaced = _SAMPLING_MISPLACES / np.sqrt(effort.ess), 1.0
    for done in range(MOST_ROUNDS):
        pool.adapt()
        if not is_large:
            extras += [state.extras for state in pool.evaluate(_scouts(pool), monitor)]
        count = 2 * dimension + 2 if is_large else pool.batch_size // 2
        points, log_ratios, more = pool.batch(count, monitor)
        expected = special.softmax(_log_density(pool, points) - pool.proposal.log_density(points))
        extras, misplaced = extras + more, float(np.abs(special.softmax(log_ratios) - expected).sum() / 2)
        # Each round reaches further into the tails, which hold little probability but much of the variance.
        if misplaced < allowed and (is_large or done >= 2):
            break
    pool.adapt()
    offers = pool.proposal.envelope.draw(10 * _DRAWS, rng)
    shares = special.softmax(_log_density(pool, offers) - pool.proposal.envelope.log_density(offers))
    kept, copies = np.unique(resample(shares, _DRAWS), return_counts=True)
    # The coefficients are drawn as at the nearest point of the design.
    usable, whitener = np.flatnonzero(np.isfinite(np.array(pool.heights)[:, 0])), np.linalg.inv(mode.axes).T
    nearest = usable[cKDTree(np.array(pool.points)[usable] @ whitener).query(offers[kept] @ whitener)[1]]
    rows = np.hstack([offers[kept], [extras[index](rng) for index in nearest]])
    finding = (
        f"At points that it had not yet seen, the approximation misplaced {misplaced:.1%} of the parameters' "
        f"probability (the target is under {allowed:.0%})."
    )
    if not is_enclosed:
        finding += " But the posterior reaches far beyond the design."
    advice = "Treat the intervals with care. Use MCMC, simplify the model or fix a parameter."
    check = ConvergenceCheck(
        misplaced < allowed and is_enclosed, finding, f"Nested Laplace did not settle. {finding} {advice}"
    )
    method = f"nested Laplace, on a design of {len(extras)} points"
    found = Posterior.of_weighted_draws(
        method, *target.describe(rows[None]), copies / _DRAWS, _DRAWS, rng, check
    )
    # The draws are cheap and many, but worth no more than a sample that misplaces as much as the spline.
    worth = min(
        (_SAMPLING_MISPLACES / max(misplaced, 1e-9)) ** 2
        / min(one.ess for one in found.diagnostics.values()),
        1,
    )
    diagnostics = {
        name: replace(
            one,
            ess_bulk=worth * one.ess_bulk,
            ess_tail=worth * one.ess_tail,
            mc_error=one.mc_error / np.sqrt(worth),
        )
        for name, one in found.diagnostics.items()
    }
    return replace(found, diagnostics=diagnostics)


def _scouts(pool: Pool) -> Array:
    """Points in the tails: within the spline's bulk, but each as far as can be from all those before it."""
    envelope, dimension = pool.proposal.envelope, len(pool.points[0])
    offers = envelope.widened(1.6).draw(3000, pool.rng)
    heights = _log_density(pool, offers)
    # Some 99.999% of a normal posterior lies within this depth, so scouts can follow a long ridge.
    offers = offers[heights > heights.max() - 10 - dimension]
    whitener = np.linalg.inv(np.linalg.cholesky(envelope.covariance())).T
    white, chosen = offers @ whitener, []
    gaps = cKDTree(np.array(pool.points) @ whitener).query(white)[0]
    for _ in range(pool.batch_size // 3):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(white - white[chosen[-1]], axis=1))
    return offers[np.unique(chosen)]


def _log_density(pool: Pool, points: Array) -> Array:
    spline = pool.proposal.spline
    return pool.proposal.envelope.log_density(points) if spline is None else -spline.depths(points)
