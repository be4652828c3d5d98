"""The report's chart of the variogram that a fit implies, drawn over that of its data."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, sample_indices
from ...classical.variogram import bin_pairs
from ...covariances.spde import SpdeModel
from ...covariances.stationary import StationaryModel
from ...findings import Chart, ChartSeries, Section
from ...fitting.domain import InferenceResult

_PARAMETER_DRAWS = 20
"""The fewest draws that have a 5% and a 95% point, between which the band lies."""
_PAIRS_PER_DISTANCE = 150
"""So many pairs give the mix of directions to within a tenth."""
_PAIRED_PLACES = 400
"""The pairs come from a sample of so many places."""
_LEAST_EXACT_SHARE = 0.8
"""Only exact values are plotted, and leaving out many censored ones would leave out the data's low end."""
_MOST_EMPIRICAL_PAIRS = 1e6
_FEWEST_BINS = 3
_CURVE_POINTS = 40
_TEXT = (
    "Each point is half the mean squared difference of the values that lie so far apart, after any "
    "transform and less the covariates' part. The line is the fitted model over the same directions, and "
    "the band spans its uncertainty. The model is fitted to the values themselves and not to these points, "
    "so it follows them most closely at short distances, which matter most."
)
_BARRIERS_TEXT = " It takes no account of any barriers between two values, which raise the points."


def variogram_section(
    model: StationaryModel | SpdeModel, cells: Array, matrix: Array, inferred: InferenceResult
) -> list[Section]:
    """A list of the report's section on the variogram, which is empty if too few values are exact.

    ``cells`` are the observations' places, and ``matrix`` has their encoded covariates.
    """
    data = inferred.gaussian.data
    is_exact = np.broadcast_to(data.variance, data.mean.shape) == 0
    if is_exact.mean() < _LEAST_EXACT_SHARE:
        return []
    regression = inferred.gaussian.condition(inferred.posterior.centre).regression
    residuals = regression.residuals(inferred.design.stack(data.mean, matrix))
    points = model.layout.on_ground(cells[is_exact])
    empirical = bin_pairs(points, residuals[is_exact], most=_MOST_EMPIRICAL_PAIRS)
    if len(empirical.gamma) < _FEWEST_BINS:
        return []

    # Squaring puts more of the curve's points at short distances.
    distances = empirical.distance.max() * np.linspace(0.02, 1, _CURVE_POINTS) ** 2
    curves = _fitted_curves(model, cells, distances, inferred)
    lower, upper = np.quantile(curves, [0.05, 0.95], axis=0)
    series = [
        ChartSeries("band", distances, lower, upper=upper),
        ChartSeries("line", distances, np.median(curves, axis=0)),
        ChartSeries("points", empirical.distance, empirical.gamma),
        # This makes the axes include the origin.
        ChartSeries("line", [0], [0]),
    ]
    chart = Chart("Fitted and empirical variogram", "Distance", "Semivariance", series)
    text = _TEXT
    if isinstance(model, SpdeModel):
        text += _BARRIERS_TEXT
    return [Section("Does the variogram fit?", [text], charts=[chart])]


def _fitted_curves(
    model: StationaryModel | SpdeModel, cells: Array, distances: Array, inferred: InferenceResult
) -> Array:
    """The model's semivariance, averaged over the data's directions, as draw × distance.

    Under maximum likelihood there is one curve, at the estimates.
    """
    posterior = inferred.posterior
    draws = [posterior.centre] if posterior.estimates else list(posterior.representatives(_PARAMETER_DRAWS))
    starts, ends = _typical_pairs(cells, distances / model.layout.cell)
    curves = []
    for scores in draws:
        semivariances = model.semivariance(inferred.space.values(scores), starts, ends)
        curves.append(semivariances.reshape(len(distances), -1).mean(axis=1))
    return np.array(curves)


def _typical_pairs(cells: Array, distances: Array) -> tuple[Array, Array]:
    """Pairs of places at exactly each of the ``distances``, in the directions of real pairs about so far.

    Returns the two ends of the pairs, each as pair × coordinate. The distances have equal runs of pairs.
    """
    places = np.unique(cells, axis=0)
    places = places[sample_indices(len(places), _PAIRED_PLACES)]
    first, second = np.triu_indices(len(places), 1)
    offsets = places[second] - places[first]
    pair_distances = np.linalg.norm(offsets, axis=1)

    # Each distance takes the pairs on either side of it, and at most a tenth of them all.
    order = np.argsort(pair_distances)
    count = min(_PAIRS_PER_DISTANCE, max(len(order) // 10, 1))
    middle_ranks = np.searchsorted(pair_distances[order], distances)
    first_ranks = np.clip(middle_ranks - count // 2, 0, len(order) - count)
    pairs = order[first_ranks[:, None] + np.arange(count)]

    starts = places[first[pairs]]
    stretches = distances[:, None] / pair_distances[pairs]
    ends = starts + offsets[pairs] * stretches[..., None]
    return starts.reshape(-1, cells.shape[1]), ends.reshape(-1, cells.shape[1])
