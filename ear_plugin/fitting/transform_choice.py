"""Chooses a transform by how well values are predicted from their neighbours under it.

A transform's job is to even out the errors of prediction, and a regression on rings of neighbours shows those
as well as the full model would, in milliseconds. Its predictions are scored on the scale of the data.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Rows
from ..findings import figure
from ..inference.prior_syntax import parse_priors, without_units
from ..likelihoods.censored import truncated_moments
from ..likelihoods.links import AngularLink, ClippedLink
from ..likelihoods.transforms import NAMED_TRANSFORMS, NO_TRANSFORM, SQUARE_ROOT, Transform, box_cox, log_for
from ..linalg.moments import Moments
from ..model.settings import Settings
from ..model.value_checks import FEWEST_VALUES, has_many_zeros, share_scale
from ..results.predictions import NormalPrediction
from ..results.scores import Scores
from .candidate import CandidateModel
from .domain import LinearPredictor, Model, Surface

_MOST_SCORED = 5000
"""The most values on which the transforms are compared."""
_MOST_INSPECTED = 10**6
"""With more values than this, only the scored ones are inspected for zeros and for a scale of shares."""
_LEAST_GAIN = 0.01
"""The least relative gain in the CRPS that matters.

Twice as much is asked of the first step away from no transform, which gives up the plain units.
"""
_EM_ROUNDS = 10
"""The rounds of expectation–maximisation for censored values, which are ample for a comparison."""
_MOST_LEVERAGE = 0.9
"""This cap keeps a leave-one-out error finite where a value decides its own fit."""
_TINY_WEIGHT = 1e-9
"""The weight of a fallback value in a mean. It matters only where there is nothing else to average."""


class _Losses(NamedTuple):
    """Two scores of the prediction of each value, on the scale of the data. Lower is better for both."""

    crps: Array
    """The continuous ranked probability score, or 0 for a censored value."""
    log_loss: Array
    """Minus the log of the predictive density, or of the probability of a range."""

    def beats(self, other: _Losses, least_gain: float) -> bool:
        """Whether the CRPS is lower by the share ``least_gain``, and either loss by two standard errors."""
        gains = [other.crps - self.crps, other.log_loss - self.log_loss]
        is_clear = any(gain.sum() > 2 * gain.std() * np.sqrt(len(gain)) for gain in gains)
        return is_clear and self.crps.sum() < (1 - least_gain) * other.crps.sum()


def choose_transform(model: Model[Surface], eta: LinearPredictor, settings: Settings) -> Transform:
    """The transform of Gaussian data: the one that the user named, or one that is chosen from the data.

    A Box-Cox power is chosen by the height of the full model's posterior mode.
    """
    observations = model.observations

    def height_of_mode(response: Array) -> tuple[float, Rows]:
        """The log density at the mode for this transformed response, and the rows that it counts."""
        problem = CandidateModel.declare(model.domain, eta, Moments.exact(response), settings).problem()
        return problem.find_mode(settings.monitor).log_density, problem.solver.counted

    if observations.chosen is not None:
        return observations.chosen
    if observations.transform == "boxcox":
        return box_cox(observations.values[observations.rows], height_of_mode)
    if observations.transform == "auto":
        return _automatic(model, eta, settings)
    return NAMED_TRANSFORMS[observations.transform]


def _automatic(model: Model[Surface], eta: LinearPredictor, settings: Settings) -> Transform:
    """Choose the mildest transform that no stronger one clearly beats, and record the reason."""
    observations = model.observations
    values = observations.values[observations.rows]
    if len(parse_priors(settings.priors)) > len(parse_priors(without_units(settings.priors))):
        return replace(NO_TRANSFORM, reason="as the priors are in the units of the data")
    extremes = [values.min(), values.max(), *observations.ends]
    if min(extremes) < 0:
        return replace(NO_TRANSFORM, reason="as some values are negative")

    sites = model.domain.typical_sites(observations.observed, _MOST_SCORED)
    inspected = values if len(values) <= _MOST_INSPECTED else observations.values[sites]
    inspected = np.append(inspected, [min(extremes), max(extremes)])
    # If the values look like shares or percentages, this is the top of their scale.
    top = share_scale(inspected)
    limits = f"within 0 and {top:g}" if top else "from going below zero"
    plain = Transform(f"none, but the results are kept {limits}", ClippedLink(top or np.inf))
    rings = model.domain.neighbours(observations.observed, sites)
    if observations.latent_errors is not None:
        return replace(plain, reason="as the values were averaged within sites; for skewed ones choose Log")
    if observations.standard_errors is not None:
        return replace(plain, reason="as the standard errors are in the units of the data")
    if np.ptp(observations.values[sites]) == 0 or np.hstack(rings).max() < 0:
        return replace(plain, reason="as no values lie side by side to compare transforms on")

    transforms = [plain, *_stronger_transforms(inspected, top)]
    losses = [
        _cross_validate(model, eta, sites, rings, option) for option in settings.monitor.each(transforms)
    ]
    chosen = transforms[_mildest_unbeaten(losses)]
    labels = ["none", *(transform.label for transform in transforms[1:])]
    summary = ", ".join(f"{label} {figure(loss.crps.mean())}" for label, loss in zip(labels, losses))
    reason = (
        f"as the mildest that no other clearly beats in predicting {len(sites):,} values from their "
        f"neighbours (CRPS: {summary})"
    )
    if model.domain.abilities.censors_zeros and _piles_up_at_ends(values, top):
        reason += ". Values at a limit of the scale, such as zeros, were taken as censored there"
        return replace(chosen, reason=reason, censors_ends=True)
    return replace(chosen, reason=reason)


def _stronger_transforms(values: Array, top: float | None) -> list[Transform]:
    """The transforms to try on non-negative values, mildest first. Shares have a ``top`` to their scale."""
    if top:
        return [Transform("angular", AngularLink(top))]
    if has_many_zeros(values):
        # In logs, the zeros would be a spike at the foot of the scale.
        return [SQUARE_ROOT]
    return [SQUARE_ROOT, log_for(values)]


def _mildest_unbeaten(losses: list[_Losses]) -> int:
    """Go from the mildest transform to the strongest, and return the last that beat the best before it."""
    best = 0
    for index in range(1, len(losses)):
        least_gain = 2 * _LEAST_GAIN if best == 0 else _LEAST_GAIN
        if losses[index].beats(losses[best], least_gain):
            best = index
    return best


def _piles_up_at_ends(values: Array, top: float | None) -> bool:
    """Whether many values are exactly 0 or ``top``, while enough distinct ones are left to fit a model to."""
    zero_at_ends = values * (values - top) if top else values
    return has_many_zeros(zero_at_ends) and len(np.unique(values[zero_at_ends != 0])) >= FEWEST_VALUES


def _cross_validate(
    model: Model[Surface], eta: LinearPredictor, sites: Array, rings: list[Array], transform: Transform
) -> _Losses:
    """Score the leave-one-out predictions of a regression of the transformed values on their neighbours.

    A leave-one-out error is the residual over one minus the leverage. Censored values are imputed by
    expectation–maximisation, from their normal predictions truncated to their ranges.
    """
    observations = model.observations
    link = transform.link
    values = observations.values[sites]
    is_censored = observations.censored[sites]
    lower, upper = transform.bounds(*observations.ranges(sites))
    basis = _regression_basis(link.to_latent(observations.values[np.hstack(rings)]), eta, sites, rings)
    leverage = np.minimum((basis**2).sum(axis=1), _MOST_LEVERAGE)

    latent = link.to_latent(values)
    imputation_variance = np.zeros(len(sites))
    rounds = _EM_ROUNDS if is_censored.any() else 1
    for _ in range(rounds):
        errors = (latent - basis @ (basis.T @ latent)) / (1 - leverage)
        mean = latent - errors
        variance = float(np.mean(errors**2 + imputation_variance)) + 1e-12 * latent.var()
        within_range = truncated_moments(mean, variance, lower, upper)
        latent = np.where(is_censored, within_range.mean, latent)
        imputation_variance = np.where(is_censored, within_range.variance, 0)

    with np.errstate(divide="ignore", invalid="ignore"):
        log_jacobian = np.log(transform.slope(values))
        log_density = log_jacobian - (np.log(2 * np.pi * variance) + errors**2 / variance) / 2
    # A range has a probability and not a density. So has a value at the very end of the scale.
    log_score = np.where(lower < upper, within_range.log_evidence, log_density)
    prediction = NormalPrediction(mean, np.full(len(sites), np.sqrt(variance)), link)
    crps = Scores.of(prediction, values).crps_each
    return _Losses(crps * ~is_censored, -np.where(np.isfinite(log_score), log_score, 0))


def _regression_basis(
    neighbour_values: Array, eta: LinearPredictor, sites: Array, rings: list[Array]
) -> Array:
    """Orthonormal columns that span the predictors of the values at some ``sites``.

    The predictors are a constant, the mean of the ``neighbour_values`` in each ring, and each covariate both
    at the site and averaged over its neighbours. There is at most one column for every four sites.
    """
    predictors = _ring_means(neighbour_values, rings)
    has_row_for_each_site = eta.matrix.shape[:-1] == eta.observed.shape
    if has_row_for_each_site:
        neighbours = np.hstack(rings)
        for covariate in eta.matrix.T[1:]:
            predictors.append(covariate[sites])
            predictors += _ring_means(covariate[neighbours], [neighbours])
    matrix = np.column_stack([np.ones(len(sites)), *(column - column.mean() for column in predictors)])
    scaled = matrix / (np.abs(matrix).max(axis=0) + 1e-300)
    vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    independent = vectors[:, singular_values > 1e-9 * singular_values[0]]
    return independent[:, : max(len(sites) // 4, 1)]


def _ring_means(values: Array, rings: list[Array]) -> list[Array]:
    """For each ring, the mean of its members' values about each site.

    ``values`` is site × member, for the members of all the rings side by side. An empty ring takes the mean
    of all the site's neighbours, and a site with none takes the mean of everyone's.
    """
    is_member = np.hstack(rings) >= 0
    neighbourhood_means = _mean_where(is_member, values, values[is_member].mean())
    ring_ends = np.cumsum([ring.shape[1] for ring in rings[:-1]])
    return [
        _mean_where(ring >= 0, ring_values, neighbourhood_means)
        for ring, ring_values in zip(rings, np.split(values, ring_ends, axis=1))
    ]


def _mean_where(is_member: Array, values: Array, fallback: Array | float) -> Array:
    """The mean of the marked values in each row, or the ``fallback`` for a row that has none."""
    totals = np.where(is_member, values, 0).sum(axis=1) + _TINY_WEIGHT * fallback
    return totals / (is_member.sum(axis=1) + _TINY_WEIGHT)
