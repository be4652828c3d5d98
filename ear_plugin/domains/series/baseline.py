"""The naive prediction that a model over time should beat: the mean for the season."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...model.observations import Observations
from ...results.validation import Baseline
from .time_steps import TimeSteps


def seasonal_baseline(
    observations: Observations, sites: Array, steps: TimeSteps, are_stations: bool
) -> Baseline:
    """Predict the values at some ``sites`` by a mean, plus the cycle that all places share.

    A station is held out whole, so its mean is that of the other stations. Any other place keeps the mean of
    its own other values, if it has any. Values with an exposure are averaged as rates.
    """
    time_count = len(steps.times)
    exposure = 1.0 if observations.exposure is None else observations.exposure
    weights = np.where(observations.observed, exposure, 0).reshape(time_count, -1)
    values = np.where(observations.observed, observations.values, 0).reshape(time_count, -1)
    place_weights = weights.sum(axis=0)
    place_totals = values.sum(axis=0)
    waves = steps.regressors[:, 2:]
    cycle = _shared_cycle(values, weights, place_totals / np.maximum(place_weights, 1e-300), waves)

    times, places = np.divmod(sites, weights.shape[1])
    site_weights = weights[times, places]
    means = (values.sum() - place_totals[places]) / (weights.sum() - place_weights[places])
    statistic = "seasonal mean" if waves.size else "mean"
    if are_stations:
        name = f"the {statistic} of the other stations"
    else:
        name = f"the {statistic} of each place"
        other_weights = place_weights[places] - site_weights
        other_totals = place_totals[places] - values[times, places]
        has_other_values = other_weights > 1e-9 * site_weights
        means[has_other_values] = other_totals[has_other_values] / other_weights[has_other_values]

    predicted = site_weights * (means + cycle[times])
    if observations.family is not None:
        predicted = np.maximum(predicted, 0)
    return Baseline(name, predicted)


def _shared_cycle(values: Array, weights: Array, place_means: Array, waves: Array) -> Array:
    """The cycle at each time, by a weighted regression of the mean anomaly on the ``waves``.

    ``values`` and ``weights`` are time × place, and zero in the gaps.
    """
    if not waves.size:
        return np.zeros(len(waves))
    time_weights = weights.sum(axis=1)
    anomalies = (values.sum(axis=1) - weights @ place_means) / np.maximum(time_weights, 1e-300)
    root_weights = np.sqrt(time_weights)
    return waves @ np.linalg.lstsq(root_weights[:, None] * waves, root_weights * anomalies, rcond=None)[0]
