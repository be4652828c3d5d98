"""A sum of one or two anisotropic stationary fields, plus noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Numbers, Values, slices
from ..inference import priors
from ..inference.parameters import Space
from .anisotropy import declare_anisotropy, metric
from .kernel import Correlation, Kernel, Shape
from .variances import declare_variances, noise_variance, range_factor, range_prior

_JITTER = 3e-6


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


def lags(offsets: Sequence[Array]) -> tuple[Array, Array]:
    """The two lags that a correlation takes, from the differences along each axis.

    On a sphere they are the parts of the chord across and along the polar axis. Stretching the second gives
    an east–west anisotropy that fades to none at the poles, and is valid for any kernel that is valid in
    space.
    """
    if len(offsets) == 2:
        return offsets[0], offsets[1]
    return np.sqrt(offsets[0] ** 2 + offsets[1] ** 2), offsets[2]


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
        return self(*lags([np.subtract.outer(*axes) for axes in zip(first.T, second.T)]))


class Pairs:
    """The lag between each two of some points."""

    def __init__(self, points: Array) -> None:
        self.size = len(points)
        self._upper = ~np.tri(self.size, dtype=bool)
        self._dx, self._dy = lags([np.subtract.outer(axis, axis)[self._upper] for axis in points.T])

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
            declare_anisotropy(space, prefix, layout.is_sphere)

    def shape(self, values: Values, prefix: str = "") -> Shape:
        unit = self.layout.frame / self.layout.cell
        (xx, xy), (_, yy) = (unit.T @ metric(values, prefix) @ unit).tolist()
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
            in_space = self.kernel.in_space if self.layout.is_sphere else None
            correlation = (in_space or self.kernel.build)(shape)
            variance = values["fine_sd" if prefix else "spatial_sd"] ** 2
            if prefix + "range" not in values and not self.kernel.periodic:
                # With no sill, the spread is that of values half the data's width apart.
                lag = self.layout.extent / self.layout.cell / 2 / math.sqrt(shape.xx)
                variance /= 1 - correlation(np.array([lag]), np.zeros(1))[0]
            terms.append((variance, correlation))
        return Covariance(tuple(terms), noise_variance(values))
