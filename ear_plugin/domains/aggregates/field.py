"""The posterior of the field at every support, a block of polygons at a time."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...linalg.joint import JointPosterior
from ...linalg.regression import CoefficientPosterior
from ...progress import Monitor
from .domain import AggregateSurface
from .target_sums import TargetSums


def _coefficient_draws(regression: CoefficientPosterior, count: int, rng: np.random.Generator) -> Array:
    """An even ``count`` of draws of the coefficients about their prior mean, as coefficient × draw.

    The second half mirrors the first, so that their mean has no Monte Carlo error.
    """
    deviations = regression.root @ rng.standard_normal((len(regression.root), count // 2))
    return regression.coefficients[:, None] + np.hstack([deviations, -deviations])


def posterior_at_supports(
    surface: AggregateSurface, sums: TargetSums | None, rng: np.random.Generator, monitor: Monitor
) -> JointPosterior:
    """The joint posterior of the coefficients and of the field at each support, mixed over the parameters.

    It also adds joint draws of the field to any ``sums``, as each block's covariance is at hand only here.
    Blocks share the draws of the coefficients, but are otherwise independent.
    """
    supports = surface.domain.supports
    solver = surface.solver
    draws_per_set = 0 if sums is None else sums.draws.shape[1] // len(surface.draws)
    coefficients = [_coefficient_draws(draw.regression, draws_per_set, rng) for draw in surface.draws]

    support_count = len(supports.cells)
    mean = np.zeros(support_count)
    variances = np.zeros(support_count)
    cross = np.zeros((support_count, len(coefficients[0])))
    for block in supports.blocks():
        indices = supports.indices_of(block)
        informing_polygons = solver.near(supports.centres[block])
        conditionals = []
        fields = []
        for parameters, coefficient_draws in zip(monitor.each(surface.draws), coefficients):
            posterior = solver.posterior(parameters, supports.cells[indices], informing_polygons)
            conditionals.append(posterior.joint)
            if sums is not None:
                fields.append(posterior.draw_fields(coefficient_draws, rng))
        mixture = JointPosterior.mix(conditionals)
        mean[indices] = mixture.mean
        variances[indices] = mixture.covariances
        cross[indices] = mixture.cross
        if sums is not None:
            sums.add(block, indices, np.hstack(fields), np.hstack(coefficients), rng)

    # The coefficients' posterior is the same in every block, so the last one gives it.
    every_support = np.arange(support_count)
    return JointPosterior(
        mean, (every_support, every_support), variances, cross, mixture.coefficients, mixture.spread
    )
