"""Observations that share a place inform the field only through their weighted mean.

With precisions w, the likelihood is exactly that of the places' means, whose noise variance is 1 / Σ w, times
that of the independent scatter about those means. So a solver need only see each place once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import ALL, Array, Rows
from ...covariances.covariance import Covariance
from ...geometry.coordinates import distinct_places
from ...linalg.moments import Moments
from ...linalg.regression import CoefficientPosterior, Gram, Innovations


@dataclass(frozen=True, eq=False)
class DistinctPlaces:
    """The distinct ``points`` of some observations, and in ``labels`` the index of each observation's."""

    points: Array
    labels: Array

    @classmethod
    def of(cls, points: Array) -> DistinctPlaces:
        """The places sorted by y and then x, as a raster's cells are, whatever the observations' order."""
        reversed_places, labels = distinct_places(points[:, ::-1])
        return cls(reversed_places[:, ::-1].copy(), labels)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def has_replicates(self) -> bool:
        return len(self.labels) > len(self.points)

    def reordered(self, order: Array) -> DistinctPlaces:
        """The same places taken in this ``order``, with labels to match."""
        return DistinctPlaces(self.points[order], np.argsort(order)[self.labels])


@dataclass(frozen=True, eq=False)
class PlaceMeans:
    """A solver's data, reduced to one weighted mean for each place."""

    columns: Array
    errors: Array
    """Each mean's noise variance, less the covariance's own. It is negative if averaging reduced that."""


class Replicates:
    """Converts between observations and the means at their ``places``.

    ``columns`` and the known error variances ``errors`` have a row for each observation. The weights depend
    on the nugget, so most methods take the covariance.
    """

    def __init__(self, places: DistinctPlaces, columns: Array, errors: Array | float) -> None:
        self.places = places
        self.columns = columns
        self.errors = np.broadcast_to(errors, len(columns))
        self._fixed_means: PlaceMeans | None = None
        """If no place has two observations, the means are just the observations in the places' order."""
        if not places.has_replicates:
            rows = np.argsort(places.labels)
            self._fixed_means = PlaceMeans(columns[rows], self.errors[rows])

    def _precisions(self, covariance: Covariance) -> tuple[Array, Array]:
        """The precision of each observation, and that of each place's mean."""
        precisions = 1 / (covariance.noise + self.errors)
        return precisions, np.bincount(self.places.labels, precisions)

    def means(self, covariance: Covariance) -> PlaceMeans:
        """The mean of each column at each place, weighted by precision."""
        if self._fixed_means is not None:
            return self._fixed_means
        precisions, place_precisions = self._precisions(covariance)
        labels = self.places.labels
        means = [np.bincount(labels, precisions * column) / place_precisions for column in self.columns.T]
        noise = np.maximum(1 / place_precisions, covariance.least_noise)
        return PlaceMeans(np.column_stack(means), noise - covariance.noise)

    def scatter(self, covariance: Covariance, means: PlaceMeans, counted: Rows = ALL) -> Gram:
        """The likelihood's terms for the scatter about the ``means``, at the ``counted`` places."""
        if self._fixed_means is not None:
            return Gram.total([])
        precisions, place_precisions = self._precisions(covariance)
        rows = self.rows_at(counted)
        precisions = precisions[rows]
        deviations = self.columns[rows] - means.columns[self.places.labels[rows]]
        log_det = np.log(place_precisions[counted]).sum() - np.log(precisions).sum()
        # For Fisher's information: each observation but a place's first tells of the noise, through an error
        # that no parameter moves. So only the variance of its innovation matters.
        variances = 1 / precisions[self._is_repeat[rows]]
        innovations = Innovations(np.zeros((len(variances), deviations.shape[1])), variances)
        return Gram(log_det, (precisions * deviations.T) @ deviations, len(variances), (innovations,))

    @cached_property
    def _is_repeat(self) -> Array:
        """Whether each observation has an earlier one at its place."""
        _, first_rows = np.unique(self.places.labels, return_index=True)
        is_repeat = np.ones(len(self.columns), dtype=bool)
        is_repeat[first_rows] = False
        return is_repeat

    def third_cumulants(self, covariance: Covariance, thirds: Array) -> Array:
        """The third cumulants of the means' errors, from ``thirds``, those of the observations' errors."""
        precisions, place_precisions = self._precisions(covariance)
        return np.bincount(self.places.labels, precisions**3 * thirds) / place_precisions**3

    def rows_at(self, places: Rows) -> Array:
        """The rows of the observations that were made at some places."""
        is_chosen = np.zeros(len(self.places), dtype=bool)
        is_chosen[places] = True
        return np.flatnonzero(is_chosen[self.places.labels])

    def solved_by_observation(
        self, covariance: Covariance, solved: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """V⁻¹ columns and the diagonal of V⁻¹, where V is the covariance of all the observations.

        ``solved`` and ``diagonal`` are the same for the means, repeated for each observation at their place.
        An observation with the precision w, which is a share s of its place's, gets w (y − ȳ) + s · solved
        and w (1 − s) + s² · diagonal.
        """
        precisions, place_precisions = self._precisions(covariance)
        labels = self.places.labels
        deviations = self.columns - self.means(covariance).columns[labels]
        shares = precisions / place_precisions[labels]
        observation_solved = precisions[:, None] * deviations + shares[:, None] * solved
        observation_diagonal = precisions * (1 - shares) + shares**2 * diagonal
        return observation_solved, observation_diagonal

    def left_out(
        self,
        covariance: Covariance,
        regression: CoefficientPosterior,
        rows: Rows,
        place_errors: Array,
        place_variances: Array,
        *,
        whole_place: bool = False,
    ) -> Moments:
        """Predict the observations in ``rows`` from the others.

        For each of them, ``place_errors`` has the error of predicting its place's mean from other places, and
        ``place_variances`` has that error's variance. The other observations at its own place are used too,
        by the formulas of ``solved_by_observation``, unless the ``whole_place`` is held out.
        """
        precisions, place_precisions = self._precisions(covariance)
        labels = self.places.labels[rows]
        precisions = precisions[rows]
        place_precisions = place_precisions[labels]
        response = self.columns[rows, 0]
        deviations = regression.residuals(self.columns[rows] - self.means(covariance).columns[labels])
        if whole_place:
            variances = place_variances + 1 / precisions - 1 / place_precisions
            return Moments(response - deviations - place_errors, variances)
        shares = precisions / place_precisions
        solved = precisions * deviations + shares * place_errors / place_variances
        diagonal = precisions * (1 - shares) + shares**2 / place_variances
        return Moments(response - solved / diagonal, 1 / diagonal)
