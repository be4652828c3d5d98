"""Saves a result's styles, and a record of the run that made it, with its file.

The styles are made on a small temporary layer, because opening the real file in QGIS would lock it and scan
it. They go inside a GeoPackage, and in a sidecar file beside any other format.
"""

from __future__ import annotations

import struct
import uuid
from pathlib import Path
from typing import Any, Callable

from osgeo import gdal, ogr
from qgis import core
from qgis.PyQt.QtXml import QDomDocument

from ..project.loading import Provenance
from ..styling.styles import LayerStyle, apply_styles
from .vector_writer import Schema

_SIGNATURE = "<!-- Written by EAR Spatial, and replaced with its file. -->"
"""This ends every style that a run saves. QGIS drops it on saving, so a style without it is the user's."""
_DATASET_SUFFIXES = (
    *(".tif", ".tiff", ".vrt", ".nc"),
    *(".shp", ".gpkg", ".csv", ".geojson", ".json", ".fgb", ".tab", ".gml", ".kml"),
)
_STYLE_FIELDS = (
    *("f_table_catalog", "f_table_schema", "f_table_name", "f_geometry_column", "styleName", "styleQML"),
    *("styleSLD", "useAsDefault", "description", "owner", "ui", "update_time"),
)
"""The fields of the table in which QGIS looks for a GeoPackage's styles."""


def _as_xml(export: Callable[[Any], object]) -> str:
    """The text that one of a layer's ``export`` methods writes into an XML document."""
    document = QDomDocument()
    export(document)
    return document.toString(1)


def raster_style_xml(layer_style: LayerStyle, band_count: int) -> str:
    """The contents of the .qml file for a raster with so many bands."""
    path = f"/vsimem/{uuid.uuid4().hex}.tif"
    dataset = gdal.GetDriverByName("GTiff").Create(path, 2, 1, band_count, gdal.GDT_Float32)
    dataset.SetGeoTransform((0, 1, 0, 0, 0, -1))
    # QGIS looks at the values, and GDAL complains if they are all alike, so each band holds 0 and 1.
    dataset.WriteRaster(0, 0, 2, 1, struct.pack("2f", 0, 1) * band_count)
    del dataset

    options = core.QgsRasterLayer.LayerOptions(False)
    options.skipCrsValidation = True
    layer = core.QgsRasterLayer(path, layer_style.name, "gdal", options)
    apply_styles(layer, layer_style)
    xml = _as_xml(layer.exportNamedStyle)
    del layer
    gdal.GetDriverByName("GTiff").Delete(path)
    return xml


def vector_styles_xml(
    layer_style: LayerStyle, schema: Schema, provenance: Provenance
) -> tuple[dict[str, str], str]:
    """The XML of each of a vector layer's styles by name, starting with the one to show; and its metadata."""
    layer = core.QgsMemoryProviderUtils.createMemoryLayer(layer_style.name, *schema)
    # A layer with nothing to colour, such as a table, still has a default style, which holds its aliases.
    names = apply_styles(layer, layer_style) or [layer.styleManager().currentStyle()]
    styles = {}
    for name in names:
        layer.styleManager().setCurrentStyle(name)
        styles[name] = _as_xml(layer.exportNamedStyle)
    provenance.record_in(layer)
    return styles, _as_xml(lambda document: layer.exportNamedMetadata(document, ""))


def write_sidecar(final: Path, staged: Path, suffix: str, text: str, run_files: list[Path]) -> None:
    """Write a style or metadata file beside a ``staged`` output, which will later move to ``final``.

    Nothing is written if the user has a sidecar of their own there, or if another data set with the same stem
    would take a new one for its own. ``run_files`` are the final paths of all the run's layers.
    """
    old_sidecar = final.with_suffix(suffix)
    if old_sidecar.exists():
        may_write = _SIGNATURE.encode() in old_sidecar.read_bytes()
    else:
        namesakes = {final.with_suffix(dataset_suffix) for dataset_suffix in _DATASET_SUFFIXES} - {final}
        may_write = not any(path.exists() or path in run_files for path in namesakes)
    if may_write:
        staged.with_suffix(suffix).write_text(f"{text}{_SIGNATURE}\n", encoding="utf-8")


def write_in_geopackage(
    path: Path, layer_name: str | None, styles: dict[str, str], provenance: Provenance
) -> None:
    """Store a layer's description and its ``styles``, which are XML by name, inside its GeoPackage.

    They replace the styles of an earlier run. Any that the user saved stay, and if one of those is the
    default, it remains so. Otherwise the first of the ``styles`` is the default.
    """
    dataset = ogr.Open(str(path), 1)
    if dataset is None:
        raise OSError(gdal.GetLastErrorMsg())
    layer = dataset.GetLayerByName(layer_name) if layer_name else dataset.GetLayer(0)
    layer.SetMetadataItem("DESCRIPTION", provenance.abstract)
    if not layer.GetGeometryColumn():
        return

    table = _styles_table(dataset)
    old_rows = [row for row in table if row["f_table_name"] == layer.GetName()]
    has_users_default = False
    dataset.StartTransaction()
    for row in old_rows:
        if _SIGNATURE in (row["styleQML"] or ""):
            table.DeleteFeature(row.GetFID())
        elif row["useAsDefault"]:
            has_users_default = True

    default_name = None if has_users_default else next(iter(styles))
    for name, xml in styles.items():
        row = ogr.Feature(table.GetLayerDefn())
        row["f_table_catalog"] = ""
        row["f_table_schema"] = ""
        row["f_table_name"] = layer.GetName()
        row["f_geometry_column"] = layer.GetGeometryColumn()
        row["styleName"] = name
        row["styleQML"] = xml + _SIGNATURE
        row["useAsDefault"] = int(name == default_name)
        row["description"] = provenance.title
        table.CreateFeature(row)
    dataset.CommitTransaction()


def _styles_table(dataset: Any) -> Any:
    """The table of styles in an open GeoPackage, which is created if there is none."""
    table = dataset.GetLayerByName("layer_styles")
    if table is not None:
        return table
    table = dataset.CreateLayer("layer_styles", geom_type=ogr.wkbNone, options=["FID=id"])
    field_types = {"useAsDefault": ogr.OFTInteger, "update_time": ogr.OFTDateTime}
    for name in _STYLE_FIELDS:
        field = ogr.FieldDefn(name, field_types.get(name, ogr.OFTString))
        if name == "useAsDefault":
            field.SetSubType(ogr.OFSTBoolean)
        table.CreateField(field)
    return table
