"""Makes the project's layers show the new contents of a file that a run has just replaced."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from qgis import core

from ....ear_plugin.files import is_same_file
from ..reading.origins import Origin
from ..styling.styles import LayerStyle, apply_styles, has_our_styles, mark_in_use, set_legend_heading
from . import project_thread

FILE_PROVIDERS = ("gdal", "ogr", "delimitedtext")
"""The data providers whose layers can show a file that a run writes."""


@dataclass(frozen=True, eq=False)
class FileChange:
    """A file that a run has written or, with a ``layer_name``, one layer within a file.

    ``layer_style`` suits the new values. It is None if rows were only appended, so that the old style stays.
    """

    path: Path
    layer_name: str | None
    layer_style: LayerStyle | None

    def concerns(self, layer: Any) -> bool:
        """Whether a layer of the project may show what was written."""
        if layer.providerType() not in FILE_PROVIDERS:
            return False
        origin = Origin.of(layer)
        if origin.path is None or not is_same_file(self.path, origin.path):
            return False
        if self.layer_name and origin.layer_name:
            return origin.layer_name == self.layer_name
        return True


@dataclass(frozen=True, eq=False)
class LayerState:
    """What a layer forgets when it closes its file or opens it again."""

    source: str
    provider: str
    crs: Any
    style: Any
    user_nodata: dict[int, Any]
    """The ranges of NoData that the user declared for each band of a raster."""

    @classmethod
    def of(cls, layer: Any) -> LayerState:
        """Record the present state of a layer."""
        style = core.QgsMapLayerStyle()
        style.readFromLayer(layer)
        user_nodata = {band: layer.dataProvider().userNoDataValues(band) for band in _band_numbers(layer)}
        return cls(layer.source(), layer.providerType(), layer.crs(), style, user_nodata)

    def reopen(self, layer: Any) -> None:
        """Open the layer's file again, and restore what that makes it lose."""
        was_closed = not layer.isValid()
        layer.setDataSource(self.source, layer.name(), self.provider, core.QgsDataProvider.ProviderOptions())
        if was_closed or isinstance(layer, core.QgsRasterLayer):
            self.style.writeToLayer(layer)
        if was_closed:
            layer.setCrs(self.crs)
        for band in _band_numbers(layer):
            if band in self.user_nodata:
                layer.dataProvider().setUserNoDataValue(band, self.user_nodata[band])


def _band_numbers(layer: Any) -> range:
    """The numbers of a raster's bands. A vector layer has none."""
    band_count = layer.bandCount() if isinstance(layer, core.QgsRasterLayer) else 0
    return range(1, band_count + 1)


def refresh_project(project: Any, changes: list[FileChange]) -> None:
    """Reload and restyle each layer of the project that shows one of the ``changes``.

    It may be called from any thread. Within a Processing model that may not be the project's thread, and the
    work is then queued and done after this returns.
    """
    if project is not None and changes:
        project_thread.submit(project, partial(_refresh_layers, project, changes))


def _refresh_layers(project: Any, changes: list[FileChange]) -> None:
    for layer in project.mapLayers().values():
        for change in changes:
            if change.concerns(layer):
                _reload(layer, change)


def _reload(layer: Any, change: FileChange) -> None:
    """Make a layer read its file again and, if its styles came from a run, fit them to the new values."""
    state = LayerState.of(layer)
    had_our_styles = has_our_styles(layer)
    _reload_without_stale_statistics(layer, change.path)
    state.reopen(layer)
    mark_in_use(layer)

    # A layer that names no table may show another table of the file than the one that was written.
    shows_the_change = not change.layer_name or Origin.of(layer).layer_name
    if change.layer_style is not None and had_our_styles and shows_the_change:
        with suppress(Exception):  # The old colours then stay, on the new values.
            apply_styles(layer, change.layer_style, keeps_choice=True)
            set_legend_heading(layer, change.layer_style)
    layer.triggerRepaint()


def _reload_without_stale_statistics(layer: Any, path: Path) -> None:
    """Reload a layer's data, and leave the .aux.xml file beside ``path`` as it was.

    As GDAL closes the old raster it saves that raster's statistics, which would then describe the new one.
    """
    sidecar = path.with_name(path.name + ".aux.xml")
    contents = sidecar.read_bytes() if sidecar.exists() else None
    layer.dataProvider().reloadData()
    with suppress(OSError):
        if contents is None:
            sidecar.unlink(missing_ok=True)
        else:
            sidecar.write_bytes(contents)
