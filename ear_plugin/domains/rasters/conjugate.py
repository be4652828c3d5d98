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
_TOLERANCE = 1e-4
_AT_REST = 0.01
"""Of the noise's SD."""
NOT_CONVERGED = (
    "The kriging equations did not converge, as happens on a surface with no noise at all. Fix a "
    "small nugget in the priors."
)


def krige_grid(residuals: Array, covariance: Covariance, monitor: Monitor) -> Array:
    """The field's posterior mean in every cell, given residuals that are NaN in the gaps."""
    height, width = residuals.shape
    size = [fft.next_fast_len(2 * length - 1, real=True) for length in residuals.shape]
    down, across = (np.fft.fftfreq(length, 1 / length).round() for length in size)
    runs = monitor.each(list(slices(size[0], 128)))
    table = np.vstack([covariance(*np.meshgrid(across, down[run])) for run in runs])
    spectrum = fft.rfft2(table, workers=THREADS).real
    sites = OrderedSites.arrange(np.argwhere(~np.isnan(residuals))[:, ::-1].astype(float), monitor.silent())
    cells = (sites.points @ [1, width]).astype(int)
    factor = whitener(sites.points, covariance, _NEIGHBOURS, monitor)

    def spread(weights: Array) -> Array:
        grid = np.bincount(cells, weights, residuals.size).reshape(height, width)
        rotated = fft.fft(fft.rfft(grid, size[1], workers=THREADS), size[0], axis=0, workers=THREADS)
        rotated *= spectrum
        return fft.irfft(
            fft.ifft(rotated, axis=0, workers=THREADS, overwrite_x=True)[:height], size[1], workers=THREADS
        )[:, :width].ravel()

    remainder = residuals.ravel()[cells]
    mean = np.zeros(residuals.size)
    direction = np.zeros(len(cells))
    before, moved = np.inf, 0.0
    for _ in range(1000):
        monitor.check()
        white = factor @ remainder
        # Long waves count for little in that sum, so the mean itself must have come to rest too.
        if white @ white <= _TOLERANCE**2 * len(white) and (
            moved**2 < _AT_REST**2 * covariance.noise or not white.any()
        ):
            return mean.reshape(height, width)
        direction, before = factor.T @ white + (white @ white) / before * direction, white @ white
        change = spread(direction)
        product = change[cells] + covariance.noise * direction
        length = before / (direction @ product)
        mean += length * change
        moved = length * np.abs(change[cells]).max()
        remainder -= length * product
    raise InputError(NOT_CONVERGED)
