"""The sample data, as layers."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsRasterLayer, QgsVectorLayer
from qgis.PyQt.QtCore import QUrl

from .resources import RESOURCES

_SAMPLES = {
    "meuse.gpkg": "Meuse soil samples",
    "meuse_dist.tif": "Meuse distance to river",
    "meuse_area.gpkg": "Meuse study area",
    "meuse_gaps.tif": "Meuse distance with gaps",
    "boston.gpkg": "Boston tracts",
    "boston_towns.gpkg": "Boston towns",
    "horseshoe.gpkg": "Horseshoe samples",
    "horseshoe_land.gpkg": "Horseshoe land",
    "nc_sids.gpkg": "North Carolina SIDS",
    "ozone_1987.csv": "Ozone in 1987",
    "colorado.csv": "Colorado temperatures",
    "us_states.gpkg": "US states",
    "us_income.csv": "US income",
}
"""The name of each sample's layer, by its file."""
_CSV_GEOMETRIES = {
    "ozone_1987.csv": "xField=lon&yField=lat&crs=EPSG:4326",
    "colorado.csv": "xField=x&yField=y&crs=EPSG:32613",
}
"""The options that read a text file as points. Any other is read as a plain table."""
_FIELD_ALIASES = {
    "nc_sids.gpkg": {"SID74": "deaths", "BIR74": "births", "NWPROP74": "non-white share"},
    "boston.gpkg": {"CMEDV": "house value"},
    "boston_towns.gpkg": {"CMEDV": "house value"},
    "horseshoe.gpkg": {"v": "reading"},
    "colorado.csv": {"v": "temperature"},
}


def sample_layer(name: str) -> Any:
    """A new layer of the sample with this file name, with readable aliases for its fields."""
    layer = _open_layer(name)
    for field, alias in _FIELD_ALIASES.get(name, {}).items():
        layer.setFieldAlias(layer.fields().indexOf(field), alias)
    return layer


def _open_layer(file_name: str) -> Any:
    """Open a sample as a raster, as delimited text, or as a GeoPackage that cannot be edited."""
    path = RESOURCES / "data" / file_name
    layer_name = _SAMPLES[file_name]
    if path.suffix == ".tif":
        return QgsRasterLayer(str(path), layer_name)
    if path.suffix == ".csv":
        url = QUrl.fromLocalFile(str(path)).toString()
        geometry = _CSV_GEOMETRIES.get(file_name, "geomType=none")
        return QgsVectorLayer(f"{url}?type=csv&{geometry}", layer_name, "delimitedtext")
    layer = QgsVectorLayer(str(path), layer_name)
    layer.setReadOnly(True)
    return layer
