"""Moran's I and Geary's C, with the moments of Cliff and Ord (1981).

For n residuals e and weights wᵢⱼ whose sum is S₀,

    I = (n / S₀) Σ wᵢⱼ eᵢ eⱼ / Σ eᵢ²        C = ((n − 1) / 2S₀) Σ wᵢⱼ (eᵢ − eⱼ)² / Σ eᵢ²

Each is a ratio e′Ae / e′e for a symmetric matrix A, which the code calls its ``form``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..arrays import Array, slices, spread_evenly
from ..errors import InputError
from ..findings import Chart, ChartSeries, Section, figure
from ..graphs.graph import Graph
from ..progress import QUIET, Monitor

_MOST_PLOTTED = 5000
"""The number of points that the Moran scatter plot may show."""
_TIE_TOLERANCE = 1e-12
"""Above the rounding error of a statistic, and far below its spread over the permutations."""
_ENTRIES_AT_ONCE = 2**20
"""Sites × permutations that are held in memory together."""
_ZERO_VARIANCE = 1e-14
"""A variance under this is rounding error: the statistic is then the same whatever the values are."""


@dataclass(frozen=True)
class Statistic:
    """A test statistic, with its ``expected`` value and its ``variance`` if there is no autocorrelation."""

    value: float
    expected: float
    variance: float
    permutation_p: float
    """The two-sided p-value by permutation, or NaN if there were no permutations."""

    @property
    def p(self) -> float:
        """The two-sided p-value by the normal approximation."""
        return float(2 * special.ndtr(-abs(self.value - self.expected) / np.sqrt(self.variance)))


@dataclass(frozen=True, eq=False)
class AutocorrelationTests:
    """Moran's I and Geary's C of the ``residuals`` of some values, one for each site that has a value."""

    moran: Statistic
    geary: Statistic
    residuals: Array
    lagged: Array
    """The spatial lag of the residuals: the weighted sum over each site's neighbours."""
    warnings: Sequence[str] = ()

    def section(self) -> Section:
        """Describe the tests for a report, with a table and the Moran scatter plot."""
        moran = self.moran
        if moran.p < 0.05:
            pattern = "alike" if moran.value > moran.expected else "unlike"
            verdict = f"Neighbours are more {pattern} than chance explains"
        else:
            verdict = "There is no clear sign that neighbours are alike"
        text = [
            f"{verdict}: Moran's I is {figure(moran.value)} (p = {figure(moran.p, 2)}).",
            "Alike neighbours raise I and lower C. The p-values are two-sided.",
        ]
        header = ("Statistic", "Value", "Expected", "Variance", "p, analytic", "p, by permutation")
        rows = [
            (name, test.value, test.expected, test.variance, test.p, test.permutation_p)
            for name, test in (("Moran's I", moran), ("Geary's C", self.geary))
        ]
        return Section("Are neighbours alike?", text, [header, *rows], [self._scatter_plot()])

    def _scatter_plot(self) -> Chart:
        """Plot each standardised residual against its spatial lag, with the least-squares line."""
        sd = self.residuals.std()
        standardised = self.residuals / sd
        lagged = self.lagged / sd
        shown = spread_evenly(len(standardised), _MOST_PLOTTED)
        ends = np.array([standardised.min(), standardised.max()])
        line = np.polyfit(standardised, lagged, 1)
        series = [
            ChartSeries("points", standardised[shown], lagged[shown]),
            ChartSeries("guide", ends, np.polyval(line, ends)),
        ]
        return Chart("Moran scatter plot", "Value, in SDs", "Its neighbours", series)


class _NullMoments(NamedTuple):
    """The mean and the variance of a statistic if there is no autocorrelation."""

    mean: float
    variance: float


def moran_and_geary(
    values: Array,
    matrix: Array,
    graph: Graph,
    row_standardise: bool = True,
    permutations: int = 999,
    seed: int = 1,
    monitor: Monitor = QUIET,
) -> AutocorrelationTests:
    """Test for autocorrelation in the least-squares residuals of n ``values`` on a design ``matrix``.

    The matrix is n × p, and includes the intercept. If that is its only column, the analytic moments are
    those under randomisation. Otherwise they are those of regression residuals with normal errors.
    """
    if not graph.link_count:
        raise InputError(
            "No place with a value has a neighbour with one. Use k nearest neighbours, or a larger distance."
        )
    weights = graph.row_standardised() if row_standardise else graph.weights
    forms = _quadratic_forms(weights)
    design_basis = np.linalg.qr(matrix)[0]
    centred = values - values.mean()
    residuals = centred - design_basis @ (design_basis.T @ centred)

    observed = _statistics(residuals[:, None], forms, design_basis)[:, 0]
    rng = np.random.default_rng(seed)
    p_values = _permutation_p_values(observed, residuals, forms, design_basis, permutations, rng, monitor)
    if matrix.shape[1] == 1:
        moments = _moments_under_randomisation(residuals, weights)
    else:
        moments = [_moments_for_residuals(form, design_basis) for form in forms]
    if min(null.variance for null in moments) < _ZERO_VARIANCE:
        raise InputError(
            "Every place is a neighbour of every other, so there is nothing to compare. Use fewer neighbours."
        )
    moran, geary = (
        Statistic(float(value), float(null.mean), float(null.variance), float(p_value))
        for value, null, p_value in zip(observed, moments, p_values)
    )
    return AutocorrelationTests(moran, geary, residuals, weights @ residuals)


def _quadratic_forms(weights: sparse.spmatrix) -> list[sparse.spmatrix]:
    """The matrices A for which e′Ae / e′e is Moran's I and Geary's C, in that order."""
    n = weights.shape[0]
    symmetric = (weights + weights.T) / 2 / weights.sum()
    laplacian = sparse.diags(np.asarray(symmetric.sum(axis=1)).ravel()) - symmetric
    return [n * symmetric, (n - 1) * laplacian]


def _statistics(columns: Array, forms: list[sparse.spmatrix], design_basis: Array) -> Array:
    """Compute e′Ae / e′e as form × column, where e is a column's residual on the orthonormal basis."""
    residuals = columns - design_basis @ (design_basis.T @ columns)
    numerators = np.array([(residuals * (form @ residuals)).sum(axis=0) for form in forms])
    return numerators / (residuals**2).sum(axis=0)


def _permutation_p_values(
    observed: Array,
    residuals: Array,
    forms: list[sparse.spmatrix],
    design_basis: Array,
    permutations: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Array:
    """Find the two-sided p-value of each ``observed`` statistic, or NaN if there are no ``permutations``.

    The residuals are permuted, and then regressed on the covariates again (Freedman and Lane 1983).
    """
    if not permutations:
        return np.full(len(forms), np.nan)
    # Discrete values often tie with the observed statistic, up to rounding. A tie counts in both tails.
    tolerance = _TIE_TOLERANCE * (1 + np.abs(observed[:, None]))
    count_above = np.zeros(len(forms))
    count_below = np.zeros(len(forms))
    for batch in monitor.each(slices(permutations, _ENTRIES_AT_ONCE // len(residuals))):
        permuted = rng.permuted(np.tile(residuals, (batch.stop - batch.start, 1)), axis=1)
        differences = _statistics(permuted.T, forms, design_basis) - observed[:, None]
        count_above += (differences >= -tolerance).sum(axis=1)
        count_below += (differences <= tolerance).sum(axis=1)
    # The observed arrangement counts as one more permutation.
    smaller_tail = (np.minimum(count_above, count_below) + 1) / (permutations + 1)
    return np.minimum(2 * smaller_tail, 1)


def _moments_under_randomisation(centred: Array, weights: sparse.spmatrix) -> list[_NullMoments]:
    """The moments of I and of C over all permutations of some ``centred`` values (Cliff and Ord 1981).

    They depend on the values only through their kurtosis k, and on the weights through S₀ = Σ wᵢⱼ,
    S₁ = Σ (wᵢⱼ + wⱼᵢ)² / 2 and S₂ = Σᵢ (Σⱼ wᵢⱼ + wⱼᵢ)².
    """
    n = float(len(centred))
    both_ways = weights + weights.T
    s0 = weights.sum()
    s1 = both_ways.multiply(both_ways).sum() / 2
    s2 = np.square(both_ways.sum(axis=1)).sum()
    k = n * np.sum(centred**4) / (centred @ centred) ** 2
    denominator = (n - 2) * (n - 3) * s0**2

    moran_numerator = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    moran_numerator -= k * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    moran_variance = moran_numerator / denominator / (n - 1) - 1 / (n - 1) ** 2

    s1_term = s1 * (n * n - 3 * n + 3 - (n - 1) * k)
    s2_term = s2 * (n * n + 3 * n - 6 - (n * n - n + 2) * k) / 4
    s0_term = s0**2 * (n * n - 3 - (n - 1) ** 2 * k)
    geary_variance = ((n - 1) * (s1_term - s2_term) + s0_term) / denominator / n
    return [_NullMoments(-1 / (n - 1), moran_variance), _NullMoments(1.0, geary_variance)]


def _moments_for_residuals(form: sparse.spmatrix, design_basis: Array) -> _NullMoments:
    """The moments of e′Ae / e′e, where e are the least-squares residuals of independent normal errors.

    Let M = I − UU′ project out the orthonormal ``design_basis`` U, leaving m degrees of freedom. The mean is
    then tr(MA) / m, and the variance is 2 (m tr(MAMA) − tr(MA)²) / (m² (m + 2)).
    """
    m = len(design_basis) - design_basis.shape[1]
    form_times_basis = form @ design_basis
    trace = form.diagonal().sum() - np.sum(design_basis * form_times_basis)
    trace_of_square = (
        form.multiply(form).sum()
        - 2 * np.sum(form_times_basis**2)
        + np.sum((design_basis.T @ form_times_basis) ** 2)
    )
    variance = 2 * (m * trace_of_square - trace**2) / (m**2 * (m + 2))
    return _NullMoments(trace / m, variance)
