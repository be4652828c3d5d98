"""The posterior of the series, the level and the slope at one set of parameter values.

By the law of total variance, each output's variance has two parts: its variance given a complete stack, and
the variance of its mean over the unknown free entries. ``Smoother.outputs`` gives the first part, and
``Smoother.gap_variance`` the second.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array, Values, sample_indices, slices
from ...covariances.variances import noise_variance
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior
from ...model.design import Design
from ...model.solver import SCORED_VALUES
from ...progress import Monitor
from .completion import Completion, DirectCompletion, KrigedCompletion
from .covariance import StackCovariance
from .fisher_scoring import coefficient_posterior
from .layout import TargetPlaces
from .stack import Stack
from .variance_smoothing import FEWEST_UNPOOLED, smooth_simulated_variances

EXACT_WORK = 3e7
"""Free entries × entries. Up to this, every free entry's effect on the outputs is followed within seconds."""
DRAW_TOLERANCE = 0.05
"""The error in completing a simulation, in posterior SDs. It adds a quarter of a percent to a variance."""
_MEAN_TOLERANCE = 0.01
"""The error in completing the data of a large stack, in posterior SDs."""
_SMALL_STACK_TOLERANCE = 1e-4
_SMALL_STACK_ENTRIES = 1e5
_SIMULATED_ENTRIES = 5e6
"""The entries of all simulated stacks together, within limits on their number."""
_CROSS_VALIDATION_WORK = 3e7
"""Times × entries. Each time that is cross-validated takes one solve of the whole stack."""
_MOST_EXACT_FREQUENCIES = 4000
"""With more frequencies, their posterior variances are interpolated."""
_SOLVED_AT_ONCE = 2**22
_SIMULATED_AT_ONCE = 2**20
"""These two are numbers of entries, which bound the memory."""


@dataclass(frozen=True, eq=False)
class Smoother:
    """The Gaussian posterior given one set of parameter ``values``, with the coefficients integrated out."""

    stack: Stack
    """The data, with any mirror images."""
    values: Values
    covariance: StackCovariance
    completion: Completion
    regression: CoefficientPosterior
    weights: Array
    """V⁻¹ times the completed columns of the stack, as time × column × frequency."""
    real_share: float
    """The share of the entries with a value that are not mirror images, and so count as evidence."""

    @classmethod
    def at(cls, original: Stack, design: Design, values: Values, monitor: Monitor) -> Smoother:
        """Complete and solve each column of a stack, and estimate the coefficients from them."""
        stack = original.with_mirror_images
        covariance = stack.covariance(values)
        completion = stack.completion(covariance, monitor.silent())
        entry_count = stack.errors.entry_count
        tolerance = _MEAN_TOLERANCE if entry_count > _SMALL_STACK_ENTRIES else _SMALL_STACK_TOLERANCE

        column_count = stack.columns.shape[1]
        weights = np.empty(stack.columns.shape)
        products = np.empty((column_count, column_count))
        for batch in monitor.each(slices(column_count, _SOLVED_AT_ONCE // entry_count)):
            completed = completion.complete(stack.columns[:, batch], monitor, tolerance)
            weights[:, batch] = covariance.weights_of(completed)
            products[:, batch] = stack.products_with(covariance.basis.inverse(weights[:, batch]))
        real_share = 1.0 if stack is original else original.observed.sum() / stack.observed.sum()
        regression = coefficient_posterior(real_share * products, design)
        return cls(stack, values, covariance, completion, regression, weights, real_share)

    @property
    def residual_weights(self) -> Array:
        """V⁻¹ (y − Xβ) at the posterior mean of β, as time × 1 × frequency."""
        return (self.weights[:, 0] - self.regression.coefficients @ self.weights[:, 1:])[:, None]

    @property
    def _exact_completion(self) -> DirectCompletion | None:
        """The completion, if it can follow every free entry's effect exactly and in good time."""
        is_feasible = self.stack.errors.exact_work <= EXACT_WORK and self.stack.places.mirror is None
        if is_feasible and isinstance(self.completion, DirectCompletion):
            return self.completion
        return None

    def outputs(
        self, forecast_times: Array, matrix: Array, monitor: Monitor, targets: TargetPlaces | None = None
    ) -> Moments:
        """Universal kriging of the outputs, as output × place, as if the free entries were known.

        ``matrix`` is X, as output × covariate × place. The ``targets`` are by default the places of the
        stack. The prior mean is not included.
        """
        covariance = self.covariance
        targets = targets or covariance.data_places
        mean = (
            self.regression.coefficients @ matrix
            + covariance.predict(self.residual_weights, forecast_times, targets)[:, 0]
        )
        variance = targets.basis.diagonal(self._variances_by_frequency(targets.variances, forecast_times))
        variance += covariance.shared_variance(forecast_times, targets)
        # Each independent direction of the coefficients adds the square of what kriging misses of it.
        for direction in monitor.each(self.regression.root.T):
            miss = covariance.predict((direction @ self.weights[:, 1:])[:, None], forecast_times, targets)
            miss = miss[:, 0]
            miss -= direction @ matrix
            variance += np.square(miss, out=miss)
            del miss
        return Moments(mean, variance)

    def _variances_by_frequency(self, variances: Array, forecast_times: Array) -> Array:
        """The posterior variances of the places' own parts, as output × frequency.

        On a large grid they are computed at 16 eigenvalues to each factor of e, and interpolated.
        """
        per_place = self.covariance.per_place
        if variances.shape[1] <= _MOST_EXACT_FREQUENCIES:
            return per_place.posterior_variances(variances, forecast_times)
        log_eigenvalues = np.log(self.covariance.basis.eigenvalues + 1e-300)
        knots = np.unique(np.round(16 * log_eigenvalues), return_index=True)[1]
        at_knots = per_place.at_frequencies(knots).posterior_variances(variances[:, knots], forecast_times)
        return np.array([np.interp(log_eigenvalues, log_eigenvalues[knots], row) for row in at_knots])

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        """Leave-one-out cross-validation: the flat indices of some entries, and their predicted data.

        It needs the diagonal of the data's precision, V⁻¹ − V⁻¹ R R′ V⁻¹, where R R′ is the posterior
        covariance of the free entries. The result is None if these are too many to treat exactly.
        """
        completion = self._exact_completion
        if completion is None:
            return None
        covariance = self.covariance
        errors = self.stack.errors
        time_count, place_count = errors.variances.shape
        count = int(np.clip(_CROSS_VALIDATION_WORK / errors.entry_count, min(4, time_count), time_count))
        # The middles of equal spans do not favour the ends of the record.
        chosen_times = ((np.arange(count) + 0.5) * time_count / count).astype(int)
        diagonal = np.array(
            [covariance.inverse_diagonal(time) for time in monitor.each(chosen_times.tolist())]
        )
        for stacks in completion.root_as_stacks(monitor.silent()):
            diagonal -= (covariance.solve_at_places(stacks)[chosen_times] ** 2).sum(axis=1)

        candidates = np.flatnonzero(np.isfinite(errors.variances[chosen_times]))
        rows, places = np.divmod(candidates[sample_indices(len(candidates), SCORED_VALUES)], place_count)
        times = chosen_times[rows]
        solved = covariance.basis.inverse(self.weights[chosen_times])[rows, :, places]
        response = self.stack.columns[times, 0, places] + self.stack.prior_mean[times, places]
        predicted = self.regression.left_out(response, solved, diagonal[rows, places])
        return times * place_count + places, predicted

    def cavities(self, entries: Array, data: Moments) -> Moments:
        """η with its noise at some free entries, each given all the data but its own.

        ``entries`` are flat indices, and ``data`` are the pseudo-observations there. The mean is the datum
        less its leave-one-out error, which is its residual weight times its leave-one-out variance.
        """
        covariance = self.covariance
        least_variance = max(noise_variance(self.values), 1e-8 * covariance.per_place.noise_variance)
        variance = np.maximum(self._cavity_variances(entries), least_variance)
        weights = covariance.basis.inverse(self.residual_weights[:, 0]).flat[entries]
        return Moments(data.mean - weights * (variance + data.variance), variance)

    def _cavity_variances(self, entries: Array) -> Array:
        """The variances for ``cavities``. They are exact with a dense factor, and otherwise all the same."""
        errors = self.stack.errors
        if isinstance(self.completion, DirectCompletion):
            rows = np.searchsorted(np.flatnonzero(errors.is_free), entries)
            ties = errors.tie_precisions.flat[entries]
            posterior_precisions = 1 / (self.completion.root[rows] ** 2).sum(axis=1)
            return 1 / np.maximum(posterior_precisions - ties, 1e-9 * ties) - errors.common_variance
        if isinstance(self.completion, KrigedCompletion):
            rows = np.searchsorted(np.flatnonzero(self.stack.observed), entries)
            return self.completion.left_out_variances()[rows] - errors.variances.flat[entries]
        return np.full(len(entries), self._typical_cavity_variance())

    def _typical_cavity_variance(self) -> float:
        """The cavity variance c at the middle time, if all entries had one error variance.

        A single error variance e is as informative as the true ones if both give the same mean of
        1 / (e + c). As c depends on e, the two are found by a few fixed-point iterations, on samples of the
        entries and of the frequencies.
        """
        errors = self.stack.errors
        per_place = self.covariance.per_place
        middle = len(self.weights) // 2
        error_variances = errors.variances.flat[sample_indices(errors.entry_count, 20000)]
        sample = per_place.at_frequencies(sample_indices(per_place.variances.shape[1], 500))
        noise = per_place.noise_variance - errors.common_variance
        cavity_variance = per_place.noise_variance
        for _ in range(4):
            equal_error = max(1 / np.mean(1 / (error_variances + cavity_variance)) - cavity_variance, 0.0)
            with_equal_errors = replace(sample, noise_variance=noise + equal_error)
            precision = with_equal_errors.inverse_columns(np.array([middle]))[middle].mean()
            cavity_variance = max(1 / precision - equal_error, noise)
        return cavity_variance

    @property
    def _simulation_count(self) -> int:
        """How many stacks to simulate. A raster needs few, as its variances are pooled over similar cells."""
        fewest = 16 if self.stack.places.cells is None else 2
        return int(np.clip(_SIMULATED_ENTRIES / self.stack.errors.entry_count, fewest, 300))

    def gap_weights(self, seed: int, monitor: Monitor) -> Iterator[Array]:
        """Batches of weights for the variance that the free entries and any mirror images add.

        That variance is the sum, over all their columns, of the squared predictions from these weights. They
        are exact if that is affordable, and otherwise simulated.
        """
        completion = self._exact_completion
        if completion is None:
            return self.simulated_gap_weights(seed, self._simulation_count, monitor)
        return map(self.covariance.weights_of, completion.root_as_stacks(monitor))

    def simulated_gap_weights(self, seed: int, count: int, monitor: Monitor) -> Iterator[Array]:
        """Yield ``gap_weights`` from the errors of completing ``count`` simulated stacks."""
        errors = self.stack.errors
        mirror = self.stack.places.mirror
        rng = np.random.default_rng(seed)
        for batch in monitor.each(slices(count, _SIMULATED_AT_ONCE // errors.entry_count)):
            stacks, data = errors.simulate(self.covariance, rng, batch.stop - batch.start)
            if mirror is not None:
                data = data[..., mirror]
            completion_errors = stacks - self.completion.complete(data, monitor, DRAW_TOLERANCE)
            del stacks, data
            yield self.covariance.weights_of(completion_errors / np.sqrt(count))

    @cached_property
    def _completed_covariates(self) -> Array:
        """The completed covariates, as time × covariate × frequency. They are V times their weights."""
        basis = self.covariance.basis
        completed = np.empty(self.weights[:, 1:].shape)
        for index in range(self.weights.shape[1] - 1):
            completed[:, [index]] = basis.forward(
                self.covariance.multiply(basis.inverse(self.weights[:, [index + 1]]))
            )
        return completed

    def gap_variance(self, forecast_times: Array, matrix: Array, seed: int, monitor: Monitor) -> Array:
        """The variance that ``outputs`` leaves out, as output × place; a single zero if no entry is free.

        ``matrix`` is X, as output × covariate × place.
        """
        root = self.regression.root
        variance = np.zeros(())
        for weights in self.gap_weights(seed, monitor):
            through_coefficients: Array | float = 0.0
            if self.stack.places.mirror is not None:
                # Mirror images shift the grid's mean level and trend, which the coefficients then follow.
                products = np.tensordot(weights, self._completed_covariates, ((0, 2), (0, 2)))
                shifts = products @ root @ root.T * self.real_share
                weights = weights - shifts @ self.weights[:, 1:]
                through_coefficients = np.nan_to_num(shifts @ matrix)
            variance = variance + (
                (self.covariance.predict(weights, forecast_times) + through_coefficients) ** 2
            ).sum(axis=1)
        cells = self.stack.places.cells
        if self._exact_completion is not None or cells is None:
            return variance
        is_pooled = self._simulation_count < FEWEST_UNPOOLED
        return smooth_simulated_variances(variance, self.stack, cells, is_pooled=is_pooled)
