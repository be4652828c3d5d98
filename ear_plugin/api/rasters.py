"""Smoothing and gap filling of rasters, in arrays or tile by tile."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from .. import limits, stages
from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..catalogue import BOUNDARIES, FILL_MODELS, GAP_MODELS, OUTLIERS, UNCERTAINTIES
from ..checks.estimates import EstimateCheck
from ..domains.rasters.barrier_gaps import BarrierRasterPlan
from ..domains.rasters.cleaning import CleanPlan, CleanSource, OutlierScan
from ..domains.rasters.complete import WHOLE_CELLS, TiledRasterPlan, WholeRasterPlan
from ..domains.rasters.gaps import GappyRasterPlan
from ..domains.rasters.plan import RasterOptions, TilePlan
from ..domains.rasters.screening import little_noise_warnings, screen_raster
from ..domains.rasters.source import ArraySource, Source, placement_of
from ..domains.rasters.textured import TexturedRasterPlan, sample_patches, transform_for_noise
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
"""The most cells that are smoothed on the sphere, where a million take some minutes.

This is enough for the whole globe at a tenth of a degree.
"""
_COLUMNS_PER_TERM = 10
"""A class raster or a curve takes about so many columns of the design, each as large as the raster."""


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
    _check_options(source, options)
    monitor = settings.monitor.during(stages.PREPARE_DATA)
    notes = screen_raster(source, fill, class_rasters, monitor)

    # The model is fitted to a view of the raster without its outliers and its codes for "missing".
    trusts_values = OUTLIERS.check(outliers) == "trust"
    cleaning = OutlierScan.scan(source, transform, trusts_values, fill, monitor)
    clean_source = CleanSource(source, cleaning) if cleaning.is_needed else source
    plan = _fit_plan(clean_source, cleaning, options, settings.during(stages.FIT_MODEL))
    if cleaning.is_needed and not plan.fit.space.free:
        # With every covariance parameter fixed, a run takes each value as given.
        trusts_values = True
        cleaning = OutlierScan.scan(source, transform, trusts_values, fill, monitor.silent())
        clean_source = source
        plan = _fit_plan(source, cleaning, options, replace(settings, monitor=monitor.silent()))

    if cleaning.codes:
        # The codes are now gaps, so the warnings about the raster as it was given no longer apply.
        notes = screen_raster(clean_source, fill, class_rasters, monitor.silent())
    if not fill:
        if placement_of(source).projection.is_sphere and not _smooths_on_sphere(source):
            notes.append(too_large_for_sphere(_SPHERE_CELLS))
        notes = notes + little_noise_warnings(clean_source, plan.link, plan.noise)
    fit = cleaning.told(plan.fit.noting(notes), source.shape[1])
    if cleaning.is_needed:
        return CleanPlan(fit, plan, cleaning, uncertainty)
    return replace(plan, fit=fit)


def _cell_count(source: Source) -> int:
    return source.shape[0] * source.shape[1]


def _check_options(source: Source, options: RasterOptions) -> None:
    """Refuse unknown options, options that do not go together, and rasters that are too large."""
    UNCERTAINTIES.check(options.uncertainty)
    BOUNDARIES.check(options.boundary)
    GAP_MODELS.check(options.model)
    if options.tile is not None and not 32 <= options.tile <= 4096:
        raise InputError(f"A tile must be from 32 to 4,096 cells wide, not {options.tile}.")
    limits.CELLS.check(_cell_count(source))
    has_barriers = len(options.barriers) > 0
    if options.model == "convolution" and (
        not options.fill or has_barriers or placement_of(source).projection.is_sphere
    ):
        raise InputError("Kernel convolution is for filling gaps on a plane, with no barriers. Use EAR.")
    if has_barriers:
        if not options.fill:
            raise InputError("Barriers are for filling gaps. To smooth within them, use a mask.")
        limits.BARRIER_CELLS.check(_cell_count(source))


def _smooths_on_sphere(source: Source) -> bool:
    """Whether a raster covers enough of the globe to need the sphere, and is small enough to use it."""
    return placement_of(source).projection.is_sphere and _cell_count(source) <= _SPHERE_CELLS


def _fit_plan(
    source: Source, cleaning: OutlierScan, options: RasterOptions, settings: Settings
) -> WholeRasterPlan | TiledRasterPlan | GappyRasterPlan | TexturedRasterPlan | BarrierRasterPlan:
    """Choose the method that suits a raster, and fit it.

    Barriers need a mesh. Gaps and the sphere need the cells to be kriged as points. Imagery whose roughness
    varies gets a local model. Any other raster is smoothed by a fast transform, in one piece if it fits.
    """
    options = replace(options, ends=cleaning.ends)
    if len(options.barriers):
        return BarrierRasterPlan.learn(source, options, settings)
    if options.fill or _smooths_on_sphere(source):
        return GappyRasterPlan.learn(source, options, settings)

    patches = sample_patches(source, settings.monitor.silent())
    if options.transform == "auto" and not settings.priors.strip():
        least_value = cleaning.ends[0]
        options = replace(options, chosen=transform_for_noise(patches, least_value))
    textured = TexturedRasterPlan.learn(source, patches, options, settings)
    if textured is not None:
        return textured
    if not cleaning.is_complete:
        return GappyRasterPlan.learn(source, options, settings)

    has_wide_design = options.classes or options.curved
    most_cells = WHOLE_CELLS / _COLUMNS_PER_TERM if has_wide_design else WHOLE_CELLS
    if options.tile is None and _cell_count(source) <= most_cells:
        height, width = source.shape
        return WholeRasterPlan.smooth(
            source.read((slice(0, height), slice(0, width))), source, options, settings
        )
    return TiledRasterPlan.learn(source, options, settings)


def _predict_all_tiles(plan: TilePlan, source: Source, monitor: Monitor) -> Result:
    """Predict a raster that fits in memory tile by tile, check the estimates, and join them."""
    tiles = [
        plan.predict(source, window, tile_monitor)
        for window, tile_monitor in zip(plan.windows, monitor.split(len(plan.windows)))
    ]
    check = EstimateCheck.of(plan.fit)
    for tile in tiles:
        covariates = source.read(tile.window).covariates if plan.fit.sampled_ranges else None
        check.add(tile.prediction, covariates)
    fit = plan.fit.with_verdicts(check.verdicts())
    if len(tiles) == 1:
        return Result(fit, tiles[0].prediction)
    return Result(fit, JoinedPrediction(source.shape, [(tile.window, tile.prediction) for tile in tiles]))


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

    The covariates and the mask have the same shape as the values, and the first row is the northernmost.

    - ``cell``: the width and the height of a cell.
    - ``extent``: instead of ``cell``, the west, south, east and north edges. They are in degrees if
      ``geographic`` is set.
    - ``model``: "ear", "intrinsic_ear", "leroux" or "bym2".
    - ``boundary``: "free" or "torus".

    The other options are those of ``krige_points``.

    >>> noisy = np.arange(20) + np.random.default_rng(0).normal(0, 1, (20, 20))
    >>> smooth_raster(noisy).prediction.mean[10, 10].round().item()
    10.0
    """
    source = ArraySource(values, with_classes(covariates, class_rasters), mask, cell, extent, geographic)
    run_stages = stages.for_raster(_cell_count(source))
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
        settings=settings.during(run_stages.fit),
    )
    return _predict_all_tiles(plan, source, settings.monitor.during(run_stages.maps))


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
    run_stages = stages.for_raster(_cell_count(source))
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
        settings=settings.during(run_stages.fit),
    )
    return _predict_all_tiles(plan, source, settings.monitor.during(run_stages.maps))
