"""Smoothing of rasters that have a value in every cell, whole or in tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import stages
from ...arrays import Array, Window, spread_evenly, tiles
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel
from ...graphs.bases import GridBasis
from ...likelihoods.links import Link
from ...model.settings import Settings
from ...model.terms import Field
from ...pipeline.fit_model import fit_model
from ...progress import Monitor
from ...results.fit import Fit
from ...results.predictions import NormalPrediction
from .domain import GridDomain, GridSurface
from .plan import RasterOptions, Tile
from .source import Block, Source, whole_window, with_halo

WHOLE_CELLS = 25_000_000
"""The most cells that are smoothed in one piece."""
_TILE_SIDE = 2048
_LEAST_HALO = 16
_MOST_HALO = 512
_SAMPLE_SIDE = 1024
_SAMPLES_PER_AXIS = 3
"""A tiled raster is fitted to at most this many windows down, and as many across."""
_HALO_MARGIN = 1.3
"""A safety factor on the calculated width of the halo."""


def fit_blocks(
    blocks: list[Block], source: Source, options: RasterOptions, settings: Settings
) -> FittedModel[GridSurface]:
    """Fit one model to some complete ``blocks`` of a source, which have one shape, as if independent."""
    # A single block may be the whole raster, which is not worth copying.
    values = blocks[0].values if len(blocks) == 1 else np.stack([block.values for block in blocks])
    covariates = {
        name: np.stack([block.covariates[name] for block in blocks]) for name in blocks[0].covariates
    }
    height, width = blocks[0].values.shape
    cell_width, cell_height = np.hypot(*source.frame)
    domain = GridDomain(
        len(blocks), (height, width), (cell_width, cell_height), options.boundary, settings.monitor
    )
    terms = [*options.terms(covariates), Field(options.model)]
    return fit_model(Model(options.observations(values.ravel()), terms, domain), settings)


@dataclass(frozen=True, eq=False)
class WholeRasterPlan:
    """The ``TilePlan`` of a raster that was fitted and smoothed in one piece, which is its only ``tile``."""

    fit: Fit
    tile: Tile
    link: Link
    noise: float

    @classmethod
    def smooth(
        cls, block: Block, source: Source, options: RasterOptions, settings: Settings
    ) -> WholeRasterPlan:
        """Fit and smooth the ``block`` that holds all of the ``source``."""
        fitted = fit_blocks([block], source, options, settings.during(stages.FIT_WHOLE_RASTER))
        gaussian = fitted.parts[0]
        surface = gaussian.surface.smooth(
            block.covariates, settings.monitor.during(stages.SMOOTH_WHOLE_RASTER)
        )
        prediction = fitted.prediction([surface], options.uncertainty)
        tile = Tile(whole_window(source.shape), prediction, unfilled={})
        return cls(fitted.fit, tile, gaussian.transform.link, gaussian.noise)

    @property
    def windows(self) -> list[Window]:
        return [self.tile.window]

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        return self.tile


@dataclass(frozen=True, eq=False)
class TiledRasterPlan:
    """The ``TilePlan`` of a complete raster that is smoothed in tiles.

    Each tile is smoothed with a ``halo`` of as many cells as the filter reaches, which is then thrown away.
    """

    fit: Fit
    surface: GridSurface
    link: Link
    noise: float
    windows: list[Window]
    halo: int
    uncertainty: str

    @classmethod
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> TiledRasterPlan:
        """Fit the model to a few large windows from across the raster."""
        if options.boundary == "torus":
            raise InputError(
                f"A torus cannot be cut into tiles, so it may have at most {WHOLE_CELLS:,} cells. Use the "
                "free boundary."
            )
        height, width = source.shape
        blocks = [
            source.read((rows, columns))
            for rows in _sampled_spans(height)
            for columns in _sampled_spans(width)
        ]
        fitted = fit_blocks(blocks, source, options, settings)
        gaussian = fitted.parts[0]

        needed_halo = _needed_halo(gaussian.surface)
        halo = min(needed_halo, _MOST_HALO)
        windows = tiles(source.shape, options.tile or _TILE_SIDE)
        tiling = (
            f"{len(windows)}, with an overlap of {halo} cells, under one model fitted to "
            f"{len(blocks)} window(s)"
        )
        notes = []
        if needed_halo > _MOST_HALO:
            notes.append(
                f"The smoothing reaches beyond the tiles' overlap of {_MOST_HALO} cells, so faint seams may "
                "show. Resample to larger pixels first."
            )
        return cls(
            fit=replace(fitted.fit, facts={**fitted.fit.facts, "Tiles": tiling}).noting(notes),
            surface=gaussian.surface.for_tiles(),
            link=gaussian.transform.link,
            noise=gaussian.noise,
            windows=windows,
            halo=halo,
            uncertainty=options.uncertainty,
        )

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = with_halo(window, self.halo, source.shape)
        block = source.read(outer)
        surface = self.surface.smooth(block.covariates, monitor, self.link.to_latent(block.values))[inner]
        prediction = NormalPrediction.of_surface(surface, self.link, self.noise, self.uncertainty)
        return Tile(window, prediction, unfilled={})


def _sampled_spans(length: int) -> list[slice]:
    """The rows, or the columns, of the windows to fit to: all of a short axis, or spans spread along it."""
    side = length if length <= 2 * _SAMPLE_SIDE else _SAMPLE_SIDE
    starts = side * spread_evenly(length // side, _SAMPLES_PER_AXIS)
    return [slice(start, start + side) for start in starts]


def _needed_halo(surface: GridSurface) -> int:
    """The distance in cells past which the data move an estimate by under a thousandth of its SD.

    It is read from the filter's weights w, on a torus with room for more than the widest halo.
    """
    grid_filter = surface.centre.solver.filter(surface.centre.draw.values)
    side = 2 * _MOST_HALO + 256
    basis = GridBasis((side, side), torus=True, aspect=surface.basis.aspect)
    weights = (basis.inverse(grid_filter.gain(basis.eigenvalues)) / side).reshape(side, side)
    lags = np.minimum(np.arange(side), side - np.arange(side))
    square_rings = np.maximum.outer(lags, lags).ravel()

    def summed_outwards(terms: Array) -> Array:
        """For each ring, the sum of the terms in that ring and beyond it."""
        return np.cumsum(np.bincount(square_rings, terms.ravel())[::-1])[::-1]

    # Noise beyond a ring adds τ² Σ w² to the variance of an estimate, whose posterior variance is τ² w₀.
    noise_matters = summed_outwards(weights**2) > 1e-6 * weights[0, 0]
    # The field beyond it may be higher all round, which moves the estimate by up to Σ |w| times as much.
    level_matters = summed_outwards(np.abs(weights)) > 2e-3
    return max(_LEAST_HALO, int(np.count_nonzero(noise_matters | level_matters) * _HALO_MARGIN))
