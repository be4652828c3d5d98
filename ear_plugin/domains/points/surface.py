"""The posterior of a field at scattered points, and its cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import ALL, Array, sample_indices
from ...checks.residuals import with_variogram
from ...findings import figure
from ...fitting.domain import InferenceResult, LinearPredictor, MappedSites, Surface, with_iid_effect
from ...geometry.footprint import Footprint
from ...linalg.moments import Moments
from ...progress import Monitor
from ...results.fit import Fit
from .solver import PointPredictor, PointSolver

if TYPE_CHECKING:
    from .scattered import ScatteredDomain

_MATCHED_COUNT = 300
"""The mean variance at so many places on the map is compared with that of as many held-out values."""
_STRETCHES = (1.0, 1.5, 2.25, 3.4, 5.0)
"""The factors on the distances of cross-validation that are tried, in turn."""
_MATCH_TOLERANCE = 0.1
"""Stretching stops once the held-out variance is short of the map's by less than this, on a log scale."""
_LEAST_LATENT_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class PointSurface(Surface):
    """The posterior of η anywhere in a field that was fitted to points.

    Points along tracks or in clusters predict each other better than they predict the map. So there,
    cross-validation holds out each value's near neighbours with it.
    """

    facts: dict[str, str]
    domain: ScatteredDomain
    eta: LinearPredictor
    inferred: InferenceResult
    predictor: PointPredictor
    notes: tuple[str, ...] = ()

    def predict(self, targets: Array, matrix: Array, monitor: Monitor) -> tuple[Moments, Array]:
        """η at ``targets``, in cells, with these encoded covariates; and the factor on the noise there."""
        surface, noise_factors = self.predictor.predict(targets, matrix, monitor)
        design = self.inferred.design
        return surface.plus(design.baseline(matrix), design.extrapolation_variance(matrix)), noise_factors

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        if self.domain.is_raster:
            # The cells of a raster are mapped tile by tile, and not by this predictor.
            return None
        surface, noise_factors = self.predict(self.domain.cells[sites], self.eta.matrix[sites], monitor)
        return MappedSites(surface, self.inferred.noise * noise_factors)

    def at_data(self, monitor: Monitor) -> Array | Moments:
        if self.inferred.latent is not None:
            return self.inferred.latent.eta
        observed = self.eta.observed
        surface, _ = self.predict(self.domain.cells[observed], self.eta.matrix[observed], monitor)
        return with_iid_effect(surface, self.inferred.gaussian.data, ALL, self.inferred.noise)

    @cached_property
    def _uneven_footprint(self) -> Footprint | None:
        """The points' footprint if they lie along tracks or in clusters, and otherwise None."""
        if self.domain.is_raster:
            return None
        footprint = Footprint.of(self.domain.cells[self.eta.observed])
        return footprint if footprint.is_uneven else None

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments]:
        observed_sites = np.flatnonzero(self.eta.observed)
        eligible = self.domain.surrounded
        if eligible is None:
            eligible = np.arange(len(observed_sites))
        gaps = None
        if self._uneven_footprint is not None:
            gaps = self._matched_gaps(self._uneven_footprint, monitor.silent())
        rows, predicted = self.predictor.left_out(eligible, gaps, monitor)
        sites = observed_sites[rows]
        return sites, predicted.plus(self.inferred.design.baseline(self.eta.matrix[sites]))

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments | None:
        """η at some sites with their neighbours held out too, or None if the points are evenly spread."""
        if self._uneven_footprint is None:
            return None
        centre = self.inferred.central(PointSolver)
        predictor = centre.solver.predictor(centre.draw, [centre], monitor.silent())
        # The row of each site among the observations, or −1 if it has none.
        site_rows = np.where(self.eta.observed[sites], np.cumsum(self.eta.observed)[sites] - 1, -1)
        rows, predicted = predictor.left_out(site_rows[site_rows >= 0], self._uneven_footprint.gaps, monitor)
        # The predictions are of pseudo-observations, whose own error is no part of η.
        variance = np.maximum(predicted.variance - centre.data.variance[rows], _LEAST_LATENT_VARIANCE)
        in_site_order = Moments(predicted.mean, variance)[np.argsort(rows)]
        latent = in_site_order.scattered(np.isin(site_rows, rows))
        return latent.plus(self.inferred.design.baseline(self.eta.matrix[sites]))

    def _matched_gaps(self, footprint: Footprint, monitor: Monitor) -> Array:
        """The map's distances from the data, stretched until held-out values are as uncertain as the map.

        Distance alone is not enough, as a step along a track can tell far more than the same step across it.
        """
        exact_rows = np.flatnonzero(self.inferred.gaussian.data.variance == 0)
        if not len(exact_rows):
            return footprint.gaps
        # Sorting by position makes the choice independent of the order of the rows.
        by_position = exact_rows[np.lexsort(self.domain.cells[self.eta.observed][exact_rows].T)]
        held_out_rows = by_position[sample_indices(len(exact_rows), _MATCHED_COUNT)]
        map_variance = self._mean_variance_on_map(footprint, monitor)

        best_stretch = 1.0
        least_mismatch = np.inf
        for stretch in _STRETCHES:
            _, predicted = self.predictor.left_out(held_out_rows, stretch * footprint.gaps, monitor)
            log_ratio = np.log(predicted.variance.mean() / map_variance)
            if abs(log_ratio) < least_mismatch:
                best_stretch = stretch
                least_mismatch = abs(log_ratio)
            if log_ratio > -_MATCH_TOLERANCE:
                break
        return best_stretch * footprint.gaps

    def _mean_variance_on_map(self, footprint: Footprint, monitor: Monitor) -> float:
        """The mean predictive variance of a new observation within the footprint, at the mean covariates."""
        probes = footprint.probes[sample_indices(len(footprint.probes), _MATCHED_COUNT)]
        matrix = np.tile(self.eta.matrix[self.eta.observed].mean(axis=0), (len(probes), 1))
        surface, noise_factors = self.predictor.predict(probes, matrix, monitor)
        return np.mean(surface.variance + noise_factors * self.inferred.noise)

    def validation_note(self) -> str:
        footprint = self._uneven_footprint
        if footprint is None:
            return ""
        spacing = figure(footprint.spacing * self.domain.layout.cell, 2)
        gap = figure(footprint.gap * self.domain.layout.cell, 2)
        return (
            "The points lie along tracks or in clusters, so a value's nearest neighbours tell more of it "
            "than any do of the map. They were hidden with it, to validate at the distances that the map "
            f"predicts over. A point is typically {spacing} from the next, and the map {gap} from the "
            "nearest."
        )

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        is_gaussian = self.eta.non_gaussian is None
        if is_gaussian and not self.domain.is_raster:
            fit = replace(fit, variogram=partial(self.domain.variogram, self.eta, self.inferred))
        points = self.domain.layout.on_ground(self.domain.cells[sites])
        # Values that were held out together have errors that are alike, whatever the model.
        are_independent = self._uneven_footprint is None or not is_gaussian
        return with_variogram(fit.noting(self.notes), points, residuals, are_independent)
