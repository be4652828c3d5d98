"""The sites about some sites, in rings. Each ring is site × member, with −1 for none."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..progress import Monitor
from .graph import Graph

_MOST_MEMBERS = 10
"""Few polygons have more neighbours."""
_BETWEEN = np.cos(np.radians(110))
"""A point lies between two others if it sees them more than this angle apart."""
_STEPS = (
    ((0, 1), (0, -1), (1, 0), (-1, 0)),
    ((1, 1), (1, -1), (-1, 1), (-1, -1)),
    ((0, 2), (0, -2), (2, 0), (-2, 0)),
)


def grid_rings(shape: tuple[int, int], sites: Array) -> list[Array]:
    """The cells beside each, those at its corners, and those two steps away. Grids may be stacked."""
    row, column = np.divmod(sites % (shape[0] * shape[1]), shape[1])
    rings = []
    for down, across in np.transpose(_STEPS, (0, 2, 1)):
        rows, columns = row[:, None] + down, column[:, None] + across
        inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        rings.append(np.where(inside, sites[:, None] + down * shape[1] + across, -1))
    return rings


def _adjacent(graph: Graph, sites: Array) -> Array:
    """Of many neighbours, those with the largest weights, and among equals the nearest."""
    links = graph.weights[sites].tocoo()
    lengths = np.zeros(links.nnz)
    if graph.centres is not None:
        lengths = np.hypot(*(graph.centres[sites[links.row]] - graph.centres[links.col]).T)
    order = np.lexsort((lengths, -links.data, links.row))
    rows, members = links.row[order], links.col[order]
    ranks, table = (
        np.arange(len(rows)) - np.searchsorted(rows, rows),
        np.full((len(sites), _MOST_MEMBERS), -1),
    )
    table[rows[ranks < _MOST_MEMBERS], ranks[ranks < _MOST_MEMBERS]] = members[ranks < _MOST_MEMBERS]
    return table


def graph_rings(graph: Graph, sites: Array) -> list[Array]:
    """The neighbours, and the nearest few of theirs."""
    table = np.vstack([_adjacent(graph, np.arange(graph.size)), np.full(_MOST_MEMBERS, -1)])
    first = table[sites]
    second = table[first[:, :4], :4].reshape(len(sites), -1)
    for inner in (sites, *first.T):
        second[second == inner[:, None]] = -1
    return [first, second]


def point_rings(points: Array, observed: Array, sites: Array, monitor: Monitor) -> list[Array]:
    """The nearest observed point, the next two and the next three.

    Then, of eight more, those that face the site across empty ground; and the rest.
    """
    known, tree = np.append(np.flatnonzero(observed), -1), cKDTree(points[observed], balanced_tree=False)

    def part(run: slice) -> Array:
        found = known[tree.query(points[sites[run]], 15)[1]]
        # Among replicates a site need not come first.
        found = np.take_along_axis(
            found, np.argsort(found == sites[run, None], axis=1, kind="stable")[:, :-1], axis=1
        )
        offsets = points[found] - points[sites[run], None]
        # The triangle of the site, a far neighbour and any other, by its squared sides.
        own, products = (offsets**2).sum(axis=2), offsets[:, 6:] @ offsets.transpose(0, 2, 1)
        onward = np.maximum(own[:, 6:, None] + own[:, None] - 2 * products, 0)
        is_between = own[:, None] - products < _BETWEEN * np.sqrt(own[:, None] * onward)
        is_between[:, np.arange(8), np.arange(6, 14)] = False
        is_hidden = (is_between & (found >= 0)[:, None]).any(axis=2)
        far = found[:, 6:]
        rings = [found[:, :6], np.where(is_hidden, -1, far), np.where(is_hidden, far, -1)]
        return np.hstack(rings).astype(np.int32)

    parts = list(monitor.map(part, list(slices(len(sites), 4000))))
    return np.split(np.vstack(parts), [1, 3, 6, 14], axis=1)
