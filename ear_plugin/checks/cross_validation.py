"""Cross-validation: scores a fit on values that were left out, under the parameters fitted to all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import ALL, Array, spread_evenly
from ..fitting.candidate import CandidateModel
from ..fitting.domain import Domain, InferenceResult, Surface
from ..fitting.fitted import FittedModel
from ..fitting.propagation import ExpectationPropagation, cavity_at
from ..likelihoods.censored import draw_truncated
from ..likelihoods.transforms import Transform
from ..linalg.moments import Moments
from ..model.observations import Observations
from ..progress import Monitor
from ..results.fit import Fit
from ..results.scores import Scores
from ..results.validation import Validation

_DRAWN = (
    "A censored value is scored as one draw from its prediction within its range, which keeps the "
    "coverage fair."
)
_SCORED_COUNTS = 3000
"""Each is scored on draws of its own. So many give a coverage to 0.4%."""
_DRAWS = 400
"""Of each held-out count. Ten of them then lie beyond either limit of its 95% interval."""


class HeldOutValues(NamedTuple):
    """Gaussian ``values`` at some ``sites``, with their latent predictions and their z-scores."""

    sites: Array
    values: Array
    predicted: Moments
    z: Array


@dataclass(frozen=True, eq=False)
class Validator:
    """Predicts the data of one linear predictor from the rest of them."""

    candidate: CandidateModel
    inferred: InferenceResult
    surface: Surface

    def measurements(
        self, observations: Observations, transform: Transform, monitor: Monitor
    ) -> HeldOutValues | None:
        """None if the solver cannot leave values out."""
        left_out = self.surface.left_out(monitor)
        if left_out is None:
            return None
        sites, predicted = left_out
        values = observations.values[sites]
        latent = transform.link.to_latent(values)
        if observations.bounds is not None and self.candidate.data is not None:
            rows = np.cumsum(observations.observed)[sites] - 1
            is_censored = observations.censored[sites]
            # The solver saw each censored value with an error of its own, which a new value would not have.
            added = (self.inferred.gaussian.data.variance - self.candidate.data.variance)[rows]
            variance = np.maximum(predicted.variance - added, 1e-12 * predicted.variance)
            predicted = Moments(predicted.mean, variance)
            ends = transform.bounds(*observations.bounds[:, sites[is_censored]])
            latent[is_censored] = draw_truncated(
                predicted.mean[is_censored], np.sqrt(variance[is_censored]), *ends, np.random.default_rng(0)
            )
            values = np.where(is_censored, transform.link.to_data(latent), values)
        return HeldOutValues(
            sites, values, predicted, (latent - predicted.mean) / np.sqrt(predicted.variance + 1e-300)
        )

    def latent(self, sites: Array, monitor: Monitor) -> Moments:
        """For a non-Gaussian family: η with its independent effect at some sites, without their own data."""
        own = self.surface.left_out_latent(sites, monitor)
        is_seen = self.candidate.eta.observed[sites]
        if own is not None and np.isfinite(own.mean[~is_seen]).any():
            return own
        found = own or self._cavities(sites[is_seen], monitor).scattered(is_seen)
        if not is_seen.all():
            # These are a hurdle's zeros, which its model of the abundance never saw.
            unseen = self._unseen(sites[~is_seen], monitor.silent())
            found.mean[~is_seen] = unseen.mean
            found.variance[~is_seen] = unseen.variance
        return found

    def _cavities(self, sites: Array, monitor: Monitor) -> Moments:
        rows = np.cumsum(self.candidate.eta.observed)[sites] - 1
        centre = self.inferred.posterior.centre
        problem = self.inferred.problem
        if problem is None:
            # η was sampled, and its draws cannot forget one datum. Expectation propagation can.
            return ExpectationPropagation.settle(self.candidate, monitor, held=centre).left_out(rows)
        return cavity_at(self.candidate, problem, problem.condition(centre), rows, monitor)

    def _unseen(self, sites: Array, monitor: Monitor) -> Moments:
        mapped = self.surface.at_sites(sites, monitor)
        if mapped is None:
            raise TypeError("A surface of counts must give η at its own sites.")
        latent, noise = mapped
        if not isinstance(latent, Moments):
            return Moments(latent.mean(axis=0), latent.var(axis=0) + noise)
        components = latent.reshape(np.atleast_2d(latent.mean).shape)
        return Moments.mix(components[row] for row in range(len(components.mean))).plus(variance=noise)


def _with_scores(fitted: FittedModel[Surface], domain: Domain[Surface], sites: Array, scores: Scores) -> Fit:
    data = fitted.observations
    baseline = domain.baseline(data, sites)
    validation = Validation.of_ordinary(
        scores,
        replace(baseline, predicted=data.unit * baseline.predicted),
        int(data.observed.sum()),
        method=domain.validation_method,
        independent_count=domain.independent_count(sites),
    )
    notes = [fitted.parts[0].surface.validation_note()]
    if data.censored.any():
        notes.append(_DRAWN)
    return replace(fitted.fit, validation=validation, validation_note=" ".join(filter(None, notes)))


def score_measurements(fitted: FittedModel[Surface], domain: Domain[Surface], held_out: HeldOutValues) -> Fit:
    """The fit with its scores, in the units of the data."""
    prediction = fitted.prediction([held_out.predicted], "observation", noises=[0.0])
    return _with_scores(fitted, domain, held_out.sites, Scores.of(prediction, held_out.values))


def held_out_latents(
    observations: Observations, domain: Domain[Surface], validators: list[Validator], monitor: Monitor
) -> tuple[Array, list[Moments]]:
    """Some observed sites of a non-Gaussian family, and each part's η there without their own data."""
    sites = np.sort(domain.typical_sites(observations.observed, _SCORED_COUNTS))
    latents = [one.latent(sites, monitor) for one in validators]
    is_predicted = np.isfinite(sum(one.mean + one.variance for one in latents))
    return sites[is_predicted], [one[is_predicted] for one in latents]


def score_counts(
    fitted: FittedModel[Surface], domain: Domain[Surface], sites: Array, latents: list[Moments]
) -> Fit:
    """The fit with its scores. They are in the units of the values, and so of counts and not of rates."""
    data = fitted.observations
    if not len(sites):
        return fitted.fit
    exposure = np.asarray(data.exposure)[sites]
    noises = [0.0] * len(latents)
    rng = np.random.default_rng(0)
    draws = exposure * np.ones((_DRAWS, 1))
    for part, estimate in enumerate(fitted.estimates(latents, noises)):
        eta = estimate.draws(ALL, seed=part, size=_DRAWS)
        k = estimate.hyperparameter[spread_evenly(len(estimate.hyperparameter), _DRAWS)]
        # Each part is drawn over the exposure, and their product must be so only once.
        draws = draws * estimate.observe(rng, exposure, eta, k) * (exposure if part else 1)
    values = np.where(data.censored[sites], _within_range(draws, data.ranges(sites), rng), data.values[sites])
    rates = fitted.prediction(latents, "surface", noises=noises, exposure=exposure).mean
    scores = Scores.of_draws(draws, values, rates * exposure / data.rate_per, rng)
    return _with_scores(fitted, domain, sites, scores.times(np.full(len(sites), data.unit)))


def _within_range(draws: Array, ranges: Array, rng: np.random.Generator) -> Array:
    """For each column, one of its draws that lies within the range, or else the end nearest to them."""
    lower, upper = ranges
    is_within = (draws > lower - 1e-9) & (draws < upper + 1e-9)
    chosen = np.argmax(is_within + rng.random(draws.shape) / 2, axis=0)
    return np.clip(draws[chosen, np.arange(draws.shape[1])], lower, upper)
