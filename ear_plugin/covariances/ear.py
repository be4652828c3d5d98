"""The covariance of an EAR field on a square lattice, unbounded or on a torus.

The spectrum is (κ² + ξ)^−θ with κ² = (1 − ψ) / ψ. Anisotropy replaces the Laplacian's symbol by
ξ = a (2 − 2 cos ωx) + b (2 − 2 cos ωy) + 2c sin ωx sin ωy with ab − c² = 1.

An unbounded lattice needs no padding and no large FFT. Write the spectrum as a mixture over diffusion
times, ∫ t^(θ−1) exp(−t (κ² + ξ)) dt / Γ(θ), and split it at t = 9. The short times reach some twenty cells
and come from one small FFT. At the long times the lattice's heat kernel is Gaussian to about 1%, so that
part is a function of distance alone. Both parts are positive definite.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import fft, special

from ..arrays import Array
from ..inference import priors
from .kernel import Correlation, Kernel, KernelShape
from .tables import PeriodicTable, RadialKnots, RadialTable
from .variances import range_factor

_SPLIT_TIME = 9.0
_LOG_TIME_STEP = 0.4
"""The step of the trapezoid rules over the log of the diffusion time."""
_LEAST_LOG_WEIGHT = -400
"""This floor on the log of a time's weight keeps the sums clear of underflow."""
_MOST_CELLS_CACHED = 2**18


def _heat_kernels(knots: RadialKnots, times: Array) -> Array:
    """The Gaussian heat kernel exp(−d² / 4t) / (4πt), as distance × time."""
    exponents = np.minimum(np.outer(knots.squares, 1 / (4 * times)), 100)
    return np.exp(-exponents) / (4 * np.pi * times)


# For the long times on a lattice. The nodes are evenly spaced in the log of the time past the split.
_LONG_KNOTS = RadialKnots(floor=8.0)
_TIMES_PAST_SPLIT = _SPLIT_TIME * np.exp(np.arange(-14, 36, _LOG_TIME_STEP))
_LONG_TIMES = _SPLIT_TIME + _TIMES_PAST_SPLIT
_LONG_HEAT = _heat_kernels(_LONG_KNOTS, _LONG_TIMES)

# For ``radial_correlation``, which takes all the times as Gaussian.
_RADIAL_KNOTS = RadialKnots(floor=2.0**-5)
_RADIAL_TIMES = np.exp(np.arange(-14, 38, _LOG_TIME_STEP))
_RADIAL_HEAT = _heat_kernels(_RADIAL_KNOTS, _RADIAL_TIMES + np.exp(-np.euler_gamma) / 32)


def _symbol_terms(height: int, width: int) -> tuple[Array, Array, Array]:
    """The terms of ξ that a, b and c multiply, at the frequencies of an ``rfft2`` of this size."""
    omega_x = 2 * np.pi * fft.rfftfreq(width)
    omega_y = 2 * np.pi * fft.fftfreq(height)[:, None]
    return 2 - 2 * np.cos(omega_x), 2 - 2 * np.cos(omega_y), 2 * np.sin(omega_x) * np.sin(omega_y)


_cached_symbol_terms = lru_cache(maxsize=64)(_symbol_terms)


def _kappa_squared(shape: KernelShape) -> float:
    return (range_factor(shape.smoothness) / shape.range) ** 2


def _shifted_eigenvalues(shape: KernelShape, height: int, width: int) -> Array:
    """κ² + ξ at the frequencies of an ``rfft2`` of this size. [[a, c], [c, b]] is the metric's inverse."""
    terms = _cached_symbol_terms if height * width < _MOST_CELLS_CACHED else _symbol_terms
    along_x, along_y, mixed = terms(height, width)
    return _kappa_squared(shape) + shape.yy * along_x + shape.xx * along_y - shape.xy * mixed


def _within_reach(knots: RadialKnots, times: Array, kappa2: float, theta: float) -> tuple[slice, slice]:
    """Pick the knots and the diffusion times beyond which the correlation has under 1e-12 to add."""
    e_foldings = 32 + 3 * theta
    knot_count = knots.count_within(e_foldings / math.sqrt(kappa2))
    time_count = times.searchsorted(e_foldings / kappa2) + 1
    return slice(knot_count), slice(time_count)


def _table_side(metric_entry: float) -> int:
    """The cells along one side of the short times' table: about 44 if isotropic, and from 24 to 384.

    Diffusion along y goes with the metric's xx, and along x with its yy.
    """
    eighth = min(max(math.ceil(5.5 * math.sqrt(metric_entry)), 3), 48)
    return 8 * fft.next_fast_len(eighth, real=True)


def _short_time_covariance(shape: KernelShape) -> Array:
    """The covariance from the times before the split, times κ^2θ, as a periodic table of lags y × x.

    Its spectrum is (κ² + ξ)^−θ P(θ, 9 (κ² + ξ)), where P is the regularised incomplete gamma function. The
    factor κ^2θ keeps it finite at any range.
    """
    theta = shape.smoothness
    size = (_table_side(shape.xx), _table_side(shape.yy))
    eigenvalues = _shifted_eigenvalues(shape, *size)
    spectrum = np.exp(theta * np.log(_kappa_squared(shape) / eigenvalues))
    # At the other frequencies, P is all but 1.
    is_low = eigenvalues < (17 + 2 * theta) / _SPLIT_TIME
    spectrum[is_low] *= special.gammainc(theta, _SPLIT_TIME * eigenvalues[is_low])
    return fft.irfft2(spectrum, size)


def _long_time_covariance(shape: KernelShape) -> Array:
    """The covariance from the times after the split, times κ^2θ, at the first few ``_LONG_KNOTS``.

    It is the integral of the heat kernel times (κ² t)^θ exp(−κ² t) / Γ(θ) over log t.
    """
    theta = shape.smoothness
    kappa2 = _kappa_squared(shape)
    knots, times = _within_reach(_LONG_KNOTS, _LONG_TIMES, kappa2, theta)
    decays = kappa2 * _LONG_TIMES[times]
    log_weights = theta * np.log(decays) - decays - math.lgamma(theta)
    weights = _LOG_TIME_STEP * np.exp(np.maximum(log_weights, _LEAST_LOG_WEIGHT))
    # The ratio of times is the derivative of log t with respect to the log of the time past the split.
    return _LONG_HEAT[knots, times] @ (weights * _TIMES_PAST_SPLIT[times] / _LONG_TIMES[times])


def unbounded_spectrum(shape: KernelShape, size: tuple[int, int]) -> Array:
    """The spectrum of ``unbounded_correlation``, at the frequencies of an ``rfft2`` of this size."""
    variance = _short_time_covariance(shape)[0, 0] + _long_time_covariance(shape)[0]
    eigenvalues = _shifted_eigenvalues(shape, *size)
    return np.exp(shape.smoothness * np.log(_kappa_squared(shape) / eigenvalues)) / variance


# The cache helps because nudging a variance, or the other field's parameters, leaves the shape as it was.
@lru_cache(maxsize=8)
def unbounded_correlation(shape: KernelShape) -> Correlation:
    """EAR's correlation on an unbounded lattice. The short times add to it only at small lags."""
    short_part = _short_time_covariance(shape)
    long_part = _long_time_covariance(shape)
    variance = short_part[0, 0] + long_part[0]
    short_table = PeriodicTable(short_part / variance)
    long_table = RadialTable(_LONG_KNOTS, long_part / variance)
    height, width = short_part.shape
    x_reach = width / 2 - 1
    y_reach = height / 2 - 1
    # No lag within the short times' table has a greater squared length than its furthest corner.
    corner_square = shape.xx * x_reach**2 + 2 * abs(shape.xy) * x_reach * y_reach + shape.yy * y_reach**2

    def correlation(dx: Array, dy: Array) -> Array:
        squares = shape.squares(dx, dy)
        result = long_table(squares)
        near = (squares < corner_square).nonzero()[0]
        if len(near):
            near_dx = dx[near]
            near_dy = dy[near]
            is_in_table = (np.abs(near_dx) < x_reach) & (np.abs(near_dy) < y_reach)
            result[near] += short_table(near_dx, near_dy) * is_in_table
        return result

    return correlation


def radial_correlation(shape: KernelShape) -> Correlation:
    """EAR's correlation as a function of distance alone, for a sphere or wherever there is no square lattice.

    It is the same mixture over times, with a Gaussian heat kernel at all of them. Starting that kernel at
    t = exp(−γ) / 32, with Euler's γ, gives it the lattice's variance at θ = 1. A mixture of Gaussians is
    positive definite in any dimension.
    """
    theta = shape.smoothness
    kappa2 = _kappa_squared(shape)
    knots, times = _within_reach(_RADIAL_KNOTS, _RADIAL_TIMES, kappa2, theta)
    log_weights = theta * np.log(_RADIAL_TIMES[times]) - kappa2 * _RADIAL_TIMES[times]
    weights = np.exp(np.maximum(log_weights - log_weights.max(), _LEAST_LOG_WEIGHT))
    covariances = _RADIAL_HEAT[knots, times] @ weights
    table = RadialTable(_RADIAL_KNOTS, covariances / covariances[0])
    return lambda dx, dy: table(shape.squares(dx, dy))


def torus_spectrum(shape: KernelShape, size: tuple[int, int], *, intrinsic: bool) -> Array:
    """The half spectrum, as ``rfft2`` orders it, of a field with unit variance on a torus of this size.

    An ``intrinsic`` field has κ = 0. Its mean would then have an infinite variance, so it takes that of the
    lowest other frequency along an axis.
    """
    height, width = size
    eigenvalues = _shifted_eigenvalues(shape, height, width)
    if intrinsic:
        eigenvalues = eigenvalues - _kappa_squared(shape)
        eigenvalues[0, 0] = min(eigenvalues[0, 1], eigenvalues[1, 0])
    spectrum = np.exp(-shape.smoothness * np.log(eigenvalues / eigenvalues[0, 0]))
    variance = spectrum.sum(axis=0) @ half_spectrum_counts(width) / (height * width)
    return spectrum / variance


def half_spectrum_counts(width: int) -> Array:
    """How many columns of the full spectrum each column of the half spectrum stands for."""
    # The zero frequency is its own mirror image, and so is the highest if the width is even.
    is_own_mirror = 2 * np.arange(width // 2 + 1) % width == 0
    return np.where(is_own_mirror, 1.0, 2.0)


def on_torus(kernel: Kernel, size: tuple[int, int]) -> Kernel:
    """The same EAR on a finite torus, where the Gibbs sampler can hold the whole field."""
    build = partial(_periodic_correlation, size, kernel.intrinsic)
    return Kernel(build, kernel.smoothness, intrinsic=kernel.intrinsic, periodic=True)


def _periodic_correlation(size: tuple[int, int], intrinsic: bool, shape: KernelShape) -> Correlation:
    return PeriodicTable(fft.irfft2(torus_spectrum(shape, size, intrinsic=intrinsic), size))


# θ − 1 has the prior of the Matérn's ν.
_THETA = ("theta", priors.lognormal(np.log(0.9), 0.7).shifted(1))
EAR = Kernel(unbounded_correlation, _THETA, in_space=radial_correlation)
INTRINSIC_EAR = replace(EAR, intrinsic=True)
LEROUX = replace(EAR, smoothness=("theta", priors.fixed(1.0)))
BYM2 = replace(LEROUX, intrinsic=True)
