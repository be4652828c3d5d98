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
_POINTS = {
    "ozone_1987.csv": "xField=lon&yField=lat&crs=EPSG:4326",
    "colorado.csv": "xField=x&yField=y&crs=EPSG:32613",
}
_ALIASES = {
    "nc_sids.gpkg": {"SID74": "deaths", "BIR74": "births", "NWPROP74": "non-white share"},
    "boston.gpkg": {"CMEDV": "house value"},
    "boston_towns.gpkg": {"CMEDV": "house value"},
    "horseshoe.gpkg": {"v": "reading"},
    "colorado.csv": {"v": "temperature"},
}


def sample_layer(name: str) -> Any:
    layer = _opened(name)
    for field, alias in _ALIASES.get(name, {}).items():
        layer.setFieldAlias(layer.fields().indexOf(field), alias)
    return layer


def _opened(name: str) -> Any:
    path = RESOURCES / "data" / name
    if path.suffix == ".tif":
        return QgsRasterLayer(str(path), _SAMPLES[name])
    if path.suffix == ".csv":
        geometry = _POINTS.get(name, "geomType=none")
        return QgsVectorLayer(
            f"{QUrl.fromLocalFile(str(path)).toString()}?type=csv&{geometry}", _SAMPLES[name], "delimitedtext"
        )
    layer = QgsVectorLayer(str(path), _SAMPLES[name])
    layer.setReadOnly(True)
    return layer
