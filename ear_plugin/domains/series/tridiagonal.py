"""Solves many symmetric positive definite tridiagonal systems at once, one for each spatial frequency.

Both classes hold the factors L D L′, and their ``pivots`` are the diagonal of D. The two diagonals of the
matrices are time × 1 × frequency, and the right-hand sides are time × column × frequency.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ...arrays import Array


class VectorisedTridiagonal:
    """The Thomas algorithm, with a loop over time in which NumPy treats all the systems together."""

    def __init__(self, diagonal: Array, off_diagonal: Array) -> None:
        self.pivots = diagonal.copy()
        self._multipliers = np.empty(diagonal[1:].shape)
        for time in range(len(off_diagonal)):
            self._multipliers[time] = off_diagonal[time] / self.pivots[time]
            self.pivots[time + 1] -= self._multipliers[time] * off_diagonal[time]

    def solve(self, right: Array) -> Array:
        """Overwrite the right-hand sides with the solutions, and return them."""
        for multiplier, previous_row, row in zip(self._multipliers, right, right[1:]):
            row -= multiplier * previous_row
        right /= self.pivots
        for multiplier, next_row, row in zip(self._multipliers[::-1], right[::-1], right[-2::-1]):
            row -= multiplier * next_row
        return right


class ConcatenatedTridiagonal:
    """The systems joined end to end into one, which LAPACK solves. This is quicker if they are few."""

    def __init__(self, diagonal: Array, off_diagonal: Array) -> None:
        # A zero after each system separates it from the next.
        padded = np.zeros(diagonal.shape)
        padded[:-1] = off_diagonal
        self.pivots, self._multipliers, _ = lapack.dpttrf(diagonal.T.ravel(), padded.T.ravel()[:-1])

    def solve(self, right: Array) -> Array:
        """The solutions, in a new array."""
        time_count, column_count, frequency_count = right.shape
        solved = lapack.dpttrs(
            self.pivots, self._multipliers, right.transpose(1, 2, 0).reshape(column_count, -1).T
        )[0]
        by_column = solved.T.reshape(column_count, frequency_count, time_count)
        return np.ascontiguousarray(by_column.transpose(2, 0, 1))
