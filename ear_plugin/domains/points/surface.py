"""The posterior of a field at scattered points, and its validation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array, some_of
from ...checks.residuals import with_variogram
from ...findings import figure
from ...fitting.domain import InferenceResult, LinearPredictor, MappedSites, Surface, with_iid_effect
from ...geometry.footprint import Footprint
from ...linalg.moments import Moments
from ...progress import Monitor
from ...results.fit import Fit
from .solver import PointSolver, Predictor

if TYPE_CHECKING:
    from .scattered import ScatteredDomain

_MATCHED = 300
"""Places on the map, and values, whose mean variances are compared."""
_STRETCHES = (1.0, 1.5, 2.25, 3.4, 5.0)


@dataclass(frozen=True, eq=False)
class PointSurface(Surface):
    facts: dict[str, str]
    domain: ScatteredDomain
    eta: LinearPredictor
    inferred: InferenceResult
    predictor: Predictor
    notes: tuple[str, ...] = ()

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments]:
        sites, surrounded = np.flatnonzero(self.eta.observed), self.domain.surrounded
        eligible = np.arange(len(sites)) if surrounded is None else surrounded
        gaps = None if self._uneven is None else self._matched_gaps(self._uneven, monitor.silent())
        rows, found = self.predictor.left_out(eligible, gaps, monitor)
        return sites[rows], found.plus(self.inferred.design.baseline(self.eta.matrix[sites[rows]]))

    def left_out_latent(self, sites: Array, monitor: Monitor) -> Moments | None:
        """Along tracks or in clusters, each value's near neighbours are hidden with it."""
        if self._uneven is None:
            return None
        centre = self.inferred.central(PointSolver)
        predictor = centre.solver.predictor(centre.draw, [centre], monitor.silent())
        wanted = np.where(self.eta.observed[sites], np.cumsum(self.eta.observed)[sites] - 1, -1)
        rows, found = predictor.left_out(wanted[wanted >= 0], self._uneven.gaps, monitor)
        variance = np.maximum(found.variance - centre.data.variance[rows], 1e-8)
        latent = Moments(found.mean, variance)[np.argsort(rows)].scattered(np.isin(wanted, rows))
        return latent.plus(self.inferred.design.baseline(self.eta.matrix[sites]))

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        if self.domain.surrounded is not None:
            # The cells of a raster are mapped tile by tile, by another way than this.
            return None
        surface, factors = self.predict(self.domain.cells[sites], self.eta.matrix[sites], monitor)
        return MappedSites(surface, self.inferred.noise * factors)

    @cached_property
    def _uneven(self) -> Footprint | None:
        """The points' footprint, if they lie along tracks or in clusters."""
        if self.domain.surrounded is not None:
            return None
        footprint = Footprint.of(self.domain.cells[self.eta.observed])
        return footprint if footprint.is_uneven else None

    def _matched_gaps(self, footprint: Footprint, monitor: Monitor) -> Array:
        """The map's distances from the data, stretched until the values left out are as uncertain as it is.

        A step along a track can tell far more than the same step across it.
        """
        probes, errors = (
            footprint.probes[some_of(len(footprint.probes), _MATCHED)],
            self.inferred.gaussian.data.variance,
        )
        matrix = np.tile(self.eta.matrix[self.eta.observed].mean(axis=0), (len(probes), 1))
        surface, factors = self.predictor.predict(probes, matrix, monitor)
        wanted, exact = np.mean(surface.variance + factors * self.inferred.noise), np.flatnonzero(errors == 0)
        some = exact[np.lexsort(self.domain.cells[self.eta.observed][exact].T)][some_of(len(exact), _MATCHED)]
        stretch, before = 1.0, np.inf
        for trial in _STRETCHES if len(some) else ():
            ratio = np.log(
                self.predictor.left_out(some, trial * footprint.gaps, monitor)[1].variance.mean() / wanted
            )
            stretch, before = (trial, abs(ratio)) if abs(ratio) < before else (stretch, before)
            if ratio > -0.1:
                break
        return stretch * footprint.gaps

    def validation_note(self) -> str:
        if self._uneven is None:
            return ""
        spacing, gap = (
            figure(x * self.domain.layout.cell, 2) for x in (self._uneven.spacing, self._uneven.gap)
        )
        return (
            "The points lie along tracks or in clusters, so a value's nearest neighbours tell more "
            "of it than "
            "any do of the map. They were hidden with it, to validate at the distances that the map predicts "
            f"over. A point is typically {spacing} from the next, and the map {gap} from the nearest."
        )

    def at_data(self, monitor: Monitor) -> Array | Moments:
        observed, inferred = self.eta.observed, self.inferred
        if inferred.latent is not None:
            return inferred.latent.eta
        surface = self.predict(self.domain.cells[observed], self.eta.matrix[observed], monitor)[0]
        return with_iid_effect(surface, inferred.gaussian.data, slice(None), inferred.noise)

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        if self.eta.non_gaussian is None and self.domain.surrounded is None:
            fit = replace(fit, variogram=partial(self.domain.variogram, self.eta, self.inferred))
        points = self.domain.layout.on_ground(self.domain.cells[sites])
        # Values that were hidden together have errors that are alike, whatever the model.
        are_independent = self._uneven is None or self.eta.non_gaussian is not None
        return with_variogram(fit.noting(self.notes), points, residuals, are_independent)

    def predict(self, targets: Array, matrix: Array, monitor: Monitor) -> tuple[Moments, Array]:
        """η at targets with these encoded covariates, and the factor on the noise variance there."""
        surface, factors = self.predictor.predict(targets, matrix, monitor)
        design = self.inferred.design
        return surface.plus(design.baseline(matrix), design.extrapolation_variance(matrix)), factors
