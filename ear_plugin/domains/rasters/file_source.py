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
from ...geometry.placement import RasterPlacement
from ...progress import QUIET, Monitor
from .bands import band_names, codes_warning, informative_bands, undeclared_codes, without_codes
from .screening import probe_windows
from .source import Block

PATIENCE = 30.0
"""Seconds for which a file that has been read may be out of reach, as when a network drive reconnects."""
_SECONDS_BETWEEN_TRIES = 0.25


class FileBand(NamedTuple):
    """The band of a file that holds one covariate. Cells that hold one of the ``codes`` are NoData."""

    path: str
    number: int
    codes: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class FileSource:
    """A ``Source`` that holds only paths and opens its files for each read, so it can be sent to a worker."""

    path: str
    band: int
    covariates: dict[str, FileBand]
    shape: tuple[int, int]
    placement: RasterPlacement
    georeference: dict[str, Any]
    """The keywords with which rasterio places a new file on the same grid."""
    dtype: str
    """The floating-point type that holds its values."""
    has_classes: bool
    """Whether the band has a colour table."""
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
        """Check a raster and the files of its ``covariates``, and note what is needed to read them.

        ``band`` counts from 1. With ``trust``, no value of a covariate is taken for a code for "missing".
        """
        with _open(str(path)) as dataset:
            if not 1 <= band <= dataset.count:
                raise InputError(f"{path} has no band {band}. Choose one from 1 to {dataset.count}.")
            placement, georeference = _placement_and_georeference(dataset, path)

            covariate_bands: dict[str, FileBand] = {}
            paletted = []
            for name, covariate_path in covariates.items():
                with _open(str(covariate_path)) as covariate:
                    covariate_bands.update(
                        _covariate_bands(covariate, name, _absolute(covariate_path), trust)
                    )
                    if _has_colour_table(covariate, 1):
                        paletted.append(name)
                    if "gcps" in georeference and _grid_of(covariate) != _grid_of(dataset):
                        raise InputError(
                            f"{path} is placed by control points, which {covariate_path} lacks. "
                            "Warp it first."
                        )
            return cls(
                path=_absolute(path),
                band=band,
                covariates=covariate_bands,
                shape=dataset.shape,
                placement=placement,
                georeference=georeference,
                dtype=np.result_type(dataset.dtypes[band - 1], np.float32).name,
                has_classes=_has_colour_table(dataset, band),
                paletted=tuple(paletted),
                monitor=monitor,
            )

    @property
    def frame(self) -> Array:
        return self.placement.frame

    @property
    def warnings(self) -> list[str]:
        """A warning for each covariate in which codes for "missing" were found."""
        return [
            codes_warning(band.codes, f"Some cells of {name}")
            for name, band in self.covariates.items()
            if band.codes
        ]

    def bands_of(self, name: str) -> list[str]:
        """The covariates that come from the same file as this one, including itself."""
        return [other for other, band in self.covariates.items() if band.path == self.covariates[name].path]

    def files(self) -> set[Path]:
        """Every file that is read, including the sources of a virtual raster (VRT) to any depth."""
        unopened = [self.path, *(band.path for band in self.covariates.values())]
        paths = set(unopened)
        while unopened:
            with suppress(InputError), _open(unopened.pop()) as dataset:
                unopened += [
                    path for path in dataset.files if path not in paths and path.lower().endswith(".vrt")
                ]
                paths.update(dataset.files)
        return {Path(path) for path in paths}

    def read(self, window: Window) -> Block:
        """Read a window, and keep trying for ``PATIENCE`` seconds if that fails."""
        from rasterio.errors import RasterioError

        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self._read_once(window)
            except (InputError, RasterioError, OSError) as error:
                # Only the text is kept. GDAL's errors cannot be pickled, so Dask would send a bare Exception.
                cause = str(error.__cause__ or error)
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{self.path} or a covariate could not be read for {PATIENCE:g} s. It may be damaged, or "
                    f"out of a worker's reach. No output was replaced. The last error was: {cause}"
                )
            self.monitor.check()
            time.sleep(_SECONDS_BETWEEN_TRIES)

    def _read_once(self, window: Window) -> Block:
        with _open(self.path) as dataset:
            values = _read_band(dataset, self.band, window)
            covariates = {
                name: self._read_covariate(band, dataset, window) for name, band in self.covariates.items()
            }
            return Block(values, covariates)

    def _read_covariate(self, band: FileBand, response_dataset: Any, window: Window) -> Array:
        """Read a covariate in a window of the response's grid, warping it to that grid if it has another."""
        from rasterio.vrt import WarpedVRT

        with _open(band.path) as dataset:
            if _grid_of(dataset) == _grid_of(response_dataset):
                return without_codes(_read_band(dataset, band.number, window), band.codes)
            height, width = self.shape
            with WarpedVRT(
                dataset, height=height, width=width, dtype="float64", nodata=np.nan, **self.georeference
            ) as warped:
                return without_codes(_read_band(warped, band.number, window), band.codes)


def _open(path: str) -> Any:
    """Open a rasterio dataset that has bands of its own, or raise an ``InputError``."""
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


def _absolute(path: str | Path) -> str:
    """The absolute path of a file. Anything else that GDAL can open, such as a URL, is left as it is."""
    return os.path.abspath(path) if os.path.exists(path) else str(path)


def _placement_and_georeference(dataset: Any, path: str | Path) -> tuple[RasterPlacement, dict[str, Any]]:
    """Where a dataset's cells lie, and the keywords that place a new file on the same grid.

    Ground control points are approximated by an affine transform, but are passed on to a new file unchanged.
    A raster that is placed in any other way is refused, and ``path`` is only for that message.
    """
    from rasterio.transform import from_gcps

    crs = dataset.crs
    transform = dataset.transform
    georeference = {"crs": crs, "transform": transform}
    if transform.is_identity:
        control_points, control_crs = dataset.gcps
        if control_points:
            crs = control_crs
            transform = from_gcps(control_points)
            georeference = {"crs": crs, "gcps": control_points}
        elif dataset.tags(ns="RPC") or dataset.tags(ns="GEOLOCATION"):
            raise InputError(
                f"{path} is placed by a sensor model or by arrays of coordinates. Warp it first."
            )
    middle = np.array([transform * (dataset.width / 2, dataset.height / 2)])
    is_in_degrees = bool(crs and crs.is_geographic and could_be_degrees(middle))
    return RasterPlacement(transform.to_gdal(), dataset.shape, is_in_degrees), georeference


def _grid_of(dataset: Any) -> tuple[object, ...]:
    """All that places a dataset's cells. Datasets for which this is equal are on the same grid."""
    control_points, control_crs = dataset.gcps
    controls = [(point.row, point.col, point.x, point.y) for point in control_points]
    return dataset.shape, dataset.crs, dataset.transform, control_crs, controls


def _has_colour_table(dataset: Any, band: int) -> bool:
    return dataset.colorinterp[band - 1].name == "palette"


def _read_band(dataset: Any, band: int, window: Window) -> Array:
    """Read a window of one band as floats, with the band's scale and offset applied and NaN for NoData."""
    cells = dataset.read(band, window=tuple((span.start, span.stop) for span in window), masked=True)
    values = as_floats(cells)
    nodata = dataset.nodatavals[band - 1]
    if nodata is not None:
        # If the file has a mask of its own, GDAL uses that and ignores the NoData value, so it is applied
        # here too. It must be rounded as the cells were.
        with np.errstate(over="ignore"):
            if cells.dtype == np.float32:
                nodata = np.float32(nodata)
            values[values == nodata] = np.nan
    return values * dataset.scales[band - 1] + dataset.offsets[band - 1]


def _covariate_bands(dataset: Any, name: str, path: str, trust: bool) -> dict[str, FileBand]:
    """The covariates in one file, by name: each band that adds something, apart from any alpha band."""
    numbers = [number for number, kind in zip(dataset.indexes, dataset.colorinterp) if kind.name != "alpha"]
    windows = probe_windows(dataset.shape)
    bands = []
    samples = []
    for number in numbers:
        sample = np.concatenate([_read_band(dataset, number, window).ravel() for window in windows])
        codes = () if trust else undeclared_codes(sample)
        bands.append(FileBand(path, number, codes))
        samples.append(without_codes(sample, codes))
    descriptions = [dataset.descriptions[number - 1] or "" for number in numbers]
    names = band_names(name, numbers, descriptions)
    return {names[position]: bands[position] for position in informative_bands(samples)}
