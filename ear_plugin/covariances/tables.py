"""Fast look-ups of correlation functions that are expensive to evaluate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array

_KNOT_BITS = 6
"""There are 2⁶ = 64 knots to each doubling, at which a cubic is accurate to about 1e-8."""
_DROPPED_BITS = 52 - _KNOT_BITS
"""The trailing bits of a double's 52-bit fraction, which are zero at a knot."""
_GREATEST_SQUARE = 1e16
_FEWEST_KNOTS = 8


@dataclass(frozen=True)
class RadialKnots:
    """Squared distances q at which to tabulate a function, spaced about evenly in log(q + ``floor``).

    ``floor`` is a power of two, and the knots are where q + floor is a double whose trailing bits are zero.
    The leading bits of any q + floor, read as an integer, then number the knot below it. That saves taking a
    logarithm.
    """

    floor: float

    @cached_property
    def first(self) -> int:
        """The leading bits of the first knot, at q = 0."""
        return int(np.array(self.floor).view(np.int64)) >> _DROPPED_BITS

    @cached_property
    def squares(self) -> Array:
        """The squared distance q of every knot."""
        doublings = int(np.log2(_GREATEST_SQUARE / self.floor))
        leading_bits = self.first + np.arange(doublings << _KNOT_BITS, dtype=np.int64)
        return (leading_bits << _DROPPED_BITS).view(float) - self.floor

    def count_within(self, distance: float) -> int:
        """How many knots lie within this distance, but always enough to fit cubics to."""
        count = np.searchsorted(self.squares, distance * distance)
        return int(np.clip(count, _FEWEST_KNOTS, len(self.squares)))

    @cached_property
    def stencils(self) -> tuple[Array, Array]:
        """How to fit a cubic in q + floor to each interval between knots, through the four nearest knots.

        Returns those knots' indices as member × interval, and weights as power × member × interval. The
        weighted sum of a function's values at the members is the cubic's coefficient of that power.
        """
        nodes = self.squares + self.floor
        first_members = np.maximum(np.arange(len(nodes) - 2) - 1, 0)
        members = first_members + np.arange(4)[:, None]
        powers = np.arange(4)
        # Each Vandermonde matrix is inverted in units of its first node, which keeps its entries near 1.
        units = nodes[first_members]
        vandermonde = (nodes[members] / units).T[..., None] ** powers
        weights = np.linalg.inv(vandermonde) / units[:, None, None] ** powers[:, None]
        return members, weights.transpose(1, 2, 0).copy()


class RadialTable:
    """A function of squared distance, by cubic interpolation of its ``heights`` at the first few ``knots``.

    It is constant beyond them.
    """

    def __init__(self, knots: RadialKnots, heights: Array) -> None:
        self._knots = knots
        interval_count = len(heights) - 2
        members, weights = knots.stencils
        starts = heights[:interval_count]
        # Only the rises from each interval's start go through the weights, which are large and nearly cancel.
        rises = heights[members[:, :interval_count]] - starts
        self._coefficients = np.einsum("pmk,mk->pk", weights[..., :interval_count], rises)
        """The coefficients of each cubic in q + floor, as power × interval."""
        # The last interval is flat, and serves all greater distances.
        self._coefficients[:, -1] = 0
        self._coefficients[0] += starts

    def __call__(self, squares: Array) -> Array:
        """Interpolate at a flat array of squared distances, which must be doubles."""
        shifted = squares + self._knots.floor
        intervals = shifted.view(np.int64) >> _DROPPED_BITS
        intervals -= self._knots.first
        # This is Horner's rule, in place.
        result = self._coefficients[3].take(intervals, mode="clip")
        buffer = np.empty(len(intervals))
        for coefficients in self._coefficients[2::-1]:
            result *= shifted
            result += coefficients.take(intervals, mode="clip", out=buffer)
        return result


class PeriodicTable:
    """A function of lags, by bilinear interpolation of a periodic ``table`` of whole lags y × x.

    The table holds a correlation on a torus. It may also hold the short-range part of one on the plane, and
    the caller must then leave out the lags that would wrap round. The interpolation convolves the table with
    a triangle, whose spectrum is not negative, so a covariance stays positive definite.
    """

    def __init__(self, table: Array) -> None:
        self._height, self._width = table.shape
        # The first row and column are repeated at the end, so that every cell has all four corners.
        wrapped = np.empty((self._height + 1, self._width + 1))
        wrapped[:-1, :-1] = table
        wrapped[-1, :-1] = table[0]
        wrapped[:, -1] = wrapped[:, 0]
        self._flat = wrapped.ravel()

    def __call__(self, dx: Array, dy: Array) -> Array:
        """Interpolate at lags in cells, of either sign: ``dx`` along a row and ``dy`` down a column."""
        flat = self._flat
        row_length = self._width + 1
        whole_x = np.floor(dx)
        whole_y = np.floor(dy)
        fraction_x = dx - whole_x
        fraction_y = dy - whole_y
        corner = whole_y.astype(np.intp) % self._height * row_length + whole_x.astype(np.intp) % self._width
        # Interpolate along x in the row on either side, and then between those rows.
        lower = flat[corner]
        lower += fraction_x * (flat[corner + 1] - lower)
        upper = flat[corner + row_length]
        upper += fraction_x * (flat[corner + (row_length + 1)] - upper)
        return lower + fraction_y * (upper - lower)
