"""Rasters with NoData: the cells are points of a stationary field on the raster's own lattice.

Those of a global raster are points on the sphere, whether or not it has NoData.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage

from ... import stages
from ...arrays import Array, Window, tiles
from ...catalogue import GAP_MODELS
from ...covariances.separation import STATIONARY
from ...covariances.stationary import Layout, StationaryModel
from ...fitting.domain import Model
from ...geometry.coordinates import diagonal
from ...geometry.placement import Placement
from ...likelihoods.links import Link
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.settings import Settings
from ...model.terms import Field
from ...pipeline.fit_model import fit_model
from ...progress import Monitor
from ...results.fit import Fit
from ..points.domain import PointDomain
from ..points.local_kriging import EXACT_POINTS
from ..points.solver import WidenedPredictor
from ..points.vecchia import OrderedSites
from ..points.vecchia_solver import LocalModel, LocalPredictor, VecchiaPredictor
from .cell_sample import CellSample
from .conjugate import krige_grid
from .gappy_filter import GappyFilter
from .holes import Holes
from .plan import RasterOptions, Tile
from .source import Block, Source, across_the_seam, grown, placement_of, positions
from .target_cells import TargetCells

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
    options: RasterOptions
    survey: CellSample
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
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> GappyGrid:
        monitor = settings.monitor
        size = options.tile or (max(source.shape) if source.shape[0] * source.shape[1] <= 2**21 else 1024)
        survey = CellSample.take(source, monitor.silent())
        placement, sample = placement_of(source), survey.sample
        points = _lattice_cells(placement, survey.points)
        observations = options.observations(sample.values)
        holes = Holes(source, size, monitor.silent()) if options.holes_only else None
        layout = _layout(placement, points)
        surrounded = survey.surrounded if len(survey.surrounded) else np.arange(len(points))
        terms = [
            *options.terms(sample.covariates),
            Field(options.model, min(source.shape) > 1, options.scales),
        ]
        domain = PointDomain(points, layout, monitor, surrounded, GAP_MODELS)
        fitted = fit_model(Model(observations, terms, domain), settings.during(stages.FIT_MODEL))
        part, windows = fitted.parts[0], tiles(source.shape, size)
        whole = part.surface.predictor
        predictor = cast(
            VecchiaPredictor, whole.inner if isinstance(whole, WidenedPredictor) else whole
        ).local
        design, link, model = part.design, part.transform.link, predictor.local_model
        is_large = survey.count > _FILTERED_CELLS and min(source.shape) >= _FILTERED_SIDE
        ready, quick = predictor if len(points) == survey.count else None, None
        if is_large and not (options.fill or layout.is_sphere):
            stationary = cast(StationaryModel, model.model)
            quick = GappyFilter.learn(stationary, *model.centre, monitor.silent())
            model = model.at_finest()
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
        sites = OrderedSites.arrange(_lattice_cells(self.placement, cells), monitor)
        seen = [*(block[block.observed] for block, _ in blocks), self.survey.sample[is_far]]
        columns = np.vstack([self._columns(part) for part in seen])
        return LocalPredictor(self.local_model, sites, columns[sites.order], np.zeros(len(columns)), monitor)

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
        surface = predictor.krige(targets, matrix, monitor)
        if self.survey.count <= EXACT_POINTS or not block.observed.any():
            return surface
        exact = (
            matrix @ regression.coefficients
            + krige_grid(regression.residuals(columns), covariance, monitor)[inner][wanted]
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
            return self._predictor(blocks, monitor).adjusted(targets, filtered, monitor)
        overall = next((rule.overall for rule in (model.rules or {}).values()), 1.0)
        factors = overall * model.inflating(filtered.variance + model.model.at(model.centre.values).noise)
        return Moments(filtered.mean, filtered.variance * factors), factors

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, _halo(self.filter, self.local_model), source.shape)
        block = source.read(outer)
        own = block[inner]
        wanted = TargetCells.of(own, window, self.options, self.design, self.holes)
        cells = wanted.cells
        surface, factors = Moments.join([]), np.zeros(0)
        if cells.any():
            beyond = across_the_seam((outer[0], window[1]), _HALO, source.shape[1]) * self.placement.wraps
            blocks = [(block, outer), *((source.read(part), part) for part in beyond)]
            targets = _lattice_cells(self.placement, positions(cells, window))
            matrix = self.design.encoder.encode(own[cells].covariates, len(targets))
            if self.filter is None:
                predictor = self._predictor(blocks, monitor)
                plain = self._krige(predictor, block, inner, cells, targets, matrix, monitor)
                surface, factors = predictor.adjusted(targets, plain, monitor)
            else:
                seen = block.observed
                smoothed = self.filter.smooth(self._columns(block[seen]), seen, monitor)
                plain = smoothed.scattered(seen)[inner][cells]
                surface, factors = self._adjusted(plain, blocks, targets, monitor)
            surface = surface.plus(self.design.baseline(matrix), self.design.extrapolation_variance(matrix))
        optimism = cast(StationaryModel, self.local_model.model).geometry.optimism
        return wanted.tile(
            Moments(surface.mean, optimism * surface.variance), self.link, optimism * self.noise * factors
        )
