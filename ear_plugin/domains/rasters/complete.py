"""Smoothing of rasters that have a value in every cell, whole or in tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import stages
from ...arrays import Window, spread_evenly, tiles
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
from .source import Block, Source, grown

WHOLE_CELLS = 25_000_000
_MOST_HALO = 512


def fit_blocks(
    blocks: list[Block], source: Source, options: RasterOptions, settings: Settings
) -> FittedModel[GridSurface]:
    values = blocks[0].values if len(blocks) == 1 else np.stack([block.values for block in blocks])
    covariates = {
        name: np.stack([block.covariates[name] for block in blocks]) for name in blocks[0].covariates
    }
    (height, width), cell = blocks[0].values.shape, tuple(np.hypot(*source.frame))
    domain = GridDomain(len(blocks), (height, width), cell, options.boundary, settings.monitor)
    terms = [*options.terms(covariates), Field(options.model)]
    return fit_model(Model(options.observations(values.ravel()), terms, domain), settings)


@dataclass(frozen=True, eq=False)
class WholeGrid:
    """A raster that was fitted and smoothed in one piece."""

    fit: Fit
    tile: Tile
    link: Link
    noise: float

    @classmethod
    def smooth(cls, block: Block, source: Source, options: RasterOptions, settings: Settings) -> WholeGrid:
        fitted = fit_blocks([block], source, options, settings.during(stages.FIT_WHOLE_RASTER))
        surface = fitted.parts[0].surface.smooth(
            block.covariates, settings.monitor.during(stages.SMOOTH_WHOLE_RASTER)
        )
        fit, prediction = fitted.fit, fitted.prediction([surface], options.uncertainty)
        tile = Tile((slice(0, source.shape[0]), slice(0, source.shape[1])), prediction, {})
        return cls(fit, tile, fitted.parts[0].transform.link, fitted.parts[0].noise)

    @property
    def windows(self) -> list[Window]:
        return [self.tile.window]

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        return self.tile


@dataclass(frozen=True, eq=False)
class TiledGrid:
    """Each tile is smoothed with a halo as wide as the filter reaches, and the halo is thrown away."""

    fit: Fit
    surface: GridSurface
    link: Link
    noise: float
    windows: list[Window]
    halo: int
    uncertainty: str

    @classmethod
    def learn(cls, source: Source, options: RasterOptions, settings: Settings) -> TiledGrid:
        if options.boundary == "torus":
            raise InputError(
                f"A torus cannot be cut into tiles, so it may have at most {WHOLE_CELLS:,} cells. Use the "
                "free boundary."
            )
        size, shape = options.tile or 2048, source.shape
        sides = [length if length <= 2048 else 1024 for length in shape]
        tops, lefts = (side * spread_evenly(length // side, 3) for length, side in zip(shape, sides))
        samples = [
            (slice(top, top + sides[0]), slice(left, left + sides[1])) for top in tops for left in lefts
        ]
        blocks = list(map(source.read, samples))
        fitted = fit_blocks(blocks, source, options, settings)
        part, halo, windows = fitted.parts[0], _reach(fitted.parts[0].surface), tiles(shape, size)
        facts = {
            **fitted.fit.facts,
            "Tiles": f"{len(windows)}, with an overlap of {min(halo, _MOST_HALO)} cells, under one model "
            f"fitted to {len(blocks)} window(s)",
        }
        seams = [
            f"The smoothing reaches beyond the tiles' overlap of {_MOST_HALO} cells, so faint seams may "
            "show. Resample to larger pixels first."
        ]
        fit = replace(fitted.fit, facts=facts).noting(seams if halo > _MOST_HALO else [])
        surface, link = part.surface.for_tiles(), part.transform.link
        return cls(fit, surface, link, part.noise, windows, min(halo, _MOST_HALO), options.uncertainty)

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, self.halo, source.shape)
        block = source.read(outer)
        found = self.surface.smooth(block.covariates, monitor, self.link.to_latent(block.values))[inner]
        return Tile(window, NormalPrediction.of_surface(found, self.link, self.noise, self.uncertainty), {})


def _reach(surface: GridSurface) -> int:
    """The distance past which the data move an estimate by under a thousandth of its SD."""
    smoother, side = surface.centre.solver.filter(surface.centre.draw.values), 2 * _MOST_HALO + 256
    basis = GridBasis((side, side), torus=True, aspect=surface.basis.aspect)
    weights = (basis.inverse(smoother.gain(basis.eigenvalues)) / side).reshape(side, side)
    distances = np.minimum(np.arange(side), side - np.arange(side))
    rings = np.maximum.outer(distances, distances).ravel()
    # Noise beyond a ring adds in squares. The field there may be one step higher all round.
    scatter, drift = (
        np.cumsum(np.bincount(rings, part.ravel())[::-1])[::-1] for part in (weights**2, np.abs(weights))
    )
    too_near = (scatter > 1e-6 * weights[0, 0]) | (drift > 2e-3)
    return max(16, int(np.count_nonzero(too_near) * 1.3))
