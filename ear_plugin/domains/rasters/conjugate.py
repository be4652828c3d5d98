"""The exact kriging mean on a raster: conjugate gradients, with FFT products and a Vecchia preconditioner."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...arrays import Array, slices
from ...covariances.covariance import Covariance
from ...errors import InputError
from ...progress import THREADS, Monitor
from ..points.vecchia import OrderedSites, whitener

_NEIGHBOURS = 12
"""Of each cell, in the preconditioner."""
_MOST_STEPS = 1000
_TOLERANCE = 1e-4
"""On the root mean square of the equations' whitened remainder."""
_AT_REST = 0.01
"""The mean is at rest if the last step moved it by under this share of the noise's SD at every datum."""
_LAG_ROWS_AT_ONCE = 128
NOT_CONVERGED = (
    "The kriging equations did not converge, as happens on a surface with no noise at all. Fix a "
    "small nugget in the priors."
)


class _GridCovariance:
    """Multiplies by the covariance matrix of a stationary field on a grid, through circulant embedding.

    The grid is padded to at least twice its size less one, so that the FFT's convolution does not wrap round.
    """

    def __init__(self, covariance: Covariance, shape: tuple[int, ...], monitor: Monitor) -> None:
        self._shape = shape
        self._padded_shape = [fft.next_fast_len(2 * length - 1, real=True) for length in shape]
        lags_down, lags_across = (np.fft.fftfreq(length, 1 / length).round() for length in self._padded_shape)
        strips = monitor.each(slices(len(lags_down), _LAG_ROWS_AT_ONCE))
        by_lag = np.vstack([covariance(*np.meshgrid(lags_across, lags_down[rows])) for rows in strips])
        self._spectrum = fft.rfft2(by_lag, workers=THREADS).real

    def times(self, cells: Array, weights: Array) -> Array:
        """The covariance of every cell with a weighted sum of some ``cells``. All are in row order."""
        height, width = self._shape
        padded_height, padded_width = self._padded_shape
        grid = np.bincount(cells, weights, height * width).reshape(height, width)
        # Taking one axis at a time skips the transforms along the rows of padding.
        fourier = fft.fft(
            fft.rfft(grid, padded_width, workers=THREADS), padded_height, axis=0, workers=THREADS
        )
        fourier *= self._spectrum
        by_row = fft.ifft(fourier, axis=0, workers=THREADS, overwrite_x=True)[:height]
        return fft.irfft(by_row, padded_width, workers=THREADS)[:, :width].ravel()


def krige_grid(residuals: Array, covariance: Covariance, monitor: Monitor) -> Array:
    """The field's posterior mean in every cell, given a grid of ``residuals`` that are NaN in the gaps.

    That is K α, where K is the field's covariance and (K + τ² I) α = residuals among the cells with a value.
    The equations are solved by preconditioned conjugate gradients, which here accumulate K α and not α.
    """
    height, width = residuals.shape
    grid_covariance = _GridCovariance(covariance, residuals.shape, monitor)
    sites = OrderedSites.arrange(np.argwhere(~np.isnan(residuals))[:, ::-1].astype(float), monitor.silent())
    cells = (sites.points @ [1, width]).astype(int)
    # The preconditioner is U′U, for this sparse U.
    whitening = whitener(sites.points, covariance, _NEIGHBOURS, monitor)

    mean = np.zeros(residuals.size)
    remainder = residuals.ravel()[cells]
    direction = np.zeros(len(cells))
    previous_squares = np.inf
    largest_move = 0.0
    for _ in range(_MOST_STEPS):
        monitor.check()
        whitened = whitening @ remainder
        squares = whitened @ whitened
        is_small = squares <= _TOLERANCE**2 * len(whitened)
        # Long waves count for little in that sum, so the mean itself must have come to rest too.
        is_at_rest = largest_move**2 < _AT_REST**2 * covariance.noise
        if is_small and (is_at_rest or not whitened.any()):
            return mean.reshape(height, width)

        direction = whitening.T @ whitened + squares / previous_squares * direction
        previous_squares = squares
        mean_change = grid_covariance.times(cells, direction)
        data_change = mean_change[cells] + covariance.noise * direction
        step_length = squares / (direction @ data_change)
        mean += step_length * mean_change
        remainder -= step_length * data_change
        largest_move = step_length * np.abs(mean_change[cells]).max()
    raise InputError(NOT_CONVERGED)
