"""Makes the project's layers let go of their files for a moment, as Windows cannot replace an open file."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from qgis import core, utils

from ....ear_plugin.files import is_among, is_locked
from ..reading.origins import Origin
from . import project_thread
from .refresh import FILE_PROVIDERS, LayerState

_SECONDS_FOR_PROJECT = 10.0
"""The wait for the project's thread. It never comes if a script on that thread is waiting for this run."""
_SECONDS_FOR_READERS = 2.0
"""The wait for a map that is being drawn, or a virus scanner, to close the file."""


@contextmanager
def released(project: Any, locked: list[Path]) -> Iterator[None]:
    """Close the layers that show the ``locked`` files, and open them again afterwards.

    It may be called from any thread. A file stays locked if something else holds it.
    """
    if project is None or not locked:
        yield
        return
    closing = project_thread.submit(project, partial(_close_layers, project, locked))
    futures.wait([closing], _SECONDS_FOR_PROJECT)
    states = {} if closing.cancel() else closing.result()
    try:
        deadline = time.monotonic() + _SECONDS_FOR_READERS
        while any(map(is_locked, locked)) and time.monotonic() < deadline:
            time.sleep(0.05)
        yield
    finally:
        if states:
            opening = project_thread.submit(project, partial(_open_layers, project, states))
            futures.wait([opening], _SECONDS_FOR_PROJECT)


def _close_layers(project: Any, locked: list[Path]) -> dict[str, LayerState]:
    """Returns what is needed to open each again, by its id."""
    if utils.iface is not None:
        utils.iface.mapCanvas().stopRendering()
    states = {}
    for layer_id, layer in project.mapLayers().items():
        # Unsaved edits would be lost.
        if layer.providerType() not in FILE_PROVIDERS or layer.isEditable():
            continue
        files = Origin(layer.providerType(), layer.source()).files()
        if any(is_among(path, files) for path in locked):
            states[layer_id] = LayerState.of(layer)
            # This closes the provider's spare connections, which would otherwise outlive it.
            layer.dataProvider().reloadData()
            layer.setDataSource(
                "", layer.name(), layer.providerType(), core.QgsDataProvider.ProviderOptions()
            )
    return states


def _open_layers(project: Any, states: dict[str, LayerState]) -> None:
    for layer_id, state in states.items():
        layer = project.mapLayer(layer_id)
        if layer is not None:
            state.reopen(layer)
            layer.triggerRepaint()
