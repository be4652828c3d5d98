"""Joint draws of a Gaussian field at any places, either unconditional or given the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.sparse.linalg import splu

from ...arrays import Array
from ...covariances.covariance import Covariance, PointPairs
from ...linalg.regression import CoefficientPosterior
from ...linalg.triangular import cholesky
from ...progress import Monitor
from .local_kriging import SMALLEST_POOLING_SIDE, LocalKriging
from .vecchia import OrderedSites, whitener

_MOST_DENSE_PLACES = 1500
"""Up to this many distinct places are drawn exactly, by a dense Cholesky factor."""
_NEIGHBOURS = 24
"""More places are drawn from coarse to fine, each given so many of the nearest earlier ones."""
_JITTER = 1e-5
"""This share of the variance takes the place of the nugget, so that the covariance can be factored."""


def field_sampler(
    covariance: Covariance, points: Array, monitor: Monitor
) -> Callable[[np.random.Generator, int], Array]:
    """Prepare to draw the field, without its nugget, at some ``points``.

    Returns a function of a generator and a number of draws, which gives point × draw.
    """
    places, labels = np.unique(points, axis=0, return_inverse=True)
    labels = labels.ravel()
    noiseless = replace(covariance, nugget=_JITTER * covariance.variance)
    if len(places) <= _MOST_DENSE_PLACES:
        root = cholesky(PointPairs(places).matrix(noiseless, noiseless.noise))
        return lambda rng, count: (root @ rng.standard_normal((len(root), count)))[labels]

    # If U whitens the field, solving U x = white noise draws it. U is triangular, so its LU factors add no
    # entries as long as nothing is reordered.
    sites = OrderedSites.arrange(places, monitor.silent())
    matrix = whitener(sites.points, noiseless, _NEIGHBOURS, monitor).tocsc()
    factor = monitor.wait_for(lambda: splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1))
    rows = np.argsort(sites.order)[labels]
    return lambda rng, count: factor.solve(rng.standard_normal((len(places), count)))[rows]


def conditional_draws(
    covariance: Covariance,
    regression: CoefficientPosterior,
    *,
    points: Array,
    columns: Array,
    errors: Array,
    targets: Array,
    design: Array,
    count: int,
    rng: np.random.Generator,
    monitor: Monitor,
    pooling_side: float = SMALLEST_POOLING_SIDE,
) -> Array:
    """Draw the surface at the ``targets`` from its posterior, as target × draw.

    By Matheron's rule, a conditional draw is an unconditional one, plus the kriged difference between the
    real data and data that are simulated from that draw. Each draw has its own coefficients. ``points``,
    ``columns`` and the known variances ``errors`` are the data's, and ``design`` has the targets' covariates.
    """
    unconditional = field_sampler(covariance, np.vstack([points, targets]), monitor)(rng, count)
    at_data = unconditional[: len(points)]
    at_targets = unconditional[len(points) :]
    coefficients = np.column_stack([regression.draw(rng) for _ in range(count)])
    noise = np.sqrt(covariance.noise + errors)[:, None] * rng.standard_normal((len(points), count))
    differences = columns[:, :1] - columns[:, 1:] @ coefficients - at_data - noise
    kriging = LocalKriging(
        covariance, regression, points, differences, errors, pooling_side, monitor.silent()
    )
    return design @ coefficients + at_targets + kriging.krige_columns(targets, monitor)
