"""Smooths or fills a raster file of any size through rasterio, on threads or on a Dask cluster."""

from __future__ import annotations

import os
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Window, as_floats
from ..errors import InputError
from ..models.results import DEFAULTS, Fit, Settings
from ..progress import QUIET, Monitor
from .api import make_plan
from .plan import Options, Plan
from .source import Block


def _open(path: str) -> Any:
    import rasterio

    try:
        return rasterio.open(path)
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"Cannot read {path} as a raster ({error}). Check the path; on a cluster, every worker "
            "must see it."
        ) from None


def _read(dataset: Any, band: int, window: Window) -> Array:
    values = as_floats(dataset.read(band, window=tuple((run.start, run.stop) for run in window), masked=True))
    return values * dataset.scales[band - 1] + dataset.offsets[band - 1]


@dataclass(frozen=True, eq=False)
class FileSource:
    """Holds paths only, and opens them for each window, so that any thread or worker can read."""

    path: str
    band: int
    covariates: dict[str, str]
    shape: tuple[int, int]
    frame: Array
    georeference: dict[str, Any]

    @classmethod
    def open(cls, path: str | Path, band: int, covariates: Mapping[str, str | Path]) -> FileSource:
        def absolute(name: str | Path) -> str:
            return os.path.abspath(name) if os.path.exists(name) else str(name)

        with _open(str(path)) as dataset:
            if not 1 <= band <= dataset.count:
                raise InputError(f"{path} has no band {band}. Choose one from 1 to {dataset.count}.")
            t = dataset.transform
            frame = np.array([[t.a, t.b], [t.d, t.e]])
            if dataset.crs and dataset.crs.is_geographic:
                latitude = t.f + (t.d * dataset.width + t.e * dataset.height) / 2
                frame *= 111195 * np.array([[np.cos(np.radians(latitude))], [1]])
            others = {name: absolute(other) for name, other in covariates.items()}
            return cls(
                absolute(path), band, others, dataset.shape, frame, {"crs": dataset.crs, "transform": t}
            )

    def read(self, window: Window) -> Block:
        with _open(self.path) as dataset:
            return Block(
                _read(dataset, self.band, window),
                {name: self._aligned(path, window) for name, path in self.covariates.items()},
            )

    def _aligned(self, path: str, window: Window) -> Array:
        from rasterio.vrt import WarpedVRT

        with _open(path) as dataset:
            if (dataset.shape, dataset.crs, dataset.transform) == (self.shape, *self.georeference.values()):
                return _read(dataset, 1, window)
            with WarpedVRT(
                dataset,
                height=self.shape[0],
                width=self.shape[1],
                dtype="float64",
                nodata=np.nan,
                **self.georeference,
            ) as warped:
                return _read(warped, 1, window)


def _work(plan: Plan, source: FileSource, window: Window, dtype: str, monitor: Monitor = QUIET) -> Array:
    prediction = plan.predict(source, window, monitor).prediction
    return np.array([prediction.mean, prediction.sd], dtype=dtype)


def _on_cluster(client: Any, plan: Plan, source: FileSource, dtype: str, monitor: Monitor) -> Iterator[Array]:
    """The plan is a task's result, not scattered data, so the scheduler can restore it after a crash."""
    import cloudpickle

    shared = client.submit(cloudpickle.loads, cloudpickle.dumps(plan), pure=False)
    depth, pending = 2 * max(sum(client.nthreads().values()), 1), deque[Any]()
    try:
        for window in monitor.each(plan.windows):
            pending.append(client.submit(_work, shared, source, window, dtype, pure=False))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel([shared, *pending])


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
    settings: Settings = DEFAULTS,
) -> Fit:
    """Smooth a raster, or ``fill`` its gaps, into GeoTIFFs of the mean and the SD.

    One model is fitted here. Its tiles then run on local threads, or on the workers of a Dask ``client``,
    which need this package and the input paths. Existing outputs are replaced only on success.
    """
    import rasterio

    reader = FileSource.open(source, band, covariates or {})
    paths = [Path(path).resolve() for path in (mean_path, sd_path) if path is not None]
    if len(
        {*paths, Path(reader.path).resolve(), *(Path(path).resolve() for path in reader.covariates.values())}
    ) < len(paths) + 1 + len(set(reader.covariates.values()) - {reader.path}):
        raise InputError("An output has the path of an input or of the other output. Give each its own.")
    with _open(reader.path) as dataset:
        dtype = np.result_type(dataset.dtypes[band - 1], np.float32).name
    options = Options(
        fill,
        "ear",
        "observation" if fill else "surface",
        transform,
        holes_only=holes_only,
        tile=tile,
    )
    with ExitStack() as folders:
        try:
            staged = [
                Path(folders.enter_context(tempfile.TemporaryDirectory(prefix=".ear-", dir=path.parent)))
                / path.name
                for path in paths
            ]
        except OSError as error:
            raise InputError(f"Cannot write there: {error}. Choose another output folder.") from None
        plan, monitor = make_plan(reader, options, settings.span(0, 0.3)), settings.monitor.span(0.3, 1)
        if client is None or len(plan.windows) == 1:
            results = monitor.map(
                lambda window: _work(plan, reader, window, dtype, monitor.silent()), plan.windows
            )
        else:
            results = _on_cluster(client, plan, reader, dtype, monitor)
        profile = {
            "height": reader.shape[0],
            "width": reader.shape[1],
            "count": 1,
            "dtype": dtype,
            "nodata": np.nan,
            **reader.georeference,
        }
        with ExitStack() as files:
            files.enter_context(rasterio.Env(GDAL_CACHEMAX=256 * 2**20))
            outputs = [
                files.enter_context(
                    rasterio.open(path, "w", "GTiff", tiled=True, BIGTIFF="IF_SAFER", **profile)
                )
                for path in staged
            ]
            for layers, window in zip(results, plan.windows):
                for output, layer in zip(outputs, layers):
                    output.write(layer, 1, window=tuple((run.start, run.stop) for run in window))
        for temporary, path in zip(staged, paths):
            temporary.replace(path)
    return plan.fit
