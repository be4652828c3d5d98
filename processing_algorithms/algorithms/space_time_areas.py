"""The tool Trends in areas, ``ear:spacetimeareas``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import stages
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.area_series import AreaSeries, read_area_series
from ..inputs.families import family_options, family_parameters
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.measurements import censoring_parameters
from ..inputs.series import series_options, series_parameters
from ..layers.writing.tables import Column
from ..outputs import fits
from ..outputs.flags import SiteLookup, flag_columns
from ..outputs.rates import raw_rates
from ..outputs.series import write_series_layer
from ..outputs.surfaces import prediction_columns
from ..outputs.trend_reports import place_trends_opening, write_series_fit
from ..outputs.trends import trend_columns
from ..reporting.places import NamedPlaces, name_field_parameter

if TYPE_CHECKING:
    from ...ear_plugin import Trends


class SpaceTimeAreasAlgorithm(Algorithm):
    """Fits a space-time model to a series in each area, and maps the levels and trends."""

    key = "spacetimeareas"
    title = "Trends in areas"
    section = "time"
    keywords = "trend,time series,space-time,spatiotemporal,panel,forecast,change,polygons,years,rates"
    page = "trends"
    method = "modelled over space and time"
    guide = (
        "Shows where values in polygons are rising or falling, and how sure that is.\n"
        "Give a table with a row per area and time, a layer that holds such rows itself, or a field per "
        "year. Gaps and uneven steps are fine. With dates, any yearly, weekly or daily cycle is found and "
        "allowed for.\n"
        "You get each area's level (ear_level), its trend (ear_trend, ear_tr_sd) and the probability of an "
        "increase (ear_p_up), and a smoothed series that plays in the temporal controller."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field("ID_FIELD", "Area id", "The field that names each area.")
        yield parameters.layer(
            "TABLE",
            "Table of values",
            "A row per area and time. Leave empty if the areas layer holds the values.",
            compat.TABLES,
            optional=True,
        )
        yield parameters.field(
            "TABLE_ID_FIELD",
            "Area id in the table",
            "By default, the field of the same name.",
            layer_key="TABLE",
            optional=True,
        )
        yield parameters.table_field("TIME_FIELD", "Time", "Years, numbers or dates.")
        yield parameters.table_field("FIELD", "Value", "The field to follow over time.")
        yield parameters.table_field(
            "WIDE_FIELDS",
            "Or: one field per time",
            "Such as pop2010 and pop2020. The times are read from the names.",
            multiple=True,
        )
        yield from family_parameters(declare_field=parameters.table_field)
        yield from parameters.advanced(
            parameters.table_field(
                "COVARIATES",
                "Covariates",
                "Fields that help explain the value. The trend is what they leave.",
                multiple=True,
            )
        )
        yield from censoring_parameters(parameters.table_field)
        yield from series_parameters(default_uncertainty="surface")
        yield from parameters.advanced(name_field_parameter(), *neighbour_parameters())
        yield parameters.vector_output("OUTPUT", "Trends", "A feature per area.")
        yield parameters.vector_output(
            "OUTPUT_SERIES", "Smoothed series", "A feature per area and time.", optional=True
        )
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        data = read_area_series(job)
        areas = data.areas
        # The core counts rows along the flattened values, which list all the areas once for each time.
        job.feature_ids = areas.located_ids * len(data.times)
        places = NamedPlaces(job, areas, job.text("NAME_FIELD"), job.text("ID_FIELD"))
        graph = build_graph(job, areas, job.monitor.during(stages.FIND_NEIGHBOURS))
        trends = ear_plugin.trend_areas(
            data.values,
            data.times,
            graph,
            covariates=data.covariates,
            **series_options(job, data.axis, stages.ANALYSE),
            **family_options(job, data.exposure),
        )

        columns = trend_columns(job, trends, data.axis)
        layer_name = f"{job.quantity.name} trend"
        job.outputs.features("OUTPUT", areas, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS))
        if job.outputs.wants("OUTPUT_SERIES"):
            _write_smoothed_series(job, data, trends)

        area_ids = areas.column(job.text("ID_FIELD"))
        sites = SiteLookup.of_features(areas, lambda index: f"area {area_ids[areas.located[index]]}")
        make_opening = partial(place_trends_opening, places, trends, data.axis)
        write_series_fit(job, trends.fit, make_opening, data.axis, data.times, sites, len(areas.located))


def _write_smoothed_series(job: Job, data: AreaSeries, trends: Trends) -> None:
    """Write OUTPUT_SERIES, with the estimate and the observation in each area at each time."""
    # The series runs on into any forecast, where nothing was observed.
    observed = np.full(trends.series.mean.shape, np.nan)
    if job.family == "gaussian":
        observed[: len(data.times)] = data.values.measured
    else:
        observed[: len(data.times)] = raw_rates(job, data.values.measured, data.exposure)
    columns = [
        *prediction_columns(job, trends.series, observed),
        Column("ear_raw", observed, alias="As observed"),
        *flag_columns(trends.fit, observed.size),
    ]
    write_series_layer(
        job, "OUTPUT_SERIES", data.areas, [job.text("ID_FIELD")], data.axis, trends.times, columns
    )
