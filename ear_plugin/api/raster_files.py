"""Smooths or fills a raster file of any size through rasterio, on threads or on a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import stages
from ..arrays import Array, Window
from ..blas import one_blas_thread
from ..checks.estimates import EstimateCheck, EstimateTally
from ..domains.rasters.file_source import FileSource
from ..domains.rasters.plan import TilePlan
from ..domains.rasters.screening import check_not_classes, holds_classes, probe_windows
from ..model.settings import DEFAULTS, Settings
from ..portable import Shape
from ..progress import QUIET, Monitor
from ..results.fit import Fit
from ..staging import Staging
from .rasters import fit_tiles

_GDAL_CACHE_BYTES = 256 * 2**20
_POLL_SECONDS = 0.2
"""How long to wait for a tile from the cluster, before looking again for a cancel or for new workers."""


class _PredictedTile(NamedTuple):
    """The result of one tile, in a form that a worker can send back."""

    layers: Array
    """The mean and the SD, as layer × row × column."""
    tally: EstimateTally
    """What the final check needs to know of the tile's estimates."""


@one_blas_thread()
def process_raster_file(
    source: str | Path,
    mean_path: str | Path,
    sd_path: str | Path | None = None,
    *,
    fill: bool = False,
    band: int = 1,
    covariates: Mapping[str, str | Path] | None = None,
    transform: str = "none",
    holes_only: bool = False,
    tile: int | None = None,
    client: Any = None,
    outliers: str = "auto",
    class_rasters: Mapping[str, str | Path] | None = None,
    curved_effects: bool = False,
    barriers: Sequence[Shape] = (),
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Fit:
    """Smooth a raster, or ``fill`` its gaps, into GeoTIFFs of the mean and the SD.

    One model is fitted here. Its tiles then run on local threads, or on the workers of a Dask ``client``,
    which need this package and the input paths. Existing outputs are replaced only on success. Covariates and
    class rasters are paths of files. The other options are those of ``smooth_raster`` and ``fill_gaps``.

    >>> process_raster_file("cloudy.tif", "filled.tif", "sd.tif", fill=True)  # doctest: +SKIP
    """
    settings = settings.using(inference)
    covariate_paths = {**(covariates or {}), **(class_rasters or {})}
    trusts_values = outliers == "trust"
    reader = FileSource.open(source, band, covariate_paths, settings.monitor.silent(), trusts_values)
    class_names, notes = _find_classes(reader, class_rasters or {})
    staging = Staging(reader.files())
    try:
        destinations = [Path(path) for path in (mean_path, sd_path) if path is not None]
        staged_paths = [staging.reserve(path.resolve()) for path in destinations]
        staging.check_unlocked()
        run_stages = stages.for_raster(reader.shape[0] * reader.shape[1])
        plan = fit_tiles(
            reader,
            fill=fill,
            holes_only=holes_only,
            tile=tile,
            transform=transform,
            uncertainty="observation" if fill else "surface",
            outliers=outliers,
            class_rasters=class_names,
            curved_effects=curved_effects,
            barriers=barriers,
            settings=settings.during(run_stages.fit),
        )
        monitor = settings.monitor.during(run_stages.maps)
        if client is None or len(plan.windows) == 1:
            tiles = _predict_on_threads(plan, reader, monitor.silent())
        else:
            tiles = _predict_on_cluster(client, plan, reader, monitor)
        check = _write_tiles(staged_paths, plan, reader, monitor.counting(tiles, len(plan.windows)))
        with staging.committed():
            return plan.fit.with_verdicts(check.verdicts()).noting(notes + reader.warnings)
    finally:
        staging.discard()


def _find_classes(source: FileSource, declared: Iterable[str]) -> tuple[list[str], list[str]]:
    """Name the covariates that hold categories, and return any warnings about the raster itself.

    They are all bands of the ``declared`` class rasters, and any others whose file has a colour table or
    category names, unless their values look like quantities. If the raster itself holds categories, it is
    refused.
    """
    class_names = [band for name in declared for band in source.bands_of(name)]
    if not (source.has_classes or source.paletted):
        return class_names, []
    blocks = [source.read(window) for window in probe_windows(source.shape)]
    notes = check_not_classes([block.values for block in blocks]) if source.has_classes else []
    for name in source.paletted:
        if holds_classes([block.covariates[name] for block in blocks]):
            class_names.append(name)
    return class_names, notes


def _predict_tile(
    plan: TilePlan, source: FileSource, window: Window, monitor: Monitor = QUIET
) -> _PredictedTile:
    """Read and predict one window. This is the task that a thread or a worker runs."""
    prediction = plan.predict(source, window, monitor).prediction
    covariates = source.read(window).covariates if plan.fit.sampled_ranges else None
    check = EstimateCheck.of(plan.fit)
    check.add(prediction, covariates)
    return _PredictedTile(np.array([prediction.mean, prediction.sd], dtype=source.dtype), check.tally)


def _predict_on_threads(plan: TilePlan, source: FileSource, monitor: Monitor) -> Iterator[_PredictedTile]:
    """Yield the tiles in order, from this computer's threads."""
    return monitor.map(lambda window: _predict_tile(plan, source, window, monitor), plan.windows)


def _predict_on_cluster(
    client: Any, plan: TilePlan, source: FileSource, monitor: Monitor
) -> Iterator[_PredictedTile]:
    """Yield the tiles in order from the workers of a Dask ``client``, with only a few submitted at a time."""
    import cloudpickle
    from distributed import TimeoutError as StillRunning

    # The plan is a task's result and not scattered data, so that the scheduler can restore it after a crash.
    remote_plan = client.submit(cloudpickle.loads, cloudpickle.dumps(plan), pure=False)
    source = replace(source, monitor=QUIET)
    windows_left = deque(plan.windows)
    futures = deque[Any]()
    if not client.nthreads():
        monitor.say("The cluster has no workers yet. The run waits for them.")
    try:
        while windows_left or futures:
            # The caller moves the progress bar as it counts the tiles.
            monitor.silent().check()
            # Workers come and go, so they are counted afresh. Spare tasks ask an adaptive cluster for more.
            most_submitted = 2 * sum(client.nthreads().values()) + 3
            while windows_left and len(futures) < most_submitted:
                window = windows_left.popleft()
                futures.append(client.submit(_predict_tile, remote_plan, source, window, pure=False))
            try:
                # This only waits. If the task failed, ``result`` raises its error.
                futures[0].exception(timeout=_POLL_SECONDS)
            except StillRunning:
                continue
            yield futures.popleft().result()
    finally:
        client.cancel([remote_plan, *futures])


def _write_tiles(
    paths: list[Path], plan: TilePlan, source: FileSource, tiles: Iterator[_PredictedTile]
) -> EstimateCheck:
    """Write the means to the first of the ``paths``, and the SDs to any second, on the grid of the source.

    Return the check of all the estimates, which is gathered as the tiles pass.
    """
    import rasterio

    height, width = source.shape
    profile = {"height": height, "width": width, "count": 1, "dtype": source.dtype, **source.georeference}
    profile.update(nodata=np.nan, tiled=True, BIGTIFF="IF_SAFER")
    check = EstimateCheck.of(plan.fit)
    with ExitStack() as files:
        files.enter_context(rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES))
        outputs = [files.enter_context(rasterio.open(path, "w", "GTiff", **profile)) for path in paths]
        for tile, (rows, columns) in zip(tiles, plan.windows):
            check.tally += tile.tally
            for output, layer in zip(outputs, tile.layers):
                output.write(layer, 1, window=((rows.start, rows.stop), (columns.start, columns.stop)))
    return check
