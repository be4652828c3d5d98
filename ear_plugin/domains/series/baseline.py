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
    its own other values. Counts are averaged as rates.
    """
    shape = (len(steps.times), -1)
    weights = np.where(
        observations.observed, 1.0 if observations.exposure is None else observations.exposure, 0
    )
    weights = weights.reshape(shape)
    amounts = np.where(observations.observed, observations.values, 0).reshape(shape)
    place_weights = weights.sum(axis=0)
    place_amounts = amounts.sum(axis=0)
    place_means = place_amounts / np.maximum(place_weights, 1e-300)

    # The cycle is a weighted regression of the mean anomaly at each time on the waves.
    time_weights = weights.sum(axis=1)
    anomalies = (amounts.sum(axis=1) - weights @ place_means) / np.maximum(time_weights, 1e-300)
    waves = steps.lines[:, 2:]
    cycle = np.zeros(len(waves))
    if waves.size:
        roots = np.sqrt(time_weights)
        cycle = waves @ np.linalg.lstsq(roots[:, None] * waves, roots * anomalies, rcond=None)[0]

    times, places = np.divmod(sites, weights.shape[1])
    own_weights = weights[times, places]
    means = (amounts.sum() - place_amounts[places]) / (weights.sum() - place_weights[places])
    kind = "seasonal mean" if waves.size else "mean"
    name = f"the {kind} of the other stations"
    if not are_stations:
        other_weights = place_weights[places] - own_weights
        has_others = other_weights > 1e-9 * own_weights
        other_amounts = place_amounts[places] - amounts[times, places]
        means[has_others] = other_amounts[has_others] / other_weights[has_others]
        name = f"the {kind} of each place"
    predicted = own_weights * (means + cycle[times])
    return Baseline(name, predicted if observations.family is None else np.maximum(predicted, 0))
