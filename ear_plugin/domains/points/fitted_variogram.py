"""The variogram that a fit implies, over that of its data."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, some_of
from ...classical.variogram import bin_pairs
from ...covariances.spde import SpdeModel
from ...covariances.stationary import StationaryModel
from ...findings import Chart, ChartSeries, Section
from ...fitting.domain import InferenceResult

_DRAWS = 20
"""Of the parameters: the fewest that have a 5% and a 95% point, between which the band lies."""
_PAIRS, _PAIRED_PLACES = 150, 400
"""Pairs at each distance, and the places they come from.

They give the mix of directions to within a tenth.
"""
_TEXT = (
    "Each point is half the mean squared difference of the values that lie so far apart, after any "
    "transform and less the covariates' part. The line is the fitted model over the same directions, and "
    "the band spans its uncertainty. The model is fitted to the values themselves and not to these points, "
    "so it follows them most closely at short distances, which matter most."
)
_ROUND_BARRIERS = " It takes no account of any barriers between two values, which raise the points."


def _steps(cells: Array, lengths: Array) -> tuple[Array, Array]:
    """Pairs of places, as length × pair × axis, in the directions of real pairs about as far apart."""
    places = np.unique(cells, axis=0)
    places = places[some_of(len(places), _PAIRED_PLACES)]
    first, second = np.triu_indices(len(places), 1)
    offsets = places[second] - places[first]
    distances = np.linalg.norm(offsets, axis=1)
    order, count = np.argsort(distances), min(_PAIRS, max(len(distances) // 10, 1))
    starts = np.clip(np.searchsorted(distances[order], lengths) - count // 2, 0, len(order) - count)
    pairs = order[starts[:, None] + np.arange(count)]
    origins = places[first[pairs]]
    return origins, origins + offsets[pairs] * (lengths[:, None] / distances[pairs])[..., None]


def variogram_section(
    model: StationaryModel | SpdeModel, cells: Array, matrix: Array, inferred: InferenceResult
) -> list[Section]:
    """``cells`` and ``matrix`` are the data's. There is none if too few of the values are exact."""
    data, design, posterior = inferred.gaussian.data, inferred.design, inferred.posterior
    exact, layout = np.broadcast_to(data.variance, data.mean.shape) == 0, model.layout
    regression = inferred.gaussian.condition(posterior.centre).regression
    residuals = regression.residuals(design.stack(data.mean, matrix))
    # Leaving out many censored values would leave out the low end of the data.
    if exact.mean() < 0.8:
        return []
    lags = bin_pairs(layout.on_ground(cells[exact]), residuals[exact], most=1e6)
    if len(lags.gamma) < 3:
        return []
    distances = lags.distance.max() * np.linspace(0.02, 1, 40) ** 2
    ends = [one.reshape(-1, cells.shape[1]) for one in _steps(cells, distances / layout.cell)]
    scores = [posterior.centre, *([] if posterior.estimates else posterior.representatives(_DRAWS))]
    middle, *others = (
        model.semivariance(inferred.space.values(one), *ends).reshape(len(distances), -1).mean(axis=1)
        for one in scores
    )
    lower, upper = np.quantile(others or [middle], [0.05, 0.95], axis=0)
    drawn = [
        ChartSeries("band", distances, lower, upper=upper),
        ChartSeries("line", distances, np.median(others or [middle], axis=0)),
        ChartSeries("points", lags.distance, lags.gamma),
        ChartSeries("line", [0], [0]),
    ]
    chart = Chart("Fitted and empirical variogram", "Distance", "Semivariance", drawn)
    text = _TEXT + _ROUND_BARRIERS * isinstance(model, SpdeModel)
    return [Section("Does the variogram fit?", [text], charts=[chart])]
