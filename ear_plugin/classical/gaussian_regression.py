"""Measurements with spatial errors or a spatial lag, beside ordinary least squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Array
from ..catalogue import REGRESSIONS
from ..findings import Section, figure
from ..graphs.graph import Graph
from ..progress import Monitor
from ..results.fit import Summary
from ..results.predictions import NormalPrediction
from . import tables
from .autocorrelation import measure
from .autoregression import Autoregression
from .cases import Cases
from .ear_errors import ear_errors
from .likelihood import Maximum, independent, maximise
from .multiplier_tests import MultiplierTests
from .regression import SpatialRegression

_IMPACTS = (
    "In this model a change in one area spreads to the rest, so a coefficient is not the whole "
    "effect. One more unit "
    "in an area changes its own value by the direct impact, and all the others together by the indirect one."
)
_UNSTANDARDISED = (
    "Without row-standardising, the lag is a sum over the neighbours, so ρ depends on where the values' "
    "zero lies."
)
_BINARY = "The values are all 0 or 1, which this model treats as measurements. Use the Autologistic model."


def regress_gaussian(
    cases: Cases, graph: Graph, model: str, row_standardise: bool, level: float, monitor: Monitor
) -> SpatialRegression:
    centre, matrix, impacts = cases.values.mean(), cases.matrix, {}
    response, weights = cases.values - centre, graph.row_standardised() if row_standardise else graph.weights
    # With a lag of 0, an area that has no neighbours would differ from the rest by the values' whole mean.
    pseudo_data = centre * (graph.degrees == 0) * row_standardise
    lagged = weights @ cases.values + pseudo_data
    if model == "ear":
        errors = ear_errors(graph, np.column_stack([response, matrix]), monitor)
    else:
        system = Autoregression(graph, row_standardise, monitor.silent())
        errors = (
            system.lag(response, lagged, matrix)
            if model == "lag"
            else system.errors(simultaneous=model == "sar")
        )
    spatial, plain = (maximise(response, matrix, one, monitor) for one in (errors, independent(graph.size)))
    fixed, names = (
        centre + matrix @ spatial.coefficients,
        tables.coefficient_names(cases.encoder, ["sigma2", *errors.bounds]),
    )
    if model == "lag":
        # The coefficients move with ρ, against the regression of the lagged values on the covariates.
        drift, rho = (
            -np.linalg.lstsq(matrix, lagged, rcond=None)[0],
            float(spatial.parameters[0]),
        )
        impacts = _impacts(spatial, drift, system, cases.encoder.to_own_units, names, level)
        spatial = replace(
            spatial,
            covariance=spatial.covariance + np.nan_to_num(spatial.errors[0]) ** 2 * np.outer(drift, drift),
        )
        fixed = system.solve(rho, fixed + rho * pseudo_data)

    def summarise(found: Maximum, own: list[str], correction: float) -> dict[str, Summary]:
        units = cases.encoder.to_own_units
        means = units @ found.coefficients + centre * (np.arange(len(units)) == 0)
        sds = np.sqrt(correction * (units @ found.covariance @ units.T).diagonal())
        return tables.summaries(
            [*names, *own, "sigma2"],
            [*means, *found.parameters, found.variance],
            [*sds, *found.errors, found.variance * np.sqrt(2 / graph.size)],
            level,
        )

    ours, label = summarise(spatial, list(errors.bounds), 1), REGRESSIONS.label(model)
    table = tables.beside(
        tables.estimates_table(ours, label, level),
        summarise(plain, [], graph.size / (graph.size - len(names))),
        "Least squares",
    )
    table += [
        ("Log likelihood", spatial.log_likelihood, "", "", plain.log_likelihood, ""),
        ("AIC", spatial.aic, "", "", plain.aic, ""),
    ]
    chance = special.chdtrc(len(errors.bounds), 2 * max(spatial.log_likelihood - plain.log_likelihood, 0))
    verdict = (
        f"The {label} model fits {'better' if chance < 0.05 else 'no better'} than ordinary least squares"
    )
    verdict += ", whose standard errors should not be trusted" * bool(chance < 0.05)
    moran, tests = (
        measure(cases.values, matrix, graph, row_standardise, permutations=0).moran,
        MultiplierTests.of(cases.values, matrix, weights, lagged),
    )
    text = [
        f"{verdict} (likelihood ratio test, p = {figure(chance, 2)}).",
        f"The least-squares residuals have a Moran's I of {figure(moran.value)} (p = {figure(moran.p, 2)}).",
    ]
    sections = [Section("Regression by maximum likelihood", text, table), tests.section()]
    if impacts:
        sections.insert(
            1,
            Section(
                "Direct and indirect impacts", [_IMPACTS], tables.estimates_table(impacts, "Impact", level)
            ),
        )
    precision = spatial.precision or errors.at(spatial.parameters)
    pull, diagonal = precision.times((cases.values - fixed)[:, None])[:, 0], precision.diagonal()
    prediction = NormalPrediction(
        cases.placed(cases.values - pull / diagonal), cases.placed(np.sqrt(spatial.variance / diagonal))
    )
    warnings = cases.warnings + [_BINARY] * bool(np.isin(cases.values, (0, 1)).all())
    if model == "lag" and not row_standardise:
        warnings.append(_UNSTANDARDISED)
    elif model == "lag" and len(graph.islands):
        warnings.append(
            f"{len(graph.islands):,} area(s) have no neighbour with a value. The overall mean stood "
            "in for their lag."
        )
    return SpatialRegression(
        spatial, {**ours, **impacts}, prediction, cases.placed(fixed), sections, warnings, tests
    )


def _impacts(
    found: Maximum, drift: Array, system: Autoregression, units: Array, names: list[str], level: float
) -> dict[str, Summary]:
    """With standard errors by the delta method. ``drift`` is how the coefficients change with ρ."""
    rho, kinds = float(found.parameters[0]), np.array([[1, 0], [-1, 1], [0, 1]])
    # Towards zero, so that the step stays within the bounds.
    step = -np.copysign(1e-5, rho)
    before, multipliers = (kinds @ system.multipliers(one) for one in (rho + step, rho))
    slopes, coefficients = (before - multipliers) / step, (units @ found.coefficients)[1:]
    with_rho = np.outer((units @ drift)[1:], multipliers) + np.outer(coefficients, slopes)
    variances = (
        np.outer((units @ found.covariance @ units.T).diagonal()[1:], multipliers**2)
        + (found.errors[0] * with_rho) ** 2
    )
    labels = [f"{name} ({kind})" for name in names[1:] for kind in ("direct", "indirect", "total")]
    return tables.summaries(
        labels, np.outer(coefficients, multipliers).ravel(), np.sqrt(variances).ravel(), level
    )
