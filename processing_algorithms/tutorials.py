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

_REQUEST_VARIABLE = "EAR_SPATIAL_TUTORIAL"
"""The environment variable that tells a new window which tutorial to open."""
_TUTORIAL_ENTRY = ("ear_spatial", "tutorial")
"""The scope and the key of the entry that marks a project as a tutorial's."""


def _set_project_crs(project: Any, crs: Any) -> None:
    """Set a project's CRS, and choose the first available transformation from it to WGS 84.

    QGIS takes every extent to WGS 84, and would warn if the best way there needs a grid that is missing.
    """
    context = project.transformContext()
    wgs84 = core.QgsCoordinateReferenceSystem("EPSG:4326")
    operations = core.QgsDatumTransform.operations(crs, wgs84)
    available = [operation for operation in operations if operation.isAvailable]
    if available:
        context.addCoordinateOperation(crs, wgs84, available[0].proj)
        project.setTransformContext(context)
    project.setCrs(crs)


@dataclass(frozen=True)
class Tutorial:
    """The sample data of one tutorial, and the settings that its algorithm's dialog opens with."""

    title: str
    algorithm: str
    layers: dict[str, str]
    """The file of a sample, for each parameter that takes a layer."""
    values: dict[str, Any] = field(default_factory=dict)
    """The values of the other parameters."""
    spare: tuple[str, ...] = ()
    """Further samples that the tutorial's page goes on to use. They are added, but hidden."""

    def add_to(self, project: Any) -> dict[str, Any]:
        """Add the layers to a project, give it the input's CRS, and return the algorithm's parameters."""
        layers_by_file = {name: sample_layer(name) for name in (*self.layers.values(), *self.spare)}
        _set_project_crs(project, layers_by_file[self.layers["INPUT"]].crs())
        for name, layer in layers_by_file.items():
            if isinstance(layer, core.QgsVectorLayer) and layer.isSpatial():
                layer.setRenderer(outline_renderer(layer))
            node = project.layerTreeRoot().addLayer(project.addMapLayer(layer, False))
            node.setItemVisibilityChecked(name not in self.spare)
            node.setExpanded(False)
        layer_ids = {parameter: layers_by_file[name].id() for parameter, name in self.layers.items()}
        return {**layer_ids, **self.values}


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


def take_requested_tutorial() -> str | None:
    """The name of the tutorial that this window was started for, if any. Only the first call returns it."""
    name = os.environ.pop(_REQUEST_VARIABLE, None)
    return name if name in TUTORIALS else None


def is_users_own(project: Any) -> bool:
    """Whether the project holds the user's work: it is saved, or has content and is not a tutorial's."""
    if project.fileName():
        return True
    is_tutorial, _ = project.readBoolEntry(*_TUTORIAL_ENTRY)
    if is_tutorial:
        return False
    return bool(project.mapLayers() or project.layoutManager().layouts())


def open_in_new_window(name: str) -> bool:
    """Start another QGIS with the same user profile, to open a tutorial. Returns whether it started.

    QGIS starts itself in the same way when the user changes profile.
    """
    core.QgsSettings().sync()
    profile = Path(core.QgsApplication.qgisSettingsDirPath())
    environment = QProcessEnvironment.systemEnvironment()
    environment.insert(_REQUEST_VARIABLE, name)
    process = QProcess()
    process.setProgram(core.QgsApplication.applicationFilePath())
    process.setArguments(
        ["--nologo", "--profiles-path", str(profile.parent.parent), "--profile", profile.name]
    )
    process.setProcessEnvironment(environment)
    return bool(process.startDetached()[0])


def open_here(name: str, iface: Any) -> Any:
    """Open a tutorial in a new project, and return its dialog; None if the user keeps the present project."""
    if not iface.newProject(True):
        return None
    project = core.QgsProject.instance()
    tutorial = TUTORIALS[name]
    # A default project of the user's may have brought layers of its own.
    project.removeAllMapLayers()
    project.setTitle(tr(tutorial.title))
    project.writeEntryBool(*_TUTORIAL_ENTRY, True)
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
