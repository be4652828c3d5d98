"""The posterior of the field at every support, a block of polygons at a time."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...linalg.joint import JointPosterior
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .domain import AggregateSurface
from .targets import TargetSums


def _coefficient_draws(draw: ParameterDraw, count: int, rng: np.random.Generator) -> Array:
    """As coefficient × draw.

    The second half mirrors the first, so that their mean has no Monte Carlo error.
    """
    free = draw.regression.root @ rng.standard_normal((len(draw.regression.root), count // 2))
    return draw.regression.coefficients[:, None] + np.hstack([free, -free])


def condition(
    surface: AggregateSurface, sums: TargetSums | None, rng: np.random.Generator, monitor: Monitor
) -> JointPosterior:
    """It also adds joint draws to any ``sums``.

    Blocks share the coefficients, but are otherwise independent.
    """
    supports, solver, draws = surface.domain.supports, surface.solver, surface.draws
    each = 0 if sums is None else sums.draws.shape[1] // len(draws)
    shifts, size = [_coefficient_draws(draw, each, rng) for draw in draws], len(supports.cells)
    mean, variances, cross = np.zeros(size), np.zeros(size), np.zeros((size, len(shifts[0])))
    blocks = supports.blocks()
    for block in blocks:
        rows, near, parts, fields = supports.rows_of(block), solver.near(supports.centres[block]), [], []
        for draw, own in zip(monitor.each(draws), shifts):
            posterior = solver.posterior(draw, supports.cells[rows], near)
            parts.append(posterior.joint)
            if sums is not None:
                fields.append(posterior.fields(own, rng))
        joint = JointPosterior.mix(parts)
        mean[rows], variances[rows], cross[rows] = joint.mean, joint.covariances, joint.cross
        if sums is not None:
            sums.add(block, rows, np.hstack(fields), np.hstack(shifts), rng)
    return JointPosterior(
        mean, (np.arange(size), np.arange(size)), variances, cross, joint.coefficients, joint.spread
    )
