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
    """The correlation exp(−h), which is the Matérn with ν = ½."""
    return np.exp(-h)


def gaussian(h: Array) -> Array:
    """The correlation exp(−h²), of an infinitely smooth field."""
    return np.exp(-(h**2))


def spherical(h: Array) -> Array:
    """The correlation 1 − 1.5 h + 0.5 h³ up to h = 1, and 0 beyond."""
    h = np.minimum(h, 1)
    return 1 - h * (1.5 - 0.5 * h**2)


def matern(h: Array, nu: float) -> Array:
    """The Matérn correlation 2^(1−ν) / Γ(ν) · x^ν K_ν(x), with x = √(8ν) h."""
    # It is computed in logs, from kve(ν, x) = K_ν(x) eˣ, so that no factor overflows.
    x = np.clip(np.sqrt(8 * nu) * h, 1e-12, 700)
    log_constant = (1 - nu) * np.log(2) - special.gammaln(nu)
    log_correlation = log_constant + nu * np.log(x) + np.log(special.kve(nu, x)) - x
    return np.where(h == 0, 1.0, np.exp(np.minimum(log_correlation, 0)))


def _of_lags(function: Callable[[Array], Array], shape: KernelShape) -> Correlation:
    """Turn a function of h into a correlation of lags, under this range and anisotropy."""
    return lambda dx, dy: function(np.sqrt(np.abs(shape.squares(dx, dy))) / shape.range)


def _tabulated_matern(shape: KernelShape) -> Correlation:
    """The Matérn correlation of lags, interpolated from a table because Bessel functions are expensive."""
    nu = shape.smoothness
    # Beyond this distance the correlation is under 1e-12.
    furthest = (35 + 3 * nu) * shape.range / np.sqrt(8 * nu)
    distances = np.sqrt(_KNOTS.squares[: _KNOTS.count_within(furthest)])
    table = RadialTable(_KNOTS, matern(distances / shape.range, nu))
    return lambda dx, dy: table(shape.squares(dx, dy))


MATERN = Kernel(_tabulated_matern, ("nu", priors.lognormal(np.log(0.9), 0.7)))
EXPONENTIAL = Kernel(partial(_of_lags, exponential), reach=2.0, nu=0.5)
SPHERICAL = Kernel(partial(_of_lags, spherical), reach=0.7, nu=0.5)
GAUSSIAN = Kernel(partial(_of_lags, gaussian), reach=1.4, nu=np.inf)
