"""The covariance of a complete stack. In the spatial basis each frequency is one series, solved in O(T)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, slices
from ..lattices.bases import Basis

SERIES, LEVEL, SLOPE = slice(None, -2), -2, -1
"""The rows of the outputs: one for each time, observed or forecast, then the level and the slope."""


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """``times`` are measured from the middle of the record, and ``step`` is the usual gap between them."""

    times: Array
    step: float

    def correlation(self, autocorrelation: float, others: Array) -> Array:
        return autocorrelation ** (np.abs(others[:, None] - self.times) / self.step)

    @cached_property
    def lines(self) -> Array:
        return np.column_stack([np.ones(len(self.times)), self.times])


class _Tridiagonal:
    def __init__(self, diagonal: Array, beside: Array) -> None:
        self.pivots, self.ratios = diagonal.copy(), np.empty(diagonal[1:].shape)
        for t in range(len(beside)):
            self.ratios[t] = beside[t] / self.pivots[t]
            self.pivots[t + 1] -= self.ratios[t] * beside[t]

    def solve(self, right: Array) -> Array:
        """Overwrites ``right``."""
        for ratio, before, row in zip(self.ratios, right, right[1:]):
            row -= ratio * before
        right /= self.pivots
        for ratio, after, row in zip(self.ratios[::-1], right[::-1], right[-2::-1]):
            row -= ratio * after
        return right


class _EndToEnd:
    """The same for few series, which LAPACK solves faster as one long series than NumPy does step by step."""

    def __init__(self, diagonal: Array, beside: Array) -> None:
        between = np.zeros(diagonal.shape)
        between[:-1] = beside
        self.pivots, self._ratios, _ = lapack.dpttrf(diagonal.T.ravel(), between.T.ravel()[:-1])

    def solve(self, right: Array) -> Array:
        length, count, size = right.shape
        solved = lapack.dpttrs(self.pivots, self._ratios, right.transpose(1, 2, 0).reshape(count, -1).T)[0]
        return np.ascontiguousarray(solved.T.reshape(count, size, length).transpose(2, 0, 1))


@dataclass(frozen=True, eq=False)
class StackCovariance:
    """``variances`` has a row each for the level, the slope and the AR(1) departures, by frequency."""

    steps: TimeSteps
    basis: Basis
    variances: Array
    autocorrelation: float
    noise: float

    @cached_property
    def _carried(self) -> Array:
        return self.autocorrelation ** (np.diff(self.steps.times) / self.steps.step)

    @cached_property
    def _precision(self) -> tuple[Array, Array]:
        """The two diagonals of the inverse of the AR(1) correlation matrix."""
        fresh = 1 / (1 - self._carried**2)
        return (np.append(1, fresh) + np.append(fresh - 1, 0))[:, None, None], (-self._carried * fresh)[
            :, None, None
        ]

    @cached_property
    def _factor(self) -> _Tridiagonal | _EndToEnd:
        kind = _EndToEnd if self.variances.shape[1] < 120 else _Tridiagonal
        return kind(self.variances[2] + self.noise * self._precision[0], self.noise * self._precision[1])

    def _without_lines(self, rotated: Array) -> Array:
        diagonal, beside = self._precision
        right = np.empty((*rotated.shape[:2], self.variances.shape[1]))
        np.multiply(diagonal, rotated, out=right)
        right[1:] += beside * rotated[:-1]
        right[:-1] += beside * rotated[1:]
        return self._factor.solve(right)

    @cached_property
    def _lines(self) -> tuple[Array, Array, Array]:
        """Woodbury's terms for the level and the slope, and the determinants that they add."""
        solved = self._without_lines(self.steps.lines[..., None])
        (aa, ab), (_, bb) = np.tensordot(self.steps.lines, solved, (0, 0))
        level, slope = self.variances[:2]
        determinant = (1 + level * aa) * (1 + slope * bb) - level * slope * ab**2
        core = np.array(
            [[level * (1 + slope * bb), -level * slope * ab], [-level * slope * ab, slope * (1 + level * aa)]]
        )
        return solved, core / determinant, determinant

    @property
    def log_det(self) -> float:
        in_time = self.variances.shape[1] * np.log1p(-(self._carried**2)).sum()
        return float(np.log(self._factor.pivots).sum() + in_time + np.log(self._lines[2]).sum())

    def solve(self, rotated: Array) -> Array:
        solved, (lines, core, _) = self._without_lines(rotated), self._lines
        first, second = np.tensordot(self.steps.lines, solved, (0, 0))
        for index in (0, 1):
            solved -= lines[:, index, None] * (core[index, 0] * first + core[index, 1] * second)
        return solved

    def inverse_diagonal(self, time: int) -> Array:
        """That of each frequency's series at one time."""
        unit = 1.0 * (np.arange(len(self.steps.times)) == time)
        return self.solve(unit[:, None, None])[time, 0]

    def inverse(self, sites: Array) -> Array:
        return self.basis.inverse(self.solve(self.basis.forward(sites)))

    def explained(self, weights: Array, variances: Array, later: Array) -> Array:
        """Cov(outputs, data) × weights, with forecasts for the ``later`` times."""
        lines = variances[:2, None] * np.tensordot(self.steps.lines, weights, (0, 0))
        outputs = np.empty((len(weights) + len(later) + 2, *weights.shape[1:]))
        past, future = outputs[: len(weights)], outputs[len(weights) : LEVEL]
        np.multiply(weights, variances[2], out=past)
        _Tridiagonal(*self._precision).solve(past)
        future[:] = self.steps.correlation(self.autocorrelation, later)[:, -1, None, None] * past[-1]
        for row, time in zip(outputs, np.append(self.steps.times, later)):
            row += lines[0] + time * lines[1]
        outputs[[LEVEL, SLOPE]] = lines
        return outputs

    def times(self, sites: Array) -> Array:
        return (
            self.basis.inverse(self.explained(self.basis.forward(sites), self.variances, np.zeros(0))[SERIES])
            + self.noise * sites
        )

    def prior(self, variances: Array, later: Array) -> Array:
        """The variance of each output, by frequency."""
        times = np.append(self.steps.times, later)[:, None]
        return np.vstack([variances[0] + times**2 * variances[1] + variances[2], variances[:2]])

    def remaining(self, variances: Array, later: Array) -> Array:
        """The variance of each output given a complete stack, by frequency."""
        lines, times = self.steps.lines, np.append(self.steps.times, later)
        patterns = np.zeros((3, len(lines), len(times) + 2))
        patterns[0] = np.outer(lines[:, 0], [*np.ones(len(times)), 1, 0])
        patterns[1] = np.outer(lines[:, 1], [*times, 0, 1])
        patterns[2, :, SERIES] = self.steps.correlation(self.autocorrelation, times).T
        found = self.prior(variances, later)
        for run in slices(len(found), 2**22 // (len(lines) * variances.shape[1])):
            cross = np.tensordot(patterns[..., run], variances, (0, 0))
            found[run] -= np.einsum("tok,tok->ok", cross, self.solve(cross))
        return np.maximum(found, 0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        sds = np.sqrt(self.variances)
        rotated = rng.standard_normal((len(self.steps.times), count, sds.shape[1]))
        for carried, before, row in zip(self._carried, rotated, rotated[1:]):
            row *= np.sqrt(1 - carried**2)
            row += carried * before
        rotated = sds[2] * rotated + np.tensordot(
            self.steps.lines, sds[:2, None] * rng.standard_normal((2, *rotated.shape[1:])), 1
        )
        return self.basis.inverse(rotated) + np.sqrt(self.noise) * rng.standard_normal(rotated.shape)

    def only(self, frequencies: Array) -> StackCovariance:
        return StackCovariance(
            self.steps, self.basis, self.variances[:, frequencies], self.autocorrelation, self.noise
        )
