"""``ear:spacetimeraster``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..layers.band_times import band_times
from ..layers.raster import RasterSource
from ..layers.times import TimeAxis
from ..outputs import fits, series, surfaces
from ..outputs.tiling import refuse_classes


class SpaceTimeRaster(Algorithm):
    key = "spacetimeraster"
    title = "Trends in a raster stack"
    section = "time"
    keywords = "trend,time series,space-time,spatiotemporal,stack,bands,ndvi,forecast,change,raster,gaps"
    guide = (
        "Shows where a stack of rasters is rising or falling, and how sure that is.\n"
        "Give one raster with a band per time. Each cell borrows from its neighbours, so the trend map "
        "is far less "
        "noisy than a line fitted cell by cell. Gaps such as clouds are filled.\n"
        "There is no seasonal term: use yearly values or anomalies."
    )

    def declare(self) -> Iterable[Any]:
        yield p.raster(
            "INPUT",
            "Raster with a band per time",
            "To stack separate files, use Build Virtual Raster with a band for each.",
        )
        yield p.string(
            "TIMES",
            "Times",
            "Years or dates, one per band, with commas between. By default they are read from "
            "the file's time coordinate or the band names.",
        )
        yield from series.series_parameters("surface")
        yield from series.trend_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:

        source = job.raster()
        job.subject, bands = source.name, np.array(source.bands)
        limits.check_stack(len(bands), source.grid.shape[0] * source.grid.shape[1])
        axis, times = _times(job, source)
        if axis.doubt:
            job.warn(axis.doubt)
        refuse_classes(job, source, source.bands[0])
        order, values = np.argsort(times), np.empty((len(bands), *source.grid.shape))
        for layer, band in zip(values, job.monitor.span(0, 0.05).each(bands[order].tolist())):
            layer[:] = source.read(band)
        width, height = np.hypot(*source.grid.frame())
        trends = ear_plugin.trend_raster(
            values, times[order], cell=(width, height), **series.series_options(job, 0.05, 0.9)
        )
        series.write_trend_rasters(
            job, trends, axis, source.grid, source.name, source.is_precise(source.bands[0])
        )
        surfaces.count_unfilled(job, {"they never have a value": int(np.isnan(trends.trend.mean).sum())})
        cells = values[0].size, source.grid.name_of
        series.write_series_fit(job, trends.fit, axis, times[order], trends.series.mean, cells)


def _times(job: Job, source: RasterSource) -> tuple[TimeAxis, Array]:
    text, count = job.text("TIMES").strip(), len(source.bands)
    if not text:
        named = band_times(source, job.warn) or TimeAxis.from_names(
            [source.description(band) for band in source.bands]
        )
        if named is None:
            job.warn(
                "The bands have no times, so they are taken in order, one unit of time apart. If their steps "
                "are uneven, give the times."
            )
        return named or TimeAxis.read(range(1, count + 1))
    axis, times = TimeAxis.read(text.split(next((mark for mark in ";,\n" if mark in text), None)))
    if len(times) != count or len(np.unique(times[~np.isnan(times)])) != count:
        raise InputError(
            f"There are {count} bands, but the times name {len(set(times))} different one(s). Give one "
            "time for each band."
        )
    return axis, times
