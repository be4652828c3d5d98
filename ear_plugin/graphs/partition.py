"""Cuts a graph, or some points, into compact groups."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array
from ..progress import Monitor
from .graph import Graph


def compact_groups(graph: Graph, most: int, monitor: Monitor) -> list[Array]:
    """Divide the sites into compact groups of nearly equal size, with at most ``most`` sites each.

    The graph is cut in two repeatedly. The reverse Cuthill–McKee order sweeps from one end of a graph to the
    other, so cutting that order cuts the graph across its longest direction, and needs no coordinates.
    """
    all_sites = graph.canonical_order
    pending = [(all_sites, graph.weights[all_sites][:, all_sites])]
    groups = []
    while pending:
        monitor.check()
        sites, weights = pending.pop()
        group_count = -(-len(sites) // most)
        if group_count == 1:
            groups.append(sites)
            continue
        weights.sort_indices()
        order = reverse_cuthill_mckee(weights, symmetric_mode=True)
        for half in _halves(order, group_count):
            pending.append((sites[half], weights[half][:, half]))
    return groups


def rings_around(graph: Graph, core: Array, most: int) -> list[Array]:
    """The ``core`` sites, their neighbours, theirs and so on, until there are about ``most`` sites in all."""
    canonical_ranks = np.argsort(graph.canonical_order)
    rings = [core]
    sites = core
    while len(sites) < most:
        ring = np.setdiff1d(graph.weights[rings[-1]].indices, sites)
        if not len(ring):
            break
        rings.append(ring[np.argsort(canonical_ranks[ring])[:most]])
        sites = np.concatenate(rings)
    return rings


def equal_blocks(points: Array, count: int) -> list[Array]:
    """Divide the rows of ``points`` into ``count`` compact groups of nearly equal size.

    The points are cut in two repeatedly, across the axis along which they extend furthest.
    """
    if count == 1:
        return [np.arange(len(points))]
    longest_axis = np.ptp(points, axis=0).argmax()
    low, high = _halves(np.argsort(points[:, longest_axis], kind="stable"), count)
    low_blocks = [low[rows] for rows in equal_blocks(points[low], count // 2)]
    high_blocks = [high[rows] for rows in equal_blocks(points[high], count - count // 2)]
    return low_blocks + high_blocks


def _halves(order: Array, group_count: int) -> list[Array]:
    """Cut an order in two, so that the first piece holds ``group_count // 2`` of that many equal groups."""
    return np.split(order, [len(order) * (group_count // 2) // group_count])
