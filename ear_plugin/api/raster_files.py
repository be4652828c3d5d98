"""Smooths or fills a raster file of any size through rasterio, on threads or on a Dask cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import stages
from ..arrays import Array, Window
from ..blas import one_blas_thread
from ..checks.estimates import EstimateCheck, Tally
from ..domains.rasters.file_source import FileSource
from ..domains.rasters.plan import TilePlan
from ..domains.rasters.screening import check_not_classes, holds_classes, probe_windows
from ..model.settings import DEFAULTS, Settings
from ..portable import Shape
from ..progress import QUIET, Monitor
from ..results.fit import Fit
from ..staging import Staging
from .rasters import fit_tiles


class _WorkedTile(NamedTuple):
    """The mean and the SD of a tile as ``layers``, and what the final check needs to know of it."""

    layers: Array
    tally: Tally


def _work(plan: TilePlan, source: FileSource, window: Window, monitor: Monitor = QUIET) -> _WorkedTile:
    prediction = plan.predict(source, window, monitor).prediction
    check = EstimateCheck.of(plan.fit)
    check.add(prediction, source.read(window).covariates if plan.fit.sampled_ranges else None)
    return _WorkedTile(np.array([prediction.mean, prediction.sd], dtype=source.dtype), check.tally)


def _checking(tiles: Iterator[_WorkedTile], check: EstimateCheck) -> Iterator[Array]:
    for tile in tiles:
        check.tally += tile.tally
        yield tile.layers


def _on_cluster(client: Any, plan: TilePlan, source: FileSource, monitor: Monitor) -> Iterator[_WorkedTile]:
    """The plan is a task's result, not scattered data, so the scheduler can restore it after a crash."""
    import cloudpickle
    from distributed import TimeoutError as StillRunning

    shared = client.submit(cloudpickle.loads, cloudpickle.dumps(plan), pure=False)
    source, waiting, pending = replace(source, monitor=QUIET), deque(plan.windows), deque[Any]()
    if not client.nthreads():
        monitor.say("The cluster has no workers yet. The run waits for them.")
    try:
        while waiting or pending:
            monitor.silent().check()
            # Counted afresh, as workers come and go. The spare tasks ask an adaptive cluster for more.
            depth = 2 * sum(client.nthreads().values()) + 3
            while waiting and len(pending) < depth:
                pending.append(client.submit(_work, shared, source, waiting.popleft(), pure=False))
            try:
                pending[0].exception(timeout=0.2)
            except StillRunning:
                continue
            yield pending.popleft().result()
    finally:
        client.cancel([shared, *pending])


def _write(paths: list[Path], source: FileSource, windows: list[Window], tiles: Iterator[Array]) -> None:
    import rasterio

    height, width = source.shape
    profile = {"height": height, "width": width, "count": 1, "dtype": source.dtype, **source.georeference}
    with ExitStack() as files:
        files.enter_context(rasterio.Env(GDAL_CACHEMAX=256 * 2**20))
        profile.update(nodata=np.nan, tiled=True, BIGTIFF="IF_SAFER")
        outputs = [files.enter_context(rasterio.open(path, "w", "GTiff", **profile)) for path in paths]
        for layers, window in zip(tiles, windows):
            for output, layer in zip(outputs, layers):
                output.write(layer, 1, window=tuple((run.start, run.stop) for run in window))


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
    which need this package and the input paths. Existing outputs are replaced only on success.

    >>> process_raster_file("cloudy.tif", "filled.tif", "sd.tif", fill=True)  # doctest: +SKIP
    """
    settings = settings.using(inference)
    reader = FileSource.open(
        source,
        band,
        {**(covariates or {}), **(class_rasters or {})},
        settings.monitor.silent(),
        outliers == "trust",
    )
    classes = [band for name in class_rasters or {} for band in reader.bands_of(name)]
    uncertainty = "observation" if fill else "surface"
    is_listed = reader.has_classes or reader.paletted
    probes = list(map(reader.read, probe_windows(reader.shape))) if is_listed else []
    notes = check_not_classes([block.values for block in probes]) if reader.has_classes else []
    paletted = [name for name in reader.paletted if holds_classes([x.covariates[name] for x in probes])]
    staging = Staging(reader.files())
    try:
        staged = [staging.reserve(Path(path).resolve()) for path in (mean_path, sd_path) if path is not None]
        staging.check_unlocked()
        fit = partial(fit_tiles, fill=fill, holes_only=holes_only, tile=tile, transform=transform)
        fit = partial(fit, class_rasters=[*classes, *paletted], curved_effects=curved_effects)
        parts = stages.for_raster(reader.shape[0] * reader.shape[1])
        plan = fit(
            reader,
            barriers=barriers,
            outliers=outliers,
            uncertainty=uncertainty,
            settings=settings.during(parts.fit),
        )
        monitor = settings.monitor.during(parts.maps)
        if client is None or len(plan.windows) == 1:
            quiet = monitor.silent()
            tiles = quiet.map(lambda window: _work(plan, reader, window, quiet), plan.windows)
        else:
            tiles = _on_cluster(client, plan, reader, monitor)
        tiles = monitor.counting(tiles, len(plan.windows))
        check = EstimateCheck.of(plan.fit)
        _write(staged, reader, plan.windows, _checking(tiles, check))
        with staging.committed():
            return plan.fit.with_verdicts(check.verdicts()).noting(notes + reader.warnings)
    finally:
        staging.discard()
