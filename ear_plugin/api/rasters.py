"""Smoothing and gap filling of rasters, in arrays or tile by tile."""

from __future__ import annotations

from dataclasses import replace

from .. import limits
from ..arrays import ArrayLike, tiles
from ..catalogue import BOUNDARIES, GAP_MODELS, UNCERTAINTIES
from ..errors import InputError
from ..model.encoder import Covariates
from ..model.settings import DEFAULTS, Settings
from ..progress import Monitor
from ..rasters.complete import WHOLE_CELLS, TiledGrid, WholeGrid
from ..rasters.gaps import GappyGrid
from ..rasters.plan import Options, Plan
from ..rasters.screening import screen
from ..rasters.source import ArraySource, Source
from ..results.fit import Result
from ..results.predictions import JoinedPrediction


def fit_tiles(
    source: Source,
    *,
    fill: bool = False,
    model: str = "ear",
    boundary: str = "free",
    scales: str = "auto",
    holes_only: bool = False,
    tile: int | None = None,
    transform: str = "none",
    uncertainty: str = "surface",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Plan:
    """Fit a raster of any size, to smooth it or to ``fill`` its gaps, ``tile`` cells square at a time.

    ``source`` has a ``shape``, a 2 × 2 ``frame`` from a step in column and row to one on the ground, and
    ``read(window)``, which gives a ``Block``. The options are those of ``smooth_raster`` and ``fill_gaps``.

    >>> source = ArraySource(np.random.default_rng(0).random((40, 64)), None, None, (1, 1))
    >>> plan = fit_tiles(source, tile=32)
    >>> [plan.predict(source, window, DEFAULTS.monitor).prediction.mean.shape for window in plan.windows]
    [(32, 32), (32, 32), (8, 32), (8, 32)]
    """
    settings = settings.using(inference)
    options = Options(fill, model, uncertainty, transform, boundary, scales, holes_only, tile)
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


def _whole(plan: Plan, source: Source, monitor: Monitor) -> Result:
    parts = [plan.predict(source, *pair) for pair in zip(plan.windows, monitor.split(len(plan.windows)))]
    joined = JoinedPrediction(source.shape, [(tile.window, tile.prediction) for tile in parts])
    return Result(plan.fit, parts[0].prediction if len(parts) == 1 else joined)


def smooth_raster(
    values: ArrayLike,
    *,
    covariates: Covariates | None = None,
    mask: ArrayLike | None = None,
    model: str = "ear",
    boundary: str = "free",
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "surface",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Result:
    """Remove the noise from a 2-D array. NaN cells, and those where ``mask`` is false, come back as NaN.

    The covariates and the mask have the same shape. ``cell`` is a cell's width and height, and the first row
    is the northernmost. ``model``: "ear", "intrinsic_ear", "leroux" or "bym2". ``boundary``: "free" or
    "torus".

    >>> noisy = np.arange(20) + np.random.default_rng(0).normal(0, 1, (20, 20))
    >>> smooth_raster(noisy).prediction.mean[10, 10].round().item()
    10.0
    """
    source = ArraySource(values, covariates, mask, cell)
    plan = fit_tiles(
        source,
        model=model,
        boundary=boundary,
        transform=transform,
        uncertainty=uncertainty,
        inference=inference,
        settings=settings.span(0, 0.7),
    )
    return _whole(plan, source, settings.monitor.span(0.7, 1))


def fill_gaps(
    values: ArrayLike,
    *,
    covariates: Covariates | None = None,
    mask: ArrayLike | None = None,
    scales: str = "auto",
    holes_only: bool = False,
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "observation",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Result:
    """Predict the NaN cells of a 2-D array. The other cells keep their values, with an SD of 0.

    ``holes_only`` leaves the gaps that reach an edge. The rest is as in ``smooth_raster`` and
    ``krige_points``.

    >>> values = np.arange(9) + np.random.default_rng(0).normal(0, 0.1, (9, 9))
    >>> values[4, 4] = np.nan
    >>> fill_gaps(values).prediction.mean[4, 4].round().item()
    4.0
    """
    source = ArraySource(values, covariates, mask, cell)
    plan = fit_tiles(
        source,
        fill=True,
        scales=scales,
        holes_only=holes_only,
        transform=transform,
        uncertainty=uncertainty,
        inference=inference,
        settings=settings.span(0, 0.7),
    )
    return _whole(plan, source, settings.monitor.span(0.7, 1))
