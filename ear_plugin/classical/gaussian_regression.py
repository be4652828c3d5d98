"""Regression of measurements with spatial errors or a spatial lag, reported beside ordinary least squares."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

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
from .autocorrelation import moran_and_geary
from .autoregression import Autoregression
from .cases import CompleteCases
from .ear_errors import ear_errors
from .likelihood import ErrorModel, LikelihoodMaximum, independent_errors, maximise
from .multiplier_tests import MultiplierTests
from .regression import SpatialRegression

_RHO_STEP = 1e-5
"""The finite difference that gives the derivatives of the impacts with respect to ρ."""
_ABOUT_IMPACTS = (
    "In this model a change in one area spreads to the rest, so a coefficient is not the whole effect. One "
    "more unit in an area changes its own value by the direct impact, and all the others together by the "
    "indirect one."
)
_UNSTANDARDISED_LAG = (
    "Without row-standardising, the lag is a sum over the neighbours, so ρ depends on where the values' "
    "zero lies."
)
_BINARY_VALUES = (
    "The values are all 0 or 1, which this model treats as measurements. Use the Autologistic model."
)


@dataclass(frozen=True, eq=False)
class _SpatialFit:
    """A spatial model that was fitted to the values less their mean."""

    errors: ErrorModel
    maximum: LikelihoodMaximum
    expected_values: Array
    """The mean of each case given the covariates alone, on the scale of the values."""
    impacts: dict[str, Summary] = field(default_factory=dict)
    """The impacts of the covariates, which only the spatial lag model has."""


def regress_gaussian(
    cases: CompleteCases, graph: Graph, model: str, row_standardise: bool, level: float, monitor: Monitor
) -> SpatialRegression:
    """Fit the "sar", "car", "ear" or "lag" ``model`` by maximum likelihood, on the graph among the cases.

    ``level`` is the coverage of the intervals, as a percentage.
    """
    weights = graph.row_standardised() if row_standardise else graph.weights
    # With a lag of 0, an area that has no neighbours would differ from the rest by the values' whole mean.
    island_lags = np.zeros(graph.size)
    if row_standardise:
        island_lags[graph.degrees == 0] = cases.values.mean()
    lagged = weights @ cases.values + island_lags

    if model == "lag":
        autoregression = Autoregression(graph, row_standardise, monitor.silent())
        fit = _fit_spatial_lag(cases, autoregression, lagged, island_lags, level, monitor)
    else:
        fit = _fit_spatial_errors(cases, graph, model, row_standardise, monitor)
    centred = cases.values - cases.values.mean()
    least_squares = maximise(centred, cases.matrix, independent_errors(graph.size), monitor)

    label = REGRESSIONS.label(model)
    names = _coefficient_names(cases, fit.errors)
    summaries = _summaries(fit.maximum, cases, [*names, *fit.errors.bounds], level)
    # Least squares customarily estimates σ² on n − p degrees of freedom, where maximum likelihood uses n.
    least_squares_summaries = _summaries(
        least_squares, cases, names, level, covariance_factor=graph.size / (graph.size - len(names))
    )
    table = tables.with_second_fit(
        tables.estimates_table(summaries, label, level), least_squares_summaries, "Least squares"
    )
    table += [
        ("Log likelihood", fit.maximum.log_likelihood, "", "", least_squares.log_likelihood, ""),
        ("AIC", fit.maximum.aic, "", "", least_squares.aic, ""),
    ]
    moran = moran_and_geary(cases.values, cases.matrix, graph, row_standardise, permutations=0).moran
    text = [
        _likelihood_ratio_verdict(fit.maximum, least_squares, label),
        f"The least-squares residuals have a Moran's I of {figure(moran.value)} (p = {figure(moran.p, 2)}).",
    ]
    sections = [Section("Regression by maximum likelihood", text, table)]
    if fit.impacts:
        impacts_table = tables.estimates_table(fit.impacts, "Impact", level)
        sections.append(Section("Direct and indirect impacts", [_ABOUT_IMPACTS], impacts_table))
    tests = MultiplierTests.of(cases.values, cases.matrix, weights, lagged)
    sections.append(tests.section())

    return SpatialRegression(
        maximum=fit.maximum,
        parameters={**summaries, **fit.impacts},
        prediction=_conditional_prediction(fit, cases),
        fixed=cases.at_all_sites(fit.expected_values),
        sections=sections,
        warnings=_warnings(cases, graph, model, row_standardise),
        tests=tests,
    )


def _fit_spatial_errors(
    cases: CompleteCases, graph: Graph, model: str, row_standardise: bool, monitor: Monitor
) -> _SpatialFit:
    """Fit y = Xβ + errors, where the errors follow the "sar", "car" or "ear" ``model``."""
    mean = cases.values.mean()
    centred = cases.values - mean
    if model == "ear":
        errors = ear_errors(graph, np.column_stack([centred, cases.matrix]), monitor)
    else:
        autoregression = Autoregression(graph, row_standardise, monitor.silent())
        errors = autoregression.sar_errors() if model == "sar" else autoregression.car_errors()
    maximum = maximise(centred, cases.matrix, errors, monitor)
    return _SpatialFit(errors, maximum, mean + cases.matrix @ maximum.coefficients)


def _fit_spatial_lag(
    cases: CompleteCases,
    autoregression: Autoregression,
    lagged: Array,
    island_lags: Array,
    level: float,
    monitor: Monitor,
) -> _SpatialFit:
    """Fit y = ρ (Wy + c) + Xβ + noise, whose mean is (I − ρW)⁻¹ (Xβ + ρc).

    ``lagged`` is Wy + c. The ``island_lags`` c are zero except at areas with no neighbours.
    """
    mean = cases.values.mean()
    centred = cases.values - mean
    errors = autoregression.spatial_lag(centred, lagged, cases.matrix)
    maximum = maximise(centred, cases.matrix, errors, monitor)
    rho = float(maximum.parameters[0])

    # The estimate of β is that of a regression of y − ρWy on X, so it is linear in ρ, with this slope.
    coefficient_slopes = -np.linalg.lstsq(cases.matrix, lagged, rcond=None)[0]
    names = _coefficient_names(cases, errors)
    impacts = _impacts(maximum, coefficient_slopes, autoregression, cases.encoder.to_own_units, names, level)
    # The covariance of β was for a known ρ. The uncertainty of ρ is added along that slope.
    rho_variance = np.nan_to_num(maximum.errors[0]) ** 2
    covariance = maximum.covariance + rho_variance * np.outer(coefficient_slopes, coefficient_slopes)

    linear_predictor = mean + cases.matrix @ maximum.coefficients
    expected_values = autoregression.solve(rho, linear_predictor + rho * island_lags)
    return _SpatialFit(errors, replace(maximum, covariance=covariance), expected_values, impacts)


def _impacts(
    maximum: LikelihoodMaximum,
    coefficient_slopes: Array,
    autoregression: Autoregression,
    to_own_units: Array,
    names: list[str],
    level: float,
) -> dict[str, Summary]:
    """Summarise each covariate's direct, indirect and total impact in the spatial lag model.

    An impact is β m(ρ), for one of three multipliers m (LeSage and Pace 2009). By the delta method, its
    variance is m² var(β | ρ) + (m dβ/dρ + β dm/dρ)² var(ρ). So ``maximum`` must have the covariance of β for
    a known ρ, and ``coefficient_slopes`` is dβ/dρ.
    """
    rho = float(maximum.parameters[0])
    # The step is towards zero, so that it stays within the bounds of ρ.
    step = -np.copysign(_RHO_STEP, rho)
    stepped_multipliers = autoregression.impact_multipliers(rho + step)
    multipliers = autoregression.impact_multipliers(rho)
    multiplier_slopes = (stepped_multipliers - multipliers) / step

    # The first coefficient is the intercept, which has no impact.
    coefficients = (to_own_units @ maximum.coefficients)[1:]
    slopes = (to_own_units @ coefficient_slopes)[1:]
    conditional_variances = (to_own_units @ maximum.covariance @ to_own_units.T).diagonal()[1:]

    impacts = np.outer(coefficients, multipliers)
    impact_slopes = np.outer(slopes, multipliers) + np.outer(coefficients, multiplier_slopes)
    variances = np.outer(conditional_variances, multipliers**2) + (maximum.errors[0] * impact_slopes) ** 2
    labels = [f"{name} ({kind})" for name in names[1:] for kind in ("direct", "indirect", "total")]
    return tables.wald_summaries(labels, impacts.ravel(), np.sqrt(variances).ravel(), level)


def _coefficient_names(cases: CompleteCases, errors: ErrorModel) -> list[str]:
    return tables.coefficient_names(cases.encoder, ["sigma2", *errors.bounds])


def _summaries(
    maximum: LikelihoodMaximum,
    cases: CompleteCases,
    names: list[str],
    level: float,
    covariance_factor: float = 1,
) -> dict[str, Summary]:
    """Summarise the coefficients in their own units, any spatial parameters, and σ².

    ``names`` are those of the coefficients and then of the spatial parameters. The covariance of the
    coefficients is multiplied by ``covariance_factor``. The standard error of σ² is σ² √(2 / n).
    """
    to_own_units = cases.encoder.to_own_units
    coefficients = to_own_units @ maximum.coefficients
    # The fit was to the values less their mean, which belongs to the intercept.
    coefficients[0] += cases.values.mean()
    covariance = to_own_units @ maximum.covariance @ to_own_units.T
    coefficient_errors = np.sqrt(covariance_factor * covariance.diagonal())
    variance_error = maximum.variance * np.sqrt(2 / len(cases.values))
    return tables.wald_summaries(
        [*names, "sigma2"],
        [*coefficients, *maximum.parameters, maximum.variance],
        [*coefficient_errors, *maximum.errors, variance_error],
        level,
    )


def _likelihood_ratio_verdict(
    spatial: LikelihoodMaximum, least_squares: LikelihoodMaximum, label: str
) -> str:
    """Say in a sentence whether the spatial model fits better, by a χ² test on its spatial parameters."""
    statistic = 2 * max(spatial.log_likelihood - least_squares.log_likelihood, 0)
    p_value = special.chdtrc(len(spatial.parameters), statistic)
    if p_value < 0.05:
        outcome = "better than ordinary least squares, whose standard errors should not be trusted"
    else:
        outcome = "no better than ordinary least squares"
    return f"The {label} model fits {outcome} (likelihood ratio test, p = {figure(p_value, 2)})."


def _conditional_prediction(fit: _SpatialFit, cases: CompleteCases) -> NormalPrediction:
    """Predict each value from all the others, taking the parameters as known.

    With the mean μ and the precision Q / σ², yᵢ has the conditional mean yᵢ − (Q (y − μ))ᵢ / Qᵢᵢ and the
    conditional variance σ² / Qᵢᵢ.
    """
    precision = fit.maximum.precision or fit.errors.precision_at(fit.maximum.parameters)
    residuals = cases.values - fit.expected_values
    weighted_residuals = precision.times(residuals[:, None])[:, 0]
    diagonal = precision.diagonal()
    means = cases.values - weighted_residuals / diagonal
    sds = np.sqrt(fit.maximum.variance / diagonal)
    return NormalPrediction(cases.at_all_sites(means), cases.at_all_sites(sds))


def _warnings(cases: CompleteCases, graph: Graph, model: str, row_standardise: bool) -> list[str]:
    """Warn of values or weights that do not suit the model."""
    warnings = list(cases.warnings)
    if np.isin(cases.values, (0, 1)).all():
        warnings.append(_BINARY_VALUES)
    if model == "lag" and not row_standardise:
        warnings.append(_UNSTANDARDISED_LAG)
    elif model == "lag" and len(graph.islands):
        warnings.append(
            f"{len(graph.islands):,} area(s) have no neighbour with a value. The overall mean stood "
            "in for their lag."
        )
    return warnings
