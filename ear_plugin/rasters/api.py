"""Chooses how a raster is to be fitted, and the functions for rasters held in arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .. import limits
from ..arrays import tiles
from ..catalogue import BOUNDARIES, GAP_MODELS, UNCERTAINTIES
from ..errors import InputError
from ..models.design import Covariates
from ..models.predictions import JoinedPrediction
from ..models.results import DEFAULTS, Result, Settings
from .complete import WHOLE_CELLS, TiledGrid, WholeGrid
from .gaps import GappyGrid
from .plan import Options, Plan
from .screening import screen
from .source import ArraySource, Source


def make_plan(source: Source, options: Options, settings: Settings) -> Plan:
    UNCERTAINTIES.check(options.uncertainty)
    BOUNDARIES.check(options.boundary)
    GAP_MODELS.check(options.model)
    if options.tile is not None and not 32 <= options.tile <= 4096:
        raise InputError(f"A tile must be from 32 to 4,096 cells wide, not {options.tile}.")
    limits.CELLS.check(source.shape[0] * source.shape[1])
    notes = screen(source, options.fill, settings.monitor.span(0, 0.01))
    plan = _learn(source, options, settings.span(0.01, 1))
    return replace(plan, fit=plan.fit.noting(notes))


def _learn(source: Source, options: Options, settings: Settings) -> WholeGrid | TiledGrid | GappyGrid:
    height, width = source.shape
    if not options.fill and options.tile is None and height * width <= WHOLE_CELLS:
        block = source.read((slice(0, height), slice(0, width)))
        if block.observed.all():
            return WholeGrid.smooth(block, source, options, settings)
        del block
    elif not options.fill and all(
        source.read(window).observed.all()
        for window in settings.monitor.span(0, 0.2).each(tiles(source.shape, 2048))
    ):
        return TiledGrid.learn(source, options, settings.span(0.2, 1))
    return GappyGrid.learn(source, options, settings)


def _run(source: ArraySource, options: Options, settings: Settings) -> Result:
    plan = make_plan(source, options, settings.span(0, 0.7))
    count, monitor = len(plan.windows), settings.monitor.span(0.7, 1)
    parts = [
        plan.predict(source, window, monitor.span(i / count, (i + 1) / count))
        for i, window in enumerate(plan.windows)
    ]
    if count == 1:
        return Result(plan.fit, parts[0].prediction)
    return Result(
        plan.fit, JoinedPrediction(source.shape, [(tile.window, tile.prediction) for tile in parts])
    )


def smooth_raster(
    values: Any,
    *,
    covariates: Covariates | None = None,
    mask: Any = None,
    model: str = "ear",
    boundary: str = "free",
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Result:
    """Remove the noise from a 2-D array. NaN cells, and those where ``mask`` is false, come back as NaN.

    ``cell`` is a cell's width and height, and the first row is the northernmost.
    """
    return _run(
        ArraySource(values, covariates, mask, cell),
        Options(False, model, uncertainty, transform, boundary),
        settings,
    )


def fill_gaps(
    values: Any,
    *,
    covariates: Covariates | None = None,
    mask: Any = None,
    scales: str = "auto",
    holes_only: bool = False,
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "observation",
    settings: Settings = DEFAULTS,
) -> Result:
    """Predict the NaN cells of a 2-D array. The other cells keep their values, with an SD of 0."""
    options = Options(True, "ear", uncertainty, transform, scales=scales, holes_only=holes_only)
    return _run(ArraySource(values, covariates, mask, cell), options, settings)
