"""Kriging from means over polygons (area-to-point kriging; Kyriakidis 2004).

Each polygon is some thirty weighted points, its *supports*. The covariance of two polygons is the weighted
mean of that between their supports. A polygon's value is the field's mean over it, plus a nugget: the mean of
the variation within it that is too local for the field.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from ...arrays import Array, Values
from ...covariances.covariance import Covariance, Pairs
from ...covariances.stationary import StationaryModel
from ...geometry.coordinates import distinct_places
from ...graphs.partition import equal_blocks
from ...linalg.conditioning import DenseConditioning
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...linalg.triangular import cholesky
from ...model.solver import CavitySolver, ParameterDraw
from ...progress import Monitor

_ONE_BLOCK, _BLOCK = 60, 32
"""Up to the first number of polygons, all are solved together. More go in compact blocks of the second."""
LEARNING_BLOCKS = 16
"""Some 500 polygons, which settle three parameters well."""
_KNOT_STEP, _NEAREST = 0.025, 1e-3
"""In log distance, and in cells. The interpolation is then good to about 1e-8."""
_HALO = 18
"""The nearest polygons to each, which predictions in its block use too."""


@dataclass(frozen=True, eq=False)
class Supports:
    """``cells`` are their positions, and ``averaging`` takes values at them to each polygon's mean."""

    cells: Array
    averaging: sparse.csr_matrix

    @cached_property
    def centres(self) -> Array:
        return self.averaging @ self.cells

    def rows_of(self, polygons: Array) -> Array:
        return self.averaging[polygons].indices

    def of(self, polygons: Array) -> Supports:
        rows = self.rows_of(polygons)
        return Supports(self.cells[rows], self.averaging[polygons][:, rows])

    def blocks(self) -> list[Array]:
        count, order = len(self.centres), np.lexsort(self.centres.T)
        return [
            order[x]
            for x in equal_blocks(self.centres[order], 1 if count <= _ONE_BLOCK else -(-count // _BLOCK))
        ]


class Distances:
    """The distances between the supports of each two polygons, gathered on knots.

    Cubic interpolation between the knots is linear in the covariance there. So an isotropic covariance of the
    polygons is one small product, however many supports they have.
    """

    def __init__(self, supports: Supports) -> None:
        count, weights = len(supports.centres), supports.averaging.data
        owners = np.repeat(np.arange(count), np.diff(supports.averaging.indptr))
        first, second = np.triu_indices(len(owners), 1)
        steps = np.log(pdist(supports.cells) + _NEAREST) / _KNOT_STEP
        lowest = np.floor(steps.min(initial=0)) - 1
        knots, t = (steps - lowest).astype(int), steps % 1
        size = knots.max(initial=1) + 3
        self._knots = np.abs(np.exp(_KNOT_STEP * (lowest + np.arange(size))) - _NEAREST)
        self._upper, self._own = np.triu_indices(count), np.bincount(owners, weights**2)
        row, column = owners[first], owners[second]
        slots = (row * (2 * count - row - 1) // 2 + column) * size + knots - 1
        products = weights[first] * weights[second] * (1 + (row == column))
        lagrange = (
            -t * (t - 1) * (t - 2) / 6,
            (t * t - 1) * (t - 2) / 2,
            -t * (t + 1) * (t - 2) / 2,
            t * (t * t - 1) / 6,
        )
        length = len(self._upper[0]) * size
        sums = [np.bincount(slots + shift, products * share, length) for shift, share in enumerate(lagrange)]
        self._weights = np.sum(sums, axis=0).reshape(-1, size)

    def matrix(self, covariance: Covariance, errors: Array) -> Array:
        """Its upper triangle."""
        within = self._own * (covariance.variance + covariance.least_noise)
        found = np.diag(within + covariance.nugget + errors)
        found[self._upper] += self._weights @ covariance(self._knots, np.zeros(len(self._knots)))
        return found


class AggregateSolver(CavitySolver):
    """``columns`` and ``errors`` have a row for each polygon of ``supports``. Blocks count as independent."""

    is_costly = prefers_design = True

    def __init__(
        self, model: StationaryModel, supports: Supports, columns: Array, errors: Array, blocks: list[Array]
    ) -> None:
        self.model, self.supports, self.columns, self.errors, self.blocks = (
            model,
            supports,
            columns,
            errors,
            blocks,
        )
        self.is_large, self._distances = len(blocks) > 1, dict[int, Distances]()
        self.name = "a dense Cholesky factor" + (
            f" for each block of about {_BLOCK} polygons" * self.is_large
        )

    def _condition(self, covariance: Covariance, index: int) -> DenseConditioning:
        rows = self.blocks[index]
        distances = self._distances.get(index) or Distances(self.supports.of(rows))
        if index < LEARNING_BLOCKS:
            self._distances[index] = distances
        return DenseConditioning(distances.matrix(covariance, self.errors[rows]), self.columns[rows])

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        return Gram.total(self._condition(covariance, index).gram for index in range(len(self.blocks)))

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        covariance, indices = self.model.at(draw.values), monitor.each(range(len(self.blocks)))
        found = Moments.join(
            self._condition(covariance, index).left_out(draw.regression) for index in indices
        )
        return found[np.argsort(np.concatenate(self.blocks))]

    def near(self, centres: Array) -> Array:
        """The polygons with a value that inform those about some ``centres``."""
        count = len(self.columns)
        if count <= _ONE_BLOCK:
            return np.arange(count)
        return np.unique(cKDTree(self.supports.centres).query(centres, _HALO)[1])

    def posterior(self, draw: ParameterDraw, cells: Array, near: Array) -> SupportPosterior:
        covariance, data = self.model.at(draw.values), self.supports.of(near)
        # The targets are mostly supports of the data, and each pair of places is looked up once.
        places, labels = distinct_places(np.vstack([cells, data.cells]))
        own, theirs = np.split(labels, [len(cells)])
        half = Pairs(places).matrix(covariance, (covariance.least_noise - covariance.variance) / 2)
        whole, averaging = half + half.T, data.averaging @ sparse.identity(len(places), format="csr")[theirs]
        with_data = averaging @ whole
        independent = np.diag(self.errors[near] + covariance.nugget)
        given = DenseConditioning(averaging @ with_data.T + independent, self.columns[near])
        loadings = given.whitened(with_data[:, own])
        remaining = whole.take(own, axis=0).take(own, axis=1) - loadings.T @ loadings
        return SupportPosterior(draw, loadings.T @ given.white, remaining, covariance.least_noise)


@dataclass(frozen=True, eq=False)
class SupportPosterior:
    """The field at some places, given one draw: the simple kriging of each column, and its covariance."""

    draw: ParameterDraw
    kriged: Array
    covariance: Array
    jitter: float

    @property
    def joint(self) -> JointPosterior:
        each = np.arange(len(self.kriged))
        return JointPosterior.of(
            self.draw.regression, self.kriged, (each, each), self.covariance.diagonal().copy()
        )

    def fields(self, shifts: Array, rng: np.random.Generator) -> Array:
        """A draw for each column of the coefficients' ``shifts``. The second half mirrors the first."""
        # The data's means are known exactly, which makes the covariance singular.
        root = cholesky(self.covariance + self.jitter * np.eye(len(self.kriged)), overwrite=True)
        free = root @ rng.standard_normal((len(root), shifts.shape[1] // 2))
        return self.kriged[:, :1] - self.kriged[:, 1:] @ shifts + np.hstack([free, -free])
