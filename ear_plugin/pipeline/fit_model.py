"""``fit_model``, the steps that lead from any model, of any family on any domain, to its checked fit.

A *part* is one linear predictor with its data. A hurdle model has two parts, and every other model has one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from .. import stages
from ..arrays import Array, spread_evenly
from ..checks.criteria import pearson_residuals, with_goodness_of_fit, with_ratios
from ..checks.cross_validation import (
    HeldOutValues,
    Validator,
    held_out_latents,
    score_gaussian,
    score_non_gaussian,
)
from ..checks.outliers import surprises
from ..checks.outliers.judging import OutlierTest, find_extremes
from ..checks.predictive import judge_priors, with_predictive_verdicts
from ..checks.totals import TotalCheck
from ..findings import figure
from ..fitting.candidate import CandidateModel
from ..fitting.covariate_ranges import with_sampled_ranges
from ..fitting.curves import with_curves
from ..fitting.domain import AnySurface, Domain, InferenceResult, LinearPredictor, Model
from ..fitting.fitted import FittedModel, FittedPart
from ..fitting.hurdle import join_fits, settings_for_parts
from ..fitting.methods import infer
from ..fitting.refusals import check_supported
from ..fitting.transform_choice import choose_transform
from ..inference.posterior import KEPT_DRAWS
from ..likelihoods.links import LogLink
from ..likelihoods.non_gaussian import NonGaussianData
from ..likelihoods.transforms import NO_TRANSFORM, Transform
from ..model.design import Design
from ..model.observations import Observations
from ..model.settings import Settings
from ..progress import Monitor
from ..results.effects import ODDS, EffectScale, effects_of
from ..results.extremes import FlaggedValue, ValueChecks
from ..results.fit import Fit
from ..results.rates import LatentPosterior
from ..results.verdicts import DataSummary

_RESPONSES = {
    "rate ratio": EffectScale("the rate of {}", is_ratio=True),
    "odds ratio": ODDS,
    "ratio of means": EffectScale(is_ratio=True),
    None: EffectScale("the probit of {}"),
}
"""What a covariate changes, by the name that a family gives to the exponential of a coefficient."""
_FURTHEST_Z = 3.7
"""Residuals are cut off here before their pattern is tested, so that no one value decides the test."""


@dataclass(frozen=True, eq=False)
class _PreparedPart(Generic[AnySurface]):
    """A part that is ready for inference, with one of the ``candidates`` for each field that may suit it."""

    domain: Domain[AnySurface]
    observations: Observations
    transform: Transform
    eta: LinearPredictor
    candidates: list[CandidateModel]


@dataclass(frozen=True, eq=False)
class _UncheckedPart(Generic[AnySurface]):
    """A fitted part, with the means to cross-validate it, and the held-out values if they are Gaussian."""

    fitted: FittedPart[AnySurface]
    validator: Validator
    held_out: HeldOutValues | None


@dataclass(frozen=True, eq=False)
class _UncheckedModel(Generic[AnySurface]):
    """A fitted model and its parts, before the final check."""

    fitted: FittedModel[AnySurface]
    parts: list[_UncheckedPart[AnySurface]]


def fit_model(
    model: Model[AnySurface], settings: Settings, *, checks: bool = False
) -> FittedModel[AnySurface]:
    """Find the outliers, fit the other values, and check the result against the data.

    ``checks`` adds each value's prediction from the others, as the fit's ``value_checks``.
    """
    check_supported(model, settings)
    extremes = find_extremes(model, settings.during(stages.FIND_OUTLIERS))
    unchecked = _fit_without_outliers(model, extremes, settings.during(stages.FIT_PARTS))
    if not extremes and model.observations.outliers != "trust":
        extremes = _extremes_shown_by_fit(model, unchecked.fitted, settings)
        if any(extreme.is_outlier for extreme in extremes):
            silent_settings = replace(settings, monitor=settings.monitor.silent())
            unchecked = _fit_without_outliers(model, extremes, silent_settings)
    fitted = _checked(model, unchecked, extremes, settings.monitor.during(stages.FINAL_CHECK))
    if not checks:
        return fitted
    value_checks = _check_each_value(model, fitted, settings)
    return replace(fitted, fit=replace(fitted.fit, value_checks=value_checks))


def _extremes_shown_by_fit(
    model: Model[AnySurface], fitted: FittedModel[AnySurface], settings: Settings
) -> list[FlaggedValue]:
    """Search the fit's own leave-one-out errors, if the data are Gaussian and every value has one.

    In a smooth field, or beside strong covariates, only the model is sharp enough to see an outlier.
    """
    observations = model.observations
    if observations.non_gaussian is not None or not model.domain.abilities.predicts_each_value:
        return []
    part = fitted.parts[0]
    if len(part.scored) < observations.observed.sum():
        return []
    z_by_site = part.z[np.argsort(part.scored)]
    return OutlierTest(model, part.transform, settings).extremes(z_by_site)


def _fit_without_outliers(
    model: Model[AnySurface], extremes: list[FlaggedValue], settings: Settings
) -> _UncheckedModel[AnySurface]:
    """Fit each part to the data without the outliers among the ``extremes``, and join the parts' fits."""
    observations = _without_outliers(model, extremes)
    model = replace(model, observations=observations)
    if observations.non_gaussian is None:
        parts = [_fit_part(model, None, settings)]
    else:
        part_data = observations.non_gaussian.parts()
        parts = [
            _fit_part(model, data, part_settings)
            for data, part_settings in zip(part_data, settings_for_parts(len(part_data), settings))
        ]
    fitted_parts = [part.fitted for part in parts]
    transform = fitted_parts[0].transform
    fit = join_fits([part.fit for part in fitted_parts]).noting(observations.warnings)
    fit = replace(fit, facts=_with_data_facts(fit.facts, observations, transform))
    if observations.non_gaussian is None:
        observations = observations.under(transform)
    return _UncheckedModel(FittedModel(fit, observations, fitted_parts), parts)


def _without_outliers(model: Model[AnySurface], extremes: list[FlaggedValue]) -> Observations:
    """Leave the outliers out. If a gap would be expensive, Gaussian ones take their predictions instead."""
    observations = model.observations
    outliers = [extreme for extreme in extremes if extreme.is_outlier]
    if not outliers:
        return observations
    sites = np.array([outlier.index for outlier in outliers], dtype=int)
    predicted = [outlier.predicted for outlier in outliers]
    can_replace = observations.non_gaussian is None and np.isfinite(predicted).all()
    if can_replace and model.domain.prefers_complete(observations.observed):
        values = observations.values.copy()
        values[sites] = predicted
        return replace(observations, values=values)
    return observations.without(sites)


def _with_data_facts(
    facts: dict[str, str], observations: Observations, transform: Transform
) -> dict[str, str]:
    """Add to the report's ``facts`` the transform or the family, and the number of censored values."""
    if observations.non_gaussian is None:
        facts = {**facts, "Transform": transform.label}
        if transform.reason:
            facts["Transform"] += f". Chosen automatically, {transform.reason}"
        if "AIC" in facts and not transform.is_linear:
            facts["AIC"] += ", of the transformed values: compare it only under the same transform"
    else:
        rate = f"{figure(observations.overall_rate, 4)} per {figure(observations.rate_per, 10)} of exposure"
        facts = {"Family": observations.label, **facts, "Overall rate": rate}
    if observations.censored.any():
        facts["Censored"] = f"{observations.censored.sum():,} values, known only to lie within their limits"
    return facts


def _fit_part(
    model: Model[AnySurface], non_gaussian: NonGaussianData | None, settings: Settings
) -> _UncheckedPart[AnySurface]:
    """Fit one part: infer its parameters, estimate its surface given them, and add its diagnostics."""
    learning = settings.during(stages.LEARN_PARAMETERS)
    prepared = _prepare_part(model, non_gaussian, learning.during(stages.PREPARE_MODEL))
    chosen, inferred = infer(prepared.candidates, learning.during(stages.INFER))
    design = inferred.design.fitted(inferred.posterior.draws)
    inferred = replace(inferred, design=design)

    surface = prepared.domain.surface(chosen.eta, inferred, settings.monitor.during(stages.ESTIMATE_SURFACE))
    encoder = prepared.eta.encoder
    facts = {**surface.facts, **inferred.facts}
    fit = Fit(inferred.posterior, chosen.space, facts, inferred.notes, sampled_ranges=encoder.ranges)
    fit = fit.with_verdicts(judge_priors(fit))

    # The residuals z are leave-one-out errors for Gaussian data, and Pearson residuals for the rest.
    monitor = settings.monitor.during(stages.TEST_FIT)
    validator = Validator(chosen, inferred, surface)
    hyperparameter = _hyperparameter_draws(non_gaussian, inferred)
    held_out = None
    sites = np.zeros(0, dtype=int)
    z = np.zeros(0)
    if non_gaussian is None:
        held_out = validator.held_out_values(prepared.observations, prepared.transform, monitor)
        if held_out is not None:
            sites = held_out.sites
            z = held_out.z
    else:
        fit = with_ratios(fit, design.names[: encoder.fixed_count], non_gaussian.family.effect)
        latent = surface.at_data(monitor)
        if latent is not None:
            estimate = LatentPosterior(non_gaussian.family, latent, hyperparameter)
            fit = with_goodness_of_fit(fit, non_gaussian, estimate, monitor)
            sites = np.delete(np.flatnonzero(non_gaussian.observed), non_gaussian.censored)
            z = np.delete(pearson_residuals(non_gaussian, estimate), non_gaussian.censored)
    fit = _with_effects(fit, prepared, design)
    fit = surface.checked(fit, sites, np.clip(z, -_FURTHEST_Z, _FURTHEST_Z), monitor)

    fitted = FittedPart(
        fit, chosen.eta, design, surface, prepared.transform, inferred.noise, hyperparameter, sites, z
    )
    return _UncheckedPart(fitted, validator, held_out)


def _prepare_part(
    model: Model[AnySurface], non_gaussian: NonGaussianData | None, settings: Settings
) -> _PreparedPart[AnySurface]:
    """Encode the terms, settle the transform, let the domain adapt to the data, and declare the priors."""
    eta = model.linear_predictor(non_gaussian)
    fields = model.domain.candidates(eta, settings.priors)
    # Until the fields are compared, the simplest one serves.
    eta = replace(eta, field=fields[0])

    observations = model.observations
    transform = NO_TRANSFORM
    data = None
    censored = None
    if non_gaussian is None:
        transform = choose_transform(model, eta, settings)
        observations = observations.under(transform)
        data, censored = observations.on_scale(transform)

    eta = with_sampled_ranges(model, eta, transform, data, settings)
    domain = model.domain.adapted(eta, data, censored, settings)
    candidates = [
        CandidateModel.declare(domain, replace(eta, field=field), data, settings, censored)
        for field in fields
    ]
    return _PreparedPart(domain, observations, transform, eta, candidates)


def _hyperparameter_draws(non_gaussian: NonGaussianData | None, inferred: InferenceResult) -> Array:
    """A column of ``KEPT_DRAWS`` draws of the family's own parameter, or of ones if it has none.

    If η was sampled, they are paired with its draws.
    """
    if non_gaussian is None:
        return np.ones((KEPT_DRAWS, 1))
    scores = inferred.posterior.pooled if inferred.latent is None else inferred.latent.scores
    thinned = scores[spread_evenly(len(scores), KEPT_DRAWS)]
    # If there are too few draws, they are repeated.
    kept_scores = np.resize(thinned, (KEPT_DRAWS, scores.shape[1]))
    return np.broadcast_to(non_gaussian.hyperparameter(inferred.space.values(kept_scores)), (KEPT_DRAWS, 1))


def _with_effects(fit: Fit, prepared: _PreparedPart[AnySurface], design: Design) -> Fit:
    """Add what the report says of the user's covariates: the meaning of each coefficient, and any curves."""
    eta = prepared.eta
    if eta.covariates:
        effects = effects_of(eta.encoder, design.names, _response(prepared))
        fit = replace(fit, effects=tuple(effect for effect in effects if effect.source in eta.covariates))
    if eta.non_gaussian is not None:
        scale = "the link"
    elif prepared.transform.is_linear:
        scale = "the data"
    else:
        scale = "the transform"
    return with_curves(fit, design, f"the scale of {scale}")


def _response(prepared: _PreparedPart[AnySurface]) -> EffectScale:
    """The quantity that a covariate changes, and whether by a ratio or by a difference."""
    if prepared.eta.non_gaussian is not None:
        return _RESPONSES[prepared.eta.non_gaussian.family.effect]
    transform = prepared.transform
    if transform.is_linear:
        return EffectScale()
    if isinstance(transform.link, LogLink):
        return EffectScale(is_ratio=True)
    # At zero a curved scale may have no slope, so the typical value is the median of those above the least.
    values = prepared.observations.values[prepared.observations.rows]
    second_least = np.unique(values)[:2].max()
    return EffectScale(link=transform.link, typical=float(np.median(values[values >= second_least])))


def _checked(
    model: Model[AnySurface],
    unchecked: _UncheckedModel[AnySurface],
    extremes: list[FlaggedValue],
    monitor: Monitor,
) -> FittedModel[AnySurface]:
    """Correct the mean, cross-validate, and add the verdicts that need no map."""
    fitted = unchecked.fitted
    summary = _summarise_data(fitted, extremes)
    fitted = replace(fitted, fit=replace(fitted.fit, extremes=tuple(extremes), data=summary))
    total_check = TotalCheck.of(fitted, model.domain, monitor)
    fitted = total_check.corrected(fitted)

    fit = _cross_validated(fitted, model.domain, unchecked.parts, monitor)
    if fit.validation is not None:
        fit = replace(fit, validation=fit.validation.with_outliers(extremes))
    fitted = replace(fitted, fit=fit)

    fit = fit.with_verdicts(total_check.verdicts(fitted))
    fit = with_predictive_verdicts(fit, is_non_gaussian=fitted.observations.non_gaussian is not None)
    return replace(fitted, fit=fit)


def _summarise_data(fitted: FittedModel[AnySurface], extremes: list[FlaggedValue]) -> DataSummary:
    """The range and the mean of the values that were fitted, on the scale of the estimates."""
    observations = fitted.observations
    is_gaussian = observations.non_gaussian is None
    values = observations.on_result_scale(observations.values[observations.rows], observations.rows)
    return DataSummary(
        lowest=float(values.min()),
        highest=float(values.max()),
        mean=float(values.mean()) if is_gaussian else observations.overall_rate,
        is_skewed=not (is_gaussian and fitted.parts[0].transform.is_linear),
        omits_outliers=any(extreme.kind == "outlier" for extreme in extremes),
    )


def _cross_validated(
    fitted: FittedModel[AnySurface],
    domain: Domain[AnySurface],
    parts: list[_UncheckedPart[AnySurface]],
    monitor: Monitor,
) -> Fit:
    """The fit with its scores in cross-validation, or as it is if no values could be held out."""
    if fitted.observations.non_gaussian is not None:
        validators = [part.validator for part in parts]
        sites, latents = held_out_latents(fitted.observations, domain, validators, monitor)
        return score_non_gaussian(fitted, domain, sites, latents)
    held_out = parts[0].held_out
    if held_out is None:
        return fitted.fit
    return score_gaussian(fitted, domain, held_out)


def _check_each_value(
    model: Model[AnySurface], fitted: FittedModel[AnySurface], settings: Settings
) -> ValueChecks:
    """Predict every observed value from the others but the outliers, at the centre of the fit's posterior."""
    observed = model.observations.observed
    non_gaussian = model.observations.non_gaussian
    sites = np.flatnonzero(observed)
    is_outlier = observed & ~fitted.observations.observed
    model = model.with_field(fitted.parts[0].eta.field)
    settings = surprises.for_screening(settings)
    centres = [part.fit.posterior.centre for part in fitted.parts]
    if non_gaussian is None:
        transform = fitted.parts[0].transform
        at_sites = surprises.of_gaussian(model, transform, is_outlier, sites, settings, centres[0])
    else:
        by_part = zip(non_gaussian.parts(), settings_for_parts(len(centres), settings), centres)
        parts = [surprises.NonGaussianPart(*fields) for fields in by_part]
        at_sites = surprises.of_non_gaussian(model, parts, is_outlier, sites)
    predicted, z = at_sites.scattered(sites, len(observed))
    return ValueChecks(predicted, z, is_outlier)
