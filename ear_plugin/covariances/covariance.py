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
"""The least noise variance, as a share of the field's. It is above the error of the tabulated kernels."""
_BATCH_SIZE = 2**16
"""How many lags to look up at once: few enough for the processor's cache, and enough for threads to gain."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance function at one set of parameter values: a sum of ``terms``, plus a nugget.

    Lags are in lattice cells. To make it depend on the sites' attributes, give it a ``geometry`` that passes
    them on, and override ``__call__`` and ``variances_at``. The dense and Vecchia likelihoods need no more.
    """

    terms: tuple[tuple[float, Correlation], ...]
    """The variance and the correlation function of each field."""
    nugget: float
    """The variance of the noise."""
    geometry: Geometry = STATIONARY
    support: float | None = None
    """The distance past which a taper makes it zero."""
    origin: tuple[CovarianceModel, Values] | None = None
    """The model and the parameter values that it came from."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """Pickle the ``origin`` in place of the correlations, which are closures."""
        if self.origin is None:
            return super().__reduce_ex__(protocol)
        model, values = self.origin
        return type(model).at, (model, values)

    @cached_property
    def variance(self) -> float:
        """The variance of all the fields together, without the nugget."""
        return sum(variance for variance, _ in self.terms)

    def variances_at(self, sites: Array) -> Numbers:
        """The field's variance at each site, or one number if it is the same at all of them."""
        return self.variance

    @property
    def least_noise(self) -> float:
        """A floor on the noise variance, so that no covariance matrix is singular."""
        return _JITTER * self.variance

    @property
    def noise(self) -> float:
        """The nugget, kept smoothly above ``least_noise``."""
        return math.hypot(self.nugget, self.least_noise)

    def __call__(self, dx: Array, dy: Array, gains: Array | None = None) -> Array:
        """The covariance, without the nugget, at lags of any one shape. Any ``gains`` multiply it."""
        flat_dx = dx.ravel()
        flat_dy = dy.ravel()
        total = np.zeros(dx.size)
        for batch in slices(dx.size, _BATCH_SIZE):
            for variance, correlation in self.terms:
                term = correlation(flat_dx[batch], flat_dy[batch])
                term *= variance
                total[batch] += term
        covariances = total.reshape(dx.shape)
        return covariances if gains is None else covariances * gains

    def between(self, first: Array, second: Array) -> Array:
        """The covariance matrix between two sets of sites, without the nugget. Each has a site to a row."""
        down_rows = [attribute[:, None] for attribute in self.geometry.describe(first)]
        return self(*self.geometry.separate(down_rows, self.geometry.describe(second)))


class LagTable:
    """A stationary covariance, tabulated at every whole lag between the cells of a raster.

    ``reach`` has the greatest lag in columns and in rows.
    """

    def __init__(self, covariance: Covariance, reach: Array) -> None:
        column_reach, row_reach = reach
        x_lags = np.arange(-column_reach, column_reach + 1.0)
        y_lags = np.arange(-row_reach, row_reach + 1.0)
        # A covariance is the same at opposite lags. So the flattened table is computed from its middle
        # entry, the zero lag, onwards, and is then mirrored.
        later_rows = covariance(*np.meshgrid(x_lags, y_lags[len(y_lags) // 2 :]))
        second_half = later_rows.ravel()[len(x_lags) // 2 :]
        self._table = np.append(second_half[:0:-1], second_half)
        self._strides = np.array([1, len(x_lags)])

    def between(self, first: Array, second: Array) -> Array:
        """The covariance matrix between two sets of cells, which must be within reach of each other."""
        first_offsets = (first @ self._strides).astype(np.intp)
        second_offsets = (second @ self._strides).astype(np.intp)
        middle = len(self._table) // 2
        return self._table.take((first_offsets + middle)[:, None] - second_offsets)


class PointPairs:
    """Every pair among some points, from which their covariance matrix is built again and again.

    The separations of the pairs are kept for as long as the geometry stays the same.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        self.size = len(points)
        self._is_above_diagonal = ~np.tri(self.size, dtype=bool)
        self._cache: dict[Geometry, Separation] = {}

    def _separation(self, geometry: Geometry) -> Separation:
        """The separation of each pair above the diagonal, in row order."""
        if geometry not in self._cache:
            attributes = geometry.describe(self.points)
            matrices = geometry.separate([attribute[:, None] for attribute in attributes], attributes)
            self._cache = {geometry: tuple(matrix[self._is_above_diagonal] for matrix in matrices)}
        return self._cache[geometry]

    def matrix(self, covariance: Covariance, noise: Numbers) -> Array:
        """The upper triangle of the covariance matrix, with the variance ``noise`` added to its diagonal."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._is_above_diagonal] = covariance(*self._separation(covariance.geometry))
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
