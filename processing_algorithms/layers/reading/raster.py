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
from .origins import Origin, open_raster, variables_advice


class RasterSource:
    """What a worker thread needs of a raster layer."""

    def __init__(self, layer: Any, datums: Any) -> None:
        provider, bands = layer.dataProvider(), range(1, layer.bandCount() + 1)
        self.name = layer.name()
        self.whole_name = _whole_name(layer)
        self.address = layer.source()
        self.datums = datums
        self._ranges = {band: [(r.min(), r.max()) for r in provider.userNoDataValues(band)] for band in bands}
        self._ignored = {
            band
            for band in bands
            if provider.sourceHasNoDataValue(band) and not provider.useSourceNoDataValue(band)
        }
        self._dataset = open_raster(layer.source() if layer.providerType() == "gdal" else _export(layer))
        if self._dataset is None:
            raise InputError(f"GDAL cannot read {self.name}. Export it as a GeoTIFF first.")
        if not self._dataset.RasterCount:
            raise InputError(variables_advice(layer.source()) or f"{self.name} has no bands. Choose another.")
        self.grid = _grid_of(self._dataset, layer.crs(), self.name)
        self._lock = threading.Lock()

    @property
    def bands(self) -> list[int]:
        """The numbers of the bands that hold values."""
        numbers = range(1, self._dataset.RasterCount + 1)
        return [
            band
            for band in numbers
            if self._dataset.GetRasterBand(band).GetColorInterpretation() != gdal.GCI_AlphaBand
        ]

    def description(self, band: int) -> str:
        return self._dataset.GetRasterBand(band).GetDescription()

    def unit(self, band: int) -> str:
        return self._band(band).GetUnitType()

    def metadata(self, band: int) -> dict[str, str]:
        """The file's, with the band's own laid over it."""
        return {**self._dataset.GetMetadata(), **self._band(band).GetMetadata()}

    def has_classes(self, band: int) -> bool:
        """Whether the file gives each value a colour or a name, as maps of classes do."""
        source = self._band(band)
        table = source.GetDefaultRAT()
        kinds = [] if table is None else list(map(table.GetTypeOfCol, range(table.GetColumnCount())))
        return (
            source.GetColorTable() is not None or bool(source.GetCategoryNames()) or gdal.GFT_String in kinds
        )

    def is_precise(self, band: int) -> bool:
        """Whether single precision cannot hold this band's values."""
        return self._band(band).DataType in (gdal.GDT_Float64, gdal.GDT_Int32, gdal.GDT_UInt32)

    def _band(self, band: int) -> Any:
        if not 1 <= band <= self._dataset.RasterCount:
            raise InputError(
                f"{self.name} has no band {band}. Choose one from 1 to {self._dataset.RasterCount}."
            )
        return self._dataset.GetRasterBand(band)

    def read(self, band: int = 1, window: Window | None = None) -> Array:
        rows, columns = window or self.grid.whole
        with self._lock:
            source = self._band(band)
            values = self._fetch(source, rows, columns)
            missing = np.isinf(values)
            flags, code = source.GetMaskFlags(), source.GetNoDataValue()
            if flags != gdal.GMF_ALL_VALID and not (flags & gdal.GMF_NODATA and band in self._ignored):
                missing |= self._fetch(source.GetMaskBand(), rows, columns) == 0
            # A mask of the file's own takes the place of the one that GDAL would make from the NoData value.
            if code is not None and band not in self._ignored:
                with np.errstate(over="ignore"):
                    missing |= values == (np.float32(code) if source.DataType == gdal.GDT_Float32 else code)
            for alpha in set(range(1, self._dataset.RasterCount + 1)) - {band, *self.bands}:
                missing |= self._fetch(self._band(alpha), rows, columns) == 0
            scale, offset = source.GetScale() or 1.0, source.GetOffset() or 0.0
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        for low, high in self._ranges.get(band, []):
            # Layer properties hold doubles, which a single-precision cell matches only roughly.
            missing |= ~((values < low - 1e-7 * abs(low)) | (values > high + 1e-7 * abs(high)))
        values[missing] = np.nan
        return values

    def _fetch(self, band: Any, rows: slice, columns: slice) -> Array:
        height, width = rows.stop - rows.start, columns.stop - columns.start
        try:
            data = band.ReadRaster(
                int(columns.start), int(rows.start), int(width), int(height), buf_type=gdal.GDT_Float64
            )
        except RuntimeError:
            data = None
        if data is None:
            raise InputError(
                f"Part of {self.name} cannot be read ({gdal.GetLastErrorMsg()}). The file may be damaged; "
                "get it again."
            )
        return np.require(np.frombuffer(data, float), requirements="W").reshape(height, width)


def _whole_name(layer: Any) -> str:
    """QGIS names a file by the part before its first dot, which in MODIS names leaves out the date."""
    path = Origin(layer.providerType(), layer.source()).path
    if path is not None and layer.name() == path.name.partition(".")[0]:
        return path.stem
    return str(layer.name())


def _grid_of(dataset: Any, crs: Any, name: str) -> Grid:
    shape, transform = (
        (dataset.RasterYSize, dataset.RasterXSize),
        dataset.GetGeoTransform(can_return_null=True),
    )
    if transform is not None and transform != (0, 1, 0, 0, 0, 1):
        return Grid(tuple(transform), shape, crs)
    control = tuple(ControlPoint(p.GCPX, p.GCPY, p.GCPZ, p.GCPPixel, p.GCPLine) for p in dataset.GetGCPs())
    nearest = gdal.GCPsToGeoTransform(dataset.GetGCPs(), True) if len(control) >= 3 else None
    if nearest is not None:
        return Grid(tuple(nearest), shape, crs, control)
    if control or dataset.GetMetadata("RPC") or dataset.GetMetadata("GEOLOCATION"):
        raise InputError(
            f"{name} is placed by a sensor model, by arrays of coordinates or by too few control points, and "
            "not on a grid. Run Warp (reproject) on it first."
        )
    return Grid(tuple(transform or (0.0, 1.0, 0.0, 0.0, 0.0, -1.0)), shape, crs)


def _export(layer: Any) -> str:
    provider, pipe = layer.dataProvider(), QgsRasterPipe()
    if not provider.xSize():
        raise InputError(
            f"{layer.name()} is a picture from a web service, not a grid of values. Use a raster file."
        )
    path = QgsProcessingUtils.generateTempFilename("input.tif")
    pipe.set(provider.clone())
    QgsRasterFileWriter(path).writeRaster(
        pipe, provider.xSize(), provider.ySize(), provider.extent(), layer.crs()
    )
    return path


def snapshot_rasters(
    algorithm: Any, parameters: dict[str, Any], context: Any
) -> dict[str, list[RasterSource]]:
    """The sources of every raster parameter, by key."""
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
