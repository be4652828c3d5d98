"""Sets a series layer up for the temporal controller."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from qgis import core, utils
from qgis.PyQt.QtCore import QDateTime

from ... import compat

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


def _step(edges: Sequence[datetime]) -> Any:
    """The usual one, in the calendar's own units where it has them."""
    days = sorted((end - start).total_seconds() / 86400 for start, end in zip(edges, edges[1:]))[
        len(edges) // 2 - 1
    ]
    for unit, length, slack in (
        ("Years", 365.25, 1),
        ("Months", 365.25 / 12, 2.5),
        ("Days", 1, 0),
        ("Hours", 1 / 24, 1e-9),
    ):
        count = round(days / length)
        if (
            count
            and abs(days - count * length) <= slack
            and (unit != "Months" or edges[0].day == edges[1].day)
        ):
            return core.QgsInterval(count, compat.TIME_UNITS[unit])
    return core.QgsInterval(round(86400 * days), compat.TIME_UNITS["Seconds"])


def show_period(project: Any, edges: Sequence[datetime]) -> None:
    """Set the temporal controller to a series' range and step, unless the user is playing something."""
    canvas = utils.iface and project is core.QgsProject.instance() and utils.iface.mapCanvas()
    controller = canvas.temporalController() if canvas else None
    if project is None or (controller is not None and controller.navigationMode() != compat.NO_NAVIGATION):
        return
    span, step = core.QgsDateTimeRange(QDateTime(edges[0]), QDateTime(edges[-1])), _step(edges)
    settings = project.timeSettings()
    settings.setTemporalRange(span)
    settings.setTimeStepUnit(step.originalUnit())
    settings.setTimeStep(step.originalDuration())
    if controller is not None:
        controller.setTemporalExtents(span)
        controller.setFrameDuration(step)
