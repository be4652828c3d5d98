"""The likelihood and the posterior of a field on a complete grid.

The DCT or the FFT makes the data's covariance V diagonal. Pooling frequencies with nearly equal eigenvalues ξ
then makes the cost of a likelihood independent of the grid's size.

Here ``rotated`` is a list of columns in that basis: the response less its prior mean, then each covariate. It
has no column for the intercept, which is √n at frequency 0 and zero at every other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np

from ...arrays import Array, Values, slices
from ...covariances.spectra import Spectrum
from ...covariances.variances import floored_noise
from ...graphs.bases import GridBasis
from ...graphs.frequencies import Frequencies
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram
from ...model.solver import Solver
from ...progress import Monitor

_EXACT_CELLS = 2048
"""In a grid of up to this many cells, each frequency has a bin of its own."""
_BIN_SHIFT = 47
"""Shifting a float's bits by this keeps its exponent and five more: 32 bins to each doubling of ξ."""
_BINNED_AT_ONCE = 2**17
_EVALUATED_AT_ONCE = 2**15
"""The frequencies are worked through in strips of about these sizes, on several threads."""
_INTERCEPT = 1
"""Its position among a solver's columns, after the response."""


@dataclass(frozen=True, eq=False)
class BinnedPeriodogram:
    """The sums of the products of the rotated columns within bins of frequencies, which a likelihood needs.

    ``products`` is column × column × bin, and includes the intercept. Bin 0 holds frequency 0 alone.
    ``frequencies`` has each bin's mean eigenvalue and its number of frequencies.
    """

    frequencies: Frequencies
    products: Array

    @classmethod
    def of(cls, basis: GridBasis, rotated: Sequence[Array], monitor: Monitor) -> BinnedPeriodogram:
        """Sum the products of each pair of columns within bins of frequencies, for one grid.

        The ``rotated`` columns are in the grid's Fourier basis. The intercept is not among them. It is
        inserted here, and is zero at every frequency but the first.
        """
        pairs = list(zip(*np.triu_indices(len(rotated))))
        sums = _sums_by_bin(basis, rotated, pairs, monitor)
        counts, eigenvalue_sums, *product_sums = sums[:, sums[0] > 0]

        slots = np.delete(np.arange(len(rotated) + 1), _INTERCEPT)
        products = np.zeros((len(rotated) + 1, len(rotated) + 1, len(counts)))
        for (i, j), product_sum in zip(pairs, product_sums):
            products[slots[i], slots[j]] = product_sum
            products[slots[j], slots[i]] = product_sum
        at_zero = np.insert([column[0] for column in rotated], _INTERCEPT, np.sqrt(rotated[0].size))
        products[..., 0] = np.outer(at_zero, at_zero)
        return cls(Frequencies(eigenvalue_sums / counts, counts), products)

    @classmethod
    def pooled(cls, periodograms: Sequence[BinnedPeriodogram], *, own_levels: bool) -> BinnedPeriodogram:
        """The periodogram of several independent grids of one shape.

        If each has a free mean (``own_levels``), the differences between those must not be taken for noise.
        Only the intercept is then kept at frequency 0.
        """
        products = np.sum([periodogram.products for periodogram in periodograms], axis=0)
        if own_levels and len(periodograms) > 1:
            intercept_square = products[_INTERCEPT, _INTERCEPT, 0]
            products[..., 0] = 0
            products[_INTERCEPT, _INTERCEPT, 0] = intercept_square
        of_one_grid = periodograms[0].frequencies
        return cls(Frequencies(of_one_grid.eigenvalues, len(periodograms) * of_one_grid.counts), products)


def _sums_by_bin(
    basis: GridBasis, rotated: Sequence[Array], pairs: list[tuple[int, int]], monitor: Monitor
) -> Array:
    """Sum over the frequencies in each bin, as quantity × bin. Some bins may be empty.

    The quantities are 1, the eigenvalue, and then the product of each of the ``pairs`` of columns.
    """
    down, across = basis.axis_eigenvalues
    width = len(across)
    is_exact = rotated[0].size <= _EXACT_CELLS
    # The bits of a positive float rise with its logarithm, so they give a bin with no logarithm taken.
    lowest_key = np.float64(np.concatenate([down[1:], across[1:]]).min()).view(np.int64) >> _BIN_SHIFT
    highest_key = np.float64(down.max() + across.max()).view(np.int64) >> _BIN_SHIFT
    bin_count = rotated[0].size if is_exact else int(highest_key - lowest_key) + 2

    def sum_strip(rows: slice) -> Array:
        eigenvalues = np.add.outer(down[rows], across).ravel()
        if is_exact:
            # So small a grid is a single strip.
            bins = np.arange(bin_count)
        else:
            bins = np.maximum((eigenvalues.view(np.int64) >> _BIN_SHIFT) - lowest_key + 1, 0)
        strip = slice(rows.start * width, rows.stop * width)
        quantities = [None, eigenvalues, *(rotated[i][strip] * rotated[j][strip] for i, j in pairs)]
        return np.array([np.bincount(bins, quantity, bin_count) for quantity in quantities])

    strips = list(slices(len(down), _BINNED_AT_ONCE // width))
    return np.sum(list(monitor.map(sum_strip, strips)), axis=0)


@dataclass(frozen=True, eq=False)
class GridSolver(Solver):
    """The likelihood of one or more grids of one shape. ``rotated`` holds the columns of the last of them."""

    spectrum: Spectrum
    periodogram: BinnedPeriodogram
    rotated: list[Array]
    name = "exact, in the Fourier basis of the grid"

    def gram(self, values: Values) -> Gram:
        frequencies = self.periodogram.frequencies
        variances = self.spectrum.variances(values, frequencies)
        variances += floored_noise(values, variances)
        log_det = frequencies.counts @ np.log(variances)
        return Gram(log_det, self.periodogram.products @ (1 / variances), frequencies.counts.sum())

    def filter(self, values: Values) -> GridFilter:
        """The smoother at these parameter values, with the field scaled as on the fitted grid."""
        frequencies = self.periodogram.frequencies
        noise = floored_noise(values, self.spectrum.variances(values, frequencies))
        sigma2 = self.spectrum.sigma2(values, frequencies).item()
        return GridFilter(self.spectrum, dict(values), sigma2, noise)


@dataclass(frozen=True, eq=False)
class GridFilter:
    """The Wiener filter that gives the posterior of the surface at fixed parameters, on a grid of any shape.

    At the eigenvalue ξ the field has the variance σ² s(ξ), where s is the ``spectrum``'s shape, and the
    ``noise`` has the variance τ².
    """

    spectrum: Spectrum
    values: Values
    sigma2: float
    noise: float

    def gain(self, eigenvalues: Array) -> Array:
        """The share of the data that is kept at each frequency: g = σ² s / (σ² s + τ²)."""
        shape = self.spectrum.shape(self.values, eigenvalues)
        return shape / (shape + self.noise / self.sigma2)

    def _precision(self, eigenvalues: Array) -> Array:
        """The precision of the data at each frequency: 1 / (σ² s + τ²)."""
        return 1 / (self.sigma2 * self.spectrum.shape(self.values, eigenvalues) + self.noise)

    def left_out(
        self,
        basis: GridBasis,
        rotated: Sequence[Array],
        regression: CoefficientPosterior,
        cells: Array,
        monitor: Monitor,
    ) -> Moments:
        """Each of some ``cells`` as predicted from all the others, less its own value."""
        precision = _at_every_frequency(basis, self._precision, monitor)
        if self.spectrum.intrinsic:
            # The field says nothing of the grid's mean, which the other cells must then supply.
            precision[0] = 0
        solved = [basis.inverse(precision * column)[cells] for column in rotated]
        solved.insert(_INTERCEPT, np.full(len(cells), precision[0]))
        precision_diagonal = basis.diagonal(precision)[cells]
        return regression.left_out(np.zeros(len(cells)), np.column_stack(solved), precision_diagonal)

    def apply(
        self,
        basis: GridBasis,
        rotated: Sequence[Array],
        regression: CoefficientPosterior,
        monitor: Monitor,
        *,
        own_level: bool,
    ) -> Moments:
        """The posterior of the surface in every cell, less its prior mean, in row order.

        At each frequency the mean is g y + (1 − g) Xβ. The variance is g τ², plus that of (1 − g) Xβ. With
        ``own_level`` the grid's mean is free, as it must be for one tile of a larger raster.
        """
        response, *covariates = rotated
        gain = _at_every_frequency(basis, self.gain, monitor)
        if own_level:
            gain[0] = 1
        intercept_weight = 1 - gain[0]
        variance = basis.diagonal(gain)
        variance *= self.noise
        monitor.check()

        mean = gain * response
        mean[0] += intercept_weight * regression.coefficients[0] * np.sqrt(gain.size)
        for covariate, coefficient in zip(covariates, regression.coefficients[1:]):
            mean += coefficient * (1 - gain) * covariate

        # Each column of the root is an independent error in the coefficients, of one SD.
        for error in monitor.each(regression.root.T):
            level_error = intercept_weight * error[0]
            if error[1:].any():
                effect = (1 - gain) * sum(
                    slope * covariate for slope, covariate in zip(error[1:], covariates)
                )
                variance += (basis.inverse(effect) + level_error) ** 2
            else:
                variance += level_error**2
        return Moments(basis.inverse(mean), variance)


def _at_every_frequency(basis: GridBasis, function: Callable[[Array], Array], monitor: Monitor) -> Array:
    """Evaluate ``function(basis.eigenvalues)`` in strips, without holding all the eigenvalues at once."""
    down, across = basis.axis_eigenvalues
    results = np.empty(basis.shape)

    def fill_strip(rows: slice) -> None:
        results[rows] = function(np.add.outer(down[rows], across).ravel()).reshape(-1, len(across))

    strips = list(slices(len(down), _EVALUATED_AT_ONCE // len(across)))
    list(monitor.map(fill_strip, strips))
    return results.ravel()
