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
from .kernel import Correlation, Kernel, KernelShape
from .separation import STATIONARY, Geometry
from .tapers import Taper
from .variances import declare_variances, noise_variance, range_factor, range_prior


@dataclass(frozen=True, eq=False)
class LatticeLayout:
    """How the lattice's cells lie on the map, and the scales of the data in map units."""

    frame: Array
    """The matrix that takes a lag in lattice cells to map units."""
    spacing: float
    """A typical distance between neighbouring observations."""
    extent: float
    """The distance across all of them."""
    is_sphere: bool = False

    @cached_property
    def cell(self) -> float:
        """The side of a square with the area of one cell, in map units."""
        return math.sqrt(abs(np.linalg.det(self.frame)))

    def on_ground(self, cells: Array) -> Array:
        """Convert rows of coordinates from lattice cells to map units."""
        return cells * self.cell if self.is_sphere else cells @ self.frame.T


@dataclass(frozen=True, eq=False)
class StationaryModel(CovarianceModel):
    """A field with this ``kernel``, plus noise. With ``two_scales``, a finer field of its kind is added."""

    kernel: Kernel
    layout: LatticeLayout
    anisotropic: bool = True
    two_scales: bool = False
    geometry: Geometry = STATIONARY
    """Any other geometry takes the place of the anisotropy and of the layout's frame."""
    taper: Taper | None = None

    @property
    def support(self) -> float | None:
        return None if self.taper is None else self.taper.support

    @property
    def prefixes(self) -> tuple[str, ...]:
        """What begins the names of each field's parameters: nothing for the broad field."""
        return ("", "fine_") if self.two_scales else ("",)

    def declare(self, space: ParameterSpace, scale: float, *, noise: bool = True) -> None:
        """Declare all the parameters. ``scale`` is the SD that the covariates leave unexplained."""
        declare_variances(space, scale, noise=noise)
        if self.two_scales:
            space.add("fine_sd", priors.exponential(0.7 * scale))
        for prefix in self.prefixes:
            self.declare_shape(space, prefix)

    def declare_shape(self, space: ParameterSpace, prefix: str = "") -> None:
        """Declare one field's smoothness, range and anisotropy. An intrinsic broad field has no range."""
        if self.kernel.smoothness:
            name, prior = self.kernel.smoothness
            space.add(prefix + name, prior, bounds=(0, 20))
        is_fine = bool(prefix)
        if is_fine and not space.mentions("fine_range"):
            self._declare_fine_fraction(space)
        elif is_fine or not self.kernel.intrinsic:
            # Dividing by the reach gives every kernel the same prior on the distance at which it dies out.
            log_median, log_sd = range_prior(self.layout.spacing, self.layout.extent).arguments
            space.add(prefix + "range", priors.lognormal(log_median - np.log(self.kernel.reach), log_sd))
        if self.anisotropic:
            declare_anisotropy(space, prefix, self.layout.is_sphere)

    def _declare_fine_fraction(self, space: ParameterSpace) -> None:
        """Declare the fine range as a fraction of the broad one, so that the two cannot swap roles.

        If the broad field is intrinsic, it is a fraction of the data's extent.
        """
        median_log_odds = 0.5 * np.log(0.5 * self.layout.spacing / self.layout.extent)
        space.add("fine_fraction", priors.logitnormal(median_log_odds, 1.0), bounds=(0, 1), internal=True)
        if self.kernel.intrinsic:
            space.derive("fine_range", partial(operator.mul, self.layout.extent), "fine_fraction")
        else:
            space.derive("fine_range", operator.mul, "fine_fraction", "range")

    def shape(self, values: Values, prefix: str = "") -> KernelShape:
        """One field's range, smoothness and anisotropy, converted from map units to lattice cells."""
        layout = self.layout
        cell_shape = layout.frame / layout.cell if self.geometry is STATIONARY else np.eye(2)
        (xx, xy), (_, yy) = (cell_shape.T @ metric(values, prefix) @ cell_shape).tolist()
        smoothness = 0.0
        if self.kernel.smoothness:
            name, _ = self.kernel.smoothness
            smoothness = float(values[prefix + name])
        if prefix + "range" in values:
            range_on_map = float(values[prefix + "range"])
        else:
            # An intrinsic field has ψ so near 1 that its range lies far outside the data.
            range_on_map = 3 * range_factor(smoothness) * layout.extent
        return KernelShape(range_on_map / layout.cell, smoothness, xx, xy, yy)

    def semivariance(self, values: Values, first: Array, second: Array) -> Array:
        """The semivariance, with the nugget, between matching rows of points."""
        covariance = self.at(values)
        separation = self.geometry.separate(self.geometry.describe(first), self.geometry.describe(second))
        return covariance.variance + covariance.noise - covariance(*separation)

    def at(self, values: Values) -> Covariance:
        terms = tuple(self._term(values, prefix) for prefix in self.prefixes)
        return Covariance(terms, noise_variance(values), self.geometry, self.support, origin=(self, values))

    def _term(self, values: Values, prefix: str) -> tuple[float, Correlation]:
        """The variance and the correlation function of one field."""
        shape = self.shape(values, prefix)
        is_plane_lattice = self.geometry is STATIONARY and not self.layout.is_sphere
        if is_plane_lattice or self.kernel.in_space is None:
            correlation = self.kernel.build(shape)
        else:
            correlation = self.kernel.in_space(shape)

        variance = values["fine_sd" if prefix else "spatial_sd"] ** 2
        if prefix + "range" not in values and not self.kernel.periodic:
            # An intrinsic field has no sill, so its SD² is the semivariance at half the data's extent.
            lag = self.layout.extent / self.layout.cell / 2 / math.sqrt(shape.xx)
            variance /= 1 - correlation(np.array([lag]), np.zeros(1))[0]
        if self.taper is not None:
            correlation = self.taper.times(correlation)
        return variance, correlation
