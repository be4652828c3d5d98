"""Completes a stack, by putting each free entry at its conditional mean given the data.

V⁻¹ times the completed stack equals the inverse covariance of the data times the data, with zeros in the
gaps. So the fast algebra of a complete stack then gives the exact posterior means.

Each of the three methods has ``complete``, which takes and returns columns of time × column × place.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Union

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array, slices
from ...errors import InputError
from ...linalg.triangular import cholesky, invert_lower
from ...progress import QUIET, Monitor
from .covariance import StackCovariance
from .entry_errors import EntryErrors
from .multilevel import GridCells, MultilevelPreconditioner

MOST_DIRECT = 5000
"""The most free entries for a dense factor, which takes two seconds at this size."""
MOST_DIRECT_ERRORS = 1500
"""The same if most entries are free and some have errors, as a new factor is then needed in every round."""
_MOST_ITERATIONS = 3000
_BATCH_ENTRIES = 2**21
"""Stacks are solved in batches of about this many entries, to bound the memory."""


class DirectCompletion:
    """Completion by a Cholesky factor of the free entries' posterior precision.

    That precision is their block of V⁻¹, plus the precisions of their ties to the data. ``log_det`` is the
    log determinant of the data's covariance, less that of V.
    """

    def __init__(self, errors: EntryErrors, covariance: StackCovariance, monitor: Monitor = QUIET) -> None:
        self._errors = errors
        self._covariance = covariance
        self._times, self._places = np.divmod(np.flatnonzero(errors.is_free), errors.variances.shape[1])
        self.log_det = 0.0
        if errors.free_count:
            ties = errors.tie_precisions[errors.is_free]
            precision = self._block_of_inverse(monitor)
            precision.flat[:: errors.free_count + 1] += ties
            self._factor = cholesky(precision, overwrite=True)
            self.log_det = 2 * np.log(self._factor.diagonal()).sum() - np.log(ties[ties > 0]).sum()

    @staticmethod
    def is_affordable(errors: EntryErrors) -> bool:
        """Whether the precision can be built and factored within seconds."""
        time_count, place_count = errors.variances.shape
        free_count = errors.free_count
        is_mostly_inexact = errors.has_inexact_data and free_count > errors.entry_count / 2
        most_free = MOST_DIRECT_ERRORS if is_mostly_inexact else MOST_DIRECT
        multiplications = free_count**2 * place_count
        elementwise_operations = min(free_count, time_count) * (time_count + free_count) * place_count
        stored_loadings = free_count * place_count
        return (
            free_count <= most_free
            and multiplications <= 6e10
            and elementwise_operations <= 4e8
            and stored_loadings <= 3e7
        )

    def _block_of_inverse(self, monitor: Monitor) -> Array:
        """V⁻¹ among the free entries, built for one time after another. Only its upper triangle is valid."""
        covariance = self._covariance
        free_count = self._errors.free_count
        distinct_places, copies = np.unique(self._places, return_inverse=True)
        loadings = covariance.basis.rows(distinct_places)[copies]
        # The free entries are in order of time, so those of each time are consecutive.
        distinct_times, starts = np.unique(self._times, return_index=True)
        ends = np.append(starts[1:], free_count)

        block = np.zeros((free_count, free_count))
        for batch in monitor.each(slices(len(distinct_times), _BATCH_ENTRIES // self._errors.entry_count)):
            inverse_columns = covariance.per_place.inverse_columns(distinct_times[batch])
            for column, (start, end) in enumerate(zip(starts[batch], ends[batch])):
                block[start:end, start:] = (
                    loadings[start:end] @ (inverse_columns[self._times[start:], column] * loadings[start:]).T
                )
        if covariance.shared_weights.size:
            constant_loadings = loadings[:, covariance.constant_frequencies]
            shared = np.vstack(
                [
                    constant_loadings[start:end] @ covariance.shared_weights[time].T
                    for time, start, end in zip(distinct_times, starts, ends)
                ]
            )
            block -= shared @ shared.T
        return block

    def complete(self, columns: Array, monitor: Monitor = QUIET, tolerance: float = 0.0) -> Array:
        """The completed columns. The log density is quadratic, so one step of Newton's method is exact."""
        if not self._errors.free_count:
            return columns
        completed = self._errors.first_guess(columns)
        gradients = self._covariance.solve_at_places(completed)[self._times, :, self._places]
        completed[self._times, :, self._places] -= lapack.dpotrs(self._factor, gradients, lower=True)[0]
        return completed

    @cached_property
    def root(self) -> Array:
        """R, for which R R′ is the posterior covariance of the free entries."""
        return invert_lower(self._factor).T

    def root_as_stacks(self, monitor: Monitor) -> Iterator[Array]:
        """Yield the columns of ``root`` in batches, as stacks that are zero at all but the free entries."""
        errors = self._errors
        time_count, place_count = errors.variances.shape
        for batch in monitor.each(slices(errors.free_count, _BATCH_ENTRIES // 2 // errors.entry_count)):
            stacks = np.zeros((time_count, batch.stop - batch.start, place_count))
            stacks[self._times, :, self._places] = self.root[:, batch]
            yield stacks


class KrigedCompletion:
    """Completion by simple kriging from the data, for a stack that is mostly gaps, such as a survey."""

    def __init__(self, errors: EntryErrors, covariance: StackCovariance) -> None:
        self._covariance = covariance
        self._times, self._places = np.nonzero(np.isfinite(errors.variances))
        matrix = covariance.dense_block(self._times, self._places)
        excess_variances = errors.variances[self._times, self._places] - errors.common_variance
        matrix.flat[:: len(matrix) + 1] += excess_variances
        self._factor = cholesky(matrix, overwrite=True)

    @staticmethod
    def is_quickest(errors: EntryErrors) -> bool:
        """Whether the data are so few that factoring their covariance is quicker than treating the gaps."""
        value_count = int(np.isfinite(errors.variances).sum())
        stored_loadings = value_count * errors.variances.shape[1]
        is_small = value_count <= MOST_DIRECT // 2 and stored_loadings <= 4e6
        return is_small and errors.free_count > max(2 * value_count, MOST_DIRECT_ERRORS)

    def complete(self, columns: Array, monitor: Monitor = QUIET, tolerance: float = 0.0) -> Array:
        """The completed columns: Cov(stack, data) Cov(data)⁻¹ data."""
        data = columns[self._times, :, self._places]
        solved = np.zeros(columns.shape)
        solved[self._times, :, self._places] = lapack.dpotrs(self._factor, data, lower=True)[0]
        return self._covariance.multiply(solved)

    def left_out_variances(self) -> Array:
        """The variance of each datum given all the others, which is one over its diagonal precision."""
        return 1 / (invert_lower(self._factor) ** 2).sum(axis=0)


class IterativeCompletion:
    """Completion by preconditioned conjugate gradients (Hestenes and Stiefel 1952).

    It solves the same equations as ``DirectCompletion``. The preconditioner is an approximate diagonal. If
    the places are the ``cells`` of a grid, wide gaps are also corrected on coarser and coarser grids.
    """

    def __init__(self, errors: EntryErrors, covariance: StackCovariance, cells: GridCells | None) -> None:
        self._errors = errors
        self._covariance = covariance
        # The precision of each frequency at the middle time, given all other times, stands for every time.
        middle = len(errors.variances) // 2
        precisions = covariance.per_place.inverse_columns(np.array([middle]))[middle, 0]
        self._inverse_diagonal = errors.is_free / (precisions.mean() + errors.tie_precisions)
        self._multilevel = None
        if cells is not None:
            is_gap = np.isinf(errors.variances)
            self._multilevel = MultilevelPreconditioner(cells, is_gap, covariance.basis, precisions)

    def _precondition(self, gradient: Array) -> Array:
        preconditioned = self._inverse_diagonal * gradient
        if self._multilevel is not None:
            self._multilevel.add_corrections(gradient, preconditioned)
        return preconditioned

    def complete(self, columns: Array, monitor: Monitor, tolerance: float) -> Array:
        """The completed columns. For a column of data, ``tolerance`` is the error left, in posterior SDs."""
        completed = np.empty(columns.shape)
        for batch in monitor.each(slices(columns.shape[1], _BATCH_ENTRIES // self._errors.entry_count)):
            completed[:, batch] = self._solve(self._errors.first_guess(columns[:, batch]), monitor, tolerance)
        return completed

    def _solve(self, columns: Array, monitor: Monitor, tolerance: float) -> Array:
        """Improve a first guess in place, by minimising each column's energy over its free entries.

        The energy is x′ V⁻¹ x plus the ties' sum of squares. For a column of data it is about 1 for each
        entry, so it gives a scale to the tolerance whatever the units of the column.
        """
        errors = self._errors
        covariance = self._covariance
        gradient = covariance.solve_at_places(columns)
        energy = np.abs(_inner_products(columns, gradient))
        gradient *= errors.is_free
        direction = np.zeros(columns.shape)
        previous_norm = np.full(energy.shape, np.inf)
        for _ in range(_MOST_ITERATIONS):
            monitor.check()
            preconditioned = self._precondition(gradient)
            squared_norm = _inner_products(preconditioned, gradient) + 1e-300
            allowed = tolerance**2 * np.abs(energy) * errors.free_count / errors.entry_count + 1e-290
            if np.all(squared_norm <= allowed):
                return columns
            direction *= squared_norm / previous_norm
            direction += preconditioned
            previous_norm = squared_norm

            gradient_change = covariance.solve_at_places(direction)
            gradient_change *= errors.is_free
            if errors.has_inexact_data:
                gradient_change += errors.tie_precisions * direction
            step_length = squared_norm / (_inner_products(direction, gradient_change) + 1e-300)
            columns -= np.multiply(step_length, direction, out=preconditioned)
            gradient_change *= step_length
            gradient -= gradient_change
            # Each step lowers the energy by this much, down to what rounding leaves of it.
            energy = np.maximum(energy - step_length * squared_norm, 1e-10 * energy)
        raise InputError(
            "The gaps are too wide to fill for data with so little noise. Clip to where there are data, "
            "or fix noise_sd in the priors."
        )


def _inner_products(first: Array, second: Array) -> Array:
    """The inner products of matching columns in two arrays of time × column × place, as column × 1."""
    return np.einsum("tbs,tbs->b", first, second)[:, None]


Completion = Union[DirectCompletion, KrigedCompletion, IterativeCompletion]
