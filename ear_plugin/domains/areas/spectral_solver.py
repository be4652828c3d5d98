"""Areas with one noise variance, whose covariance V is diagonal in the eigenbasis of their graph."""

from __future__ import annotations

from typing import NamedTuple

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


class _FilledColumns(NamedTuple):
    """The columns with their gaps filled, and the precision G = E′ V⁻¹ E of the gaps given the data."""

    rotated: Array
    """The columns in the eigenbasis, as column × frequency, with each gap at its conditional mean."""
    gap_whitener: Array
    """The inverse of the lower Cholesky factor of G."""
    gap_log_det: float
    """log det G."""


class SpectralSolver(AreaSolver):
    """Works with V = F diag(s + τ²) F′, for the spectrum s and the noise τ², so a likelihood costs O(n).

    A missing response (a gap) gets a free coefficient of its own, which removes it from the fit exactly. With
    E the gaps' indicators, log det V then gains log det E′ V⁻¹ E, and each gap takes its conditional mean.
    """

    name = "exact, in the eigenbasis of the neighbour graph"
    draws = 64

    def __init__(
        self, basis: Basis, frequencies: Frequencies, spectrum: Spectrum, columns: Array, observed: Array
    ) -> None:
        self.basis = basis
        self.frequencies = frequencies
        self.spectrum = spectrum
        self.columns = np.nan_to_num(columns)
        self.observed = observed
        gaps = np.flatnonzero(~observed)
        indicators = np.zeros((len(gaps), len(observed)))
        indicators[np.arange(len(gaps)), gaps] = 1
        self._rotated_columns = basis.forward(self.columns.T)
        self._rotated_gaps = basis.forward(indicators)

    def _fill_gaps(self, total_variances: Array) -> _FilledColumns:
        """Replace the gaps by their conditional means, given the variance of the data at each frequency."""
        gaps = self._rotated_gaps
        if not len(gaps):
            return _FilledColumns(self._rotated_columns, np.zeros((0, 0)), 0.0)
        solved_gaps = gaps / total_variances
        factor = cholesky(solved_gaps @ gaps.T)
        whitener = invert_lower(factor)
        gap_coefficients = self._rotated_columns @ solved_gaps.T @ whitener.T @ whitener
        filled = self._rotated_columns - gap_coefficients @ gaps
        return _FilledColumns(filled, whitener, 2 * np.log(factor.diagonal()).sum())

    def gram(self, values: Values) -> Gram:
        variances = self.spectrum.variances(values, self.frequencies)
        total_variances = variances + floored_noise(values, variances)
        rotated, _, gap_log_det = self._fill_gaps(total_variances)
        log_det = np.log(total_variances).sum() + gap_log_det
        observation_count = len(total_variances) - len(self._rotated_gaps)
        return Gram(log_det, rotated / total_variances @ rotated.T, observation_count)

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        """At each frequency the field has the mean g × data and the variance g τ², with g = s / (s + τ²)."""
        values, regression = draw
        variances = self.spectrum.variances(values, self.frequencies)
        noise = floored_noise(values, variances)
        total_variances = variances + noise
        gain = variances / total_variances
        precision = 1 / total_variances
        rotated, gap_whitener, _ = self._fill_gaps(total_variances)

        field_variance = self.basis.diagonal(gain * noise)
        precision_diagonal = self.basis.diagonal(precision)
        if len(self._rotated_gaps):
            # The filled values are uncertain, which adds to the variance and takes from the precision.
            gap_errors = gap_whitener @ self._rotated_gaps
            field_variance += (self.basis.inverse(gain * gap_errors) ** 2).sum(axis=0)
            precision_diagonal -= (self.basis.inverse(precision * gap_errors) ** 2).sum(axis=0)

        response = self.columns[:, 0]
        unexplained = self.columns - self.basis.inverse(gain * rotated).T
        surface = regression.smoothed(response, unexplained, omitted).plus(variance=field_variance)

        observed = self.observed
        solved = self.basis.inverse(precision * rotated).T
        held_out = regression.left_out(response[observed], solved[observed], precision_diagonal[observed])
        return surface, held_out
