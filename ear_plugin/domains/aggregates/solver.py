"""Kriging from means over polygons (area-to-point kriging; Kyriakidis 2004).

Each polygon is some thirty weighted points, its *supports*. The covariance of two polygons is the weighted
mean of that between their supports. A polygon's value is the field's mean over it, plus a nugget: the mean of
the variation within it that is too local for the field.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from ...arrays import Array, Values
from ...covariances.covariance import Covariance, PointPairs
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

_ONE_BLOCK = 60
"""Up to this many polygons are all solved together."""
_BLOCK = 32
"""More go in compact blocks of about this many."""
LEARNING_BLOCKS = 16
"""The parameters are learned from at most so many blocks. Some 500 polygons settle three parameters well."""
_KNOT_STEP = 0.025
"""The spacing of the knots in log distance. The interpolation is then good to about 1e-8."""
_DISTANCE_OFFSET = 1e-3
"""In lattice cells. It is added to each distance, so that zero has a logarithm."""
_NEIGHBOUR_COUNT = 18
"""Predictions in a block use so many of the nearest polygons to each of its own."""


@dataclass(frozen=True, eq=False)
class Supports:
    """The supports of some polygons. Those of one polygon are consecutive."""

    cells: Array
    """Their positions, in the lattice cells that the covariance model measures distance in."""
    averaging: sparse.csr_matrix
    """It takes values at the supports to each polygon's mean, as polygon × support."""

    @cached_property
    def centres(self) -> Array:
        """The weighted mean position of each polygon."""
        return self.averaging @ self.cells

    def indices_of(self, polygons: Array) -> Array:
        """The indices of the supports of some polygons."""
        return self.averaging[polygons].indices

    def of_polygons(self, polygons: Array) -> Supports:
        """The supports of some of the polygons alone."""
        indices = self.indices_of(polygons)
        return Supports(self.cells[indices], self.averaging[polygons][:, indices])

    def blocks(self) -> list[Array]:
        """Split the polygons into compact blocks that do not depend on their order."""
        polygon_count = len(self.centres)
        block_count = 1 if polygon_count <= _ONE_BLOCK else math.ceil(polygon_count / _BLOCK)
        order = np.lexsort(self.centres.T)
        return [order[block] for block in equal_blocks(self.centres[order], block_count)]


class DistanceTable:
    """The distances between the supports of each two polygons, gathered as weights on a row of knots.

    Cubic interpolation between the knots is linear in the covariance there. So an isotropic covariance of the
    polygons is one small product, however many supports they have.
    """

    def __init__(self, supports: Supports) -> None:
        polygon_count = len(supports.centres)
        weights = supports.averaging.data
        owners = np.repeat(np.arange(polygon_count), np.diff(supports.averaging.indptr))
        self._upper_triangle = np.triu_indices(polygon_count)
        # Each support's pair with itself is kept out of the table.
        self._squared_weights = np.bincount(owners, weights**2)

        # Each pair of supports is interpolated from two knots below its distance and two above.
        positions = np.log(pdist(supports.cells) + _DISTANCE_OFFSET) / _KNOT_STEP
        first_position = np.floor(positions.min(initial=0)) - 1
        knots_below = (positions - first_position).astype(int)
        knot_count = knots_below.max(initial=1) + 3
        knot_positions = first_position + np.arange(knot_count)
        self._knot_distances = np.abs(np.exp(_KNOT_STEP * knot_positions) - _DISTANCE_OFFSET)

        first, second = np.triu_indices(len(owners), 1)
        row = owners[first]
        column = owners[second]
        # Within one polygon, each pair of supports counts in both orders.
        pair_weights = weights[first] * weights[second] * np.where(row == column, 2, 1)
        index_in_triangle = row * (2 * polygon_count - row - 1) // 2 + column
        first_slots = index_in_triangle * knot_count + knots_below - 1
        slot_count = len(self._upper_triangle[0]) * knot_count
        tables = [
            np.bincount(first_slots + shift, pair_weights * lagrange_weights, slot_count)
            for shift, lagrange_weights in enumerate(_cubic_weights(positions % 1))
        ]
        self._knot_weights = np.sum(tables, axis=0).reshape(-1, knot_count)

    def matrix(self, covariance: Covariance, error_variances: Array) -> Array:
        """The upper triangle of the covariance of the polygons' values, with the nugget and their errors."""
        of_same_support = self._squared_weights * (covariance.variance + covariance.least_noise)
        matrix = np.diag(of_same_support + covariance.nugget + error_variances)
        at_knots = covariance(self._knot_distances, np.zeros(len(self._knot_distances)))
        matrix[self._upper_triangle] += self._knot_weights @ at_knots
        return matrix


def _cubic_weights(t: Array) -> tuple[Array, Array, Array, Array]:
    """The weights of knots at −1, 0, 1 and 2 in Lagrange's cubic interpolation at t."""
    return (
        -t * (t - 1) * (t - 2) / 6,
        (t * t - 1) * (t - 2) / 2,
        -t * (t + 1) * (t - 2) / 2,
        t * (t * t - 1) / 6,
    )


class AggregateSolver(CavitySolver):
    """The solver for means over polygons. Its likelihood treats the ``blocks`` of polygons as independent.

    ``columns`` and ``error_variances`` have a row for each polygon of the ``supports``.
    """

    is_costly = True
    prefers_design = True

    def __init__(
        self,
        model: StationaryModel,
        supports: Supports,
        columns: Array,
        error_variances: Array,
        blocks: list[Array],
    ) -> None:
        self.model = model
        self.supports = supports
        self.columns = columns
        self.error_variances = error_variances
        self.blocks = blocks
        self.is_large = len(blocks) > 1
        self.name = "a dense Cholesky factor"
        if self.is_large:
            self.name += f" for each block of about {_BLOCK} polygons"
        self._tables: dict[int, DistanceTable] = {}

    def _condition(self, covariance: Covariance, block_index: int) -> DenseConditioning:
        """Factor the covariance of one block. Only as many tables are kept as the likelihood can need."""
        polygons = self.blocks[block_index]
        table = self._tables.get(block_index)
        if table is None:
            table = DistanceTable(self.supports.of_polygons(polygons))
            if block_index < LEARNING_BLOCKS:
                self._tables[block_index] = table
        matrix = table.matrix(covariance, self.error_variances[polygons])
        return DenseConditioning(matrix, self.columns[polygons])

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        return Gram.total(self._condition(covariance, index).gram for index in range(len(self.blocks)))

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        """Each polygon's value, less its prior mean, as predicted from the others in its block."""
        covariance = self.model.at(draw.values)
        in_block_order = Moments.join(
            self._condition(covariance, index).left_out(draw.regression)
            for index in monitor.each(range(len(self.blocks)))
        )
        return in_block_order[np.argsort(np.concatenate(self.blocks))]

    def near(self, centres: Array) -> Array:
        """The polygons with a value from which to predict within the polygons that have these ``centres``."""
        polygon_count = len(self.columns)
        if polygon_count <= _ONE_BLOCK:
            return np.arange(polygon_count)
        return np.unique(cKDTree(self.supports.centres).query(centres, _NEIGHBOUR_COUNT)[1])

    def posterior(self, draw: ParameterDraw, cells: Array, polygons: Array) -> SupportPosterior:
        """Krige the field at some positions, in lattice ``cells``, from the values of some ``polygons``.

        With K the field's covariance and A the averaging, the values have the covariance A K A′ plus their
        nugget and errors, and the covariance A K with the field.
        """
        covariance = self.model.at(draw.values)
        data = self.supports.of_polygons(polygons)
        # The targets are mostly supports of the data, and each pair of places is looked up once.
        places, labels = distinct_places(np.vstack([cells, data.cells]))
        target_places, data_places = np.split(labels, [len(cells)])
        # This noise leaves half of the diagonal in the triangle, and its transpose adds the other half.
        triangle = PointPairs(places).matrix(covariance, (covariance.least_noise - covariance.variance) / 2)
        among_places = triangle + triangle.T
        averaging = data.averaging @ sparse.identity(len(places), format="csr")[data_places]
        cross = averaging @ among_places
        independent = np.diag(self.error_variances[polygons] + covariance.nugget)
        conditioning = DenseConditioning(averaging @ cross.T + independent, self.columns[polygons])

        loadings = conditioning.whitened(cross[:, target_places])
        remaining = (
            among_places.take(target_places, axis=0).take(target_places, axis=1) - loadings.T @ loadings
        )
        return SupportPosterior(draw, loadings.T @ conditioning.white, remaining, covariance.least_noise)


@dataclass(frozen=True, eq=False)
class SupportPosterior:
    """The posterior of the field at some places, given one ``draw`` of the parameters."""

    draw: ParameterDraw
    kriged: Array
    """The simple kriging of the response and of each covariate, as place × column."""
    covariance: Array
    """The covariance of the errors of simple kriging."""
    jitter: float
    """Added to its diagonal for a draw, as polygons' means that are known exactly make it singular."""

    @property
    def joint(self) -> JointPosterior:
        """The joint posterior with the coefficients, keeping only each place's own variance."""
        places = np.arange(len(self.kriged))
        variances = self.covariance.diagonal().copy()
        return JointPosterior.of(self.draw.regression, self.kriged, (places, places), variances)

    def draw_fields(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw the field, as place × draw, given each draw of the ``coefficients`` about their prior mean.

        The draws are antithetic: the errors of the second half are those of the first, with opposite sign.
        """
        root = cholesky(self.covariance + self.jitter * np.eye(len(self.kriged)), overwrite=True)
        errors = root @ rng.standard_normal((len(root), coefficients.shape[1] // 2))
        return self.kriged[:, :1] - self.kriged[:, 1:] @ coefficients + np.hstack([errors, -errors])
