"""Trends in areas, in rasters and at points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Array, slices
from ..covariances import spectra
from ..covariances.ear import EAR
from ..covariances.stationary import StationaryModel
from ..errors import InputError
from ..lattices.graph import Graph
from ..lattices.proximity import as_coordinates
from ..models.area_field import AreaField
from ..models.design import Covariates
from ..models.kriging import Plane
from ..models.results import DEFAULTS, Fit, Settings
from ..progress import QUIET, Monitor
from ..rasters.screening import stack_warnings
from ..solvers.algebra import Moments
from .lattice import Lattice
from .model import SpaceTime, Trends
from .request import Request, check_stack_size, read_stack
from .smoothing import Smoother
from .stack import Places
from .stations import Stations


def _fit(
    data: Array, times: Array, places: Places, request: Request, monitor: Monitor
) -> tuple[SpaceTime, list[Smoother], Fit, Moments]:
    model = SpaceTime.learn(data, times, places, request)
    smoothers = model.smoothers(monitor.span(0.6, 0.75))
    return model, smoothers, *model.at_sites(smoothers, monitor.span(0.75, 1))


def trend_areas(
    values: Any,
    times: Any,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    structure: str = "varying",
    family: str = "gaussian",
    exposure: Any = None,
    rate_per: float = 1.0,
    link: str = "logit",
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Trends:
    """``values`` is time × area, with NaN in the gaps.

    A covariate or the exposure has that shape, or is one row.
    """
    request = Request(
        structure,
        forecast,
        transform,
        uncertainty,
        settings.span(0.05, 0.6),
        covariates,
        family,
        exposure,
        rate_per,
        link,
    )
    data, times = read_stack(values, times, request)
    if data.shape[1] != graph.size:
        raise InputError(
            f"There are {data.shape[1]} columns of values for {graph.size} areas. Give one for each."
        )
    limits.AREAS_OVER_TIME.check(graph.size)
    places = Lattice.of_areas(AreaField(graph, spectra.EAR, settings.monitor.span(0, 0.05)))
    model, _, fit, outputs = _fit(data, times, places, request, settings.monitor)
    return model.trends(fit, outputs)


def trend_raster(
    values: Any,
    times: Any,
    *,
    structure: str = "varying",
    cell: tuple[float, float] = (1.0, 1.0),
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Trends:
    """``values`` is time × row × column. Gaps are filled; a cell that never has a value stays NaN."""
    request = Request(structure, forecast, transform, uncertainty, settings.span(0, 0.6))
    shape = np.shape(values)[1:]
    data, times = read_stack(values, times, request)
    if len(shape) != 2 or data.shape[1] < 4:
        raise InputError("The values must be an array of time × row × column, with at least 4 cells.")
    model, smoothers, fit, outputs = _fit(
        data,
        times,
        Lattice.of_grid((shape[0], shape[1]), cell[1] / cell[0], float(np.sqrt(cell[0] * cell[1]))),
        request,
        settings.monitor,
    )
    del smoothers
    fit = fit.noting(stack_warnings(data.reshape(-1, *shape)))
    never = np.isnan(data).all(axis=0)
    outputs.mean[:, never] = outputs.variance[:, never] = np.nan
    return model.trends(fit, Moments(outputs.mean.reshape(-1, *shape), outputs.variance.reshape(-1, *shape)))


@dataclass(frozen=True, eq=False)
class TrendKriging:
    """A fitted model of stations over time, which predicts anywhere."""

    fit: Fit
    _model: SpaceTime
    _plane: Plane
    _stations: Stations
    _smoothers: list[Smoother]
    _at_stations: Moments
    _unknowns: list[Array]

    def predict(self, targets: Any, *, monitor: Monitor = QUIET) -> Trends:
        """A target that lies on a station gets that station's own level and departures."""
        points, model = self._plane.cells(as_coordinates(targets)), self._model
        check_stack_size(len(model.times), len(points))
        outputs = Moments(*np.empty((2, len(model.matrix), len(points))))
        for run in monitor.each(list(slices(len(points), 2**22 // (len(model.matrix) * 20)))):
            found = self._elsewhere(points[run], monitor.silent())
            outputs.mean[:, run], outputs.variance[:, run] = found.mean, found.variance
        distances, nearest = cKDTree(self._stations.points).query(points)
        on, own = distances < 0.01, self._at_stations
        outputs.mean[:, on], outputs.variance[:, on] = own.mean[:, nearest[on]], own.variance[:, nearest[on]]
        return model.trends(self.fit, outputs)

    def _elsewhere(self, points: Array, monitor: Monitor) -> Moments:
        model, centre = self._model, self._smoothers[0]

        def at(one: Smoother) -> Moments:
            basis, carried, missed = self._stations.elsewhere(one.values, points)
            return one.outputs(basis, carried, model.later, model.matrix, monitor).plus(
                variance=one.cube.prior(missed, model.later)
            )

        loadings = self._stations.elsewhere(centre.values, points)[0].vectors
        added = (
            np.array([((loadings @ square) * loadings).sum(axis=1) for square in self._unknowns])
            if self._unknowns
            else 0.0
        )
        return Moments.mix(map(at, self._smoothers[1:] or [centre])).plus(
            model.design.prior_mean @ model.matrix, added
        )


def trend_points(
    coordinates: Any,
    values: Any,
    times: Any,
    *,
    structure: str = "varying",
    anisotropy: bool = True,
    forecast: int = 0,
    transform: str = "none",
    uncertainty: str = "observation",
    settings: Settings = DEFAULTS,
) -> TrendKriging:
    """``values`` is time × station, with NaN in the gaps; ``coordinates`` has a distinct planar place for
    each.
    """
    request = Request(structure, forecast, transform, uncertainty, settings.span(0, 0.6))
    points = as_coordinates(coordinates)
    data, times = read_stack(values, times, request)
    if data.shape[1] != len(points) or len(np.unique(points, axis=0)) < len(points):
        raise InputError(
            "The values need one column for each station, and the stations distinct places. Average "
            "any repeats."
        )
    present = ~np.isnan(data).all(axis=0)
    data, points = data[:, present], points[present]
    limits.STATIONS.check(len(points))
    limits.STATION_PAIRS.check(len(points) ** 2 * len(times))
    if len(points) < 4:
        raise InputError(f"Too few stations have values: {len(points)}, where at least 4 are needed.")
    plane = Plane.around(points)
    stations = Stations(StationaryModel(EAR, plane.layout, anisotropy), plane.cells(points))
    model, smoothers, fit, outputs = _fit(data, times, stations, request, settings.monitor)
    centre = smoothers[0]
    squares: Any = 0.0
    carried = stations.elsewhere(centre.values, stations.points[:1])[1]
    for weights in centre.unknowns(settings.seed, settings.monitor.silent()):
        moved = centre.cube.explained(weights, carried, model.later)
        squares = squares + moved.transpose(0, 2, 1) @ moved
    return TrendKriging(
        fit,
        model,
        plane,
        stations,
        smoothers,
        outputs,
        list(np.atleast_3d(squares)) if centre.stack.gaps.count else [],
    )
