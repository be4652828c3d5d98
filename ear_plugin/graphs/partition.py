"""Cuts a graph, or some points, into compact groups."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array
from ..progress import Monitor
from .graph import Graph


def compact_groups(graph: Graph, most: int, monitor: Monitor) -> list[Array]:
    """Of at most so many sites each, by halving the graph across its longest way."""
    everyone = graph.canonical_order
    found, pending = [], [(everyone, graph.weights[everyone][:, everyone])]
    while pending:
        monitor.check()
        sites, weights = pending.pop()
        parts = -(-len(sites) // most)
        if parts == 1:
            found.append(sites)
            continue
        weights.sort_indices()
        order = reverse_cuthill_mckee(weights, symmetric_mode=True)
        halves = np.split(order, [len(sites) * (parts // 2) // parts])
        pending += [(sites[half], weights[half][:, half]) for half in halves]
    return found


def rings_around(graph: Graph, core: Array, most: int) -> list[Array]:
    """``core``, its neighbours, theirs and so on, until there are about ``most`` sites in all."""
    rings, sites, ranks = [core], core, np.argsort(graph.canonical_order)
    while len(sites) < most:
        ring = np.setdiff1d(graph.weights[rings[-1]].indices, sites)
        if not len(ring):
            break
        rings.append(ring[np.argsort(ranks[ring])[:most]])
        sites = np.concatenate(rings)
    return rings


def equal_blocks(points: Array, count: int) -> list[Array]:
    """Compact groups of nearly equal size."""
    if count == 1:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(points) * (count // 2) // count])
    shares = zip(halves, (count // 2, count - count // 2))
    return [half[rows] for half, parts in shares for rows in equal_blocks(points[half], parts)]
