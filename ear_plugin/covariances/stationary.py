"""A sum of one or two anisotropic stationary fields, plus noise."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import SupportsIndex

import numpy as np

from ..arrays import Array, Numbers, Values, slices
from ..inference import priors
from ..inference.parameters import Space
from .anisotropy import declare_anisotropy, metric
from .kernel import Correlation, Kernel, Shape
from .separation import STATIONARY, Geometry, Separation
from .tapers import Taper
from .variances import declare_variances, noise_variance, range_factor, range_prior

_JITTER = 3e-6
_RUN = 2**16
"""Lags to look up at once: few enough for the processor's cache, and enough for threads to gain."""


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
class Covariance:
    """A model at one set of parameter values. Lags are in lattice cells."""

    terms: tuple[tuple[float, Correlation], ...]
    nugget: float
    geometry: Geometry = STATIONARY
    support: float | None = None
    """The distance past which a taper makes it zero."""
    origin: tuple[StationaryModel, Values] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """The correlations are closures, so a pickle holds the model and the values that they came from."""
        return super().__reduce_ex__(protocol) if self.origin is None else (StationaryModel.at, self.origin)

    @cached_property
    def variance(self) -> float:
        return sum(variance for variance, _ in self.terms)

    @property
    def least_noise(self) -> float:
        """A floor above the tabulated kernels' error, so that no matrix is singular."""
        return _JITTER * self.variance

    @property
    def noise(self) -> float:
        return math.hypot(self.nugget, self.least_noise)

    def __call__(self, dx: Array, dy: Array, gains: Array | None = None) -> Array:
        flat_x, flat_y = dx.ravel(), dy.ravel()
        result = np.zeros(dx.size)
        for run in slices(dx.size, _RUN):
            for variance, correlation in self.terms:
                part = correlation(flat_x[run], flat_y[run])
                part *= variance
                result[run] += part
        return result.reshape(dx.shape) if gains is None else result.reshape(dx.shape) * gains

    def between(self, first: Array, second: Array) -> Array:
        rows = [one[:, None] for one in self.geometry.describe(first)]
        return self(*self.geometry.separate(rows, self.geometry.describe(second)))


class LagTable:
    """A stationary covariance at every whole lag up to ``reach`` columns and rows, for a raster's cells."""

    def __init__(self, covariance: Covariance, reach: Array) -> None:
        across, down = (np.arange(-x, x + 1.0) for x in reach)
        half = covariance(*np.meshgrid(across, down[len(down) // 2 :])).ravel()[len(across) // 2 :]
        self._table, self._steps = np.append(half[:0:-1], half), np.array([1, len(across)])

    def between(self, first: Array, second: Array) -> Array:
        rows, columns = ((cells @ self._steps).astype(np.intp) for cells in (first, second))
        return self._table.take((rows + len(self._table) // 2)[:, None] - columns)


class Pairs:
    """The separation of each two of some points, which is kept for as long as the geometry stays."""

    def __init__(self, points: Array) -> None:
        self.points, self.size = points, len(points)
        self._upper = ~np.tri(self.size, dtype=bool)
        self._kept: dict[Geometry, Separation] = {}

    def _separation(self, geometry: Geometry) -> Separation:
        if geometry not in self._kept:
            described = geometry.describe(self.points)
            whole = geometry.separate([one[:, None] for one in described], described)
            self._kept = {geometry: Separation(*(one[self._upper] for one in whole if one is not None))}
        return self._kept[geometry]

    def matrix(self, covariance: Covariance, noise: Numbers) -> Array:
        """The upper triangle of the observations' covariance."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._upper] = covariance(*self._separation(covariance.geometry))
        matrix.flat[:: self.size + 1] = covariance.variance + noise
        return matrix


@dataclass(frozen=True, eq=False)
class StationaryModel:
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

    def declare(self, space: Space, scale: float, *, noise: bool = True) -> None:
        declare_variances(space, scale, noise=noise)
        if self.two_scales:
            space.add("fine_sd", priors.exponential(0.7 * scale))
        for prefix in self.prefixes:
            self.declare_shape(space, prefix)

    def declare_shape(self, space: Space, prefix: str = "") -> None:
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

    def shape(self, values: Values, prefix: str = "") -> Shape:
        unit = self.layout.frame / self.layout.cell if self.geometry is STATIONARY else np.eye(2)
        (xx, xy), (_, yy) = (unit.T @ metric(values, prefix) @ unit).tolist()
        smoothness = float(values[prefix + self.kernel.smoothness[0]]) if self.kernel.smoothness else 0.0
        if prefix + "range" in values:
            return Shape(float(values[prefix + "range"]) / self.layout.cell, smoothness, xx, xy, yy)
        # The intrinsic field: ψ so near 1 that the range lies far outside the data.
        return Shape(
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
