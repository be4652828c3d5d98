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
from ..classical.cases import Cases
from ..classical.gaussian_regression import regress_gaussian
from ..classical.regression import SpatialRegression
from ..graphs.graph import Graph
from ..model.encoder import Covariates
from ..progress import QUIET, Monitor
from ..results.effects import ODDS, Response, effects_of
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

    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
    >>> found = fit_regression(3 * x + noise, Graph.from_grid((10, 10)), covariates={"x": x})
    >>> round(found.parameters["x"].mean)
    3
    """
    monitor = monitor.of_run()
    cases = Cases.read(values, covariates, graph.size)
    graph = cases.linked(graph, "area")
    is_binary = REGRESSIONS.check(model) == "autologistic"
    found = (
        regress_binary(cases, graph, level, seed, monitor)
        if is_binary
        else regress_gaussian(cases, graph, model, row_standardise, level, monitor)
    )
    # With a lag a covariate acts through the neighbours too, so its effect is its total impact.
    names = [name + " (total)" * (model == "lag") for name in found.parameters]
    effects = effects_of(cases.encoder, names, ODDS if is_binary else Response())
    proviso = "in every area at once, and counting what passes between neighbours" * (model == "lag")
    verdicts = _final_check(found, cases, graph, is_binary)
    return replace(
        found,
        effects=tuple(replace(one, proviso=proviso) for one in effects),
        verdicts=tuple(verdicts),
        warnings=[*found.warnings, *(verdict.warning for verdict in verdicts if not verdict.passed)],
    )


def _final_check(found: SpatialRegression, cases: Cases, graph: Graph, is_binary: bool) -> list[Verdict]:
    """Set each value against its prediction from all the others, which is what a regression maps."""
    values = cases.values
    means = found.prediction.mean[cases.used]
    sds = np.sqrt(means * (1 - means)) if is_binary else found.prediction.sd[cases.used]
    baseline = Baseline("the overall mean", (values.sum() - values) / (len(values) - 1))
    validation = Validation.of_ordinary(
        Scores.of(NormalPrediction(means, sds), values), baseline, len(values)
    )
    verdicts = [judge_skill(validation, may_tie=True)]
    if values.min() >= 0:
        advice = "Try another model."
        verdicts.append(judge_total(means.sum(), values.sum(), advice, chance_miss(values - means)))
    if not is_binary:
        estimates = EstimateCheck(DataSummary(values.min(), values.max(), values.mean(), is_skewed=False))
        estimates.add(found.prediction)
        verdicts += [judge_coverage(validation), *estimates.verdicts()]
    residuals = judge_residuals(graph, validation.standardised)
    return verdicts if residuals is None else [*verdicts, residuals]
