"""Scores a fit to Gaussian data on values that were left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..likelihoods.censored import draw_truncated
from ..likelihoods.transforms import Transform
from ..model.candidate import Candidate
from ..model.domain import Inferred, Surface
from ..model.observations import Observations
from ..progress import Monitor
from ..results.fit import Fit
from ..results.predictions import NormalPrediction
from ..results.scores import Scores
from ..solvers.algebra import Moments

_DRAWN = (
    "A censored value is scored as one draw from its prediction within its range, which keeps the "
    "coverage fair."
)


def validate(
    fit: Fit,
    observations: Observations,
    transform: Transform,
    fitted: tuple[Candidate, Inferred, Surface],
    monitor: Monitor,
) -> tuple[Fit, Array, Array]:
    """The fit with its scores, the sites that were scored, and their z-scores."""
    chosen, inferred, surface = fitted
    left_out = surface.left_out(monitor)
    if left_out is None:
        return fit, np.zeros(0, dtype=int), np.zeros(0)
    (sites, predicted), notes = left_out, [surface.validation_note()]
    values = observations.values[sites]
    latent = transform.link.to_latent(values)
    if observations.bounds is not None and chosen.data is not None:
        rows, hidden = np.cumsum(observations.observed)[sites] - 1, observations.censored[sites]
        added = (inferred.gaussian.data.variance - chosen.data.variance)[rows]
        predicted = Moments(
            predicted.mean, np.maximum(predicted.variance - added, 1e-12 * predicted.variance)
        )
        ends, sd = (
            transform.bounds(*observations.bounds[:, sites[hidden]]),
            np.sqrt(predicted.variance[hidden]),
        )
        latent[hidden] = draw_truncated(predicted.mean[hidden], sd, *ends, np.random.default_rng(0))
        values, notes = np.where(hidden, transform.link.to_data(latent), values), [*notes, _DRAWN]
    scores = Scores.of(NormalPrediction.of_surface(predicted, transform.link, 0.0, "observation"), values)
    z = (latent - predicted.mean) / np.sqrt(predicted.variance + 1e-300)
    return replace(fit, validation=scores, validation_note=" ".join(filter(None, notes))), sites, z
