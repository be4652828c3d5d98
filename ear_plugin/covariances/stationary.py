"""A sum of one or two anisotropic stationary fields, plus noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers, Values, slices
from ..inference import priors
from ..inference.parameters import Space
from .kernel import Correlation, Kernel, Shape
from .variances import declare_variances, noise_variance, range_factor, range_prior

_JITTER = 3e-6


@dataclass(frozen=True, eq=False)
class Layout:
    """``frame`` takes a lag in lattice cells to map units. ``spacing`` and ``extent`` describe the data."""

    frame: Array
    spacing: float
    extent: float

    @cached_property
    def cell(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.frame)))


@dataclass(frozen=True, eq=False)
class Covariance:
    """A model at one set of parameter values. Lags are in lattice cells."""

    terms: tuple[tuple[float, Correlation], ...]
    nugget: float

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

    def __call__(self, dx: Array, dy: Array) -> Array:
        flat_x, flat_y = dx.ravel(), dy.ravel()
        result = np.zeros(dx.size)
        # Runs of this length stay in the processor's cache through all the steps of a look-up.
        for run in slices(dx.size, 15000):
            for variance, correlation in self.terms:
                result[run] += variance * correlation(flat_x[run], flat_y[run])
        return result.reshape(dx.shape)

    def between(self, first: Array, second: Array) -> Array:
        return self(first[:, None, 0] - second[:, 0], first[:, None, 1] - second[:, 1])


class Pairs:
    """The lag between each two of some points."""

    def __init__(self, points: Array) -> None:
        self.size = len(points)
        self._upper = ~np.tri(self.size, dtype=bool)
        self._dx, self._dy = (np.subtract.outer(axis, axis)[self._upper] for axis in points.T)

    def matrix(self, covariance: Covariance, noise: Numbers) -> Array:
        """The upper triangle of the observations' covariance."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._upper] = covariance(self._dx, self._dy)
        matrix.flat[:: self.size + 1] = covariance.variance + noise
        return matrix


@dataclass(frozen=True, eq=False)
class StationaryModel:
    kernel: Kernel
    layout: Layout
    anisotropic: bool = True
    two_scales: bool = False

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
            space.derive("fine_range", lambda v: v["fine_fraction"] * v.get("range", layout.extent))
        elif prefix or not self.kernel.intrinsic:
            space.add(prefix + "range", priors.lognormal(location, width))
        if self.anisotropic:
            _declare_anisotropy(space, prefix)

    def shape(self, values: Values, prefix: str = "") -> Shape:
        along, diagonal = values.get(prefix + "stretch_x", 0.0), values.get(prefix + "stretch_xy", 0.0)
        size = math.hypot(along, diagonal) or 1e-300
        even, odd = math.cosh(size), math.sinh(size) / size
        metric = np.array([[even - odd * along, -odd * diagonal], [-odd * diagonal, even + odd * along]])
        unit = self.layout.frame / self.layout.cell
        (xx, xy), (_, yy) = (unit.T @ metric @ unit).tolist()
        smoothness = values[prefix + self.kernel.smoothness[0]] if self.kernel.smoothness else 0.0
        if prefix + "range" in values:
            return Shape(values[prefix + "range"] / self.layout.cell, smoothness, xx, xy, yy)
        # The intrinsic field: ψ so near 1 that the range lies far outside the data.
        return Shape(
            3 * range_factor(smoothness) * self.layout.extent / self.layout.cell, smoothness, xx, xy, yy
        )

    def at(self, values: Values) -> Covariance:
        terms = []
        for prefix in self.prefixes:
            shape = self.shape(values, prefix)
            correlation = self.kernel.build(shape)
            variance = values["fine_sd" if prefix else "spatial_sd"] ** 2
            if prefix + "range" not in values and not self.kernel.periodic:
                # With no sill, the spread is that of values half the data's width apart.
                lag = self.layout.extent / self.layout.cell / 2 / math.sqrt(shape.xx)
                variance /= 1 - correlation(np.array([lag]), np.zeros(1))[0]
            terms.append((variance, correlation))
        return Covariance(tuple(terms), noise_variance(values))


def _declare_anisotropy(space: Space, prefix: str) -> None:
    """The log of the axis ratio and the doubled direction, as Cartesian parts that shrink to isotropy."""
    along, diagonal = prefix + "stretch_x", prefix + "stretch_xy"
    ratio, angle = prefix + "anisotropy_ratio", prefix + "anisotropy_angle"
    if space.mentions(ratio, angle):
        space.add(ratio, priors.halfnormal(0.8).mapped("exp of ", np.exp), bounds=(1, np.inf))
        space.add(angle, priors.uniform(0, 180), bounds=(-360, 360))
        space.derive(along, lambda v: -np.log(v[ratio]) * np.cos(np.radians(2 * v[angle])), internal=True)
        space.derive(diagonal, lambda v: np.log(v[ratio]) * np.sin(np.radians(2 * v[angle])), internal=True)
        return
    for name in (along, diagonal):
        space.add(name, priors.normal(0, 0.5), bounds=(-np.inf, np.inf), internal=True)
    space.derive(ratio, lambda values: np.exp(np.hypot(values[along], values[diagonal])))
    space.derive(angle, lambda values: _azimuth(values[along], values[diagonal]))


def _azimuth(along: Array, diagonal: Array) -> Array:
    """Degrees clockwise from north of the long axis, unwrapped about the draws' mean direction."""
    direction = -along + 1j * diagonal
    middle = np.angle(direction.mean() if isinstance(direction, np.ndarray) else direction) % (2 * np.pi)
    return (middle + np.angle(direction * np.exp(-1j * middle))) * (90 / np.pi)
