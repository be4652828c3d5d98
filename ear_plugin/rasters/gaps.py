"""Rasters with NoData: the cells are points of a stationary field on the raster's own lattice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage

from ..arrays import Array, Window, tiles
from ..catalogue import GAP_MODELS
from ..covariances.stationary import Layout
from ..domains.points import Points
from ..fitting.pipeline import fit_model
from ..lattices.coordinates import diagonal
from ..likelihoods.links import Link
from ..model.design import Design
from ..model.domain import Model
from ..model.settings import Settings
from ..model.terms import Field
from ..progress import Monitor
from ..results.fit import Fit
from ..results.predictions import NormalPrediction
from ..solvers.algebra import Moments
from ..solvers.conjugate import krige_grid
from ..solvers.large_points import LargePredictor, LocalModel, LocalPredictor
from ..solvers.local_kriging import EXACT_POINTS
from ..solvers.stencil import interior_variances
from ..solvers.vecchia import Sites
from .holes import Holes
from .plan import Options, Tile
from .source import Block, Source, grown, positions
from .survey import Survey

_HALO = 96


@dataclass(frozen=True, eq=False)
class GappyGrid:
    """Beyond its halo a tile sees the survey's sparse sample, which bridges gaps wider than a tile."""

    fit: Fit
    windows: list[Window]
    options: Options
    survey: Survey
    design: Design
    link: Link
    noise: float
    local_model: LocalModel
    holes: Holes | None
    ready: LocalPredictor | None
    """The fit's own predictor, where the survey held every cell."""

    @classmethod
    def learn(cls, source: Source, options: Options, settings: Settings) -> GappyGrid:
        monitor = settings.monitor
        size = options.tile or (max(source.shape) if source.shape[0] * source.shape[1] <= 2**21 else 1024)
        survey = Survey.take(source, monitor.span(0, 0.05))
        points, sample = survey.points, survey.sample
        observations = options.observations(sample.values)
        holes = Holes(source, size, monitor.span(0.05, 0.07)) if options.holes_only else None
        layout = Layout(
            source.frame, float(np.sqrt(abs(np.linalg.det(source.frame)))), diagonal(points @ source.frame.T)
        )
        surrounded = survey.surrounded if len(survey.surrounded) else np.arange(len(points))
        terms = [
            *options.terms(sample.covariates),
            Field(options.model, min(source.shape) > 1, options.scales),
        ]
        domain = Points(points, layout, monitor, GAP_MODELS, surrounded)
        fitted = fit_model(Model(observations, terms, domain), settings.span(0.07, 1))
        part, windows = fitted.parts[0], tiles(source.shape, size)
        predictor = cast(LargePredictor, part.surface.predictor).local
        facts = {
            **fitted.fit.facts,
            "Data": f"{survey.count:,} cells with a value, of {source.shape[0] * source.shape[1]:,}",
        }
        if len(windows) > 1:
            facts["Tiles"] = f"{len(windows)}, with an overlap of {_HALO} cells, under one model"
        notes = ["A raster with NoData cannot wrap round, so its edges were left free."] * (
            options.boundary == "torus"
        )
        fit = replace(fitted.fit, facts=facts).noting(notes)
        ready = predictor if len(points) == survey.count else None
        design, link, model = part.design, part.transform.link, predictor.local_model
        return cls(fit, windows, options, survey, design, link, part.noise, model, holes, ready)

    def _columns(self, cells: Block) -> Array:
        # A class that the survey missed is taken as an average one.
        matrix = np.nan_to_num(self.design.encoder.encode(cells.covariates, cells.values.size))
        return self.design.stack(self.link.to_latent(cells.values), matrix)

    def _predictor(self, block: Block, outer: Window, monitor: Monitor) -> LocalPredictor:
        if self.ready is not None:
            return self.ready
        low, high = [outer[1].start, outer[0].start], [outer[1].stop, outer[0].stop]
        far = np.flatnonzero(((self.survey.points < low) | (self.survey.points >= high)).any(axis=1))
        sites = Sites.arrange(
            np.vstack([positions(block.observed, outer), self.survey.points[far]]), monitor.span(0, 0.3)
        )
        columns = np.vstack([self._columns(block[block.observed]), self._columns(self.survey.sample[far])])
        return LocalPredictor(
            self.local_model, sites, columns[sites.order], np.zeros(len(columns)), monitor.span(0.3, 1)
        )

    def _krige(
        self,
        predictor: LocalPredictor,
        block: Block,
        outer: Window,
        inner: Window,
        wanted: Array,
        monitor: Monitor,
    ) -> Moments:
        """Local kriging gives the variances, and conjugate gradients the means."""
        regression, covariance = self.local_model.centre.regression, predictor.covariance
        targets = positions(wanted, inner) + [outer[1].start, outer[0].start]
        matrix = self.design.encoder.encode(block[inner][wanted].covariates, len(targets))
        columns = np.full((*block.values.shape, matrix.shape[1] + 1), np.nan)
        columns[block.observed] = self._columns(block[block.observed])
        surface = Moments(np.zeros(len(targets)), np.full(len(targets), np.nan))
        if not self.options.fill and len(targets) > EXACT_POINTS:
            surface.variance[:] = interior_variances(columns, covariance, regression)[inner][wanted]
        rest = np.isnan(surface.variance)
        local = predictor.kriging.predict(targets[rest], matrix[rest], monitor.span(0, 0.6))
        surface.mean[rest], surface.variance[rest] = local.mean, local.variance
        if self.survey.count <= EXACT_POINTS or not block.observed.any():
            return surface
        exact = (
            matrix @ regression.coefficients
            + krige_grid(regression.residuals(columns), covariance, monitor.span(0.6, 1))[inner][wanted]
        )
        if len(self.windows) > 1:
            # Deep inside a gap the data beyond the halo matter, and only local kriging has seen those.
            depth = ndimage.distance_transform_edt(~block.observed)[inner][wanted]
            exact += np.clip(4 * depth / _HALO - 1, 0, 1) * (surface.mean - exact)
        return Moments(exact, surface.variance)

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, _HALO, source.shape)
        block = source.read(outer)
        own = block[inner]
        inside = np.ones(own.values.shape, dtype=bool) if own.inside is None else own.inside
        kept = inside & ~np.isnan(own.values) & self.options.fill
        wanted = own.covered & ~kept if self.options.fill else own.observed.copy()
        unfilled = own.unsmoothed()
        if self.options.fill:
            unfilled = {
                "they lie outside the study area": int((~inside).sum()),
                "a covariate has no value there": int((inside & ~own.covered & ~kept).sum()),
            }
        if self.options.classes:
            is_new = np.isnan(self.design.encoder.encode(own[wanted].covariates, int(wanted.sum()))).any(
                axis=1
            )
            unfilled["a covariate has a class there that no value has"] = int(is_new.sum())
            wanted[wanted] = ~is_new
        if self.holes is not None:
            open_gaps = wanted & ~self.holes.within(window, own)
            unfilled["they reach the edge, and only holes were to be filled"] = int(open_gaps.sum())
            wanted &= ~open_gaps
        surface, noise = Moments.join([]), np.full(wanted.shape, self.noise)
        if wanted.any():
            predictor = self._predictor(block, outer, monitor.span(0, 0.2))
            targets = positions(wanted, window)
            matrix = self.design.encoder.encode(own[wanted].covariates, int(wanted.sum()))
            surface = self._krige(predictor, block, outer, inner, wanted, monitor.span(0.2, 0.95))
            surface, factors = predictor.adjusted(
                targets, surface.plus(self.design.baseline(matrix)), monitor.span(0.95, 1)
            )
            noise[wanted] *= factors
        prediction = NormalPrediction.of_surface(
            surface.scattered(wanted), self.link, noise, self.options.uncertainty
        )
        known = np.where(kept, own.values, np.nan) if self.options.fill else None
        return Tile(window, replace(prediction, known=known), unfilled)
