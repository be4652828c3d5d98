"""Regression with spatially dependent errors, beside ordinary least squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

from .. import limits
from ..arrays import Array, ArrayLike
from ..catalogue import REGRESSIONS
from ..classical import likelihood
from ..classical.autocorrelation import measure
from ..classical.cases import Cases
from ..errors import InputError
from ..findings import Section, figure
from ..lattices.bases import GraphBasis
from ..lattices.graph import Graph
from ..model.encoder import Covariates
from ..progress import QUIET, Monitor
from ..results.fit import Summary
from ..results.predictions import NormalPrediction, Prediction, tail_of
from ..solvers.algebra import Moments


@dataclass(frozen=True, eq=False)
class SpatialRegression:
    """``prediction`` is each value given the covariates and all the others; ``fixed`` is Xβ alone."""

    maximum: likelihood.Maximum
    parameters: dict[str, Summary]
    prediction: Prediction
    fixed: Array
    sections: list[Section]
    warnings: list[str]


def fit_regression(
    values: ArrayLike,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    model: str = "sar",
    row_standardise: bool = True,
    level: float = 95,
    monitor: Monitor = QUIET,
) -> SpatialRegression:
    """Regress one value per site on ``covariates``, with "sar", "car" or "ear" errors. NaN is left out.

    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> found = fit_regression(3 * x + noise, Graph.from_grid((10, 10)), covariates={"x": x})
    >>> round(found.parameters["x"].mean)
    3
    """
    cases = Cases.read(values, covariates, graph.size)
    graph, centre = graph.subgraph(np.flatnonzero(cases.used)), cases.values.mean()
    if not graph.link_count:
        raise InputError(
            "No area with a value has a neighbour with one. Use k nearest neighbours, or a larger distance."
        )
    if REGRESSIONS.check(model) == "ear":
        limits.EAR_REGRESSION.check(graph.size)
        errors = likelihood.extended(GraphBasis.from_graph(graph, monitor=monitor.span(0, 0.3)))
    else:
        build = partial(
            likelihood.autoregression, simultaneous=model == "sar", row_standardise=row_standardise
        )
        errors = monitor.span(0, 0.3).wait_for(lambda: build(graph))
    spatial, plain = (
        likelihood.maximise(cases.values - centre, cases.matrix, one, monitor.span(0.3, 1))
        for one in (errors, likelihood.independent(graph.size))
    )
    units, z = cases.encoder.to_own_units, -special.ndtri(tail_of(level))

    def summarise(found: likelihood.Maximum, names: list[str], correction: float) -> dict[str, Summary]:
        means = units @ found.coefficients + centre * (np.arange(len(units)) == 0)
        sds = np.sqrt(correction * (units @ found.covariance @ units.T).diagonal())
        labels = [
            f"{name} (covariate)" if index and name in ("intercept", "sigma2", *errors.bounds) else name
            for index, name in enumerate(cases.encoder.names)
        ]
        means = np.array([*means, *found.parameters, found.variance])
        sds = np.array([*sds, *found.errors, found.variance * np.sqrt(2 / graph.size)])
        rows = np.column_stack([means, sds, means - z * sds, means + z * sds, np.full((len(sds), 3), np.nan)])
        return {name: Summary(*row) for name, row in zip([*labels, *names, "sigma2"], rows.tolist())}

    ours = summarise(spatial, list(errors.bounds), 1)
    least = summarise(plain, [], graph.size / (graph.size - len(units)))
    chance = stats.chi2.sf(2 * (spatial.log_likelihood - plain.log_likelihood), len(errors.bounds))
    label = REGRESSIONS.label(model)
    verdict = (
        f"The {label} model fits {'better' if chance < 0.05 else 'no better'} than ordinary least squares"
    )
    if chance < 0.05:
        verdict += ", whose standard errors should not be trusted"
    rows = []
    for name, row in ours.items():
        beside = (least[name].mean, least[name].sd) if name in least else ("", "")
        rows.append((name, row.mean, row.sd, f"{figure(row.lower, 4)} to {figure(row.upper, 4)}", *beside))
    totals = [
        ("Log likelihood", spatial.log_likelihood, "", "", plain.log_likelihood, ""),
        ("AIC", spatial.aic, "", "", plain.aic, ""),
    ]
    header = ("Parameter", label, "Standard error", f"{level:g}% interval", "Least squares", "Standard error")
    fixed, precision = centre + cases.matrix @ spatial.coefficients, spatial.precision
    pull, diagonal = precision.times((cases.values - fixed)[:, None])[:, 0], precision.diagonal()
    given = Moments(cases.values - pull / diagonal, spatial.variance / diagonal).scattered(cases.used)
    test = measure(cases.values, cases.matrix, graph, row_standardise=row_standardise, permutations=0).moran
    text = [
        f"{verdict} (likelihood ratio test, p = {figure(chance, 2)}).",
        f"The least-squares residuals have a Moran's I of {figure(test.value)} (p = {figure(test.p, 2)}).",
    ]
    section = Section("Regression by maximum likelihood", text, [header, *rows, *totals])
    prediction = NormalPrediction(given.mean, np.sqrt(given.variance))
    fixed = Moments.exact(fixed).scattered(cases.used).mean
    return SpatialRegression(spatial, ours, prediction, fixed, [section], cases.warnings)
