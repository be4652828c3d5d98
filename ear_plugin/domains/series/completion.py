"""Puts each free entry of a stack at its conditional mean: by a dense factor, or by conjugate gradients."""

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
from .missing import Missing
from .multilevel import Multilevel, Tiling

MOST_DIRECT, MOST_DIRECT_ERRORS = 5000, 1500
"""Free entries. A factor takes two seconds at the first size. With errors it is needed for every round."""
_MOST_STEPS = 3000


def is_direct(missing: Missing) -> bool:
    """Whether the free entries' precision can be made and factored within seconds."""
    (steps, size), count = missing.errors.shape, missing.count
    most = MOST_DIRECT_ERRORS if missing.has_errors and count > missing.errors.size / 2 else MOST_DIRECT
    return (
        count <= most
        and count**2 * size <= 6e10
        and min(count, steps) * (steps + count) * size <= 4e8
        and count * size <= 3e7
    )


class DirectCompletion:
    """The precision of the free entries is their block of V⁻¹, plus their ties."""

    def __init__(self, missing: Missing, covariance: StackCovariance, monitor: Monitor = QUIET) -> None:
        self.missing, self.covariance = missing, covariance
        self.times, self.sites = np.divmod(np.flatnonzero(missing.free), missing.errors.shape[1])
        self.log_det = 0.0
        if missing.count:
            ties, precision = missing.ties[missing.free], self._block(monitor)
            precision.flat[:: missing.count + 1] += ties
            self._factor = cholesky(precision, overwrite=True)
            self.log_det = 2 * np.log(self._factor.diagonal()).sum() - np.log(ties[ties > 0]).sum()

    def _block(self, monitor: Monitor) -> Array:
        """Its upper triangle, a time at a go."""
        times, covariance, count = self.times, self.covariance, self.missing.count
        places, copies = np.unique(self.sites, return_inverse=True)
        rows, (distinct, starts) = covariance.basis.rows(places)[copies], np.unique(times, return_index=True)
        block, ends = np.zeros((count, count)), np.append(starts[1:], count)
        for run in monitor.each(list(slices(len(distinct), 2**21 // self.missing.errors.size))):
            columns = covariance.own.inverse_columns(distinct[run])
            for index, (start, end) in enumerate(zip(starts[run], ends[run])):
                block[start:end, start:] = rows[start:end] @ (columns[times[start:], index] * rows[start:]).T
        if covariance.shared_weights.size:
            on_support = rows[:, covariance.support]
            shared = np.vstack(
                [on_support[a:b] @ covariance.shared_weights[t].T for t, a, b in zip(distinct, starts, ends)]
            )
            block -= shared @ shared.T
        return block

    def complete(self, columns: Array, monitor: Monitor = QUIET, tolerance: float = 0.0) -> Array:
        if not self.missing.count:
            return columns
        completed = self.missing.first_guess(columns)
        pulls = self.covariance.inverse(completed)[self.times, :, self.sites]
        completed[self.times, :, self.sites] -= lapack.dpotrs(self._factor, pulls, lower=True)[0]
        return completed

    @cached_property
    def root(self) -> Array:
        """Of the free entries' posterior covariance."""
        return invert_lower(self._factor).T

    def directions(self, monitor: Monitor) -> Iterator[Array]:
        """Batches of stacks whose products sum to that covariance."""
        steps, size = self.missing.errors.shape
        for run in monitor.each(list(slices(self.missing.count, 2**20 // self.missing.errors.size))):
            stacks = np.zeros((steps, run.stop - run.start, size))
            stacks[self.times, :, self.sites] = self.root[:, run]
            yield stacks


def has_few_values(missing: Missing) -> bool:
    """Whether the values are so few that to factor their covariance is quicker than to deal with the gaps."""
    count = int(np.isfinite(missing.errors).sum())
    is_small = count <= MOST_DIRECT // 2 and count * missing.errors.shape[1] <= 4e6
    return is_small and missing.count > max(2 * count, MOST_DIRECT_ERRORS)


class KrigedCompletion:
    """Plain kriging from the values, for a stack that is mostly gaps, such as a survey."""

    def __init__(self, missing: Missing, covariance: StackCovariance) -> None:
        self.covariance, self.seen = covariance, np.nonzero(np.isfinite(missing.errors))
        matrix = covariance.among(*self.seen)
        matrix.flat[:: len(matrix) + 1] += missing.errors[self.seen] - missing.shared
        self._factor = cholesky(matrix, overwrite=True)

    def complete(self, columns: Array, monitor: Monitor = QUIET, tolerance: float = 0.0) -> Array:
        (times, sites), weights = self.seen, np.zeros(columns.shape)
        weights[times, :, sites] = lapack.dpotrs(self._factor, columns[times, :, sites], lower=True)[0]
        return self.covariance.times(weights)

    def left_out_variances(self) -> Array:
        """Of each value, given all the others."""
        return 1 / (invert_lower(self._factor) ** 2).sum(axis=0)


class IterativeCompletion:
    """On a ``tiling`` of cells, wide gaps are also corrected on coarser and coarser grids."""

    def __init__(self, missing: Missing, covariance: StackCovariance, tiling: Tiling | None) -> None:
        self.missing, self.covariance = missing, covariance
        middle = len(missing.errors) // 2
        spectrum = covariance.own.inverse_columns(np.array([middle]))[middle, 0]
        self._scales = missing.free / (spectrum.mean() + missing.ties)
        self._coarse = None
        if tiling is not None:
            self._coarse = Multilevel(tiling, np.isinf(missing.errors), covariance.basis, spectrum)

    def _precondition(self, remainder: Array) -> Array:
        scaled = self._scales * remainder
        if self._coarse is not None:
            self._coarse.add(remainder, scaled)
        return scaled

    def complete(self, columns: Array, monitor: Monitor, tolerance: float) -> Array:
        """``tolerance`` is the error that may remain, in posterior SDs if a column is data."""
        runs = list(slices(columns.shape[1], 2**21 // self.missing.errors.size))
        completed = np.empty(columns.shape)
        for run in monitor.each(runs):
            completed[:, run] = self._solve(self.missing.first_guess(columns[:, run]), monitor, tolerance)
        return completed

    def _solve(self, columns: Array, monitor: Monitor, tolerance: float) -> Array:
        missing, covariance = self.missing, self.covariance
        remainder = covariance.inverse(columns)
        energy = np.abs(np.einsum("tbs,tbs->b", columns, remainder))[:, None]
        remainder *= missing.free
        direction, before = np.zeros(columns.shape), np.full(energy.shape, np.inf)
        for _ in range(_MOST_STEPS):
            monitor.check()
            scaled = self._precondition(remainder)
            size = np.einsum("tbs,tbs->b", scaled, remainder)[:, None] + 1e-300
            if np.all(size <= tolerance**2 * np.abs(energy) * missing.count / missing.errors.size + 1e-290):
                return columns
            direction *= size / before
            direction += scaled
            product = covariance.inverse(direction)
            product *= missing.free
            if missing.has_errors:
                product += missing.ties * direction
            length, before = size / (np.einsum("tbs,tbs->b", direction, product)[:, None] + 1e-300), size
            columns -= np.multiply(length, direction, out=scaled)
            product *= length
            remainder -= product
            # Each step lowers the columns' own energy by this much, down to what rounding leaves of it.
            energy = np.maximum(energy - length * size, 1e-10 * energy)
        raise InputError(
            "The gaps are too wide to fill for data with so little noise. Clip to where there are data, "
            "or fix noise_sd in the priors."
        )


Completion = Union[DirectCompletion, KrigedCompletion, IterativeCompletion]
