"""Reads rasters through GDAL, on their own grid, with every kind of NoData as NaN."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import QgsProcessingUtils, QgsRasterFileWriter, QgsRasterPipe

from ....ear_plugin.arrays import Array, Window
from ....ear_plugin.errors import InputError
from .grid import ControlPoint, Grid
from .origins import Origin, open_dataset, variables_advice

_SINGLE_PRECISION = 1e-7
"""The relative error of a number that is stored in single precision."""
_IDENTITY_TRANSFORM = (0, 1, 0, 0, 0, 1)
"""The geotransform that GDAL reports for a raster that has none."""


class RasterSource:
    """A raster layer in a form that worker threads can read. Make it on the thread that owns the layer.

    Bands are numbered from 1. ``name`` is the layer's, and ``whole_name`` restores any part of the file's
    name that QGIS dropped from it. ``datums`` is the project's choice of datum transformations.
    """

    def __init__(self, layer: Any, datums: Any) -> None:
        self.name = layer.name()
        self.whole_name = _whole_name(layer)
        self.address = layer.source()
        self.datums = datums

        # In a layer's properties, the user can add ranges of NoData and switch off the file's own value.
        provider = layer.dataProvider()
        bands = range(1, layer.bandCount() + 1)
        self._user_nodata_ranges = {
            band: [(nodata.min(), nodata.max()) for nodata in provider.userNoDataValues(band)]
            for band in bands
        }
        self._bands_with_nodata_off = {
            band
            for band in bands
            if provider.sourceHasNoDataValue(band) and not provider.useSourceNoDataValue(band)
        }

        address = layer.source() if layer.providerType() == "gdal" else _export_to_geotiff(layer)
        self._dataset = open_dataset(address)
        if self._dataset is None:
            raise InputError(f"GDAL cannot read {self.name}. Export it as a GeoTIFF first.")
        if not self._dataset.RasterCount:
            raise InputError(variables_advice(layer.source()) or f"{self.name} has no bands. Choose another.")
        self.grid = _grid_of(self._dataset, layer.crs(), self.name)
        self._lock = threading.Lock()
        """Only one thread at a time may read a GDAL dataset."""

    @property
    def bands(self) -> list[int]:
        """The numbers of the bands that hold values, which are all but the alpha (opacity) bands."""
        alpha_bands = self._alpha_bands()
        return [band for band in range(1, self._dataset.RasterCount + 1) if band not in alpha_bands]

    def _alpha_bands(self) -> list[int]:
        return [
            band
            for band in range(1, self._dataset.RasterCount + 1)
            if self._dataset.GetRasterBand(band).GetColorInterpretation() == gdal.GCI_AlphaBand
        ]

    def description(self, band: int) -> str:
        """The name that the file gives to a band, which may be empty."""
        return self._dataset.GetRasterBand(band).GetDescription()

    def unit(self, band: int) -> str:
        """The unit that the file gives for a band's values, which may be empty."""
        return self._gdal_band(band).GetUnitType()

    def metadata(self, band: int) -> dict[str, str]:
        """The metadata of the file and of the band together. Where they share a key, the band's is kept."""
        return {**self._dataset.GetMetadata(), **self._gdal_band(band).GetMetadata()}

    def has_classes(self, band: int) -> bool:
        """Whether the file gives each value a colour or a name, as maps of classes do."""
        gdal_band = self._gdal_band(band)
        if gdal_band.GetColorTable() is not None or gdal_band.GetCategoryNames():
            return True
        attribute_table = gdal_band.GetDefaultRAT()
        if attribute_table is None:
            return False
        columns = range(attribute_table.GetColumnCount())
        return any(attribute_table.GetTypeOfCol(column) == gdal.GFT_String for column in columns)

    def is_precise(self, band: int) -> bool:
        """Whether the band's data type has more precision than a 32-bit float."""
        return self._gdal_band(band).DataType in (gdal.GDT_Float64, gdal.GDT_Int32, gdal.GDT_UInt32)

    def _gdal_band(self, band: int) -> Any:
        if not 1 <= band <= self._dataset.RasterCount:
            raise InputError(
                f"{self.name} has no band {band}. Choose one from 1 to {self._dataset.RasterCount}."
            )
        return self._dataset.GetRasterBand(band)

    def read(self, band: int = 1, window: Window | None = None) -> Array:
        """Read a window of a band, or all of it, as rows × columns of floats with NaN where missing.

        The file's scale and offset are applied. The user's ranges of NoData refer to the scaled values.
        """
        window = window or self.grid.whole
        with self._lock:
            gdal_band = self._gdal_band(band)
            values = self._read_raw(gdal_band, window)
            is_missing = self._is_missing_in_file(band, window, values)
            scale = gdal_band.GetScale() or 1.0
            offset = gdal_band.GetOffset() or 0.0
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        for low, high in self._user_nodata_ranges.get(band, []):
            # A layer's properties hold doubles, which a single-precision cell matches only roughly.
            widened_low = low - _SINGLE_PRECISION * abs(low)
            widened_high = high + _SINGLE_PRECISION * abs(high)
            # QGIS gives NaN for an open end, so the test is that a value is not outside the range.
            is_missing |= ~((values < widened_low) | (values > widened_high))
        values[is_missing] = np.nan
        return values

    def _is_missing_in_file(self, band: int, window: Window, raw_values: Array) -> Array:
        """Whether each cell of a window is infinite, masked, equal to the NoData value or transparent."""
        gdal_band = self._gdal_band(band)
        uses_nodata = band not in self._bands_with_nodata_off
        is_missing = np.isinf(raw_values)

        mask_flags = gdal_band.GetMaskFlags()
        is_mask_of_nodata = mask_flags & gdal.GMF_NODATA
        if mask_flags != gdal.GMF_ALL_VALID and (uses_nodata or not is_mask_of_nodata):
            is_missing |= self._read_raw(gdal_band.GetMaskBand(), window) == 0

        # GDAL's mask leaves out the NoData value if the file has a mask of its own, so that is tested too.
        nodata = gdal_band.GetNoDataValue()
        if nodata is not None and uses_nodata:
            with np.errstate(over="ignore"):
                if gdal_band.DataType == gdal.GDT_Float32:
                    nodata = np.float32(nodata)
                is_missing |= raw_values == nodata

        for alpha_band in self._alpha_bands():
            if alpha_band != band:
                is_missing |= self._read_raw(self._gdal_band(alpha_band), window) == 0
        return is_missing

    def _read_raw(self, gdal_band: Any, window: Window) -> Array:
        """Read a window of a band or a mask as it is stored, into a writeable array of floats."""
        rows, columns = window
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        try:
            data = gdal_band.ReadRaster(
                int(columns.start), int(rows.start), int(width), int(height), buf_type=gdal.GDT_Float64
            )
        except RuntimeError:
            # GDAL either raises or returns None, according to a setting that any plugin can change.
            data = None
        if data is None:
            raise InputError(
                f"Part of {self.name} cannot be read ({gdal.GetLastErrorMsg()}). The file may be damaged; "
                "get it again."
            )
        return np.require(np.frombuffer(data, float), requirements="W").reshape(height, width)


def _whole_name(layer: Any) -> str:
    """The layer's name or, if QGIS made that by cutting the file's name at its first dot, the file's stem.

    In the names of MODIS files, the date comes after the first dot.
    """
    path = Origin.of(layer).path
    if path is not None and layer.name() == path.name.partition(".")[0]:
        return path.stem
    return str(layer.name())


def _grid_of(dataset: Any, crs: Any, name: str) -> Grid:
    """Place a GDAL dataset by its geotransform or, failing that, by its ground control points.

    A raster with no georeferencing at all gets cells of size 1.
    """
    shape = (dataset.RasterYSize, dataset.RasterXSize)
    transform = dataset.GetGeoTransform(can_return_null=True)
    if transform is not None and transform != _IDENTITY_TRANSFORM:
        return Grid(tuple(transform), shape, crs)

    gcps = dataset.GetGCPs()
    control_points = tuple(
        ControlPoint(gcp.GCPX, gcp.GCPY, gcp.GCPZ, gcp.GCPPixel, gcp.GCPLine) for gcp in gcps
    )
    if len(control_points) >= 3:
        approximate_transform = gdal.GCPsToGeoTransform(gcps, True)
        if approximate_transform is not None:
            return Grid(tuple(approximate_transform), shape, crs, control_points)
    if control_points or dataset.GetMetadata("RPC") or dataset.GetMetadata("GEOLOCATION"):
        raise InputError(
            f"{name} is placed by a sensor model, by arrays of coordinates or by too few control points, and "
            "not on a grid. Run Warp (reproject) on it first."
        )
    return Grid(tuple(transform or (0.0, 1.0, 0.0, 0.0, 0.0, -1.0)), shape, crs)


def _export_to_geotiff(layer: Any) -> str:
    """Copy a layer that GDAL does not provide to a temporary file, and return its path."""
    provider = layer.dataProvider()
    if not provider.xSize():
        raise InputError(
            f"{layer.name()} is a picture from a web service, not a grid of values. Use a raster file."
        )
    path = QgsProcessingUtils.generateTempFilename("input.tif")
    pipe = QgsRasterPipe()
    pipe.set(provider.clone())
    QgsRasterFileWriter(path).writeRaster(
        pipe, provider.xSize(), provider.ySize(), provider.extent(), layer.crs()
    )
    return path


def snapshot_rasters(
    algorithm: Any, parameters: dict[str, Any], context: Any
) -> dict[str, list[RasterSource]]:
    """Open the layers of every raster parameter, by its key, before the run moves to a worker thread."""
    sources = {}
    for definition in algorithm.parameterDefinitions():
        key = definition.name()
        if definition.type() == "raster":
            layers = [algorithm.parameterAsRasterLayer(parameters, key, context)]
        elif definition.type() == "multilayer":
            layers = algorithm.parameterAsLayerList(parameters, key, context) if parameters.get(key) else []
        else:
            continue
        sources[key] = [
            RasterSource(layer, context.transformContext()) for layer in layers if layer is not None
        ]
    return sources
