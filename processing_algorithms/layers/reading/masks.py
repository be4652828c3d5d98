"""Reprojects polygons, and finds the cells of a grid that lie inside them."""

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
    """Copy the geometries of the located features into another CRS, with any curves made straight."""
    copies = [QgsGeometry(straightened(features.geometries[row])) for row in features.located]
    return reproject_shapes(copies, features, crs)


def reproject_shapes(shapes: list[Any], features: Features, crs: Any) -> list[Any]:
    """Reproject geometries in place, from the CRS of ``features`` to ``crs``, and return the same list."""
    transform = transformer(features.crs, crs, features.datums)
    if transform is None:
        return shapes
    try:
        for shape in shapes:
            shape.transform(transform)
    except QgsCsException:
        raise InputError(
            f"{features.name} cannot be reprojected to {crs.authid()}. Check the CRS of both layers."
        ) from None
    return shapes


class PolygonMask:
    """Polygons that can be laid over any grid in the same CRS.

    ``corners`` has two rows of (x, y) for each polygon: the lower left and upper right of its bounding box.
    """

    def __init__(self, shapes: list[Any]) -> None:
        self._shapes_as_wkb = [bytes(shape.asWkb()) for shape in shapes]
        boxes = [shape.boundingBox() for shape in shapes]
        bounds = [(box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()) for box in boxes]
        self.corners = np.array(bounds).reshape(-1, 2)

    def inside(self, grid: Grid) -> Array:
        """Whether each cell's centre is in any polygon, in the shape of the grid."""
        return self.labels(grid) >= 0

    def labels(self, grid: Grid) -> Array:
        """The index of the last polygon that holds each cell's centre, or −1, in the shape of the grid."""
        # The polygons and the image get the same nominal CRS, so that GDAL does not reproject anything.
        plane = osr.SpatialReference()
        plane.SetLocalCS("plane")
        memory_driver = ogr.GetDriverByName("Memory") or ogr.GetDriverByName("MEM")
        data_source = memory_driver.CreateDataSource("")
        layer = data_source.CreateLayer("mask", plane)
        layer.CreateField(ogr.FieldDefn("number", ogr.OFTInteger))
        # The polygons are numbered from 1, because the image starts out as zeros.
        for number, wkb in enumerate(self._shapes_as_wkb, 1):
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetField(0, number)
            feature.SetGeometry(ogr.CreateGeometryFromWkb(wkb))
            layer.CreateFeature(feature)

        height, width = grid.shape
        image = gdal.GetDriverByName("MEM").Create("", width, height, 1, gdal.GDT_Int32)
        # Longitudes may run from −180 or from 0, so the grid is also tried one turn to either side.
        shifts = (0, -360, 360) if grid.crs.isGeographic() else (0,)
        for shift in shifts:
            grid.georeference(image, plane.ExportToWkt(), shift)
            gdal.RasterizeLayer(image, [1], layer, options=["ATTRIBUTE=number"])
        return np.frombuffer(image.ReadRaster(), np.int32).reshape(grid.shape) - 1
