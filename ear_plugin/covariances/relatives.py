"""An EAR field on a grid, seen as a Matérn field or as a higher-order CAR."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Array
from ..errors import InputError


@dataclass(frozen=True)
class Matern:
    """The parameters of a Matérn covariance, with lengths in the units of the cell size."""

    nu: float
    kappa: float
    range: float
    """√(8ν) / κ, where the correlation is near 0.14."""
    rho: float
    """2√ν / κ, the range of Yuan (2011)."""


def matern_equivalent(psi: float, theta: float, *, cell: float = 1.0) -> Matern:
    """The Matérn covariance that an EAR field approaches on a square grid whose cells have the side ``cell``.

    It has ν = θ − 1 and κ² = (1 − ψ) / ψ per squared cell. The match is close if the range spans several
    cells.
    """
    if not (0 < psi < 1 and theta > 1 and cell > 0):
        raise InputError(
            f"A Matérn equivalent needs 0 < ψ < 1, θ > 1 and a cell above 0, not {psi:g}, {theta:g} "
            f"and {cell:g}."
        )
    nu = theta - 1
    kappa = math.sqrt((1 - psi) / psi) / cell
    return Matern(nu, kappa, range=math.sqrt(8 * nu) / kappa, rho=2 * math.sqrt(nu) / kappa)


def car_stencil(psi: float, theta: int) -> Array:
    """One row of the precision ((1 − ψ) I + ψ L)^θ on a square grid, laid out around its own cell.

    The result is 2θ + 1 cells square. The weights of the equivalent CAR are minus the other entries over the
    central one.
    """
    if not (0 <= psi <= 1 and theta >= 1 and theta == int(theta)):
        raise InputError(f"A stencil needs 0 ≤ ψ ≤ 1 and a whole θ of at least 1, not {psi:g} and {theta:g}.")
    first_order = np.array([[0, -psi, 0], [-psi, 1 + 3 * psi, -psi], [0, -psi, 0]])
    stencil = np.ones((1, 1))
    for _ in range(int(theta)):
        stencil = ndimage.convolve(np.pad(stencil, 1), first_order, mode="constant")
    return stencil
