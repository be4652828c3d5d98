"""Fast look-ups of correlation functions that are dear to evaluate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array

_KNOT_BITS = 6
"""So there are 64 knots to each doubling, at which a cubic is good to about 1e-8."""
_DROPPED_BITS = 52 - _KNOT_BITS
_FARTHEST = 1e16


@dataclass(frozen=True)
class RadialKnots:
    """Squared distances q at which q + ``floor`` is a float with few digits. ``floor`` is a power of two.

    The leading bits of any q + floor then give the knot below it, which saves taking a logarithm.
    """

    floor: float

    @cached_property
    def first(self) -> int:
        return int(np.array(self.floor).view(np.int64)) >> _DROPPED_BITS

    @cached_property
    def squares(self) -> Array:
        count = int(np.log2(_FARTHEST / self.floor)) << _KNOT_BITS
        return ((self.first + np.arange(count, dtype=np.int64)) << _DROPPED_BITS).view(float) - self.floor

    def count_within(self, distance: float) -> int:
        """How many knots reach this far, and enough for a cubic."""
        return int(np.clip(np.searchsorted(self.squares, distance * distance), 8, len(self.squares)))

    @cached_property
    def stencils(self) -> tuple[Array, Array]:
        """Four knots about each interval, and the weights on their heights of each power of q + floor."""
        nodes = self.squares + self.floor
        members = np.maximum(np.arange(len(nodes) - 2) - 1, 0) + np.arange(4)[:, None]
        powers, units = np.arange(4), nodes[members[0]]
        weights = np.linalg.inv((nodes[members] / units).T[..., None] ** powers)
        return members, (weights / units[:, None, None] ** powers[:, None]).transpose(1, 2, 0).copy()


class RadialTable:
    """Cubic interpolation of a function given at the first few knots. It is constant beyond them."""

    def __init__(self, knots: RadialKnots, heights: Array) -> None:
        self.knots, count = knots, len(heights) - 2
        members, weights = knots.stencils
        # Only the rises go through the weights, which are large and nearly cancel.
        rises = heights[members[:, :count]] - heights[:count]
        self.coefficients = np.einsum("pmk,mk->pk", weights[..., :count], rises)
        self.coefficients[:, -1] = 0
        self.coefficients[0] += heights[:count]

    def __call__(self, squares: Array) -> Array:
        shifted = squares + self.knots.floor
        index = shifted.view(np.int64) >> _DROPPED_BITS
        index -= self.knots.first
        result, term = self.coefficients[3].take(index, mode="clip"), np.empty(len(index))
        for coefficients in self.coefficients[2::-1]:
            result *= shifted
            result += coefficients.take(index, mode="clip", out=term)
        return result


class PeriodicTable:
    """Bilinear interpolation of a periodic table of lags, which keeps a covariance positive definite."""

    def __init__(self, table: Array) -> None:
        self.height, self.width = table.shape
        wrapped = np.empty((self.height + 1, self.width + 1))
        wrapped[:-1, :-1], wrapped[-1, :-1] = table, table[0]
        wrapped[:, -1] = wrapped[:, 0]
        self._flat = wrapped.ravel()

    def __call__(self, dx: Array, dy: Array) -> Array:
        left, low, flat, width = np.floor(dx), np.floor(dy), self._flat, self.width
        across, up = dx - left, dy - low
        corner = low.astype(np.intp) % self.height * (width + 1) + left.astype(np.intp) % width
        lower, upper = flat[corner], flat[corner + (width + 1)]
        lower += across * (flat[corner + 1] - lower)
        upper += across * (flat[corner + (width + 2)] - upper)
        return lower + up * (upper - lower)
