"""The classical correlation functions of h, the distance over the range.

The range is gstat's: exp(−h), exp(−h²), and zero from h = 1 for the spherical. For the Matérn it is
√(8ν) / κ, where the correlation is near 0.14, as for EAR.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np
from scipy import special

from ..arrays import Array
from ..inference import priors
from .kernel import Correlation, Kernel, KernelShape
from .tables import RadialKnots, RadialTable

_KNOTS = RadialKnots(floor=2.0**-10)


def exponential(h: Array) -> Array:
    return np.exp(-h)


def gaussian(h: Array) -> Array:
    return np.exp(-(h**2))


def spherical(h: Array) -> Array:
    h = np.minimum(h, 1)
    return 1 - h * (1.5 - 0.5 * h**2)


def matern(h: Array, nu: float) -> Array:
    scaled = np.clip(np.sqrt(8 * nu) * h, 1e-12, 700)
    constant = (1 - nu) * np.log(2) - special.gammaln(nu)
    logs = constant + nu * np.log(scaled) + np.log(special.kve(nu, scaled)) - scaled
    return np.where(h == 0, 1.0, np.exp(np.minimum(logs, 0)))


def _of_distance(function: Callable[[Array], Array], shape: KernelShape) -> Correlation:
    return lambda dx, dy: function(np.sqrt(np.abs(shape.squares(dx, dy))) / shape.range)


def _tabulated_matern(shape: KernelShape) -> Correlation:
    nu = shape.smoothness
    # Beyond this distance the correlation is under 1e-12.
    squares = _KNOTS.squares[: _KNOTS.count_within((35 + 3 * nu) * shape.range / np.sqrt(8 * nu))]
    table = RadialTable(_KNOTS, matern(np.sqrt(squares) / shape.range, nu))
    return lambda dx, dy: table(shape.squares(dx, dy))


MATERN = Kernel(_tabulated_matern, ("nu", priors.lognormal(np.log(0.9), 0.7)))
EXPONENTIAL = Kernel(partial(_of_distance, exponential), reach=2.0, nu=0.5)
SPHERICAL = Kernel(partial(_of_distance, spherical), reach=0.7, nu=0.5)
GAUSSIAN = Kernel(partial(_of_distance, gaussian), reach=1.4, nu=np.inf)
