"""Records the range of each covariate at the data, and limits its effect beyond that range."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..likelihoods.links import Link, LogLink
from ..likelihoods.non_gaussian import NonGaussianData
from ..likelihoods.transforms import Transform
from ..linalg.moments import Moments
from ..model.encoder import read_column, sampled_ranges
from ..model.extrapolation import largest_added_sd, safe_reach
from ..model.observations import Observations
from ..model.settings import Settings
from ..model.terms import Covariate
from .candidate import CandidateModel
from .domain import LinearPredictor, Model, Surface


def with_sampled_ranges(
    model: Model[Surface],
    eta: LinearPredictor,
    transform: Transform,
    data: Moments | None,
    settings: Settings,
) -> LinearPredictor:
    """``eta`` with an encoder that holds each numeric covariate within a safe reach of its sampled range.

    With every covariance parameter fixed, a run is the textbook's, and its effects carry on without limit.
    """
    quantities = {
        term.name: term.values
        for term in model.terms
        if isinstance(term, Covariate) and term.form in ("line", "curve")
    }
    if not quantities or not model.domain.abilities.limits_extrapolation:
        return eta
    link, lowest, highest = _scale_of_data(model.observations, eta.non_gaussian, transform)
    largest_sd = largest_added_sd(link, highest)
    reach = np.inf
    if CandidateModel.declare(model.domain, eta, data, settings).space.free:
        reach = safe_reach(link, lowest, highest)
    ranges = sampled_ranges(quantities, eta.observed, reach, largest_sd)
    # Sites with no value are predicted from the same matrix as the data, so they are held there too.
    held = {}
    for one in ranges:
        values = read_column(quantities[one.source])
        if np.any(one.beyond(values) > reach):
            held[one.source] = one.held(values)
    if held:
        eta = replace(model.with_covariates(held).linear_predictor(eta.non_gaussian), field=eta.field)
    return replace(eta, encoder=replace(eta.encoder, ranges=ranges))


def _scale_of_data(
    observations: Observations, counts: NonGaussianData | None, transform: Transform
) -> tuple[Link, float, float]:
    """The link from η to the data, and the lowest and the highest of the data."""
    if counts is None:
        values = observations.values[observations.rows]
        return transform.link, float(values.min()), float(values.max())
    # Every family's η is the log of a rate or of odds, or is close to one.
    rates = np.exp(counts.family.guess(counts.y, counts.n))
    return LogLink(), float(rates.min()), float(rates.max())
