"""Reads a raster file and its covariates through rasterio, a window at a time, on any thread or worker."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Window, as_floats
from ..errors import InputError
from ..lattices.globe import could_be_degrees
from ..lattices.placement import Placement
from ..progress import QUIET, Monitor
from .source import Block

PATIENCE = 30.0
"""Seconds for which a file that has been read may be out of reach, as when a network drive reconnects."""


def _open(path: str) -> Any:
    import rasterio

    try:
        dataset = rasterio.open(path)
    except rasterio.errors.RasterioIOError as error:
        raise InputError(f"Cannot read {path} as a raster ({error}). Check the path.") from None
    if not dataset.count:
        with dataset:
            raise InputError(
                f"{path} holds several variables. Give one of: {', '.join(dataset.subdatasets)}."
            )
    return dataset


def _read(dataset: Any, band: int, window: Window) -> Array:
    cells = dataset.read(band, window=tuple((run.start, run.stop) for run in window), masked=True)
    values, code = as_floats(cells), dataset.nodatavals[band - 1]
    if code is not None:
        # A mask of the file's own takes the place of the one that GDAL would make from the NoData value.
        with np.errstate(over="ignore"):
            values[values == (np.float32(code) if cells.dtype == np.float32 else code)] = np.nan
    return values * dataset.scales[band - 1] + dataset.offsets[band - 1]


def _placement(dataset: Any) -> tuple[Any, ...]:
    points, crs = dataset.gcps
    return dataset.shape, dataset.crs, dataset.transform, crs, [(p.row, p.col, p.x, p.y) for p in points]


@dataclass(frozen=True, eq=False)
class FileSource:
    """Holds paths only. ``georeference`` has the keywords that place a new file on the same grid."""

    path: str
    band: int
    covariates: dict[str, str]
    shape: tuple[int, int]
    placement: Placement
    georeference: dict[str, Any]
    dtype: str
    """The floating-point type that holds its values."""
    has_classes: bool
    paletted: tuple[str, ...]
    """The covariates that have a colour table."""
    monitor: Monitor = QUIET

    @classmethod
    def open(
        cls, path: str | Path, band: int, covariates: Mapping[str, str | Path], monitor: Monitor
    ) -> FileSource:
        from rasterio.transform import from_gcps

        def absolute(name: str | Path) -> str:
            return os.path.abspath(name) if os.path.exists(name) else str(name)

        with _open(str(path)) as dataset:
            if not 1 <= band <= dataset.count:
                raise InputError(f"{path} has no band {band}. Choose one from 1 to {dataset.count}.")
            crs, t = dataset.crs, dataset.transform
            georeference = {"crs": crs, "transform": t}
            if t.is_identity and dataset.gcps[0]:
                points, crs = dataset.gcps
                t, georeference = from_gcps(points), {"crs": crs, "gcps": points}
            elif t.is_identity and (dataset.tags(ns="RPC") or dataset.tags(ns="GEOLOCATION")):
                raise InputError(
                    f"{path} is placed by a sensor model or by arrays of coordinates. Warp it first."
                )
            paletted = []
            for name, other in covariates.items():
                with _open(str(other)) as covariate:
                    paletted += [name] * (covariate.colorinterp[0].name == "palette")
                    if "gcps" in georeference and _placement(covariate) != _placement(dataset):
                        raise InputError(
                            f"{path} is placed by control points, which {other} lacks. Warp it first."
                        )
            middle = np.array([t * (dataset.width / 2, dataset.height / 2)])
            is_in_degrees = crs and crs.is_geographic and could_be_degrees(middle)
            return cls(
                absolute(path),
                band,
                {name: absolute(other) for name, other in covariates.items()},
                dataset.shape,
                Placement(t.to_gdal(), dataset.shape, bool(is_in_degrees)),
                georeference,
                np.result_type(dataset.dtypes[band - 1], np.float32).name,
                dataset.colorinterp[band - 1].name == "palette",
                tuple(paletted),
                monitor,
            )

    @property
    def frame(self) -> Array:
        return self.placement.frame

    def files(self) -> set[Path]:
        """All that is read, with the sources of a virtual raster (VRT) to any depth."""
        pending = [self.path, *self.covariates.values()]
        found = set(pending)
        while pending:
            with suppress(InputError), _open(pending.pop()) as dataset:
                pending += [
                    name for name in dataset.files if name not in found and name.lower().endswith(".vrt")
                ]
                found.update(dataset.files)
        return set(map(Path, found))

    def read(self, window: Window) -> Block:
        from rasterio.errors import RasterioError

        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self._read_once(window)
            except (InputError, RasterioError, OSError) as error:
                # Only as text: GDAL's own errors cannot be pickled, and Dask would send a bare Exception.
                cause = str(error.__cause__ or error)
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{self.path} or a covariate could not be read for {PATIENCE:g} s. It may be damaged, or "
                    f"out of a worker's reach. No output was replaced. The last error was: {cause}"
                )
            self.monitor.check()
            time.sleep(0.25)

    def _read_once(self, window: Window) -> Block:
        with _open(self.path) as dataset:
            return Block(
                _read(dataset, self.band, window),
                {name: self._aligned(path, dataset, window) for name, path in self.covariates.items()},
            )

    def _aligned(self, path: str, main: Any, window: Window) -> Array:
        from rasterio.vrt import WarpedVRT

        with _open(path) as dataset:
            if _placement(dataset) == _placement(main):
                return _read(dataset, 1, window)
            height, width = self.shape
            with WarpedVRT(
                dataset, height=height, width=width, dtype="float64", nodata=np.nan, **self.georeference
            ) as warped:
                return _read(warped, 1, window)
