"""The parameters of the model over time, with default priors that are scaled to the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, spread_evenly
from ...inference import priors
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from .stack import Places
from .time_steps import TimeSteps

_SAMPLED_PLACES = 5000
_LEAST_SHARE = 0.05
"""No scale is less than this share of the SD that it is a part of."""


class PriorScales(NamedTuple):
    """The SDs of the data, on the scale of η, in units of which the default priors are set."""

    between_places: float
    within_places: float
    """The SD over time, once any shared cycle is removed."""
    with_cycles: float
    """The SD over time, including the cycles."""


NON_GAUSSIAN_SCALES = PriorScales(between_places=1.0, within_places=0.4, with_cycles=0.5)
"""On a log scale, rates commonly differ by a factor of e between places and by a half over time."""


def gaussian_scales(response: Array, observed: Array, steps: TimeSteps) -> PriorScales:
    """Measure the scales of a ``response``, which has a value for each of the flat ``observed`` entries."""
    time_count = len(steps.times)
    values = response if observed.all() else Moments.exact(response).scattered(observed).mean
    places = np.flatnonzero(observed.reshape(time_count, -1).any(axis=0))
    sample = values.reshape(time_count, -1)[:, places[spread_evenly(len(places), _SAMPLED_PLACES)]]
    place_means = np.nanmean(sample, axis=0)
    anomalies = sample - place_means

    # An SD of zero gives way to the next wider one.
    total = float(np.nanstd(sample)) or float(response.std())
    with_cycles = float(np.nanstd(anomalies)) or total
    between_places = max(float(place_means.std()), _LEAST_SHARE * total)
    within_places = with_cycles
    if steps.cycles:
        within_places = max(_sd_without_cycles(anomalies, steps), _LEAST_SHARE * with_cycles)
    return PriorScales(between_places, within_places, with_cycles)


def _sd_without_cycles(anomalies: Array, steps: TimeSteps) -> float:
    """The SD of ``anomalies`` of time × place, less the cycles of a ridge regression of their mean."""
    has_values = ~np.isnan(anomalies).all(axis=1)
    regressors = steps.regressors[has_values]
    anomalies = anomalies[has_values]
    # Each wave has a penalty of 1. The line has only enough to keep the equations solvable.
    is_wave = np.arange(regressors.shape[1]) >= 2
    ridge = np.diag(is_wave.astype(float)) + 1e-9 * np.diag((regressors**2).sum(axis=0))
    mean_anomalies = np.nanmean(anomalies, axis=1)
    coefficients = np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ mean_anomalies)
    cycles = regressors[:, 2:] @ coefficients[2:]
    return float(np.nanstd(anomalies - cycles[:, None]))


def declare_parameters(
    space: ParameterSpace,
    scales: PriorScales,
    steps: TimeSteps,
    places: Places,
    *,
    has_slope_field: bool,
    has_noise: bool,
) -> None:
    """Add the parameters of the fields, the noise, the walk and the cycles. ``docs/models.md`` lists them."""
    within = scales.within_places
    # The slopes' prior lets them explain half of the SD within places.
    slope_scale = within / 2 / float(steps.times.std())
    scales_by_prefix = {"level_": scales.between_places, "trend_": slope_scale, "": within}
    if not has_slope_field:
        del scales_by_prefix["trend_"]
    for prefix, scale in scales_by_prefix.items():
        space.add(prefix + "spatial_sd", priors.exponential(scale), start=-0.4)
    if has_noise:
        space.add("noise_sd", priors.halfnormal(0.7 * within), start=0.4)
    space.add("autocorrelation", priors.uniform(0, 1), bounds=(0, 1))
    places.declare(space, list(scales_by_prefix), within)

    if steps.walk:
        space.add("walk_sd", priors.exponential(within / 2))
    if steps.cycles:
        # So wide that part of a cycle can mimic the whole of a short record's slope.
        space.add_constant("cycle_sd", 3 * scales.with_cycles)
        season_scale = scales.with_cycles / 3
        space.add("season_spatial_sd", priors.exponential(season_scale), start=-0.4)
        places.declare_season(space, season_scale)
    if any(cycle.harmonics > 1 for cycle in steps.cycles):
        # With 95% from 0.55 to 2.6: from a sharp peak to a nearly pure wave.
        space.add("season_decay", priors.lognormal(np.log(1.2), 0.4))
    if has_slope_field:
        places.declare_own_trend(space, slope_scale)
