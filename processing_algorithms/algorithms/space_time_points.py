"""The tool Trends at stations, ``ear:spacetimepoints``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import ear_plugin
from ...ear_plugin import limits, stages
from ...ear_plugin.arrays import Array
from ...ear_plugin.findings import Section
from ...ear_plugin.progress import Monitor
from ...ear_plugin.text.readings import Readings
from ...ear_plugin.text.times import TimeAxis
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters, class_rasters_parameter, covariate_rasters_parameter
from ..inputs.families import family_options, family_parameters
from ..inputs.measurements import censoring_parameters, read_readings
from ..inputs.output_grid import (
    OutputGrid,
    TargetLayer,
    check_any_cell_mapped,
    output_grid_parameters,
    read_targets,
    targets_output,
)
from ..inputs.panel import Panel, grouped_times
from ..inputs.series import series_options, series_parameters
from ..inputs.study_area import study_area_parameter
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import Features
from ..outputs import fits
from ..outputs.flags import SiteLookup
from ..outputs.series import write_series_layer
from ..outputs.surfaces import log_unfilled_cells, needs_double_precision, prediction_columns
from ..outputs.trend_reports import place_trends_opening, raster_trends_opening, write_series_fit
from ..outputs.trends import trend_columns, trend_outputs, write_trend_rasters
from ..reporting.places import NamedPlaces
from ..reporting.writing import SectionMaker

if TYPE_CHECKING:
    from ...ear_plugin import TrendKriging, Trends

_SUMMED_FAMILIES = ("poisson", "binomial")
"""The families in which repeats at one place and time can be added up exactly. Other repeats are averaged."""
_DEFAULT_CELLS = 2e4
"""About how many cells the grid has if no pixel size is given."""
_DEFAULT_TOTAL_CELLS = 8e5
"""A long series gets a coarser default grid, with about this many cells over all the times together."""
_MOST_TOTAL_CELLS = 5e7
"""The limit on the cells of a grid, over all the times together."""
_RASTER_KEYS = (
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


class SpaceTimePointsAlgorithm(Algorithm):
    """Kriges repeated measurements at points over space and time, and maps the trend."""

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
        "Give a point for each measurement, with its time. Points at the same place are one station. Each "
        "map also learns from the times before and after, so gaps are filled better than by kriging each "
        "time alone. Surveys that visit new places each time will do too.\n"
        "With dates, any yearly, weekly or daily cycle is found, mapped and allowed for."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer("INPUT", "Measurements", "A point per station and time.", compat.POINTS)
        yield parameters.field("FIELD", "Value", "The field to interpolate. Empty values are left out.")
        yield parameters.field("TIME_FIELD", "Time", "Years, numbers or dates.")
        yield study_area_parameter()
        yield from family_parameters(optional=True)
        yield covariate_rasters_parameter()
        yield from output_grid_parameters()
        yield from parameters.advanced(class_rasters_parameter(), *censoring_parameters())
        yield from series_parameters(default_uncertainty="observation")
        yield from trend_outputs()
        yield from parameters.advanced(targets_output())
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        features = _read_measurements(job)
        projection = projection_of(features)
        data = _arrange_by_station(job, features)
        panel = data.panel
        step_count = len(panel.times) + job.integer("FORECAST")
        output = OutputGrid.around(
            job,
            features,
            projection,
            default_cells=min(_DEFAULT_CELLS, _DEFAULT_TOTAL_CELLS / step_count),
            most_cells=_MOST_TOTAL_CELLS / step_count,
        )
        targets = read_targets(job, features.crs)
        covariate_rasters = CovariateRasters.read(job)

        run_stages = stages.for_points(len(data.stations))
        is_summed = job.family in _SUMMED_FAMILIES
        exposure = None if data.exposure is None else panel.arrange(data.exposure, summed=is_summed)
        kriging = ear_plugin.trend_points(
            data.stations,
            panel.arrange_readings(data.readings, summed=is_summed),
            panel.times,
            geographic=projection.is_geographic,
            **family_options(job, exposure),
            **covariate_rasters.options_at_data(job, data.stations, features.crs),
            **series_options(job, panel.axis, run_stages.fit),
        )

        maps = _TrendMaps(job, data, kriging, covariate_rasters)
        monitor = job.monitor.during(run_stages.maps)
        if any(job.outputs.wants(key) for key in _RASTER_KEYS):
            maps.write_rasters(output.suited_to(kriging.fit), monitor)
        if targets is not None:
            maps.write_targets(targets, monitor.silent())

        def station_name(index: int) -> str:
            x, y = data.stations[index]
            return f"the station at {x:.10g}, {y:.10g}"

        sites = SiteLookup(station_name, lambda index: data.stations[index])
        fit = kriging.fit.with_verdicts(maps.check.verdicts())
        write_series_fit(job, fit, maps.report_opening, panel.axis, panel.times, sites, len(data.stations))


class _StationData(NamedTuple):
    """The measurements, with one entry for each located feature, and the panel that arranges them."""

    stations: Array
    """The distinct coordinates, in the order of the panel's places."""
    panel: Panel
    readings: Readings
    exposure: Array | None


def _read_measurements(job: Job) -> Features:
    """Read the fields of INPUT that are needed, and set the job's subject."""
    needed_fields = [job.text(key) for key in ("FIELD", "TIME_FIELD", "EXPOSURE", "QUALIFIER_FIELD")]
    monitor = job.monitor.during(stages.READ_INPUT)
    features = job.read_features(
        "INPUT", only_fields=needed_fields, limit=limits.STATION_ROWS, monitor=monitor
    )
    job.set_subject(job.field_label("FIELD"), features.name)
    return features


def _arrange_by_station(job: Job, features: Features) -> _StationData:
    """Give each measurement its station and time step. Features with equal coordinates are one station."""
    stations, row_stations = np.unique(features.points, axis=0, return_inverse=True)
    row_stations = row_stations.ravel()
    stamps = features.column(job.text("TIME_FIELD"))
    axis, row_times = TimeAxis.read([stamps[row] for row in features.located], job.choice("DATE_ORDER"))
    row_times = grouped_times(job, row_stations, axis, row_times)
    panel = Panel(job, row_stations, axis, row_times, len(stations))

    readings = read_readings(job, features)
    exposure = features.values(job.text("EXPOSURE"))
    panel.drop_copies(job, [readings.measured] if exposure is None else [readings.measured, exposure])
    is_summed = job.family in _SUMMED_FAMILIES
    repeat_count = len(panel.repeated_rows())
    if repeat_count:
        treatment = "added up" if is_summed else "averaged"
        job.warn(f"{repeat_count} measurement(s) repeat a place and a time. Such repeats were {treatment}.")

    if is_summed and repeat_count and exposure is None:
        # A sum of counts needs the number of measurements in it as its exposure.
        exposure = np.ones(len(features.located))
    if is_summed and exposure is not None:
        # Counts and exposures must be summed over the same rows, so a row that lacks one loses the other.
        is_incomplete = np.isnan(readings.lower + exposure)
        readings = readings.blanked(is_incomplete)
        exposure = np.where(is_incomplete, np.nan, exposure)
    return _StationData(stations, panel, readings, exposure)


class _TrendMaps:
    """Predicts from a fitted model and writes the results, while gathering their checks and findings."""

    def __init__(
        self, job: Job, data: _StationData, kriging: TrendKriging, covariate_rasters: CovariateRasters
    ) -> None:
        from ...ear_plugin.checks.estimates import EstimateCheck

        self._job = job
        self._data = data
        self._axis = data.panel.axis
        self._kriging = kriging
        self._covariate_rasters = covariate_rasters
        self._make_opening: SectionMaker | None = None
        self.check = EstimateCheck.of(kriging.fit)

    def write_rasters(self, output: OutputGrid, monitor: Monitor) -> None:
        """Predict the grid at every time, and write the rasters of the series and of its trend."""
        job = self._job
        is_mapped, centres = output.mapped_cells(output.grid.whole)
        check_any_cell_mapped(is_mapped.sum())
        covariates = self._covariate_rasters.at_points(centres, job.crs)
        trends = self._predict(centres, covariates, monitor)
        is_precise = needs_double_precision(self._data.readings.typical)
        overview = write_trend_rasters(
            job, trends, self._axis, output.grid, covariates, precise=is_precise, where=is_mapped
        )
        self._make_opening = partial(
            raster_trends_opening, job, trends, self._axis, overview, self._data.stations
        )
        unfilled = {
            output.why_left_out: int((~is_mapped).sum()),
            "a covariate has no value there": int(np.isnan(trends.level.mean).sum()),
        }
        log_unfilled_cells(job, unfilled)

    def write_targets(self, targets: TargetLayer, monitor: Monitor) -> None:
        """Predict the target points at every time, and write OUTPUT_TARGETS."""
        job = self._job
        features = targets.features
        covariates = self._covariate_rasters.at_points(targets.points, job.crs)
        trends = self._predict(targets.points, covariates, monitor)
        if self._make_opening is None:
            self._make_opening = partial(place_trends_opening, NamedPlaces(job, features), trends, self._axis)
        columns = prediction_columns(job, trends.series)
        # The summaries of a place's whole series are repeated at every time, and do not style the layer.
        for column in trend_columns(job, trends, self._axis):
            repeated_values = np.tile(column.values, len(trends.times))
            columns.append(replace(column, values=repeated_values, style=None, alias=column.heading))
        write_series_layer(
            job, "OUTPUT_TARGETS", features, features.fields.names(), self._axis, trends.times, columns
        )

    def report_opening(self) -> Sequence[Section]:
        """The maps and findings of the rasters or, if none were made, of the targets."""
        return [] if self._make_opening is None else self._make_opening()

    def _predict(self, points: Array, covariates: dict[str, Array], monitor: Monitor) -> Trends:
        trends = self._kriging.predict(points, covariates=covariates, monitor=monitor)
        # A forecast may well leave the range of the data, so only the observed times are checked.
        observed_steps = slice(len(self._data.panel.times))
        self.check.add(trends.series, covariates, observed_steps)
        return trends
