"""What a stationary correlation function provides."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

from ..arrays import Array
from ..inference.priors import Prior

Correlation = Callable[[Array, Array], Array]
"""Gives the correlation at flat arrays of lags dx and dy, which are in lattice cells."""


@dataclass(frozen=True)
class KernelShape:
    """The parameters of one field's correlation, with lengths in lattice cells.

    ``xx``, ``xy`` and ``yy`` are the entries of the metric M of its anisotropy, which has determinant 1.
    """

    range: float
    smoothness: float
    """The Matérn's ν or EAR's θ. A kernel that has neither ignores it."""
    xx: float = 1.0
    xy: float = 0.0
    yy: float = 1.0

    def squares(self, dx: Array, dy: Array) -> Array:
        """The squared length d′ M d of each lag d."""
        result = self.xx * dx
        result += 2 * self.xy * dy
        result *= dx
        result += self.yy * dy * dy
        return result


@dataclass(frozen=True)
class Kernel:
    """A family of stationary correlation functions, such as the Matérn."""

    build: Callable[[KernelShape], Correlation]
    """Gives the correlation function at some values of the parameters."""
    smoothness: tuple[str, Prior] | None = None
    """The name and the default prior of the smoothness parameter, if there is one."""
    reach: float = 1.0
    """The distance at which the correlation is down to about 0.13, as a multiple of the range."""
    intrinsic: bool = False
    """Whether the field has no sill, and so no range to estimate."""
    periodic: bool = False
    """Whether the field lives on a torus."""
    in_space: Callable[[KernelShape], Correlation] | None = None
    """Takes the place of a ``build`` that is valid only on a plane lattice, as for points on a sphere."""
    nu: float = 1.0
    """The Matérn smoothness that the field has, or is taken to have until that is learned."""
