"""Each of many observations predicted from a few neighbours, all at once (Vecchia 1988)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array, slices, spread_evenly
from ..covariances.separation import STATIONARY, Geometry, Separation
from ..covariances.stationary import Covariance
from ..lattices.ordering import coarse_to_fine, coarseness, earlier_neighbours, square_keys
from ..portable import ALL_CORES
from ..progress import QUIET, Monitor
from .algebra import Gram
from .replicates import Places

LIKELIHOOD_NEIGHBOURS, _LIKELIHOOD_ROWS = 20, 3072
"""An evaluation then takes tens of milliseconds, whatever the size of the data."""

_BLOCK = 1024
_MOST_SKIPPED = 5000
"""Neighbours within a radius, which keeps a search to some seconds."""
_MOST_CARRIED = 6
"""Up to this many columns ride through the factorisation. More are cheaper to weigh afterwards."""


@dataclass(frozen=True, eq=False)
class Innovations:
    """For each row, its columns less their prediction and over its SD, and the prediction's variance."""

    white: Array
    variance: Array

    @property
    def errors(self) -> Array:
        """Those of the first column."""
        return self.white[:, 0] * np.sqrt(self.variance)

    @property
    def gram(self) -> Gram:
        return Gram(np.log(self.variance).sum(), self.white.T @ self.white, len(self.white))


class Conditionals:
    """``neighbours`` has a line for each of ``rows``, padded with −1."""

    def __init__(self, points: Array, rows: Array, neighbours: Array) -> None:
        self.sets = np.vstack([neighbours.T[::-1], rows])
        self._ends = first, second = np.triu_indices(len(self.sets), 1)
        self._points, self.runs = points, list(slices(len(rows), _BLOCK))
        self._padding = [
            np.nonzero((self.sets[first, run] < 0) | (self.sets[second, run] < 0)) for run in self.runs
        ]
        self._geometry: Geometry | None = None
        self._lags: list[Separation] = []
        self._slots: list[Array] = []

    def _separate(self, geometry: Geometry) -> None:
        """The separations are kept for as long as the geometry stays."""
        if geometry is self._geometry:
            return
        (first, second), members = self._ends, self._points[self.sets.ravel()]
        described = [one.reshape(self.sets.shape) for one in geometry.describe(members)]
        self._lags, self._slots = (
            [
                geometry.separate([x[first, run] for x in described], [x[second, run] for x in described])
                for run in self.runs
            ],
            [],
        )
        if geometry is STATIONARY and members.shape[1] == 2 and np.array_equal(members, np.round(members)):
            self._share_lags()
        self._geometry = geometry

    def _share_lags(self) -> None:
        """On a raster few lags are distinct, so each is looked up once."""
        pairs = np.concatenate([np.column_stack([dx.ravel(), dy.ravel()]) for dx, dy, _ in self._lags])
        _, examples, slots = np.unique(np.abs(square_keys(pairs)), return_index=True, return_inverse=True)
        ends = np.cumsum([dx.size for dx, _, _ in self._lags])
        self._slots = [
            part.reshape(dx.shape) for part, (dx, _, _) in zip(np.split(slots, ends[:-1]), self._lags)
        ]
        self._lags = [Separation(pairs[examples, 0], pairs[examples, 1])]

    def _factored(
        self,
        covariance: Covariance,
        columns: Array | None,
        errors: Array | None,
        keep: Callable[[Array], Array],
    ) -> Array:
        self._separate(covariance.geometry)
        table = covariance(*self._lags[0]) if self._slots else None

        def block(index: int) -> Array:
            between = covariance(*self._lags[index]) if table is None else table.take(self._slots[index])
            between[self._padding[index]] = 0
            sets = self.sets[:, self.runs[index]]
            known = np.zeros(sets.shape) if errors is None else errors[sets]
            own = covariance.variance + covariance.noise + known
            return keep(
                _cholesky(between, own, np.zeros((*sets.shape, 0)) if columns is None else columns[sets])
            )

        kept = np.hstack([block(index) for index in range(len(self.runs))])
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
    tree, parts = cKDTree(points, balanced_tree=False), [Innovations(columns[:0], np.zeros(0))]
    for run in monitor.each(list(slices(len(rows), 500))):
        here = points[rows[run]]
        skipped = np.ones(len(here), dtype=int)
        if radii is not None:
            skipped = np.clip(tree.query_ball_point(here, radii[run], return_length=True), 1, _MOST_SKIPPED)
        found = tree.query(here, int(skipped.max()) + count, **ALL_CORES)[1]
        others = np.take_along_axis(found, skipped[:, None] + np.arange(count), axis=1)
        others[others == len(points)] = -1
        parts.append(Conditionals(points, rows[run], others).innovations(covariance, columns, errors))
    return Innovations(np.vstack([x.white for x in parts]), np.concatenate([x.variance for x in parts]))


def whitener(points: Array, covariance: Covariance, count: int, monitor: Monitor) -> sparse.csr_matrix:
    """A sparse U with U′U near the inverse of the covariance of points in coarse-to-fine order."""
    rows = np.arange(len(points))
    neighbours = earlier_neighbours(points, rows, count, monitor.span(0, 0.4))
    runs = list(slices(len(rows), 16384))
    parts = (Conditionals(points, rows[run], neighbours[run]) for run in monitor.span(0.4, 1).each(runs))
    weights = np.vstack([part.weights(covariance) for part in parts])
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


def _cholesky(between: Array, own: Array, columns: Array) -> Array:
    """Factor many small matrices, which run along the last axis, with the data as extra rows.

    The result is column × row × matrix. Its last column holds the SD of the last member given the others, and
    its whitened data.
    """
    size, count = own.shape
    factor = np.empty((size, size + columns.shape[2], count))
    factor[:, size:] = columns.transpose(0, 2, 1)
    start = 0
    with np.errstate(all="ignore"):
        for j in range(size):
            column = factor[j, j:]
            column[0], column[1 : size - j] = own[j], between[start : start + size - j - 1]
            start += size - j - 1
            column -= np.einsum("kir,kr->ir", factor[:j, j:], factor[:j, j])
            column *= column[0] ** -0.5
    return factor


@dataclass(frozen=True, eq=False)
class Sites:
    """Points in coarse-to-fine order: ``points`` is the given ones taken in ``order``."""

    order: Array
    points: Array
    levels: Array

    @classmethod
    def arrange(cls, points: Array, monitor: Monitor = QUIET) -> Sites:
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
        return rows, Conditionals(
            self.points, rows, earlier_neighbours(self.points, rows, LIKELIHOOD_NEIGHBOURS)
        )


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The distinct ``places`` of some points, in the coarse-to-fine order of ``sites``."""

    places: Places
    sites: Sites

    @classmethod
    def of(cls, places: Places, monitor: Monitor = QUIET) -> Arrangement:
        sites = Sites.arrange(places.points, monitor)
        return cls(places.reordered(sites.order), sites)
