"""Reads a raster file and its covariates through rasterio, a window at a time, on any thread or worker."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Window, as_floats
from ...errors import InputError
from ...geometry.globe import could_be_degrees
from ...geometry.placement import Placement
from ...progress import QUIET, Monitor
from .bands import band_names, codes_warning, informative_bands, undeclared_codes, without_codes
from .screening import probe_windows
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


class FileBand(NamedTuple):
    """A covariate. Cells that hold one of the ``codes`` are NoData."""

    path: str
    number: int
    codes: tuple[float, ...]


def _covariate_bands(dataset: Any, name: str, path: str, trust: bool) -> dict[str, FileBand]:
    """Each band that adds something is a covariate of its own."""
    numbers = [number for number, kind in zip(dataset.indexes, dataset.colorinterp) if kind.name != "alpha"]
    descriptions = [dataset.descriptions[number - 1] or "" for number in numbers]
    bands = []
    samples = []
    for number in numbers:
        cells = np.concatenate([_read(dataset, number, one).ravel() for one in probe_windows(dataset.shape)])
        bands.append(FileBand(path, number, () if trust else undeclared_codes(cells)))
        samples.append(without_codes(cells, bands[-1].codes))
    names = band_names(name, numbers, descriptions)
    return {names[position]: bands[position] for position in informative_bands(samples)}


@dataclass(frozen=True, eq=False)
class FileSource:
    """Holds paths only. ``georeference`` has the keywords that place a new file on the same grid."""

    path: str
    band: int
    covariates: dict[str, FileBand]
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
        cls,
        path: str | Path,
        band: int,
        covariates: Mapping[str, str | Path],
        monitor: Monitor,
        trust: bool = False,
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
            bands: dict[str, FileBand] = {}
            for name, other in covariates.items():
                with _open(str(other)) as covariate:
                    bands.update(_covariate_bands(covariate, name, absolute(other), trust))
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
                bands,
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

    @property
    def warnings(self) -> list[str]:
        coded = {name: band.codes for name, band in self.covariates.items() if band.codes}
        return [codes_warning(codes, f"Some cells of {name}") for name, codes in coded.items()]

    def bands_of(self, name: str) -> list[str]:
        """The covariates that come from the same file as this one."""
        return [other for other, band in self.covariates.items() if band.path == self.covariates[name].path]

    def files(self) -> set[Path]:
        """All that is read, with the sources of a virtual raster (VRT) to any depth."""
        pending = [self.path, *(band.path for band in self.covariates.values())]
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
                {name: self._aligned(band, dataset, window) for name, band in self.covariates.items()},
            )

    def _aligned(self, band: FileBand, main: Any, window: Window) -> Array:
        from rasterio.vrt import WarpedVRT

        with _open(band.path) as dataset:
            if _placement(dataset) == _placement(main):
                return without_codes(_read(dataset, band.number, window), band.codes)
            height, width = self.shape
            with WarpedVRT(
                dataset, height=height, width=width, dtype="float64", nodata=np.nan, **self.georeference
            ) as warped:
                return without_codes(_read(warped, band.number, window), band.codes)
