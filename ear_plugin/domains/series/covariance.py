"""The covariance of a complete stack: each place's own parts, plus the cycle and the walk that all share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, slices
from ...graphs.bases import Basis
from ...linalg.triangular import cholesky, invert_lower
from .layout import LEVEL, SERIES, TargetPlaces
from .place_covariance import PlaceCovariance

_BATCH_ENTRIES = 2**22
"""The size of a temporary array above which the work is done in batches."""


class _SharedTerms(NamedTuple):
    """The terms of Woodbury's identity, V⁻¹ = P⁻¹ − W W′, for the effects that all places share."""

    weights: Array
    """W = P⁻¹ Z R, as time × direction × frequency of the constant map."""
    root: Array
    """R, for which R R′ = (I + Z′ P⁻¹ Z)⁻¹ is the posterior covariance of the shared effects."""
    log_det: float
    """What the shared effects add to the log determinant of P."""


@dataclass(frozen=True, eq=False)
class StackCovariance:
    """V = P + Z Z′, where P is the covariance ``per_place``, and Z Z′ is that of the shared cycle and walk.

    The *shared effects* are independent standard normal variables: one for each wave, and then one for each
    step of the walk. Z repeats their loadings over time at every place. On a lattice a constant map is a
    single frequency, so sharing costs little.
    """

    per_place: PlaceCovariance
    basis: Basis
    rotated_ones: Array
    """A map of ones, in the basis."""
    cycle_sd: float = 0.0
    """Over its harmonic number, this is the SD of a shared wave. It is wide enough to act as a flat prior."""
    walk_sd: float = 0.0

    @property
    def data_places(self) -> TargetPlaces:
        """The places of the stack itself, as the targets of a prediction."""
        return TargetPlaces(self.basis, self.per_place.variances)

    def _shared_wave_sds(self) -> Array:
        return self.cycle_sd * self.per_place.steps.wave_scales(decay=1)

    def shared_loadings_at(self, times: Array) -> Array:
        """What one unit of each shared effect adds to every place, as time × effect."""
        steps = self.per_place.steps
        waves = self._shared_wave_sds() * steps.regressors_at(times)[:, 2:]
        return np.hstack([waves, self.walk_sd * steps.walk_loadings(times)])

    @cached_property
    def _loadings(self) -> Array:
        return self.shared_loadings_at(self.per_place.steps.times)

    def _output_loadings(self, forecast_times: Array) -> Array:
        """The shared loadings as output × effect. Those of the level and the slope are zero."""
        on_level_and_slope = np.zeros((2, self._loadings.shape[1]))
        return np.vstack([self._loadings, self.shared_loadings_at(forecast_times), on_level_and_slope])

    @cached_property
    def constant_frequencies(self) -> Array:
        """The frequencies that make up a constant map. The shared effects touch no others."""
        sizes = np.abs(self.rotated_ones)
        return np.flatnonzero(sizes > 1e-9 * sizes.max())

    def _constant_eigenvectors(self, basis: Basis) -> Array:
        """The maps of the ``constant_frequencies`` at the places of a basis, as frequency × place."""
        unit_vectors = self.constant_frequencies[:, None] == np.arange(len(self.rotated_ones))
        return basis.inverse(unit_vectors.astype(float))

    @cached_property
    def _shared(self) -> _SharedTerms:
        """Factor the effects that all places share, for Woodbury's identity.

        They load only on the constant frequencies. With their loadings U and the rest of the covariance A,
        the matrix that is factored is I + U′ A⁻¹ U.
        """
        ones = self.rotated_ones[self.constant_frequencies]
        time_count, effect_count = self._loadings.shape
        if not effect_count:
            return _SharedTerms(np.zeros((time_count, 0, len(ones))), np.zeros((0, 0)), 0.0)
        per_place = self.per_place.at_frequencies(self.constant_frequencies)
        solved = per_place.solve(self._loadings[..., None] * ones)
        factor = cholesky(np.eye(effect_count) + self._loadings.T @ (solved @ ones))
        root = invert_lower(factor).T
        return _SharedTerms(root.T @ solved, root, 2 * np.log(factor.diagonal()).sum())

    @property
    def shared_weights(self) -> Array:
        """W, for which V⁻¹ = P⁻¹ − W W′, as time × direction × one of the ``constant_frequencies``."""
        return self._shared.weights

    @property
    def log_det(self) -> float:
        return self.per_place.log_det + self._shared.log_det

    def solve(self, rotated: Array) -> Array:
        """V⁻¹ times some stacks. Both they and the result are time × column × frequency."""
        solved = self.per_place.solve(rotated)
        shared = self.shared_weights
        if shared.size:
            projections = np.tensordot(rotated[..., self.constant_frequencies], shared, ((0, 2), (0, 2)))
            solved[..., self.constant_frequencies] -= projections @ shared
        return solved

    def weights_of(self, stacks: Array) -> Array:
        """V⁻¹ times stacks of time × column × place, as time × column × frequency."""
        return self.solve(self.basis.forward(stacks))

    def solve_at_places(self, stacks: Array) -> Array:
        """V⁻¹ times some stacks. Both they and the result are time × column × place."""
        return self.basis.inverse(self.weights_of(stacks))

    def multiply(self, stacks: Array) -> Array:
        """V times some stacks. Both they and the result are time × column × place."""
        no_forecast = np.zeros(0)
        return (
            self.predict(self.basis.forward(stacks), no_forecast)[SERIES]
            + self.per_place.noise_variance * stacks
        )

    def inverse_diagonal(self, time_index: int) -> Array:
        """The diagonal of V⁻¹ at one time, for each place."""
        by_frequency = self.per_place.inverse_columns(np.array([time_index]))[time_index, 0]
        shared = self.shared_weights[time_index] @ self._constant_eigenvectors(self.basis)
        return self.basis.diagonal(by_frequency) - (shared**2).sum(axis=0)

    def shared_effects(self, weights: Array) -> Array:
        """Z′ × weights: the posterior means of the shared effects, as effect × column."""
        frequencies = self.constant_frequencies
        return self._loadings.T @ (weights[..., frequencies] @ self.rotated_ones[frequencies])

    def predict_shared(self, weights: Array, forecast_times: Array) -> Array:
        """The part of ``predict`` that is the same at every place, as output × column."""
        return self._output_loadings(forecast_times) @ self.shared_effects(weights)

    def predict(self, weights: Array, forecast_times: Array, targets: TargetPlaces | None = None) -> Array:
        """Cov(outputs, stack) × weights: the outputs' posterior means, as output × column × place.

        Here and below, the ``targets`` are by default the places of the stack.
        """
        basis, variances = targets or self.data_places
        outputs = basis.inverse(self.per_place.predict(weights, variances, forecast_times))
        if self._loadings.size:
            outputs += self.predict_shared(weights, forecast_times)[..., None]
        return outputs

    def wave_coefficients(self, weights: Array, targets: TargetPlaces | None = None) -> Array:
        """The posterior mean of each wave's coefficient, as wave × place, from one column of weights."""
        basis, variances = targets or self.data_places
        shared_sds = self._shared_wave_sds()
        wave_count = len(shared_sds)
        if not wave_count:
            # An empty array with a column for each target.
            return basis.inverse(variances[:1])[:0]
        by_place = basis.inverse(self.per_place.coefficients(weights, variances)[2:, 0])
        return by_place + shared_sds[:, None] * self.shared_effects(weights)[:wave_count]

    def shared_variance(self, forecast_times: Array, targets: TargetPlaces | None = None) -> Array | float:
        """The posterior variance that the shared effects add given a complete stack, as output × place.

        As in universal kriging, it is |(z − k′ P⁻¹ Z) R|², where z has an output's shared loadings and k is
        its covariance with the stack under P. A forecast also gets the variance of the walk's future steps.
        """
        basis, variances = targets or self.data_places
        if not self._loadings.size:
            return 0.0
        frequencies = self.constant_frequencies
        kriged = self.per_place.at_frequencies(frequencies).predict(
            self.shared_weights, variances[:, frequencies], forecast_times
        )
        direct = self._output_loadings(forecast_times) @ self._shared.root
        # As output × direction × map, where the maps are the eigenvectors and then a constant.
        residuals = np.concatenate([-kriged, direct[..., None]], axis=2)
        maps = self._constant_eigenvectors(basis)
        place_count = maps.shape[1]
        maps = np.vstack([maps, np.ones(place_count)])
        if residuals.shape[1] > residuals.shape[2]:
            # The triangular factor of QR gives the same sums of squares with fewer directions.
            residuals = np.array([np.linalg.qr(matrix, "r") for matrix in residuals])

        variance = np.empty((len(residuals), place_count))
        for batch in slices(len(residuals), _BATCH_ENTRIES // (residuals.shape[1] * place_count)):
            variance[batch] = ((residuals[batch] @ maps) ** 2).sum(axis=1)
        forecasts = slice(len(self._loadings), LEVEL)
        variance[forecasts] += self.walk_sd**2 * self.per_place.steps.path_to_come(forecast_times)[:, None]
        return variance

    def dense_block(self, time_indices: Array, places: Array) -> Array:
        """V among some entries, each of which is given by the index of its time and that of its place."""
        per_place = self.per_place
        steps = per_place.steps
        distinct_places, copies = np.unique(places, return_inverse=True)
        basis_rows = self.basis.rows(distinct_places)
        waves = steps.regressors[:, 2:] * per_place.wave_scales
        # Each field's covariance is one of these, over time, multiplied by one over the places.
        temporal_covariances = [
            *(np.outer(regressor, regressor) for regressor in steps.regressors.T[:2]),
            steps.ar_correlation(per_place.autocorrelation, steps.times),
            waves @ waves.T,
        ]
        loadings = self._loadings
        matrix = loadings[time_indices] @ loadings[time_indices].T
        matrix += per_place.noise_variance * np.eye(len(time_indices))
        for temporal, variances in zip(temporal_covariances, per_place.variances):
            if variances.any():
                spatial = basis_rows * variances @ basis_rows.T
                matrix += temporal[time_indices][:, time_indices] * spatial[copies][:, copies]
        return matrix

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Simulate ``count`` complete stacks with their noise, as time × column × place."""
        stacks = self.basis.inverse(self.per_place.draw(rng, count))
        stacks += np.sqrt(self.per_place.noise_variance) * rng.standard_normal(stacks.shape)
        shared_effects = rng.standard_normal((self._loadings.shape[1], count))
        return stacks + (self._loadings @ shared_effects)[..., None]
