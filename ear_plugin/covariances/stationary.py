"""A sum of one or two anisotropic stationary fields, plus noise."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, Values
from ..inference import priors
from ..inference.parameters import ParameterSpace
from .anisotropy import declare_anisotropy, metric
from .covariance import Covariance, CovarianceModel
from .kernel import Kernel, KernelShape
from .separation import STATIONARY, Geometry
from .tapers import Taper
from .variances import declare_variances, noise_variance, range_factor, range_prior


@dataclass(frozen=True, eq=False)
class Layout:
    """``frame`` takes a lag in lattice cells to map units. ``spacing`` and ``extent`` describe the data."""

    frame: Array
    spacing: float
    extent: float
    is_sphere: bool = False

    @cached_property
    def cell(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.frame)))

    def on_ground(self, cells: Array) -> Array:
        return cells * self.cell if self.is_sphere else cells @ self.frame.T


@dataclass(frozen=True, eq=False)
class StationaryModel(CovarianceModel):
    kernel: Kernel
    layout: Layout
    anisotropic: bool = True
    two_scales: bool = False
    geometry: Geometry = STATIONARY
    """Any other takes the place of the anisotropy and of the layout's frame."""
    taper: Taper | None = None

    @property
    def support(self) -> float | None:
        return None if self.taper is None else self.taper.support

    @property
    def prefixes(self) -> tuple[str, ...]:
        return ("", "fine_") if self.two_scales else ("",)

    def declare(self, space: ParameterSpace, scale: float, *, noise: bool = True) -> None:
        declare_variances(space, scale, noise=noise)
        if self.two_scales:
            space.add("fine_sd", priors.exponential(0.7 * scale))
        for prefix in self.prefixes:
            self.declare_shape(space, prefix)

    def declare_shape(self, space: ParameterSpace, prefix: str = "") -> None:
        layout = self.layout
        if self.kernel.smoothness:
            space.add(prefix + self.kernel.smoothness[0], self.kernel.smoothness[1], bounds=(0, 20))
        location, width = range_prior(layout.spacing, layout.extent).arguments
        location -= np.log(self.kernel.reach)
        if prefix and not space.mentions("fine_range"):
            # As a fraction of the broad range, so that the two scales cannot swap roles.
            middle = 0.5 * np.log(0.5 * layout.spacing / layout.extent)
            space.add("fine_fraction", priors.logitnormal(middle, 1.0), bounds=(0, 1), internal=True)
            if self.kernel.intrinsic:
                space.derive("fine_range", partial(operator.mul, layout.extent), "fine_fraction")
            else:
                space.derive("fine_range", operator.mul, "fine_fraction", "range")
        elif prefix or not self.kernel.intrinsic:
            space.add(prefix + "range", priors.lognormal(location, width))
        if self.anisotropic:
            declare_anisotropy(space, prefix, layout.is_sphere)

    def shape(self, values: Values, prefix: str = "") -> KernelShape:
        unit = self.layout.frame / self.layout.cell if self.geometry is STATIONARY else np.eye(2)
        (xx, xy), (_, yy) = (unit.T @ metric(values, prefix) @ unit).tolist()
        smoothness = float(values[prefix + self.kernel.smoothness[0]]) if self.kernel.smoothness else 0.0
        if prefix + "range" in values:
            return KernelShape(float(values[prefix + "range"]) / self.layout.cell, smoothness, xx, xy, yy)
        # The intrinsic field: ψ so near 1 that the range lies far outside the data.
        return KernelShape(
            3 * range_factor(smoothness) * self.layout.extent / self.layout.cell, smoothness, xx, xy, yy
        )

    def semivariance(self, values: Values, first: Array, second: Array) -> Array:
        """Between the observations at each two places, noise included."""
        covariance, described = self.at(values), map(self.geometry.describe, (first, second))
        return covariance.variance + covariance.noise - covariance(*self.geometry.separate(*described))

    def at(self, values: Values) -> Covariance:
        terms = []
        for prefix in self.prefixes:
            shape = self.shape(values, prefix)
            in_space = (
                self.kernel.in_space if self.layout.is_sphere or self.geometry is not STATIONARY else None
            )
            correlation = (in_space or self.kernel.build)(shape)
            variance = values["fine_sd" if prefix else "spatial_sd"] ** 2
            if prefix + "range" not in values and not self.kernel.periodic:
                # With no sill, the spread is that of values half the data's width apart.
                lag = self.layout.extent / self.layout.cell / 2 / math.sqrt(shape.xx)
                variance /= 1 - correlation(np.array([lag]), np.zeros(1))[0]
            terms.append((variance, correlation if self.taper is None else self.taper.times(correlation)))
        return Covariance(tuple(terms), noise_variance(values), self.geometry, self.support, (self, values))
