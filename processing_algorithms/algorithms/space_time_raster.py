"""The tool Trends in a raster stack, ``ear:spacetimeraster``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, stages
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters, class_rasters_parameter, covariate_rasters_parameter
from ..inputs.raster_stack import RasterStack
from ..inputs.series import series_options, series_parameters
from ..inputs.study_area import read_study_area, study_area_parameter
from ..outputs import fits
from ..outputs.flags import SiteLookup
from ..outputs.surfaces import log_unfilled_cells
from ..outputs.trend_reports import raster_trends_opening, write_series_fit
from ..outputs.trends import trend_outputs, write_trend_rasters


class SpaceTimeRasterAlgorithm(Algorithm):
    """Fits a space-time model to a series of rasters, fills its gaps, and maps the trend."""

    key = "spacetimeraster"
    title = "Trends in a raster stack"
    section = "time"
    keywords = "trend,time series,space-time,spatiotemporal,stack,bands,ndvi,forecast,change,raster,gaps"
    page = "trends"
    method = "modelled over space and time"
    guide = (
        "Shows where a stack of rasters is rising or falling, and how sure that is.\n"
        "Give one raster with a band per time, or a raster for each date. Each cell borrows from its "
        "neighbours, so the trend map is far less noisy than a line fitted cell by cell. Gaps such as "
        "clouds are filled, and cells that never have a value are left out.\n"
        "With dates, any yearly, weekly or daily cycle is found, mapped and allowed for."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.raster(
            "INPUT",
            "Raster with a band per time",
            "Leave it empty to give a raster for each date.",
            optional=True,
        )
        yield parameters.rasters(
            "RASTERS",
            "Or: one raster per date",
            "Dated from their names, such as ndvi_2020-05-17. All go onto the grid of the first. Scenes of "
            "one date are merged.",
        )
        yield parameters.string(
            "TIMES",
            "Times",
            "Years or dates, one per band or raster, with commas between. By default they are read from the "
            "file's time coordinate or the names.",
        )
        yield study_area_parameter()
        yield covariate_rasters_parameter()
        yield from parameters.advanced(
            class_rasters_parameter(),
            parameters.choice(
                "FAMILY",
                "Kind of data",
                "Gaussian for measurements, Hurdle gamma for amounts that are often zero, Beta for cover.",
                catalogue.FAMILIES,
                optional=True,
            ),
        )
        yield from series_parameters(default_uncertainty="surface")
        yield from trend_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        stack = RasterStack.read(job)
        grid = stack.grid
        study_area = read_study_area(job, grid.crs)
        covariate_rasters = CovariateRasters.read(job)
        covariates = covariate_rasters.on_grid(grid, grid.whole)
        # The values are not given a name, so that this large array can be freed after the fit.
        trends = ear_plugin.trend_raster(
            stack.read_values(job, job.monitor.during(stages.READ_INPUT)),
            stack.times,
            mask=None if study_area is None else study_area.inside(grid),
            family=job.choice("FAMILY"),
            **grid.as_keywords(),
            **covariate_rasters.as_options(covariates),
            **series_options(job, stack.axis, stages.ANALYSE),
        )
        overview = write_trend_rasters(job, trends, stack.axis, grid, covariates, precise=stack.is_precise)

        why_unfilled = "they never have a value"
        if study_area is not None:
            why_unfilled += ", or lie outside the study area"
        if covariate_rasters.bands:
            why_unfilled += ", or a covariate has none"
        log_unfilled_cells(job, {why_unfilled: int(np.isnan(trends.trend.mean).sum())})

        make_opening = partial(raster_trends_opening, job, trends, stack.axis, overview)
        cells = SiteLookup(grid.name_of, grid.centre_of)
        write_series_fit(
            job, trends.fit, make_opening, stack.axis, stack.times, cells, trends.trend.mean.size
        )
