"""The tutorials of the manual: each one's data and settings, and opening it beside the user's own work."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgis import core, processing
from qgis.PyQt.QtCore import QProcess, QProcessEnvironment, QTimer

from .compat import tr
from .layers.styling.renderers import outline_renderer
from .samples import sample_layer

_WANTED = "EAR_SPATIAL_TUTORIAL"
"""The variable of the environment by which a new window is told what to open."""
_MARK = "ear_spatial", "tutorial"
"""The entry that marks a project as a tutorial's."""


def _settle_crs(project: Any, crs: Any) -> None:
    """QGIS takes every extent to WGS 84, and would warn if the best way there needs a missing grid."""
    context, globe = project.transformContext(), core.QgsCoordinateReferenceSystem("EPSG:4326")
    for operation in [one for one in core.QgsDatumTransform.operations(crs, globe) if one.isAvailable][:1]:
        context.addCoordinateOperation(crs, globe, operation.proj)
        project.setTransformContext(context)
    project.setCrs(crs)


@dataclass(frozen=True)
class Tutorial:
    """``layers`` has a sample's file for some keys, and ``spare`` those that its page goes on to use."""

    title: str
    algorithm: str
    layers: dict[str, str]
    values: dict[str, Any] = field(default_factory=dict)
    spare: tuple[str, ...] = ()

    def add_to(self, project: Any) -> dict[str, Any]:
        """Add its layers, in their own CRS, and return the algorithm's parameters."""
        layers = {name: sample_layer(name) for name in (*self.layers.values(), *self.spare)}
        _settle_crs(project, layers[self.layers["INPUT"]].crs())
        for name, layer in layers.items():
            if isinstance(layer, core.QgsVectorLayer) and layer.isSpatial():
                layer.setRenderer(outline_renderer(layer))
            node = project.layerTreeRoot().addLayer(project.addMapLayer(layer, False))
            node.setItemVisibilityChecked(name not in self.spare)
            node.setExpanded(False)
        return {**{key: layers[name].id() for key, name in self.layers.items()}, **self.values}


TUTORIALS = {
    "kriging": Tutorial(
        "Kriging soil zinc",
        "krigepoints",
        {"INPUT": "meuse.gpkg", "MASK": "meuse_area.gpkg"},
        {"FIELD": "zinc", "UNIT": "ppm", "THRESHOLD": 500},
        ("meuse_dist.tif",),
    ),
    "barriers": Tutorial(
        "Kriging round barriers",
        "krigepoints",
        {"INPUT": "horseshoe.gpkg", "BARRIERS": "horseshoe_land.gpkg"},
        {"FIELD": "v", "UNCERTAINTY": 0},
    ),
    "disease": Tutorial(
        "Mapping a disease rate",
        "smoothareas",
        {"INPUT": "nc_sids.gpkg"},
        {"FIELD": "SID74", "FAMILY": 1, "EXPOSURE": "BIR74", "RATE_PER": 1000},
    ),
    "towns": Tutorial(
        "From towns to tracts",
        "downscale",
        {"INPUT": "boston_towns.gpkg", "TARGETS": "boston.gpkg"},
        {"FIELD": "CMEDV", "UNIT": "thousand dollars"},
    ),
    "gaps": Tutorial(
        "Filling gaps in a raster", "fillgaps", {"MASK": "meuse_area.gpkg", "INPUT": "meuse_gaps.tif"}
    ),
    "stations": Tutorial(
        "Temperatures in Colorado",
        "spacetimepoints",
        {"INPUT": "colorado.csv"},
        {"FIELD": "v", "TIME_FIELD": "date", "UNIT": "°C", "FORECAST": 24},
    ),
    "states": Tutorial(
        "Incomes in the US states",
        "spacetimeareas",
        {"INPUT": "us_states.gpkg", "TABLE": "us_income.csv"},
        {
            "ID_FIELD": "STATE_NAME",
            "TIME_FIELD": "year",
            "FIELD": "income",
            "UNIT": "dollars",
            "TRANSFORM": 1,
        },
    ),
    "clusters": Tutorial(
        "Clusters of house values", "localclusters", {"INPUT": "boston.gpkg"}, {"FIELD": "CMEDV"}
    ),
}


def asked_for() -> str | None:
    """The tutorial that this window was started for, if any. It is given out once."""
    name = os.environ.pop(_WANTED, None)
    return name if name in TUTORIALS else None


def is_users_own(project: Any) -> bool:
    """Whether the project holds anything but a tutorial that has not been saved."""
    if project.fileName():
        return True
    return not project.readBoolEntry(*_MARK)[0] and bool(
        project.mapLayers() or project.layoutManager().layouts()
    )


def open_in_new_window(name: str) -> bool:
    """Start QGIS again with the same profile, as it does itself for another. Returns whether it started."""
    core.QgsSettings().sync()
    profile, environment = (
        Path(core.QgsApplication.qgisSettingsDirPath()),
        QProcessEnvironment.systemEnvironment(),
    )
    environment.insert(_WANTED, name)
    process = QProcess()
    process.setProgram(core.QgsApplication.applicationFilePath())
    process.setArguments(
        ["--nologo", "--profiles-path", str(profile.parent.parent), "--profile", profile.name]
    )
    process.setProcessEnvironment(environment)
    return bool(process.startDetached()[0])


def open_here(name: str, iface: Any) -> Any:
    """In a new project, with its dialog, which is returned. None if the user keeps the present project."""
    if not iface.newProject(True):
        return None
    project, tutorial = core.QgsProject.instance(), TUTORIALS[name]
    # A default project of the user's may have brought layers of its own.
    project.removeAllMapLayers()
    project.setTitle(tr(tutorial.title))
    project.writeEntryBool(*_MARK, True)
    parameters = tutorial.add_to(project)
    iface.mapCanvas().setDestinationCrs(project.crs())
    iface.layerTreeCanvasBridge().setCanvasLayers()
    iface.mapCanvas().zoomToFullExtent()
    # A map reaches a little beyond its points.
    iface.mapCanvas().zoomByFactor(1.1)
    project.setDirty(False)
    # Closing the last project can raise a warning about its datum, which would pass for one about this.
    QTimer.singleShot(0, iface.messageBar().clearWidgets)
    dialog = processing.createAlgorithmDialog(f"ear:{tutorial.algorithm}", parameters)
    dialog.show()
    return dialog
