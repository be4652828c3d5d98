"""Everything that is predicted from a kriging model: rasters, target points, realisations and regions."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Callable

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array, Window, slices
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from ...ear_plugin.geometry.globe import near_longitude
from ...ear_plugin.progress import Monitor
from ...ear_plugin.text.numbers import looks_numeric
from ..framework.job import Job
from ..inputs.covariate_rasters import CovariateRasters
from ..inputs.output_grid import OutputGrid, TargetLayer, check_any_cell_mapped, read_targets
from ..layers.reading.masks import PolygonMask
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..reporting.answers import places_section, surface_opening
from ..reporting.places import NamedPlaces
from .rates import outcome_columns
from .regions import Regions
from .surfaces import PredictionRasters, log_unfilled_cells, needs_double_precision

if TYPE_CHECKING:
    from ...ear_plugin import Fit, Kriging, Prediction

_NO_COVARIATE = "a covariate has no value there, or a class that no point has"
_CUT_OFF = "barriers cut them off from every point"
_MOST_OVERSHOOT = 0.1
"""A share of the data's range. A steady slope gives less than this across the default margin of a map."""
_CELLS_PER_STRIP = 2**21
"""The rasters are predicted in strips of about this size, to bound the memory that is used."""


class KrigedMaps:
    """The predictions that a run of Krige points asks for.

    It is made before the fit, so that an impossible request is refused before any time is spent. Afterwards
    ``write`` makes the predictions, and ``report_opening`` describes them. The measured ``values`` only
    decide the precision of the rasters.
    """

    def __init__(
        self, job: Job, output: OutputGrid, covariate_rasters: CovariateRasters, values: Array
    ) -> None:
        self._job = job
        self._output = output
        self._crs = output.grid.crs
        self._covariate_rasters = covariate_rasters
        self._is_precise = needs_double_precision(values)
        self._uncertainty = job.choice("UNCERTAINTY")
        self._realisation_count = job.integer("REALISATIONS")
        self._land: PolygonMask | None = None
        self._section_makers: list[Callable[[], Section]] = []
        """The findings at the targets and in the regions, which are made only if a report is wanted."""

        self._targets = read_targets(job, self._crs)
        self._target_covariates = self._read_field_covariates()
        # A covariate that is a field has no value in the cells of a raster.
        self._rasters = PredictionRasters(
            job, output.grid, precise=self._is_precise, skipped=bool(self._target_covariates)
        )
        job.check_output_needs("OUTPUT_REGIONS", job.is_given("REGIONS"), "regions")
        job.check_output_needs("OUTPUT_REALISATIONS", self._realisation_count > 0, "a number of realisations")
        self._add_hurdle_raster("OUTPUT_PRESENCE", "presence", "probability")
        self._add_hurdle_raster("OUTPUT_ABUNDANCE", "abundance", "mean")
        self._explain_uncertainty()
        if self._realisation_count:
            limits.check_realisations(output.grid.shape[0] * output.grid.shape[1], self._realisation_count)
        self._regions = Regions.read(job, self._crs) if job.is_given("REGIONS") else None

    def _read_field_covariates(self) -> dict[str, Array]:
        """The covariates that are fields, at the targets. With these, nothing else can be predicted."""
        job = self._job
        fields = job.field_names("COVARIATES")
        if not fields:
            return {}
        if self._targets is None or job.is_given("REGIONS") or self._realisation_count:
            raise InputError(
                f"The covariate {fields[0]} is a field, so it is known only at points. Give target "
                "points that have it too, and no regions or realisations; or give it as a raster."
            )
        if job.outputs.wants("OUTPUT") or job.outputs.wants("OUTPUT_SD"):
            job.warn(
                "No raster was made, as field covariates are known only at the points and the target points."
            )
        features = self._targets.features
        return features.covariates(fields, features.located)

    def _add_hurdle_raster(self, key: str, component: str, style_kind: str) -> None:
        """Offer one of the two components of a hurdle model as a raster."""
        job = self._job
        job.check_output_needs(
            key, job.family.startswith("hurdle"), "the Hurdle Poisson or Hurdle gamma family"
        )
        style = Style(style_kind, f"{job.quantity.name} {component}")
        self._rasters.add(key, style, lambda prediction: prediction.components[component])

    def _explain_uncertainty(self) -> None:
        """For non-Gaussian data, say that the uncertainty is of a new observation and not of the rate."""
        if self._job.family == "gaussian" or self._uncertainty != "observation":
            return
        message = (
            "The SD and the limits describe one new observation. For those of the rate or "
            "probability, set the uncertainty to Underlying surface."
        )
        # The interval of a binary observation says little, as it usually runs from 0 to 1.
        if self._job.family == "binary":
            self._job.warn(message)
        else:
            self._job.say(message)

    @property
    def corners(self) -> Array:
        """The south-west and north-east corners of all that is to be predicted, without stray targets."""
        from ...ear_plugin.geometry.coordinates import without_strays

        grid_corners = self._output.grid.corners
        point_sets = [grid_corners]
        if self._targets is not None:
            point_sets.append(without_strays(self._targets.points))
        if self._regions is not None:
            point_sets.append(self._regions.points)
        points = np.vstack(point_sets)
        if self._output.projection.is_geographic:
            # The grid's own corners are kept as they are, since it may span the whole globe.
            points = np.vstack([grid_corners, near_longitude(points, grid_corners[:, 0].mean())])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def write(self, kriging: Kriging, land: PolygonMask | None, monitor: Monitor) -> Fit:
        """Make and write every prediction, and return the fit with the verdicts of the checks on them.

        ``land`` is the ground inside any barriers, which is left as NoData.
        """
        from ...ear_plugin.checks.estimates import EstimateCheck

        self._land = land
        self._output = self._output.suited_to(kriging.fit)
        self._check = EstimateCheck.of(kriging.fit)
        tasks: list[Callable[[Kriging, Monitor], None]] = []
        if self._rasters.has_outputs:
            tasks.append(self._write_rasters)
        if self._targets is not None:
            tasks.append(partial(self._write_targets, self._targets))
        if self._realisation_count:
            tasks.append(self._write_realisations)
        if self._regions is not None:
            tasks.append(partial(self._write_regions, self._regions))
        for task, task_monitor in zip(tasks, monitor.split(len(tasks))):
            task(kriging, task_monitor)
        return kriging.fit.with_verdicts(self._check.verdicts())

    def report_opening(self, data_points: Array) -> list[Section]:
        """The maps and findings that start the report. The ``data_points`` are the measured places."""
        place_sections = [make_section() for make_section in self._section_makers]
        return surface_opening(self._job, self._rasters.overview, data_points, place_sections)

    def _write_rasters(self, kriging: Kriging, monitor: Monitor) -> None:
        """Predict the grid a strip at a time, and count the cells that are left as NoData by their reason."""
        height, width = self._output.grid.shape
        unfilled = Counter[str]()
        strips = list(slices(height, _CELLS_PER_STRIP // width))
        for rows, strip_monitor in zip(strips, monitor.split(len(strips))):
            unfilled.update(self._write_strip(kriging, (rows, slice(0, width)), strip_monitor))

        check_any_cell_mapped(height * width - unfilled[self._output.why_left_out])
        if sum(unfilled.values()) == height * width:
            if self._job.is_given("BARRIERS"):
                raise InputError(
                    f"No cell of the map has a result, because {self._why_no_result}. Use another extent."
                )
            raise InputError(
                "No cell of the map has all the covariates. Use an extent that the covariate rasters cover."
            )
        log_unfilled_cells(self._job, unfilled)

    def _write_strip(self, kriging: Kriging, window: Window, monitor: Monitor) -> dict[str, int]:
        """Predict and write one window of the rasters. Returns its number of NoData cells for each reason."""
        is_mapped, points, land_count = self._cells_to_predict(window)
        covariates = self._covariate_rasters.at_points(points, self._crs)
        prediction = kriging.predict(
            points, covariates=covariates, uncertainty=self._uncertainty, monitor=monitor
        )
        is_dropped = self._overshoots(kriging.fit, points, prediction)
        lacks_result = np.isnan(prediction.mean)

        self._rasters.write(prediction, window, is_mapped, is_dropped)
        self._rasters.write_extrapolation(kriging.fit, covariates, ~lacks_result, window, is_mapped)
        kept_covariates = {name: values[~is_dropped] for name, values in covariates.items()}
        self._check.add(prediction, kept_covariates, ~is_dropped)

        left_out_count = int(np.count_nonzero(~is_mapped) + is_dropped.sum()) - land_count
        return {
            self._output.why_left_out: left_out_count,
            "they lie inside a barrier": land_count,
            self._why_no_result: int(np.count_nonzero(lacks_result)),
        }

    def _cells_to_predict(self, window: Window) -> tuple[Array, Array, int]:
        """Which cells of a window are predicted, their centres, and how many more lie inside barriers."""
        is_mapped, points = self._output.mapped_cells(window)
        if self._land is None:
            return is_mapped, points, 0
        is_land = self._land.inside(self._output.grid.part(window))
        land_count = int(np.count_nonzero(is_land & is_mapped))
        return is_mapped & ~is_land, points[~is_land[is_mapped]], land_count

    def _overshoots(self, fit: Fit, points: Array, prediction: Prediction) -> Array:
        """Mark the predictions that lie both outside the hull of the data and well outside their range.

        There a smooth field carries on along a slope that no data check. This applies only to a default map
        of Gaussian data with no trend and no covariate rasters, either of which could explain such values.
        """
        # The local excess at a flagged value is meant to pass the range of the data, so it is not counted.
        means = prediction._field.mean
        is_explained = bool(self._covariate_rasters.bands) or self._job.choice("TREND") != "constant"
        data = fit.data
        if self._output.footprint is None or is_explained or self._job.family != "gaussian" or data is None:
            return np.zeros(len(means), dtype=bool)
        margin = _MOST_OVERSHOOT * (data.highest - data.lowest)
        ceiling = data.highest + margin
        floor = data.lowest - margin
        if data.lowest >= 0:
            floor = max(floor, 0)
        overshoots = (means > ceiling) | (means < floor)
        overshoots[overshoots] = self._output.distance_beyond_footprint(points[overshoots]) > 0
        return overshoots

    @property
    def _why_no_result(self) -> str:
        """Why the model can give NaN at some places, in words that follow "because"."""
        if not self._job.is_given("BARRIERS"):
            return _NO_COVARIATE
        if self._covariate_rasters.bands or self._target_covariates:
            return f"{_CUT_OFF}, or {_NO_COVARIATE}"
        return _CUT_OFF

    def _write_targets(self, targets: TargetLayer, kriging: Kriging, monitor: Monitor) -> None:
        """Predict at the target points, and write OUTPUT_TARGETS."""
        job = self._job
        features = targets.features
        exposure = _exposure_at_targets(job, features)
        observed = _observed_at_targets(job, features)
        if job.text("EXPOSURE") and exposure is None:
            # A count without its exposure cannot be compared with a rate.
            observed = None

        covariates = {
            **self._target_covariates,
            **self._covariate_rasters.at_points(targets.points, self._crs),
        }
        prediction = kriging.predict(
            targets.points,
            covariates=covariates,
            exposure=exposure,
            uncertainty=self._uncertainty,
            monitor=monitor,
        )
        missing_count = np.isnan(prediction.mean).sum()
        if missing_count:
            reason = self._why_no_result
            if self._land is not None:
                reason = f"they lie inside a barrier, or {reason}"
            job.warn(f"{missing_count:,} target point(s) have no result because {reason}.")

        columns = outcome_columns(job, prediction, observed, exposure)
        layer_name = f"{job.quantity.name} at {features.name}"
        job.outputs.features("OUTPUT_TARGETS", features, columns, layer_name, monitor.silent())
        self._section_makers.append(partial(places_section, NamedPlaces(job, features), prediction, columns))
        self._check.add(prediction, covariates)

    def _write_realisations(self, kriging: Kriging, monitor: Monitor) -> None:
        """Draw conditional simulations of the whole grid, and write each as a band of OUTPUT_REALISATIONS."""
        job = self._job
        grid = self._output.grid
        is_mapped, points, _ = self._cells_to_predict(grid.whole)
        draws = kriging.simulate(
            points,
            count=self._realisation_count,
            covariates=self._covariate_rasters.at_points(points, self._crs),
            uncertainty=self._uncertainty,
            seed=job.integer("SEED"),
            monitor=monitor,
        )
        style = Style("mean", f"{job.quantity.name} realisations", unit=job.quantity.unit)
        band_names = [f"Realisation {number + 1}" for number in range(self._realisation_count)]
        writer = job.outputs.raster(
            "OUTPUT_REALISATIONS", grid, style, precise=self._is_precise, bands=band_names
        )
        writer.write(draws, where=is_mapped)

    def _write_regions(self, regions: Regions, kriging: Kriging, monitor: Monitor) -> None:
        """Estimate each region's mean and its share above any threshold, and write OUTPUT_REGIONS."""
        job = self._job
        means, shares = kriging.summarise(
            regions.points,
            regions.labels,
            threshold=job.optional_number("THRESHOLD"),
            covariates=self._covariate_rasters.at_points(regions.points, self._crs),
            uncertainty=self._uncertainty,
            seed=job.integer("SEED"),
            monitor=monitor,
        )
        columns = regions.write(job, means, shares)
        self._section_makers.append(
            partial(places_section, NamedPlaces(job, regions.features), means, columns)
        )


def _exposure_at_targets(job: Job, targets: Features) -> Array | None:
    """The targets' own exposure, if they have a field of numbers with the same name as the data's."""
    field = job.text("EXPOSURE")
    if field in targets.fields.names() and looks_numeric(targets.column(field)):
        return targets.values(field)
    return None


def _observed_at_targets(job: Job, targets: Features) -> Array | None:
    """The targets' own measurements, if they have a field with the same name as the data's.

    These give only the residuals, so a field that cannot be read as measurements is passed over.
    """
    field_names = targets.fields.names()
    if job.text("FIELD") not in field_names:
        return None
    qualifier_field = job.text("QUALIFIER_FIELD")
    if qualifier_field not in field_names:
        qualifier_field = ""
    try:
        readings = targets.readings(job.text("FIELD"), qualifier_field, job.text("HIDDEN_RANGE"))
    except InputError:
        return None
    return readings.with_negatives(job.flag("NEGATIVE_LIMITS")).measured[targets.located]
