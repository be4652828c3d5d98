"""Trends at points: at stations that are measured again and again, or in surveys of new places."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..arrays import Array, ArrayLike, as_floats, sample_indices
from ..blas import one_blas_thread
from ..checks.estimates import checked_against
from ..covariances.ear import EAR
from ..covariances.stationary import StationaryModel
from ..domains.points.latent_lattice import LatentLattice
from ..domains.series.assembly import assemble_trends, own_value_patches, renumbered
from ..domains.series.domain import SeriesSurface
from ..domains.series.pooling import POOLED_AS, PooledSurvey
from ..domains.series.record import SeriesRecord
from ..domains.series.station_surface import StationSurface
from ..domains.series.stations import Stations
from ..domains.series.surveys import needs_pooling, usual_visits
from ..domains.series.trends import Trends
from ..errors import InputError
from ..fitting.fitted import FittedModel, FlaggedSites
from ..geometry.coordinates import as_coordinates, projection_for
from ..geometry.globe import ON_SPHERE
from ..model.encoder import Covariates, complete_rows, read_column
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import covariate_terms, with_classes
from ..progress import QUIET, Monitor
from ..results.excess import PointExcess
from ..results.fit import Fit
from ..results.patches import Patch, patched
from ..results.predictions import Prediction
from ..text.readings import Readings

_CHECKED_STATIONS = 50
"""The estimates at so many stations are checked in place of the user's map, which is not yet known."""
_UNPAIRED_VISITS = (
    "The places are too many for their repeat visits to be paired. If later places were chosen otherwise "
    "than earlier ones, that passes for a trend. To check, run a region of under 1,500 places."
)


@dataclass(frozen=True, eq=False)
class TrendKriging:
    """A fitted model of stations over time, which predicts anywhere."""

    fit: Fit
    _fitted: FittedModel[SeriesSurface]
    _lattice: LatentLattice
    _stations: Stations
    _uncertainty: str
    _surfaces: list[StationSurface]
    """One for each linear predictor. Only a hurdle model has two."""
    _pooling: PooledSurvey | None
    """How the places of a survey were pooled into sites, which then took the role of the stations."""
    _typical_exposure: float
    _excess_by_time: dict[int, PointExcess]
    """The local excess of the flagged values, under the index of each time that has any."""

    @one_blas_thread()
    def predict(
        self, targets: ArrayLike, *, covariates: Covariates | None = None, monitor: Monitor = QUIET
    ) -> Trends:
        """Predict the series, the level, the trend and the seasonal cycle at m ``targets`` (m × 2).

        ``covariates`` has m values for every covariate of the model. A target on a station gets that
        station's own departures from the field. A new count has the median exposure of the data.
        """
        monitor = monitor.of_run()
        fitted = self._fitted
        cells = self._lattice.cells(as_coordinates(targets))
        limits.check_stack(len(fitted.parts[0].surface.domain.times), len(cells))
        covariates = covariates or {}
        # This refuses a covariate of the wrong length.
        complete_rows(covariates, len(cells))
        noises = [part.noise for part in fitted.parts]
        if self._pooling is not None:
            covariates = self._pooling.encoder.as_numbers(covariates)
            # The model was fitted to the means of sites, about which single values scatter.
            noises = [noise + self._pooling.scatter for noise in noises]
        exposure = None
        if fitted.observations.family is not None:
            exposure = np.full((1, len(cells)), self._typical_exposure)

        posteriors = [
            surface.at(cells, covariates, surface_monitor)
            for surface, surface_monitor in zip(self._surfaces, monitor.split(len(self._surfaces)))
        ]
        trends = assemble_trends(fitted, posteriors, self._uncertainty, exposure, noises)

        def field_at(time: int, columns: Array) -> Prediction:
            latents = [moments[time, columns] for moments, _ in posteriors]
            exposures = None if exposure is None else exposure[0, columns]
            return fitted.prediction(latents, self._uncertainty, noises=noises, exposure=exposures)

        # Flagged values are added back near their stations. A patch indexes the flattened time × target.
        patches = [
            Patch(time * len(cells) + patch.entries, patch.prediction)
            for time, excess in self._excess_by_time.items()
            for patch in excess.patches(excess.near(cells), partial(field_at, time))
        ]
        if self._pooling is None:
            patches += own_value_patches(fitted, self._surfaces[0].stations_at(cells), self._uncertainty)
        return replace(trends, fit=self.fit, series=patched(trends.series, patches))


@one_blas_thread()
def trend_points(
    coordinates: ArrayLike,
    values: ArrayLike | Readings,
    times: ArrayLike,
    *,
    structure: str = "varying",
    anisotropy: bool = True,
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "observation",
    season: str = "auto",
    period: float | None = None,
    time_unit: str | None = None,
    date_order: str = "auto",
    covariates: Covariates | None = None,
    class_rasters: Covariates | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    qualifier_field: ArrayLike | None = None,
    hidden_range: str = "",
    negative_limits: bool = False,
    outliers: str = "auto",
    geographic: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> TrendKriging:
    """Fit a space-time model to points, from which to predict what ``trend_areas`` gives at any place.

    ``values`` is time × place, for n distinct ``coordinates`` (n × 2). A covariate has one value for each
    place. Where many places are each visited only once or twice, near ones are pooled into sites.
    ``geographic`` is as in ``krige_points``, and the other options are those of ``trend_areas``.

    >>> rng = np.random.default_rng(0)
    >>> values = np.arange(5)[:, None] + rng.normal(10, 0.1, (5, 8))
    >>> kriging = trend_points(rng.random((8, 2)), values, range(5), structure="separable", anisotropy=False)
    >>> kriging.predict([[0.5, 0.5]]).trend.mean.round().item()
    1.0
    """
    settings = settings.using(inference)
    record = SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order)
    all_points = as_coordinates(coordinates)
    readings = record.readings(values, transform, qualifier_field, hidden_range, negative_limits)
    time_count = len(readings.lower)
    covariates = with_classes(covariates, class_rasters)

    # Places that never have a value, or that lack a covariate, are dropped here.
    used_places = _usable_places(all_points, readings, covariates)
    points = all_points[used_places]
    covariates = {name: read_column(column)[used_places] for name, column in covariates.items()}
    exposures = None
    if exposure is not None:
        exposures = np.broadcast_to(as_floats(exposure), readings.lower.shape)[:, used_places].ravel()
    observations = Observations.read(
        readings[:, used_places].ravel(),
        None,
        family=family,
        exposure=exposures,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
    )
    is_observed = observations.observed.reshape(time_count, -1)
    projection = projection_for(points, geographic)

    # The model's stations are the places themselves, or the sites into which a survey is pooled.
    is_poolable = family in POOLED_AS and observations.bounds is None
    if needs_pooling(is_observed) and (is_poolable or len(points) > limits.STATIONS.most):
        pooling = PooledSurvey.of(
            projection.project(points), observations, covariates, class_rasters or {}, family, link
        )
        station_points = projection.unproject(pooling.centres)
        station_observations = pooling.observations
        terms = covariate_terms(pooling.covariates)
    else:
        pooling = None
        station_points = points
        station_observations = observations
        columns = {name: np.tile(column, time_count) for name, column in covariates.items()}
        terms = covariate_terms(columns, classes=class_rasters or ())
    limits.STATIONS.check(len(station_points))
    limits.STATION_PAIRS.check(len(station_points) ** 2 * time_count)
    lattice = LatentLattice.around(station_points, projection)
    stations = Stations(StationaryModel(EAR, lattice.layout, anisotropy), lattice.cells(station_points))
    fitted = record.fit(station_observations, terms, stations, uncertainty, settings)

    fit = fitted.fit
    if projection.is_sphere:
        fit = replace(fit, facts={**fit.facts, "Distances": ON_SPHERE})
    if pooling is not None:
        fit = pooling.validated(replace(fitted, fit=fit), settings.monitor.silent())
        fit = _with_survey_notes(fit, is_observed, len(station_points))
    surfaces = [StationSurface.of(part.surface, stations, settings.monitor.silent()) for part in fitted.parts]
    excess_by_time = _excess_by_time(fitted, FlaggedSites.of(fit, observations), lattice.cells(points))
    kriging = TrendKriging(
        fit=renumbered(fit, used_places, len(all_points)),
        _fitted=fitted,
        _lattice=lattice,
        _stations=stations,
        _uncertainty=uncertainty,
        _surfaces=surfaces,
        _pooling=pooling,
        _typical_exposure=observations.typical_exposure,
        _excess_by_time=excess_by_time,
    )
    checked_fit = _checked_at_places(kriging, points, covariates, time_count, settings.monitor.silent())
    return replace(kriging, fit=checked_fit)


def _usable_places(points: Array, readings: Readings, covariates: Covariates) -> Array:
    """Check the places, and return the indices of those that have every covariate and at least one value."""
    if readings.lower.shape[1] != len(points) or len(np.unique(points, axis=0)) < len(points):
        raise InputError(
            "The values need one column for each station, and the stations distinct places. Average "
            "any repeats."
        )
    has_value = ~np.isnan(readings.lower).all(axis=0)
    usable = np.flatnonzero(has_value & complete_rows(covariates, len(points)))
    if len(usable) < 4:
        raise InputError(f"Too few stations have values: {len(usable)}, where at least 4 are needed.")
    return usable


def _with_survey_notes(fit: Fit, is_observed: Array, site_count: int) -> Fit:
    """Say in a fit's report that its places were pooled into sites. ``is_observed`` is time × place."""
    fact = (
        f"The {is_observed.shape[1]:,} places have few visits each, so they were pooled into "
        f"{site_count:,} sites of near neighbours. Detail within a site counts as noise"
    )
    notes = [_UNPAIRED_VISITS] if usual_visits(is_observed) >= 2 else []
    return replace(fit, facts={**fit.facts, "Survey": fact}).noting(notes)


def _excess_by_time(
    fitted: FittedModel[SeriesSurface], flagged: FlaggedSites, cells: Array
) -> dict[int, PointExcess]:
    """Group the flagged values by time. Each acts near its place as in kriging, but only at its own time.

    The sites of ``flagged`` index the flattened time × place, and ``cells`` has the position of each place.
    """
    times, places = np.divmod(flagged.sites, len(cells))
    excess_by_time = {}
    for time in np.unique(times).tolist():
        rows = np.flatnonzero(times == time)
        excess_by_time[time] = fitted.excess_at(flagged[rows], cells[places[rows]], cells)
    return excess_by_time


def _checked_at_places(
    kriging: TrendKriging, points: Array, covariates: Mapping[str, Array], time_count: int, monitor: Monitor
) -> Fit:
    """Check the series at a sample of the ``points``, and return the fit with the verdicts on them.

    Only the first ``time_count`` steps are checked, which leaves out any forecast.
    """
    sample = sample_indices(len(points), _CHECKED_STATIONS)
    sample_covariates = {name: column[sample] for name, column in covariates.items()}
    trends = kriging.predict(points[sample], covariates=sample_covariates, monitor=monitor)
    return checked_against(kriging.fit, trends.series, shown=slice(time_count))
