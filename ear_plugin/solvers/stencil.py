"""Far from any gap, kriging a raster is one convolution, with one variance."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from ..arrays import Array
from ..covariances.stationary import Covariance, Pairs
from .algebra import Regression
from .triangular import cholesky, solve_lower


def interior_variances(columns: Array, covariance: Covariance, regression: Regression) -> Array:
    """The variance in each cell that has data all round, as far as the smoothing reaches; elsewhere NaN.

    ``columns`` is row × column × solver column, with NaN in the gaps.
    """
    present, design = ~np.isnan(columns[..., 0]), np.nan_to_num(columns[..., 1:])
    for reach in (2, 4, 8, 16):
        side = 2 * reach + 1
        points = np.indices((side, side))[::-1].reshape(2, -1).T - float(reach)
        factor = cholesky(Pairs(points).matrix(covariance, covariance.noise))
        white = solve_lower(factor, covariance(*points.T.copy()))
        weights = solve_lower(factor, white, transposed=True)
        variance = max(covariance.variance - white @ white, 0)
        outermost = np.abs(points).max(axis=1) == reach
        if covariance.noise * weights[outermost] @ weights[outermost] <= 5e-3 * variance:
            smoothed = signal.fftconvolve(design, weights.reshape(side, side, 1), "same", axes=(0, 1))
            full = ndimage.minimum_filter(present, side, mode="constant")
            return np.where(full, variance + regression.variance(design - smoothed), np.nan)
    return np.full(present.shape, np.nan)
