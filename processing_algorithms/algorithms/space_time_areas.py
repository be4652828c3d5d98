"""``ear:spacetimeareas``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.area_series import read_area_series
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.measurements import limit_parameters
from ..inputs.series import series_options, series_parameters
from ..layers.writing.tables import Column
from ..outputs import fits, series, surfaces
from ..outputs.flags import Sites, flag_columns, place_in
from ..outputs.rates import family_options, family_parameters
from ..reporting.places import Places, name_field


class SpaceTimeAreas(Algorithm):
    key = "spacetimeareas"
    title = "Trends in areas"
    section = "time"
    keywords = "trend,time series,space-time,spatiotemporal,panel,forecast,change,polygons,years,rates"
    page = "trends"
    method = "modelled over space and time"
    guide = (
        "Shows where values in polygons are rising or falling, and how sure that is.\n"
        "Give a table with a row per area and time, a layer that holds such rows itself, or a "
        "field per year. "
        "Gaps and uneven steps are fine. With dates, any yearly, weekly or daily cycle is found and "
        "allowed for.\n"
        "You get each area's level (ear_level), its trend (ear_trend, ear_tr_sd) and the probability of "
        "an increase "
        "(ear_p_up), and a smoothed series that plays in the temporal controller."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield p.field("ID_FIELD", "Area id", "The field that names each area.")
        yield p.layer(
            "TABLE",
            "Table of values",
            "A row per area and time. Leave empty if the areas layer holds the values.",
            compat.TABLES,
            optional=True,
        )
        yield p.field(
            "TABLE_ID_FIELD",
            "Area id in the table",
            "By default, the field of the same name.",
            of="TABLE",
            optional=True,
        )
        yield p.either_field("TIME_FIELD", "Time", "Years, numbers or dates.")
        yield p.either_field("FIELD", "Value", "The field to follow over time.")
        yield p.either_field(
            "WIDE_FIELDS",
            "Or: one field per time",
            "Such as pop2010 and pop2020. The times are read from the names.",
            many=True,
        )
        yield from family_parameters(field=p.either_field)
        yield from p.advanced(
            p.either_field(
                "COVARIATES",
                "Covariates",
                "Fields that help explain the value. The trend is what they leave.",
                many=True,
            )
        )
        yield from limit_parameters(p.either_field)
        yield from series_parameters("surface")
        yield from p.advanced(name_field(), *neighbour_parameters())
        yield p.vector_output("OUTPUT", "Trends", "A feature per area.")
        yield p.vector_output(
            "OUTPUT_SERIES", "Smoothed series", "A feature per area and time.", optional=True
        )
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        data = read_area_series(job)
        areas = data.areas
        job.rows = areas.located_ids * len(data.times)
        named = Places(job, areas, job.text("NAME_FIELD"), job.text("ID_FIELD"))
        graph = build_graph(job, areas, job.monitor.during(stages.FIND_NEIGHBOURS))
        options = {**series_options(job, data.axis, stages.ANALYSE), **family_options(job, data.exposure)}
        trends = ear_plugin.trend_areas(data.values, data.times, graph, covariates=data.covariates, **options)
        job.outputs.features(
            "OUTPUT",
            areas,
            series.trend_columns(job, trends, data.axis),
            f"{job.quantity.name} trend",
            job.monitor.during(stages.WRITE_LAYERS),
        )
        if job.outputs.wants("OUTPUT_SERIES"):
            raw, is_rate = np.full(trends.series.mean.shape, np.nan), options["family"] != "gaussian"
            exposure = 1.0 if data.exposure is None else np.where(data.exposure > 0, data.exposure, np.nan)
            raw[: len(data.times)] = (
                options["rate_per"] * data.values.measured / exposure if is_rate else data.values.measured
            )
            columns = [
                *surfaces.prediction_columns(job, trends.series, raw),
                Column("ear_raw", raw, alias="As observed"),
                *flag_columns(trends.fit, raw.shape),
            ]
            series.write_series(
                job,
                "OUTPUT_SERIES",
                areas,
                areas.located,
                [job.text("ID_FIELD")],
                data.axis,
                trends.times,
                columns,
            )
        names = areas.column(job.text("ID_FIELD"))
        places = Sites(lambda place: f"area {names[areas.located[place]]}", place_in(areas))
        answer = partial(series.places_answer, named, trends, data.axis)
        series.write_series_fit(job, trends.fit, answer, data.axis, data.times, places, len(areas.located))
