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


def _heat(knots: RadialKnots, times: Array) -> Array:
    return np.exp(-np.minimum(np.outer(knots.squares, 1 / (4 * times)), 100)) / (4 * np.pi * times)


_SPLIT = 9.0
_KNOTS = RadialKnots(floor=8.0)
_EXCESS = _SPLIT * np.exp(np.arange(-14, 36, 0.4))
_TIMES = _SPLIT + _EXCESS
_HEAT = _heat(_KNOTS, _TIMES)
_ALL_TIMES, _FINE_KNOTS = np.exp(np.arange(-14, 38, 0.4)), RadialKnots(floor=2.0**-5)
_ALL_HEAT = _heat(_FINE_KNOTS, _ALL_TIMES + np.exp(-np.euler_gamma) / 32)
_THETA = ("theta", priors.lognormal(np.log(0.9), 0.7).shifted(1))


def _symbols(height: int, width: int) -> tuple[Array, Array, Array]:
    down, across = 2 * np.pi * fft.fftfreq(height)[:, None], 2 * np.pi * fft.rfftfreq(width)
    return 2 - 2 * np.cos(across), 2 - 2 * np.cos(down), 2 * np.sin(across) * np.sin(down)


_kept_symbols = lru_cache(maxsize=64)(_symbols)


def _shifted_eigenvalues(shape: KernelShape, height: int, width: int) -> tuple[float, Array]:
    across, down, mixed = (_kept_symbols if height * width < 2**18 else _symbols)(height, width)
    kappa2 = (range_factor(shape.smoothness) / shape.range) ** 2
    return kappa2, kappa2 + shape.yy * across + shape.xx * down - shape.xy * mixed


def _within_reach(knots: RadialKnots, times: Array, kappa2: float, theta: float) -> tuple[slice, slice]:
    """The distances and the diffusion times beyond which the correlation has under 1e-12 to add."""
    folds = 32 + 3 * theta
    return slice(knots.count_within(folds / math.sqrt(kappa2))), slice(times.searchsorted(folds / kappa2) + 1)


def _near_and_far(shape: KernelShape) -> tuple[Array, Array]:
    """The short times' table of lags, and the long times' heights at the knots."""
    theta = shape.smoothness
    eighths = (min(max(math.ceil(5.5 * math.sqrt(a)), 3), 48) for a in (shape.xx, shape.yy))
    height, width = (8 * fft.next_fast_len(x, real=True) for x in eighths)
    kappa2, shifted = _shifted_eigenvalues(shape, height, width)
    # Both parts are multiplied by κ^2θ, which keeps them finite at any range.
    short = np.exp(theta * np.log(kappa2 / shifted))
    slow = shifted < (17 + 2 * theta) / _SPLIT
    short[slow] *= special.gammainc(theta, _SPLIT * shifted[slow])
    near = fft.irfft2(short, (height, width))
    knots, times = _within_reach(_KNOTS, _TIMES, kappa2, theta)
    scaled = kappa2 * _TIMES[times]
    logs = theta * np.log(scaled) - scaled - math.lgamma(theta)
    far = _HEAT[knots, times] @ (0.4 * np.exp(np.maximum(logs, -400)) * _EXCESS[times] / _TIMES[times])
    return near, far


def unbounded_spectrum(shape: KernelShape, size: tuple[int, int]) -> Array:
    """That of ``unbounded_correlation``, at the frequencies of an ``rfft2`` of this size."""
    (near, far), (kappa2, shifted) = _near_and_far(shape), _shifted_eigenvalues(shape, *size)
    return np.exp(shape.smoothness * np.log(kappa2 / shifted)) / (near[0, 0] + far[0])


# Nudging a variance, or the other scale, leaves the shape as it was.
@lru_cache(maxsize=8)
def unbounded_correlation(shape: KernelShape) -> Correlation:
    near, far = _near_and_far(shape)
    variance, (height, width) = near[0, 0] + far[0], near.shape
    radial, table = RadialTable(_KNOTS, far / variance), PeriodicTable(near / variance)
    across, down = width / 2 - 1, height / 2 - 1
    limit = shape.xx * across**2 + 2 * abs(shape.xy) * across * down + shape.yy * down**2

    def correlation(dx: Array, dy: Array) -> Array:
        squares = shape.squares(dx, dy)
        result = radial(squares)
        close = (squares < limit).nonzero()[0]
        if len(close):
            x, y = dx[close], dy[close]
            result[close] += table(x, y) * ((np.abs(x) < across) & (np.abs(y) < down))
        return result

    return correlation


def radial_correlation(shape: KernelShape) -> Correlation:
    """For a sphere, which has no square lattice: the same mixture, with a Gaussian heat kernel at all times.

    Starting it at t = exp(−γ) / 32 gives it the lattice's variance at θ = 1. A mixture of Gaussians is
    positive definite in any dimension.
    """
    theta, kappa2 = shape.smoothness, (range_factor(shape.smoothness) / shape.range) ** 2
    knots, times = _within_reach(_FINE_KNOTS, _ALL_TIMES, kappa2, theta)
    logs = theta * np.log(_ALL_TIMES[times]) - kappa2 * _ALL_TIMES[times]
    heights = _ALL_HEAT[knots, times] @ np.exp(np.maximum(logs - logs.max(), -400))
    table = RadialTable(_FINE_KNOTS, heights / heights[0])
    return lambda dx, dy: table(shape.squares(dx, dy))


def torus_spectrum(shape: KernelShape, size: tuple[int, int], *, intrinsic: bool) -> Array:
    """The half spectrum, as ``rfft2`` orders it, of a field with unit variance."""
    kappa2, shifted = _shifted_eigenvalues(shape, *size)
    if intrinsic:
        shifted = shifted - kappa2
        shifted[0, 0] = min(shifted[0, 1], shifted[1, 0])
    spectrum = np.exp(-shape.smoothness * np.log(shifted / shifted[0, 0]))
    return spectrum / (spectrum.sum(axis=0) @ half_spectrum_counts(size[1]) / (size[0] * size[1]))


def half_spectrum_counts(width: int) -> Array:
    """How many columns of the full spectrum each column of the half spectrum stands for."""
    return np.where(2 * np.arange(width // 2 + 1) % width == 0, 1.0, 2.0)


def on_torus(kernel: Kernel, size: tuple[int, int]) -> Kernel:
    """The same EAR on a finite torus, where the Gibbs sampler can hold the whole field."""
    build = partial(_periodic_correlation, size, kernel.intrinsic)
    return Kernel(build, kernel.smoothness, intrinsic=kernel.intrinsic, periodic=True)


def _periodic_correlation(size: tuple[int, int], intrinsic: bool, shape: KernelShape) -> Correlation:
    return PeriodicTable(fft.irfft2(torus_spectrum(shape, size, intrinsic=intrinsic), size))


EAR = Kernel(unbounded_correlation, _THETA, in_space=radial_correlation)
INTRINSIC_EAR = replace(EAR, intrinsic=True)
LEROUX = replace(EAR, smoothness=("theta", priors.fixed(1.0)))
BYM2 = replace(LEROUX, intrinsic=True)
