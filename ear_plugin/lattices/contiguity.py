"""Queen and rook neighbours of polygons.

Exactly shared vertices and edges settle nearly all pairs at once. Only polygons with an unshared edge,
those on a coast or a badly digitised border, are then compared by geometry.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Callable

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..errors import InputError
from ..progress import QUIET, Monitor
from .graph import Graph


def build_contiguity(
    polygons: Sequence[Any],
    *,
    rook: bool = False,
    snap: float | None = None,
    centres: Array | None = None,
    monitor: Monitor = QUIET,
) -> Graph:
    """Link Shapely polygons that touch (queen) or share a stretch of border (``rook``).

    Gaps up to ``snap`` are closed; the default is a thousandth of a typical polygon's width.
    """
    shapes = list(polygons)
    rings = [
        (owner, ring) for owner, shape in enumerate(monitor.span(0, 0.6).each(shapes)) for ring in _rings(shape)
    ]
    if not rings:
        raise InputError("Queen and rook neighbours need polygons. For points, use k nearest neighbours.")
    lengths = np.array([len(ring) for _, ring in rings])
    owners = np.repeat([owner for owner, _ in rings], lengths)
    corners = np.concatenate([ring for _, ring in rings])
    vertices = np.unique(corners[:, 0] + 1j * corners[:, 1], return_inverse=True)[1].astype(np.int64)
    starts = np.setdiff1d(np.flatnonzero(vertices[:-1] != vertices[1:]), np.cumsum(lengths) - 1)
    ends = np.sort([vertices[starts], vertices[starts + 1]], axis=0)
    _, edges, uses = np.unique(ends[0] * len(vertices) + ends[1], return_inverse=True, return_counts=True)
    shared = _sharing(owners[starts], edges, len(shapes)) if rook else _sharing(owners, vertices, len(shapes))

    if snap is None:
        snap = 1e-3 * float(np.sqrt(np.median([shape.area for shape in shapes[:: 1 + len(shapes) // 2000]])))
    exposed = np.unique(owners[starts][uses[edges] == 1])
    first, second = shared.nonzero()
    extra = np.array(list(_near_pairs(shapes, exposed, shared, rook, snap, monitor.span(0.7, 1)))).reshape(-1, 2)
    if centres is None:
        centres = np.array([_centre(shape) for shape in shapes])
    return Graph.from_links(
        len(shapes), np.append(first, extra[:, 0]), np.append(second, extra[:, 1]), centres=centres
    )


def _rings(shape: Any) -> Iterator[Array]:
    if hasattr(shape, "geoms"):
        for part in shape.geoms:
            yield from _rings(part)
    elif hasattr(shape, "exterior") and not shape.is_empty:
        for ring in (shape.exterior, *shape.interiors):
            yield np.asarray(ring.coords)[:, :2]


def _centre(shape: Any) -> tuple[float, float]:
    if shape.is_empty:
        raise InputError("An empty polygon has no neighbours. Remove the empty geometries first.")
    centroid = shape.centroid
    return centroid.x, centroid.y


def _sharing(owners: Array, items: Array, size: int) -> sparse.csr_matrix:
    has = sparse.csr_matrix((np.ones(len(items), dtype=bool), (owners, items)), (size, items.max() + 1))
    return has @ has.T


def _index(shapes: list[Any]) -> Callable[[Any], Any]:
    from shapely.strtree import STRtree

    with warnings.catch_warnings():
        # Shapely 1.8 announces the change of interface that the last line allows for.
        warnings.simplefilter("ignore")
        tree = STRtree(shapes)
    return tree.query_items if hasattr(tree, "query_items") else tree.query


def _near_pairs(
    shapes: list[Any], exposed: Array, shared: sparse.csr_matrix, rook: bool, snap: float, monitor: Monitor
) -> Iterator[tuple[int, int]]:
    from shapely.geometry import box
    from shapely.validation import make_valid

    query = _index(shapes)
    repaired: dict[int, Any] = {}
    done: set[int] = set()

    def valid(site: int) -> Any:
        if site not in repaired:
            repaired[site] = shapes[site] if shapes[site].is_valid else make_valid(shapes[site])
        return repaired[site]

    for site in monitor.each(exposed.tolist()):
        west, south, east, north = shapes[site].bounds
        known = set(shared.indices[shared.indptr[site] : shared.indptr[site + 1]].tolist())
        done.add(site)
        for other in map(int, query(box(west - snap, south - snap, east + snap, north + snap))):
            if other in known or other in done or valid(site).distance(valid(other)) > snap:
                continue
            if not rook or _share_border(valid(site), valid(other), snap):
                yield site, other


def _share_border(first: Any, second: Any, snap: float) -> bool:
    if snap == 0:
        return bool(first.intersection(second).length > 0)
    # Where only corners meet, the contact zone is a few snap distances across.
    contact = first.intersection(second.buffer(1.01 * snap, 2))
    if contact.is_empty:
        return False
    west, south, east, north = contact.bounds
    return bool(np.hypot(east - west, north - south) > 8 * snap)
