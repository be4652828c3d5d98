"""Predicts each of many observations from a few neighbours, all at once (Vecchia 1988).

A joint density is the product of each value's density given the earlier ones. Vecchia's approximation
conditions each on only the nearest of those. The points are ordered from coarse to fine, so that the early
ones carry the long ranges.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ...arrays import Array, slices, spread_evenly
from ...covariances.covariance import Covariance
from ...covariances.separation import Geometry, Separation, are_cells
from ...geometry.ordering import coarse_to_fine, coarseness, earlier_neighbours
from ...linalg.regression import Innovations
from ...progress import QUIET, Monitor
from .batched_cholesky import factor_batch, last_row_of_inverse, last_sd_and_data
from .replicates import DistinctPlaces

LIKELIHOOD_NEIGHBOURS = 20
_LIKELIHOOD_ROWS = 3072
"""With so many rows and neighbours, a likelihood takes tens of milliseconds, however large the data."""
ROWS_AT_ONCE = 8192
"""A pass over all of a large data set holds the separations within so many conditioning sets at a time."""
_ROWS_PER_BLOCK = _LIKELIHOOD_ROWS
"""Rows to factor together. With fewer, the steps are too short for threads to run side by side."""
_ROWS_PER_SEARCH = 500
_MOST_SKIPPED = 5000
"""At most so many neighbours are held out within a radius, which keeps a search to some seconds."""
_MOST_CARRIED_COLUMNS = 6
"""Up to this many columns are whitened during the factorisation. More are cheaper to weight afterwards."""


class _SeparationTable(NamedTuple):
    """The separations at which the covariance is needed, under one ``geometry``."""

    geometry: Geometry
    separations: Separation
    slots: list[Array]
    """For each block, the index of each separation, as pair × row. A pair with padding is past the end."""


def _distinct_keys(keys: Array) -> tuple[Array, Array]:
    """The index of one example of each distinct key, and the rank of every key among the distinct ones.

    The keys must not be negative. Unless they are sparse, a table of all possible keys saves a sort.
    """
    if keys.max() > 8 * len(keys):
        _, examples, ranks = np.unique(keys, return_index=True, return_inverse=True)
        return examples, ranks
    example_of_key = np.full(keys.max() + 1, -1)
    example_of_key[keys] = np.arange(len(keys))
    is_present = example_of_key >= 0
    return example_of_key[is_present], (np.cumsum(is_present) - 1).take(keys)


class VecchiaConditionals:
    """The distribution of each of ``points[rows]`` given its neighbours, under any covariance.

    ``neighbours`` is row × neighbour, with the nearest first, and is padded with −1. On a raster, a
    separation that recurs is evaluated only once. Among other points, finding those that recur is worth its
    cost only if the object is to be ``reused`` for many covariances.
    """

    def __init__(self, points: Array, rows: Array, neighbours: Array, *, reused: bool = False) -> None:
        self._points = points
        self._is_reused = reused
        self._sets = np.vstack([neighbours.T[::-1], rows])
        """The conditioning sets, as member × row: the neighbours from far to near, and the row itself."""
        self._blocks = list(slices(len(rows), _ROWS_PER_BLOCK))
        self._table: _SeparationTable | None = None

    def innovations(self, covariance: Covariance, columns: Array, errors: Array) -> Innovations:
        """The errors of predicting the ``columns`` at each row from its neighbours.

        ``columns`` and the known error variances ``errors`` have an entry for each of all the points.
        """
        if columns.shape[1] > _MOST_CARRIED_COLUMNS:
            weights = self.weights(covariance, errors)
            white = _weight_matrix(weights, self._sets.T, len(columns)) @ columns
            # A row's weight on itself is one over the SD of its error.
            return Innovations(white, weights[:, -1] ** -2)
        sd_and_data = self._factor(covariance, columns, errors, last_sd_and_data)
        return Innovations(sd_and_data[1:].T, sd_and_data[0] ** 2)

    def weights(self, covariance: Covariance, errors: Array | None = None) -> Array:
        """The weights on the members of each row's set that give its standardised error, as row × member."""
        return self._factor(covariance, None, errors, last_row_of_inverse).T

    def _factor(
        self,
        covariance: Covariance,
        columns: Array | None,
        errors: Array | None,
        extract: Callable[[Array], Array],
    ) -> Array:
        """Factor the covariance of every set, block by block, and keep only what ``extract`` takes of it."""
        table = self._table
        if table is None or table.geometry is not covariance.geometry:
            table = self._tabulate_separations(covariance.geometry)
            self._table = table
        # Padding takes the last entry, which makes it independent of the real members.
        covariances = np.append(covariance(*table.separations), 0.0)
        variances = covariance.variances_at(self._points)

        def factor_block(block: slice, slots: Array) -> Array:
            sets = self._sets[:, block]
            known_errors = np.zeros(sets.shape) if errors is None else errors[sets]
            data = np.zeros((*sets.shape, 0)) if columns is None else columns.take(sets, axis=0)
            field_variances = variances[sets] if isinstance(variances, np.ndarray) else variances
            diagonals = field_variances + covariance.noise + known_errors
            return extract(factor_batch(covariances, slots, diagonals, data))

        extracted = np.hstack([factor_block(block, slots) for block, slots in zip(self._blocks, table.slots)])
        if not np.isfinite(extracted).all():
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        return extracted

    def _tabulate_separations(self, geometry: Geometry) -> _SeparationTable:
        """The separations between every two members of each set, without the repeats that can be found."""
        first, second = np.triu_indices(len(self._sets), 1)
        sets = np.maximum(self._sets, 0).astype(np.int64)
        members = self._points[sets.ravel()]
        attributes = [attribute.reshape(sets.shape) for attribute in geometry.describe(members)]
        separations = geometry.separate(
            [attribute[first] for attribute in attributes], [attribute[second] for attribute in attributes]
        )

        # Pairs with the same key have the same covariance.
        keys = None
        if are_cells(members, geometry):
            # Opposite lags share a key.
            width = 2 * np.abs(separations[0]).max() + 1
            keys = np.abs(separations[0] + width * separations[1]).astype(np.int64)
        elif self._is_reused:
            ends = sets[first], sets[second]
            keys = np.minimum(*ends) * len(self._points) + np.maximum(*ends)

        separations = tuple(component.ravel() for component in separations)
        slots: Array
        if keys is None:
            slots = np.arange(len(separations[0]))
        else:
            examples, slots = _distinct_keys(keys.ravel())
            separations = tuple(component[examples] for component in separations)
        slots = slots.reshape(len(first), -1)
        is_padding = self._sets < 0
        if is_padding.any():
            slots[is_padding[first] | is_padding[second]] = len(separations[0])
        return _SeparationTable(geometry, separations, [slots[:, block].copy() for block in self._blocks])


def _weight_matrix(weights: Array, members: Array, point_count: int) -> sparse.csr_matrix:
    """A sparse row × point matrix, from row × member arrays. Padding has no weight, and goes to point 0."""
    row_count, set_size = weights.shape
    row_starts = np.arange(row_count + 1) * set_size
    entries = weights.ravel(), np.maximum(members, 0).ravel(), row_starts
    return sparse.csr_matrix(entries, (row_count, point_count))


def errors_from_nearest(
    covariance: Covariance,
    points: Array,
    columns: Array,
    errors: Array,
    rows: Array,
    count: int,
    monitor: Monitor,
    radii: Array | None = None,
) -> Innovations:
    """The errors of predicting each of ``points[rows]`` from the ``count`` nearest others, in any order.

    If ``radii`` are given, the points within each row's radius are held out with it.
    """
    tree = cKDTree(points, balanced_tree=False)

    def predict_batch(batch: slice) -> Innovations:
        targets = points[rows[batch]]
        if radii is None:
            skipped_counts = np.ones(len(targets), dtype=int)
        else:
            within_radius = tree.query_ball_point(targets, radii[batch], return_length=True)
            skipped_counts = np.clip(within_radius, 1, _MOST_SKIPPED)
        _, nearest = tree.query(targets, int(skipped_counts.max()) + count)
        neighbours = np.take_along_axis(nearest, skipped_counts[:, None] + np.arange(count), axis=1)
        # The tree gives this index once it has run out of points.
        neighbours[neighbours == len(points)] = -1
        return VecchiaConditionals(points, rows[batch], neighbours).innovations(covariance, columns, errors)

    by_batch = [Innovations(columns[:0], np.zeros(0))]
    by_batch += monitor.map(predict_batch, list(slices(len(rows), _ROWS_PER_SEARCH)))
    white = np.vstack([innovations.white for innovations in by_batch])
    return Innovations(white, np.concatenate([innovations.variance for innovations in by_batch]))


def whitener(points: Array, covariance: Covariance, count: int, monitor: Monitor) -> sparse.csr_matrix:
    """A sparse lower triangular U, such that U′U is near the inverse of the points' covariance.

    The ``points`` are in coarse-to-fine order, and each is conditioned on ``count`` earlier ones.
    """
    rows = np.arange(len(points))
    neighbours = earlier_neighbours(points, rows, count, monitor)

    def batch_weights(batch: slice) -> Array:
        return VecchiaConditionals(points, rows[batch], neighbours[batch]).weights(covariance)

    weights = np.vstack(list(monitor.map(batch_weights, list(slices(len(rows), ROWS_AT_ONCE)))))
    return _weight_matrix(weights, np.column_stack([neighbours[:, ::-1], rows]), len(points))


class LikelihoodSample(NamedTuple):
    """The ``rows`` whose conditional densities make up the likelihood. Any point may be their neighbour."""

    rows: Array
    conditionals: VecchiaConditionals


@dataclass(frozen=True, eq=False)
class OrderedSites:
    """Points in coarse-to-fine order."""

    order: Array
    """The original index of each of the ordered points."""
    points: Array
    levels: Array
    """Each ordered point's level of ``coarseness``. They fall from the first to the last."""

    @classmethod
    def arrange(cls, points: Array, monitor: Monitor = QUIET) -> OrderedSites:
        """Put ``points``, which are in lattice cells, in order."""
        levels = coarseness(points, 0, monitor)
        order = coarse_to_fine(points, levels)
        return cls(order, points[order], levels[order])

    def stratified_rows(self, most: int) -> Array:
        """At most so many rows, shared equally among the levels; those with few points are taken whole."""
        _, counts = np.unique(-self.levels, return_counts=True)
        # If the k smallest levels are taken whole, the others share what is left. The best k sets the quota.
        rising_counts = np.sort(counts)
        left_over = most - np.cumsum(rising_counts) + rising_counts
        sharing_levels = np.arange(len(counts), 0, -1)
        quota = int(np.max(left_over / sharing_levels))
        starts = np.cumsum(counts) - counts
        return np.concatenate([start + spread_evenly(count, quota) for start, count in zip(starts, counts)])

    @cached_property
    def likelihood_sample(self) -> LikelihoodSample:
        """A sample from all levels, in which the coarse ones, which alone show long ranges, count fully."""
        rows = self.stratified_rows(_LIKELIHOOD_ROWS)
        neighbours = earlier_neighbours(self.points, rows, LIKELIHOOD_NEIGHBOURS)
        return LikelihoodSample(rows, VecchiaConditionals(self.points, rows, neighbours, reused=True))


@dataclass(frozen=True, eq=False)
class OrderedPlaces:
    """The distinct ``places`` of some observations, in the coarse-to-fine order of ``sites``."""

    places: DistinctPlaces
    sites: OrderedSites

    @classmethod
    def of(cls, places: DistinctPlaces, monitor: Monitor = QUIET) -> OrderedPlaces:
        sites = OrderedSites.arrange(places.points, monitor)
        return cls(places.reordered(sites.order), sites)
