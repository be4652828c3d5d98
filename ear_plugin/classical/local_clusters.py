"""Local Moran's I (Anselin 1995) and Gi* (Ord and Getis 1995), with conditional permutations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, slices
from ..findings import Section, counted, figure
from ..graphs.graph import Graph
from ..progress import Monitor

QUADRANTS = ("High-High", "Low-Low", "High-Low", "Low-High")
NOT_SIGNIFICANT, NO_NEIGHBOURS = "Not significant", "No neighbours"
_MEANINGS = ("A hot spot: high among high", "A cold spot: low among low", "High among low", "Low among high")
_ENTRIES_AT_ONCE = 2**19
"""Sites × permutations, which then stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class LocalClusters:
    """For each site. ``p`` is two-sided and serves both statistics, and ``q`` is its false discovery rate.

    ``classes`` has the site's quadrant where that is significant. Both are "" for a site with no value.
    """

    moran: Array
    getis_ord: Array
    p: Array
    q: Array
    quadrants: Array
    classes: Array
    rule: str
    warnings: list[str]

    @property
    def significant(self) -> int:
        return int(np.isin(self.classes, QUADRANTS).sum())

    def section(self) -> Section:
        hot, cold, *odd = counts = [int(np.sum(self.classes == name)) for name in QUADRANTS]
        text = (
            f"The test finds {counted(hot, 'place')} in hot spots, {cold:,} in cold spots, and {sum(odd):,} "
            f"unlike their neighbours, {self.rule}."
        )
        note = (
            "A significant place is the core of a cluster, which takes in its neighbours too. The "
            "p-values are two-sided."
        )
        rows = [
            (name, meaning, count, int(np.sum(self.quadrants == name)))
            for name, meaning, count in zip(QUADRANTS, _MEANINGS, counts)
        ]
        return Section(
            "Where are the clusters?", [text, note], [("Class", "Meaning", "Significant", "All"), *rows]
        )


def getis_ord(z: Array, graph: Graph) -> Array:
    """As z-scores, from standardised values. A site's weight on itself is the largest of its others."""
    own, count = graph.weights.max(axis=1).toarray().ravel(), len(z)
    total, squares = graph.degrees + own, np.ravel(graph.weights.power(2).sum(axis=1)) + own**2
    spread = np.sqrt(np.maximum(count * squares - total**2, 0) / (count - 1))
    return (graph.weights @ z + own * z) / np.where(spread > 1e-9 * total, spread, np.nan)


def conditional_p(
    z: Array, weights: sparse.csr_matrix, permutations: int, rng: np.random.Generator, monitor: Monitor
) -> Array:
    """Each site keeps its value, and its neighbours are drawn from all the others.

    One table of draws from all but the last site serves every site. Where a site meets itself, the last
    stands in.
    """
    size, counts = len(z), np.diff(weights.indptr)
    table = np.array([rng.choice(size - 1, counts.max(), replace=False) for _ in range(permutations)]).T
    drawn, observed, order = z[table], weights @ z, np.argsort(table, axis=None, kind="stable")
    starts, slack = (
        np.searchsorted(table.ravel()[order], np.arange(size + 1)),
        1e-9 * np.ravel(weights.sum(axis=1)),
    )

    def tails(run: slice) -> Array:
        own = weights[run]
        rows = np.repeat(np.arange(own.shape[0]), counts[run])
        padded = np.zeros((own.shape[0], counts[run].max()))
        padded[rows, np.arange(own.nnz) - own.indptr[rows]] = own.data
        sums = padded @ drawn[: padded.shape[1]]
        places, draws = np.divmod(order[starts[run.start] : starts[run.stop]], permutations)
        places, draws = places[places < padded.shape[1]], draws[places < padded.shape[1]]
        sites = table[places, draws]
        sums[sites - run.start, draws] += padded[sites - run.start, places] * (z[-1] - z[sites])
        above, below = sums >= (observed - slack)[run, None], sums <= (observed + slack)[run, None]
        return np.minimum(*(side.view(np.uint8).sum(axis=1, dtype=np.uint32) for side in (above, below)))

    found = np.concatenate(list(monitor.map(tails, list(slices(size, _ENTRIES_AT_ONCE // permutations)))))
    return np.where(counts > 0, np.minimum(2 * (found + 1) / (permutations + 1), 1), np.nan)


def false_discovery_rates(p: Array) -> Array:
    """Benjamini and Hochberg's (1995): the least rate at which each would be reported. NaN is left out."""
    order, found = np.argsort(p)[: np.isfinite(p).sum()], np.full(len(p), np.nan)
    found[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return found


def too_few_permutations(p: Array, q: Array, permutations: int, level: float) -> list[str]:
    """The smallest p-value that the permutations can give may be too large to pass the correction."""
    lowest = p <= 2 / (permutations + 1) * (1 + 1e-9)
    # By chance alone, a share of the sites as large as that p-value gets it.
    expected = 2 * np.isfinite(p).sum() / (permutations + 1)
    note = (
        f"{lowest.sum():,} place(s) have the smallest p-value that {permutations:,} permutations can "
        "give, and still do "
        f"not pass the correction for {np.isfinite(p).sum():,} tests. Use more, up to "
        f"{figure(2 * np.isfinite(p).sum() / level, 2)}."
    )
    return [note] * bool(lowest.sum() > expected + 2 * np.sqrt(expected) and q[lowest].min() > level)
