"""Where the clusters are."""

from __future__ import annotations

import math

import numpy as np

from .. import limits
from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..classical import local_clusters as local
from ..classical.cases import Cases
from ..errors import InputError
from ..graphs.graph import Graph
from ..progress import QUIET, Monitor

_TIES = (
    "Over a third of the values are the same. Few neighbours then often match by chance, so even a "
    "solid block may "
    "not be significant. Use more neighbours, or Smooth areas and rates."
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
) -> local.LocalClusters:
    """Local Moran's I and Gi* for one value per site. NaN is left out.

    ``significance`` bounds the false discovery rate or, without ``false_discovery``, each p-value.

    >>> values = np.zeros((12, 12))
    >>> values[:5, :5] = 1
    >>> str(find_local_clusters(values.ravel(), Graph.from_grid((12, 12)), significance=0.1).classes[26])
    'High-High'
    """
    monitor = monitor.of_run()
    if not 0 < significance < 1:
        raise InputError("The significance level must lie between 0 and 1, such as 0.05.")
    if permutations < 2 / significance - 1:
        raise InputError(
            f"{permutations:,} permutations can never give a p-value of {significance:g}. Use at "
            f"least {math.ceil(2 / significance - 1):,}."
        )
    cases = Cases.read(values, None, graph.size)
    graph, z = cases.linked(graph), (cases.values - cases.values.mean()) / cases.values.std()
    weights = (graph.row_standardised() if row_standardise else graph.weights).tocsr()
    limits.PERMUTED_NEIGHBOURS.check(permutations * int(np.diff(weights.indptr).max()))
    lagged, is_alone = weights @ z, graph.degrees == 0
    p = local.conditional_p(z, weights, permutations, np.random.default_rng(seed), monitor)
    q = local.false_discovery_rates(p)
    quadrants = np.where(
        is_alone, local.NO_NEIGHBOURS, np.take(local.QUADRANTS, (z <= 0) + 2 * ((z > 0) != (lagged > 0)))
    )
    classes = np.where(
        ((q if false_discovery else p) <= significance) | is_alone, quadrants, local.NOT_SIGNIFICANT
    )
    words = np.full((2, len(cases.used)), "", dtype=classes.dtype)
    words[:, cases.used] = quadrants, classes
    rule = f"at a false discovery rate of {significance:g}"
    warnings = cases.warnings + local.too_few_permutations(p, q, permutations, significance) * false_discovery
    if np.unique(z, return_counts=True)[1].max() > len(z) / 3:
        warnings.append(_TIES)
    if not false_discovery:
        rule = (
            f"at p ≤ {significance:g}. With no correction, some {significance * np.isfinite(p).sum():.0f} "
            "would be by chance"
        )
    moran, getis_ord = cases.placed(np.where(is_alone, np.nan, [z * lagged, local.getis_ord(z, graph)]))
    return local.LocalClusters(
        moran, getis_ord, cases.placed(p), cases.placed(q), words[0], words[1], rule, warnings
    )
