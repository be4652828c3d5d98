"""The neighbours of chosen sites, in rings of increasing distance, for simple predictions without a model.

Each ring is an array of site indices, as chosen site × member, with −1 where there is no member.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..progress import Monitor
from .graph import Graph

_GRID_STEPS = (
    ((0, 1), (0, -1), (1, 0), (-1, 0)),
    ((1, 1), (1, -1), (-1, 1), (-1, -1)),
    ((0, 2), (0, -2), (2, 0), (-2, 0)),
)
"""For each ring on a grid, the steps down and across to its members."""
_MOST_MEMBERS = 10
"""The width of the first ring on a graph. Few polygons have more neighbours."""
_SECOND_RING_BRANCHES = 4
"""The second ring on a graph holds this many neighbours of each of this many neighbours."""
_NEAR_POINTS = 6
_FAR_POINTS = 8
_BETWEEN_COSINE = np.cos(np.radians(110))
"""A point lies between two others if it sees them more than this angle apart."""
_SITES_AT_ONCE = 4000


def grid_rings(shape: tuple[int, int], sites: Array) -> list[Array]:
    """Three rings on a grid: the cells beside each site, those at its corners, and those two steps away.

    ``sites`` are flat indices in row order, which may run on through a stack of grids of this ``shape``.
    """
    height, width = shape
    site_rows, site_columns = np.divmod(sites % (height * width), width)
    rings = []
    for steps in _GRID_STEPS:
        down, across = np.transpose(steps)
        rows = site_rows[:, None] + down
        columns = site_columns[:, None] + across
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        rings.append(np.where(is_inside, sites[:, None] + down * width + across, -1))
    return rings


def graph_rings(graph: Graph, sites: Array) -> list[Array]:
    """Two rings on a graph: each site's neighbours, and the nearest few of theirs."""
    # With a last row of −1, the neighbours of an absent member are absent too.
    table = np.vstack([_neighbour_table(graph), np.full(_MOST_MEMBERS, -1)])
    first = table[sites]
    second = table[first[:, :_SECOND_RING_BRANCHES], :_SECOND_RING_BRANCHES].reshape(len(sites), -1)
    # The second ring holds neither the site itself nor any member of the first.
    for nearer in (sites, *first.T):
        second[second == nearer[:, None]] = -1
    return [first, second]


def _neighbour_table(graph: Graph) -> Array:
    """All neighbours, as site × member: the largest weights first, and among equals the nearest."""
    links = graph.weights.tocoo()
    lengths = np.zeros(links.nnz)
    if graph.centres is not None:
        lengths = np.hypot(*(graph.centres[links.row] - graph.centres[links.col]).T)
    order = np.lexsort((lengths, -links.data, links.row))
    sites = links.row[order]
    neighbours = links.col[order]
    ranks = np.arange(len(sites)) - np.searchsorted(sites, sites)
    is_kept = ranks < _MOST_MEMBERS
    table = np.full((graph.size, _MOST_MEMBERS), -1)
    table[sites[is_kept], ranks[is_kept]] = neighbours[is_kept]
    return table


def point_rings(points: Array, observed: Array, sites: Array, monitor: Monitor) -> list[Array]:
    """Five rings of the ``observed`` points around each of the ``sites``.

    The first three hold the nearest point, the next two and the next three. Eight more points are shared out
    between the last two rings: those that face the site across empty ground, and those behind another point.
    """
    # A search that runs out of points returns the index one past the last, which here gives −1.
    observed_sites = np.append(np.flatnonzero(observed), -1)
    tree = cKDTree(points[observed], balanced_tree=False)

    def side_by_side(batch: slice) -> Array:
        nearest = observed_sites[tree.query(points[sites[batch]], 1 + _NEAR_POINTS + _FAR_POINTS)[1]]
        # Among replicates a site need not be its own nearest, so it is sorted to the end and dropped there.
        site_last = np.argsort(nearest == sites[batch, None], axis=1, kind="stable")
        neighbours = np.take_along_axis(nearest, site_last[:, :-1], axis=1)
        offsets = points[neighbours] - points[sites[batch], None]
        is_hidden = _is_behind_another(offsets, neighbours >= 0)
        near = neighbours[:, :_NEAR_POINTS]
        far = neighbours[:, _NEAR_POINTS:]
        return np.hstack([near, np.where(is_hidden, -1, far), np.where(is_hidden, far, -1)]).astype(np.int32)

    batches = list(monitor.map(side_by_side, list(slices(len(sites), _SITES_AT_ONCE))))
    return np.split(np.vstack(batches), [1, 3, _NEAR_POINTS, _NEAR_POINTS + _FAR_POINTS], axis=1)


def _is_behind_another(offsets: Array, exists: Array) -> Array:
    """Whether another neighbour lies between a site and each of its far neighbours, as site × far neighbour.

    ``offsets`` is site × neighbour × coordinate, with the near neighbours first. With the site at the origin,
    a neighbour at x sees the site and a far neighbour at f an angle apart whose cosine is
    (|x|² − f·x) / (|x| |f − x|).
    """
    squares = (offsets**2).sum(axis=2)
    # These are site × far neighbour × neighbour.
    products = offsets[:, _NEAR_POINTS:] @ offsets.transpose(0, 2, 1)
    squares_to_far = np.maximum(squares[:, _NEAR_POINTS:, None] + squares[:, None] - 2 * products, 0)
    is_between = squares[:, None] - products < _BETWEEN_COSINE * np.sqrt(squares[:, None] * squares_to_far)
    # No point hides itself.
    far = np.arange(_FAR_POINTS)
    is_between[:, far, _NEAR_POINTS + far] = False
    return (is_between & exists[:, None]).any(axis=2)
