"""What differs between places in a complete stack.

In the spatial basis each frequency is one series, solved in O(T).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array, slices
from .time_steps import TimeSteps

SERIES, LEVEL, SLOPE = slice(None, -2), -2, -1
"""The rows of the outputs: one for each time, observed or forecast, then the level and the slope."""
DEPARTURES, SEASON = 2, 3
"""Rows of the variances, after those of the level and the slope."""
_STORED = 2**22
"""Entries of V⁻¹ times the lines. Beyond this they are not kept, at the cost of a second solve."""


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


def _sweep(matrices: Array) -> Array:
    """Invert positive definite matrices that run along the last axis, in place. Returns their log dets."""
    log_det = np.zeros(matrices.shape[2])
    for j in range(len(matrices)):
        pivot, row, column = matrices[j, j].copy(), matrices[j].copy(), matrices[:, j].copy()
        row[j], matrices[:, j] = 1, 0
        row /= pivot
        matrices -= column[:, None] * row
        matrices[j], log_det = row, log_det + np.log(pivot)
    return log_det


@dataclass(frozen=True, eq=False)
class OwnCovariance:
    """Without what all places share. Arrays are time × column × frequency.

    ``variances`` has a row each for the level, the slope, the AR(1) departures and the first wave, by
    frequency. Each wave has its ``wave_sizes`` times the SD of that one.
    """

    steps: TimeSteps
    variances: Array
    wave_sizes: Array
    autocorrelation: float
    noise: float

    def line_variances(self, variances: Array) -> Array:
        return np.vstack([variances[:2], np.outer(self.wave_sizes**2, variances[SEASON])])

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
        return kind(
            self.variances[DEPARTURES] + self.noise * self._precision[0], self.noise * self._precision[1]
        )

    def _without_lines(self, rotated: Array) -> Array:
        diagonal, beside = self._precision
        right = np.empty((*rotated.shape[:2], self.variances.shape[1]))
        np.multiply(diagonal, rotated, out=right)
        right[1:] += beside * rotated[:-1]
        right[:-1] += beside * rotated[1:]
        return self._factor.solve(right)

    @cached_property
    def _lines(self) -> tuple[Array | None, Array, Array]:
        """Woodbury's terms for the lines, and the log determinants that they add."""
        lines, size = self.steps.lines, self.variances.shape[1]
        core, solved = np.empty((lines.shape[1], lines.shape[1], size)), None
        runs = list(slices(lines.shape[1], max(_STORED // (len(lines) * size), 2)))
        for run in runs:
            solved = self._without_lines(lines[:, run, None])
            core[:, run] = np.tensordot(lines, solved, (0, 0))
        sds = np.sqrt(self.line_variances(self.variances))
        core *= sds * sds[:, None]
        core += np.eye(len(core))[..., None]
        log_det = _sweep(core)
        core *= sds * sds[:, None]
        return solved if len(runs) == 1 and lines.shape[1] <= 4 else None, core, log_det

    @property
    def log_det(self) -> float:
        in_time = self.variances.shape[1] * np.log1p(-(self._carried**2)).sum()
        return float(np.log(self._factor.pivots).sum() + in_time + self._lines[2].sum())

    def solve(self, rotated: Array) -> Array:
        solved, (lines, core, _) = self._without_lines(rotated), self._lines
        amounts = np.einsum("ijk,jck->ick", core, np.tensordot(self.steps.lines, solved, (0, 0)))
        if lines is None:
            solved -= self._without_lines(np.tensordot(self.steps.lines, amounts, 1))
        else:
            for index, amount in enumerate(amounts):
                solved -= lines[:, index, None] * amount
        return solved

    def inverse_columns(self, times: Array) -> Array:
        """Those of each frequency's series at some of the times, as time × column × frequency."""
        return self.solve(1.0 * (np.arange(len(self.steps.times))[:, None, None] == times[:, None]))

    def amounts(self, weights: Array, variances: Array) -> Array:
        """Cov(amount of each line, data) × weights."""
        return self.line_variances(variances)[:, None] * np.tensordot(self.steps.lines, weights, (0, 0))

    def explained(self, weights: Array, variances: Array, later: Array) -> Array:
        """Cov(outputs, data) × weights, with forecasts for the ``later`` times."""
        amounts, lines = (
            self.amounts(weights, variances),
            self.steps.lines_at(np.append(self.steps.times, later)),
        )
        outputs = np.empty((len(lines) + 2, *weights.shape[1:]))
        past, future = outputs[: len(weights)], outputs[len(weights) : LEVEL]
        np.multiply(weights, variances[DEPARTURES], out=past)
        _Tridiagonal(*self._precision).solve(past)
        future[:] = self.steps.correlation(self.autocorrelation, later)[:, -1, None, None] * past[-1]
        for run in slices(len(lines), _STORED // amounts[0].size):
            outputs[run] += np.tensordot(lines[run], amounts, 1)
        outputs[[LEVEL, SLOPE]] = amounts[:2]
        return outputs

    def _output_lines(self, later: Array) -> Array:
        lines = self.steps.lines_at(np.append(self.steps.times, later))
        return np.vstack([lines, np.eye(2, lines.shape[1])])

    def prior(self, variances: Array, later: Array) -> Array:
        """The variance of each output, by frequency."""
        found = self._output_lines(later) ** 2 @ self.line_variances(variances)
        found[SERIES] += variances[DEPARTURES]
        return found

    def between(self, variances: Array, later: Array, outputs: slice = slice(None)) -> Array:
        """The covariance of the data with some outputs, as time × output × frequency."""
        lines = self._output_lines(later)[outputs, :, None] * self.line_variances(variances)
        departures = self.steps.correlation(self.autocorrelation, np.append(self.steps.times, later))
        departures = np.vstack([departures, np.zeros((2, len(self.steps.times)))])[outputs]
        return np.tensordot(self.steps.lines, lines, (1, 1)) + departures.T[..., None] * variances[DEPARTURES]

    def remaining(self, variances: Array, later: Array) -> Array:
        """The variance of each output given a complete stack, by frequency."""
        found = self.prior(variances, later)
        for run in slices(len(found), _STORED // (len(self.steps.times) * variances.shape[1])):
            cross = self.between(variances, later, run)
            found[run] -= np.einsum("tok,tok->ok", cross, self.solve(cross))
        return np.maximum(found, 0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Without the noise."""
        sds = np.sqrt(self.line_variances(self.variances))
        rotated = rng.standard_normal((len(self.steps.times), count, sds.shape[1]))
        for carried, before, row in zip(self._carried, rotated, rotated[1:]):
            row *= np.sqrt(1 - carried**2)
            row += carried * before
        rotated *= np.sqrt(self.variances[DEPARTURES])
        amounts = sds[:, None] * rng.standard_normal((len(sds), *rotated.shape[1:]))
        return rotated + np.tensordot(self.steps.lines, amounts, 1)

    def only(self, frequencies: Array) -> OwnCovariance:
        return replace(self, variances=self.variances[:, frequencies])
