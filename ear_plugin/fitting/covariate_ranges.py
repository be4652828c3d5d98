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
    """Record each numeric covariate's sampled range in ``eta``, and hold it within a safe reach of that.

    The reach is how many widths of the range an effect carries on past either end, before it stays level.
    With every covariance parameter fixed, a run is the textbook's, and its effects carry on without limit.
    ``data`` are any Gaussian observations on the scale of the ``transform``.
    """
    columns = {
        term.name: term.values
        for term in model.terms
        if isinstance(term, Covariate) and term.form in ("line", "curve")
    }
    if not columns or not model.domain.abilities.limits_extrapolation:
        return eta
    link, lowest, highest = _scale_of_data(model.observations, eta.non_gaussian, transform)
    largest_sd = largest_added_sd(link, highest)
    free_parameters = CandidateModel.declare(model.domain, eta, data, settings).space.free
    reach = safe_reach(link, lowest, highest) if free_parameters else np.inf
    ranges = sampled_ranges(columns, eta.observed, reach, largest_sd)

    # Sites with no value are predicted from the same matrix as the data, so they are held there too.
    held_columns = {}
    for sampled_range in ranges:
        values = read_column(columns[sampled_range.source])
        if np.any(sampled_range.beyond(values) > reach):
            held_columns[sampled_range.source] = sampled_range.held(values)
    if held_columns:
        encoded_again = model.with_covariates(held_columns).linear_predictor(eta.non_gaussian)
        eta = replace(encoded_again, field=eta.field)
    return replace(eta, encoder=replace(eta.encoder, ranges=ranges))


def _scale_of_data(
    observations: Observations, non_gaussian: NonGaussianData | None, transform: Transform
) -> tuple[Link, float, float]:
    """The link from η to the data, and the lowest and the highest of the data (as rates, if not Gaussian)."""
    if non_gaussian is None:
        values = observations.values[observations.rows]
        return transform.link, float(values.min()), float(values.max())
    # Every family's η is the log of a rate or of odds, or is close to one.
    rates = np.exp(non_gaussian.family.guess(non_gaussian.y, non_gaussian.n))
    return LogLink(), float(rates.min()), float(rates.max())
