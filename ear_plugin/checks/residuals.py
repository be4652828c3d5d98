"""Whether a fit has left any spatial pattern in its residuals."""

from __future__ import annotations

import numpy as np

from .. import remedies
from ..arrays import Array, some_of
from ..classical.autocorrelation import measure
from ..classical.variogram import bin_pairs
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..graphs.graph import Graph
from ..graphs.proximity import nearest_graph
from ..repeats import labels_of
from ..results.fit import Fit
from ..results.verdicts import Verdict

_TITLE = "Is any pattern left in space?"
_SIGNIFICANT_Z = 2.6
"""One clean data set in 200 passes this by chance."""
_LEAST_MORAN = 0.1
"""Below this, a neighbour's residual explains too little of one's own to change a map."""
_MOST_TESTED = 20000
"""Residuals at points. So many give Moran's I to 0.005."""


def judge_residuals(graph: Graph, residuals: Array) -> Verdict | None:
    """Test for positive autocorrelation. None if too few of the residuals are neighbours."""
    rows = np.flatnonzero(np.isfinite(residuals))
    if len(rows) < 5 or np.ptp(residuals[rows]) == 0:
        return None
    try:
        moran = measure(residuals[rows], np.ones((len(rows), 1)), graph.subgraph(rows), permutations=0).moran
    except InputError:
        return None
    limit = max(moran.expected + _SIGNIFICANT_Z * np.sqrt(moran.variance), _LEAST_MORAN)
    passed = bool(moran.value <= limit)
    conclusion = "there is no sign of a spatial pattern left" if passed else "some spatial pattern is left"
    return Verdict(
        "Residuals in space",
        passed,
        f"The residuals have a Moran's I of {figure(moran.value, 2)}, so {conclusion}.",
        f"The map may be too smooth. {remedies.suggest(remedies.COVARIATES, remedies.MODEL)}",
    )


def _judge_by_place(points: Array, residuals: Array) -> Verdict | None:
    """The residuals of replicates are averaged, so that the test is of the pattern between places."""
    labels = labels_of(*points.T)
    _, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
    if len(firsts) < 2:
        return None
    return judge_residuals(nearest_graph(points[firsts]), np.bincount(labels, residuals) / counts)


def with_moran(fit: Fit, graph: Graph, residuals: Array) -> Fit:
    """Add a test of the ``residuals`` on a graph. The fit is unchanged if too few of them are neighbours."""
    verdict = judge_residuals(graph, residuals)
    if verdict is None:
        return fit
    section = Section(_TITLE, [f"{verdict.finding} Values below zero are normal after smoothing."])
    return fit.with_diagnostic(section, verdict)


def with_variogram(fit: Fit, points: Array, residuals: Array, are_independent: bool = True) -> Fit:
    """Add the variogram of the ``residuals``, and test them if a right model would leave them independent."""
    lags = bin_pairs(points, residuals, most=1e6)
    if len(lags.gamma) < 3:
        return fit
    level = ChartSeries("guide", [0, lags.distance.max()], [residuals.var()] * 2)
    drawn = [ChartSeries("points", lags.distance, lags.gamma), level, ChartSeries("line", [0], [0])]
    chart = Chart("Residual variogram", "Distance", "Semivariance", drawn)
    text = [
        "The points should follow the dashed line. A rise from the left means that a pattern is left; a "
        "fall is normal after smoothing."
    ]
    verdict = None
    if are_independent:
        rows = some_of(len(points), _MOST_TESTED)
        verdict = _judge_by_place(points[rows], residuals[rows])
    else:
        text = [
            "Neighbours were hidden together, so their errors are alike, and a rise from the left is normal."
        ]
    if verdict is not None:
        text.append(verdict.finding)
    return fit.with_diagnostic(Section(_TITLE, text, charts=[chart]), verdict)
