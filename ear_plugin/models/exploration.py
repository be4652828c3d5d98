"""The classical analyses, from raw values to results and report sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from .. import limits
from ..arrays import Array
from ..catalogue import REGRESSIONS, VARIOGRAMS
from ..classical import likelihood
from ..classical.autocorrelation import Autocorrelation, measure
from ..classical.variogram import Curve, Lags, bin_pairs, fit_curve
from ..errors import InputError
from ..findings import Chart, Section, Series, figure
from ..lattices.bases import GraphBasis
from ..lattices.graph import Graph
from ..lattices.proximity import as_coordinates
from ..progress import QUIET, Monitor
from ..solvers.algebra import Moments
from .checks import check_values, per_place, value_warnings
from .design import Covariates, Encoder, complete_rows, unexplained_spread
from .predictions import NormalPrediction, Prediction, tail_of
from .results import Summary


@dataclass(frozen=True, eq=False)
class Cases:
    """The places that have a value and every covariate."""

    used: Array
    values: Array
    encoder: Encoder
    matrix: Array

    @classmethod
    def read(cls, values: Any, covariates: Covariates | None, size: int) -> Cases:
        data, covariates = per_place(values, size, "values"), covariates or {}
        used = ~np.isnan(data) & complete_rows(covariates, size)
        check_values(data[used])
        encoder = Encoder.learn(covariates, used)
        matrix = encoder.encode(covariates, size)[used]
        unexplained_spread(data[used], matrix)
        return cls(used, data[used], encoder, matrix)

    @property
    def warnings(self) -> list[str]:
        return value_warnings(self.values)


def autocorrelation(cases: Cases, graph: Graph, **options: Any) -> Autocorrelation:
    return measure(cases.values, cases.matrix, graph.subgraph(np.flatnonzero(cases.used)), **options)


def variogram(
    cases: Cases,
    coordinates: Any,
    *,
    width: float | None,
    reach: float | None,
    directions: int,
    model: str,
    monitor: Monitor = QUIET,
) -> tuple[Lags, Curve, list[Section]]:
    lags = bin_pairs(
        as_coordinates(coordinates)[cases.used], cases.values, width, reach, directions, monitor=monitor
    )
    overall = lags.towards(np.nan)
    curves = {name: fit_curve(overall, name) for name in VARIOGRAMS.entries if name != "best"}
    # A further parameter must earn its place.
    best = min(curves.values(), key=lambda curve: curve.misfit * (1.15 if curve.model == "matern" else 1))
    curve = best if VARIOGRAMS.check(model) == "best" else curves[model]
    grid = np.linspace(0, overall.distance.max(), 100)
    text = [
        f"The {VARIOGRAMS.label(curve.model)} model has a nugget of {figure(curve.nugget)}, a sill of "
        f"{figure(curve.sill)} and a range of {figure(curve.range)}."
    ]
    if curve.range >= grid[-1]:
        text.append(
            "The curve is still rising at the last lag, so the sill and the range are not pinned down. "
            "There may be a trend."
        )
    if lags.points < len(cases.values):
        text.append(
            f"There were too many pairs to count, so a random {lags.points:,} of the {len(cases.values):,} "
            "points were used."
        )
    charts = [
        Chart(
            "Semivariogram",
            "Distance",
            "Semivariance",
            [Series("points", overall.distance, overall.gamma), Series("line", grid, curve(grid))],
        )
    ]
    if directions > 1:
        parts = [lags.towards(angle) for angle in np.unique(lags.direction[~np.isnan(lags.direction)])]
        charts.append(
            Chart(
                "By direction, clockwise from north",
                "Distance",
                "",
                [Series("line", part.distance, part.gamma, f"{part.direction[0]:g}°") for part in parts],
            )
        )
    rows = [
        (VARIOGRAMS.label(name), c.nugget, c.partial_sill, c.range, c.shape, c.misfit)
        for name, c in curves.items()
    ]
    note = (
        "Linear and power models have no sill: the table gives their rise at the last lag. The misfit is "
        "relative to the highest semivariance."
    )
    header = ("Model", "Nugget", "Partial sill", "Range", "Exponent or ν", "Misfit")
    return (
        lags,
        curve,
        [
            Section("How does the difference grow with distance?", text, charts=charts),
            Section("All the models", [note], [header, *rows]),
        ],
    )


@dataclass(frozen=True, eq=False)
class SpatialRegression:
    """``prediction`` is each value given the covariates and all the others; ``fixed`` is Xβ alone."""

    maximum: likelihood.Maximum
    parameters: dict[str, Summary]
    prediction: Prediction
    fixed: Array
    sections: list[Section]


def regression(
    cases: Cases, graph: Graph, *, model: str, row_standardise: bool, level: float, monitor: Monitor = QUIET
) -> SpatialRegression:
    graph, centre = graph.subgraph(np.flatnonzero(cases.used)), cases.values.mean()
    if not graph.link_count:
        raise InputError(
            "No area with a value has a neighbour with one. Use k nearest neighbours, or a larger distance."
        )
    if REGRESSIONS.check(model) == "ear":
        limits.EAR_REGRESSION.check(graph.size)
        errors = likelihood.extended(GraphBasis.from_graph(graph, monitor=monitor.span(0, 0.3)))
    else:
        errors = monitor.span(0, 0.3).wait_for(
            lambda: likelihood.autoregression(
                graph, simultaneous=model == "sar", row_standardise=row_standardise
            )
        )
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
        entries = zip(
            [*labels, *names, "sigma2"],
            [*means, *found.parameters, found.variance],
            [*sds, *found.errors, found.variance * np.sqrt(2 / graph.size)],
        )
        return {
            name: Summary(
                float(mean), float(sd), float(mean - z * sd), float(mean + z * sd), np.nan, np.nan, np.nan
            )
            for name, mean, sd in entries
        }

    ours = summarise(spatial, list(errors.bounds), 1)
    least = summarise(plain, [], graph.size / (graph.size - len(units)))
    chance = stats.chi2.sf(2 * (spatial.log_likelihood - plain.log_likelihood), len(errors.bounds))
    label = REGRESSIONS.label(model)
    verdict = (
        f"The {label} model fits better than ordinary least squares, whose standard errors should "
        "not be trusted"
        if chance < 0.05
        else f"The {label} model fits no better than ordinary least squares"
    )
    rows = [
        (
            name,
            row.mean,
            row.sd,
            f"{figure(row.lower, 4)} to {figure(row.upper, 4)}",
            *((least[name].mean, least[name].sd) if name in least else ("", "")),
        )
        for name, row in ours.items()
    ]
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
    return SpatialRegression(
        spatial,
        ours,
        NormalPrediction(given.mean, np.sqrt(given.variance)),
        Moments(fixed, fixed).scattered(cases.used).mean,
        [section],
    )
