"""``fit_model``: every model, of any family on any domain, goes this way to its fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from ..arrays import Array, Numbers, Rows, spread_evenly
from ..catalogue import UNCERTAINTIES
from ..latent.sampling import KEPT
from ..likelihoods.counts import Counts
from ..likelihoods.transforms import NO_TRANSFORM, Transform, choose_transform
from ..model.candidate import Candidate
from ..model.design import Design
from ..model.domain import AnySurface, Inferred, LinearPredictor, Model
from ..model.observations import Observations
from ..model.settings import Settings
from ..results.fit import Fit
from ..results.predictions import NormalPrediction, Prediction
from ..results.rates import Estimate, RatePrediction
from ..results.scores import Scores
from ..solvers.algebra import Moments
from .criteria import assess, pearson_residuals, with_ratios
from .curves import with_curves
from .hurdle import join_fits, settings_for_each
from .methods import infer


@dataclass(frozen=True, eq=False)
class FittedPart(Generic[AnySurface]):
    """One linear predictor. ``noise`` is the variance that a new observation or a new place adds to it."""

    fit: Fit
    eta: LinearPredictor
    design: Design
    surface: AnySurface
    transform: Transform
    noise: float
    hyperparameter: Array
    """Draws of the family's own parameter, as a column."""


@dataclass(frozen=True, eq=False)
class Fitted(Generic[AnySurface]):
    """A hurdle model has two ``parts``, presence and then abundance. All others have one."""

    fit: Fit
    observations: Observations
    parts: list[FittedPart[AnySurface]]

    def prediction(
        self,
        latents: Sequence[Array | Moments],
        uncertainty: str,
        *,
        noises: Sequence[Numbers] | None = None,
        exposure: Array | None = None,
    ) -> Prediction:
        """On the scale of the data, from each part's η and the variance that is still to be added to it."""
        UNCERTAINTIES.check(uncertainty)
        noises, first = [part.noise for part in self.parts] if noises is None else noises, latents[0]
        if self.observations.exposure is None and isinstance(first, Moments):
            return NormalPrediction.of_surface(first, self.parts[0].transform.link, noises[0], uncertainty)
        exposure = np.asarray(self.observations.exposure) if exposure is None else exposure
        is_new, rates = uncertainty == "observation", self.observations
        return RatePrediction(
            self.estimates(latents, noises), exposure, is_new, rates.rate_per, rates.overall_rate
        )

    def estimates(self, latents: Sequence[Array | Moments], noises: Sequence[Numbers] = ()) -> list[Estimate]:
        return [
            Estimate(part.eta.counts.family, latent, part.hyperparameter, float(np.max(noise, initial=0)))
            for part, latent, noise in zip(self.parts, latents, noises or [part.noise for part in self.parts])
            if part.eta.counts is not None
        ]


def fit_model(model: Model[AnySurface], settings: Settings) -> Fitted[AnySurface]:
    observations = model.observations
    likelihoods: Sequence[Counts | None] = observations.counts.parts() if observations.counts else [None]
    parts = [
        _fit_part(model, counts, own)
        for counts, own in zip(likelihoods, settings_for_each(len(likelihoods), settings))
    ]
    fit = join_fits([part.fit for part in parts]).noting(observations.notes)
    if observations.counts is None:
        facts = {**fit.facts, "Transform": parts[0].transform.label}
        if "AIC" in facts and parts[0].transform is not NO_TRANSFORM:
            facts["AIC"] += ", of the transformed values: compare it only under the same transform"
    else:
        rate = f"{observations.overall_rate:.4g} per {observations.rate_per:,.10g} unit(s) of exposure"
        facts = {"Family": observations.label, **fit.facts, "Overall rate": rate}
    lowest = float(observations.values[observations.rows].min())
    return Fitted(replace(fit, facts=facts, lowest_value=lowest), observations, parts)


def _fit_part(model: Model[AnySurface], counts: Counts | None, settings: Settings) -> FittedPart[AnySurface]:
    """Encode the terms, settle the transform, infer the parameters, condition on them, and score the fit."""
    domain, observations, monitor = model.domain, model.observations, settings.monitor
    eta = model.linear_predictor(counts)
    etas = [replace(eta, field=field) for field in domain.candidates(eta, settings.priors)]
    transform, data = NO_TRANSFORM, None
    if counts is None:
        transform = _choose_transform(model, etas[0], settings)
        data = _on_latent_scale(observations, transform)
    candidates = [Candidate.declare(domain, one, data, settings) for one in etas]
    chosen, inferred = infer(candidates, settings.span(0, 0.75))
    surface, posterior = domain.surface(chosen.eta, inferred, monitor.span(0.75, 0.93)), inferred.posterior
    fit, hyperparameter = (
        Fit(posterior, chosen.space, {**surface.facts, **inferred.facts}, inferred.notes),
        _hyperparameter_draws(counts, inferred),
    )
    sites, residuals = np.zeros(0, dtype=int), np.zeros(0)
    if counts is None:
        left_out = surface.left_out(monitor.span(0.93, 0.98))
        if left_out is not None:
            sites, predicted = left_out
            prediction = NormalPrediction.of_surface(predicted, transform.link, 0.0, "observation")
            scores = Scores.of(prediction, observations.values[sites])
            fit, residuals = replace(fit, validation=scores), scores.standardised
    else:
        fit = with_ratios(fit, inferred.design.names[: eta.encoder.fixed_count], counts.family.effect)
        latent = surface.at_data(monitor.span(0.93, 0.95))
        if latent is not None:
            estimate = Estimate(counts.family, latent, hyperparameter)
            fit = assess(fit, counts, estimate, monitor.span(0.95, 0.98))
            sites, residuals = np.flatnonzero(counts.observed), pearson_residuals(counts, estimate)
    scale = (
        "the scale of the link"
        if counts
        else f"the {'data' if transform is NO_TRANSFORM else 'transform'}'s scale"
    )
    fit = surface.checked(with_curves(fit, inferred.design, scale), sites, residuals, monitor.span(0.98, 1))
    return FittedPart(fit, chosen.eta, inferred.design, surface, transform, inferred.noise, hyperparameter)


def _choose_transform(model: Model[AnySurface], eta: LinearPredictor, settings: Settings) -> Transform:
    def evidence(response: Array) -> tuple[float, Rows]:
        problem = Candidate.declare(model.domain, eta, Moments.exact(response), settings).problem()
        return problem.find_mode(settings.monitor.silent()).log_density, problem.solver.counted

    observations = model.observations
    return choose_transform(observations.transform, observations.values[observations.rows], evidence)


def _on_latent_scale(observations: Observations, transform: Transform) -> Moments:
    values = observations.values[observations.rows]
    if observations.standard_errors is None:
        return Moments.exact(transform.link.to_latent(values))
    known = observations.standard_errors[observations.rows]
    # By the delta method. Within an error of zero a transform's slope is no guide, so it is taken there.
    slopes = transform.slope(values if transform is NO_TRANSFORM else np.maximum(values, known))
    return Moments(transform.link.to_latent(values), (known * slopes) ** 2)


def _hyperparameter_draws(counts: Counts | None, inferred: Inferred) -> Array:
    if counts is None:
        return np.ones((KEPT, 1))
    scores = inferred.posterior.pooled if inferred.latent is None else inferred.latent.scores
    scores = np.resize(scores[spread_evenly(len(scores), KEPT)], (KEPT, scores.shape[1]))
    return np.broadcast_to(counts.hyperparameter(inferred.space.values(scores)), (KEPT, 1))
