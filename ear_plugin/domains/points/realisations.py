"""Joint draws of a stationary field at any places, free or given the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.sparse.linalg import splu

from ...arrays import Array
from ...covariances.covariance import Covariance, Pairs
from ...linalg.regression import CoefficientPosterior
from ...linalg.triangular import cholesky
from ...progress import Monitor
from .local_kriging import LocalKriging
from .vecchia import OrderedSites, whitener

_DENSE = 1500


def field_sampler(
    covariance: Covariance, points: Array, monitor: Monitor
) -> Callable[[np.random.Generator, int], Array]:
    """Gives place × draw. Many places are drawn from coarse to fine, each given its 24 nearest."""
    distinct, copies = np.unique(points, axis=0, return_inverse=True)
    copies, smooth = copies.ravel(), replace(covariance, nugget=1e-5 * covariance.variance)
    if len(distinct) <= _DENSE:
        root = cholesky(Pairs(distinct).matrix(smooth, smooth.noise))
        return lambda rng, count: (root @ rng.standard_normal((len(root), count)))[copies]
    sites = OrderedSites.arrange(distinct, monitor.silent())
    matrix = whitener(sites.points, smooth, 24, monitor).tocsc()
    factor = monitor.wait_for(lambda: splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1))
    rows = np.argsort(sites.order)[copies]
    return lambda rng, count: factor.solve(rng.standard_normal((len(distinct), count)))[rows]


def conditional_draws(
    covariance: Covariance,
    regression: CoefficientPosterior,
    data: tuple[Array, Array, Array],
    targets: Array,
    design: Array,
    count: int,
    rng: np.random.Generator,
    monitor: Monitor,
    pooling: float = 2.0**-8,
) -> Array:
    """Target × draw: a free draw, plus the kriged difference between the data and its own (Matheron's rule).

    ``data`` are the points, the solver's columns and the known error variances.
    """
    points, columns, errors = data
    free = field_sampler(covariance, np.vstack([points, targets]), monitor)(rng, count)
    shifts = np.column_stack([regression.draw(rng) for _ in range(count)])
    noise = np.sqrt(covariance.noise + errors)[:, None] * rng.standard_normal((len(points), count))
    misfits = columns[:, :1] - columns[:, 1:] @ shifts - free[: len(points)] - noise
    kriging = LocalKriging(covariance, regression, points, misfits, errors, pooling, monitor.silent())
    return design @ shifts + free[len(points) :] + kriging.spread(targets, monitor)
