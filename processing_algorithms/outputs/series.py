"""What the three space-time algorithms share: writing the results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qgis.core import QgsFields
from qgis.PyQt.QtCore import QDateTime

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Quantity, Section, between, listing, uncapitalised
from ...ear_plugin.text.times import TimeAxis
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.grid import Grid
from ..layers.reading.vector import Features
from ..layers.styling import animation
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..reporting import answers, ground
from ..reporting.ground import Overview
from ..reporting.places import Places
from ..reporting.writing import Sections
from . import fits, surfaces
from .flags import Sites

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
        ("ear_time", stamps, axis.field_kind, "Time"),
        (animation.START, edges[:-1], "datetime", "Shown from"),
        (animation.END, edges[1:], "datetime", "Shown until"),
    ]
    when, start, end = (
        Column(name, [stamp for stamp in values for _ in rows], kind, alias=alias)
        for name, values, kind, alias in parts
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
        f"{job.quantity.name} over time",
        job.monitor.silent(),
    )
    job.outputs.animate(key, animation.animate_features, _edges(axis, times))


def _peak_column(trends: Trends, axis: TimeAxis) -> Column:
    if trends.cycle is None or trends.peak is None:
        return Column("ear_peak", np.full(trends.trend.mean.shape, np.nan), alias="Peak of the cycle")
    days = axis.days(trends.peak)
    # 1 January 1970 was a Thursday.
    values, unit = {
        "yearly": (days % 365.25 + 1, "day of the year"),
        "weekly": ((days + 3) % 7 + 1, "day of the week, from Monday"),
        "daily": (24 * (days % 1), "hour"),
    }.get(trends.cycle.name, ((trends.peak - trends.times[0]) % trends.cycle.period, "after the first time"))
    return Column("ear_peak", values, style=Style("mean", f"Peak of the cycle ({unit})"))


def _scale(job: Job, fit: Fit) -> str:
    """The name of the one that the trend is on, unless that is the data's own."""
    if "Family" not in fit.facts:
        return "" if job.choice("TRANSFORM") in ("none", "auto") else fit.facts["Transform"]
    if job.choice("FAMILY") not in ("binomial", "binary", "beta"):
        return "log"
    return job.choice("LINK") if job.algorithm.parameterDefinition("LINK") else "logit"


def trend_units(job: Job, fit: Fit, axis: TimeAxis) -> tuple[Quantity, Quantity]:
    """Those of the cycle, and of the trend."""
    if scale := _scale(job, fit):
        unit = f"on the {scale} scale"
        return replace(job.quantity, unit=unit), replace(job.quantity, unit=f"per {axis.unit} {unit}")
    return job.quantity, replace(job.quantity, unit=f"{job.quantity.unit} per {axis.unit}".strip())


def _as_percentages(job: Job, trends: Trends, axis: TimeAxis) -> list[str]:
    subject = {"log": job.quantity.name, "logit": "the odds"}.get(_scale(job, trends.fit))
    ends = 100 * np.expm1(np.minimum([np.nanmin(trends.trend.mean), np.nanmax(trends.trend.mean)], 700))
    return [f"That is a change in {subject} of {between(*ends)}% per {axis.unit}."] * bool(subject)


def trend_columns(job: Job, trends: Trends, axis: TimeAxis) -> list[Column]:
    cycle, rate = trend_units(job, trends.fit, axis)
    return [
        Column("ear_level", trends.level.mean, style=Style("mean", "Level", unit=job.quantity.unit)),
        Column("ear_trend", trends.trend.mean, style=Style("diverging", "Trend", first=True, unit=rate.unit)),
        Column(
            "ear_tr_sd", trends.trend.sd, style=Style("sd", "Uncertainty of the trend (SD)", unit=rate.unit)
        ),
        Column("ear_p_up", trends.trend.exceedance(0), style=Style("odds", "Probability of an increase")),
        Column("ear_ampl", np.where(np.isnan(trends.trend.mean), np.nan, 0.0), alias="Size of the cycle")
        if trends.amplitude is None
        else Column("ear_ampl", trends.amplitude, style=Style("mean", "Size of the cycle", unit=cycle.unit)),
        _peak_column(trends, axis),
    ]


def write_trend_rasters(
    job: Job,
    trends: Trends,
    axis: TimeAxis,
    grid: Grid,
    precise: bool,
    covariates: Mapping[str, Array],
    where: Array | None = None,
) -> Overview | None:
    """Returns what the report shows of them."""
    series = surfaces.Surfaces(job, grid, precise=precise, bands=[axis.label(time) for time in trends.times])
    series.write(trends.series, where=where)
    edges = _edges(axis, trends.times)
    series.write_extrapolation(trends.fit, covariates, ~np.isnan(trends.level.mean), where=where)
    for key in set(job.outputs.looks) - {"OUTPUT_EXTRAPOLATION"}:
        job.outputs.animate(key, partial(animation.animate_bands, edges), edges)
    keys = ("OUTPUT_TREND", "OUTPUT_TREND_SD", "OUTPUT_P_INCREASE", "OUTPUT_AMPLITUDE", "OUTPUT_PEAK")
    for key, column in zip(keys, trend_columns(job, trends, axis)[1:]):
        is_implied = key in keys[3:] and trends.cycle is not None and not np.isnan(column.values).all()
        style = column.style or Style("mean", "Has no cycle")
        if series.overview is not None and column.style:
            series.overview.add(key, style, column.values, where=where)
        if job.outputs.wants(key) or is_implied:
            style = replace(style, name=f"{job.quantity.name} {uncapitalised(style.name)}")
            job.outputs.raster(key, grid, style, precise=precise).write(column.values, where=where)
    return series.overview


def raster_answer(
    job: Job, trends: Trends, axis: TimeAxis, overview: Overview | None, stations: Array | None = None
) -> list[Section]:
    if overview is None or not overview.has("OUTPUT_TREND"):
        return []
    cycle, rate = trend_units(job, trends.fit, axis)
    text = [
        *ground.trend_findings(overview, rate),
        *_as_percentages(job, trends, axis),
        *answers.cycle_finding(trends.amplitude, cycle),
    ]
    if overview.has("OUTPUT_EXCEEDANCE"):
        text.append(
            ground.threshold_finding(overview, answers.limit_of(job), f" in {axis.label(trends.times[-1])}")
        )
    maps = overview.maps(
        ["OUTPUT_TREND", "OUTPUT_TREND_SD", "OUTPUT_P_INCREASE", "OUTPUT_AMPLITUDE"], stations
    )
    return answers.opening(maps, text)


def places_answer(places: Places, trends: Trends, axis: TimeAxis) -> list[Section]:
    job, (cycle, rate) = places.job, trend_units(places.job, trends.fit, axis)
    maps, text, tables = answers.of_area_trends(places, trends.trend, trend_columns(job, trends, axis), rate)
    if covariates := job.fields("COVARIATES"):
        names = listing(list(map(job.alias, covariates)))
        text.insert(
            0,
            f"These trends are what is left after allowing for {names}. The values themselves may "
            "move another way.",
        )
        maps = [replace(maps[0], title=f"{maps[0].title}, after allowing for {names}"), *maps[1:]]
    text += _as_percentages(job, trends, axis) + answers.cycle_finding(trends.amplitude, cycle)
    if (threshold := job.number("THRESHOLD")) is not None:
        words = f"above {answers.limit_of(job)} in {axis.label(trends.times[-1])}"
        text += places.sure_findings(
            trends.series.exceedance(threshold)[-1], trends.series.mean[-1], words, ""
        )[0][:1]
    return answers.opening(maps, text, tables)


def write_series_fit(
    job: Job, fit: Fit, answer: Sections, axis: TimeAxis, times: Array, places: Sites, size: int
) -> None:
    """``places`` names and locates each of the ``size`` places."""
    scale = f" on the {_scale(job, fit)} scale" * bool(_scale(job, fit))
    if not scale and not fit.facts["Transform"].startswith("none"):
        scale = ", in the units of the data at the middle of the record"
    span = f"{axis.label(times[0])} to {axis.label(times[-1])}; trends are per {axis.unit}{scale}"
    fit = replace(fit, facts={**fit.facts, "Time": span})
    sites = Sites(
        lambda index: f"{places.name(index % size)} in {axis.label(times[index // size])}",
        lambda index: places.place(index % size),
    )
    fits.write_fit(job, fit, answer, sites)
