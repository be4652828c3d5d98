"""What a stationary correlation function provides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

from ..arrays import Array
from ..inference.priors import Prior

Correlation = Callable[[Array, Array], Array]
"""The correlation at lags dx and dy, given in lattice cells."""


@dataclass(frozen=True)
class KernelShape:
    """One field's parameters in lattice cells. A lag d has squared length d′ M d, with det M = 1."""

    range: float
    smoothness: float
    xx: float = 1.0
    xy: float = 0.0
    yy: float = 1.0

    def squares(self, dx: Array, dy: Array) -> Array:
        result = self.xx * dx
        result += 2 * self.xy * dy
        result *= dx
        result += self.yy * dy * dy
        return result


@dataclass(frozen=True)
class Kernel:
    """``smoothness`` names the shape parameter, if any, and gives its prior.

    ``reach`` is the distance at which the correlation is down to about 0.13, as a multiple of the range.
    An ``intrinsic`` kernel has no range to estimate. A ``periodic`` one lives on a torus.
    ``in_space`` takes the place of ``build`` on a sphere, if that is valid only on a plane.
    ``nu`` is the Matérn smoothness that it has, or is taken to have until that is learned.
    """

    build: Callable[[KernelShape], Correlation]
    smoothness: tuple[str, Prior] | None = None
    reach: float = 1.0
    intrinsic: bool = False
    periodic: bool = False
    in_space: Callable[[KernelShape], Correlation] | None = None
    nu: float = 1.0
