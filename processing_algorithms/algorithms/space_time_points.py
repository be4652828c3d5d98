"""``ear:spacetimepoints``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import limits, stages
from ...ear_plugin.arrays import Array
from ...ear_plugin.progress import Monitor
from ...ear_plugin.text.times import TimeAxis
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters, class_rasters, covariate_rasters
from ..inputs.measurements import limit_parameters, read_readings
from ..inputs.output_grid import OutputGrid, output_grid_parameters, read_targets, targets_output
from ..inputs.series import Panel, grouped_times, series_options, series_parameters
from ..layers.reading.projections import projection_of
from ..outputs import fits, series, surfaces
from ..outputs.flags import Sites
from ..outputs.rates import family_options, family_parameters
from ..reporting.places import Places
from ..reporting.writing import Sections

if TYPE_CHECKING:
    from ...ear_plugin import Trends

_COUNTED = ("poisson", "binomial")
"""The families whose repeats add up exactly."""
_RASTERS = (
    "OUTPUT",
    "OUTPUT_SD",
    "OUTPUT_LOWER",
    "OUTPUT_UPPER",
    "OUTPUT_EXCEEDANCE",
    "OUTPUT_EXTRAPOLATION",
    "OUTPUT_TREND",
    "OUTPUT_TREND_SD",
    "OUTPUT_P_INCREASE",
    "OUTPUT_AMPLITUDE",
    "OUTPUT_PEAK",
)


class SpaceTimePoints(Algorithm):
    key = "spacetimepoints"
    title = "Trends at stations"
    section = "time"
    keywords = (
        "trend,time series,space-time,spatiotemporal,kriging,stations,monitoring,sensors,forecast,points"
    )
    page = "trends"
    method = "kriged over space and time"
    guide = (
        "Kriges repeated measurements at fixed stations to a map for each time, and maps the trend.\n"
        "Give a point for each measurement, with its time. Points at the same place are one "
        "station. Each map "
        "also learns from the times before and after, so gaps are filled better than by kriging "
        "each time alone. Surveys that visit new places each time will do too.\n"
        "With dates, any yearly, weekly or daily cycle is found, mapped and allowed for."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Measurements", "A point per station and time.", compat.POINTS)
        yield p.field("FIELD", "Value", "The field to interpolate. Empty values are left out.")
        yield p.field("TIME_FIELD", "Time", "Years, numbers or dates.")
        yield surfaces.mask()
        yield from family_parameters(optional=True)
        yield covariate_rasters()
        yield from output_grid_parameters()
        yield from p.advanced(class_rasters(), *limit_parameters())
        yield from series_parameters("observation")
        yield from series.trend_outputs()
        yield from p.advanced(targets_output())
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        from ...ear_plugin.checks.estimates import EstimateCheck

        field, time = job.text("FIELD"), job.text("TIME_FIELD")
        features = job.features(
            "INPUT",
            only=[field, time, job.text("EXPOSURE"), job.text("QUALIFIER_FIELD")],
            limit=limits.STATION_ROWS,
            monitor=job.monitor.during(stages.READ_INPUT),
        )
        job.study(job.label("FIELD"), features.name)
        projection, rows = projection_of(features), features.located
        stations, places = np.unique(features.points, axis=0, return_inverse=True)
        stamps = features.column(time)
        places, (axis, times) = (
            places.ravel(),
            TimeAxis.read([stamps[row] for row in rows], job.choice("DATE_ORDER")),
        )
        panel = Panel(job, places, axis, grouped_times(job, places, axis, times), len(stations))
        is_summed = job.choice("FAMILY") in _COUNTED
        readings, exposure = read_readings(job, features), features.values(job.text("EXPOSURE"))
        panel.drop_copies(job, [readings.measured] if exposure is None else [readings.measured, exposure])
        if len(panel.repeats()):
            job.warn(
                f"{len(panel.repeats())} measurement(s) repeat a place and a time. Such repeats were "
                f"{'added up' if is_summed else 'averaged'}."
            )
        steps = len(panel.times) + job.get("Int", "FORECAST")
        output = OutputGrid.around(job, features, projection, cells=min(2e4, 8e5 / steps), most=5e7 / steps)
        targets = read_targets(job, features.crs)
        if is_summed and (exposure is not None or len(panel.repeats())):
            sizes = np.ones(len(rows)) if exposure is None else exposure
            is_unknown = np.isnan(readings.lower + sizes)
            readings, exposure = readings.blanked(is_unknown), np.where(is_unknown, np.nan, sizes)
        values, rasters = panel.arrange_readings(readings, summed=is_summed), CovariateRasters.read(job)
        parts = stages.for_points(len(stations))
        kriging = ear_plugin.trend_points(
            stations,
            values,
            panel.times,
            geographic=projection.is_geographic,
            **family_options(job, None if exposure is None else panel.arrange(exposure, summed=is_summed)),
            **rasters.at_the_data(job, stations, features.crs),
            **series_options(job, panel.axis, parts.fit),
        )

        output = output.suited_to(kriging.fit)
        check = EstimateCheck.of(kriging.fit)

        mapping = job.monitor.during(parts.maps)

        def predict(points: Array, covariates: dict[str, Array], monitor: Monitor) -> Trends:
            trends = kriging.predict(points, covariates=covariates, monitor=monitor)
            # A forecast may well leave the range of the data, so only the record is checked.
            check.add(trends.series, covariates, slice(len(panel.times)))
            return trends

        answers = list[Sections]()
        if any(map(job.outputs.wants, _RASTERS)):
            where, centres = output.cells(output.grid.whole)
            output.check_covered(where.sum())
            covariates = rasters.at(centres, features.crs)
            trends = predict(centres, covariates, mapping)
            overview = series.write_trend_rasters(
                job,
                trends,
                panel.axis,
                output.grid,
                surfaces.needs_precision(readings.typical),
                covariates,
                where,
            )
            answers.append(partial(series.raster_answer, job, trends, panel.axis, overview, stations))
            surfaces.count_unfilled(
                job,
                {
                    output.why_left_out: int((~where).sum()),
                    "a covariate has no value there": int(np.isnan(trends.level.mean).sum()),
                },
            )
        if targets is not None:
            layer, points = targets
            trends = predict(points, rasters.at(points, features.crs), mapping.silent())
            answers.append(partial(series.places_answer, Places(job, layer), trends, panel.axis))
            constant = [
                replace(column, values=np.tile(column.values, steps), style=None, alias=column.heading)
                for column in series.trend_columns(job, trends, panel.axis)
            ]
            columns = [*surfaces.prediction_columns(job, trends.series), *constant]
            series.write_series(
                job,
                "OUTPUT_TARGETS",
                layer,
                layer.located,
                layer.fields.names(),
                panel.axis,
                trends.times,
                columns,
            )
        named = Sites(
            lambda place: "the station at {:.10g}, {:.10g}".format(*stations[place]), stations.__getitem__
        )
        answer = answers[0] if answers else list
        series.write_series_fit(
            job,
            kriging.fit.with_verdicts(check.verdicts()),
            answer,
            panel.axis,
            panel.times,
            named,
            len(stations),
        )
