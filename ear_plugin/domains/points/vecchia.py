"""Each of many observations predicted from a few neighbours, all at once (Vecchia 1988)."""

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
from .replicates import DistinctPlaces

LIKELIHOOD_NEIGHBOURS, _LIKELIHOOD_ROWS = 20, 3072
"""An evaluation then takes tens of milliseconds, whatever the size of the data."""

_BLOCK = _LIKELIHOOD_ROWS
"""Rows to factor at once. With fewer, the steps are too short for threads to run side by side."""
_MOST_SKIPPED = 5000
"""Neighbours within a radius, which keeps a search to some seconds."""
_MOST_CARRIED = 6
"""Up to this many columns ride through the factorisation. More are cheaper to weigh afterwards."""


class _Lookup(NamedTuple):
    """Some separations, and for each block the slot among them of each pair × row.

    Padding is past the end.
    """

    geometry: Geometry
    lags: Separation
    slots: list[Array]


def _distinct(keys: Array) -> tuple[Array, Array]:
    """An index of each distinct key, and the rank of every key among those. None is negative."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_index=True, return_inverse=True)[1:]
    places = np.full(keys.max() + 1, -1)
    places[keys] = np.arange(len(keys))
    return places[places >= 0], (np.cumsum(places >= 0) - 1).take(keys)


class Conditionals:
    """``neighbours`` has a line for each of ``rows``, padded with −1.

    A separation that recurs is looked up once: on a raster, and among any points if they are ``reused``.
    """

    def __init__(self, points: Array, rows: Array, neighbours: Array, *, reused: bool = False) -> None:
        self.sets = np.vstack([neighbours.T[::-1], rows])
        self._points, self._reused, self.runs = points, reused, list(slices(len(rows), _BLOCK))
        self._kept: _Lookup | None = None

    def _lookup(self, geometry: Geometry) -> _Lookup:
        """It is kept for as long as the geometry stays."""
        if self._kept is not None and self._kept.geometry is geometry:
            return self._kept
        (first, second), sets = np.triu_indices(len(self.sets), 1), np.maximum(self.sets, 0).astype(np.int64)
        members = self._points[sets.ravel()]
        described = [one.reshape(sets.shape) for one in geometry.describe(members)]
        lags = geometry.separate([x[first] for x in described], [x[second] for x in described])
        keys = None
        if are_cells(members, geometry):
            # Opposite lags have one covariance.
            keys = np.abs(lags[0] + (2 * np.abs(lags[0]).max() + 1) * lags[1]).astype(np.int64)
        elif self._reused:
            ends = sets[first], sets[second]
            keys = np.minimum(*ends) * len(self._points) + np.maximum(*ends)
        examples, slots = (slice(None), np.arange(lags[0].size)) if keys is None else _distinct(keys.ravel())
        lags = tuple(one.ravel()[examples] for one in lags)
        slots = slots.reshape(len(first), -1)
        is_padding = self.sets < 0
        if is_padding.any():
            slots[is_padding[first] | is_padding[second]] = len(lags[0])
        self._kept = _Lookup(geometry, lags, [slots[:, run].copy() for run in self.runs])
        return self._kept

    def _factored(
        self,
        covariance: Covariance,
        columns: Array | None,
        errors: Array | None,
        keep: Callable[[Array], Array],
    ) -> Array:
        lookup = self._lookup(covariance.geometry)
        table = np.append(covariance(*lookup.lags), 0.0)
        variances = covariance.variances_at(self._points)

        def block(sets: Array, slots: Array) -> Array:
            known = np.zeros(sets.shape) if errors is None else errors[sets]
            data = np.zeros((*sets.shape, 0)) if columns is None else columns.take(sets, axis=0)
            own = variances[sets] if isinstance(variances, np.ndarray) else variances
            return keep(_cholesky(table, slots, own + covariance.noise + known, data))

        kept = np.hstack([block(self.sets[:, run], slots) for run, slots in zip(self.runs, lookup.slots)])
        if not np.isfinite(kept).all():
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")
        return kept

    def innovations(self, covariance: Covariance, columns: Array, errors: Array) -> Innovations:
        if columns.shape[1] > _MOST_CARRIED:
            weights = self._factored(covariance, None, errors, _last_row_of_inverse).T
            starts = np.arange(len(weights) + 1) * weights.shape[1]
            matrix = (weights.ravel(), np.maximum(self.sets.T, 0).ravel(), starts)
            return Innovations(
                sparse.csr_matrix(matrix, (len(weights), len(columns))) @ columns, weights[:, -1] ** -2
            )
        last = self._factored(
            covariance, columns, errors, lambda factor: factor[-1, len(factor) - 1 :].copy()
        )
        return Innovations(last[1:].T, last[0] ** 2)

    def weights(self, covariance: Covariance) -> Array:
        """For each row, the weights on the members of its set that give its whitened innovation."""
        return self._factored(covariance, None, None, _last_row_of_inverse).T


def from_nearest(
    covariance: Covariance,
    points: Array,
    columns: Array,
    errors: Array,
    rows: Array,
    count: int,
    monitor: Monitor,
    radii: Array | None = None,
) -> Innovations:
    """Each of ``rows`` given the ``count`` nearest other points, or the nearest beyond its radius."""
    tree = cKDTree(points, balanced_tree=False)

    def part(run: slice) -> Innovations:
        here = points[rows[run]]
        skipped = np.ones(len(here), dtype=int)
        if radii is not None:
            skipped = np.clip(tree.query_ball_point(here, radii[run], return_length=True), 1, _MOST_SKIPPED)
        found = tree.query(here, int(skipped.max()) + count)[1]
        others = np.take_along_axis(found, skipped[:, None] + np.arange(count), axis=1)
        others[others == len(points)] = -1
        return Conditionals(points, rows[run], others).innovations(covariance, columns, errors)

    parts = [Innovations(columns[:0], np.zeros(0)), *monitor.map(part, list(slices(len(rows), 500)))]
    return Innovations(np.vstack([x.white for x in parts]), np.concatenate([x.variance for x in parts]))


def whitener(points: Array, covariance: Covariance, count: int, monitor: Monitor) -> sparse.csr_matrix:
    """A sparse U with U′U near the inverse of the covariance of points in coarse-to-fine order."""
    rows = np.arange(len(points))
    neighbours = earlier_neighbours(points, rows, count, monitor)

    def part(run: slice) -> Array:
        return Conditionals(points, rows[run], neighbours[run]).weights(covariance)

    weights = np.vstack(list(monitor.map(part, list(slices(len(rows), 8192)))))
    members = np.maximum(np.column_stack([neighbours[:, ::-1], rows]), 0)
    return sparse.csr_matrix(
        (weights.ravel(), members.ravel(), np.arange(len(rows) + 1) * members.shape[1]), (len(rows),) * 2
    )


def _last_row_of_inverse(factor: Array) -> Array:
    row = np.zeros(factor.shape[1:])
    row[-1] = 1 / factor[-1, -1]
    for j in range(len(row) - 2, -1, -1):
        row[j] = -np.einsum("ir,ir->r", factor[j, j + 1 :], row[j + 1 :]) / factor[j, j]
    return row


def _cholesky(table: Array, slots: Array, own: Array, columns: Array) -> Array:
    """Factor many small matrices, which run along the last axis, with the data as extra rows.

    Their entries are at the ``slots`` of the ``table``, apart from each member's ``own`` variance.
    The result is column × row × matrix. Its last column holds the SD of the last member given the others, and
    its whitened data.
    """
    size, count = own.shape
    factor = np.empty((size, size + columns.shape[2], count))
    factor[:, size:] = columns.transpose(0, 2, 1)
    start, explained = 0, np.empty(factor.shape[1:])
    with np.errstate(all="ignore"):
        for j in range(size):
            column = factor[j, j:]
            column[0] = own[j]
            table.take(slots[start : start + size - j - 1], out=column[1 : size - j], mode="wrap")
            start += size - j - 1
            column -= np.einsum("kir,kr->ir", factor[:j, j:], factor[:j, j], out=explained[j:])
            column *= 1 / np.sqrt(column[0])
    return factor


@dataclass(frozen=True, eq=False)
class OrderedSites:
    """Points in coarse-to-fine order: ``points`` is the given ones taken in ``order``."""

    order: Array
    points: Array
    levels: Array

    @classmethod
    def arrange(cls, points: Array, monitor: Monitor = QUIET) -> OrderedSites:
        levels = coarseness(points, 0, monitor)
        order = coarse_to_fine(points, levels)
        return cls(order, points[order], levels[order])

    def stratified(self, most: int) -> Array:
        """At most so many rows, shared equally among the levels; those with few points are taken whole."""
        counts = np.unique(-self.levels, return_counts=True)[1]
        ranked = np.sort(counts)
        quota = int(np.max((most - np.cumsum(ranked) + ranked) / np.arange(len(ranked), 0, -1)))
        return np.concatenate(
            [start + spread_evenly(count, quota) for start, count in zip(np.cumsum(counts) - counts, counts)]
        )

    @cached_property
    def sample(self) -> tuple[Array, Conditionals]:
        """The rows of the likelihood. The coarse levels, which alone tell of long ranges, count fully."""
        rows = self.stratified(_LIKELIHOOD_ROWS)
        neighbours = earlier_neighbours(self.points, rows, LIKELIHOOD_NEIGHBOURS)
        return rows, Conditionals(self.points, rows, neighbours, reused=True)


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The distinct ``places`` of some points, in the coarse-to-fine order of ``sites``."""

    places: DistinctPlaces
    sites: OrderedSites

    @classmethod
    def of(cls, places: DistinctPlaces, monitor: Monitor = QUIET) -> Arrangement:
        sites = OrderedSites.arrange(places.points, monitor)
        return cls(places.reordered(sites.order), sites)
