"""What the three space-time algorithms share: writing the results."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from qgis.core import QgsFields
from qgis.PyQt.QtCore import QDateTime

from ...ear_plugin.arrays import Array
from ..framework import parameters as p
from ..framework.job import Job
from ..layers import animation
from ..layers.grid import Grid
from ..layers.styles import Style
from ..layers.tables import Column
from ..layers.times import TimeAxis
from ..layers.vector import Features
from . import fits, surfaces

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Trends


def trend_outputs() -> tuple[Any, ...]:
    return (
        p.raster_output("OUTPUT_TREND", "Trend", "The change per unit of time. The report names the unit."),
        p.raster_output(
            "OUTPUT_TREND_SD", "Uncertainty of the trend (SD)", "Its posterior standard deviation."
        ),
        p.raster_output(
            "OUTPUT_P_INCREASE",
            "Probability of an increase",
            "Near 1 is surely rising, and near 0 surely falling.",
        ),
        *surfaces.raster_outputs(),
        *p.advanced(
            p.raster_output(
                "OUTPUT_AMPLITUDE",
                "Size of the cycle",
                "Half of its rise from trough to peak. Made whenever there is a cycle.",
                usual=False,
            ),
            p.raster_output(
                "OUTPUT_PEAK",
                "Peak of the cycle",
                "The day of the year, day of the week or hour. Made whenever there is a cycle.",
                usual=False,
            ),
        ),
    )


def _edges(axis: TimeAxis, times: Array) -> list[Any]:
    return [axis.moment(time) for time in (*times, times[-1] + np.median(np.diff(times)))]


def write_series(
    job: Job,
    key: str,
    features: Features,
    rows: Array,
    fields: list[str],
    axis: TimeAxis,
    times: Array,
    columns: list[Column],
) -> None:
    """A feature for each of ``rows`` at each time, with the named fields of its own."""
    own, indices = QgsFields(), [features.fields.lookupField(name) for name in fields]
    for index in indices:
        own.append(features.fields.at(index))
    edges = [QDateTime(edge) for edge in _edges(axis, times)]
    stamps = {"float": times.tolist(), "date": [edge.date() for edge in edges[:-1]], "datetime": edges[:-1]}[
        axis.field_kind
    ]
    # The span is in date-times, as QGIS 3.22 compares a date with a frame's end as text, and shows two years
    # at once.
    parts = [
        ("ear_time", stamps, axis.field_kind),
        (animation.START, edges[:-1], "datetime"),
        (animation.END, edges[1:], "datetime"),
    ]
    when, start, end = (
        Column(name, [stamp for stamp in values for _ in rows], kind) for name, values, kind in parts
    )
    repeated = [
        (features.geometries[row], [features.rows[row][index] for index in indices]) for row in rows
    ] * len(times)
    job.outputs.layer(
        key,
        own,
        features.wkb_type,
        features.crs,
        repeated,
        [when, *columns, start, end],
        f"{job.subject} over time",
        job.monitor.span(0.92, 0.96),
    )
    job.outputs.on_load(key, animation.animate_features)


def _peak_column(trends: Trends, axis: TimeAxis) -> Column:
    if trends.cycle is None or trends.peak is None:
        return Column("ear_peak", np.full(trends.trend.mean.shape, np.nan))
    days = axis.days(trends.peak)
    # 1 January 1970 was a Thursday.
    values, unit = {
        "yearly": (days % 365.25 + 1, "day of the year"),
        "weekly": ((days + 3) % 7 + 1, "day of the week, from Monday"),
        "daily": (24 * (days % 1), "hour"),
    }.get(trends.cycle.name, ((trends.peak - trends.times[0]) % trends.cycle.period, "after the first time"))
    return Column("ear_peak", values, style=Style("mean", f"Peak of the cycle ({unit})"))


def trend_columns(trends: Trends, axis: TimeAxis) -> list[Column]:
    return [
        Column("ear_level", trends.level.mean, style=Style("mean", "Level")),
        Column(
            "ear_trend", trends.trend.mean, style=Style("diverging", f"Trend per {axis.unit}", first=True)
        ),
        Column("ear_tr_sd", trends.trend.sd, style=Style("sd", "Uncertainty of the trend (SD)")),
        Column("ear_p_up", trends.trend.exceedance(0), style=Style("odds", "Probability of an increase")),
        Column("ear_ampl", np.where(np.isnan(trends.trend.mean), np.nan, 0.0))
        if trends.amplitude is None
        else Column("ear_ampl", trends.amplitude, style=Style("mean", "Size of the cycle")),
        _peak_column(trends, axis),
    ]


def write_trend_rasters(
    job: Job, trends: Trends, axis: TimeAxis, grid: Grid, name: str, precise: bool, where: Array | None = None
) -> None:
    series = surfaces.Surfaces(
        job, grid, name, precise=precise, bands=[axis.label(time) for time in trends.times]
    )
    series.write(trends.series, where=where)
    for key in list(job.outputs.looks):
        job.outputs.on_load(key, partial(animation.animate_bands, _edges(axis, trends.times)))
    keys = ("OUTPUT_TREND", "OUTPUT_TREND_SD", "OUTPUT_P_INCREASE", "OUTPUT_AMPLITUDE", "OUTPUT_PEAK")
    for key, column in zip(keys, trend_columns(trends, axis)[1:]):
        is_implied = key in keys[3:] and trends.cycle is not None and not np.isnan(column.values).all()
        if job.outputs.wants(key) or is_implied:
            style = column.style or Style("mean", "Has no cycle")
            style = replace(style, name=f"{name} {style.name[0].lower()}{style.name[1:]}")
            job.outputs.raster(key, grid, style, precise=precise).write(column.values, where=where)


def write_series_fit(
    job: Job, fit: Fit, axis: TimeAxis, times: Array, means: Array, places: tuple[int, Callable[[int], str]]
) -> None:
    """``places`` are their number, and the way to name one."""
    fit, (size, name) = fit.noting_negative(int(np.count_nonzero(means < 0))), places
    is_plain = "Family" not in fit.facts and job.choice("TRANSFORM") in ("none", "auto")
    scale = "" if is_plain else " on the scale of the transform or link"
    if is_plain and not fit.facts["Transform"].startswith("none"):
        scale = ", in the units of the data at the middle of the record"
    span = f"{axis.label(times[0])} to {axis.label(times[-1])}; trends are per {axis.unit}{scale}"
    fit = replace(fit, facts={**fit.facts, "Time": span})
    fits.write_fit(job, fit, lambda index: f"{name(index % size)} in {axis.label(times[index // size])}")
