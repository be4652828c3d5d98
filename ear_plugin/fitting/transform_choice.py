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
from ..likelihoods.censored import truncated
from ..likelihoods.links import AngularLink, ClippedLink
from ..likelihoods.transforms import NAMED, NO_TRANSFORM, SQUARE_ROOT, Transform, box_cox, log_for
from ..linalg.moments import Moments
from ..model.settings import Settings
from ..model.value_checks import FEWEST, has_many_zeros, share_scale
from ..results.predictions import NormalPrediction
from ..results.scores import Scores
from .candidate import CandidateModel
from .domain import LinearPredictor, Model, Surface

_SCORED = 5000
_LEAST_GAIN = 0.01
"""Of the CRPS: the least that matters. Twice that is asked of a first step, which costs the plain units."""
_ROUNDS = 10
"""Of expectation–maximisation for censored values, which is ample for a comparison."""


class _Score(NamedTuple):
    """For each value. Both are losses."""

    crps: Array
    log: Array

    def beats(self, other: _Score, least: float) -> bool:
        """By enough to matter, and on one of the two scores by two standard errors."""
        gains = [theirs - own for own, theirs in zip(self, other)]
        is_clear = any(gain.sum() > 2 * gain.std() * np.sqrt(len(gain)) for gain in gains)
        return is_clear and self.crps.sum() < (1 - least) * other.crps.sum()


def _ring_means(values: Array, rings: list[Array]) -> list[Array]:
    """``values`` is a value for each member of each ring in turn. An empty ring takes the mean of all."""
    parts = np.split(values, np.cumsum([ring.shape[1] for ring in rings[:-1]]), axis=1)
    is_there = np.hstack(rings) >= 0
    overall = (np.where(is_there, values, 0).sum(axis=1) + 1e-9 * values[is_there].mean()) / (
        is_there.sum(axis=1) + 1e-9
    )
    return [
        (np.where(ring >= 0, part, 0).sum(axis=1) + 1e-9 * overall) / ((ring >= 0).sum(axis=1) + 1e-9)
        for ring, part in zip(rings, parts)
    ]


def _score(
    model: Model[Surface], eta: LinearPredictor, sites: Array, rings: list[Array], transform: Transform
) -> _Score:
    observations, link, members = model.observations, transform.link, np.hstack(rings)
    values, is_hidden = observations.values[sites], observations.censored[sites]
    latent, columns = link.to_latent(values), _ring_means(link.to_latent(observations.values[members]), rings)
    if eta.matrix.shape[:-1] == eta.observed.shape:
        for column in eta.matrix.T[1:]:
            columns += [column[sites], *_ring_means(column[members], [members])]
    matrix = np.column_stack([np.ones(len(sites)), *(x - x.mean() for x in columns)])
    basis, strengths, _ = np.linalg.svd(matrix / (np.abs(matrix).max(axis=0) + 1e-300), full_matrices=False)
    basis = basis[:, strengths > 1e-9 * strengths[0]][:, : max(len(sites) // 4, 1)]
    (lower, upper), unknown = transform.bounds(*observations.ranges(sites)), np.zeros(len(sites))
    leverage = np.minimum((basis**2).sum(axis=1), 0.9)
    for _ in range(_ROUNDS if is_hidden.any() else 1):
        errors = (latent - basis @ (basis.T @ latent)) / (1 - leverage)
        mean, variance = latent - errors, float(np.mean(errors**2 + unknown)) + 1e-12 * latent.var()
        within = truncated(mean, variance, lower, upper)
        latent, unknown = np.where(is_hidden, within.mean, latent), np.where(is_hidden, within.variance, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        density = np.log(transform.slope(values)) - (np.log(2 * np.pi * variance) + errors**2 / variance) / 2
    # A range has a probability and not a density. So has a value at the very end of the scale.
    logs = np.where(lower < upper, within.log_evidence, density)
    crps = Scores.of(NormalPrediction(mean, np.full(len(sites), np.sqrt(variance)), link), values).crps_each
    return _Score(crps * ~is_hidden, -np.where(np.isfinite(logs), logs, 0))


def _automatic(model: Model[Surface], eta: LinearPredictor, settings: Settings) -> Transform:
    observations = model.observations
    values, given = observations.values[observations.rows], parse_priors(settings.priors)
    if len(parse_priors(without_units(settings.priors))) < len(given):
        return replace(NO_TRANSFORM, reason="as the priors are in the units of the data")
    ends = [values.min(), values.max(), *observations.ends]
    if min(ends) < 0:
        return replace(NO_TRANSFORM, reason="as some values are negative")
    sites = model.domain.typical_sites(observations.observed, _SCORED)
    sample = np.append(values if len(values) <= 10**6 else observations.values[sites], [min(ends), max(ends)])
    top = share_scale(sample)
    kept = f"within 0 and {top:g}" if top else "from going below zero"
    plain = Transform(f"none, but the results are kept {kept}", ClippedLink(top or np.inf))
    rings = model.domain.neighbours(observations.observed, sites)
    if observations.latent_errors is not None:
        return replace(plain, reason="as the values were averaged within sites; for skewed ones choose Log")
    if observations.standard_errors is not None:
        return replace(plain, reason="as the standard errors are in the units of the data")
    if np.ptp(observations.values[sites]) == 0 or np.hstack(rings).max() < 0:
        return replace(plain, reason="as no values lie side by side to compare transforms on")
    # In logs, many zeros would be a spike at the foot of the scale.
    others = [SQUARE_ROOT] if has_many_zeros(sample) else [SQUARE_ROOT, log_for(sample)]
    options = [plain, *([Transform("angular", AngularLink(top))] if top else others)]
    scores, best = (
        [_score(model, eta, sites, rings, one) for one in settings.monitor.each(options)],
        0,
    )
    for index, score in enumerate(scores):
        best = index if score.beats(scores[best], _LEAST_GAIN * (1 if best else 2)) else best
    labels = ["none", *(one.label for one in options[1:])]
    each = ", ".join(f"{label} {figure(score.crps.mean())}" for label, score in zip(labels, scores))
    reason = (
        f"as the mildest that no other clearly beats in predicting {len(sites):,} values from their "
        "neighbours"
    )
    at_ends = values * (values - top) if top else values
    piles_up = has_many_zeros(at_ends) and len(np.unique(values[at_ends != 0])) >= FEWEST
    if piles_up and model.domain.abilities.censors_zeros:
        ends_note = "Values at a limit of the scale, such as zeros, were taken as censored there"
        return replace(options[best], reason=f"{reason} (CRPS: {each}). {ends_note}", censors_ends=True)
    return replace(options[best], reason=f"{reason} (CRPS: {each})")


def choose_transform(model: Model[Surface], eta: LinearPredictor, settings: Settings) -> Transform:
    observations = model.observations

    def evidence(response: Array) -> tuple[float, Rows]:
        problem = CandidateModel.declare(model.domain, eta, Moments.exact(response), settings).problem()
        return problem.find_mode(settings.monitor).log_density, problem.solver.counted

    if observations.chosen is not None:
        return observations.chosen
    if observations.transform == "boxcox":
        return box_cox(observations.values[observations.rows], evidence)
    return (
        _automatic(model, eta, settings)
        if observations.transform == "auto"
        else NAMED[observations.transform]
    )
