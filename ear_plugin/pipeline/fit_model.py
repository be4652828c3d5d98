"""``fit_model``: every model, of any family on any domain, goes this way to its fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from .. import stages
from ..arrays import Array, spread_evenly
from ..checks.criteria import assess, pearson_residuals, with_ratios
from ..checks.cross_validation import (
    HeldOutValues,
    Validator,
    held_out_latents,
    score_counts,
    score_measurements,
)
from ..checks.outliers import surprises
from ..checks.outliers.judging import OutlierTest, find_extremes
from ..checks.predictive import judge_priors, with_predictive_verdicts
from ..checks.totals import TotalCheck
from ..findings import figure
from ..fitting.candidate import CandidateModel
from ..fitting.covariate_ranges import with_sampled_ranges
from ..fitting.curves import with_curves
from ..fitting.domain import AnySurface, InferenceResult, Model
from ..fitting.fitted import FittedModel, FittedPart
from ..fitting.hurdle import join_fits, settings_for_each
from ..fitting.methods import infer
from ..fitting.refusals import check_supported
from ..fitting.transform_choice import choose_transform
from ..inference.posterior import KEPT
from ..likelihoods.links import LogLink
from ..likelihoods.non_gaussian import NonGaussianData
from ..likelihoods.transforms import NO_TRANSFORM, Transform
from ..model.observations import Observations
from ..model.settings import Settings
from ..progress import Monitor
from ..results.effects import ODDS, Response, effects_of
from ..results.extremes import FlaggedValue, ValueChecks
from ..results.fit import Fit
from ..results.rates import Estimate
from ..results.verdicts import DataSummary

_RESPONSES = {
    "rate ratio": Response("the rate of {}", is_ratio=True),
    "odds ratio": ODDS,
    "ratio of means": Response(is_ratio=True),
    None: Response("the probit of {}"),
}
"""By the name that a family gives to the exponential of a coefficient."""
_FURTHEST_Z = 3.7
"""Residuals are cut off here before their pattern is tested, so that no one value decides the test."""


@dataclass(frozen=True, eq=False)
class _Unchecked(Generic[AnySurface]):
    """A fit before its final check, with each part's validator and any Gaussian values that were held out."""

    fitted: FittedModel[AnySurface]
    validators: list[Validator]
    held_out: HeldOutValues | None


def fit_model(
    model: Model[AnySurface], settings: Settings, *, checks: bool = False
) -> FittedModel[AnySurface]:
    """Find the outliers, fit the other values, and check the result against the data.

    ``checks`` adds each value's prediction from the others.
    """
    check_supported(model, settings)
    extremes = find_extremes(model, settings.during(stages.FIND_OUTLIERS))
    unchecked = _fit_without(model, extremes, settings.during(stages.FIT_PARTS))
    if not extremes and model.observations.outliers != "trust":
        extremes = _shown_by_the_fit(model, unchecked.fitted, settings)
        if any(one.is_outlier for one in extremes):
            unchecked = _fit_without(model, extremes, replace(settings, monitor=settings.monitor.silent()))
    fitted = _checked(model, unchecked, extremes, settings.monitor.during(stages.FINAL_CHECK))
    if not checks:
        return fitted
    return replace(fitted, fit=replace(fitted.fit, value_checks=_check_values(model, fitted, settings)))


def _checked(
    model: Model[AnySurface],
    unchecked: _Unchecked[AnySurface],
    extremes: list[FlaggedValue],
    monitor: Monitor,
) -> FittedModel[AnySurface]:
    """Correct the mean, cross-validate, and add the verdicts that need no map."""
    fitted = unchecked.fitted
    data = fitted.observations
    summary = _data_summary(data, extremes, fitted.parts[0].transform)
    fitted = replace(fitted, fit=replace(fitted.fit, extremes=tuple(extremes), data=summary))
    totals = TotalCheck.of(fitted, model.domain, monitor)
    fitted = totals.corrected(fitted)
    fit = fitted.fit
    if data.non_gaussian is not None:
        sites, latents = held_out_latents(data, model.domain, unchecked.validators, monitor)
        fit = score_counts(fitted, model.domain, sites, latents)
    elif unchecked.held_out is not None:
        fit = score_measurements(fitted, model.domain, unchecked.held_out)
    if fit.validation is not None:
        fit = replace(fit, validation=fit.validation.with_outliers(extremes))
    fitted = replace(fitted, fit=fit)
    fit = with_predictive_verdicts(fit.with_verdicts(totals.verdicts(fitted)), data.non_gaussian is not None)
    return replace(fitted, fit=fit)


def _data_summary(data: Observations, extremes: list[FlaggedValue], transform: Transform) -> DataSummary:
    values = data.on_result_scale(data.values[data.rows], data.rows)
    mean = float(values.mean()) if data.non_gaussian is None else data.overall_rate
    is_skewed = data.non_gaussian is not None or not transform.is_linear
    return DataSummary(
        float(values.min()),
        float(values.max()),
        mean,
        is_skewed,
        any(one.kind == "outlier" for one in extremes),
    )


def _shown_by_the_fit(
    model: Model[AnySurface], fitted: FittedModel[AnySurface], settings: Settings
) -> list[FlaggedValue]:
    """In a smooth field, or beside strong covariates, only the model is sharp enough to see an outlier."""
    part, observed = fitted.parts[0], model.observations.observed
    if (
        model.observations.non_gaussian
        or not model.domain.abilities.predicts_each_value
        or len(part.scored) < observed.sum()
    ):
        return []
    return OutlierTest(model, part.transform, settings).extremes(part.z[np.argsort(part.scored)])


def _check_values(
    model: Model[AnySurface], fitted: FittedModel[AnySurface], settings: Settings
) -> ValueChecks:
    observed, counts, parts = model.observations.observed, model.observations.non_gaussian, fitted.parts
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


def _fit_without(
    model: Model[AnySurface], extremes: list[FlaggedValue], settings: Settings
) -> _Unchecked[AnySurface]:
    observations, wild = model.observations, [one for one in extremes if one.is_outlier]
    sites, predicted = np.array([one.index for one in wild], dtype=int), [one.predicted for one in wild]
    is_plain = wild and observations.non_gaussian is None
    if is_plain and model.domain.prefers_complete(observations.observed) and np.isfinite(predicted).all():
        values = observations.values.copy()
        values[sites] = predicted
        observations = replace(observations, values=values)
    elif wild:
        observations = observations.without(sites)
    model = replace(model, observations=observations)
    likelihoods: Sequence[NonGaussianData | None] = (
        observations.non_gaussian.parts() if observations.non_gaussian else [None]
    )
    found = [
        _fit_part(model, counts, own)
        for counts, own in zip(likelihoods, settings_for_each(len(likelihoods), settings))
    ]
    parts = [part for part, _, _ in found]
    fit, transform = join_fits([part.fit for part in parts]).noting(observations.warnings), parts[0].transform
    if observations.non_gaussian is None:
        chosen = f". Chosen automatically, {transform.reason}" if transform.reason else ""
        facts = {**fit.facts, "Transform": transform.label + chosen}
        if "AIC" in facts and not transform.is_linear:
            facts["AIC"] += ", of the transformed values: compare it only under the same transform"
    else:
        rate = f"{figure(observations.overall_rate, 4)} per {figure(observations.rate_per, 10)} of exposure"
        facts = {"Family": observations.label, **fit.facts, "Overall rate": rate}
    if observations.censored.any():
        facts["Censored"] = f"{observations.censored.sum():,} values, known only to lie within their limits"
    if observations.non_gaussian is None:
        observations = observations.under(transform)
    fitted = FittedModel(replace(fit, facts=facts), observations, parts)
    return _Unchecked(fitted, [validator for _, validator, _ in found], found[0][2])


def _fit_part(
    model: Model[AnySurface], counts: NonGaussianData | None, settings: Settings
) -> tuple[FittedPart[AnySurface], Validator, HeldOutValues | None]:
    """Encode the terms, settle the transform, infer the parameters, condition on them, and diagnose."""
    domain, observations, monitor = model.domain, model.observations, settings.monitor
    learning = settings.during(stages.LEARN_PARAMETERS)
    settings = learning.during(stages.PREPARE_MODEL)
    eta = model.linear_predictor(counts)
    fields = domain.candidates(eta, settings.priors)
    transform, data, censored = NO_TRANSFORM, None, None
    if counts is None:
        transform = choose_transform(model, replace(eta, field=fields[0]), settings)
        observations = observations.under(transform)
        data, censored = observations.on_scale(transform)
    eta = with_sampled_ranges(model, replace(eta, field=fields[0]), transform, data, settings)
    domain = domain.adapted(eta, data, censored, settings)
    candidates = [
        CandidateModel.declare(domain, replace(eta, field=one), data, settings, censored) for one in fields
    ]
    chosen, inferred = infer(candidates, learning.during(stages.INFER))
    inferred = replace(inferred, design=inferred.design.fitted(inferred.posterior.draws))
    surface = domain.surface(chosen.eta, inferred, monitor.during(stages.ESTIMATE_SURFACE))
    facts = {**surface.facts, **inferred.facts}
    fit = Fit(inferred.posterior, chosen.space, facts, inferred.notes, sampled_ranges=eta.encoder.ranges)
    fit = fit.with_verdicts(judge_priors(fit))

    monitor = monitor.during(stages.TEST_FIT)
    validator = Validator(chosen, inferred, surface)
    hyperparameter = _hyperparameter_draws(counts, inferred)
    held_out = None
    sites, z = np.zeros(0, dtype=int), np.zeros(0)
    if counts is None:
        held_out = validator.measurements(observations, transform, monitor)
        if held_out is not None:
            sites, z = held_out.sites, held_out.z
    else:
        fit = with_ratios(fit, inferred.design.names[: eta.encoder.fixed_count], counts.family.effect)
        latent = surface.at_data(monitor)
        if latent is not None:
            estimate = Estimate(counts.family, latent, hyperparameter)
            fit = assess(fit, counts, estimate, monitor)
            sites = np.delete(np.flatnonzero(counts.observed), counts.censored)
            z = np.delete(pearson_residuals(counts, estimate), counts.censored)
    if eta.covariates:
        effects = effects_of(eta.encoder, inferred.design.names, _response(observations, counts, transform))
        fit = replace(fit, effects=tuple(one for one in effects if one.source in eta.covariates))
    scale = "the link" if counts else "the data" if transform.is_linear else "the transform"
    fit = with_curves(fit, inferred.design, f"the scale of {scale}")
    fit = surface.checked(fit, sites, np.clip(z, -_FURTHEST_Z, _FURTHEST_Z), monitor)
    part = FittedPart(
        fit, chosen.eta, inferred.design, surface, transform, inferred.noise, hyperparameter, sites, z
    )
    return part, validator, held_out


def _response(observations: Observations, counts: NonGaussianData | None, transform: Transform) -> Response:
    if counts is not None:
        return _RESPONSES[counts.family.effect]
    if transform.is_linear or isinstance(transform.link, LogLink):
        return Response(is_ratio=not transform.is_linear)
    values = observations.values[observations.rows]
    # At zero a bent scale may have no slope, so the typical value is among the rest.
    return Response(
        link=transform.link, typical=float(np.median(values[values >= np.unique(values)[:2].max()]))
    )


def _hyperparameter_draws(counts: NonGaussianData | None, inferred: InferenceResult) -> Array:
    if counts is None:
        return np.ones((KEPT, 1))
    scores = inferred.posterior.pooled if inferred.latent is None else inferred.latent.scores
    scores = np.resize(scores[spread_evenly(len(scores), KEPT)], (KEPT, scores.shape[1]))
    return np.broadcast_to(counts.hyperparameter(inferred.space.values(scores)), (KEPT, 1))
