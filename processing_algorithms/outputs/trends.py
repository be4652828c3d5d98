"""Writes the level, the trend and the seasonal cycle of a space-time fit, as fields or as rasters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Quantity, uncapitalised
from ...ear_plugin.text.times import TimeAxis
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.styling import animation
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..reporting.rasters import RasterOverview
from .series import step_edges
from .surfaces import PredictionRasters, raster_outputs

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Trends

_FIELD_OF_RASTER = {
    "OUTPUT_TREND": "ear_trend",
    "OUTPUT_TREND_SD": "ear_tr_sd",
    "OUTPUT_P_INCREASE": "ear_p_up",
    "OUTPUT_AMPLITUDE": "ear_ampl",
    "OUTPUT_PEAK": "ear_peak",
}
"""For each raster output, the field of ``trend_columns`` that holds its values."""
_CYCLE_KEYS = ("OUTPUT_AMPLITUDE", "OUTPUT_PEAK")


def trend_outputs() -> tuple[Any, ...]:
    """Declare the rasters that ``write_trend_rasters`` writes."""
    return (
        parameters.raster_output(
            "OUTPUT_TREND", "Trend", "The change per unit of time. The report names the unit."
        ),
        parameters.raster_output(
            "OUTPUT_TREND_SD", "Uncertainty of the trend (SD)", "Its posterior standard deviation."
        ),
        parameters.raster_output(
            "OUTPUT_P_INCREASE",
            "Probability of an increase",
            "Near 1 is surely rising, and near 0 surely falling.",
        ),
        *raster_outputs(),
        *parameters.advanced(
            parameters.raster_output(
                "OUTPUT_AMPLITUDE",
                "Size of the cycle",
                "Half of its rise from trough to peak. Made whenever there is a cycle.",
                by_default=False,
            ),
            parameters.raster_output(
                "OUTPUT_PEAK",
                "Peak of the cycle",
                "The day of the year, day of the week or hour. Made whenever there is a cycle.",
                by_default=False,
            ),
        ),
    )


def trend_scale(job: Job, fit: Fit) -> str:
    """The transform or link on whose scale the trend is, such as "log", or "" for the scale of the data."""
    is_gaussian = "Family" not in fit.facts
    if is_gaussian:
        # Under an automatic transform, the core converts the trend back to the units of the data.
        return "" if job.choice("TRANSFORM") in ("none", "auto") else fit.facts["Transform"]
    is_probability = job.family in ("binomial", "binary", "beta")
    if not is_probability:
        return "log"
    return job.choice("LINK") if job.has_parameter("LINK") else "logit"


def amplitude_quantity(job: Job, fit: Fit) -> Quantity:
    """The job's quantity with the unit of the seasonal amplitude."""
    scale = trend_scale(job, fit)
    if scale:
        return replace(job.quantity, unit=f"on the {scale} scale")
    return job.quantity


def trend_quantity(job: Job, fit: Fit, axis: TimeAxis) -> Quantity:
    """The job's quantity with the unit of the trend, such as "mm per year" or "per year on the log scale"."""
    scale = trend_scale(job, fit)
    if scale:
        return replace(job.quantity, unit=f"per {axis.unit} on the {scale} scale")
    return replace(job.quantity, unit=f"{job.quantity.unit} per {axis.unit}".strip())


def trend_columns(job: Job, trends: Trends, axis: TimeAxis) -> list[Column]:
    """The fields that sum up each place's series: its level, its trend, and its seasonal cycle."""
    trend = trends.trend
    trend_unit = trend_quantity(job, trends.fit, axis).unit
    return [
        Column("ear_level", trends.level.mean, style=Style("mean", "Level", unit=job.quantity.unit)),
        Column("ear_trend", trend.mean, style=Style("diverging", "Trend", first=True, unit=trend_unit)),
        Column("ear_tr_sd", trend.sd, style=Style("sd", "Uncertainty of the trend (SD)", unit=trend_unit)),
        Column("ear_p_up", trend.exceedance(0), style=Style("odds", "Probability of an increase")),
        _amplitude_column(job, trends),
        _peak_column(trends, axis),
    ]


def _amplitude_column(job: Job, trends: Trends) -> Column:
    """The seasonal amplitude. With no cycle it is zero wherever there is a result, and has no style."""
    if trends.amplitude is None:
        zeros = np.where(np.isnan(trends.trend.mean), np.nan, 0.0)
        return Column("ear_ampl", zeros, alias="Size of the cycle")
    unit = amplitude_quantity(job, trends.fit).unit
    return Column("ear_ampl", trends.amplitude, style=Style("mean", "Size of the cycle", unit=unit))


def _peak_column(trends: Trends, axis: TimeAxis) -> Column:
    """When the cycle peaks, in calendar terms if it has them. With no cycle it is NULL, and has no style."""
    if trends.cycle is None or trends.peak is None:
        return Column("ear_peak", np.full(trends.trend.mean.shape, np.nan), alias="Peak of the cycle")
    days_since_1970 = axis.days(trends.peak)
    if trends.cycle.name == "yearly":
        peaks = days_since_1970 % 365.25 + 1
        unit = "day of the year"
    elif trends.cycle.name == "weekly":
        # 1 January 1970 was a Thursday, three days after a Monday.
        peaks = (days_since_1970 + 3) % 7 + 1
        unit = "day of the week, from Monday"
    elif trends.cycle.name == "daily":
        peaks = 24 * (days_since_1970 % 1)
        unit = "hour"
    else:
        peaks = (trends.peak - trends.times[0]) % trends.cycle.period
        unit = "after the first time"
    return Column("ear_peak", peaks, style=Style("mean", f"Peak of the cycle ({unit})"))


def write_trend_rasters(
    job: Job,
    trends: Trends,
    axis: TimeAxis,
    grid: Grid,
    covariates: Mapping[str, Array],
    *,
    precise: bool,
    where: Array | None = None,
) -> RasterOverview | None:
    """Write the series, with a band for each time, and the maps of its trend and cycle.

    If the ``trends`` are for only some cells of the ``grid``, ``where`` marks them. The result is what the
    report shows of the rasters, or None if there is to be no report.
    """
    band_names = [axis.label(time) for time in trends.times]
    series = PredictionRasters(job, grid, precise=precise, bands=band_names)
    series.write(trends.series, where=where)
    series.write_extrapolation(trends.fit, covariates, ~np.isnan(trends.level.mean), where=where)
    # Every raster so far has a band for each time, except the extrapolation.
    edges = step_edges(axis, trends.times)
    for key in set(job.outputs.looks) - {"OUTPUT_EXTRAPOLATION"}:
        job.outputs.animate(key, partial(animation.animate_bands, edges), edges)

    by_name = {column.name: column for column in trend_columns(job, trends, axis)}
    for key, field in _FIELD_OF_RASTER.items():
        column = by_name[field]
        if series.overview is not None and column.style is not None:
            series.overview.add(key, column.style, column.values, where=where)
        shows_cycle = key in _CYCLE_KEYS and trends.cycle is not None and not np.isnan(column.values).all()
        if job.outputs.wants(key) or shows_cycle:
            style = column.style or Style("mean", "Has no cycle")
            style = replace(style, name=f"{job.quantity.name} {uncapitalised(style.name)}")
            job.outputs.raster(key, grid, style, precise=precise).write(column.values, where=where)
    return series.overview
