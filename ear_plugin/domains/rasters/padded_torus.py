"""A grid with holes, set in a torus on which a stationary field can be filtered by Fourier transforms."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...arrays import Array, Values
from ...covariances.ear import unbounded_spectrum
from ...covariances.stationary import StationaryModel
from ...errors import InputError
from ...geometry.mirror import mirrored
from ...progress import THREADS, Monitor
from .conjugate import NOT_CONVERGED

_MOST_STEPS = 2000
_WATCHED_STEPS = 4
_TOLERANCE = 0.02
"""The iteration stops when the watched steps together move the cells beside holes by less than this share of
the posterior SD, as a root mean square."""


class Influence(NamedTuple):
    """How much each neighbour matters to a cell's posterior variance.

    To first order, losing a neighbour adds to that variance in proportion to the square of its weight.
    """

    shares: Array
    """The squared weights at each lag, scaled to sum to one. The cell itself has none."""
    spread: Array
    """The 2 × 2 matrix of the second moments of the lags, down and across, under those shares."""
    lags: Array
    """The lags down and across, as 2 × row × column."""


class PaddedTorus:
    """The Wiener filter of a model, on a grid of this ``shape`` with a margin along each axis.

    The margins count as holes, and keep the grid's opposite edges apart. The work is in single precision.
    """

    def __init__(
        self, model: StationaryModel, values: Values, shape: tuple[int, ...], margins: Sequence[int]
    ) -> None:
        covariance = model.at(values)
        self.shape = shape
        height, width = (
            fft.next_fast_len(length + margin, real=True) for length, margin in zip(shape, margins)
        )
        self.padded_shape = (height, width)
        self.noise = covariance.noise
        signal = sum(
            variance * unbounded_spectrum(model.shape(values, prefix), self.padded_shape)
            for prefix, (variance, _) in zip(model.prefixes, covariance.terms)
        )
        self.noise_shares = np.asarray(self.noise / (signal + self.noise), dtype=np.float32)
        """The share of each frequency that is taken for noise. That is its precision times the noise."""
        self.weights = self._inverse(1 - self.noise_shares)
        """The filter's weight on the cell at each lag, where there are no holes."""
        self.own_weight = self.weights[0, 0]
        """Far from any hole, the posterior variance is this share of the noise's."""

    def _forward(self, grid: Array) -> Array:
        """The half spectrum of a grid, which is padded with zeros if it is smaller than the torus."""
        return fft.rfft2(grid.astype(np.float32, copy=False), self.padded_shape, workers=THREADS)

    def _inverse(self, spectrum: Array) -> Array:
        return fft.irfft2(spectrum, self.padded_shape, workers=THREADS)

    def _cropped(self, padded: Array) -> Array:
        return padded[: self.shape[0], : self.shape[1]]

    def _padded(self, grid: Array, margin_value: float) -> Array:
        padded = np.full(self.padded_shape, margin_value, dtype=np.float32)
        padded[: self.shape[0], : self.shape[1]] = grid
        return padded

    def influence(self) -> Influence:
        """Work out from the filter's weights how much each neighbour matters to a cell's variance."""
        # The small constant keeps the shares defined when the filter gives the neighbours no weight.
        shares = self.weights**2 + np.float32(1e-30)
        shares[0, 0] = 0
        shares /= shares.sum()
        down, across = (np.fft.fftfreq(length, 1 / length).astype(np.float32) for length in self.padded_shape)
        mixed_moment = down @ shares @ across
        spread = [
            [shares.sum(axis=1) @ down**2, mixed_moment],
            [mixed_moment, shares.sum(axis=0) @ across**2],
        ]
        return Influence(shares, np.array(spread), np.array(np.broadcast_arrays(down[:, None], across)))

    def hole_measures(self, present: Array) -> Array:
        """Five measures of the holes around each cell that is ``present``, as measure × cell.

        The first is about −log of the share of the ``Influence`` that is left, and the second is how far the
        lost share lies to one side. The next two are the same for a Gaussian kernel that is twice as wide.
        The last is the share of the neighbours' signed weights that is lost. Far from any hole, all are 0.
        """
        influence = self.influence()
        whitening = np.linalg.inv(np.linalg.cholesky(influence.spread)).astype(np.float32)
        white_lags = np.tensordot(whitening, influence.lags, 1)
        wide_kernel = np.exp(-np.minimum((white_lags**2).sum(axis=0) / 8, 60))
        hole_spectrum = self._forward(self._padded(~present, 1))

        def summed_over_holes(kernel: Array) -> Array:
            return self._cropped(self._inverse(hole_spectrum * self._forward(kernel)))[present]

        measures = []
        for kernel in (influence.shares, wide_kernel / wide_kernel.sum()):
            lost = summed_over_holes(kernel)
            # The margins here and below keep the measures finite for a cell with no neighbour at all.
            left = np.maximum(1 - lost / 1.05, 0.01)
            # A hole to one side costs more than holes all round, as the surface must then be extrapolated.
            down, across = map(summed_over_holes, kernel * white_lags)
            measures += [-np.log(left), np.sqrt(down**2 + across**2) / left]
        measures.append(summed_over_holes(self.weights) / (1.01 - self.own_weight))
        return np.array(measures)

    def approximate_noise(self, grid: Array, present: Array) -> Array:
        """What the filter takes for noise at the ``present`` cells, if the holes just mirror the data."""
        spectrum = self.noise_shares * self._forward(mirrored(grid, present))
        return self._cropped(self._inverse(spectrum))[present]

    def posterior_noise(self, grid: Array, present: Array, monitor: Monitor) -> Array:
        """The posterior mean of the noise at the cells of a grid of residuals that are ``present``.

        Once the holes hold their conditional means, the filter finds no noise in them. Preconditioned
        conjugate gradients change the values in the holes until that is so, starting from mirrored data.
        """
        margins = [(0, padded - length) for padded, length in zip(self.padded_shape, self.shape)]
        first_guess = np.pad(mirrored(grid, present), margins, "symmetric")
        noise = self._inverse(self.noise_shares * self._forward(first_guess))

        holes = np.flatnonzero(self._padded(~present, 1))
        beside_holes = np.flatnonzero(
            self._padded(present & ~ndimage.minimum_filter(present, 3, mode="constant"), 0)
        )
        settled_squares = _TOLERANCE**2 * self.noise * float(self.own_weight) * len(beside_holes)
        # The covariance is the ideal preconditioner only deep in a hole, so its longest waves are capped.
        preconditioner = 1 / (self.noise_shares / self.noise_shares.max() + 0.01)
        zero_outside_holes = np.zeros(self.padded_shape, dtype=np.float32)

        def filtered(in_holes: Array, gains: Array) -> Array:
            zero_outside_holes.put(holes, in_holes)
            return self._inverse(gains * self._forward(zero_outside_holes))

        direction = np.zeros(len(holes), dtype=np.float32)
        previous_squares = np.inf
        history = deque([noise.take(beside_holes)], _WATCHED_STEPS + 1)
        for step in range(_MOST_STEPS):
            monitor.check()
            remainder = noise.take(holes)
            preconditioned = filtered(remainder, preconditioner).take(holes)
            squares = float(remainder @ preconditioned)
            has_settled = step >= _WATCHED_STEPS and np.sum((history[-1] - history[0]) ** 2) < settled_squares
            if has_settled or not squares > 0:
                return self._cropped(noise)[present]

            direction = preconditioned + np.float32(squares / previous_squares) * direction
            previous_squares = squares
            change = filtered(direction, self.noise_shares)
            change *= np.float32(squares / float(direction @ change.take(holes)))
            noise -= change
            history.append(noise.take(beside_holes))
        raise InputError(NOT_CONVERGED)
