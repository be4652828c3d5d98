"""The report of a space-time fit: its maps and findings, on a raster or at named places."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Section, between, listing
from ...ear_plugin.text.times import TimeAxis
from ..framework.job import Job
from ..reporting.answers import describe_threshold, opening
from ..reporting.places import NamedPlaces, surely_above_and_below
from ..reporting.rasters import SURE_DEFINITION, RasterOverview, threshold_finding, trend_findings
from ..reporting.writing import SectionMaker
from . import fits
from .flags import SiteLookup
from .trends import amplitude_quantity, trend_columns, trend_quantity, trend_scale

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Trends

_LARGEST_EXPONENT = 700
"""The exponential of a number not much larger than this overflows."""


def write_series_fit(
    job: Job,
    fit: Fit,
    make_opening: SectionMaker,
    axis: TimeAxis,
    times: Array,
    places: SiteLookup,
    place_count: int,
) -> None:
    """Write a space-time fit as ``write_fit`` does, adding its span of time and the unit of its trends.

    The values that were fitted have the shape (``times``, ``place_count``). ``places`` names and locates the
    places alone, and the time is added to each name here.
    """
    time_fact = f"{axis.label(times[0])} to {axis.label(times[-1])}; trends are per {axis.unit}"
    if scale := trend_scale(job, fit):
        time_fact += f" on the {scale} scale"
    elif not fit.facts["Transform"].startswith("none"):
        time_fact += ", in the units of the data at the middle of the record"
    fit = replace(fit, facts={**fit.facts, "Time": time_fact})

    def name(index: int) -> str:
        step, place = divmod(index, place_count)
        return f"{places.name(place)} in {axis.label(times[step])}"

    def position(index: int) -> Array:
        return places.position(index % place_count)

    fits.write_fit(job, fit, make_opening, SiteLookup(name, position))


def raster_trends_opening(
    job: Job, trends: Trends, axis: TimeAxis, overview: RasterOverview | None, stations: Array | None = None
) -> list[Section]:
    """The opening of a report on rasters of trends. Any ``stations`` are marked on the map of the SD."""
    if overview is None or not overview.has("OUTPUT_TREND"):
        return []
    text = [
        *trend_findings(overview, trend_quantity(job, trends.fit, axis)),
        *_percentage_findings(job, trends, axis),
        *_cycle_findings(job, trends),
    ]
    if overview.has("OUTPUT_EXCEEDANCE"):
        last_time = axis.label(trends.times[-1])
        text.append(threshold_finding(overview, describe_threshold(job), f" in {last_time}"))
    maps = overview.maps(
        ["OUTPUT_TREND", "OUTPUT_TREND_SD", "OUTPUT_P_INCREASE", "OUTPUT_AMPLITUDE"], stations
    )
    return opening(maps, text)


def place_trends_opening(places: NamedPlaces, trends: Trends, axis: TimeAxis) -> list[Section]:
    """The opening of a report on the trends in areas or at target points."""
    job = places.job
    trend = trends.trend
    by_name = {column.name: column for column in trend_columns(job, trends, axis)}
    maps = places.maps([by_name[name] for name in ("ear_trend", "ear_tr_sd", "ear_p_up", "ear_level")])

    text = []
    if covariates := job.field_names("COVARIATES"):
        names = listing([job.field_alias(field) for field in covariates])
        text.append(
            f"These trends are what is left after allowing for {names}. The values themselves may "
            "move another way."
        )
        maps[0] = replace(maps[0], title=f"{maps[0].title}, after allowing for {names}")

    rise_probabilities = by_name["ear_p_up"].values
    rising, falling = surely_above_and_below(rise_probabilities, trend.mean)
    rate = replace(trend_quantity(job, trends.fit, axis), name="the trend")
    text += [
        f"{places.sure_finding(rising, rise_probabilities, 'rising')} {SURE_DEFINITION}",
        places.sure_finding(falling, rise_probabilities, "falling"),
        places.range_finding(rate, trend.mean, trend.sd),
        *_percentage_findings(job, trends, axis),
        *_cycle_findings(job, trends),
        *_last_time_findings(places, trends, axis),
    ]

    level = job.number("LEVEL")
    estimates = {"Trend": trend.mean, f"{level:g}% interval": trend.interval(level)}
    tables = [
        *places.table("Rising fastest", rising, {**estimates, "Probability": rise_probabilities}),
        *places.table("Falling fastest", falling, {**estimates, "Probability": 1 - rise_probabilities}),
    ]
    return opening(maps, text, tables)


def _percentage_findings(job: Job, trends: Trends, axis: TimeAxis) -> list[str]:
    """On the log or logit scale, a sentence that gives the trends b as percentages, 100 (exp(b) − 1)."""
    scale = trend_scale(job, trends.fit)
    subject = {"log": job.quantity.name, "logit": "the odds"}.get(scale)
    if not subject:
        return []
    extreme_trends = [np.nanmin(trends.trend.mean), np.nanmax(trends.trend.mean)]
    lowest, highest = 100 * np.expm1(np.minimum(extreme_trends, _LARGEST_EXPONENT))
    return [f"That is a change in {subject} of {between(lowest, highest)}% per {axis.unit}."]


def _cycle_findings(job: Job, trends: Trends) -> list[str]:
    """If there is a cycle, a paragraph on its height from trough to peak, which is twice its amplitude."""
    amplitudes = trends.amplitude
    if amplitudes is None or not np.isfinite(amplitudes).any():
        return []
    smallest = 2 * float(np.nanmin(amplitudes))
    largest = 2 * float(np.nanmax(amplitudes))
    heights = amplitude_quantity(job, trends.fit).amount(between(smallest, largest))
    return [
        f"The trend is what a cycle leaves. From trough to peak that cycle spans {heights}, depending "
        "on the place."
    ]


def _last_time_findings(places: NamedPlaces, trends: Trends, axis: TimeAxis) -> list[str]:
    """If there is a threshold, a sentence on the places that are surely above it at the last time."""
    threshold = places.job.optional_number("THRESHOLD")
    if threshold is None:
        return []
    probabilities = trends.series.exceedance(threshold)[-1]
    above, _ = surely_above_and_below(probabilities, trends.series.mean[-1])
    claim = f"above {describe_threshold(places.job)} in {axis.label(trends.times[-1])}"
    return [places.sure_finding(above, probabilities, claim)]
