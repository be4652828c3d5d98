"""Finds hot spots, cold spots and places that are unlike their neighbours."""

from __future__ import annotations

import math

import numpy as np

from .. import limits
from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..classical.cases import CompleteCases
from ..classical.local_clusters import (
    NO_NEIGHBOURS,
    NOT_SIGNIFICANT,
    LocalClusterTests,
    conditional_p_values,
    false_discovery_rates,
    getis_ord,
    quadrants_of,
    too_few_permutations,
)
from ..errors import InputError
from ..graphs.graph import Graph
from ..progress import QUIET, Monitor

_MANY_TIES = (
    "Over a third of the values are the same. Few neighbours then often match by chance, so even a solid "
    "block may not be significant. Use more neighbours, or Smooth areas and rates."
)


@one_blas_thread()
def find_local_clusters(
    values: ArrayLike,
    graph: Graph,
    *,
    permutations: int = 9999,
    row_standardise: bool = True,
    significance: float = 0.05,
    false_discovery: bool = True,
    seed: int = 1,
    monitor: Monitor = QUIET,
) -> LocalClusterTests:
    """Test for local clusters by local Moran's I and Gi*, given one value per site. NaN is left out.

    ``significance`` bounds the false discovery rate or, without ``false_discovery``, each p-value.

    >>> values = np.zeros((12, 12))
    >>> values[:5, :5] = 1
    >>> str(find_local_clusters(values.ravel(), Graph.from_grid((12, 12)), significance=0.1).classes[26])
    'High-High'
    """
    monitor = monitor.of_run()
    _check_significance(significance, permutations)
    cases = CompleteCases.read(values, None, graph.size)
    graph = cases.subgraph(graph)
    weights = graph.row_standardised() if row_standardise else graph.weights
    weights = weights.tocsr()
    most_neighbours = int(np.diff(weights.indptr).max())
    limits.PERMUTED_NEIGHBOURS.check(permutations * most_neighbours)

    z = (cases.values - cases.values.mean()) / cases.values.std()
    lagged = weights @ z
    p_values = conditional_p_values(z, weights, permutations, np.random.default_rng(seed), monitor)
    q_values = false_discovery_rates(p_values)

    warnings = list(cases.warnings)
    if false_discovery:
        is_significant = q_values <= significance
        rule = f"at a false discovery rate of {significance:g}"
        warnings += too_few_permutations(p_values, q_values, permutations, significance)
    else:
        is_significant = p_values <= significance
        expected_by_chance = significance * np.isfinite(p_values).sum()
        rule = (
            f"at p ≤ {significance:g}. With no correction, some {expected_by_chance:.0f} would be by chance"
        )
    largest_tie = np.unique(z, return_counts=True)[1].max()
    if largest_tie > len(z) / 3:
        warnings.append(_MANY_TIES)

    is_island = graph.degrees == 0
    quadrants = np.where(is_island, NO_NEIGHBOURS, quadrants_of(z, lagged))
    classes = np.where(is_significant | is_island, quadrants, NOT_SIGNIFICANT)
    all_quadrants = np.full(len(cases.used), "", dtype=classes.dtype)
    all_classes = all_quadrants.copy()
    all_quadrants[cases.used] = quadrants
    all_classes[cases.used] = classes
    return LocalClusterTests(
        moran=cases.at_all_sites(np.where(is_island, np.nan, z * lagged)),
        getis_ord=cases.at_all_sites(np.where(is_island, np.nan, getis_ord(z, graph))),
        p=cases.at_all_sites(p_values),
        q=cases.at_all_sites(q_values),
        quadrants=all_quadrants,
        classes=all_classes,
        rule=rule,
        warnings=warnings,
    )


def _check_significance(significance: float, permutations: int) -> None:
    """Refuse a level that is impossible, or under the least two-sided p-value, 2 / (permutations + 1)."""
    if not 0 < significance < 1:
        raise InputError("The significance level must lie between 0 and 1, such as 0.05.")
    fewest_permutations = 2 / significance - 1
    if permutations < fewest_permutations:
        raise InputError(
            f"{permutations:,} permutations can never give a p-value of {significance:g}. Use at "
            f"least {math.ceil(fewest_permutations):,}."
        )
