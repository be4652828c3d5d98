"""Whether a fit has left any spatial pattern in its residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..classical.autocorrelation import measure
from ..classical.variogram import bin_pairs
from ..errors import InputError
from ..findings import Chart, Section, Series, figure
from ..lattices.graph import Graph
from ..results.fit import Fit

_TITLE = "Is any pattern left in space?"


def with_moran(fit: Fit, graph: Graph, residuals: Array) -> Fit:
    """The fit is unchanged if too few of the residuals are neighbours."""
    rows = np.flatnonzero(np.isfinite(residuals))
    if len(rows) < 5 or np.ptp(residuals[rows]) == 0:
        return fit
    try:
        moran = measure(residuals[rows], np.ones((len(rows), 1)), graph.subgraph(rows), permutations=0).moran
    except InputError:
        return fit
    is_left = moran.value > max(moran.expected + 2 * np.sqrt(moran.variance), 0.05)
    verdict = "so there is no sign of a pattern left."
    if is_left:
        verdict = "so some pattern is left. Try other neighbours, another model, or covariates."
    text = (
        f"The residuals have a Moran's I of {figure(moran.value, 2)}, {verdict} Values below zero are "
        "normal after smoothing."
    )
    return replace(fit, checks=(*fit.checks, Section(_TITLE, [text])))


def with_variogram(fit: Fit, points: Array, residuals: Array) -> Fit:
    lags = bin_pairs(points, residuals, most=1e6)
    if len(lags.gamma) < 3:
        return fit
    level = Series("guide", [0, lags.distance.max()], [residuals.var()] * 2)
    drawn = [Series("points", lags.distance, lags.gamma), level, Series("line", [0], [0])]
    chart = Chart("Residual variogram", "Distance", "Semivariance", drawn)
    text = (
        "The points should follow the dashed line. A rise from the left means that a pattern is left; a "
        "fall is normal after smoothing."
    )
    return replace(fit, checks=(*fit.checks, Section(_TITLE, [text], charts=[chart])))
