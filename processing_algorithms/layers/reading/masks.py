"""Which cells of a grid lie inside polygons."""

from __future__ import annotations

from typing import Any

import numpy as np
from osgeo import gdal, ogr, osr
from qgis.core import QgsCsException, QgsGeometry

from ....ear_plugin.arrays import Array
from ....ear_plugin.errors import InputError
from .grid import Grid
from .projections import transformer
from .vector import Features, straightened


def shapes_in(features: Features, crs: Any) -> list[Any]:
    """Straight-edged copies of the located polygons, in another CRS."""
    return moved(
        [QgsGeometry(straightened(features.geometries[row])) for row in features.located], features, crs
    )


def moved(shapes: list[Any], features: Features, crs: Any) -> list[Any]:
    """Changes some shapes in place, from the CRS of ``features`` to another."""
    transform = transformer(features.crs, crs, features.datums)
    try:
        for shape in shapes if transform is not None else []:
            shape.transform(transform)
    except QgsCsException:
        raise InputError(
            f"{features.name} cannot be reprojected to {crs.authid()}. Check the CRS of both layers."
        ) from None
    return shapes


class Mask:
    """Polygons in the CRS of the grids that they will be laid over."""

    def __init__(self, shapes: list[Any]) -> None:
        self._shapes = [bytes(shape.asWkb()) for shape in shapes]
        boxes = [shape.boundingBox() for shape in shapes]
        self.corners = np.array(
            [[(b.xMinimum(), b.yMinimum()), (b.xMaximum(), b.yMaximum())] for b in boxes]
        ).reshape(-1, 2)

    def inside(self, grid: Grid) -> Array:
        """Whether each cell's centre is in any polygon."""
        return self.labels(grid) >= 0

    def labels(self, grid: Grid) -> Array:
        """The last of the polygons that holds each cell's centre, or −1."""
        plane = osr.SpatialReference()
        plane.SetLocalCS("plane")
        store = (ogr.GetDriverByName("Memory") or ogr.GetDriverByName("MEM")).CreateDataSource("")
        layer = store.CreateLayer("mask", plane)
        layer.CreateField(ogr.FieldDefn("number", ogr.OFTInteger))
        for number, shape in enumerate(self._shapes, 1):
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetField(0, number)
            feature.SetGeometry(ogr.CreateGeometryFromWkb(shape))
            layer.CreateFeature(feature)
        image = gdal.GetDriverByName("MEM").Create("", grid.shape[1], grid.shape[0], 1, gdal.GDT_Int32)
        for turn in (0, -360, 360) if grid.crs.isGeographic() else (0,):
            grid.georeference(image, plane.ExportToWkt(), turn)
            gdal.RasterizeLayer(image, [1], layer, options=["ATTRIBUTE=number"])
        return np.frombuffer(image.ReadRaster(), np.int32).reshape(grid.shape) - 1
