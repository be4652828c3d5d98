"""A field that solves a stochastic partial differential equation (Lindgren, Rue and Lindström 2011).

Its spectrum is 1 / (τ² (κ² + ξ) (κ² + δ + ξ)). With δ = 0 that is the Matérn with ν = 1, which is EAR with
θ = 2. A δ above 0 makes it as rough as a CAR between two ranges, and so stands in for a lower θ at no cost
in sparseness. Its covariance is a difference of two Bessel functions K₀.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, Numbers, Values
from ..inference import priors
from ..inference.parameters import ParameterSpace
from .anisotropy import declare_anisotropy, metric
from .kernel import KernelShape
from .separation import lags
from .stationary import Layout
from .variances import declare_variances, noise_variance, range_prior

_LEAST_GAP = 1e-3
"""Of κ²: a δ so small that it changes nothing, by which a difference stands for a derivative."""


@dataclass(frozen=True, eq=False)
class Spde:
    """At one set of parameter values, in cells. Only the metric of ``shape`` is used."""

    kappa2: float
    gap: float
    variance: float
    nugget: float
    shape: KernelShape

    def difference(self, kappa2: Numbers) -> Numbers:
        return np.maximum(self.gap, _LEAST_GAP * kappa2)

    @property
    def open_variance(self) -> float:
        """On an unbounded plane, at τ = 1."""
        gap = self.difference(self.kappa2)
        return float(np.log1p(gap / self.kappa2) / (4 * np.pi * gap))

    @property
    def tau2(self) -> float:
        return self.open_variance / self.variance

    def semivariance(self, dx: Array, dy: Array) -> Array:
        distances, gap = np.sqrt(np.abs(self.shape.squares(dx, dy)) + 1e-30), self.difference(self.kappa2)
        slow, fast = (special.k0(np.sqrt(pole) * distances) for pole in (self.kappa2, self.kappa2 + gap))
        return self.variance * np.maximum(1 - 2 * (slow - fast) / np.log1p(gap / self.kappa2), 0)

    def unresolved(self, masses: Array) -> Array:
        """The variance that nodes of these areas lack, as where a triangle is wider than the range.

        It is that of a square lattice, whose Green's function at the origin is an elliptic integral.
        """

        def green(pole: Numbers) -> Array:
            u = pole * masses
            return 2 * special.ellipkm1(u * (u + 8) / (u + 4) ** 2) / (np.pi * (u + 4))

        gap = self.difference(self.kappa2)
        held = (green(self.kappa2) - green(self.kappa2 + gap)) / gap / self.open_variance
        return self.variance * np.maximum(1 - held, 0)


@dataclass(frozen=True, eq=False)
class SpdeModel:
    layout: Layout
    anisotropic: bool
    two_scales: bool

    def declare(self, space: ParameterSpace, scale: float, *, noise: bool = True) -> None:
        declare_variances(space, scale, noise=noise)
        space.add("range", range_prior(self.layout.spacing, self.layout.extent))
        if self.two_scales and space.mentions("fine_range"):
            space.add("fine_range", range_prior(self.layout.spacing, self.layout.spacing))
        elif self.two_scales:
            space.add("fine_fraction", priors.logitnormal(-1.0, 2.0), bounds=(0, 1), internal=True)
            space.derive("fine_range", operator.mul, "fine_fraction", "range")
        if self.anisotropic:
            declare_anisotropy(space, "", self.layout.is_sphere)

    def semivariance(self, values: Values, first: Array, second: Array) -> Array:
        """Between the observations at each two places with nothing between them, noise included."""
        field = self.at(values)
        return field.nugget + field.semivariance(*lags(list((first - second).T)))

    def at(self, values: Values) -> Spde:
        ranges = values["range"], values.get("fine_range", values["range"])
        slow, fast = sorted(8 * (self.layout.cell / float(one)) ** 2 for one in ranges)
        (xx, xy), (_, yy) = metric(values).tolist()
        variance = max(float(values["spatial_sd"]) ** 2, 1e-300)
        return Spde(slow, fast - slow, variance, noise_variance(values), KernelShape(1.0, 1.0, xx, xy, yy))
