"""Adds the sample data to a project."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsDatumTransform, QgsRasterLayer, QgsVectorLayer
from qgis.PyQt.QtCore import QUrl

from .compat import tr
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


def sample_layer(name: str) -> Any:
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


def _settle_datum(project: Any, crs: Any) -> None:
    """Take QGIS's first choice of transformation, or it would ask about each sample in turn."""
    context = project.transformContext()
    if not project.mapLayers():
        project.setCrs(crs)
    elif crs.isValid() and crs != project.crs() and not context.hasTransform(crs, project.crs()):
        for operation in [one for one in QgsDatumTransform.operations(crs, project.crs()) if one.isAvailable][
            :1
        ]:
            context.addCoordinateOperation(crs, project.crs(), operation.proj)
            project.setTransformContext(context)


def load_samples(project: Any) -> None:
    """The samples lie on two continents, so only those of the Meuse are shown at first."""
    root = project.layerTreeRoot()
    group = root.findGroup(tr("EAR Spatial samples")) or root.addGroup(tr("EAR Spatial samples"))
    present = {node.name() for node in group.findLayers()}
    for name, title in _SAMPLES.items():
        if title not in present:
            layer = sample_layer(name)
            _settle_datum(project, layer.crs())
            node = group.addLayer(project.addMapLayer(layer, False))
            node.setItemVisibilityChecked(name in ("meuse.gpkg", "meuse_area.gpkg"))
            node.setExpanded(False)
