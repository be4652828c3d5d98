"""Areas whose covariance is not diagonal in the eigenbasis: unequal errors, or many missing values."""

from __future__ import annotations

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


class DenseAreaSolver(AreaSolver):
    """The field's covariance is G diag(spectrum) G′, with ``loadings`` G. ``errors`` are known variances."""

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
        self.loadings, self.frequencies, self.spectrum = loadings, frequencies, spectrum
        self.columns, self.observed, self.errors = np.nan_to_num(columns), observed, errors
        self.seen = loadings[observed]
        self.is_costly = len(self.seen) ** 2 * len(loadings) > 520**3
        self.draws = 16 if self.is_costly else 48
        self._last: tuple[Values, tuple[DenseConditioning, Array]] | None = None

    def _condition(self, values: Values) -> tuple[DenseConditioning, Array]:
        """The last is kept, as a likelihood is often followed by a smoothing at the same values."""
        if self._last is None or self._last[0] is not values:
            self._last = values, self._conditioned(values)
        return self._last[1]

    def _conditioned(self, values: Values) -> tuple[DenseConditioning, Array]:
        variances = self.spectrum.variances(values, self.frequencies)
        root = self.seen * np.sqrt(variances)
        covariance = root @ root.T
        covariance.flat[:: len(root) + 1] += floored_noise(values, variances) + self.errors[self.observed]
        return DenseConditioning(covariance, self.columns[self.observed]), variances

    def gram(self, values: Values) -> Gram:
        return self._condition(values)[0].gram

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self._condition(draw.values)[0].left_out(draw.regression)

    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        values, regression = draw
        conditioned, variances = self._condition(values)
        cross = self.loadings * variances @ self.seen.T
        design = self.columns[:, 1:] - (0 if omitted is None else omitted)
        surface = conditioned.predict(regression, cross, self.loadings**2 @ variances, design, thirds)
        return surface, conditioned.left_out(regression)
