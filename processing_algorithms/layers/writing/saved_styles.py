"""Keeps a result's styles, and the run that made it, with its file.

They are made on a stand-in layer, as opening the file in QGIS would lock it and scan it.
"""

from __future__ import annotations

import struct
import uuid
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr
from qgis import core
from qgis.PyQt.QtXml import QDomDocument

from ..project.loading import Provenance
from ..styling.styles import LayerStyle, dress
from .vector_writer import Schema

_MARK = "<!-- Written by EAR Spatial, and replaced with its file. -->"
"""QGIS drops it on saving, so a sidecar without it is the user's own."""
_DATASETS = (
    *(".tif", ".tiff", ".vrt", ".nc"),
    *(".shp", ".gpkg", ".csv", ".geojson", ".json", ".fgb", ".tab", ".gml", ".kml"),
)
_STYLE_FIELDS = (
    *("f_table_catalog", "f_table_schema", "f_table_name", "f_geometry_column", "styleName", "styleQML"),
    *("styleSLD", "useAsDefault", "description", "owner", "ui", "update_time"),
)
"""Those of the table in which QGIS looks for a GeoPackage's styles."""


def _exported(export: Any) -> str:
    document = QDomDocument()
    export(document)
    return document.toString(1)


def raster_style(look: LayerStyle, band_count: int) -> str:
    path = f"/vsimem/{uuid.uuid4().hex}.tif"
    dataset = gdal.GetDriverByName("GTiff").Create(path, 2, 1, band_count, gdal.GDT_Float32)
    dataset.SetGeoTransform((0, 1, 0, 0, 0, -1))
    # QGIS looks at its values, and GDAL complains if they are all alike.
    dataset.WriteRaster(0, 0, 2, 1, struct.pack("2f", 0, 1) * band_count)
    del dataset
    options = core.QgsRasterLayer.LayerOptions(False)
    options.skipCrsValidation = True
    layer = core.QgsRasterLayer(path, look.name, "gdal", options)
    dress(layer, look)
    style = _exported(layer.exportNamedStyle)
    del layer
    gdal.GetDriverByName("GTiff").Delete(path)
    return style


def vector_styles(look: LayerStyle, schema: Schema, run: Provenance) -> tuple[dict[str, str], str]:
    """Each style by its name, starting with the one to show; and the metadata."""
    layer = core.QgsMemoryProviderUtils.createMemoryLayer(look.name, *schema)
    styles = {}
    for name in dress(layer, look) or [layer.styleManager().currentStyle()]:
        layer.styleManager().setCurrentStyle(name)
        styles[name] = _exported(layer.exportNamedStyle)
    run.describe(layer)
    return styles, _exported(lambda document: layer.exportNamedMetadata(document, ""))


def write_sidecar(final: Path, staged: Path, suffix: str, text: str, others: list[Path]) -> None:
    """Unless the user has one of their own, or another data set of the same stem would take it for its own.

    ``others`` are the rest of the run's files.
    """
    old, namesakes = final.with_suffix(suffix), {final.with_suffix(one) for one in _DATASETS} - {final}
    is_shared = any(one.exists() or one in others for one in namesakes)
    if _MARK.encode() in old.read_bytes() if old.exists() else not is_shared:
        staged.with_suffix(suffix).write_text(f"{text}{_MARK}\n", encoding="utf-8")


def _styles_table(dataset: Any) -> Any:
    table = dataset.GetLayerByName("layer_styles")
    if table is None:
        table = dataset.CreateLayer("layer_styles", geom_type=ogr.wkbNone, options=["FID=id"])
        for name in _STYLE_FIELDS:
            kind = {"useAsDefault": ogr.OFTInteger, "update_time": ogr.OFTDateTime}.get(name, ogr.OFTString)
            field = ogr.FieldDefn(name, kind)
            field.SetSubType(ogr.OFSTBoolean if name == "useAsDefault" else ogr.OFSTNone)
            table.CreateField(field)
    return table


def write_in_geopackage(path: Path, layer_name: str | None, styles: dict[str, str], run: Provenance) -> None:
    """The styles of an earlier run go. Any that the user saved stay, and a default of theirs stays so."""
    dataset = ogr.Open(str(path), 1)
    if dataset is None:
        raise OSError(gdal.GetLastErrorMsg())
    layer = dataset.GetLayerByName(layer_name) if layer_name else dataset.GetLayer(0)
    layer.SetMetadataItem("DESCRIPTION", run.abstract)
    if not layer.GetGeometryColumn():
        return
    table = _styles_table(dataset)
    rows = [row for row in table if row["f_table_name"] == layer.GetName()]
    theirs = [row for row in rows if _MARK not in (row["styleQML"] or "")]
    dataset.StartTransaction()
    for fid in {row.GetFID() for row in rows} - {row.GetFID() for row in theirs}:
        table.DeleteFeature(fid)
    default = None if any(row["useAsDefault"] for row in theirs) else next(iter(styles))
    for name, style in styles.items():
        row = ogr.Feature(table.GetLayerDefn())
        row["f_table_catalog"] = row["f_table_schema"] = ""
        row["f_table_name"], row["f_geometry_column"] = layer.GetName(), layer.GetGeometryColumn()
        row["styleName"], row["styleQML"] = name, style + _MARK
        row["useAsDefault"], row["description"] = int(name == default), run.title
        table.CreateFeature(row)
    dataset.CommitTransaction()
