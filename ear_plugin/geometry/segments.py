"""Plane geometry of many straight segments at once.

Segments are held in one array, as segment × end × coordinate. A *chain* is a line through some vertices, as
vertex × coordinate, and a *ring* is a chain that ends where it began. A function that finds pairs returns two
arrays of indices, one into each of its inputs.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Numbers, concatenated_ranges
from .coordinates import lengths

_PAIRS_AT_ONCE = 2**21
"""Pairs of a point and a segment that are held in memory together."""


def segments_of(chains: Iterable[Array]) -> Array:
    """The segments of all the ``chains`` in turn."""
    by_chain = [np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains]
    return np.concatenate([np.zeros((0, 2, 2)), *by_chain])


def cross(first: Array, second: Array) -> Array:
    """The cross product of plane vectors, which is positive if the second points to the left of the first."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def discs(segments: Array) -> tuple[Array, Array]:
    """The centres and the radii of the circles that have the segments as diameters."""
    return segments.mean(axis=1), lengths(segments[:, 1] - segments[:, 0]) / 2


class _DiscGroup(NamedTuple):
    """Discs of similar size: their indices, their radii and a search tree of their centres."""

    rows: Array
    radii: Array
    tree: cKDTree


def _group_by_radius(centres: Array, radii: Numbers) -> list[_DiscGroup]:
    """Divide discs into groups, in each of which the radii are within a factor of four."""
    all_radii = np.broadcast_to(radii, len(centres))
    _, binary_exponents = np.frexp(np.maximum(all_radii, 1e-300))
    size_classes = binary_exponents // 2
    groups = []
    for size_class in np.unique(size_classes):
        rows = np.flatnonzero(size_classes == size_class)
        groups.append(_DiscGroup(rows, all_radii[rows], cKDTree(centres[rows], balanced_tree=False)))
    return groups


def overlapping(first: tuple[Array, Numbers], second: tuple[Array, Numbers]) -> tuple[Array, Array]:
    """The pairs of discs that meet, one of each set. A set is given as its centres and its radii.

    The sets are searched in groups of similar radius, so that one large disc does not widen every search.
    """
    pairs = [np.zeros((2, 0), dtype=int)]
    second_groups = _group_by_radius(*second)
    for group in _group_by_radius(*first):
        for other in second_groups:
            furthest = group.radii.max() + other.radii.max()
            near = group.tree.sparse_distance_matrix(other.tree, furthest, output_type="ndarray")
            # Each record has an index i into the one tree, an index j into the other and their distance v.
            meeting = near[near["v"] <= group.radii[near["i"]] + other.radii[near["j"]]]
            pairs.append(np.array([group.rows[meeting["i"]], other.rows[meeting["j"]]]))
    first_rows, second_rows = np.hstack(pairs)
    return first_rows, second_rows


def crossings(first: Array, second: Array) -> tuple[Array, Array]:
    """The pairs of segments that cross, one of each set. Segments that only touch do not cross."""
    first_rows, second_rows = overlapping(discs(first), discs(second))
    first = first[first_rows]
    second = second[second_rows]
    is_crossing = _separates_ends(first, second) & _separates_ends(second, first)
    return first_rows[is_crossing], second_rows[is_crossing]


def _separates_ends(segments: Array, others: Array) -> Array:
    """Whether the line through each segment has the two ends of the matching other on opposite sides."""
    starts = segments[:, :1]
    return cross(segments[:, 1:] - starts, others - starts).prod(axis=1) < 0


def feet(segments: Array, points: Array, margin: float = 0.0) -> Array:
    """The place on each segment that is nearest to the matching point.

    It is kept a ``margin`` away from either end, as a share of the segment's length.
    """
    starts = segments[:, 0]
    steps = segments[:, 1] - starts
    along = ((points - starts) * steps).sum(axis=1) / ((steps**2).sum(axis=1) + 1e-300)
    return starts + np.clip(along, margin, 1 - margin)[:, None] * steps


def normals(segments: Array) -> Array:
    """The unit vector that points to the left of each segment."""
    steps = segments[:, 1] - segments[:, 0]
    return steps[:, ::-1] * [-1, 1] / (lengths(steps)[:, None] + 1e-300)


def least_in_each(groups: Array, values: Array) -> Array:
    """The index of the least of the ``values`` in each group, in the order of the groups' labels."""
    order = np.lexsort((values, groups))
    _, group_starts = np.unique(groups[order], return_index=True)
    return order[group_starts]


def nearest_within(segments: Array, points: Array, radii: Numbers) -> tuple[Array, Array, Array]:
    """Find the points that have a segment within their radius.

    Returns their indices, the index of each one's nearest segment, and the distance to that.
    """
    point_rows, segment_rows = overlapping((points, radii), discs(segments))
    distances = lengths(feet(segments[segment_rows], points[point_rows]) - points[point_rows])
    nearest = least_in_each(point_rows, distances)
    is_within = distances[nearest] <= np.broadcast_to(radii, len(points))[point_rows[nearest]]
    nearest = nearest[is_within]
    return point_rows[nearest], segment_rows[nearest], distances[nearest]


def _eastward_hits(segments: Array, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yield, in batches, the pairs of a point and a segment that a ray from it to the east meets."""
    northwards = np.argsort(points[:, 1])
    x, y = points[northwards].T
    x0, x1 = segments[..., 0].T
    y0, y1 = segments[..., 1].T
    # The points that are level with a segment are consecutive in that order.
    starts, stops = np.searchsorted(y, [np.minimum(y0, y1), np.maximum(y0, y1)])
    level_with_any = np.flatnonzero(stops > starts)
    batch_numbers = np.cumsum((stops - starts)[level_with_any]) // _PAIRS_AT_ONCE

    for batch in np.split(level_with_any, np.flatnonzero(np.diff(batch_numbers)) + 1):
        within_batch, point_ranks = concatenated_ranges(starts[batch], stops[batch])
        segment_rows = batch[within_batch]
        x_per_y = ((x1[batch] - x0[batch]) / (y1[batch] - y0[batch]))[within_batch]
        is_met = x[point_ranks] < x0[segment_rows] + (y[point_ranks] - y0[segment_rows]) * x_per_y
        yield northwards[point_ranks[is_met]], segment_rows[is_met]


def is_inside(segments: Array, points: Array) -> Array:
    """Whether each point is within the closed rings that the segments form, by the even–odd rule."""
    hit_counts = np.zeros(len(points), dtype=int)
    for point_rows, _ in _eastward_hits(segments, points):
        hit_counts += np.bincount(point_rows, minlength=len(points))
    return hit_counts % 2 == 1


def enclosing(segments: Array, rings: Array, points: Array) -> tuple[Array, Array]:
    """The pairs of a point and a ring that it lies within. ``rings`` has each segment's ring number."""
    ring_count = rings.max(initial=0) + 1
    west_edges = np.full(ring_count, np.inf)
    np.minimum.at(west_edges, rings, segments[..., 0].min(axis=1, initial=np.inf))

    # Each hit is recorded as one integer, which stands for its point and its ring.
    hit_keys = [np.zeros(0, dtype=np.int64)]
    for point_rows, segment_rows in _eastward_hits(segments, points):
        # A point to the west of a whole ring is outside it, so those hits need not be stored.
        is_kept = points[point_rows, 0] >= west_edges[rings[segment_rows]]
        hit_keys.append(point_rows[is_kept].astype(np.int64) * ring_count + rings[segment_rows[is_kept]])
    keys, hit_counts = np.unique(np.concatenate(hit_keys), return_counts=True)
    enclosed_points, enclosing_rings = np.divmod(keys[hit_counts % 2 == 1], ring_count)
    return enclosed_points, enclosing_rings


def densified(chain: Array, longest: float) -> Array:
    """Divide a chain's segments into pieces no longer than ``longest``.

    The chain then keeps its course under a change of coordinates.
    """
    piece_counts = np.ceil(lengths(np.diff(chain, axis=0)) / longest).astype(int).clip(1)
    original_vertices = np.append(0, np.cumsum(piece_counts))
    all_vertices = np.arange(original_vertices[-1] + 1)
    return np.column_stack([np.interp(all_vertices, original_vertices, axis) for axis in chain.T])
