"""Fast look-ups of correlation functions that are dear to evaluate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class RadialKnots:
    """Squared distances q, evenly spaced in log(q + floor)."""

    floor: float
    ceiling: float
    step: float = 0.03

    @cached_property
    def squares(self) -> Array:
        count = int(np.log(self.ceiling / self.floor) / self.step)
        return self.floor * np.expm1(self.step * np.arange(count))


class RadialTable:
    """Cubic interpolation, good to about 1e-8, of a function given at the knots. Constant beyond them."""

    def __init__(self, knots: RadialKnots, heights: Array) -> None:
        self.knots = knots
        padded = np.concatenate(
            [[4 * heights[0] - 6 * heights[1] + 4 * heights[2] - heights[3]], heights, heights[[-1, -1]]]
        )
        before, here, after, beyond = padded[:-3], padded[1:-2], padded[2:-1], padded[3:]
        cubic = (beyond - before) / 6 + (here - after) / 2
        square = (before + after) / 2 - here
        self.coefficients = (cubic, square, after - here - square - cubic, here)

    def __call__(self, squares: Array) -> Array:
        position = squares / self.knots.floor
        position += 1
        np.log(position, out=position)
        position /= self.knots.step
        np.minimum(position, len(self.coefficients[0]) - 1, out=position)
        index = position.astype(np.intp)
        position -= index
        result = self.coefficients[0].take(index, mode="clip")
        for coefficient in self.coefficients[1:]:
            result *= position
            result += coefficient.take(index, mode="clip")
        return result


def bilinear(table: Array, dx: Array, dy: Array) -> Array:
    """Interpolate a periodic table of lags. Interpolating so keeps a covariance positive definite."""
    height, width = table.shape
    left, low = np.floor(dx), np.floor(dy)
    across, up = dx - left, dy - low
    corner = low.astype(np.intp) % height * (width + 1) + left.astype(np.intp) % width
    wrapped = np.empty((height + 1, width + 1))
    wrapped[:-1, :-1] = table
    wrapped[-1], wrapped[:, -1] = wrapped[0], wrapped[:, 0]
    wrapped[-1, -1] = table[0, 0]
    flat = wrapped.ravel()
    lower, upper = flat[corner], flat[corner + width + 1]
    lower += across * (flat[corner + 1] - lower)
    upper += across * (flat[corner + width + 2] - upper)
    return lower + up * (upper - lower)
