"""Makes the project's layers show a file that a run has just written again."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from qgis import core

from ....ear_plugin.files import is_same_file
from ..reading.origins import Origin
from ..styling.styles import LayerStyle, dress, head_legend, mark_in_use, was_dressed
from . import project_thread

FILE_PROVIDERS = ("gdal", "ogr", "delimitedtext")


@dataclass(frozen=True, eq=False)
class Change:
    """A file or, with ``layer_name``, one layer in it. ``look`` suits its new values, if all are new."""

    path: Path
    layer_name: str | None
    look: LayerStyle | None

    def concerns(self, layer: Any) -> bool:
        if layer.providerType() not in FILE_PROVIDERS:
            return False
        origin = Origin(layer.providerType(), layer.source())
        if origin.path is None or not is_same_file(self.path, origin.path):
            return False
        shown = origin.parts.get("layerName")
        return not (self.layer_name and shown) or shown == self.layer_name


@dataclass(frozen=True, eq=False)
class LayerState:
    """What a layer forgets when it opens its file again. ``nodata`` is what the user declared, by band."""

    source: str
    provider: str
    crs: Any
    style: Any
    nodata: dict[int, Any]

    @classmethod
    def of(cls, layer: Any) -> LayerState:
        style = core.QgsMapLayerStyle()
        style.readFromLayer(layer)
        nodata = {band: layer.dataProvider().userNoDataValues(band) for band in _bands(layer)}
        return cls(layer.source(), layer.providerType(), layer.crs(), style, nodata)

    def reopen(self, layer: Any) -> None:
        was_closed = not layer.isValid()
        layer.setDataSource(self.source, layer.name(), self.provider, core.QgsDataProvider.ProviderOptions())
        if was_closed or isinstance(layer, core.QgsRasterLayer):
            self.style.writeToLayer(layer)
        if was_closed:
            layer.setCrs(self.crs)
        for band in _bands(layer):
            if band in self.nodata:
                layer.dataProvider().setUserNoDataValue(band, self.nodata[band])


def _bands(layer: Any) -> range:
    return range(1, layer.bandCount() + 1) if isinstance(layer, core.QgsRasterLayer) else range(0)


def refresh_project(project: Any, changes: list[Change]) -> None:
    """Call from any thread. Within a model it may not be the project's, and the work waits for that."""
    if project is not None and changes:
        project_thread.submit(project, partial(_refresh, project, changes))


def _refresh(project: Any, changes: list[Change]) -> None:
    for layer in project.mapLayers().values():
        for change in changes:
            if change.concerns(layer):
                _reload(layer, change)


def _reload(layer: Any, change: Change) -> None:
    # As GDAL closes the old raster it saves that one's statistics, beside the new one.
    sidecar = change.path.with_name(change.path.name + ".aux.xml")
    own = sidecar.read_bytes() if sidecar.exists() else None
    state = LayerState.of(layer)
    is_ours = was_dressed(layer)
    layer.dataProvider().reloadData()
    with suppress(OSError):
        if own is None:
            sidecar.unlink(missing_ok=True)
        else:
            sidecar.write_bytes(own)
    state.reopen(layer)
    mark_in_use(layer)
    is_named = Origin(layer.providerType(), layer.source()).parts.get("layerName") or not change.layer_name
    if change.look is not None and is_ours and is_named:
        with suppress(Exception):  # The old colours then stay, on the new values.
            dress(layer, change.look, keeps_choice=True)
            head_legend(layer, change.look)
    layer.triggerRepaint()
