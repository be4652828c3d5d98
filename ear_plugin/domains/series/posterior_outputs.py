"""The posterior of the outputs at the places of the data, averaged over the parameters."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, slices
from ...fitting.domain import InferenceResult, with_iid_effect
from ...likelihoods.non_gaussian import NonGaussianData
from ...linalg.moments import Moments
from ...model.design import Design
from ...progress import Monitor
from ...results.rates import match_tilted_moments
from .layout import LEVEL
from .smoothing import Smoother
from .stack import Stack

_SOLVED_ENTRIES = 4e6
"""Entries × sets of parameter values. So many are solved within a few seconds."""
_COST_OF_GAPS = 10
"""A stack with free entries costs about this many solves of a complete one."""
_FEWEST_DRAWS = 4
"""If fewer sets of parameter values are affordable, the centre of their posterior is used alone."""
_MOST_DRAWS = 16
_TILTED_AT_ONCE = 2**15


def representative_smoothers(inferred: InferenceResult, monitor: Monitor) -> list[Smoother]:
    """The smoother at the central parameters and then, if the stack is small, at representative draws."""
    stack = inferred.gaussian.solver.as_a(Stack)
    posterior = inferred.posterior
    cost = _COST_OF_GAPS if stack.errors.free_count else 1
    draw_count = int(min(_SOLVED_ENTRIES / stack.observed.size / cost, _MOST_DRAWS))

    def smoother_at(scores: Array) -> Smoother:
        return Smoother.at(stack, inferred.design, inferred.space.values(scores), monitor)

    central = inferred.at_centre
    if not isinstance(central, Smoother):
        central = smoother_at(posterior.centre)
    if draw_count < _FEWEST_DRAWS or not posterior.pooled.std(axis=0).any():
        return [central]
    return [central, *map(smoother_at, posterior.representatives(draw_count))]


def mixed_outputs(
    smoothers: list[Smoother],
    design: Design,
    matrix: Array,
    forecast_times: Array,
    seed: int,
    monitor: Monitor,
) -> Moments:
    """The outputs as output × place, mixed over the draws among the ``representative_smoothers``.

    ``matrix`` is X, as output × covariate × place. The variance that the gaps add is expensive, so it is
    found only for the central parameters.
    """
    central = smoothers[0]
    gap_variance = central.gap_variance(forecast_times, matrix, seed, monitor)

    def outputs_of(smoother: Smoother) -> Moments:
        outputs = smoother.outputs(forecast_times, matrix, monitor.silent())
        outputs.mean[:] += design.prior_mean @ matrix
        # An output that lacks a covariate has no result.
        outputs.variance[:] += np.where(np.isnan(matrix.sum(axis=1)), np.nan, gap_variance)
        outputs.variance[:] += design.extrapolation_variance(matrix.transpose(0, 2, 1))
        return outputs

    return Moments.mix(map(outputs_of, monitor.each(smoothers[1:] or [central])))


def non_gaussian_outputs(
    smooth: Moments, data: NonGaussianData, central: Smoother, inferred: InferenceResult, monitor: Monitor
) -> Moments:
    """Add each entry's independent effect and its skewness to the ``smooth`` outputs of non-Gaussian data.

    After a run of zero counts, the posterior of η is wide below and cut off above. A normal distribution in
    its place would invent cases. So each observed entry takes its skewness and its mean rate from the tilted
    distribution, which is its cavity times its own likelihood.
    """
    time_count = len(central.stack.columns)
    pseudo_observations = inferred.gaussian.data
    observed = data.observed.reshape(time_count, -1)
    past = with_iid_effect(smooth[:time_count], pseudo_observations, observed, inferred.noise)
    mean = np.concatenate([past.mean, smooth.mean[time_count:]])
    variance = np.concatenate([past.variance, smooth.variance[time_count:]])
    # The independent effects of the forecast are unknown.
    variance[time_count:LEVEL] += inferred.noise
    third_cumulant = np.zeros(mean.shape)

    entries = np.flatnonzero(data.observed)
    cavities = central.cavities(entries, pseudo_observations)
    hyperparameter = data.hyperparameter(central.values)
    for batch in monitor.each(slices(len(entries), _TILTED_AT_ONCE)):
        tilted = match_tilted_moments(
            data.at(batch), cavities[batch], variance.flat[entries[batch]], hyperparameter
        )
        mean.flat[entries[batch]] = tilted.mean
        third_cumulant.flat[entries[batch]] = tilted.third
    return Moments(mean, variance, third_cumulant)
