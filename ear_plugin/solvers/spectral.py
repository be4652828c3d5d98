"""Areas with one noise variance: in the eigenbasis, V is diagonal and a likelihood costs O(n)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Values
from ..covariances.spectra import Frequencies, Spectrum
from ..covariances.variances import noise_variance
from ..lattices.bases import Basis
from ..progress import QUIET, Monitor
from .algebra import Draw, Gram, Moments, Regression, cholesky, invert_lower


def floored_noise(values: Values, variances: Array) -> float:
    """The noise variance, kept above zero for the frequencies that an intrinsic field leaves out."""
    return max(noise_variance(values), 1e-10 * float(np.median(variances[:: 1 + len(variances) // 64])))


class SpectralSolver:
    """A missing response gets a free coefficient of its own, which removes it from the fit exactly."""

    name = "exact, in the eigenbasis of the neighbour graph"
    is_dear = is_large = False
    draws = 64

    def __init__(
        self, basis: Basis, frequencies: Frequencies, spectrum: Spectrum, columns: Array, observed: Array
    ) -> None:
        self.basis, self.frequencies, self.spectrum = basis, frequencies, spectrum
        self.columns, self.observed = np.nan_to_num(columns), observed
        gaps = np.flatnonzero(~observed)
        indicators = np.zeros((len(gaps), len(observed)))
        indicators[np.arange(len(gaps)), gaps] = 1
        self.waves, self.gap_waves = basis.forward(self.columns.T), basis.forward(indicators)

    def _split(self, values: Values) -> tuple[Array, float]:
        variances = self.spectrum.variances(values, self.frequencies)
        return variances, floored_noise(values, variances)

    def _completed(self, total: Array) -> tuple[Array, Array, float]:
        """The waves with each gap at its conditional mean, the gaps' whitened waves, and their log det."""
        if not len(self.gap_waves):
            return self.waves, self.gap_waves, 0.0
        scaled = self.gap_waves / total
        factor = cholesky(scaled @ self.gap_waves.T)
        inverse = invert_lower(factor)
        fill = self.waves @ scaled.T @ inverse.T @ inverse
        return self.waves - fill @ self.gap_waves, inverse, 2 * np.log(factor.diagonal()).sum()

    def gram(self, values: Values) -> Gram:
        total = np.add(*self._split(values))
        waves, _, log_det = self._completed(total)
        return Gram(np.log(total).sum() + log_det, waves / total @ waves.T, len(total) - len(self.gap_waves))

    def smooth(self, draws: Sequence[Draw], monitor: Monitor = QUIET) -> list[tuple[Moments, Moments]]:
        return [self._smooth(*draw) for draw in monitor.each(draws)]

    def _smooth(self, values: Values, regression: Regression) -> tuple[Moments, Moments]:
        """The surface at every site, and each observation's prediction from the others."""
        variances, noise = self._split(values)
        gain = variances / (variances + noise)
        waves, inverse, _ = self._completed(variances + noise)
        unexplained = self.columns - self.basis.inverse(gain * waves).T
        variance = self.basis.diagonal(gain * noise) + regression.variance(unexplained[:, 1:])
        precision = 1 / (variances + noise)
        diagonal = self.basis.diagonal(precision)
        if len(self.gap_waves):
            white = inverse @ self.gap_waves
            variance += (self.basis.inverse(gain * white) ** 2).sum(axis=0)
            diagonal -= (self.basis.inverse(precision * white) ** 2).sum(axis=0)
        surface = Moments(self.columns[:, 0] - regression.residuals(unexplained), variance)
        seen, solved = self.observed, self.basis.inverse(precision * waves).T
        return surface, regression.left_out(self.columns[seen, 0], solved[seen], diagonal[seen])
