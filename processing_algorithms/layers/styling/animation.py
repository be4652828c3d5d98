"""Sets up a layer that holds a time series, so that QGIS's temporal controller can play it.

The ``edges`` of a series are the moment at which each time step begins, and then the end of the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from qgis import core, utils
from qgis.PyQt.QtCore import QDateTime

from ... import compat

# The fields that say when a feature is shown.
START_FIELD = "ear_start"
END_FIELD = "ear_end"


class _CalendarUnit(NamedTuple):
    """A unit of time, with its mean length and the amount by which a step in that unit may vary, in days."""

    name: str
    days: float
    tolerance: float


_CALENDAR_UNITS = (
    _CalendarUnit("Years", days=365.25, tolerance=1),
    _CalendarUnit("Months", days=365.25 / 12, tolerance=2.5),
    _CalendarUnit("Days", days=1, tolerance=0),
    _CalendarUnit("Hours", days=1 / 24, tolerance=1e-9),
)


def animate_features(layer: Any) -> None:
    """Show each feature of a vector layer between the times in its ``START_FIELD`` and ``END_FIELD``."""
    properties = layer.temporalProperties()
    properties.setMode(compat.FEATURE_SPAN)
    properties.setStartField(_written_name(layer, START_FIELD))
    properties.setEndField(_written_name(layer, END_FIELD))
    properties.setIsActive(True)


def _written_name(layer: Any, field: str) -> str:
    """The name of one of our fields in a layer. If it was taken, ours is the last, shortened and numbered."""
    return [name for name in layer.fields().names() if name.startswith(field[:8])][-1]


def animate_bands(edges: Sequence[datetime], layer: Any) -> None:
    """Show each band of a raster from one edge until the next. Before QGIS 3.38, only the first is shown."""
    properties = layer.temporalProperties()
    if not hasattr(properties, "setFixedRangePerBand"):
        return
    # Each range includes its start, but not its end.
    range_of_band = {
        band: core.QgsDateTimeRange(QDateTime(start), QDateTime(end), True, False)
        for band, (start, end) in enumerate(zip(edges, edges[1:]), 1)
    }
    properties.setMode(core.Qgis.RasterTemporalMode.FixedRangePerBand)
    properties.setFixedRangePerBand(range_of_band)
    properties.setIsActive(True)


def _median_step(edges: Sequence[datetime]) -> Any:
    """The median time step as a ``QgsInterval``, in the largest unit of which it is a whole number."""
    steps_in_days = sorted((end - start).total_seconds() / 86400 for start, end in zip(edges, edges[1:]))
    days = steps_in_days[(len(steps_in_days) - 1) // 2]
    for unit in _CALENDAR_UNITS:
        count = round(days / unit.days)
        if not count or abs(days - count * unit.days) > unit.tolerance:
            continue
        if unit.name == "Months" and edges[0].day != edges[1].day:
            # This is a step of 30 days or so, which is not tied to the calendar.
            continue
        return core.QgsInterval(count, compat.TIME_UNITS[unit.name])
    return core.QgsInterval(round(86400 * days), compat.TIME_UNITS["Seconds"])


def _temporal_controller(project: Any) -> Any:
    """The controller of the main map, or None if there is no window or it shows another project."""
    if not utils.iface or project is not core.QgsProject.instance():
        return None
    canvas = utils.iface.mapCanvas()
    return canvas.temporalController() if canvas else None


def show_period(project: Any, edges: Sequence[datetime]) -> None:
    """Set the project's range and step of time to those of a series, unless the user is playing another."""
    if project is None:
        return
    controller = _temporal_controller(project)
    if controller is not None and controller.navigationMode() != compat.NO_NAVIGATION:
        return
    period = core.QgsDateTimeRange(QDateTime(edges[0]), QDateTime(edges[-1]))
    step = _median_step(edges)
    settings = project.timeSettings()
    settings.setTemporalRange(period)
    settings.setTimeStepUnit(step.originalUnit())
    settings.setTimeStep(step.originalDuration())
    if controller is not None:
        controller.setTemporalExtents(period)
        controller.setFrameDuration(step)
