"""Far from any gap, kriging a raster is one convolution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from ..arrays import Array
from ..covariances.stationary import Covariance
from .algebra import Moments, Regression, cholesky, solve_lower
from .dense_points import Pairs


@dataclass(frozen=True, eq=False)
class Stencil:
    """The kriging weights of a cell at the centre of a full square. None of use if the smoothing reaches farther."""

    weights: Array | None
    variance: float

    @classmethod
    def of(cls, covariance: Covariance) -> Stencil:
        for reach in (4, 8, 16):
            points = np.indices((2 * reach + 1,) * 2)[::-1].reshape(2, -1).T - float(reach)
            factor = cholesky(Pairs(points).matrix(covariance, covariance.noise))
            white = solve_lower(factor, covariance(*points.T.copy()))
            weights = solve_lower(factor, white, transposed=True)
            variance = max(covariance.variance - white @ white, 0)
            rim = np.abs(points).max(axis=1) == reach
            if covariance.noise * weights[rim] @ weights[rim] <= 2e-4 * variance:
                return cls(weights.reshape(2 * reach + 1, -1), variance)
        return cls(None, 0.0)

    def apply(self, columns: Array, regression: Regression) -> Moments:
        """``columns`` is row × column × solver column, NaN in gaps. The mean is NaN where the square is not full."""
        present = ~np.isnan(columns[..., 0])
        if self.weights is None:
            return Moments(np.full(present.shape, np.nan), np.zeros(present.shape))
        smoothed = signal.fftconvolve(np.nan_to_num(columns), self.weights[..., None], "same", axes=(0, 1))
        design = columns[..., 1:]
        full = ndimage.minimum_filter(present, len(self.weights), mode="constant")
        mean = np.where(full, design @ regression.coefficients + regression.residuals(smoothed), np.nan)
        return Moments(mean, self.variance + regression.variance(design - smoothed[..., 1:]))
