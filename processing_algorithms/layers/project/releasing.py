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
"""The longest wait for the project's thread, which is never free if a script on it is waiting for the run."""
_SECONDS_FOR_READERS = 2.0
"""The longest wait for other readers, such as a virus scanner or a map being drawn, to close the file."""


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
    # Cancelling succeeds only if the project's thread has not begun the task, and then no layer is closed.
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
    """Close each layer that reads a ``locked`` file, and return what is needed to reopen it, by its id."""
    if utils.iface is not None:
        utils.iface.mapCanvas().stopRendering()
    states = {}
    for layer_id, layer in project.mapLayers().items():
        if layer.providerType() not in FILE_PROVIDERS:
            continue
        if layer.isEditable():
            # Closing it would lose the unsaved edits.
            continue
        files = Origin.of(layer).files()
        if any(is_among(path, files) for path in locked):
            states[layer_id] = LayerState.of(layer)
            # This closes the provider's spare connections, which would otherwise outlive it.
            layer.dataProvider().reloadData()
            # An empty source makes the layer let go of its file.
            layer.setDataSource(
                "", layer.name(), layer.providerType(), core.QgsDataProvider.ProviderOptions()
            )
    return states


def _open_layers(project: Any, states: dict[str, LayerState]) -> None:
    """Reopen the layers that were closed, except any that have since left the project."""
    for layer_id, state in states.items():
        layer = project.mapLayer(layer_id)
        if layer is not None:
            state.reopen(layer)
            layer.triggerRepaint()
