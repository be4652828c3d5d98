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
    """``range`` is √(8ν) / κ. ``rho`` is 2√ν / κ, the range of Yuan (2011)."""

    nu: float
    kappa: float
    range: float
    rho: float


def matern_equivalent(psi: float, theta: float, *, cell: float = 1.0) -> Matern:
    """ν = θ − 1 and κ² = (1 − ψ) / ψ per cell, which is close where the range spans several cells."""
    if not (0 < psi < 1 and theta > 1 and cell > 0):
        raise InputError(
            f"A Matérn equivalent needs 0 < ψ < 1, θ > 1 and a cell above 0, not {psi:g}, {theta:g} "
            f"and {cell:g}."
        )
    nu, kappa = theta - 1, math.sqrt((1 - psi) / psi) / cell
    return Matern(nu, kappa, math.sqrt(8 * nu) / kappa, 2 * math.sqrt(nu) / kappa)


def car_stencil(psi: float, theta: int) -> Array:
    """One row of the precision at σ = 1, laid out around its cell. The CAR weights are −stencil / centre."""
    if not (0 <= psi <= 1 and theta >= 1 and theta == int(theta)):
        raise InputError(f"A stencil needs 0 ≤ ψ ≤ 1 and a whole θ of at least 1, not {psi:g} and {theta:g}.")
    stencil, first = np.ones((1, 1)), np.array([[0, -psi, 0], [-psi, 1 + 3 * psi, -psi], [0, -psi, 0]])
    for _ in range(int(theta)):
        stencil = ndimage.convolve(np.pad(stencil, 1), first, mode="constant")
    return stencil
