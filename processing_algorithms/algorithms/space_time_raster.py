"""``ear:spacetimeraster``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, stages
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters, class_rasters, covariate_rasters
from ..inputs.output_grid import read_mask
from ..inputs.raster_stack import RasterStack
from ..inputs.series import series_options, series_parameters
from ..outputs import fits, series, surfaces
from ..outputs.flags import Sites


class SpaceTimeRaster(Algorithm):
    key = "spacetimeraster"
    title = "Trends in a raster stack"
    section = "time"
    keywords = "trend,time series,space-time,spatiotemporal,stack,bands,ndvi,forecast,change,raster,gaps"
    page = "trends"
    method = "modelled over space and time"
    guide = (
        "Shows where a stack of rasters is rising or falling, and how sure that is.\n"
        "Give one raster with a band per time, or a raster for each date. Each cell borrows from its "
        "neighbours, "
        "so the trend map is far less noisy than a line fitted cell by cell. Gaps such as clouds are "
        "filled, and "
        "cells that never have a value are left out.\n"
        "With dates, any yearly, weekly or daily cycle is found, mapped and allowed for."
    )

    def declare(self) -> Iterable[Any]:
        yield p.raster(
            "INPUT",
            "Raster with a band per time",
            "Leave it empty to give a raster for each date.",
            optional=True,
        )
        yield p.rasters(
            "RASTERS",
            "Or: one raster per date",
            "Dated from their names, such as ndvi_2020-05-17. All go onto the grid of the first. Scenes of "
            "one date are merged.",
        )
        yield p.string(
            "TIMES",
            "Times",
            "Years or dates, one per band or raster, with commas between. By default they are read from the "
            "file's time coordinate or the names.",
        )
        yield surfaces.mask()
        yield covariate_rasters()
        kinds = "Gaussian for measurements, Hurdle gamma for amounts that are often zero, Beta for cover."
        yield from p.advanced(
            class_rasters(), p.choice("FAMILY", "Kind of data", kinds, catalogue.FAMILIES, optional=True)
        )
        yield from series_parameters("surface")
        yield from series.trend_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        stack = RasterStack.read(job)
        grid, study, rasters = stack.grid, read_mask(job, stack.grid.crs), CovariateRasters.read(job)
        covariates = rasters.on(grid, grid.whole)
        trends = ear_plugin.trend_raster(
            stack.values(job, job.monitor.during(stages.READ_INPUT)),
            stack.times,
            **grid.as_keywords(),
            mask=None if study is None else study.inside(grid),
            family=job.choice("FAMILY"),
            **rasters.keywords(covariates),
            **series_options(job, stack.axis, stages.ANALYSE),
        )
        overview = series.write_trend_rasters(job, trends, stack.axis, grid, stack.is_precise, covariates)
        answer = partial(series.raster_answer, job, trends, stack.axis, overview)
        reason = "they never have a value" + (", or lie outside the study area" if study else "")
        surfaces.count_unfilled(
            job,
            {
                reason + ", or a covariate has none" * bool(rasters.sources): int(
                    np.isnan(trends.trend.mean).sum()
                )
            },
        )
        cells = Sites(grid.name_of, grid.centre_of)
        series.write_series_fit(
            job, trends.fit, answer, stack.axis, stack.times, cells, trends.trend.mean.size
        )
