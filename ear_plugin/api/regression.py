"""Regression with spatial dependence, beside the ordinary fit."""

from __future__ import annotations

from dataclasses import replace

from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..catalogue import REGRESSIONS
from ..classical.binary_regression import regress_binary
from ..classical.cases import Cases
from ..classical.gaussian_regression import regress_gaussian
from ..classical.regression import SpatialRegression
from ..lattices.graph import Graph
from ..model.encoder import Covariates
from ..progress import QUIET, Monitor
from ..results.effects import ODDS, Response, effects_of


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
    return replace(found, effects=tuple(replace(one, proviso=proviso) for one in effects))
