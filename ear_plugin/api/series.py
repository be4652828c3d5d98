"""Trends in areas, in rasters and at points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Array, ArrayLike, Rows, as_floats, slices, spread_evenly
from ..catalogue import UNCERTAINTIES
from ..covariances.ear import EAR
from ..covariances.stationary import StationaryModel
from ..domains.areas import Areas
from ..domains.points import LatentLattice
from ..domains.series import Series, SeriesSurface
from ..domains.series_checks import sample_series
from ..errors import InputError
from ..fitting.pipeline import Fitted, fit_model
from ..lattices.coordinates import as_coordinates
from ..lattices.graph import Graph
from ..model.domain import Model
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Field, covariate_terms
from ..progress import QUIET, Monitor
from ..rasters.screening import stack_warnings
from ..results.fit import Fit
from ..results.predictions import JoinedPrediction, NormalPrediction, Prediction
from ..solvers.algebra import Moments
from ..spacetime.covariance import LEVEL, SERIES, SLOPE
from ..spacetime.lattice import Lattice
from ..spacetime.stations import Stations


@dataclass(frozen=True, eq=False)
class Trends:
    """``series`` is time × place, at ``times``. ``level`` is at the middle of the record.

    ``trend`` is per unit of time, on the scale of any transform or link; for a hurdle, of the log rate. Under
    an automatic transform it keeps the units of the data, at the middle of the record.
    """

    fit: Fit
    times: Array
    series: Prediction
    level: Prediction
    trend: Prediction


def _read_stack(values: ArrayLike, times: ArrayLike, forecast: int, transform: str) -> tuple[Array, Array]:
    """Checked, and as time × place."""
    data, steps = as_floats(values, copy=False), as_floats(times)
    if steps.ndim != 1 or data.ndim < 2 or len(data) != len(steps) or not np.all(np.diff(steps) > 0):
        raise InputError(
            "The values need a row for each time, and the times must rise. Sort them and merge any repeats."
        )
    data = data.reshape(len(steps), -1)
    if np.count_nonzero(~np.isnan(data).all(axis=1)) < 3:
        raise InputError(
            "Too few times have values: a trend needs at least 3. Smooth each time by itself instead."
        )
    if not 0 <= forecast <= 1000:
        raise InputError(f"The forecast must be from 0 to 1,000 steps, not {forecast}.")
    if transform == "boxcox":
        raise InputError(
            "Box-Cox is not offered over time, where the trend's units must be known. Use Log or Square root."
        )
    limits.check_stack(len(steps) + forecast, data.shape[1])
    return data, steps


def _place_and_time(size: int, index: int) -> str:
    return f"place {index % size} at time {index // size}"


def _fit(model: Model[SeriesSurface], uncertainty: str, settings: Settings) -> Fitted[SeriesSurface]:
    """With the report's sample series, from the steepest fall to the steepest rise."""
    fact = {"Uncertainty": UNCERTAINTIES.label(uncertainty)}
    fitted, data = fit_model(model, settings), model.observations
    surface, fit = fitted.parts[-1].surface, replace(fitted.fit, facts={**fitted.fit.facts, **fact})
    values = data.values if data.exposure is None else data.rate_per * data.values / data.exposure
    values = values.reshape(len(surface.domain.observed_times), -1)
    fit = replace(fit, naming=partial(_place_and_time, values.shape[1]))
    if not np.any(np.fmax.reduce(values) > np.fmin.reduce(values)):
        fit = fit.noting(["No place changes over time. Check that the fields or bands are the right ones."])
    present = np.flatnonzero(data.observed.reshape(values.shape).any(axis=0))
    places = present[np.argsort(surface.outputs.mean[SLOPE, present])[spread_evenly(len(present), 6)]]
    found = _trends(fitted, [part.surface.outputs[:, places] for part in fitted.parts], uncertainty, places)
    section = sample_series(found.times, values[:, places], places, found.series)
    return replace(fitted, fit=replace(fit, checks=(*fit.checks, section)))


def _trends(
    fitted: Fitted[SeriesSurface], outputs: list[Moments], uncertainty: str, places: Rows = slice(None)
) -> Trends:
    """From each part's outputs at some places."""
    domain, exposure = fitted.parts[0].surface.domain, fitted.observations.exposure
    slope = outputs[0][SLOPE]
    if exposure is None:
        series = fitted.prediction([outputs[0][SERIES]], uncertainty)
        level, transform = fitted.prediction([outputs[0][LEVEL]], "surface"), fitted.parts[0].transform
        if transform.reason and not transform.is_linear:
            # By the delta method, with a step that spans the level's own uncertainty.
            middle, step = (
                outputs[0].mean[LEVEL],
                np.sqrt(outputs[0].variance[LEVEL] + 1e-6 * fitted.parts[0].noise),
            )
            spread = np.full(middle.shape, np.sqrt(fitted.parts[0].noise))
            up, down = (transform.link.moments(middle + side * step, spread)[0] for side in (1, -1))
            gain = np.maximum((up - down) / (2 * step), 1e-100)
            slope = Moments(gain * slope.mean, gain**2 * slope.variance)
    else:
        # A forecast keeps the last exposure. The series already holds the independent effects.
        sizes = exposure.reshape(len(domain.observed_times), -1)[:, places]
        at = partial(fitted.prediction, uncertainty=uncertainty, noises=[0.0] * len(outputs))
        rows = [
            (t, at([x[t] for x in outputs], exposure=sizes[: t + 1][-1])) for t in range(len(domain.times))
        ]
        series = JoinedPrediction((len(rows), sizes.shape[1]), rows)
        level = fitted.prediction([x[LEVEL] for x in outputs], "surface", exposure=sizes[0])
    if len(outputs) > 1:
        # The log rate is the sum of the parts', each of which moves with its η by the delta method.
        families = [part.eta.counts.family for part in fitted.parts if part.eta.counts]
        gains = [family.log_rate_slope(sizes[0], x.mean[LEVEL]) for family, x in zip(families, outputs)]
        terms = [(gain * x.mean[SLOPE], gain**2 * x.variance[SLOPE]) for gain, x in zip(gains, outputs)]
        slope = Moments(*np.sum(terms, axis=0))
    return Trends(
        fitted.fit, domain.times, series, level, NormalPrediction(slope.mean, np.sqrt(slope.variance))
    )


def trend_areas(
    values: ArrayLike,
    times: ArrayLike,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    structure: str = "varying",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    forecast: int = 0,
    transform: str = "none",
    outliers: str = "auto",
    uncertainty: str = "surface",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Trends:
    """Each area's level, trend and smoothed series, with ``forecast`` more steps.

    ``values`` is time × area, with NaN in the gaps, at rising ``times``. A covariate or the exposure has that
    shape, or is one row. ``structure``: "varying", or "separable" for one trend everywhere. The other options
    are those of ``smooth_areas``, without "boxcox".

    >>> values = np.arange(5)[:, None] + np.random.default_rng(0).normal(10, 0.1, (5, 9))
    >>> trends = trend_areas(values, range(5), Graph.from_grid((3, 3)), structure="separable")
    >>> trends.trend.mean[0].round().item()
    1.0
    """
    settings = settings.using(inference)
    data, steps = _read_stack(values, times, forecast, transform)
    if data.shape[1] != graph.size:
        raise InputError(
            f"There are {data.shape[1]} columns of values for {graph.size} areas. Give one for each."
        )
    limits.AREAS_OVER_TIME.check(graph.size)
    columns = {name: np.broadcast_to(x, data.shape).ravel() for name, x in (covariates or {}).items()}
    sizes = None if exposure is None else np.broadcast_to(as_floats(exposure), data.shape).ravel()
    read = partial(Observations.read, family=family, rate_per=rate_per, link=link, transform=transform)
    observations = read(data.ravel(), columns, exposure=sizes, outliers=outliers)
    areas = Areas(graph, "ear", settings.monitor.span(0, 0.05))
    lattice = Lattice(areas.basis, areas.frequencies, graph.step, graph.extent, graph)
    domain = Series(steps, forecast, lattice, settings.seed)
    model = Model(observations, [*covariate_terms(columns), Field(structure=structure)], domain)
    fitted = _fit(model, uncertainty, settings.span(0.05, 1))
    return _trends(fitted, [part.surface.outputs for part in fitted.parts], uncertainty)


def trend_raster(
    values: ArrayLike,
    times: ArrayLike,
    *,
    structure: str = "varying",
    cell: tuple[float, float] = (1.0, 1.0),
    forecast: int = 0,
    transform: str = "none",
    outliers: str = "auto",
    uncertainty: str = "surface",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Trends:
    """As ``trend_areas``, for Gaussian ``values`` of time × row × column, and a ``cell`` of width and height.

    Gaps are filled; a cell that never has a value stays NaN.

    >>> values = np.arange(5)[:, None, None] + np.random.default_rng(0).normal(10, 0.1, (5, 3, 4))
    >>> trend_raster(values, range(5), structure="separable", forecast=2).series.mean.shape
    (7, 3, 4)
    """
    settings = settings.using(inference)
    shape = np.shape(values)[1:]
    data, steps = _read_stack(values, times, forecast, transform)
    if len(shape) != 2 or data.shape[1] < 4:
        raise InputError("The values must be an array of time × row × column, with at least 4 cells.")
    lattice = Lattice.of_grid((shape[0], shape[1]), cell[1] / cell[0], float(np.sqrt(cell[0] * cell[1])))
    observations = Observations.gaussian(data.ravel(), transform, outliers)
    model = Model(observations, [Field(structure=structure)], Series(steps, forecast, lattice, settings.seed))
    fitted = _fit(model, uncertainty, settings)
    fitted = replace(fitted, fit=fitted.fit.noting(stack_warnings(data.reshape(-1, *shape))))
    outputs, never = fitted.parts[0].surface.outputs, np.isnan(data).all(axis=0)
    outputs.mean[:, never] = outputs.variance[:, never] = np.nan
    return _trends(fitted, [outputs.reshape((-1, *shape))], uncertainty)


@dataclass(frozen=True, eq=False)
class TrendKriging:
    """A fitted model of stations over time, which predicts anywhere."""

    fit: Fit
    _fitted: Fitted[SeriesSurface]
    _lattice: LatentLattice
    _stations: Stations
    _uncertainty: str
    _from_gaps: list[Array]
    """For each output, the covariance that the gaps add to the stations' frequencies."""

    def predict(self, targets: ArrayLike, *, monitor: Monitor = QUIET) -> Trends:
        """At rows of x and y. A target on a station gets that station's own level and departures."""
        points, own = self._lattice.cells(as_coordinates(targets)), self._fitted.parts[0].surface.outputs
        limits.check_stack(len(own.mean[SERIES]), len(points))
        outputs = Moments(*np.empty((2, len(own.mean), len(points))))
        for run in monitor.each(list(slices(len(points), 2**22 // (len(own.mean) * 20)))):
            found = self._elsewhere(points[run], monitor.silent())
            outputs.mean[:, run], outputs.variance[:, run] = found.mean, found.variance
        distances, nearest = cKDTree(self._stations.points).query(points)
        on = distances < 0.01
        outputs.mean[:, on], outputs.variance[:, on] = own.mean[:, nearest[on]], own.variance[:, nearest[on]]
        return _trends(self._fitted, [outputs], self._uncertainty)

    def _elsewhere(self, points: Array, monitor: Monitor) -> Moments:
        surface, parts = self._fitted.parts[0].surface, []
        later, matrix = surface.domain.later, surface.eta.matrix
        for one in surface.smoothers[1:] or surface.smoothers:
            basis, carried, missed = self._stations.elsewhere(one.values, points)
            found = one.outputs(basis, carried, later, matrix, monitor)
            parts.append(found.plus(variance=one.covariance.prior(missed, later)))
        loadings = self._stations.elsewhere(surface.smoothers[0].values, points)[0].vectors
        added = [((loadings @ square) * loadings).sum(axis=1) for square in self._from_gaps]
        return Moments.mix(parts).plus(surface.design.prior_mean @ matrix, np.array(added) if added else 0.0)


def trend_points(
    coordinates: ArrayLike,
    values: ArrayLike,
    times: ArrayLike,
    *,
    structure: str = "varying",
    anisotropy: bool = True,
    forecast: int = 0,
    transform: str = "none",
    outliers: str = "auto",
    uncertainty: str = "observation",
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> TrendKriging:
    """As ``trend_areas``, for Gaussian ``values`` of time × station at distinct ``coordinates`` (n × 2).

    >>> rng = np.random.default_rng(0)
    >>> values = np.arange(5)[:, None] + rng.normal(10, 0.1, (5, 8))
    >>> kriging = trend_points(rng.random((8, 2)), values, range(5), structure="separable", anisotropy=False)
    >>> kriging.predict([[0.5, 0.5]]).trend.mean.round().item()
    1.0
    """
    settings = settings.using(inference)
    points = as_coordinates(coordinates)
    data, steps = _read_stack(values, times, forecast, transform)
    if data.shape[1] != len(points) or len(np.unique(points, axis=0)) < len(points):
        raise InputError(
            "The values need one column for each station, and the stations distinct places. Average "
            "any repeats."
        )
    present = ~np.isnan(data).all(axis=0)
    data, points = data[:, present], points[present]
    limits.STATIONS.check(len(points))
    limits.STATION_PAIRS.check(len(points) ** 2 * len(steps))
    if len(points) < 4:
        raise InputError(f"Too few stations have values: {len(points)}, where at least 4 are needed.")
    lattice = LatentLattice.around(points)
    stations = Stations(StationaryModel(EAR, lattice.layout, anisotropy), lattice.cells(points))
    observations, domain = (
        Observations.gaussian(data.ravel(), transform, outliers),
        Series(steps, forecast, stations, settings.seed),
    )
    fitted = _fit(Model(observations, [Field(structure=structure)], domain), uncertainty, settings)
    given = np.flatnonzero(np.tile(present, len(steps)))
    extremes = tuple(replace(one, index=int(given[one.index])) for one in fitted.fit.extremes)
    fitted = replace(
        fitted, fit=replace(fitted.fit, extremes=extremes, naming=partial(_place_and_time, len(present)))
    )
    centre, squares = fitted.parts[0].surface.smoothers[0], np.zeros(())
    carried = stations.elsewhere(centre.values, stations.points[:1])[1]
    for weights in centre.unknowns(settings.seed, settings.monitor.silent()):
        moved = centre.covariance.explained(weights, carried, domain.later)
        squares = squares + moved.transpose(0, 2, 1) @ moved
    return TrendKriging(
        fitted.fit, fitted, lattice, stations, uncertainty, list(squares) if squares.ndim else []
    )
