"""Areas whose covariance is not diagonal in the eigenbasis: unequal errors, or many missing values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Values
from ...covariances.spectra import Spectrum
from ...covariances.variances import floored_noise
from ...graphs.frequencies import Frequencies
from ...linalg.conditioning import DenseConditioning
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .solver import AreaSolver

_COSTLY_OPERATIONS = 520**3
"""Forming the covariance takes observations² × areas operations. More than this are too many for MCMC."""


class _Factored(NamedTuple):
    """The data's factored covariance at some parameter ``values``, and the variance of each frequency."""

    values: Values
    conditioning: DenseConditioning
    variances: Array


class DenseAreaSolver(AreaSolver):
    """Factors the covariance of the observations as a dense matrix.

    The field's covariance is G diag(s) G′, where the ``loadings`` G are area × frequency and the ``spectrum``
    gives the variances s. The noise and the known ``errors`` are added to its diagonal.
    """

    name = "exact, by a dense Cholesky factor"

    def __init__(
        self,
        loadings: Array,
        frequencies: Frequencies,
        spectrum: Spectrum,
        columns: Array,
        observed: Array,
        errors: Array,
    ) -> None:
        self.loadings = loadings
        self.frequencies = frequencies
        self.spectrum = spectrum
        self.columns = np.nan_to_num(columns)
        self.observed = observed
        self.errors = errors
        self._observed_loadings = loadings[observed]
        self.is_costly = len(self._observed_loadings) ** 2 * len(loadings) > _COSTLY_OPERATIONS
        self.draws = 16 if self.is_costly else 48
        self._last: _Factored | None = None

    def _factored(self, values: Values) -> _Factored:
        """Factor the covariance. The last factor is kept, as a smoothing often follows a likelihood."""
        if self._last is None or self._last.values is not values:
            variances = self.spectrum.variances(values, self.frequencies)
            root = self._observed_loadings * np.sqrt(variances)
            covariance = root @ root.T
            diagonal = slice(None, None, len(covariance) + 1)
            covariance.flat[diagonal] += floored_noise(values, variances) + self.errors[self.observed]
            self._last = _Factored(
                values, DenseConditioning(covariance, self.columns[self.observed]), variances
            )
        return self._last

    def gram(self, values: Values) -> Gram:
        return self._factored(values).conditioning.gram

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self._factored(draw.values).conditioning.left_out(draw.regression)

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        _, conditioning, variances = self._factored(draw.values)
        covariances_with_data = self.loadings * variances @ self._observed_loadings.T
        prior_variances = self.loadings**2 @ variances
        design = self.columns[:, 1:] - (0 if omitted is None else omitted)
        surface = conditioning.predict(
            draw.regression, covariances_with_data, prior_variances, design, thirds
        )
        return surface, conditioning.left_out(draw.regression)
