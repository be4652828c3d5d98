"""Moran's I and Geary's C, with the moments of Cliff and Ord (1981)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..arrays import Array, slices, spread_evenly
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..graphs.graph import Graph
from ..progress import QUIET, Monitor


@dataclass(frozen=True)
class Statistic:
    """Both p-values are two-sided."""

    value: float
    expected: float
    variance: float
    permutation_p: float

    @property
    def p(self) -> float:
        return float(2 * special.ndtr(-abs(self.value - self.expected) / np.sqrt(self.variance)))


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """``lagged`` is the weighted sum of each residual's neighbours."""

    moran: Statistic
    geary: Statistic
    residuals: Array
    lagged: Array
    warnings: Sequence[str] = ()

    def section(self) -> Section:
        moran, shown = self.moran, spread_evenly(len(self.residuals), 5000)
        pattern = "alike" if moran.value > moran.expected else "unlike"
        verdict = "There is no clear sign that neighbours are alike"
        if moran.p < 0.05:
            verdict = f"Neighbours are more {pattern} than chance explains"
        text = [
            f"{verdict}: Moran's I is {figure(moran.value)} (p = {figure(moran.p, 2)}).",
            "Alike neighbours raise I and lower C. The p-values are two-sided.",
        ]
        rows = [
            (name, s.value, s.expected, s.variance, s.p, s.permutation_p)
            for name, s in (("Moran's I", moran), ("Geary's C", self.geary))
        ]
        x, y = self.residuals / self.residuals.std(), self.lagged / self.residuals.std()
        ends = np.array([x.min(), x.max()])
        cloud = [
            ChartSeries("points", x[shown], y[shown]),
            ChartSeries("guide", ends, np.polyval(np.polyfit(x, y, 1), ends)),
        ]
        header = ("Statistic", "Value", "Expected", "Variance", "p, analytic", "p, by permutation")
        chart = Chart("Moran scatter plot", "Value, in SDs", "Its neighbours", cloud)
        return Section("Are neighbours alike?", text, [header, *rows], [chart])


def _under_randomisation(z: Array, weights: sparse.spmatrix) -> list[tuple[float, float]]:
    n, both = float(len(z)), weights + weights.T
    s0, s1, s2 = weights.sum(), both.multiply(both).sum() / 2, np.square(both.sum(axis=1)).sum()
    k = n * np.sum(z**4) / (z @ z) ** 2
    moran = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - k * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * s0**2
    )
    geary = (n - 1) * (
        s1 * (n * n - 3 * n + 3 - (n - 1) * k) - s2 * (n * n + 3 * n - 6 - (n * n - n + 2) * k) / 4
    )
    geary += s0**2 * (n * n - 3 - (n - 1) ** 2 * k)
    below = (n - 2) * (n - 3) * s0**2
    return [(-1 / (n - 1), moran / below / (n - 1) - 1 / (n - 1) ** 2), (1.0, geary / below / n)]


def _of_residuals(form: sparse.spmatrix, span: Array) -> tuple[float, float]:
    """The moments of e′Ae / e′e for normal errors, with the orthonormal ``span`` projected out."""
    free, moved = len(span) - span.shape[1], form @ span
    trace = form.diagonal().sum() - np.sum(span * moved)
    square = form.multiply(form).sum() - 2 * np.sum(moved**2) + np.sum((span.T @ moved) ** 2)
    return trace / free, 2 * (free * square - trace**2) / (free**2 * (free + 2))


def measure(
    values: Array,
    matrix: Array,
    graph: Graph,
    row_standardise: bool = True,
    permutations: int = 999,
    seed: int = 1,
    monitor: Monitor = QUIET,
) -> Autocorrelation:
    """Of the residuals on ``matrix``. Permuted ones are regressed again (Freedman and Lane 1983)."""
    if not graph.link_count:
        raise InputError(
            "No place with a value has a neighbour with one. Use k nearest neighbours, or a larger distance."
        )
    weights = graph.row_standardised() if row_standardise else graph.weights
    span = np.linalg.qr(matrix)[0]
    n = len(values)
    even = (weights + weights.T) / 2 / weights.sum()
    forms = [n * even, (n - 1) * (sparse.diags(np.asarray(even.sum(axis=1)).ravel()) - even)]

    def statistics(columns: Array) -> Array:
        errors = columns - span @ (span.T @ columns)
        return np.array([(errors * (form @ errors)).sum(axis=0) for form in forms]) / (errors**2).sum(axis=0)

    centred, rng = values - values.mean(), np.random.default_rng(seed)
    residuals = centred - span @ (span.T @ centred)
    found, above = statistics(residuals[:, None]), np.zeros(2)
    for run in monitor.each(list(slices(permutations, 2**20 // n))):
        above += (
            statistics(rng.permuted(np.tile(residuals, (run.stop - run.start, 1)), axis=1).T) >= found
        ).sum(axis=1)
    tails = (np.minimum(above, permutations - above) + 1) / (permutations + 1)
    chances = np.minimum(2 * tails, 1) if permutations else [np.nan] * 2
    is_plain = matrix.shape[1] == 1
    moments = (
        _under_randomisation(residuals, weights) if is_plain else [_of_residuals(x, span) for x in forms]
    )
    if min(variance for _, variance in moments) < 1e-14:
        raise InputError(
            "Every place is a neighbour of every other, so there is nothing to compare. Use fewer neighbours."
        )
    moran, geary = (
        Statistic(*map(float, (value, *pair, p))) for value, pair, p in zip(found[:, 0], moments, chances)
    )
    return Autocorrelation(moran, geary, residuals, weights @ residuals)
