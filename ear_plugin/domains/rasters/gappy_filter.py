"""Smooths a large raster with NoData by Fourier transforms, as if it were a torus with holes in it.

With P the precision of the noisy field on the whole torus, the holes are filled with the values z that
minimise z′ P z. The complete grid's filter then gives the exact posterior mean at every cell with a value.

The variance depends only on where the holes are. It is kriged exactly among holes of many shapes, once, and
regressed on a few weighted counts of the holes about each cell. Lone cells are kriged from their nearest.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage

from ...arrays import Array, Values, slices
from ...covariances.ear import unbounded_spectrum
from ...covariances.stationary import StationaryModel
from ...errors import InputError
from ...geometry.mirror import mirrored
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...progress import THREADS, Monitor
from ..points.local_kriging import LocalKriging
from ..points.vecchia import from_nearest
from .conjugate import NOT_CONVERGED

_MOST_STEPS = 2000
_TOLERANCE = 0.02
"""Of the posterior SD: the root mean square by which the last four steps moved cells beside holes."""
_LONE, _LONE_NEIGHBOURS = 1.4, 50
"""A first count over this means that a cell has lost four fifths of its neighbours' weight."""
_WIDEST_REACH = 2.0
"""In cells. Local kriging sees too few of them to be the standard for a wider filter."""


class _Torus:
    """A grid of this ``shape``, with a margin of holes that keeps its opposite edges apart."""

    def __init__(
        self, model: StationaryModel, values: Values, shape: tuple[int, ...], margins: Sequence[int]
    ) -> None:
        covariance, self.shape = model.at(values), shape
        height, width = (fft.next_fast_len(x + margin, real=True) for x, margin in zip(shape, margins))
        self.size, self.noise = (height, width), covariance.noise
        signal = sum(
            variance * unbounded_spectrum(model.shape(values, prefix), self.size)
            for prefix, (variance, _) in zip(model.prefixes, covariance.terms)
        )
        self.rest = np.asarray(self.noise / (signal + self.noise), dtype=np.float32)
        """The share of each frequency that is taken for noise, which is P times the noise's variance."""
        self.weights = fft.irfft2(1 - self.rest, self.size, workers=THREADS)

    def forward(self, grid: Array) -> Array:
        return fft.rfft2(grid.astype(np.float32, copy=False), self.size, workers=THREADS)

    def inverse(self, spectrum: Array) -> Array:
        return fft.irfft2(spectrum, self.size, workers=THREADS)

    def cropped(self, spectrum: Array) -> Array:
        return self.inverse(spectrum)[: self.shape[0], : self.shape[1]]

    def influence(self) -> tuple[Array, Array, Array]:
        """The neighbours' squared weights, which sum to one, and their lags along its two axes in its SDs.

        To first order, losing a neighbour adds to the variance in proportion to that.
        """
        squares = self.weights**2 + np.float32(1e-30)
        squares[0, 0] = 0
        squares /= squares.sum()
        down, across = (np.fft.fftfreq(n, 1 / n).astype(np.float32) for n in self.size)
        mixed = down @ squares @ across
        spread = [[squares.sum(axis=1) @ down**2, mixed], [mixed, squares.sum(axis=0) @ across**2]]
        return squares, np.array(spread), np.array(np.broadcast_arrays(down[:, None], across))

    def counts(self, present: Array) -> Array:
        """A row for each way to count the holes about the cells that are ``present``.

        Far from any, all are 0.
        """
        squares, spread, lags = self.influence()
        white = np.tensordot(np.linalg.inv(np.linalg.cholesky(spread)).astype(np.float32), lags, 1)
        wide = np.exp(-np.minimum((white**2).sum(axis=0) / 8, 60))
        holes, rows = self.forward(self._padded(~present, 1)), []
        for kernel in (squares, wide / wide.sum()):
            share, down, across = (
                self.cropped(holes * self.forward(x))[present] for x in (kernel, *(kernel * white))
            )
            # A hole to one side costs more than holes all round, as the surface must then be extrapolated.
            left = np.maximum(1 - share / 1.05, 0.01)
            rows += [-np.log(left), np.sqrt(down**2 + across**2) / left]
        signed = self.cropped(holes * self.forward(self.weights))[present]
        return np.array([*rows, signed / (1.01 - self.weights[0, 0])])

    def _padded(self, grid: Array, value: float) -> Array:
        padded = np.full(self.size, value, dtype=np.float32)
        padded[: self.shape[0], : self.shape[1]] = grid
        return padded

    def noise_in(self, residuals: Array, present: Array, monitor: Monitor) -> Array:
        """By conjugate gradients on the values in the holes."""
        margins = [(0, size - length) for size, length in zip(self.size, self.shape)]
        guess = np.pad(mirrored(residuals, present), margins, "symmetric")
        holes = np.flatnonzero(self._padded(~present, 1))
        beside = np.flatnonzero(
            self._padded(present & ~ndimage.minimum_filter(present, 3, mode="constant"), 0)
        )
        enough = _TOLERANCE**2 * self.noise * float(self.weights[0, 0]) * len(beside)
        # The covariance is the ideal preconditioner only deep in a hole, so its longest waves are capped.
        easing = 1 / (self.rest / self.rest.max() + 0.01)
        noise, grid = self.inverse(self.rest * self.forward(guess)), np.zeros(self.size, dtype=np.float32)

        def filtered(values: Array, gains: Array) -> Array:
            grid.put(holes, values)
            return self.inverse(gains * self.forward(grid))

        direction, before, earlier = (
            np.zeros(len(holes), dtype=np.float32),
            np.inf,
            deque([noise.take(beside)], 5),
        )
        for step in range(_MOST_STEPS):
            monitor.check()
            remainder = noise.take(holes)
            eased = filtered(remainder, easing).take(holes)
            product = float(remainder @ eased)
            if not product > 0 or (step > 3 and np.sum((earlier[-1] - earlier[0]) ** 2) < enough):
                return noise[: self.shape[0], : self.shape[1]]
            direction, before = eased + np.float32(product / before) * direction, product
            change = filtered(direction, self.rest)
            change *= np.float32(product / float(direction @ change.take(holes)))
            noise -= change
            earlier.append(noise.take(beside))
        raise InputError(NOT_CONVERGED)


def _cubic(counts: Array) -> Array:
    """Every product of one, two or three of them."""
    sets = (x for degree in (1, 2, 3) for x in combinations_with_replacement(range(len(counts)), degree))
    return np.array([counts[list(members)].prod(axis=0) for members in sets])


def _holes_of_many_shapes() -> Array:
    """The cells that are left by holes from single cells to bays, ever more of them from left to right."""
    rng, bands = np.random.default_rng(0), []
    for size in (0, 0.7, 1.5, 3, 5):
        field = ndimage.gaussian_filter(rng.standard_normal((28, 128)), size)
        bands.append(field / field.std() > np.linspace(-2, 1.5, 128))
    return np.vstack(bands)


@dataclass(frozen=True, eq=False)
class GappyFilter:
    """``terms`` are of a cubic in a cell's counts, for the log of the rise in its variance."""

    model: StationaryModel
    values: Values
    regression: CoefficientPosterior
    reach: float
    terms: Array

    @classmethod
    def learn(
        cls, model: StationaryModel, values: Values, regression: CoefficientPosterior, monitor: Monitor
    ) -> GappyFilter:
        spread = _Torus(model, values, (256, 256), (0, 0)).influence()[1]
        reach = float(np.sqrt(np.linalg.eigvalsh(spread)[-1]))
        # A wide filter is a narrow one on larger cells, whose means are less noisy.
        side = max(reach / _WIDEST_REACH, 1)
        coarse = replace(model, layout=replace(model.layout, frame=side * model.layout.frame))
        pooled, present = {**values, "noise_sd": values["noise_sd"] / side}, _holes_of_many_shapes()
        torus, cells = (
            _Torus(coarse, pooled, present.shape, (160, 160)),
            np.argwhere(present)[:, ::-1].astype(float),
        )
        known = CoefficientPosterior(0, np.zeros(0), np.zeros((0, 0)), 0, 0)
        nothing = np.zeros((len(cells), 1))
        kriging = LocalKriging(
            coarse.at(pooled), known, cells, nothing, nothing[:, 0], 0.5, monitor.silent(), most=400
        )
        exact = kriging.predict(cells, nothing[:, :0], monitor).variance
        counts = torus.counts(present).astype(float)
        basis, exact = _cubic(counts[:, counts[0] <= _LONE]), exact[counts[0] <= _LONE]
        logs = np.log(exact / (torus.noise * torus.weights[0, 0]))
        terms = np.linalg.solve(basis @ basis.T + 1e-3 * np.eye(len(basis)), basis @ logs)
        return cls(model, values, regression, reach, terms.astype(np.float32))

    @property
    def halo(self) -> int:
        """The cells beyond which the data no longer move an estimate."""
        return int(16 + 12 * self.reach)

    def _margin(self, length: int) -> int:
        """Opposite edges must be a range apart, or leave a trend room to turn back between them.

        That moves an edge by some 3 × length × reach / margin² of its SD, which is held to a tenth.
        """
        broad = self.model.shape(self.values)
        apart = 1.5 * broad.range * np.sqrt(max(broad.xx, broad.yy))
        return int(self.halo + min(apart, np.sqrt(30 * length * self.reach)))

    def smooth(self, columns: Array, present: Array, monitor: Monitor) -> Moments:
        """At the cells that are ``present``, which have these rows of the solvers' columns."""
        torus, grid = (
            _Torus(self.model, self.values, present.shape, [self._margin(x) for x in present.shape]),
            np.zeros(present.shape),
        )
        grid[present] = self.regression.residuals(columns)
        mean = columns[:, 0] - torus.noise_in(grid, present, monitor)[present]
        counts, logs = torus.counts(present), np.zeros(len(columns))
        for run in monitor.each(list(slices(len(columns), 2**14))):
            logs[run] = self.terms @ _cubic(counts[:, run])
        # No hole can lower the variance, and a cell's own value caps it.
        variance = torus.noise * np.minimum(torus.weights[0, 0] * np.exp(np.clip(logs, 0, 20)), 1)
        lone = np.flatnonzero(counts[0] > _LONE)
        if len(lone):
            cells, nothing = np.argwhere(present)[:, ::-1].astype(float), np.zeros((len(columns), 1))
            given = self.model.at(self.values), cells, nothing, nothing[:, 0]
            apart = from_nearest(*given, lone, _LONE_NEIGHBOURS, monitor.silent()).variance
            variance[lone] = torus.noise * (1 - torus.noise / apart)
        if columns.shape[1] > 2:
            unexplained = np.zeros((len(columns), columns.shape[1] - 1))
            for index in monitor.each(range(1, unexplained.shape[1])):
                grid[present] = columns[:, index + 1]
                unexplained[:, index] = torus.cropped(torus.rest * torus.forward(mirrored(grid, present)))[
                    present
                ]
            variance += self.regression.variance(unexplained)
        return Moments(mean, variance)
