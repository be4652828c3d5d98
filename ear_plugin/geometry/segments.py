"""Plane geometry of many straight segments at once. They are held as segment × end × coordinate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Numbers, ranges
from .coordinates import lengths

_PAIRS_AT_ONCE = 2**21


def segments_of(chains: Iterable[Array]) -> Array:
    parts = [np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains]
    return np.concatenate([np.zeros((0, 2, 2)), *parts])


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def discs(segments: Array) -> tuple[Array, Array]:
    """The centre and the radius of the circle on each as a diameter."""
    return segments.mean(axis=1), lengths(segments[:, 1] - segments[:, 0]) / 2


def overlapping(first: tuple[Array, Numbers], second: tuple[Array, Numbers]) -> tuple[Array, Array]:
    """The pairs of discs that meet, one of each set. Each set is searched in classes of like radius."""

    def classes(centres: Array, given: Numbers) -> list[tuple[Array, Array, cKDTree]]:
        radii = np.broadcast_to(given, len(centres))
        sizes = np.frexp(np.maximum(radii, 1e-300))[1] // 2
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [(rows, radii[rows], cKDTree(centres[rows], balanced_tree=False)) for rows in groups]

    pairs, others = [np.zeros((2, 0), dtype=int)], classes(*second)
    for rows, radii, tree in classes(*first):
        for columns, reaches, other in others:
            found = tree.sparse_distance_matrix(other, radii.max() + reaches.max(), output_type="ndarray")
            found = found[found["v"] <= radii[found["i"]] + reaches[found["j"]]]
            pairs.append(np.array([rows[found["i"]], columns[found["j"]]]))
    left, right = np.hstack(pairs)
    return left, right


def crossings(first: Array, second: Array) -> tuple[Array, Array]:
    """The pairs that cross, one of each set. To share an end is not to cross."""
    rows, columns = overlapping(discs(first), discs(second))
    a, b = first[rows], second[columns]

    def straddles(own: Array, other: Array) -> Array:
        return cross(own[:, 1:] - own[:, :1], other - own[:, :1]).prod(axis=1) < 0

    kept = straddles(a, b) & straddles(b, a)
    return rows[kept], columns[kept]


def feet(segments: Array, points: Array, margin: float = 0.0) -> Array:
    """On each segment, the place nearest to its point, but a ``margin`` of its length from either end."""
    start, step = segments[:, 0], segments[:, 1] - segments[:, 0]
    along = ((points - start) * step).sum(axis=1) / ((step**2).sum(axis=1) + 1e-300)
    return start + np.clip(along, margin, 1 - margin)[:, None] * step


def normals(segments: Array) -> Array:
    """Unit vectors to the left."""
    step = segments[:, 1] - segments[:, 0]
    return step[:, ::-1] * [-1, 1] / (lengths(step)[:, None] + 1e-300)


def least_in_each(groups: Array, values: Array) -> Array:
    """The row of the least value of each group."""
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def nearest_within(segments: Array, points: Array, radii: Numbers) -> tuple[Array, Array, Array]:
    """The points that have a segment within their radius, with the nearest segment and its distance."""
    rows, columns = overlapping((points, radii), discs(segments))
    distances = lengths(feet(segments[columns], points[rows]) - points[rows])
    best = least_in_each(rows, distances)
    best = best[distances[best] <= np.broadcast_to(radii, len(points))[rows[best]]]
    return rows[best], columns[best], distances[best]


def _hits(segments: Array, points: Array) -> Iterator[tuple[Array, Array]]:
    """In batches, each point with the segments that a ray from it to the east meets."""
    order = np.argsort(points[:, 1])
    (x, y), (x0, x1), (y0, y1) = points[order].T, segments[..., 0].T, segments[..., 1].T
    starts, stops = np.searchsorted(y, [np.minimum(y0, y1), np.maximum(y0, y1)])
    spanning = np.flatnonzero(stops > starts)
    counts = (stops - starts)[spanning]
    batches = np.cumsum(counts) // _PAIRS_AT_ONCE
    for batch in np.split(np.arange(len(spanning)), np.flatnonzero(np.diff(batches)) + 1):
        own = spanning[batch]
        which, rows = ranges(starts[own], stops[own])
        columns, slopes = own[which], ((x1[own] - x0[own]) / (y1[own] - y0[own]))[which]
        is_met = x[rows] < x0[columns] + (y[rows] - y0[columns]) * slopes
        yield order[rows[is_met]], columns[is_met]


def is_inside(segments: Array, points: Array) -> Array:
    """Whether each point is within the closed rings that the segments form, by the even–odd rule."""
    counts = np.zeros(len(points), dtype=int)
    for rows, _ in _hits(segments, points):
        counts += np.bincount(rows, minlength=len(points))
    return counts % 2 == 1


def enclosing(segments: Array, rings: Array, points: Array) -> tuple[Array, Array]:
    """Each point with every ring that it is within. ``rings`` numbers each segment's."""
    count = rings.max(initial=0) + 1
    west, keys = np.full(count, np.inf), [np.zeros(0, dtype=np.int64)]
    np.minimum.at(west, rings, segments[..., 0].min(axis=1, initial=np.inf))
    for rows, columns in _hits(segments, points):
        is_near = points[rows, 0] >= west[rings[columns]]
        keys.append(rows[is_near].astype(np.int64) * count + rings[columns[is_near]])
    found, hits = np.unique(np.concatenate(keys), return_counts=True)
    rows, owners = np.divmod(found[hits % 2 == 1], count)
    return rows, owners


def densified(chain: Array, longest: float) -> Array:
    """With further vertices, so that it keeps its course under a change of coordinates."""
    counts = np.ceil(lengths(np.diff(chain, axis=0)) / longest).astype(int).clip(1)
    given = np.append(0, np.cumsum(counts))
    return np.column_stack([np.interp(np.arange(given[-1] + 1), given, axis) for axis in chain.T])
