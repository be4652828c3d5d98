"""What the three space-time algorithms share: arranging rows by place and time, and writing the results."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from qgis.core import QgsFields
from qgis.PyQt.QtCore import QDateTime

from ...ear_plugin import catalogue, limits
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


def series_parameters(uncertainty: str) -> tuple[Any, ...]:
    structures = "Separable gives all places one trend. It suits data that wander with no lasting direction."
    return (
        p.number(
            "FORECAST",
            "Steps to forecast",
            "How many more time steps to predict, with widening intervals.",
            0,
            least=0,
            most=1000,
        ),
        *p.advanced(
            p.choice("STRUCTURE", "Structure", structures, catalogue.STRUCTURES),
            fits.transform(catalogue.TRANSFORMS.only("none", "log", "sqrt", "auto")),
        ),
        *fits.fit_parameters(uncertainty),
    )


def series_options(job: Job, start: float, end: float) -> dict[str, Any]:
    choices = {key.lower(): job.choice(key) for key in ("STRUCTURE", "TRANSFORM", "OUTLIERS", "UNCERTAINTY")}
    return {**choices, "forecast": job.get("Int", "FORECAST"), "settings": job.settings(start, end)}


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
    )


class Panel:
    """Where each row of a long table goes in an array of time × place. A row with place −1 goes nowhere."""

    def __init__(self, job: Job, places: Array, axis: TimeAxis, positions: Array, size: int) -> None:

        self.axis = axis
        if axis.doubt:
            job.warn(axis.doubt)
        if np.isnan(positions).any():
            job.warn(f"{np.isnan(positions).sum()} row(s) have no time and were left out.")
        self.rows = np.flatnonzero((places >= 0) & ~np.isnan(positions))
        self.times, steps = np.unique(positions[self.rows], return_inverse=True)
        self.shape, self.cells = (len(self.times), size), steps * size + places[self.rows]
        limits.check_stack(*self.shape)

    def repeats(self) -> Array:
        """The rows whose place and time an earlier row has."""
        return np.delete(self.rows, np.unique(self.cells, return_index=True)[1])

    def arrange(self, column: Array) -> Array:
        """Repeated numbers are averaged."""
        size, values = self.shape[0] * self.shape[1], column[self.rows]
        if values.dtype.kind == "U":
            words = np.full(size, "", dtype=values.dtype)
            words[self.cells] = values
            return words.reshape(self.shape)
        with np.errstate(invalid="ignore"):
            return (
                np.bincount(self.cells, np.nan_to_num(values), size)
                / np.bincount(self.cells, ~np.isnan(values), size)
            ).reshape(self.shape)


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


def trend_columns(trends: Trends, axis: TimeAxis) -> list[Column]:
    return [
        Column("ear_level", trends.level.mean, style=Style("mean", "Level")),
        Column(
            "ear_trend", trends.trend.mean, style=Style("diverging", f"Trend per {axis.unit}", first=True)
        ),
        Column("ear_tr_sd", trends.trend.sd, style=Style("sd", "Uncertainty of the trend (SD)")),
        Column("ear_p_up", trends.trend.exceedance(0), style=Style("odds", "Probability of an increase")),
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
    for key, column in zip(
        ("OUTPUT_TREND", "OUTPUT_TREND_SD", "OUTPUT_P_INCREASE"), trend_columns(trends, axis)[1:]
    ):
        if job.outputs.wants(key) and column.style:
            style = replace(
                column.style, name=f"{name} {column.style.name[0].lower()}{column.style.name[1:]}"
            )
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
