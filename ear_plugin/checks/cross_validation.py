"""Cross-validation. Each held-out value is predicted from the rest, under the parameters fitted to all."""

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

_CENSORING_NOTE = (
    "A censored value is scored as one draw from its prediction within its range, which keeps the "
    "coverage fair."
)
_MOST_NON_GAUSSIAN = 3000
"""The most non-Gaussian values to score, as each needs draws of its own. So many give a coverage to 0.4%."""
_DRAWS = 400
"""The number of draws of each of those. Ten of them then lie beyond either limit of its 95% interval."""


def rows_among(observed: Array, sites: Array) -> Array:
    """Convert the indices of some observed ``sites`` to their positions among all those ``observed``."""
    return np.cumsum(observed)[sites] - 1


class HeldOutValues(NamedTuple):
    """Held-out Gaussian ``values`` at some ``sites``, with their predictions and their z-scores.

    The values are on the scale of the data. ``predicted`` is on the latent scale, and includes the noise.
    """

    sites: Array
    values: Array
    predicted: Moments
    z: Array


@dataclass(frozen=True, eq=False)
class Validator:
    """Predicts each observation of one linear predictor from the rest of them."""

    candidate: CandidateModel
    inferred: InferenceResult
    surface: Surface

    def held_out_values(
        self, observations: Observations, transform: Transform, monitor: Monitor
    ) -> HeldOutValues | None:
        """Cross-validate Gaussian data. The result is None if the solver cannot hold values out.

        A censored value is replaced by one draw from its prediction within its range.
        """
        left_out = self.surface.left_out(monitor)
        if left_out is None:
            return None
        sites, predicted = left_out
        values = observations.values[sites]
        latent = transform.link.to_latent(values)
        if observations.bounds is not None and self.candidate.data is not None:
            # The solver saw each censored value as a pseudo-observation with an extra error, which a new
            # value would not have.
            rows = rows_among(observations.observed, sites)
            extra_variance = (self.inferred.gaussian.data.variance - self.candidate.data.variance)[rows]
            variance = np.maximum(predicted.variance - extra_variance, 1e-12 * predicted.variance)
            predicted = Moments(predicted.mean, variance)

            is_censored = observations.censored[sites]
            lower, upper = transform.bounds(*observations.bounds[:, sites[is_censored]])
            sds = np.sqrt(variance[is_censored])
            rng = np.random.default_rng(0)
            latent[is_censored] = draw_truncated(predicted.mean[is_censored], sds, lower, upper, rng)
            values = np.where(is_censored, transform.link.to_data(latent), values)
        z = (latent - predicted.mean) / np.sqrt(predicted.variance + 1e-300)
        return HeldOutValues(sites, values, predicted, z)

    def held_out_latent(self, sites: Array, monitor: Monitor) -> Moments:
        """For non-Gaussian data: η with its independent effect at some sites, each without its own value.

        The sites may include a hurdle's zeros, to which its model of the abundance was never fitted.
        """
        latent = self.surface.left_out_latent(sites, monitor)
        was_fitted = self.candidate.eta.observed[sites]
        if latent is None:
            latent = self._cavities(sites[was_fitted], monitor).scattered(was_fitted)
        elif np.isfinite(latent.mean[~was_fitted]).any():
            # The surface has predicted the zeros too.
            return latent
        if not was_fitted.all():
            at_zeros = self._at_unfitted_sites(sites[~was_fitted], monitor.silent())
            latent.mean[~was_fitted] = at_zeros.mean
            latent.variance[~was_fitted] = at_zeros.variance
        return latent

    def _cavities(self, sites: Array, monitor: Monitor) -> Moments:
        """η at some fitted sites, each given all the other data, at the centre of the posterior."""
        rows = rows_among(self.candidate.eta.observed, sites)
        centre = self.inferred.posterior.centre
        problem = self.inferred.problem
        if problem is None:
            # η was sampled, and one value cannot be taken out of its draws. Expectation propagation can.
            return ExpectationPropagation.settle(self.candidate, monitor, held=centre).left_out(rows)
        return cavity_at(self.candidate, problem, problem.condition(centre), rows, monitor)

    def _at_unfitted_sites(self, sites: Array, monitor: Monitor) -> Moments:
        """The ordinary posterior of η, with its independent effect, at sites with no data to hold out."""
        mapped = self.surface.at_sites(sites, monitor)
        if mapped is None:
            raise TypeError("A surface of counts must give η at its own sites.")
        latent, noise = mapped
        if not isinstance(latent, Moments):
            return Moments(latent.mean(axis=0), latent.var(axis=0) + noise)
        components = latent.reshape(np.atleast_2d(latent.mean).shape)
        mixture = Moments.mix(components[row] for row in range(len(components.mean)))
        return mixture.plus(variance=noise)


def _with_scores(fitted: FittedModel[Surface], domain: Domain[Surface], sites: Array, scores: Scores) -> Fit:
    """The fit with a ``Validation``, which sets the ``scores`` at some sites beside the domain's baseline."""
    observations = fitted.observations
    baseline = domain.baseline(observations, sites)
    validation = Validation.before_outliers(
        scores,
        replace(baseline, predicted=observations.unit * baseline.predicted),
        population=int(observations.observed.sum()),
        method=domain.validation_method,
        independent_count=domain.independent_count(sites),
    )
    notes = [fitted.parts[0].surface.validation_note()]
    if observations.censored.any():
        notes.append(_CENSORING_NOTE)
    return replace(fitted.fit, validation=validation, validation_note=" ".join(filter(None, notes)))


def score_gaussian(fitted: FittedModel[Surface], domain: Domain[Surface], held_out: HeldOutValues) -> Fit:
    """The fit of Gaussian data with its scores in cross-validation, in the units of the data."""
    # The held-out predictions already include the noise.
    prediction = fitted.prediction([held_out.predicted], "observation", noises=[0.0])
    return _with_scores(fitted, domain, held_out.sites, Scores.of(prediction, held_out.values))


def held_out_latents(
    observations: Observations, domain: Domain[Surface], validators: list[Validator], monitor: Monitor
) -> tuple[Array, list[Moments]]:
    """Pick non-Gaussian values to hold out. Returns their sites, and each part's prediction of η there.

    A site that some part could not predict is dropped.
    """
    sites = np.sort(domain.typical_sites(observations.observed, _MOST_NON_GAUSSIAN))
    latents = [validator.held_out_latent(sites, monitor) for validator in validators]
    is_predicted = np.isfinite(sum(latent.mean + latent.variance for latent in latents))
    return sites[is_predicted], [latent[is_predicted] for latent in latents]


def score_non_gaussian(
    fitted: FittedModel[Surface], domain: Domain[Surface], sites: Array, latents: list[Moments]
) -> Fit:
    """The fit of non-Gaussian data with its scores in cross-validation, from ``held_out_latents``.

    The scores are in the units of the values, and so are of counts and not of rates.
    """
    if not len(sites):
        return fitted.fit
    observations = fitted.observations
    exposure = np.asarray(observations.exposure)[sites]
    # The held-out η already includes its independent effect.
    noises = [0.0] * len(latents)
    rng = np.random.default_rng(0)

    draws = exposure * np.ones((_DRAWS, 1))
    for index, estimate in enumerate(fitted.estimates(latents, noises)):
        eta = estimate.draws(ALL, seed=index, size=_DRAWS)
        k = estimate.hyperparameter[spread_evenly(len(estimate.hyperparameter), _DRAWS)]
        draws = draws * estimate.observe(rng, exposure, eta, k)
        if index > 0:
            # Each part of a hurdle is divided by the exposure, and the first factor undid that only once.
            draws = draws * exposure

    imputed = _pick_within_range(draws, observations.ranges(sites), rng)
    values = np.where(observations.censored[sites], imputed, observations.values[sites])
    rates = fitted.prediction(latents, "surface", noises=noises, exposure=exposure).mean
    means = rates * exposure / observations.rate_per
    scores = Scores.of_draws(draws, values, means, rng)
    return _with_scores(fitted, domain, sites, scores.times(np.full(len(sites), observations.unit)))


def _pick_within_range(draws: Array, ranges: Array, rng: np.random.Generator) -> Array:
    """For each column, a random one of its draws that lie within its range, or else a draw clipped to it."""
    lower, upper = ranges
    is_within = (draws > lower - 1e-9) & (draws < upper + 1e-9)
    # Any draw within the range outranks all those outside it, and the random part breaks the ties.
    priorities = is_within + rng.random(draws.shape) / 2
    picked = draws[np.argmax(priorities, axis=0), np.arange(draws.shape[1])]
    return np.clip(picked, lower, upper)
