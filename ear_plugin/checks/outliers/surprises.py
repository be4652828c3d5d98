"""Each value set beside its prediction from the others, by the model at one set of parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...fitting.candidate import CandidateModel
from ...fitting.domain import Model, Surface
from ...fitting.propagation import ExpectationPropagation
from ...likelihoods.non_gaussian import NonGaussianData
from ...likelihoods.transforms import Transform
from ...linalg.moments import Moments
from ...model.settings import Settings
from ...results.rates import Estimate


class Surprises(NamedTuple):
    """For some sites. ``predicted`` is a value on the scale of the data, not a rate."""

    predicted: Array
    z: Array


def _rows(observed: Array, sites: Array) -> Array:
    return np.cumsum(observed)[sites] - 1


def of_measurements(
    model: Model[Surface],
    transform: Transform,
    muted: Array,
    sites: Array,
    settings: Settings,
    held: Array | None = None,
) -> Surprises:
    """The values marked ``muted`` inform nothing.

    The parameters are at their mode, or at the ``held`` scores.
    """
    observations, eta = model.observations.under(transform), model.linear_predictor(None)
    data, censored = observations.muting(muted).on_scale(transform)
    candidate = CandidateModel.declare(model.domain, eta, data, settings, censored)
    found = ExpectationPropagation.settle(candidate, settings.monitor, held=held).left_out(
        _rows(eta.observed, sites)
    )
    sd, ends = np.sqrt(found.variance), observations.ranges(sites)
    with np.errstate(invalid="ignore"):
        lower, upper = np.where(
            observations.censored[sites], transform.bounds(*ends), transform.link.to_latent(ends)
        )
    # A censored value is as surprising as the nearest point of its range.
    return Surprises(
        transform.link.moments(found.mean, sd)[0], (np.clip(found.mean, lower, upper) - found.mean) / sd
    )


def of_counts(
    model: Model[Surface],
    parts: Sequence[tuple[NonGaussianData, Settings, Array | None]],
    muted: Array,
    sites: Array,
) -> Surprises:
    """Each part comes with its settings and any scores to hold.

    A value's z is from the last part that sees it.
    """
    exposure, observed = np.asarray(model.observations.exposure), model.observations.observed
    predicted, z = np.ones(len(sites)), np.full(len(sites), np.nan)
    for counts, settings, held in parts:
        eta = model.linear_predictor(counts.muted(muted | (observed & ~counts.observed), exposure))
        found = ExpectationPropagation.settle(
            CandidateModel.declare(model.domain, eta, None, settings), settings.monitor, held=held
        )
        cavity, k = (
            found.left_out(_rows(observed, sites)),
            counts.hyperparameter(found.problem.space.values(found.mode.position)),
        )
        estimate = Estimate(counts.family, Moments(cavity.mean, cavity.variance), k)
        predicted *= exposure[sites] * estimate.moments(slice(None), exposure[sites], False)[0]
        seen = counts.observed[sites]
        z[seen] = counts.at(_rows(counts.observed, sites[seen])).surprise(
            cavity.mean[seen], cavity.variance[seen], k
        )
    return Surprises(model.observations.unit * predicted, z)


def for_screening(settings: Settings) -> Settings:
    """A rough fit under the default method does for judging values."""
    return replace(settings, inference="auto", monitor=settings.monitor.silent())
