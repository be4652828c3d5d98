"""The covariance of what differs between places in a complete stack.

In the spatial eigenbasis, each frequency is an independent series of T times with the covariance

    F G F′ + A,  where  A = d R + τ² I.

F has the regressors (a constant, the time and the waves), and the diagonal G has the variances of their
random coefficients. R is the AR(1) correlation matrix, d the variance of the departures, and τ² that of the
noise. As Q = R⁻¹ is tridiagonal, A⁻¹ = (d I + τ² Q)⁻¹ Q takes O(T) operations, and Woodbury's identity adds
the few regressors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, slices
from .layout import DEPARTURE_FIELD, LEVEL, SEASON_FIELD, SERIES, SLOPE
from .time_steps import TimeSteps
from .tridiagonal import ConcatenatedTridiagonal, VectorisedTridiagonal

_BATCH_ENTRIES = 2**22
"""The size of a temporary array above which the work is done in batches."""
_MOST_STORED_REGRESSORS = 4
"""With more regressors, or more than one batch of them, A⁻¹ F is not kept, at the cost of a second solve."""
_FEWEST_VECTORISED = 120
"""With fewer frequencies, LAPACK solves them as one long series faster than NumPy does step by step."""


class _WoodburyTerms(NamedTuple):
    """The terms of (F G F′ + A)⁻¹ = A⁻¹ − A⁻¹ F C F′ A⁻¹, for each frequency."""

    solved_regressors: Array | None
    """A⁻¹ F, as time × regressor × frequency, or None if it is not kept."""
    core: Array
    """C = (G⁻¹ + F′ A⁻¹ F)⁻¹, as regressor × regressor × frequency."""
    log_dets: Array
    """What the regressors add to the log determinant of A."""


def _sweep(matrices: Array) -> Array:
    """Invert positive definite matrices in place by Gauss–Jordan elimination, and return their log dets.

    ``matrices`` is row × column × matrix.
    """
    log_dets = np.zeros(matrices.shape[2])
    for index in range(len(matrices)):
        pivot = matrices[index, index].copy()
        row = matrices[index].copy()
        column = matrices[:, index].copy()
        row[index] = 1
        row /= pivot
        matrices[:, index] = 0
        matrices -= column[:, None] * row
        matrices[index] = row
        log_dets = log_dets + np.log(pivot)
    return log_dets


@dataclass(frozen=True, eq=False)
class PlaceCovariance:
    """The covariance of a complete stack, without the cycle and the walk that all places share.

    Stacks and weights are rotated: time × column × frequency. A method that takes its own ``variances`` uses
    them for the outputs, so that these can be at other places than the data.
    """

    steps: TimeSteps
    variances: Array
    """As field × frequency, for the level, the slope, the departures and the first wave."""
    wave_scales: Array
    """The SD of each wave's field relative to that of the first."""
    autocorrelation: float
    """The correlation of the departures over one median step."""
    noise_variance: float

    def at_frequencies(self, frequencies: Array) -> PlaceCovariance:
        """The covariance of some of the frequencies alone."""
        return replace(self, variances=self.variances[:, frequencies])

    def _coefficient_variances(self, variances: Array) -> Array:
        """The diagonal of G, as regressor × frequency."""
        return np.vstack([variances[:2], np.outer(self.wave_scales**2, variances[SEASON_FIELD])])

    @cached_property
    def _step_correlations(self) -> Array:
        """The correlation of the departures between each time and the next."""
        return self.autocorrelation ** (np.diff(self.steps.times) / self.steps.step)

    @cached_property
    def _ar_precision(self) -> tuple[Array, Array]:
        """The diagonal and the off-diagonal of Q, each as time × 1 × 1."""
        innovation_precisions = 1 / (1 - self._step_correlations**2)
        diagonal = np.append(1, innovation_precisions) + np.append(innovation_precisions - 1, 0)
        off_diagonal = -self._step_correlations * innovation_precisions
        return diagonal[:, None, None], off_diagonal[:, None, None]

    @cached_property
    def _factor(self) -> VectorisedTridiagonal | ConcatenatedTridiagonal:
        """The factors of d I + τ² Q."""
        ar_diagonal, ar_off_diagonal = self._ar_precision
        diagonal = self.variances[DEPARTURE_FIELD] + self.noise_variance * ar_diagonal
        off_diagonal = self.noise_variance * ar_off_diagonal
        if self.variances.shape[1] < _FEWEST_VECTORISED:
            return ConcatenatedTridiagonal(diagonal, off_diagonal)
        return VectorisedTridiagonal(diagonal, off_diagonal)

    def _solve_without_regressors(self, rotated: Array) -> Array:
        """A⁻¹ times some stacks. If their last axis has length 1, it serves for every frequency."""
        diagonal, off_diagonal = self._ar_precision
        right = np.empty((*rotated.shape[:2], self.variances.shape[1]))
        np.multiply(diagonal, rotated, out=right)
        right[1:] += off_diagonal * rotated[:-1]
        right[:-1] += off_diagonal * rotated[1:]
        return self._factor.solve(right)

    @cached_property
    def _woodbury(self) -> _WoodburyTerms:
        """With S = √G, the core is computed as S (I + S F′ A⁻¹ F S)⁻¹ S, so that a variance may be zero."""
        regressors = self.steps.regressors
        time_count, regressor_count = regressors.shape
        frequency_count = self.variances.shape[1]
        batches = list(slices(regressor_count, max(_BATCH_ENTRIES // (time_count * frequency_count), 2)))
        core = np.empty((regressor_count, regressor_count, frequency_count))
        solved = None
        for batch in batches:
            solved = self._solve_without_regressors(regressors[:, batch, None])
            core[:, batch] = np.tensordot(regressors, solved, (0, 0))

        sds = np.sqrt(self._coefficient_variances(self.variances))
        core *= sds * sds[:, None]
        core += np.eye(regressor_count)[..., None]
        log_dets = _sweep(core)
        core *= sds * sds[:, None]
        is_kept = len(batches) == 1 and regressor_count <= _MOST_STORED_REGRESSORS
        return _WoodburyTerms(solved if is_kept else None, core, log_dets)

    @property
    def log_det(self) -> float:
        """The sum over the frequencies of log det (d I + τ² Q) + log det R + what the regressors add."""
        ar_log_det = self.variances.shape[1] * np.log1p(-(self._step_correlations**2)).sum()
        return float(np.log(self._factor.pivots).sum() + ar_log_det + self._woodbury.log_dets.sum())

    def solve(self, rotated: Array) -> Array:
        """The inverse of this covariance times some stacks."""
        solved = self._solve_without_regressors(rotated)
        solved_regressors, core, _ = self._woodbury
        regressors = self.steps.regressors
        coefficients = np.einsum("ijk,jck->ick", core, np.tensordot(regressors, solved, (0, 0)))
        if solved_regressors is None:
            solved -= self._solve_without_regressors(np.tensordot(regressors, coefficients, 1))
        else:
            for index, coefficient in enumerate(coefficients):
                solved -= solved_regressors[:, index, None] * coefficient
        return solved

    def inverse_columns(self, time_indices: Array) -> Array:
        """Some columns of the inverse of each frequency's covariance, as time × column × frequency."""
        unit_vectors = np.arange(len(self.steps.times))[:, None, None] == time_indices[:, None]
        return self.solve(unit_vectors.astype(float))

    def coefficients(self, weights: Array, variances: Array) -> Array:
        """G F′ × weights: the posterior means of the coefficients, as regressor × column × frequency."""
        coefficient_variances = self._coefficient_variances(variances)
        return coefficient_variances[:, None] * np.tensordot(self.steps.regressors, weights, (0, 0))

    def predict(self, weights: Array, variances: Array, forecast_times: Array) -> Array:
        """Cov(outputs, stack) × weights: the outputs' posterior means, as output × column × frequency."""
        coefficients = self.coefficients(weights, variances)
        regressors = self.steps.regressors_at(np.append(self.steps.times, forecast_times))
        outputs = np.empty((len(regressors) + 2, *weights.shape[1:]))

        # The departures in the record are d R × weights, and a product with R is a solve with Q.
        past = outputs[: len(weights)]
        np.multiply(weights, variances[DEPARTURE_FIELD], out=past)
        VectorisedTridiagonal(*self._ar_precision).solve(past)
        # They are Markov, so a forecast depends only on the last of them.
        persistence = self.steps.ar_correlation(self.autocorrelation, forecast_times)[:, -1, None, None]
        outputs[len(weights) : LEVEL] = persistence * past[-1]

        for batch in slices(len(regressors), _BATCH_ENTRIES // coefficients[0].size):
            outputs[batch] += np.tensordot(regressors[batch], coefficients, 1)
        outputs[[LEVEL, SLOPE]] = coefficients[:2]
        return outputs

    def _output_regressors(self, forecast_times: Array) -> Array:
        """How each output depends on the coefficients, as output × regressor."""
        regressors = self.steps.regressors_at(np.append(self.steps.times, forecast_times))
        return np.vstack([regressors, np.eye(2, regressors.shape[1])])

    def prior_variances(self, variances: Array, forecast_times: Array) -> Array:
        """The prior variance of each output, as output × frequency."""
        prior = self._output_regressors(forecast_times) ** 2 @ self._coefficient_variances(variances)
        prior[SERIES] += variances[DEPARTURE_FIELD]
        return prior

    def cross_covariance(self, variances: Array, forecast_times: Array, outputs: slice) -> Array:
        """The covariance of the stack with some of the ``outputs``, as time × output × frequency."""
        steps = self.steps
        output_regressors = self._output_regressors(forecast_times)[outputs, :, None]
        with_coefficients = output_regressors * self._coefficient_variances(variances)
        correlations = steps.ar_correlation(self.autocorrelation, np.append(steps.times, forecast_times))
        # The level and the slope are independent of the departures.
        correlations = np.vstack([correlations, np.zeros((2, len(steps.times)))])[outputs]
        return (
            np.tensordot(steps.regressors, with_coefficients, (1, 1))
            + correlations.T[..., None] * variances[DEPARTURE_FIELD]
        )

    def posterior_variances(self, variances: Array, forecast_times: Array) -> Array:
        """The variance of each output given a complete stack, as output × frequency."""
        remaining = self.prior_variances(variances, forecast_times)
        for batch in slices(len(remaining), _BATCH_ENTRIES // (len(self.steps.times) * variances.shape[1])):
            cross = self.cross_covariance(variances, forecast_times, batch)
            remaining[batch] -= np.einsum("tok,tok->ok", cross, self.solve(cross))
        return np.maximum(remaining, 0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Simulate ``count`` rotated stacks, without the noise."""
        sds = np.sqrt(self._coefficient_variances(self.variances))
        departures = rng.standard_normal((len(self.steps.times), count, sds.shape[1]))
        for correlation, previous_row, row in zip(self._step_correlations, departures, departures[1:]):
            row *= np.sqrt(1 - correlation**2)
            row += correlation * previous_row
        departures *= np.sqrt(self.variances[DEPARTURE_FIELD])
        coefficients = sds[:, None] * rng.standard_normal((len(sds), *departures.shape[1:]))
        return departures + np.tensordot(self.steps.regressors, coefficients, 1)
