"""Presence and absence by the autologistic model, beside its pseudolikelihood."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, special

from .. import limits
from ..arrays import Array
from ..errors import refuse_rows
from ..findings import Section, figure
from ..graphs.graph import Graph
from ..progress import Monitor
from ..results.predictions import FittedProbability
from . import tables
from .autologistic import Autologistic, fit_autologistic
from .cases import Cases
from .likelihood import Maximum
from .regression import SpatialRegression

_UNSETTLED = (
    "Monte Carlo maximum likelihood did not settle, so there are no standard errors. Where the map "
    "is a few great "
    "patches, this model gives maps of nearly all 0 or all 1. Do not use its estimates or realisations. Add "
    "covariates, or use Smooth areas and rates as Binary."
)


def regress_binary(
    cases: Cases, graph: Graph, level: float, seed: int, monitor: Monitor
) -> SpatialRegression:
    given = cases.placed(cases.values)
    refuse_rows(
        cases.used & ~np.isin(given, (0, 1)),
        given,
        "The autologistic model needs values of 0 and 1",
        "Recode them, or use another model.",
    )
    model = Autologistic(graph.weights, cases.matrix, cases.encoder.names)
    found = fit_autologistic(model, cases.values, np.random.default_rng(seed), monitor)
    units, names = (
        linalg.block_diag(cases.encoder.to_own_units, 1),
        [*tables.coefficient_names(cases.encoder, ["rho"]), "rho"],
    )
    errors = np.sqrt((units @ found.covariance @ units.T).diagonal())
    ours, rho = tables.summaries(names, units @ found.parameters, errors, level), found.parameters[-1]
    table = [
        (*row, start)
        for row, start in zip(
            tables.estimates_table(ours, "Autologistic", level), ["Pseudolikelihood", *units @ found.start]
        )
    ]
    maximum = Maximum(
        found.log_likelihood,
        found.parameters[-1:],
        errors[-1:],
        found.parameters[:-1],
        found.covariance[:-1, :-1],
        np.nan,
    )
    table += [("Log likelihood", maximum.log_likelihood, "", "", ""), ("AIC", maximum.aic, "", "", "")]
    chance = 2 * special.ndtr(-abs(rho) / errors[-1])
    verdict = "There is no clear sign that neighbours depend on each other"
    if chance < 0.05:
        neighbour = "A neighbour" if np.all(graph.weights.data == 1) else "A neighbour of weight 1"
        verdict = f"{neighbour} that is 1 instead of 0 multiplies an area's odds by {figure(np.exp(rho))}"
    text = [
        f"{verdict} (p = {figure(chance, 2)})." if found.is_settled else "The fit did not settle.",
        "The coefficients are log odds ratios. The weights are used as they are, and not "
        "row-standardised. The estimates "
        "and the log likelihood carry a small Monte Carlo error.",
    ]
    odds, slopes = model.log_odds(found.parameters, cases.values)
    prediction = FittedProbability(
        cases.placed(odds), cases.placed(np.sqrt(((slopes @ found.covariance) * slopes).sum(axis=1)))
    )

    simulate = partial(_simulate, model, found.parameters, found.marginal, cases)
    section, warnings = (
        Section("Autologistic regression by Monte Carlo maximum likelihood", text, table),
        [_UNSETTLED] * (not found.is_settled),
    )
    return SpatialRegression(
        maximum, ours, prediction, cases.placed(found.marginal), [section], warnings, _simulator=simulate
    )


def _simulate(
    model: Autologistic,
    parameters: Array,
    marginal: Array,
    cases: Cases,
    count: int,
    seed: int,
    monitor: Monitor,
) -> Array:
    limits.JOINT_VALUES.check(count * len(marginal))
    rng = np.random.default_rng(seed)
    starts = rng.random((len(marginal), count)) < marginal[:, None]
    return cases.placed(model.simulate(parameters, starts, 1, rng, monitor)[0])
