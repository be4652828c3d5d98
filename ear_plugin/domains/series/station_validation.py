"""Cross-validation of a model of stations, in which whole stations are held out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...linalg.moments import Moments
from ...model.design import Design
from ...progress import Monitor
from .interpolation import StationInterpolator
from .smoothing import Smoother
from .stations import Stations

_FOLDS = 10
"""With ten, each fold keeps nearly the full network."""
_EXPENSIVE_FOLDS = 5
"""For a stack whose gaps make each fit slow."""
_ENOUGH_STATIONS = 100
"""So many held-out stations give the RMSE to within 7%, even if each has only one independent error."""
_ENOUGH_VALUES = 1000
"""A survey has one or two values at each place, so more places are held out to see its rarer errors."""
_SIMULATIONS = 16
"""The simulations in each fold. They give what the gaps add to a variance to within a third."""


def _folds(stations: Stations, fold_count: int, values_per_station: float) -> list[Array]:
    """Split the stations into random groups that do not depend on their order, and keep enough of these."""
    by_position = np.lexsort(stations.points.T)
    shuffled = by_position[np.random.default_rng(0).permutation(len(by_position))]
    folds = np.array_split(shuffled, min(fold_count, len(shuffled)))
    enough_stations = max(_ENOUGH_STATIONS, _ENOUGH_VALUES / values_per_station)
    return folds[: int(np.ceil(enough_stations / len(folds[-1])))]


def predict_held_out_stations(
    central: Smoother,
    stations: Stations,
    design: Design,
    matrix: Array,
    forecast_times: Array,
    monitor: Monitor,
) -> Moments:
    """η without the noise, predicted from other stations, as time × station; NaN if it was never held out.

    The stations are held out a fold at a time, with the ``central`` parameters of the fit to them all.
    ``matrix`` is X, as output × covariate × station.
    """
    stack = central.stack
    time_count, station_count = stack.observed.shape
    held_out = Moments(np.full(stack.observed.shape, np.nan), np.full(stack.observed.shape, np.nan))
    fold_count = _FOLDS if stack.has_cheap_likelihood else _EXPENSIVE_FOLDS
    refitting = monitor.silent()
    for fold in monitor.each(_folds(stations, fold_count, stack.observed.sum() / station_count)):
        kept = np.setdiff1d(np.arange(station_count), fold)
        kept_stations = replace(stations, points=stations.points[kept])
        smoother = Smoother.at(stack.at_places(kept, kept_stations), design, central.values, refitting)
        gap_weights: Iterable[Array] = ()
        if smoother.stack.errors.free_count:
            gap_weights = smoother.simulated_gap_weights(seed=0, count=_SIMULATIONS, monitor=refitting)
        interpolator = StationInterpolator.of(kept_stations, design, forecast_times, [smoother], gap_weights)
        # With no covariates, one place stands for them all.
        fold_matrix = matrix[..., fold] if matrix.shape[-1] > 1 else matrix
        predicted = interpolator.outputs(stations.points[fold], fold_matrix, refitting)
        held_out.mean[:, fold] = predicted.mean[:time_count]
        held_out.variance[:, fold] = predicted.variance[:time_count]
    return held_out
