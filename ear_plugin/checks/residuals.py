"""Whether a fit has left any spatial pattern in its residuals."""

from __future__ import annotations

import numpy as np

from .. import remedies
from ..arrays import Array, sample_indices
from ..classical.autocorrelation import moran_and_geary
from ..classical.variogram import bin_pairs
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..graphs.graph import Graph
from ..graphs.proximity import nearest_graph
from ..repeats import label_equal_rows
from ..results.fit import Fit
from ..results.verdicts import Verdict

_TITLE = "Is any pattern left in space?"
_SIGNIFICANT_Z = 2.6
"""One data set in 200 with no pattern left passes this z-score by chance."""
_LEAST_MORAN = 0.1
"""Below this Moran's I, the neighbours' residuals explain too little of a residual to change a map."""
_MOST_TESTED = 20000
"""The most residuals at points to test. So many give Moran's I to 0.005."""
_FEWEST_TESTED = 5
_MOST_PAIRS = 1e6
"""Beyond this many pairs, the variogram of the residuals is from a sample of the points."""


def judge_residuals(graph: Graph, residuals: Array) -> Verdict | None:
    """Test the residuals for positive spatial autocorrelation, by Moran's I and its normal approximation.

    The weights are row-standardised, and the moments are those under randomisation. The check fails if I is
    both significant and large enough to matter. The result is None if the finite residuals are too few or all
    equal, or if none or all of them are neighbours.
    """
    rows = np.flatnonzero(np.isfinite(residuals))
    if len(rows) < _FEWEST_TESTED or np.ptp(residuals[rows]) == 0:
        return None
    intercept = np.ones((len(rows), 1))
    try:
        moran = moran_and_geary(residuals[rows], intercept, graph.subgraph(rows), permutations=0).moran
    except InputError:
        return None
    is_significant = moran.value > moran.expected + _SIGNIFICANT_Z * np.sqrt(moran.variance)
    passed = not (is_significant and moran.value > _LEAST_MORAN)
    if not passed:
        conclusion = "some spatial pattern is left"
    elif is_significant:
        conclusion = "the spatial pattern that is left is too weak to matter"
    else:
        conclusion = "there is no sign of a spatial pattern left"
    return Verdict(
        "Residuals in space",
        passed,
        f"The residuals have a Moran's I of {figure(moran.value, 2)}, so {conclusion}.",
        f"The map may be too smooth. {remedies.suggest(remedies.COVARIATES, remedies.MODEL)}",
    )


def _judge_by_place(points: Array, residuals: Array) -> Verdict | None:
    """Test the residuals at points, among nearest neighbours. Those at the same place are averaged first."""
    place_indices = label_equal_rows(*points.T)
    _, first_rows, counts = np.unique(place_indices, return_index=True, return_counts=True)
    if len(first_rows) < 2:
        return None
    place_means = np.bincount(place_indices, residuals) / counts
    return judge_residuals(nearest_graph(points[first_rows]), place_means)


def with_moran(fit: Fit, graph: Graph, residuals: Array) -> Fit:
    """Add a test of the ``residuals`` on a graph. The fit is unchanged if too few of them are neighbours."""
    verdict = judge_residuals(graph, residuals)
    if verdict is None:
        return fit
    section = Section(_TITLE, [f"{verdict.finding} Values below zero are normal after smoothing."])
    return fit.with_diagnostic(section, verdict)


def with_variogram(fit: Fit, points: Array, residuals: Array, are_independent: bool = True) -> Fit:
    """Add the variogram of the ``residuals`` at some ``points``, unless it would have under three lags.

    They are also tested by Moran's I if they ``are_independent`` under a correct model. They are not when
    neighbours were held out together.
    """
    lags = bin_pairs(points, residuals, most=_MOST_PAIRS)
    if len(lags.gamma) < 3:
        return fit
    variance = residuals.var()
    series = [
        ChartSeries("points", lags.distance, lags.gamma),
        ChartSeries("guide", [0, lags.distance.max()], [variance, variance]),
        # This line has no length. It makes both axes start from zero.
        ChartSeries("line", [0], [0]),
    ]
    chart = Chart("Residual variogram", "Distance", "Semivariance", series)
    if are_independent:
        text = [
            "The points should follow the dashed line. A rise from the left means that a pattern is left; a "
            "fall is normal after smoothing."
        ]
        rows = sample_indices(len(points), _MOST_TESTED)
        verdict = _judge_by_place(points[rows], residuals[rows])
    else:
        text = [
            "Neighbours were hidden together, so their errors are alike, and a rise from the left is normal."
        ]
        verdict = None
    if verdict is not None:
        text.append(verdict.finding)
    return fit.with_diagnostic(Section(_TITLE, text, charts=[chart]), verdict)
