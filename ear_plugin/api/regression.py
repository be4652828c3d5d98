"""Regression with spatial dependence, beside the ordinary fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..catalogue import REGRESSIONS
from ..checks.estimates import EstimateCheck
from ..checks.predictive import judge_coverage, judge_skill
from ..checks.residuals import judge_residuals
from ..checks.totals import chance_miss, judge_total
from ..classical.binary_regression import regress_binary
from ..classical.cases import CompleteCases
from ..classical.gaussian_regression import regress_gaussian
from ..classical.regression import SpatialRegression
from ..graphs.graph import Graph
from ..model.encoder import Covariates
from ..progress import QUIET, Monitor
from ..results.effects import ODDS, CovariateEffect, EffectScale, effects_of
from ..results.predictions import NormalPrediction
from ..results.scores import Scores
from ..results.validation import Baseline, Validation
from ..results.verdicts import DataSummary, Verdict


@one_blas_thread()
def fit_regression(
    values: ArrayLike,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    model: str = "sar",
    row_standardise: bool = True,
    level: float = 95,
    seed: int = 1,
    monitor: Monitor = QUIET,
) -> SpatialRegression:
    """Regress one value per site on ``covariates``. NaN is left out.

    ``model``: "sar", "car" or "ear" errors; "lag", in which each value depends on its neighbours' values; or
    "autologistic" for values of 0 and 1, which never row-standardises and alone uses the ``seed``.
    ``level`` is the coverage of the intervals, as a percentage.

    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> found = fit_regression(3 * x + noise, Graph.from_grid((10, 10)), covariates={"x": x})
    >>> round(found.parameters["x"].mean)
    3
    """
    monitor = monitor.of_run()
    cases = CompleteCases.read(values, covariates, graph.size)
    graph = cases.subgraph(graph, "area")
    is_binary = REGRESSIONS.check(model) == "autologistic"
    if is_binary:
        regression = regress_binary(cases, graph, level, seed, monitor)
    else:
        regression = regress_gaussian(cases, graph, model, row_standardise, level, monitor)
    effects = _covariate_effects(list(regression.parameters), cases, model)
    verdicts = _final_check(regression, cases, graph, is_binary)
    failures = [verdict.warning for verdict in verdicts if not verdict.passed]
    return replace(
        regression, effects=effects, verdicts=tuple(verdicts), warnings=[*regression.warnings, *failures]
    )


def _covariate_effects(names: list[str], cases: CompleteCases, model: str) -> tuple[CovariateEffect, ...]:
    """Describe how each covariate acts, for the report. ``names`` are those of the reported parameters."""
    proviso = ""
    if model == "lag":
        # With a lag, a covariate acts through the neighbours too, so its effect is its total impact.
        names = [f"{name} (total)" for name in names]
        proviso = "in every area at once, and counting what passes between neighbours"
    response = ODDS if model == "autologistic" else EffectScale()
    return tuple(replace(effect, proviso=proviso) for effect in effects_of(cases.encoder, names, response))


def _final_check(
    regression: SpatialRegression, cases: CompleteCases, graph: Graph, is_binary: bool
) -> list[Verdict]:
    """Judge the map of a regression, which predicts each value from all the others, against the values.

    The checks are of its skill, its total, its intervals, its range and the autocorrelation of its errors.
    """
    values = cases.values
    means = regression.prediction.mean[cases.used]
    sds = np.sqrt(means * (1 - means)) if is_binary else regression.prediction.sd[cases.used]
    means_of_others = (values.sum() - values) / (len(values) - 1)
    baseline = Baseline("the overall mean", means_of_others)
    scores = Scores.of(NormalPrediction(means, sds), values)
    validation = Validation.before_outliers(scores, baseline, len(values))

    verdicts = [judge_skill(validation, may_tie=True)]
    if values.min() >= 0:
        advice = "Try another model."
        verdicts.append(judge_total(means.sum(), values.sum(), advice, chance_miss(values - means)))
    if not is_binary:
        range_check = EstimateCheck(DataSummary(values.min(), values.max(), values.mean(), is_skewed=False))
        range_check.add(regression.prediction)
        verdicts += [judge_coverage(validation), *range_check.verdicts()]
    residual_verdict = judge_residuals(graph, validation.standardised)
    if residual_verdict is not None:
        verdicts.append(residual_verdict)
    return verdicts
