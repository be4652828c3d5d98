"""Regression of presence and absence by the autologistic model, with its report and its realisations."""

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
from .autologistic import AutologisticFit, fit_autologistic
from .autologistic_model import Autologistic
from .cases import CompleteCases
from .likelihood import LikelihoodMaximum
from .regression import SpatialRegression

_NOT_CONVERGED = (
    "Monte Carlo maximum likelihood did not settle, so there are no standard errors. Where the map is a few "
    "great patches, this model gives maps of nearly all 0 or all 1. Do not use its estimates or "
    "realisations. Add covariates, or use Smooth areas and rates as Binary."
)
_HOW_TO_READ = (
    "The coefficients are log odds ratios. The weights are used as they are, and not row-standardised. The "
    "estimates and the log likelihood carry a small Monte Carlo error."
)


def regress_binary(
    cases: CompleteCases, graph: Graph, level: float, seed: int, monitor: Monitor
) -> SpatialRegression:
    """Fit the autologistic model to values of 0 and 1, on the ``graph`` among the ``cases``.

    ``level`` is the coverage of the intervals, as a percentage.
    """
    all_values = cases.at_all_sites(cases.values)
    refuse_rows(
        cases.used & ~np.isin(all_values, (0, 1)),
        all_values,
        "The autologistic model needs values of 0 and 1",
        "Recode them, or use another model.",
    )
    model = Autologistic(graph.weights, cases.matrix, cases.encoder.names)
    fit = fit_autologistic(model, cases.values, np.random.default_rng(seed), monitor)

    # The coefficients were fitted to standardised covariates. ρ, which comes last, needs no conversion.
    to_own_units = linalg.block_diag(cases.encoder.to_own_units, 1)
    names = [*tables.coefficient_names(cases.encoder, ["rho"]), "rho"]
    standard_errors = np.sqrt((to_own_units @ fit.covariance @ to_own_units.T).diagonal())
    summaries = tables.wald_summaries(names, to_own_units @ fit.parameters, standard_errors, level)
    maximum = LikelihoodMaximum(
        log_likelihood=fit.log_likelihood,
        parameters=fit.parameters[-1:],
        errors=standard_errors[-1:],
        coefficients=fit.parameters[:-1],
        covariance=fit.covariance[:-1, :-1],
        variance=np.nan,
    )

    estimates = tables.estimates_table(summaries, "Autologistic", level)
    last_column = ["Pseudolikelihood", *(to_own_units @ fit.pseudolikelihood_estimates)]
    table = [(*row, cell) for row, cell in zip(estimates, last_column)]
    table += [("Log likelihood", maximum.log_likelihood, "", "", ""), ("AIC", maximum.aic, "", "", "")]
    if fit.has_converged:
        verdict = _dependence_verdict(fit.parameters[-1], standard_errors[-1], graph)
        warnings = []
    else:
        verdict = "The fit did not settle."
        warnings = [_NOT_CONVERGED]
    title = "Autologistic regression by Monte Carlo maximum likelihood"
    return SpatialRegression(
        maximum=maximum,
        parameters=summaries,
        prediction=_conditional_probabilities(model, fit, cases),
        fixed=cases.at_all_sites(fit.marginal_probabilities),
        sections=[Section(title, [verdict, _HOW_TO_READ], table)],
        warnings=warnings,
        _simulator=partial(_simulate, model, fit, cases),
    )


def _dependence_verdict(rho: float, standard_error: float, graph: Graph) -> str:
    """Say in a sentence whether neighbours depend on each other, by a Wald test of ρ = 0."""
    p_value = 2 * special.ndtr(-abs(rho) / standard_error)
    if p_value < 0.05:
        neighbour = "A neighbour" if np.all(graph.weights.data == 1) else "A neighbour of weight 1"
        verdict = f"{neighbour} that is 1 instead of 0 multiplies an area's odds by {figure(np.exp(rho))}"
    else:
        verdict = "There is no clear sign that neighbours depend on each other"
    return f"{verdict} (p = {figure(p_value, 2)})."


def _conditional_probabilities(
    model: Autologistic, fit: AutologisticFit, cases: CompleteCases
) -> FittedProbability:
    """Each site's probability of a 1 given all the other values, with an error by the delta method."""
    log_odds, derivatives = model.log_odds(fit.parameters, cases.values)
    standard_errors = np.sqrt(((derivatives @ fit.covariance) * derivatives).sum(axis=1))
    return FittedProbability(cases.at_all_sites(log_odds), cases.at_all_sites(standard_errors))


def _simulate(
    model: Autologistic, fit: AutologisticFit, cases: CompleteCases, count: int, seed: int, monitor: Monitor
) -> Array:
    """Draw ``count`` maps from the fitted model, as draw × site. Each has a Gibbs chain of its own."""
    marginal = fit.marginal_probabilities
    limits.JOINT_VALUES.check(count * len(marginal))
    rng = np.random.default_rng(seed)
    starts = rng.random((len(marginal), count)) < marginal[:, None]
    draws = model.simulate(fit.parameters, starts, draws_per_chain=1, rng=rng, monitor=monitor)
    return cases.at_all_sites(draws[0])
