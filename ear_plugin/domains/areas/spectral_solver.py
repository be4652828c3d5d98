"""Areas with one noise variance: in the eigenbasis, V is diagonal and a likelihood costs O(n)."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, Values
from ...covariances.spectra import Spectrum
from ...covariances.variances import floored_noise
from ...graphs.bases import Basis
from ...graphs.frequencies import Frequencies
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...linalg.triangular import cholesky, invert_lower
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .solver import AreaSolver


class SpectralSolver(AreaSolver):
    """A missing response gets a free coefficient of its own, which removes it from the fit exactly."""

    name = "exact, in the eigenbasis of the neighbour graph"
    draws = 64

    def __init__(
        self, basis: Basis, frequencies: Frequencies, spectrum: Spectrum, columns: Array, observed: Array
    ) -> None:
        self.basis, self.frequencies, self.spectrum = basis, frequencies, spectrum
        self.columns, self.observed = np.nan_to_num(columns), observed
        gaps = np.flatnonzero(~observed)
        indicators = np.zeros((len(gaps), len(observed)))
        indicators[np.arange(len(gaps)), gaps] = 1
        self.rotated, self.rotated_gaps = basis.forward(self.columns.T), basis.forward(indicators)

    def _split(self, values: Values) -> tuple[Array, float]:
        variances = self.spectrum.variances(values, self.frequencies)
        return variances, floored_noise(values, variances)

    def _completed(self, total: Array) -> tuple[Array, Array, float]:
        """The rotated columns with each gap at its conditional mean, the gaps' whitener, and its log det."""
        if not len(self.rotated_gaps):
            return self.rotated, self.rotated_gaps, 0.0
        scaled = self.rotated_gaps / total
        factor = cholesky(scaled @ self.rotated_gaps.T)
        inverse = invert_lower(factor)
        fill = self.rotated @ scaled.T @ inverse.T @ inverse
        return self.rotated - fill @ self.rotated_gaps, inverse, 2 * np.log(factor.diagonal()).sum()

    def gram(self, values: Values) -> Gram:
        total = np.add(*self._split(values))
        rotated, _, log_det = self._completed(total)
        return Gram(
            np.log(total).sum() + log_det, rotated / total @ rotated.T, len(total) - len(self.rotated_gaps)
        )

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        values, regression = draw
        variances, noise = self._split(values)
        gain = variances / (variances + noise)
        rotated, inverse, _ = self._completed(variances + noise)
        unexplained = self.columns - self.basis.inverse(gain * rotated).T
        variance = self.basis.diagonal(gain * noise)
        precision = 1 / (variances + noise)
        diagonal = self.basis.diagonal(precision)
        if len(self.rotated_gaps):
            white = inverse @ self.rotated_gaps
            variance += (self.basis.inverse(gain * white) ** 2).sum(axis=0)
            diagonal -= (self.basis.inverse(precision * white) ** 2).sum(axis=0)
        surface = regression.smoothed(self.columns[:, 0], unexplained, omitted).plus(variance=variance)
        seen, solved = self.observed, self.basis.inverse(precision * rotated).T
        return surface, regression.left_out(self.columns[seen, 0], solved[seen], diagonal[seen])
