"""Smoothing and gap filling of rasters, in arrays or tile by tile."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from .. import limits, stages
from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..catalogue import BOUNDARIES, FILL_MODELS, GAP_MODELS, OUTLIERS, UNCERTAINTIES
from ..checks.estimates import EstimateCheck
from ..domains.rasters.barred_gaps import BarredGrid
from ..domains.rasters.cleaning import Cleaning, CleanPlan, CleanSource
from ..domains.rasters.complete import WHOLE_CELLS, TiledGrid, WholeGrid
from ..domains.rasters.gaps import GappyGrid
from ..domains.rasters.plan import RasterOptions, TilePlan
from ..domains.rasters.screening import little_noise, screen
from ..domains.rasters.source import ArraySource, Source, placement_of
from ..domains.rasters.textured import TexturedGrid, sample_patches, transform_for_noise
from ..errors import InputError
from ..geometry.placement import Extent, too_large_for_sphere
from ..model.encoder import Covariates
from ..model.settings import DEFAULTS, Settings
from ..model.terms import with_classes
from ..portable import Shape
from ..progress import Monitor
from ..results.fit import Result
from ..results.predictions import JoinedPrediction

_SPHERE_CELLS = 7_000_000
"""Those of a tenth of a degree. On the sphere a million cells take some minutes to smooth."""


@one_blas_thread()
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
    outliers: str = "auto",
    class_rasters: Collection[str] = (),
    curved_effects: bool = False,
    barriers: Sequence[Shape] = (),
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> TilePlan:
    """Fit a raster of any size, to smooth it or to ``fill`` its gaps, ``tile`` cells square at a time.

    ``source`` has a ``shape``, a 2 × 2 ``frame`` from a step in column and row to one on the ground, and
    ``read(window)``, which gives a ``Block``. The options are those of ``smooth_raster`` and ``fill_gaps``,
    but ``class_rasters`` only names those of the source's covariates that are codes.

    >>> source = ArraySource(np.random.default_rng(0).random((40, 64)), None, None, (1, 1))
    >>> plan = fit_tiles(source, tile=32)
    >>> [plan.predict(source, window, DEFAULTS.monitor).prediction.mean.shape for window in plan.windows]
    [(32, 32), (32, 32), (8, 32), (8, 32)]
    """
    settings = settings.using(inference)
    options = RasterOptions(
        fill,
        model,
        uncertainty,
        transform,
        boundary,
        scales,
        holes_only,
        tile,
        tuple(class_rasters),
        curved_effects,
        barriers,
    )
    UNCERTAINTIES.check(options.uncertainty)
    BOUNDARIES.check(options.boundary)
    GAP_MODELS.check(options.model)
    if options.tile is not None and not 32 <= options.tile <= 4096:
        raise InputError(f"A tile must be from 32 to 4,096 cells wide, not {options.tile}.")
    limits.CELLS.check(source.shape[0] * source.shape[1])
    if model == "convolution" and (not fill or len(barriers) or placement_of(source).projection.is_sphere):
        raise InputError("Kernel convolution is for filling gaps on a plane, with no barriers. Use EAR.")
    if len(barriers):
        if not fill:
            raise InputError("Barriers are for filling gaps. To smooth within them, use a mask.")
        limits.BARRIER_CELLS.check(source.shape[0] * source.shape[1])
    monitor = settings.monitor.during(stages.PREPARE_DATA)
    notes = screen(source, fill, class_rasters, monitor)
    trust = OUTLIERS.check(outliers) == "trust"
    cleaning = Cleaning.scan(source, transform, trust, fill, monitor)
    clean = CleanSource(source, cleaning) if cleaning.is_needed else source
    plan = _learn(clean, cleaning, options, settings.during(stages.FIT_MODEL))
    if cleaning.is_needed and not plan.fit.space.free:
        # With every covariance parameter fixed, a run takes each value as given.
        cleaning, clean = Cleaning.scan(source, transform, True, fill, monitor.silent()), source
        plan = _learn(source, cleaning, options, replace(settings, monitor=monitor.silent()))
    notes = screen(clean, fill, class_rasters, monitor.silent()) if cleaning.codes else notes
    if placement_of(source).projection.is_sphere and not (fill or _smooths_on_sphere(source)):
        notes.append(too_large_for_sphere(_SPHERE_CELLS))
    fit = plan.fit.noting(notes + ([] if fill else little_noise(clean, plan.link, plan.noise)))
    if cleaning.is_needed:
        return CleanPlan(cleaning.told(fit, source.shape[1]), plan, cleaning, uncertainty)
    return replace(plan, fit=cleaning.told(fit, source.shape[1]))


def _smooths_on_sphere(source: Source) -> bool:
    return placement_of(source).projection.is_sphere and source.shape[0] * source.shape[1] <= _SPHERE_CELLS


def _learn(
    source: Source, cleaning: Cleaning, options: RasterOptions, settings: Settings
) -> WholeGrid | TiledGrid | GappyGrid | TexturedGrid | BarredGrid:
    (height, width), options = source.shape, replace(options, ends=cleaning.ends)
    if len(options.barriers):
        return BarredGrid.learn(source, options, settings)
    if options.fill or _smooths_on_sphere(source):
        return GappyGrid.learn(source, options, settings)
    patches = sample_patches(source, settings.monitor.silent())
    if options.transform == "auto" and not settings.priors.strip():
        options = replace(options, chosen=transform_for_noise(patches, cleaning.ends[0]))
    textured = TexturedGrid.learn(source, patches, options, settings)
    if textured is not None:
        return textured
    if not cleaning.is_complete:
        return GappyGrid.learn(source, options, settings)
    # A class or a curve takes some ten columns, each as large as the raster.
    if options.tile is None and height * width <= WHOLE_CELLS / (
        10 if options.classes or options.curved else 1
    ):
        return WholeGrid.smooth(source.read((slice(0, height), slice(0, width))), source, options, settings)
    return TiledGrid.learn(source, options, settings)


def _whole(plan: TilePlan, source: Source, monitor: Monitor) -> Result:
    parts = [plan.predict(source, *pair) for pair in zip(plan.windows, monitor.split(len(plan.windows)))]
    check = EstimateCheck.of(plan.fit)
    for tile in parts:
        check.add(tile.prediction, source.read(tile.window).covariates if plan.fit.sampled_ranges else None)
    joined = JoinedPrediction(source.shape, [(tile.window, tile.prediction) for tile in parts])
    return Result(
        plan.fit.with_verdicts(check.verdicts()), parts[0].prediction if len(parts) == 1 else joined
    )


@one_blas_thread()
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
    outliers: str = "auto",
    class_rasters: Covariates | None = None,
    curved_effects: bool = False,
    extent: Extent | None = None,
    geographic: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Result:
    """Remove the noise from a 2-D array. NaN cells, and those where ``mask`` is false, come back as NaN.

    The covariates and the mask have the same shape. ``cell`` is a cell's width and height, and the first row
    is the northernmost. Or ``extent`` gives the west, south, east and north edges; in degrees if
    ``geographic``. ``model``: "ear", "intrinsic_ear", "leroux" or "bym2". ``boundary``: "free" or
    "torus". The other options are those of ``krige_points``.

    >>> noisy = np.arange(20) + np.random.default_rng(0).normal(0, 1, (20, 20))
    >>> smooth_raster(noisy).prediction.mean[10, 10].round().item()
    10.0
    """
    source = ArraySource(values, with_classes(covariates, class_rasters), mask, cell, extent, geographic)
    parts = stages.for_raster(source.shape[0] * source.shape[1])
    plan = fit_tiles(
        source,
        model=model,
        boundary=boundary,
        transform=transform,
        uncertainty=uncertainty,
        outliers=outliers,
        class_rasters=class_rasters or (),
        curved_effects=curved_effects,
        inference=inference,
        settings=settings.during(parts.fit),
    )
    return _whole(plan, source, settings.monitor.during(parts.maps))


@one_blas_thread()
def fill_gaps(
    values: ArrayLike,
    *,
    covariates: Covariates | None = None,
    mask: ArrayLike | None = None,
    model: str = "ear",
    scales: str = "auto",
    holes_only: bool = False,
    barriers: Sequence[Shape] = (),
    cell: tuple[float, float] = (1.0, 1.0),
    transform: str = "none",
    uncertainty: str = "observation",
    outliers: str = "auto",
    class_rasters: Covariates | None = None,
    curved_effects: bool = False,
    extent: Extent | None = None,
    geographic: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Result:
    """Predict the NaN cells of a 2-D array. The other cells keep their values, with an SD of 0.

    ``model``: "ear" or "convolution". ``holes_only`` leaves the gaps that reach an edge. ``barriers`` are in
    the coordinates of the ``extent``, whose south-west corner is otherwise at 0, 0. The rest is as in
    ``smooth_raster`` and ``krige_points``.

    >>> values = np.arange(9) + np.random.default_rng(0).normal(0, 0.1, (9, 9))
    >>> values[4, 4] = np.nan
    >>> fill_gaps(values).prediction.mean[4, 4].round().item()
    4.0
    """
    source = ArraySource(values, with_classes(covariates, class_rasters), mask, cell, extent, geographic)
    parts = stages.for_raster(source.shape[0] * source.shape[1])
    plan = fit_tiles(
        source,
        fill=True,
        model=FILL_MODELS.check(model),
        scales=scales,
        holes_only=holes_only,
        barriers=barriers,
        transform=transform,
        uncertainty=uncertainty,
        outliers=outliers,
        class_rasters=class_rasters or (),
        curved_effects=curved_effects,
        inference=inference,
        settings=settings.during(parts.fit),
    )
    return _whole(plan, source, settings.monitor.during(parts.maps))
