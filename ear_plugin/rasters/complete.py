"""Smoothing of rasters that have a value in every cell, whole or in tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Window, spread_evenly, tiles
from ..errors import InputError
from ..lattices.bases import GridBasis
from ..models.grids import GridModel, fit_grids, parameter_draws, prior_mean, transform_grid
from ..models.predictions import NormalPrediction
from ..models.results import Fit, Settings
from ..progress import Monitor
from ..solvers.algebra import Moments
from .plan import Options, Tile
from .source import Block, Source, grown

WHOLE_CELLS = 25_000_000
_MOST_HALO = 512


def _fit(
    blocks: list[Block], source: Source, options: Options, settings: Settings
) -> tuple[GridModel, list[Array]]:
    values = blocks[0].values[None] if len(blocks) == 1 else np.stack([block.values for block in blocks])
    covariates = {
        name: np.stack([block.covariates[name] for block in blocks]) for name in blocks[0].covariates
    }
    width, height = np.hypot(*source.frame)
    return fit_grids(
        values,
        covariates,
        cell=(width, height),
        model=options.model,
        boundary=options.boundary,
        transform=options.transform,
        settings=settings,
    )


def _with_prior_mean(model: GridModel, surface: Moments, block: Block) -> Moments:
    design = model.problem.design
    surface.mean[:] += prior_mean(design, design.encoder.columns(block.covariates))
    return Moments(surface.mean.reshape(block.values.shape), surface.variance.reshape(block.values.shape))


@dataclass(frozen=True, eq=False)
class WholeGrid:
    """A raster that was fitted and smoothed in one piece."""

    fit: Fit
    tile: Tile

    @classmethod
    def smooth(cls, block: Block, source: Source, options: Options, settings: Settings) -> WholeGrid:
        model, waves = _fit([block], source, options, settings.span(0, 0.5))
        fit = model.validated(block.values, waves, settings.monitor.span(0.5, 0.6)).fit
        surface = model.surface(
            model.basis, waves, parameter_draws(block.values.size), settings.monitor.span(0.6, 1)
        )
        surface = _with_prior_mean(model, surface, block)
        prediction = NormalPrediction.of_surface(surface, model.link, model.noise, options.uncertainty)
        return cls(fit, Tile((slice(0, source.shape[0]), slice(0, source.shape[1])), prediction, {}))

    @property
    def windows(self) -> list[Window]:
        return [self.tile.window]

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        return self.tile


@dataclass(frozen=True, eq=False)
class TiledGrid:
    """Each tile is smoothed with a halo as wide as the filter reaches, and the halo is thrown away."""

    fit: Fit
    model: GridModel
    windows: list[Window]
    halo: int
    uncertainty: str

    @classmethod
    def learn(cls, source: Source, options: Options, settings: Settings) -> TiledGrid:
        if options.boundary == "torus":
            raise InputError(
                f"A torus cannot be cut into tiles, so it may have at most {WHOLE_CELLS:,} cells. Use the "
                "free boundary."
            )
        size, shape = options.tile or 2048, source.shape
        sides = [length if length <= 2048 else 1024 for length in shape]
        tops, lefts = (side * spread_evenly(length // side, 3) for length, side in zip(shape, sides))
        blocks = [
            source.read((slice(top, top + sides[0]), slice(left, left + sides[1])))
            for top in tops
            for left in lefts
        ]
        model, waves = _fit(blocks, source, options, settings.span(0, 0.9))
        model = model.validated(blocks[-1].values, waves, settings.monitor.span(0.9, 1))
        halo, windows = _reach(model), tiles(shape, size)
        facts = {
            **model.fit.facts,
            "Tiles": f"{len(windows)}, with an overlap of {min(halo, _MOST_HALO)} cells, under one model "
            f"fitted to {len(blocks)} window(s)",
        }
        seams = [
            f"The smoothing reaches beyond the tiles' overlap of {_MOST_HALO} cells, so faint seams may "
            "show. Resample to larger pixels first."
        ]
        fit = replace(model.fit, facts=facts).noting(seams if halo > _MOST_HALO else [])
        return cls(
            fit,
            replace(model, basis=replace(model.basis)),
            windows,
            min(halo, _MOST_HALO),
            options.uncertainty,
        )

    def predict(self, source: Source, window: Window, monitor: Monitor) -> Tile:
        outer, inner = grown(window, self.halo, source.shape)
        block, model, design = source.read(outer), self.model, self.model.problem.design
        basis = GridBasis(block.values.shape, aspect=model.basis.aspect)
        waves = transform_grid(
            basis,
            design,
            model.link.to_latent(block.values.ravel()),
            design.encoder.columns(block.covariates),
        )
        surface = _with_prior_mean(model, model.surface(basis, waves, 1, monitor), block)[inner]
        return Tile(
            window, NormalPrediction.of_surface(surface, model.link, model.noise, self.uncertainty), {}
        )


def _reach(model: GridModel) -> int:
    """The distance past which the data move an estimate by under a thousandth of its SD."""
    values = model.problem.space.values(model.fit.posterior.centre)
    smoother, side = model.problem.solver.filter(values), 2 * _MOST_HALO + 256
    basis = GridBasis((side, side), torus=True, aspect=model.basis.aspect)
    weights = (basis.inverse(smoother.gain(basis.eigenvalues)) / side).reshape(side, side)
    distances = np.minimum(np.arange(side), side - np.arange(side))
    rings = np.maximum.outer(distances, distances).ravel()
    # Noise beyond a ring adds in squares. The field there may be one step higher all round.
    scatter, drift = (
        np.cumsum(np.bincount(rings, part.ravel())[::-1])[::-1] for part in (weights**2, np.abs(weights))
    )
    too_near = (scatter > 1e-6 * weights[0, 0]) | (drift > 2e-3)
    return max(16, int(np.count_nonzero(too_near) * 1.3))
