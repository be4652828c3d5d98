"""Rasters with NoData: the cells are points of a stationary field on the raster's own lattice.

Those of a global raster are points on the sphere, whether or not it has NoData.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage

from ... import stages
from ...arrays import Array, Window, tiles
from ...catalogue import GAP_MODELS
from ...covariances.separation import STATIONARY
from ...covariances.stationary import LatticeLayout, StationaryModel
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel
from ...geometry.coordinates import diagonal
from ...geometry.placement import RasterPlacement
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
from ..points.local_predictor import LocalModel, LocalPredictor
from ..points.solver import WidenedPredictor
from ..points.surface import PointSurface
from ..points.vecchia import OrderedSites
from ..points.vecchia_solver import VecchiaPredictor
from .cell_sample import CellSample
from .conjugate import krige_grid
from .gappy_filter import GappyFilter
from .holes import Holes
from .plan import RasterOptions, Tile
from .source import Block, Source, cell_positions, halo_across_seam, placement_of, with_halo
from .target_cells import TargetCells

_HALO = 96
"""A tile is predicted from all the data within this many cells of it."""
_UNTILED_CELLS = 2**21
"""By default, a raster of up to this many cells is one tile."""
_TILE_SIDE = 1024
_FILTERED_CELLS = 20000
"""With more values than this, a ``GappyFilter`` smooths them sooner than local kriging does."""
_FILTERED_SIDE = 48
"""That is not so for a strip that is narrower than this."""


class _PlacedBlock(NamedTuple):
    """A block, and the window of the raster that it was read from."""

    block: Block
    window: Window


@dataclass(frozen=True, eq=False)
class GappyRasterPlan:
    """The ``TilePlan`` that smooths or fills a raster with NoData, by kriging.

    A tile is predicted from all the data within its halo. Beyond that it sees the sparse sample to which the
    model was fitted, which bridges gaps that are wider than a tile.
    """

    fit: Fit
    windows: list[Window]
    options: RasterOptions
    survey: CellSample
    """The sample to which the model was fitted."""
    design: Design
    link: Link
    noise: float
    local_model: LocalModel
    placement: RasterPlacement
    holes: Holes | None
    """None unless only the holes are to be filled."""
    ready: LocalPredictor | None
    """The fit's own predictor, which serves every tile if the sample held every cell with a value."""
    filter: GappyFilter | None
    """It takes the place of kriging when a large raster on a plane is smoothed."""

    @classmethod
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> GappyRasterPlan:
        """Fit the model to a sample of the cells, and choose how the tiles are to be predicted."""
        monitor = settings.monitor
        cell_count = source.shape[0] * source.shape[1]
        default_side = max(source.shape) if cell_count <= _UNTILED_CELLS else _TILE_SIDE
        tile_side = options.tile or default_side
        windows = tiles(source.shape, tile_side)
        placement = placement_of(source)
        is_sphere = placement.projection.is_sphere

        survey = CellSample.take(source, monitor.silent())
        holes = Holes(source, tile_side, monitor.silent()) if options.holes_only else None
        fitted = _fit_sample(survey, placement, source.shape, options, settings)
        gaussian = fitted.parts[0]
        predictor = _local_predictor(gaussian.surface)
        local_model = predictor.local_model

        gappy_filter = None
        is_large = survey.count > _FILTERED_CELLS and min(source.shape) >= _FILTERED_SIDE
        if is_large and not options.fill and not is_sphere:
            values, regression = local_model.centre
            stationary = cast(StationaryModel, local_model.model)
            gappy_filter = GappyFilter.learn(stationary, values, regression, monitor.silent())
            local_model = local_model.at_finest()

        facts = {**fitted.fit.facts, "Data": f"{survey.count:,} cells with a value, of {cell_count:,}"}
        if len(windows) > 1:
            halo = _halo(gappy_filter, local_model)
            facts["Tiles"] = f"{len(windows)}, with an overlap of {halo} cells, under one model"
        notes = []
        if options.boundary == "torus" and not is_sphere:
            notes.append("A raster with NoData cannot wrap round, so its edges were left free.")
        return cls(
            fit=replace(fitted.fit, facts=facts).noting(notes),
            windows=windows,
            options=options,
            survey=survey,
            design=gaussian.design,
            link=gaussian.transform.link,
            noise=gaussian.noise,
            local_model=local_model,
            placement=placement,
            holes=holes,
            ready=predictor if len(survey.points) == survey.count else None,
            filter=gappy_filter,
        )

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        """Predict a tile from its cells and a halo about it, by kriging or by the Fourier filter."""
        outer, inner = with_halo(window, _halo(self.filter, self.local_model), source.shape)
        block = source.read(outer)
        targets = TargetCells.of(block[inner], window, self.options, self.design, self.holes)
        if not targets.cells.any():
            return targets.tile(Moments.join([]), self.link, np.zeros(0))

        nearby = [_PlacedBlock(block, outer)]
        if self.placement.wraps:
            for wrapped in halo_across_seam((outer[0], window[1]), _HALO, source.shape[1]):
                nearby.append(_PlacedBlock(source.read(wrapped), wrapped))
        points = _lattice_points(self.placement, cell_positions(targets.cells, window))
        matrix = self.design.encoder.encode(block[inner][targets.cells].covariates, len(points))

        if self.filter is None:
            predictor = self._predictor(nearby, monitor)
            surface = predictor.krige(points, matrix, monitor)
            if self._can_refine(predictor, block):
                mean = self._refined_mean(
                    surface.mean, predictor, block, inner, targets.cells, matrix, monitor
                )
                surface = Moments(mean, surface.variance)
            surface, variance_factors = predictor.adjusted(points, surface, monitor)
        else:
            smoothed = self.filter.smooth(self._columns(block[block.observed]), block.observed, monitor)
            surface = smoothed.scattered(block.observed)[inner][targets.cells]
            surface, variance_factors = self._adjust_filtered(surface, nearby, points, monitor)
        surface = surface.plus(self.design.baseline(matrix), self.design.extrapolation_variance(matrix))

        # A geometry that was itself learned from the data makes the variances too small by this factor.
        optimism = cast(StationaryModel, self.local_model.model).geometry.optimism
        surface = Moments(surface.mean, optimism * surface.variance)
        return targets.tile(surface, self.link, optimism * self.noise * variance_factors)

    def _columns(self, cells: Block) -> Array:
        """The solvers' columns at a list of cells: the latent value less its prior mean, and then X."""
        # A class that the sample missed is taken as an average one.
        matrix = np.nan_to_num(self.design.encoder.encode(cells.covariates, cells.values.size))
        return self.design.stack(self.link.to_latent(cells.values), matrix)

    def _predictor(self, nearby: list[_PlacedBlock], monitor: Monitor) -> LocalPredictor:
        """A predictor from all the data in the ``nearby`` blocks, and from the sample outside them."""
        if self.ready is not None:
            return self.ready
        sampled = self.survey.points
        is_outside = np.ones(len(sampled), dtype=bool)
        for _, (rows, columns) in nearby:
            is_before = sampled < [columns.start, rows.start]
            is_after = sampled >= [columns.stop, rows.stop]
            is_outside &= (is_before | is_after).any(axis=1)

        positions = np.vstack(
            [*(cell_positions(block.observed, window) for block, window in nearby), sampled[is_outside]]
        )
        sites = OrderedSites.arrange(_lattice_points(self.placement, positions), monitor)
        data = [*(block[block.observed] for block, _ in nearby), self.survey.sample[is_outside]]
        data_columns = np.vstack([self._columns(cells) for cells in data])
        errors = np.zeros(len(data_columns))
        return LocalPredictor(self.local_model, sites, data_columns[sites.order], errors, monitor)

    def _can_refine(self, predictor: LocalPredictor, block: Block) -> bool:
        """Whether conjugate gradients can improve on local kriging. They need a stationary, planar field."""
        if self.placement.projection.is_sphere or predictor.covariance.geometry is not STATIONARY:
            return False
        is_already_exact = self.survey.count <= EXACT_POINTS
        return not is_already_exact and bool(block.observed.any())

    def _refined_mean(
        self,
        local_mean: Array,
        predictor: LocalPredictor,
        block: Block,
        inner: Window,
        is_target: Array,
        matrix: Array,
        monitor: Monitor,
    ) -> Array:
        """The exact kriging mean given the data in a ``block``, to replace the mean from local kriging.

        ``inner`` is the tile's position in the block, and ``is_target`` marks cells of the tile.
        ``local_mean`` and the design ``matrix`` have a row for each of those.
        """
        regression = self.local_model.centre.regression
        columns = np.full((*block.values.shape, matrix.shape[1] + 1), np.nan)
        columns[block.observed] = self._columns(block[block.observed])
        field = krige_grid(regression.residuals(columns), predictor.covariance, monitor)[inner][is_target]
        mean = matrix @ regression.coefficients + field
        if len(self.windows) > 1:
            # Deep inside a gap the data beyond the halo matter, and only local kriging has seen those. Its
            # weight rises from 0 at a quarter of a halo from the data to 1 at half a halo.
            depth = ndimage.distance_transform_edt(~block.observed)[inner][is_target]
            local_weight = np.clip(4 * depth / _HALO - 1, 0, 1)
            mean += local_weight * (local_mean - mean)
        return mean

    def _adjust_filtered(
        self, filtered: Moments, nearby: list[_PlacedBlock], points: Array, monitor: Monitor
    ) -> tuple[Moments, Array]:
        """Scale a filtered surface's variances for local roughness and for the parameters' uncertainty.

        Returns the surface and the factors, as ``LocalPredictor.adjusted`` does. A predictor is expensive, so
        it is built only if the roughness varies from place to place.
        """
        local_model = self.local_model
        if local_model.needs_errors:
            return self._predictor(nearby, monitor).adjusted(points, filtered, monitor)
        # A filter's model has at most one rule of roughness.
        rules = list((local_model.rules or {}).values())
        roughness = rules[0].overall if rules else 1.0
        noise = local_model.model.at(local_model.centre.values).noise
        factors = roughness * local_model.inflating(filtered.variance + noise)
        return Moments(filtered.mean, filtered.variance * factors), factors


def _fit_sample(
    survey: CellSample,
    placement: RasterPlacement,
    shape: tuple[int, int],
    options: RasterOptions,
    settings: Settings,
) -> FittedModel[PointSurface]:
    """Fit the model to the sampled cells of a raster of this ``shape``, taking them as points."""
    points = _lattice_points(placement, survey.points)
    observations = options.observations(survey.sample.values)
    surrounded_rows = survey.surrounded if len(survey.surrounded) else np.arange(len(points))
    # A single row or column cannot show anisotropy.
    has_anisotropy = min(shape) > 1
    terms = [*options.terms(survey.sample.covariates), Field(options.model, has_anisotropy, options.scales)]
    domain = PointDomain(points, _layout(placement, points), settings.monitor, surrounded_rows, GAP_MODELS)
    return fit_model(Model(observations, terms, domain), settings.during(stages.FIT_MODEL))


def _local_predictor(surface: PointSurface) -> LocalPredictor:
    """The local predictor inside a surface that was fitted to a raster's cells, which is always Vecchia's."""
    predictor = surface.predictor
    if isinstance(predictor, WidenedPredictor):
        predictor = predictor.inner
    return cast(VecchiaPredictor, predictor).local


def _lattice_points(placement: RasterPlacement, cells: Array) -> Array:
    """The model's coordinates of some cells, which are given as rows of (column, row).

    On a plane they are the same. On a sphere they are in three dimensions, and their unit is the size of a
    cell at the equator.
    """
    if not placement.projection.is_sphere:
        return cells
    return placement.projection.project(placement.centres(cells)) / placement.cell


def _layout(placement: RasterPlacement, points: Array) -> LatticeLayout:
    """How the model's coordinates relate to the ground, and the spacing and extent of the ``points``."""
    cell_size = placement.cell
    if placement.projection.is_sphere:
        return LatticeLayout(cell_size * np.eye(2), cell_size, cell_size * diagonal(points), is_sphere=True)
    return LatticeLayout(placement.frame, cell_size, diagonal(points @ placement.frame.T))


def _halo(gappy_filter: GappyFilter | None, local_model: LocalModel) -> int:
    """The width of a tile's halo. A filter needs only its own, unless the roughness nearby counts too."""
    if gappy_filter is None or local_model.needs_errors:
        return _HALO
    return min(gappy_filter.halo, _HALO)
