"""How surprising each value is beside its prediction from the others, at one set of parameter values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import ALL, Array
from ...fitting.candidate import CandidateModel
from ...fitting.domain import Model, Surface
from ...fitting.propagation import ExpectationPropagation
from ...likelihoods.non_gaussian import NonGaussianData
from ...likelihoods.transforms import Transform
from ...linalg.moments import Moments
from ...model.settings import Settings
from ...results.rates import LatentPosterior
from ..cross_validation import rows_among


class Surprises(NamedTuple):
    """The leave-one-out predictive mean at some sites, and the z-score of each site's value.

    ``predicted`` is on the scale of the data, so it is a count and not a rate.
    """

    predicted: Array
    z: Array

    def scattered(self, where: Array, size: int) -> Surprises:
        """Place these at the index or mask ``where`` in arrays of this ``size``, with NaN elsewhere."""
        predicted, z = np.full((2, size), np.nan)
        predicted[where] = self.predicted
        z[where] = self.z
        return Surprises(predicted, z)


class NonGaussianPart(NamedTuple):
    """The data and the settings of one linear predictor, with any scores at which to hold its parameters."""

    data: NonGaussianData
    settings: Settings
    held_scores: Array | None = None


def of_gaussian(
    model: Model[Surface],
    transform: Transform,
    is_muted: Array,
    sites: Array,
    settings: Settings,
    held_scores: Array | None = None,
) -> Surprises:
    """Predict the Gaussian values at some ``sites``, each from all the others that are not muted.

    ``is_muted`` covers every site of the domain. The parameters are at their mode, or at the ``held_scores``.
    """
    observations = model.observations.under(transform)
    eta = model.linear_predictor(None)
    data, censored = observations.muted(is_muted).on_scale(transform)
    candidate = CandidateModel.declare(model.domain, eta, data, settings, censored)
    propagation = ExpectationPropagation.settle(candidate, settings.monitor, held=held_scores)
    cavity = propagation.left_out(rows_among(eta.observed, sites))
    sd = np.sqrt(cavity.variance)
    predicted, _ = transform.link.moments(cavity.mean, sd)

    ends = observations.ranges(sites)
    is_censored = observations.censored[sites]
    with np.errstate(invalid="ignore"):
        lower, upper = np.where(is_censored, transform.bounds(*ends), transform.link.to_latent(ends))
    # A censored value is as surprising as the nearest point of its range.
    nearest = np.clip(cavity.mean, lower, upper)
    return Surprises(predicted, (nearest - cavity.mean) / sd)


def of_non_gaussian(
    model: Model[Surface], parts: Sequence[NonGaussianPart], is_muted: Array, sites: Array
) -> Surprises:
    """Predict the non-Gaussian values at some ``sites``, each from all the others that are not muted.

    ``is_muted`` covers every site of the domain. The prediction is the product of those of the ``parts``. A
    z-score is the signed root of the deviance, in the last part that is fitted to that value.
    """
    observations = model.observations
    exposure = np.asarray(observations.exposure)
    site_exposure = exposure[sites]
    predicted = np.ones(len(sites))
    z = np.full(len(sites), np.nan)
    for data, settings, held_scores in parts:
        # A hurdle's abundance is not fitted to the zeros. They join it muted, so that it predicts them too.
        is_outside_part = observations.observed & ~data.observed
        eta = model.linear_predictor(data.muted(is_muted | is_outside_part, exposure))
        candidate = CandidateModel.declare(model.domain, eta, None, settings)
        propagation = ExpectationPropagation.settle(candidate, settings.monitor, held=held_scores)
        cavity = propagation.left_out(rows_among(observations.observed, sites))
        k = data.hyperparameter(propagation.problem.space.values(propagation.mode.position))

        estimate = LatentPosterior(data.family, Moments(cavity.mean, cavity.variance), k)
        mean_rates, _ = estimate.moments(ALL, site_exposure, observation=False)
        predicted *= site_exposure * mean_rates

        is_in_part = data.observed[sites]
        at_sites = data.at(rows_among(data.observed, sites[is_in_part]))
        z[is_in_part] = at_sites.surprise(cavity.mean[is_in_part], cavity.variance[is_in_part], k)
    return Surprises(observations.unit * predicted, z)


def for_screening(settings: Settings) -> Settings:
    """The settings for judging values. A rough fit under the default method will do, with no progress."""
    return replace(settings, inference="auto", monitor=settings.monitor.silent())
