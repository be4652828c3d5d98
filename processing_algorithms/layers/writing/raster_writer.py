"""Writes floating-point GeoTIFFs. NoData is NaN, which no value can collide with."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from osgeo import gdal

from ....ear_plugin.arrays import Array, Window
from ..reading.grid import Grid


class RasterWriter:
    def __init__(self, path: Path, grid: Grid, precise: bool, bands: Sequence[str]) -> None:
        self.path, self.band_count = path, len(bands)
        self.grid, self.dtype = grid, np.float64 if precise else np.float32
        self.kind = gdal.GDT_Float64 if precise else gdal.GDT_Float32
        options = [
            "BIGTIFF=IF_SAFER",
            "INTERLEAVE=BAND",
            "SPARSE_OK=TRUE",
            *(["TILED=YES"] if min(grid.shape) > 512 else []),
        ]
        self._dataset = gdal.GetDriverByName("GTiff").Create(
            str(path), grid.shape[1], grid.shape[0], len(bands), self.kind, options
        )
        if self._dataset is None:
            raise OSError(gdal.GetLastErrorMsg())
        grid.georeference(self._dataset, grid.crs.toWkt(type(grid.crs).WktVariant.WKT_PREFERRED_GDAL))
        for number, description in enumerate(bands, 1):
            self._dataset.GetRasterBand(number).SetNoDataValue(np.nan)
            self._dataset.GetRasterBand(number).SetDescription(description)
        self._samples: list[Array] = [np.zeros(0)]

    def write(
        self,
        values: Array,
        window: Window | None = None,
        where: Array | None = None,
        *,
        band: int | None = None,
    ) -> None:
        """Write one ``band`` or all of a window.

        With ``where``, the last axis of ``values`` runs over its true cells.
        """
        rows, columns = window or self.grid.whole
        shape = (
            1 if band else self._dataset.RasterCount,
            rows.stop - rows.start,
            columns.stop - columns.start,
        )
        if where is None:
            cells = np.ascontiguousarray(values, self.dtype).reshape(shape)
        else:
            cells = np.full(shape, np.nan, self.dtype)
            cells[:, where.reshape(shape[1:])] = values.reshape(shape[0], -1)
        step = 1 + self._dataset.RasterCount * self.grid.shape[0] * self.grid.shape[1] // 100003
        extremes = [np.fmin.reduce(cells, axis=None), np.fmax.reduce(cells, axis=None)]
        self._samples.append(np.append(cells.ravel()[::step], extremes))
        for number, layer in enumerate(cells, band or 1):
            target = self._dataset.GetRasterBand(number)
            try:
                failed = target.WriteRaster(
                    int(columns.start), int(rows.start), int(shape[2]), int(shape[1]), layer.tobytes()
                )
                # Flushing keeps GDAL's block cache from growing with the raster.
                failed = failed or target.FlushCache()
            except RuntimeError:
                failed = True
            if failed:
                raise OSError(gdal.GetLastErrorMsg())

    def mark_opacity(self, band: int) -> None:
        """Before anything is written."""
        self._dataset.GetRasterBand(band).SetColorInterpretation(gdal.GCI_AlphaBand)

    @property
    def sample(self) -> Array:
        """Some of the values written, with the least and the greatest, from which to choose colours."""
        return np.concatenate(self._samples)

    def close(self, about: str) -> None:
        """``about`` tells how it was made."""
        self._dataset.SetMetadataItem("TIFFTAG_IMAGEDESCRIPTION", about)
        self._dataset = None
