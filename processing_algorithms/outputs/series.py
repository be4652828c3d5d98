"""Writes a space-time series as a vector layer that plays in the temporal controller."""

from __future__ import annotations

from datetime import datetime
from typing import Any

import numpy as np
from qgis.core import QgsFields
from qgis.PyQt.QtCore import QDateTime

from ...ear_plugin.arrays import Array
from ...ear_plugin.text.times import TimeAxis
from ..framework.job import Job
from ..layers.reading.vector import Features
from ..layers.styling import animation
from ..layers.writing.tables import Column


def step_edges(axis: TimeAxis, times: Array) -> list[datetime]:
    """The moment at which each time step starts, and that at which the last ends, a median step later."""
    end = times[-1] + np.median(np.diff(times))
    return [axis.moment(time) for time in (*times, end)]


def write_series_layer(
    job: Job,
    key: str,
    features: Features,
    kept_fields: list[str],
    axis: TimeAxis,
    times: Array,
    columns: list[Column],
) -> None:
    """Write the output ``key``, with a copy of each located feature at each of the ``times``.

    Each copy has the ``kept_fields`` of its feature. The values of the ``columns`` run through all the places
    at the first time, then all at the second, and so on.
    """
    field_indices = [features.fields.lookupField(name) for name in kept_fields]
    fields = QgsFields()
    for index in field_indices:
        fields.append(features.fields.at(index))
    rows_at_one_time = [
        (features.geometries[row], [features.rows[row][index] for index in field_indices])
        for row in features.located
    ]
    rows = rows_at_one_time * len(times)

    def time_column(name: str, values: list[Any], kind: str, alias: str) -> Column:
        """A column that repeats the value of each time for every place."""
        return Column(name, [value for value in values for _ in rows_at_one_time], kind, alias=alias)

    edges = step_edges(axis, times)
    starts = [QDateTime(edge) for edge in edges[:-1]]
    ends = [QDateTime(edge) for edge in edges[1:]]
    if axis.field_kind == "float":
        stamps = times.tolist()
    elif axis.field_kind == "date":
        stamps = [start.date() for start in starts]
    else:
        stamps = starts
    # The start and the end are always date-times. QGIS 3.22 compares a date with the end of a frame as text,
    # and would show two years at once.
    all_columns = [
        time_column("ear_time", stamps, axis.field_kind, "Time"),
        *columns,
        time_column(animation.START_FIELD, starts, "datetime", "Shown from"),
        time_column(animation.END_FIELD, ends, "datetime", "Shown until"),
    ]
    layer_name = f"{job.quantity.name} over time"
    job.outputs.layer(
        key, fields, features.wkb_type, features.crs, rows, all_columns, layer_name, job.monitor.silent()
    )
    job.outputs.animate(key, animation.animate_features, edges)
