"""Local Moran's I (Anselin 1995) and Gi* (Ord and Getis 1995), tested by conditional permutation.

Throughout, ``z`` has the values of the sites, standardised to a mean of 0 and a variance of 1. Local Moran's
I at site i is zᵢ Σⱼ wᵢⱼ zⱼ: its value times its spatial lag.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, slices
from ..findings import Section, counted, figure
from ..graphs.graph import Graph
from ..progress import Monitor

QUADRANTS = ("High-High", "Low-Low", "High-Low", "Low-High")
"""The quadrants of the Moran scatter plot. The first word is for a site, and the second for its lag."""
NOT_SIGNIFICANT = "Not significant"
NO_NEIGHBOURS = "No neighbours"
_MEANINGS = ("A hot spot: high among high", "A cold spot: low among low", "High among low", "Low among high")
_ENTRIES_AT_ONCE = 2**19
"""Sites × permutations that are handled together, which then stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class LocalClusterTests:
    """The local statistics of every site. A site with no value has NaN for a number, and "" for a word."""

    moran: Array
    """Local Moran's I."""
    getis_ord: Array
    """Gi*, as a z-score."""
    p: Array
    """The two-sided p-value, which serves both statistics."""
    q: Array
    """The least false discovery rate at which the site is significant."""
    quadrants: Array
    """One of ``QUADRANTS``, or ``NO_NEIGHBOURS``."""
    classes: Array
    """The same, but with ``NOT_SIGNIFICANT`` in place of a quadrant that is not significant."""
    rule: str
    """How significance was decided, as the end of a sentence."""
    warnings: list[str]

    @property
    def significant(self) -> int:
        """The number of significant sites."""
        return int(np.isin(self.classes, QUADRANTS).sum())

    def section(self) -> Section:
        """Describe the clusters for a report, with the number of sites in each quadrant."""
        significant_counts = [int(np.sum(self.classes == name)) for name in QUADRANTS]
        hot, cold, high_low, low_high = significant_counts
        text = [
            f"The test finds {counted(hot, 'place')} in hot spots, {cold:,} in cold spots, and "
            f"{high_low + low_high:,} unlike their neighbours, {self.rule}.",
            "A significant place is the core of a cluster, which takes in its neighbours too. The "
            "p-values are two-sided.",
        ]
        header = ("Class", "Meaning", "Significant", "All")
        rows = [
            (name, meaning, count, int(np.sum(self.quadrants == name)))
            for name, meaning, count in zip(QUADRANTS, _MEANINGS, significant_counts)
        ]
        return Section("Where are the clusters?", text, [header, *rows])


def quadrants_of(z: Array, lagged: Array) -> Array:
    """Name each site's quadrant, from the signs of its value and of its spatial lag. Zero counts as low."""
    high_high, low_low, high_low, low_high = QUADRANTS
    if_high = np.where(lagged > 0, high_high, high_low)
    if_low = np.where(lagged > 0, low_high, low_low)
    return np.where(z > 0, if_high, if_low)


def getis_ord(z: Array, graph: Graph) -> Array:
    """Compute Gi* as a z-score: Σⱼ wᵢⱼ zⱼ / √((n Σⱼ wᵢⱼ² − (Σⱼ wᵢⱼ)²) / (n − 1)).

    The sums include the site itself, whose weight is the largest of its others. The result is NaN where the
    sum cannot vary, as for a site with no neighbours.
    """
    n = len(z)
    self_weights = graph.weights.max(axis=1).toarray().ravel()
    weight_sums = graph.degrees + self_weights
    square_sums = np.ravel(graph.weights.power(2).sum(axis=1)) + self_weights**2
    sds = np.sqrt(np.maximum(n * square_sums - weight_sums**2, 0) / (n - 1))
    local_sums = graph.weights @ z + self_weights * z
    return local_sums / np.where(sds > 1e-9 * weight_sums, sds, np.nan)


def conditional_p_values(
    z: Array, weights: sparse.csr_matrix, permutations: int, rng: np.random.Generator, monitor: Monitor
) -> Array:
    """Find the two-sided p-value of each site's spatial lag, or NaN if it has no neighbours.

    Each site keeps its value, and its neighbours are drawn without replacement from all the other sites. One
    table of draws serves every site. It is drawn from all the sites but the last, and wherever a site meets
    itself in the table, the last site takes its place.
    """
    size = len(z)
    neighbour_counts = np.diff(weights.indptr)
    # The table is slot × permutation. A site with k neighbours uses the first k slots.
    most_neighbours = neighbour_counts.max()
    table = np.array([rng.choice(size - 1, most_neighbours, replace=False) for _ in range(permutations)]).T
    drawn_values = z[table]
    # Site i appears in the table at the flat positions ``positions[starts[i] : starts[i + 1]]``.
    positions = np.argsort(table, axis=None, kind="stable")
    starts = np.searchsorted(table.ravel()[positions], np.arange(size + 1))

    observed_lags = weights @ z
    # A lag that equals the observed one, but for rounding, counts in both tails.
    tolerance = 1e-9 * np.ravel(weights.sum(axis=1))
    lowest_tie = observed_lags - tolerance
    highest_tie = observed_lags + tolerance

    def count_smaller_tail(batch: slice) -> Array:
        slot_weights = _weights_by_slot(weights[batch])
        slot_count = slot_weights.shape[1]
        lags = slot_weights @ drawn_values[:slot_count]

        # Correct the lags in which a site of this batch was drawn as its own neighbour.
        slots, draws = np.divmod(positions[starts[batch.start] : starts[batch.stop]], permutations)
        is_used = slots < slot_count
        slots = slots[is_used]
        draws = draws[is_used]
        sites = table[slots, draws]
        rows = sites - batch.start
        lags[rows, draws] += slot_weights[rows, slots] * (z[-1] - z[sites])

        count_above = _count_in_rows(lags >= lowest_tie[batch, None])
        count_below = _count_in_rows(lags <= highest_tie[batch, None])
        return np.minimum(count_above, count_below)

    batches = list(slices(size, _ENTRIES_AT_ONCE // permutations))
    tail_counts = np.concatenate(list(monitor.map(count_smaller_tail, batches)))
    p_values = np.minimum(2 * (tail_counts + 1) / (permutations + 1), 1)
    return np.where(neighbour_counts > 0, p_values, np.nan)


def _weights_by_slot(weights: sparse.csr_matrix) -> Array:
    """Pack the non-zero weights of each row to the left of a dense array, and pad it with zeros."""
    counts = np.diff(weights.indptr)
    rows = np.repeat(np.arange(weights.shape[0]), counts)
    slots = np.arange(weights.nnz) - weights.indptr[rows]
    packed = np.zeros((weights.shape[0], counts.max()))
    packed[rows, slots] = weights.data
    return packed


def _count_in_rows(mask: Array) -> Array:
    """Count the true entries in each row, summing in narrow integers for speed."""
    return mask.view(np.uint8).sum(axis=1, dtype=np.uint32)


def false_discovery_rates(p: Array) -> Array:
    """Adjust p-values by the method of Benjamini and Hochberg (1995). NaN is left out, and stays NaN.

    Of m p-values in increasing order, the ith becomes the least of m pⱼ / j over all j ≥ i. That is the least
    false discovery rate at which it would be reported.
    """
    test_count = int(np.isfinite(p).sum())
    # NaN is sorted to the end.
    order = np.argsort(p)[:test_count]
    scaled = p[order] * test_count / np.arange(1, test_count + 1)
    rates = np.full(len(p), np.nan)
    rates[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return rates


def too_few_permutations(p: Array, q: Array, permutations: int, level: float) -> list[str]:
    """Warn if even the smallest p-value that the permutations can give fails the correction.

    ``q`` has the false discovery rates, which are significant up to ``level``. There is a warning only if
    clearly more sites have that smallest p-value than chance explains.
    """
    test_count = np.isfinite(p).sum()
    has_smallest_p = p <= 2 / (permutations + 1) * (1 + 1e-9)
    # By chance alone, the share of the sites that get that p-value is the p-value itself.
    expected_count = 2 * test_count / (permutations + 1)
    is_beyond_chance = has_smallest_p.sum() > expected_count + 2 * np.sqrt(expected_count)
    if not is_beyond_chance or q[has_smallest_p].min() <= level:
        return []
    return [
        f"{has_smallest_p.sum():,} place(s) have the smallest p-value that {permutations:,} permutations can "
        f"give, and still do not pass the correction for {test_count:,} tests. Use more, up to "
        f"{figure(2 * test_count / level, 2)}."
    ]
