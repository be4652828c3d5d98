"""Queen and rook neighbours of polygons.

Exactly shared vertices and edges settle nearly all pairs at once. Only the exposed polygons, which have an
unshared edge as on a coast or a badly digitised border, are then compared by geometry.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array
from ..geometry.outlines import PolygonRings, Shape
from ..progress import QUIET, Monitor
from .graph import Graph, check_link_count

_DEFAULT_SNAP = 1e-3
"""As a share of a typical polygon's width, which is the square root of the median area."""
_CACHED_SHAPES = 20000
"""A polygon is compared with several others, so its Shapely geometry is kept for a while."""
_SHORTEST_BORDER = 8
"""In snap distances. Where only corners meet, the zone of contact is a few snap distances across."""


def build_contiguity(
    polygons: Sequence[Shape] | PolygonRings,
    *,
    rook: bool = False,
    snap: float | None = None,
    monitor: Monitor = QUIET,
) -> Graph:
    """Link Shapely polygons that touch (queen) or share a stretch of border (``rook``).

    Gaps up to ``snap`` are closed; the default is a thousandth of a typical polygon's width.

    >>> from shapely.geometry import box
    >>> build_contiguity([box(0, 0, 1, 1), box(1, 0, 2, 1), box(2, 1, 3, 2)], rook=True).link_count
    1
    """
    monitor = monitor.of_run()
    outlines = polygons if isinstance(polygons, PolygonRings) else PolygonRings.read(list(polygons), monitor)
    areas, centres = outlines.areas_and_centres
    exactly_linked, exposed = monitor.wait_for(lambda: _exact_links(outlines, rook))
    if snap is None:
        snap = _DEFAULT_SNAP * float(np.sqrt(np.median(areas)))

    shape_of = lru_cache(maxsize=_CACHED_SHAPES)(outlines.shape)
    links = [np.column_stack(exactly_linked.nonzero())]
    for first, second in monitor.each(_candidate_pairs(outlines, exposed, exactly_linked, snap).tolist()):
        is_near = shape_of(first).distance(shape_of(second)) <= snap
        if is_near and (not rook or _share_border(shape_of(first), shape_of(second), snap)):
            links.append(np.array([[first, second]]))
    firsts, seconds = np.concatenate(links).T
    return Graph.from_links(len(areas), firsts, seconds, centres=centres)


def _exact_links(outlines: PolygonRings, rook: bool) -> tuple[sparse.csr_matrix, Array]:
    """Find the polygons that have a vertex in common, or for ``rook`` neighbours an edge.

    Returns a Boolean polygon × polygon matrix, and the indices of the polygons with an unshared edge.
    """
    corner_polygons = np.repeat(outlines.owners, np.diff(outlines.starts))
    # Corners at one position get one vertex number. As complex numbers, positions can be sorted quickly.
    vertices = np.unique(outlines.corners[:, 0] + 1j * outlines.corners[:, 1], return_inverse=True)[1]
    vertices = vertices.astype(np.int64)

    # An edge runs from a corner to the next, unless that repeats it or begins another ring.
    starts_edge = vertices[:-1] != vertices[1:]
    starts_edge[outlines.starts[1:-1] - 1] = False
    edge_starts = np.flatnonzero(starts_edge)
    edge_polygons = corner_polygons[edge_starts]
    low, high = np.sort([vertices[edge_starts], vertices[edge_starts + 1]], axis=0)
    _, edges, edge_uses = np.unique(low * len(vertices) + high, return_inverse=True, return_counts=True)

    # The incidence matrix is polygon × edge, or polygon × vertex.
    entries = (edge_polygons, edges) if rook else (corner_polygons, vertices)
    shape = (corner_polygons[-1] + 1, len(vertices))
    incidence = sparse.csr_matrix((np.ones(len(entries[0]), dtype=bool), entries), shape)
    return incidence @ incidence.T, np.unique(edge_polygons[edge_uses[edges] == 1])


def _candidate_pairs(outlines: PolygonRings, exposed: Array, linked: sparse.csr_matrix, snap: float) -> Array:
    """The pairs of polygons that are not yet ``linked``, but whose bounding boxes come within ``snap``.

    At least one of each pair is ``exposed``. The result is pair × 2. The boxes are searched in classes of
    size, each a factor of two wide, so that one large polygon does not widen the search for all the others.
    """
    if not len(exposed):
        return np.zeros((0, 2), dtype=int)
    low, high = outlines.boxes
    middles = (low + high) / 2
    # A little over half of each box's longer side, so that rounding loses no pair.
    radii = (high - low).max(axis=1) * 0.5001 + snap
    size_classes = np.frexp(radii)[1]

    pairs = []
    for size_class in np.unique(size_classes):
        members = np.flatnonzero(size_classes == size_class)
        tree = cKDTree(middles[members])
        search_radii = radii[exposed] + radii[members].max()
        counts = tree.query_ball_point(middles[exposed], search_radii, p=np.inf, return_length=True)
        # A pair may be met from both ends, and not every pair is a link.
        check_link_count(counts.sum() / 4, "Use a smaller snap tolerance.")
        nearby = np.concatenate(tree.query_ball_point(middles[exposed], search_radii, p=np.inf)).astype(int)
        first = np.repeat(exposed, counts)
        second = members[nearby]
        boxes_meet = ((low[first] <= high[second] + snap) & (low[second] <= high[first] + snap)).all(axis=1)
        pairs.append(np.column_stack([first, second])[boxes_meet & (first != second)])

    distinct = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    if not len(distinct):
        return distinct
    is_linked = np.asarray(linked[distinct[:, 0], distinct[:, 1]]).ravel()
    return distinct[~is_linked]


def _share_border(first: Shape, second: Shape, snap: float) -> bool:
    """Whether two polygons come within ``snap`` along a stretch of border, and not just at a corner."""
    if snap == 0:
        return bool(first.intersection(second).length > 0)
    # The buffer is a little wider than the largest gap, and its corners are rounded coarsely for speed.
    contact = first.intersection(second.buffer(1.01 * snap, 2))
    if contact.is_empty:
        return False
    west, south, east, north = contact.bounds
    return bool(np.hypot(east - west, north - south) > _SHORTEST_BORDER * snap)
