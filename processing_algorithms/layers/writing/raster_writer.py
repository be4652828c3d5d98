"""Writes floating-point GeoTIFFs. Their NoData value is NaN, which no real value can equal."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from osgeo import gdal

from ....ear_plugin.arrays import Array, Window
from ..reading.grid import Grid

_LARGEST_UNTILED_SIDE = 512
"""A raster that is larger than this in both directions is stored in tiles."""
_SAMPLE_SIZE = 100003
"""About this many of the values are kept, from which to choose the colours."""


class RasterWriter:
    """A new GeoTIFF on a ``grid``, which can be written one window or one band at a time.

    It has a band for each of the ``band_names``, in double precision if ``precise`` and otherwise in single.
    """

    def __init__(self, path: Path, grid: Grid, precise: bool, band_names: Sequence[str]) -> None:
        self.path = path
        self.grid = grid
        self.band_count = len(band_names)
        self.dtype = np.float64 if precise else np.float32
        self._samples: list[Array] = [np.zeros(0)]

        options = ["BIGTIFF=IF_SAFER", "INTERLEAVE=BAND", "SPARSE_OK=TRUE"]
        if min(grid.shape) > _LARGEST_UNTILED_SIDE:
            options.append("TILED=YES")
        height, width = grid.shape
        gdal_type = gdal.GDT_Float64 if precise else gdal.GDT_Float32
        self._dataset = gdal.GetDriverByName("GTiff").Create(
            str(path), width, height, self.band_count, gdal_type, options
        )
        if self._dataset is None:
            raise OSError(gdal.GetLastErrorMsg())
        grid.georeference(self._dataset, grid.crs.toWkt(type(grid.crs).WktVariant.WKT_PREFERRED_GDAL))
        for number, name in enumerate(band_names, 1):
            self._dataset.GetRasterBand(number).SetNoDataValue(np.nan)
            self._dataset.GetRasterBand(number).SetDescription(name)

    def mark_as_opacity(self, band: int) -> None:
        """Declare a band to be the alpha band. This must be done before anything is written."""
        self._dataset.GetRasterBand(band).SetColorInterpretation(gdal.GCI_AlphaBand)

    def write(
        self,
        values: Array,
        window: Window | None = None,
        where: Array | None = None,
        *,
        band: int | None = None,
    ) -> None:
        """Write a window, or the whole grid, in one ``band`` (counted from 1) or in all of them.

        ``values`` must reshape to bands × rows × columns. With a Boolean mask ``where``, they are given only
        for the window's cells where it is true, and the other cells are NoData.
        """
        rows, columns = window or self.grid.whole
        band_count = 1 if band else self.band_count
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        if where is None:
            cells = np.ascontiguousarray(values, self.dtype).reshape(band_count, height, width)
        else:
            cells = np.full((band_count, height, width), np.nan, self.dtype)
            cells[:, where.reshape(height, width)] = values.reshape(band_count, -1)
        self._add_to_sample(cells)
        for number, band_cells in enumerate(cells, band or 1):
            self._write_band(number, band_cells, left=int(columns.start), top=int(rows.start))

    def _write_band(self, number: int, cells: Array, left: int, top: int) -> None:
        """Write rows × columns of ``cells`` into a band, and raise an ``OSError`` if GDAL fails."""
        gdal_band = self._dataset.GetRasterBand(number)
        height, width = cells.shape
        try:
            failed = gdal_band.WriteRaster(left, top, width, height, cells.tobytes())
            if not failed:
                # Flushing keeps GDAL's block cache from growing with the raster.
                failed = gdal_band.FlushCache()
        except RuntimeError:
            failed = True
        if failed:
            raise OSError(gdal.GetLastErrorMsg())

    def _add_to_sample(self, cells: Array) -> None:
        stride = 1 + self.band_count * self.grid.shape[0] * self.grid.shape[1] // _SAMPLE_SIZE
        extremes = [np.fmin.reduce(cells, axis=None), np.fmax.reduce(cells, axis=None)]
        self._samples.append(np.append(cells.ravel()[::stride], extremes))

    @property
    def sample(self) -> Array:
        """Some of the values written, with the least and the greatest, from which to choose colours."""
        return np.concatenate(self._samples)

    def close(self, description: str) -> None:
        """Finish the file, and store in it a ``description`` of how it was made."""
        self._dataset.SetMetadataItem("TIFFTAG_IMAGEDESCRIPTION", description)
        # GDAL closes a dataset when the last reference to it goes.
        self._dataset = None
