"""Observations that share a place tell of the field only through their weighted mean.

With precisions w, the likelihood is exactly that of the places' means, whose noise variance is 1 / Σ w, times
that of the independent scatter about those means. So a solver need only see each place once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Rows
from ...covariances.covariance import Covariance
from ...geometry.coordinates import distinct_places
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram, Innovations


@dataclass(frozen=True, eq=False)
class DistinctPlaces:
    """Distinct ``points``, in an order that does not depend on the rows'. ``labels`` gives each row's."""

    points: Array
    labels: Array

    @classmethod
    def of(cls, points: Array) -> DistinctPlaces:
        """They run row by row, as a raster's cells do."""
        places, labels = distinct_places(points[:, ::-1])
        return cls(places[:, ::-1].copy(), labels)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def has_replicates(self) -> bool:
        return len(self.labels) > len(self.points)

    def reordered(self, order: Array) -> DistinctPlaces:
        return DistinctPlaces(self.points[order], np.argsort(order)[self.labels])


@dataclass(frozen=True, eq=False)
class PlaceMeans:
    """``columns`` and ``errors`` are a solver's, with a row per place.

    As ever, a row's noise is the covariance's plus its error; so the error of a mean may be negative.
    """

    columns: Array
    errors: Array


class Replicates:
    """``columns`` and the known error variances ``errors`` have a row per observation."""

    def __init__(self, places: DistinctPlaces, columns: Array, errors: Array | float) -> None:
        self.places, self.columns = places, columns
        self.errors = np.broadcast_to(errors, len(columns))
        self._single: PlaceMeans | None = None
        if not places.has_replicates:
            rows = np.argsort(places.labels)
            self._single = PlaceMeans(columns[rows], self.errors[rows])

    def _precisions(self, covariance: Covariance) -> tuple[Array, Array]:
        """Of each observation, and of each place's mean."""
        precisions = 1 / (covariance.noise + self.errors)
        return precisions, np.bincount(self.places.labels, precisions)

    def means(self, covariance: Covariance) -> PlaceMeans:
        if self._single is not None:
            return self._single
        own, total = self._precisions(covariance)
        means = np.column_stack([np.bincount(self.places.labels, own * x) / total for x in self.columns.T])
        return PlaceMeans(means, np.maximum(1 / total, covariance.least_noise) - covariance.noise)

    def scatter(
        self, covariance: Covariance, means: PlaceMeans, counted: Array | slice = slice(None)
    ) -> Gram:
        """The likelihood of the scatter about the means, at the ``counted`` places."""
        if self._single is not None:
            return Gram.total([])
        own, total = self._precisions(covariance)
        rows = self.rows_at(counted)
        own, within = own[rows], self.columns[rows] - means.columns[self.places.labels[rows]]
        log_det = np.log(total[counted]).sum() - np.log(own).sum()
        # Each row but a place's first tells of the noise, through an error that no parameter moves.
        repeats = 1 / own[self._is_repeat[rows]]
        innovations = Innovations(np.zeros((len(repeats), within.shape[1])), repeats)
        return Gram(log_det, (own * within.T) @ within, len(repeats), (innovations,))

    @cached_property
    def _is_repeat(self) -> Array:
        found = np.ones(len(self.columns), dtype=bool)
        found[np.unique(self.places.labels, return_index=True)[1]] = False
        return found

    def thirds(self, covariance: Covariance, thirds: Array) -> Array:
        """The third cumulants of the means' errors, from those of the observations'."""
        own, total = self._precisions(covariance)
        return np.bincount(self.places.labels, own**3 * thirds) / total**3

    def rows_at(self, places: Array | slice) -> Array:
        """The observations made at some places."""
        is_chosen = np.zeros(len(self.places), dtype=bool)
        is_chosen[places] = True
        return np.flatnonzero(is_chosen[self.places.labels])

    def solved_by_row(
        self, covariance: Covariance, rows: Array | slice, solved: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """V⁻¹ columns and the diagonal of V⁻¹ at some rows, from the same for the means at their places."""
        (own, total), labels = self._precisions(covariance), self.places.labels[rows]
        own, within = own[rows], self.columns[rows] - self.means(covariance).columns[labels]
        share = own / total[labels]
        return own[:, None] * within + share[:, None] * solved, own * (1 - share) + share**2 * diagonal

    def left_out(
        self,
        covariance: Covariance,
        regression: CoefficientPosterior,
        rows: Rows,
        misses: Array,
        variances: Array,
        *,
        whole: bool = False,
    ) -> Moments:
        """Some observations as predicted from the others, given the errors of predicting their places' means.

        If the ``whole`` place is left out, its other observations are not used.
        """
        (own, total), labels = self._precisions(covariance), self.places.labels[rows]
        own, total = own[rows], total[labels]
        within = regression.residuals(self.columns[rows] - self.means(covariance).columns[labels])
        if whole:
            return Moments(self.columns[rows, 0] - within - misses, variances + 1 / own - 1 / total)
        share = own / total
        precision = own * (1 - share) + share**2 / variances
        return Moments(
            self.columns[rows, 0] - (own * within + share * misses / variances) / precision, 1 / precision
        )
