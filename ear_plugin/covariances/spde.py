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
from .stationary import LatticeLayout
from .variances import declare_variances, noise_variance, range_prior

_LEAST_GAP = 1e-3
"""The least δ, as a share of κ².

The formulas divide a difference by δ. So small a δ changes nothing, and lets that stand for the derivative.
"""


@dataclass(frozen=True, eq=False)
class SpdeField:
    """The field at one set of parameter values, with lengths in lattice cells."""

    kappa2: float
    gap: float
    """δ, which is 0 for a field with one scale."""
    variance: float
    """The field's variance on an unbounded plane."""
    nugget: float
    shape: KernelShape
    """The anisotropy. Its range and smoothness are not used."""

    def difference(self, kappa2: Numbers) -> Numbers:
        """δ, kept far enough above zero to divide by, for a field with this κ²."""
        return np.maximum(self.gap, _LEAST_GAP * kappa2)

    @property
    def open_variance(self) -> float:
        """The variance on an unbounded plane at τ = 1, which is log(1 + δ / κ²) / (4π δ)."""
        gap = self.difference(self.kappa2)
        return float(np.log1p(gap / self.kappa2) / (4 * np.pi * gap))

    @property
    def tau2(self) -> float:
        """The τ² that gives the field its ``variance``."""
        return self.open_variance / self.variance

    def semivariance(self, dx: Array, dy: Array) -> Array:
        """The semivariance at some lags on an unbounded plane, without the nugget.

        The correlation at the distance d is 2 (K₀(κ d) − K₀(√(κ² + δ) d)) / log(1 + δ / κ²).
        """
        distances = np.sqrt(np.abs(self.shape.squares(dx, dy)) + 1e-30)
        gap = self.difference(self.kappa2)
        broad = special.k0(np.sqrt(self.kappa2) * distances)
        fine = special.k0(np.sqrt(self.kappa2 + gap) * distances)
        correlation = 2 * (broad - fine) / np.log1p(gap / self.kappa2)
        return self.variance * np.maximum(1 - correlation, 0)

    def unresolved(self, masses: Array) -> Array:
        """The variance that a mesh loses at nodes with these areas, as where a triangle exceeds the range.

        Each node is taken to lie on a square lattice whose cells have its area.
        """
        gap = self.difference(self.kappa2)
        broad = _lattice_green(self.kappa2 * masses)
        fine = _lattice_green((self.kappa2 + gap) * masses)
        resolved_share = (broad - fine) / gap / self.open_variance
        return self.variance * np.maximum(1 - resolved_share, 0)


def _lattice_green(u: Array) -> Array:
    """A diagonal entry of (u I + L)⁻¹, for the Laplacian L of an unbounded square lattice.

    It is 2 K(m) / (π (u + 4)), where K is the complete elliptic integral with m = 16 / (u + 4)².
    """
    return 2 * special.ellipkm1(u * (u + 8) / (u + 4) ** 2) / (np.pi * (u + 4))


@dataclass(frozen=True, eq=False)
class SpdeModel:
    """The family of SPDE fields. Its ``range`` is √8 / κ, and any ``fine_range`` is √8 / √(κ² + δ)."""

    layout: LatticeLayout
    anisotropic: bool
    two_scales: bool

    def declare(self, space: ParameterSpace, scale: float, *, noise: bool = True) -> None:
        """Declare the parameters. ``scale`` is the SD that the covariates leave unexplained."""
        declare_variances(space, scale, noise=noise)
        space.add("range", range_prior(self.layout.spacing, self.layout.extent))
        if self.two_scales and space.mentions("fine_range"):
            space.add("fine_range", range_prior(self.layout.spacing, self.layout.spacing))
        elif self.two_scales:
            # The fine range is a fraction of the broad one, so that the two cannot swap roles.
            space.add("fine_fraction", priors.logitnormal(-1.0, 2.0), bounds=(0, 1), internal=True)
            space.derive("fine_range", operator.mul, "fine_fraction", "range")
        if self.anisotropic:
            declare_anisotropy(space, "", self.layout.is_sphere)

    def semivariance(self, values: Values, first: Array, second: Array) -> Array:
        """The semivariance, with the nugget, between matching rows of points. It ignores any barriers."""
        field = self.at(values)
        dx, dy = lags(list((first - second).T))
        return field.nugget + field.semivariance(dx, dy)

    def at(self, values: Values) -> SpdeField:
        """The field at these values of the parameters. The longer of the two ranges sets κ."""
        ranges = (values["range"], values.get("fine_range", values["range"]))
        kappa2, fine_kappa2 = sorted(8 * (self.layout.cell / float(length)) ** 2 for length in ranges)
        (xx, xy), (_, yy) = metric(values).tolist()
        return SpdeField(
            kappa2=kappa2,
            gap=fine_kappa2 - kappa2,
            variance=max(float(values["spatial_sd"]) ** 2, 1e-300),
            nugget=noise_variance(values),
            shape=KernelShape(1.0, 1.0, xx, xy, yy),
        )
