"""``fit_model``: every model, of any family on any domain, goes this way to its fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from ..arrays import Array, Numbers, spread_evenly
from ..catalogue import UNCERTAINTIES
from ..findings import figure
from ..latent.sampling import KEPT
from ..likelihoods.counts import Counts
from ..likelihoods.links import LogLink
from ..likelihoods.transforms import NO_TRANSFORM, Transform
from ..model.candidate import Candidate
from ..model.design import Design
from ..model.domain import AnySurface, Inferred, LinearPredictor, Model
from ..model.observations import Observations
from ..model.settings import Settings
from ..results.effects import ODDS, Response, effects_of
from ..results.extremes import Extreme, ValueChecks
from ..results.fit import Fit
from ..results.predictions import NormalPrediction, Prediction
from ..results.rates import Estimate, RatePrediction
from ..solvers.algebra import Moments
from . import surprises
from .convolution import with_ellipses
from .criteria import assess, pearson_residuals, with_ratios
from .curves import with_curves
from .hurdle import join_fits, settings_for_each
from .methods import infer
from .outliers import Trial, find_extremes
from .transform_choice import choose_transform
from .validation import validate

_RESPONSES = {
    "rate ratio": Response("the rate of {}", is_ratio=True),
    "odds ratio": ODDS,
    "ratio of means": Response(is_ratio=True),
    None: Response("the probit of {}"),
}
"""By the name that a family gives to the exponential of a coefficient."""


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
    scored: Array
    z: Array
    """The standardised errors at the sites that were ``scored``."""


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


def fit_model(model: Model[AnySurface], settings: Settings, *, checks: bool = False) -> Fitted[AnySurface]:
    """Set aside any outliers, and fit the rest. ``checks`` adds each value's prediction from the others."""
    extremes = find_extremes(model, settings.stage("Checking the values"))
    fitted = _fit_without(model, extremes, settings.span(0.02, 0.97 if checks else 1))
    hidden = (
        []
        if extremes or model.observations.outliers == "trust"
        else _shown_by_the_fit(model, fitted, settings)
    )
    if any(one.is_outlier for one in hidden):
        fitted = _fit_without(model, hidden, replace(settings, monitor=settings.monitor.silent()))
    fit = replace(fitted.fit, extremes=tuple(extremes or hidden))
    alone = np.array([one.index for one in fit.extremes if one.kind == "isolated"], dtype=int)
    if len(alone):
        fitted.parts[-1].surface.show(alone, model.observations.alone(alone))
    return replace(
        fitted, fit=replace(fit, value_checks=_check_values(model, fitted, settings)) if checks else fit
    )


def _shown_by_the_fit(
    model: Model[AnySurface], fitted: Fitted[AnySurface], settings: Settings
) -> list[Extreme]:
    """In a smooth field, or beside strong covariates, only the model is sharp enough to see an outlier."""
    part, observed = fitted.parts[0], model.observations.observed
    if model.observations.counts or not model.domain.judges_values or len(part.scored) < observed.sum():
        return []
    return Trial(model, part.transform, settings).extremes(part.z[np.argsort(part.scored)])


def _check_values(model: Model[AnySurface], fitted: Fitted[AnySurface], settings: Settings) -> ValueChecks:
    observed, counts, parts = model.observations.observed, model.observations.counts, fitted.parts
    sites, is_outlier = np.flatnonzero(observed), observed & ~fitted.observations.observed
    model, settings = model.with_field(parts[0].eta.field), surprises.for_screening(settings)
    centres = [part.fit.posterior.centre for part in parts]
    if counts is None:
        found = surprises.of_measurements(model, parts[0].transform, is_outlier, sites, settings, centres[0])
    else:
        each = list(zip(counts.parts(), settings_for_each(len(parts), settings), centres))
        found = surprises.of_counts(model, each, is_outlier, sites)
    predicted, z = np.full((2, len(observed)), np.nan)
    predicted[sites], z[sites] = found
    return ValueChecks(predicted, z, is_outlier)


def _fit_without(model: Model[AnySurface], extremes: list[Extreme], settings: Settings) -> Fitted[AnySurface]:
    observations, wild = model.observations, [one for one in extremes if one.is_outlier]
    sites, predicted = np.array([one.index for one in wild], dtype=int), [one.predicted for one in wild]
    is_plain = wild and observations.counts is None
    if is_plain and model.domain.prefers_complete(observations.observed) and np.isfinite(predicted).all():
        values = observations.values.copy()
        values[sites] = predicted
        observations = replace(observations, values=values)
    elif wild:
        observations = observations.without(sites)
    model = replace(model, observations=observations)
    likelihoods: Sequence[Counts | None] = observations.counts.parts() if observations.counts else [None]
    parts = [
        _fit_part(model, counts, own)
        for counts, own in zip(likelihoods, settings_for_each(len(likelihoods), settings))
    ]
    fit, transform = join_fits([part.fit for part in parts]).noting(observations.warnings), parts[0].transform
    if observations.counts is None:
        chosen = f". Chosen automatically, {transform.reason}" if transform.reason else ""
        facts = {**fit.facts, "Transform": transform.label + chosen}
        if "AIC" in facts and not transform.is_linear:
            facts["AIC"] += ", of the transformed values: compare it only under the same transform"
    else:
        rate = f"{figure(observations.overall_rate, 4)} per {figure(observations.rate_per, 10)} of exposure"
        facts = {"Family": observations.label, **fit.facts, "Overall rate": rate}
    if observations.censored.any():
        facts["Censored"] = f"{observations.censored.sum():,} values, known only to lie within their limits"
    lowest = float(observations.values[observations.rows].min())
    return Fitted(replace(fit, facts=facts, lowest_value=lowest), observations, parts)


def _fit_part(model: Model[AnySurface], counts: Counts | None, settings: Settings) -> FittedPart[AnySurface]:
    """Encode the terms, settle the transform, infer the parameters, condition on them, and score the fit."""
    domain, observations, monitor = model.domain, model.observations, settings.monitor
    settings = settings.stage("Learning the model's parameters")
    eta = model.linear_predictor(counts)
    etas = [replace(eta, field=field) for field in domain.candidates(eta, settings.priors)]
    transform, data, censored = NO_TRANSFORM, None, None
    if counts is None:
        transform = choose_transform(model, etas[0], settings)
        observations = observations.under(transform)
        data, censored = observations.on_scale(transform)
    domain = with_ellipses(domain, eta, data, censored, settings.span(0, 0.3))
    start = 0.3 * (eta.field.covariance == "convolution")
    candidates = [Candidate.declare(domain, one, data, settings, censored) for one in etas]
    chosen, inferred = infer(candidates, settings.span(start, 0.8))
    surface = domain.surface(chosen.eta, inferred, monitor.span(0.8, 0.93).stage("Estimating the surface"))
    fit = Fit(inferred.posterior, chosen.space, {**surface.facts, **inferred.facts}, inferred.notes)
    hyperparameter, sites, z = _hyperparameter_draws(counts, inferred), np.zeros(0, dtype=int), np.zeros(0)
    monitor = monitor.stage("Testing the fit")
    if counts is None:
        fit, sites, z = validate(
            fit, observations, transform, (chosen, inferred, surface), monitor.span(0.93, 0.98)
        )
    else:
        fit = with_ratios(fit, inferred.design.names[: eta.encoder.fixed_count], counts.family.effect)
        latent = surface.at_data(monitor.span(0.93, 0.95))
        if latent is not None:
            estimate = Estimate(counts.family, latent, hyperparameter)
            fit = assess(fit, counts, estimate, monitor.span(0.95, 0.98))
            sites, z = (
                np.delete(x, counts.censored)
                for x in (np.flatnonzero(counts.observed), pearson_residuals(counts, estimate))
            )
    if eta.covariates:
        effects = effects_of(eta.encoder, inferred.design.names, _response(observations, counts, transform))
        fit = replace(fit, effects=tuple(one for one in effects if one.source in eta.covariates))
    scale = "the link" if counts else "the data" if transform.is_linear else "the transform"
    residuals = z if fit.validation is None else fit.validation.standardised
    fit = surface.checked(
        with_curves(fit, inferred.design, f"the scale of {scale}"), sites, residuals, monitor.span(0.98, 1)
    )
    return FittedPart(
        fit, chosen.eta, inferred.design, surface, transform, inferred.noise, hyperparameter, sites, z
    )


def _response(observations: Observations, counts: Counts | None, transform: Transform) -> Response:
    if counts is not None:
        return _RESPONSES[counts.family.effect]
    if transform.is_linear or isinstance(transform.link, LogLink):
        return Response(is_ratio=not transform.is_linear)
    values = observations.values[observations.rows]
    # At zero a bent scale may have no slope, so the typical value is among the rest.
    return Response(
        link=transform.link, typical=float(np.median(values[values >= np.unique(values)[:2].max()]))
    )


def _hyperparameter_draws(counts: Counts | None, inferred: Inferred) -> Array:
    if counts is None:
        return np.ones((KEPT, 1))
    scores = inferred.posterior.pooled if inferred.latent is None else inferred.latent.scores
    scores = np.resize(scores[spread_evenly(len(scores), KEPT)], (KEPT, scores.shape[1]))
    return np.broadcast_to(counts.hyperparameter(inferred.space.values(scores)), (KEPT, 1))
