"""Queen and rook neighbours of polygons.

Exactly shared vertices and edges settle nearly all pairs at once. Only polygons with an unshared edge,
those on a coast or a badly digitised border, are then compared by geometry.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array
from ..geometry.outlines import Outlines, Shape
from ..progress import QUIET, Monitor
from .graph import Graph, check_link_count


def build_contiguity(
    polygons: Sequence[Shape] | Outlines,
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
    outlines = polygons if isinstance(polygons, Outlines) else Outlines.read(list(polygons), monitor)
    areas, centres = outlines.areas_and_centres
    shared, exposed = monitor.wait_for(lambda: _exact_links(outlines, rook))
    tolerance = 1e-3 * float(np.sqrt(np.median(areas))) if snap is None else snap
    shape = lru_cache(maxsize=20000)(outlines.shape)
    links = [np.column_stack(shared.nonzero())]
    for first, second in monitor.each(_candidates(outlines, exposed, shared, tolerance).tolist()):
        is_near = shape(first).distance(shape(second)) <= tolerance
        if is_near and (not rook or _share_border(shape(first), shape(second), tolerance)):
            links.append(np.array([[first, second]]))
    return Graph.from_links(len(areas), *np.concatenate(links).T, centres=centres)


def _exact_links(outlines: Outlines, rook: bool) -> tuple[sparse.csr_matrix, Array]:
    """Which polygons share a vertex or an edge, and which have an edge that no other has."""
    owners = np.repeat(outlines.owners, np.diff(outlines.starts))
    vertices = np.unique(outlines.corners[:, 0] + 1j * outlines.corners[:, 1], return_inverse=True)[1].astype(
        np.int64
    )
    is_edge = vertices[:-1] != vertices[1:]
    is_edge[outlines.starts[1:-1] - 1] = False
    starts = np.flatnonzero(is_edge)
    ends = np.sort([vertices[starts], vertices[starts + 1]], axis=0)
    _, edges, uses = np.unique(ends[0] * len(vertices) + ends[1], return_inverse=True, return_counts=True)
    entries = (owners[starts], edges) if rook else (owners, vertices)
    has = sparse.csr_matrix((np.ones(len(entries[0]), dtype=bool), entries), (owners[-1] + 1, len(vertices)))
    return has @ has.T, np.unique(owners[starts][uses[edges] == 1])


def _candidates(outlines: Outlines, exposed: Array, shared: sparse.csr_matrix, snap: float) -> Array:
    """The pairs not yet linked whose boxes meet, one of them exposed. Boxes are searched by size class."""
    if not len(exposed):
        return np.zeros((0, 2), dtype=int)
    low, high = outlines.boxes
    middles, reaches = (low + high) / 2, (high - low).max(axis=1) * 0.5001 + snap
    classes, pairs = np.frexp(reaches)[1], []
    for members in (np.flatnonzero(classes == size) for size in np.unique(classes)):
        tree, radii = cKDTree(middles[members]), reaches[exposed] + reaches[members].max()
        counts = tree.query_ball_point(middles[exposed], radii, p=np.inf, return_length=True)
        check_link_count(counts.sum() / 4, "Use a smaller snap tolerance.")
        found = np.concatenate(tree.query_ball_point(middles[exposed], radii, p=np.inf)).astype(int)
        first, second = np.repeat(exposed, counts), members[found]
        meet = ((low[first] <= high[second] + snap) & (low[second] <= high[first] + snap)).all(axis=1)
        pairs.append(np.column_stack([first, second])[meet & (first != second)])
    unique = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return unique[~np.asarray(shared[unique[:, 0], unique[:, 1]]).ravel()] if len(unique) else unique


def _share_border(first: Shape, second: Shape, snap: float) -> bool:
    if snap == 0:
        return bool(first.intersection(second).length > 0)
    # Where only corners meet, the contact zone is a few snap distances across.
    contact = first.intersection(second.buffer(1.01 * snap, 2))
    if contact.is_empty:
        return False
    west, south, east, north = contact.bounds
    return bool(np.hypot(east - west, north - south) > 8 * snap)
