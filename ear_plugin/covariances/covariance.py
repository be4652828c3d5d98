"""What the solvers for points need of a covariance function, whether or not it is stationary."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsIndex

import numpy as np

from ..arrays import Array, Numbers, Values, slices
from .kernel import Correlation
from .separation import STATIONARY, Geometry, Separation

_JITTER = 3e-6
_RUN = 2**16
"""Lags to look up at once: few enough for the processor's cache, and enough for threads to gain."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance function at one set of parameter values: a sum of ``terms``, plus a nugget.

    Lags are in lattice cells. To make it depend on the sites' attributes, give it a ``geometry`` that passes
    them on, and override ``__call__`` and ``variances_at``. The dense and Vecchia likelihoods need no more.
    """

    terms: tuple[tuple[float, Correlation], ...]
    nugget: float
    geometry: Geometry = STATIONARY
    support: float | None = None
    """The distance past which a taper makes it zero."""
    origin: tuple[CovarianceModel, Values] | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """The correlations are closures, so a pickle holds the model and the values that they came from."""
        if self.origin is None:
            return super().__reduce_ex__(protocol)
        model, values = self.origin
        return type(model).at, (model, values)

    @cached_property
    def variance(self) -> float:
        return sum(variance for variance, _ in self.terms)

    def variances_at(self, sites: Array) -> Numbers:
        """The field's variance at each site, or one number if it is the same at all of them."""
        return self.variance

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
            self._kept = {geometry: tuple(one[self._upper] for one in whole)}
        return self._kept[geometry]

    def matrix(self, covariance: Covariance, noise: Numbers) -> Array:
        """The upper triangle of the observations' covariance."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._upper] = covariance(*self._separation(covariance.geometry))
        matrix.flat[:: self.size + 1] = covariance.variances_at(self.points) + noise
        return matrix


class CovarianceModel(ABC):
    """A family of covariance functions. This is all that the dense and Vecchia solvers know of a model."""

    @abstractmethod
    def at(self, values: Values) -> Covariance:
        """The covariance function at these values of the parameters."""

    @property
    def support(self) -> float | None:
        """The distance in cells past which the covariance is zero, if there is one."""
        return None
