"""Trends at points: at stations that are measured again and again, or in surveys of new places."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import limits
from ..arrays import Array, ArrayLike, as_floats, some_of
from ..blas import one_blas_thread
from ..checks.estimates import checked_against
from ..covariances.ear import EAR
from ..covariances.stationary import StationaryModel
from ..domains.points.latent_lattice import LatentLattice
from ..domains.series.domain import SeriesSurface
from ..domains.series.pooling import POOLED_AS, Pooling
from ..domains.series.record import SeriesRecord, assemble, own_value_patches, renumbered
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
"""The estimates at so many stations are checked, and stand for the user's map."""
_UNPAIRED = (
    "The places are too many for their repeat visits to be paired. If later places were chosen "
    "otherwise than "
    "earlier ones, that passes for a trend. To check, run a region of under 1,500 places."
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
    _pooling: Pooling | None
    _exposure: float
    _excess: dict[int, PointExcess]
    """Of the flagged values, for each time that has any."""

    @one_blas_thread()
    def predict(
        self, targets: ArrayLike, *, covariates: Covariates | None = None, monitor: Monitor = QUIET
    ) -> Trends:
        """At rows of x and y, with a value of each covariate. A target on a station gets its own departures.

        A new count has the data's median exposure.
        """
        monitor = monitor.of_run()
        points, fitted = self._lattice.cells(as_coordinates(targets)), self._fitted
        domain = fitted.parts[0].surface.domain
        limits.check_stack(len(domain.times), len(points))
        complete_rows(covariates or {}, len(points))
        given = self._pooling.encoder.as_numbers(covariates or {}) if self._pooling else covariates or {}
        parts = [
            one.at(points, given, phase)
            for one, phase in zip(self._surfaces, monitor.split(len(self._surfaces)))
        ]
        exposure = None if fitted.observations.family is None else np.full((1, len(points)), self._exposure)
        noises = [part.noise + (self._pooling.scatter if self._pooling else 0) for part in fitted.parts]
        found = assemble(fitted, parts, self._uncertainty, exposure, noises)

        def field_at(time: int, columns: Array) -> Prediction:
            latents = [outputs[time, columns] for outputs, _ in parts]
            sizes = None if exposure is None else exposure[0, columns]
            return fitted.prediction(latents, self._uncertainty, noises=noises, exposure=sizes)

        patches = [
            Patch(time * len(points) + patch.entries, patch.prediction)
            for time, excess in self._excess.items()
            for patch in excess.patches(excess.near(points), partial(field_at, time))
        ]
        if self._pooling is None:
            patches += own_value_patches(fitted, self._surfaces[0].stations_at(points), self._uncertainty)
        return replace(found, fit=self.fit, series=patched(found.series, patches))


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
    """As ``trend_areas``, for ``values`` of time × place at distinct ``coordinates`` (n × 2).

    A covariate has one value for each place. Where many places are each seen only once or twice, near ones
    are pooled into sites. ``geographic`` is as in ``krige_points``.

    >>> rng = np.random.default_rng(0)
    >>> values = np.arange(5)[:, None] + rng.normal(10, 0.1, (5, 8))
    >>> kriging = trend_points(rng.random((8, 2)), values, range(5), structure="separable", anisotropy=False)
    >>> kriging.predict([[0.5, 0.5]]).trend.mean.round().item()
    1.0
    """
    settings, record = (
        settings.using(inference),
        SeriesRecord.read(times, time_unit, forecast, structure, season, period, date_order),
    )
    points, data = (
        as_coordinates(coordinates),
        record.readings(values, transform, qualifier_field, hidden_range, negative_limits),
    )
    given, shape = with_classes(covariates, class_rasters), data.lower.shape
    if shape[1] != len(points) or len(np.unique(points, axis=0)) < len(points):
        raise InputError(
            "The values need one column for each station, and the stations distinct places. Average "
            "any repeats."
        )
    present = np.flatnonzero(~np.isnan(data.lower).all(axis=0) & complete_rows(given, len(points)))
    if len(present) < 4:
        raise InputError(f"Too few stations have values: {len(present)}, where at least 4 are needed.")
    points, given = points[present], {name: read_column(x)[present] for name, x in given.items()}
    sizes = None if exposure is None else np.broadcast_to(as_floats(exposure), shape)[:, present].ravel()
    read = partial(Observations.read, family=family, rate_per=rate_per, link=link, transform=transform)
    rows = observations = read(data[:, present].ravel(), None, exposure=sizes, outliers=outliers)
    columns: Covariates = {name: np.tile(x, shape[0]) for name, x in given.items()}
    projection = projection_for(points, geographic)
    places = points
    pooling, is_poolable = None, family in POOLED_AS and rows.bounds is None
    if needs_pooling(rows.observed.reshape(shape[0], -1)) and (
        is_poolable or len(points) > limits.STATIONS.most
    ):
        pooling = Pooling.of(projection.project(points), rows, given, class_rasters or {}, family, link)
        points, observations, columns, class_rasters = (
            projection.unproject(pooling.centres),
            pooling.observations,
            pooling.covariates,
            None,
        )
    limits.STATIONS.check(len(points))
    limits.STATION_PAIRS.check(len(points) ** 2 * shape[0])
    lattice = LatentLattice.around(points, projection)
    stations = Stations(StationaryModel(EAR, lattice.layout, anisotropy), lattice.cells(points))
    fitted = record.fit(
        observations, covariate_terms(columns, classes=class_rasters or ()), stations, uncertainty, settings
    )
    fit = fitted.fit
    if projection.is_sphere:
        fit = replace(fit, facts={**fit.facts, "Distances": ON_SPHERE})
    if pooling is not None:
        fact = (
            f"The {len(present):,} places have few visits each, so they were pooled into "
            f"{len(points):,} sites "
            "of near neighbours. Detail within a site counts as noise"
        )
        fit = pooling.validated(replace(fitted, fit=fit), settings.monitor.silent())
        fit = replace(fit, facts={**fit.facts, "Survey": fact})
        fit = fit.noting([_UNPAIRED] if usual_visits(rows.observed.reshape(shape[0], -1)) >= 2 else [])
    surfaces = [StationSurface.of(part.surface, stations, settings.monitor.silent()) for part in fitted.parts]
    excess = _excess_by_time(fitted, FlaggedSites.of(fit, rows), lattice.cells(places))
    fit = renumbered(fit, present, shape[1])
    kriging = TrendKriging(
        fit, fitted, lattice, stations, uncertainty, surfaces, pooling, rows.typical_exposure, excess
    )
    some = some_of(len(places), _CHECKED_STATIONS)
    own = kriging.predict(
        places[some],
        covariates={name: x[some] for name, x in given.items()},
        monitor=settings.monitor.silent(),
    )
    return replace(kriging, fit=checked_against(fit, own.series, shown=slice(shape[0])))


def _excess_by_time(
    fitted: FittedModel[SeriesSurface], flagged: FlaggedSites, cells: Array
) -> dict[int, PointExcess]:
    """Near a station, a flagged value acts at its own time as it would in kriging."""
    times, places = np.divmod(flagged.sites, len(cells))
    found = {}
    for time in np.unique(times).tolist():
        rows = np.flatnonzero(times == time)
        found[time] = fitted.excess_at(flagged[rows], cells[places[rows]], cells)
    return found
