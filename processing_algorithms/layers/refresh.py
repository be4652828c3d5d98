"""Makes the project's layers show a file that a run has just written again."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qgis import core
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QMetaObject, QObject, Qt, QThread, pyqtSlot

from .origins import Origin
from .styles import Look, dress, head_legend, mark_in_use, was_dressed


@dataclass(frozen=True, eq=False)
class Change:
    """A file or, with ``layer_name``, one layer in it. ``look`` suits its new values, if all are new."""

    path: Path
    layer_name: str | None
    look: Look | None


def refresh_project(project: Any, changes: list[Change]) -> None:
    """Call from any thread. Within a model it may not be the project's, and the work waits for that."""
    if project is None or not changes:
        return
    if QThread.currentThread() != project.thread():
        _Later(project, changes)
        return
    for layer in project.mapLayers().values():
        origin = Origin(layer.providerType(), layer.source())
        for change in changes if origin.provider in ("gdal", "ogr", "delimitedtext") and origin.path else []:
            is_other_layer = change.layer_name and origin.parts.get("layerName") not in (
                None,
                "",
                change.layer_name,
            )
            if change.path.exists() and change.path.samefile(str(origin.path)) and not is_other_layer:
                _reload(layer, change)


class _Later(QObject):
    """Runs ``refresh_project`` on the project's thread. Qt owns it until then."""

    def __init__(self, project: Any, changes: list[Change]) -> None:
        super().__init__()
        self._project, self._changes = project, changes
        sip.transferto(self, self)
        self.moveToThread(project.thread())
        QMetaObject.invokeMethod(self, "run", Qt.ConnectionType.QueuedConnection)

    @pyqtSlot()
    def run(self) -> None:
        if not sip.isdeleted(self._project):
            refresh_project(self._project, self._changes)
        self.deleteLater()


def _reload(layer: Any, change: Change) -> None:
    # As GDAL closes the old raster it saves that one's statistics, beside the new one.
    sidecar = change.path.with_name(change.path.name + ".aux.xml")
    own = sidecar.read_bytes() if sidecar.exists() else None
    style, is_ours = core.QgsMapLayerStyle(), was_dressed(layer)
    style.readFromLayer(layer)
    bands = range(1, layer.bandCount() + 1) if isinstance(layer, core.QgsRasterLayer) else []
    declared = {band: layer.dataProvider().userNoDataValues(band) for band in bands}
    layer.dataProvider().reloadData()
    with suppress(OSError):
        sidecar.unlink(missing_ok=True) if own is None else sidecar.write_bytes(own)
    layer.setDataSource(
        layer.source(), layer.name(), layer.providerType(), core.QgsDataProvider.ProviderOptions()
    )
    if bands:
        # A raster with a new provider forgets its opacity, and the NoData values that the user declared.
        style.writeToLayer(layer)
        for band in set(bands) & set(range(layer.bandCount() + 1)):
            layer.dataProvider().setUserNoDataValue(band, declared[band])
    mark_in_use(layer)
    is_named = Origin(layer.providerType(), layer.source()).parts.get("layerName") or not change.layer_name
    if change.look is not None and is_ours and is_named:
        with suppress(Exception):  # The old colours then stay, on the new values.
            dress(layer, change.look, keeps_choice=True)
            head_legend(layer, change.look)
    layer.triggerRepaint()
