"""Rasters with NoData: the cells are points of a stationary field on the raster's own lattice.

Those of a global raster are points on the sphere, whether or not it has NoData.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage

from ..arrays import Array, Window, tiles
from ..catalogue import GAP_MODELS
from ..covariances.separation import STATIONARY
from ..covariances.stationary import Layout
from ..domains.points import Points
from ..fitting.pipeline import fit_model
from ..lattices.coordinates import diagonal
from ..lattices.placement import Placement
from ..likelihoods.links import Link
from ..model.design import Design
from ..model.domain import Model
from ..model.settings import Settings
from ..model.terms import Field
from ..progress import Monitor
from ..results.fit import Fit
from ..solvers.algebra import Moments
from ..solvers.conjugate import krige_grid
from ..solvers.gappy_filter import GappyFilter
from ..solvers.large_points import LargePredictor, LocalModel, LocalPredictor
from ..solvers.local_kriging import EXACT_POINTS
from ..solvers.point_solver import Widened
from ..solvers.vecchia import Sites
from .holes import Holes
from .plan import Options, Tile
from .source import Block, Source, across_the_seam, grown, placement_of, positions
from .survey import Survey
from .wanted import Wanted

_HALO = 96
_FILTERED_CELLS, _FILTERED_SIDE = 20000, 48
"""With more values than this, a filter smooths them sooner than local kriging does, unless in a strip."""


def _lattice_cells(placement: Placement, cells: Array) -> Array:
    """From rows of (column, row). On a sphere, the unit is the size of a cell at the equator."""
    if not placement.projection.is_sphere:
        return cells
    return placement.projection.project(placement.centres(cells)) / placement.cell


def _layout(placement: Placement, points: Array) -> Layout:
    size = placement.cell
    if placement.projection.is_sphere:
        return Layout(size * np.eye(2), size, size * diagonal(points), is_sphere=True)
    return Layout(placement.frame, size, diagonal(points @ placement.frame.T))


def _halo(quick: GappyFilter | None, model: LocalModel) -> int:
    """A filter needs only as much as it reaches, unless the roughness round about counts too."""
    return _HALO if quick is None or model.needs_errors else min(quick.halo, _HALO)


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
    placement: Placement
    holes: Holes | None
    ready: LocalPredictor | None
    """The fit's own predictor, where the survey held every cell."""
    filter: GappyFilter | None

    @classmethod
    def learn(cls, source: Source, options: Options, settings: Settings) -> GappyGrid:
        monitor = settings.monitor
        size = options.tile or (max(source.shape) if source.shape[0] * source.shape[1] <= 2**21 else 1024)
        survey = Survey.take(source, monitor.span(0, 0.05))
        placement, sample = placement_of(source), survey.sample
        points = _lattice_cells(placement, survey.points)
        observations = options.observations(sample.values)
        holes = Holes(source, size, monitor.span(0.05, 0.07)) if options.holes_only else None
        layout = _layout(placement, points)
        surrounded = survey.surrounded if len(survey.surrounded) else np.arange(len(points))
        terms = [
            *options.terms(sample.covariates),
            Field(options.model, min(source.shape) > 1, options.scales),
        ]
        domain = Points(points, layout, monitor, surrounded, GAP_MODELS)
        fitted = fit_model(Model(observations, terms, domain), settings.span(0.07, 1))
        part, windows = fitted.parts[0], tiles(source.shape, size)
        whole = part.surface.predictor
        predictor = cast(LargePredictor, whole.inner if isinstance(whole, Widened) else whole).local
        design, link, model = part.design, part.transform.link, predictor.local_model
        is_large = survey.count > _FILTERED_CELLS and min(source.shape) >= _FILTERED_SIDE
        ready, quick = predictor if len(points) == survey.count else None, None
        if is_large and not (options.fill or layout.is_sphere):
            quick, model = GappyFilter.learn(model.model, *model.centre, monitor.silent()), model.at_finest()
        facts = {
            **fitted.fit.facts,
            "Data": f"{survey.count:,} cells with a value, of {source.shape[0] * source.shape[1]:,}",
        }
        if len(windows) > 1:
            facts["Tiles"] = (
                f"{len(windows)}, with an overlap of {_halo(quick, model)} cells, under one model"
            )
        notes = ["A raster with NoData cannot wrap round, so its edges were left free."] * (
            options.boundary == "torus" and not layout.is_sphere
        )
        fit = replace(fitted.fit, facts=facts).noting(notes)
        return cls(
            fit, windows, options, survey, design, link, part.noise, model, placement, holes, ready, quick
        )

    def _columns(self, cells: Block) -> Array:
        # A class that the survey missed is taken as an average one.
        matrix = np.nan_to_num(self.design.encoder.encode(cells.covariates, cells.values.size))
        return self.design.stack(self.link.to_latent(cells.values), matrix)

    def _predictor(self, blocks: list[tuple[Block, Window]], monitor: Monitor) -> LocalPredictor:
        if self.ready is not None:
            return self.ready
        is_far, sample = np.ones(len(self.survey.points), dtype=bool), self.survey.points
        for _, (rows, run) in blocks:
            is_far &= ((sample < [run.start, rows.start]) | (sample >= [run.stop, rows.stop])).any(axis=1)
        cells = np.vstack([*(positions(block.observed, window) for block, window in blocks), sample[is_far]])
        sites = Sites.arrange(_lattice_cells(self.placement, cells), monitor.span(0, 0.3))
        seen = [*(block[block.observed] for block, _ in blocks), self.survey.sample[is_far]]
        columns = np.vstack([self._columns(part) for part in seen])
        return LocalPredictor(
            self.local_model, sites, columns[sites.order], np.zeros(len(columns)), monitor.span(0.3, 1)
        )

    def _krige(
        self,
        predictor: LocalPredictor,
        block: Block,
        inner: Window,
        wanted: Array,
        targets: Array,
        matrix: Array,
        monitor: Monitor,
    ) -> Moments:
        """Local kriging gives the variances, and on a stationary plane conjugate gradients the means."""
        if self.placement.projection.is_sphere or predictor.covariance.geometry is not STATIONARY:
            return predictor.krige(targets, matrix, monitor)
        regression, covariance = self.local_model.centre.regression, predictor.covariance
        columns = np.full((*block.values.shape, matrix.shape[1] + 1), np.nan)
        columns[block.observed] = self._columns(block[block.observed])
        surface = predictor.krige(targets, matrix, monitor.span(0, 0.6))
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

    def _adjusted(
        self, filtered: Moments, blocks: list[tuple[Block, Window]], targets: Array, monitor: Monitor
    ) -> tuple[Moments, Array]:
        """As by a predictor, which is built only if the roughness varies from place to place."""
        model = self.local_model
        if model.needs_errors:
            return self._predictor(blocks, monitor.span(0, 0.8)).adjusted(
                targets, filtered, monitor.span(0.8, 1)
            )
        overall = next((rule.overall for rule in (model.rules or {}).values()), 1.0)
        factors = overall * model.inflating(filtered.variance + model.model.at(model.centre.values).noise)
        return Moments(filtered.mean, filtered.variance * factors), factors

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, _halo(self.filter, self.local_model), source.shape)
        block = source.read(outer)
        own = block[inner]
        wanted = Wanted.of(own, window, self.options, self.design, self.holes)
        cells = wanted.cells
        surface, factors = Moments.join([]), np.zeros(0)
        if cells.any():
            beyond = across_the_seam((outer[0], window[1]), _HALO, source.shape[1]) * self.placement.wraps
            blocks = [(block, outer), *((source.read(part), part) for part in beyond)]
            targets = _lattice_cells(self.placement, positions(cells, window))
            matrix = self.design.encoder.encode(own[cells].covariates, len(targets))
            if self.filter is None:
                predictor = self._predictor(blocks, monitor.span(0, 0.2))
                plain = self._krige(predictor, block, inner, cells, targets, matrix, monitor.span(0.2, 0.95))
                surface, factors = predictor.adjusted(targets, plain, monitor.span(0.95, 1))
            else:
                seen = block.observed
                smoothed = self.filter.smooth(self._columns(block[seen]), seen, monitor.span(0, 0.8))
                plain = smoothed.scattered(seen)[inner][cells]
                surface, factors = self._adjusted(plain, blocks, targets, monitor.span(0.8, 1))
            surface = surface.plus(self.design.baseline(matrix), self.design.extrapolation_variance(matrix))
        optimism = self.local_model.model.geometry.optimism
        return wanted.tile(
            Moments(surface.mean, optimism * surface.variance), self.link, optimism * self.noise * factors
        )
