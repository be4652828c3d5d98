"""Complete grids: the DCT or FFT makes V diagonal, and binning makes a likelihood independent of size."""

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
from ...progress import QUIET, Monitor

_EXACT_CELLS = 2048
_BIN_SHIFT = 47  # Keeps a float's exponent and five more bits: 32 bins to each doubling of ξ.


@dataclass(frozen=True, eq=False)
class Power:
    """The sums of products of the transformed columns, as column × column × bin."""

    frequencies: Frequencies
    products: Array

    @classmethod
    def of(cls, basis: GridBasis, rotated: Sequence[Array], monitor: Monitor = QUIET) -> Power:
        """``rotated`` are the response's and the covariates'; the intercept is added as column 1."""
        down, across = basis.axis_eigenvalues
        exact = rotated[0].size <= _EXACT_CELLS
        lowest = np.float64(np.concatenate([down[1:], across[1:]]).min()).view(np.int64) >> _BIN_SHIFT
        highest = np.float64(down.max() + across.max()).view(np.int64) >> _BIN_SHIFT
        count = rotated[0].size if exact else int(highest - lowest) + 2
        pairs = list(zip(*np.triu_indices(len(rotated))))

        def tally(rows: slice) -> Array:
            eigenvalues = np.add.outer(down[rows], across).ravel()
            cells = slice(rows.start * len(across), rows.stop * len(across))
            keys = (eigenvalues.view(np.int64) >> _BIN_SHIFT) - lowest + 1
            bins = np.arange(count) if exact else np.maximum(keys, 0)
            weights = [None, eigenvalues, *(rotated[i][cells] * rotated[j][cells] for i, j in pairs)]
            return np.array([np.bincount(bins, weight, count) for weight in weights])

        sums = np.sum(list(monitor.map(tally, list(slices(len(down), 2**17 // len(across))))), axis=0)
        sums = sums[:, sums[0] > 0]
        products = np.zeros((len(rotated) + 1, len(rotated) + 1, sums.shape[1]))
        for (i, j), row in zip(pairs, sums[2:]):
            products[i + (i > 0), j + (j > 0)] = products[j + (j > 0), i + (i > 0)] = row
        constant = np.insert([column[0] for column in rotated], 1, np.sqrt(rotated[0].size))
        products[..., 0] = np.outer(constant, constant)
        return cls(Frequencies(sums[1] / sums[0], sums[0]), products)

    @classmethod
    def pooled(cls, powers: Sequence[Power], *, own_levels: bool) -> Power:
        """Of several grids of one shape. Their ``own_levels`` must not be taken for noise."""
        one, products = powers[0].frequencies, np.sum([power.products for power in powers], axis=0)
        if own_levels and len(powers) > 1:
            products[..., 0] = np.diag(products[1, 1, 0] * (np.arange(len(products)) == 1))
        return cls(Frequencies(one.eigenvalues, len(powers) * one.counts), products)


@dataclass(frozen=True, eq=False)
class GridSolver(Solver):
    """The likelihood of one or more grids of one shape. ``rotated`` are the columns of the last."""

    spectrum: Spectrum
    power: Power
    rotated: list[Array]
    name = "exact, in the Fourier basis of the grid"

    def gram(self, values: Values) -> Gram:
        frequencies = self.power.frequencies
        total = self.spectrum.variances(values, frequencies)
        total += floored_noise(values, total)
        return Gram(
            frequencies.counts @ np.log(total), self.power.products @ (1 / total), frequencies.counts.sum()
        )

    def filter(self, values: Values) -> GridFilter:
        frequencies = self.power.frequencies
        noise = floored_noise(values, self.spectrum.variances(values, frequencies))
        return GridFilter(
            self.spectrum, dict(values), self.spectrum.sigma2(values, frequencies).item(), noise
        )


@dataclass(frozen=True, eq=False)
class GridFilter:
    """The posterior of the surface at fixed parameters, on a grid of any shape."""

    spectrum: Spectrum
    values: Values
    sigma2: float
    noise: float

    def gain(self, eigenvalues: Array) -> Array:
        variances = self.spectrum.shape(self.values, eigenvalues)
        return variances / (variances + self.noise / self.sigma2)

    def _each_frequency(
        self, basis: GridBasis, function: Callable[[Array], Array], monitor: Monitor
    ) -> Array:
        down, across = basis.axis_eigenvalues
        found = np.empty(basis.shape)

        def fill(rows: slice) -> None:
            found[rows] = function(np.add.outer(down[rows], across).ravel()).reshape(-1, len(across))

        list(monitor.map(fill, list(slices(len(down), 2**15 // len(across)))))
        return found.ravel()

    def left_out(
        self,
        basis: GridBasis,
        rotated: Sequence[Array],
        regression: CoefficientPosterior,
        cells: Array,
        monitor: Monitor,
    ) -> Moments:
        """Each of some ``cells`` predicted from all the others, as an offset from its own value."""
        precision = self._each_frequency(
            basis, lambda xi: 1 / (self.sigma2 * self.spectrum.shape(self.values, xi) + self.noise), monitor
        )
        if self.spectrum.intrinsic:
            # The field says nothing of the grid's mean, which the other cells must then supply.
            precision[0] = 0
        solved = [basis.inverse(precision * column)[cells] for column in rotated]
        solved.insert(1, np.full(len(cells), precision[0]))
        return regression.left_out(
            np.zeros(len(cells)), np.column_stack(solved), basis.diagonal(precision)[cells]
        )

    def apply(
        self,
        basis: GridBasis,
        rotated: Sequence[Array],
        regression: CoefficientPosterior,
        monitor: Monitor = QUIET,
        *,
        own_level: bool = False,
    ) -> Moments:
        """With ``own_level`` the grid's mean is free, as it must be for one tile of a larger raster."""
        gain = self._each_frequency(basis, self.gain, monitor)
        if own_level:
            gain[0] = 1
        variance = basis.diagonal(gain)
        variance *= self.noise
        monitor.check()
        mean = gain * rotated[0]
        level = 1 - gain[0]
        mean[0] += level * regression.coefficients[0] * np.sqrt(gain.size)
        for column, coefficient in zip(rotated[1:], regression.coefficients[1:]):
            mean += coefficient * (1 - gain) * column
        for direction in monitor.each(list(regression.root.T)):
            if direction[1:].any():
                blend = (1 - gain) * sum(share * column for share, column in zip(direction[1:], rotated[1:]))
                variance += (basis.inverse(blend) + level * direction[0]) ** 2
            else:
                variance += (level * direction[0]) ** 2
        return Moments(basis.inverse(mean), variance)
