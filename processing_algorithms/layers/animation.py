"""Sets a series layer up for the temporal controller."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from qgis import core
from qgis.PyQt.QtCore import QDateTime

from .. import compat

START, END = "ear_start", "ear_end"


def animate_features(layer: Any) -> None:
    start, end = (
        [name for name in layer.fields().names() if name.startswith(stem[:8])][-1] for stem in (START, END)
    )
    properties = layer.temporalProperties()
    properties.setMode(compat.FEATURE_SPAN)
    properties.setStartField(start)
    properties.setEndField(end)
    properties.setIsActive(True)


def animate_bands(edges: Sequence[datetime], layer: Any) -> None:
    """Band i lasts from edge i to the next. QGIS animates bands from 3.38; before that the first is shown."""
    properties = layer.temporalProperties()
    if hasattr(properties, "setFixedRangePerBand"):
        spans = [
            core.QgsDateTimeRange(QDateTime(start), QDateTime(end), True, False)
            for start, end in zip(edges, edges[1:])
        ]
        properties.setMode(core.Qgis.RasterTemporalMode.FixedRangePerBand)
        properties.setFixedRangePerBand(dict(enumerate(spans, 1)))
        properties.setIsActive(True)
