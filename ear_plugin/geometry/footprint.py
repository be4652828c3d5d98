"""The ground that scattered points cover, and how far a map of it lies from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, cKDTree

from ..arrays import Array, sample_indices, slices
from ..portable import ALL_CORES
from .coordinates import distinct_places, lengths, without_strays
from .globe import spread_over_sphere

_PROBES_PER_SIDE = 64
"""A square grid of probes with this side gives the median gap to about 2%."""
_MOST_PROBES = _PROBES_PER_SIDE**2
_MOST_HULL_POINTS = 50000
"""On a sphere every point is a corner of the hull, so more would take long."""
_CLUSTERED_RATIO = 1.5
"""Points count as clustered if the median gap is this many times their spacing.

For random points the two are equal. With 30 of them, the ratio passes this once in fifty.
"""
_REACH_IN_GAPS = 3.0
"""Among random points, only one place in 500 is further than this many median gaps from them all."""
_PAIRS_AT_ONCE = 2**20
"""Pairs of a place and a side of the hull that are held in memory together."""
_RADIUS_SEARCH_POINTS = 64
"""The radius that hides a point's neighbours is sought among so many of the nearest points."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """The convex hull of some points, and how densely they fill it. Distances are in the points' units."""

    corners: Array
    """The hull's corners, anticlockwise. On a sphere, these are the poles of its sides instead."""
    probes: Array
    """Places spread evenly within the hull, which stand for the map."""
    gaps: Array
    """The distance from each probe to the nearest point."""
    spacing: float
    """The median distance from a point to the nearest other one."""
    has_tracks: bool = False
    is_line: bool = False
    """Whether the hull has no area. The probes are then some of the points, and the gaps half the spacing."""

    @classmethod
    def of(cls, points: Array) -> Footprint:
        """The footprint of points on a plane or a sphere, ignoring repeats and strays."""
        points = distinct_places(without_strays(points))[0]
        tree = cKDTree(points, balanced_tree=False)
        sample = points[sample_indices(len(points), _MOST_PROBES)]
        # The nearest point is always the point itself.
        distances, neighbours = tree.query(sample, [2, 3, 4], **ALL_CORES)
        spacing = float(np.median(distances[:, 0])) if len(points) > 1 else 0.0

        corners, probes = _planar_hull(points) if points.shape[1] == 2 else _spherical_hull(points)
        if len(probes) == 0:
            return cls(corners, sample, np.full(2, spacing / 2), spacing, is_line=True)
        gaps, _ = tree.query(probes)
        has_tracks = _mostly_on_tracks(points[neighbours[:, :2].T] - sample, distances)
        return cls(corners, probes, gaps, spacing, has_tracks)

    @property
    def gap(self) -> float:
        """The median distance from the map to the nearest point."""
        return float(np.median(self.gaps))

    @property
    def is_uneven(self) -> bool:
        """Whether the points lie along tracks or in clusters, and so support each other more than the map."""
        return not self.is_line and (self.has_tracks or self.gap > _CLUSTERED_RATIO * self.spacing)

    @property
    def reach(self) -> float:
        """How far beyond the hull the map is as well supported as anywhere within it."""
        return _REACH_IN_GAPS * self.gap

    def beyond(self, places: Array) -> Array:
        """The distance of each place from the hull, which is 0 within it."""
        if places.shape[1] == 2:
            return _distance_from_polygon(self.corners, places)
        return _distance_past_circles(self.corners, places)


def _mostly_on_tracks(offsets: Array, distances: Array) -> bool:
    """Whether over half of some points lie on a track.

    ``offsets`` lead to their two nearest neighbours, as neighbour × point × coordinate, and ``distances``
    are to the three nearest. On a track the first two lie ahead and behind, to within 30°. That can happen
    in a square grid too, but there the third is no further than the second.
    """
    ahead, behind = offsets
    is_straight = -(ahead * behind).sum(axis=1) > np.cos(np.pi / 6) * distances[:, 0] * distances[:, 1]
    is_third_further = distances[:, 2] > 1.05 * distances[:, 1]
    return bool((is_straight & is_third_further).mean() > 0.5)


def _planar_hull(points: Array) -> tuple[Array, Array]:
    """The hull's corners, and probes within it. Points on a line give its two ends, and no probes."""
    centre = points.mean(axis=0)
    # The principal axes, with the minor one first.
    axes = np.linalg.eigh((points - centre).T @ (points - centre))[1]
    rotated = (points - centre) @ axes
    low = rotated.min(axis=0)
    extent = rotated.max(axis=0) - low
    has_width = extent[0] > 1e-6 * extent[1]
    if len(points) < 3 or not has_width:
        along = rotated[:, 1]
        return points[[along.argmin(), along.argmax()]], points[:0]

    vertices = ConvexHull(rotated / extent).vertices
    if np.linalg.det(axes) < 0:
        # The axes mirror the plane, so these vertices run clockwise on the map.
        vertices = vertices[::-1]
    corners = points[vertices]

    # The grid is jittered, as an even one could fall in step with the tracks.
    jitter = np.random.default_rng(0).random((_MOST_PROBES, 2))
    grid = np.indices((_PROBES_PER_SIDE, _PROBES_PER_SIDE)).reshape(2, -1).T + jitter
    probes = centre + (low + grid / _PROBES_PER_SIDE * extent) @ axes.T
    return corners, probes[_distance_from_polygon(corners, probes) == 0]


def _distance_from_polygon(corners: Array, places: Array) -> Array:
    """The distance of each place from a convex polygon with anticlockwise ``corners``; 0 within it."""
    sides = np.roll(corners, -1, axis=0) - corners
    side_x, side_y = sides.T
    squared_lengths = (sides**2).sum(axis=1) + 1e-300
    distances = np.zeros(len(places))
    for batch in slices(len(places), _PAIRS_AT_ONCE // len(sides)):
        dx = places[batch, 0, None] - corners[:, 0]
        dy = places[batch, 1, None] - corners[:, 1]
        # A place is inside only if it lies to the left of every side.
        is_outside = (side_x * dy - side_y * dx <= 0).any(axis=1)
        dx = dx[is_outside]
        dy = dy[is_outside]
        along = np.clip((dx * side_x + dy * side_y) / squared_lengths, 0, 1)
        distances[batch][is_outside] = np.hypot(dx - along * side_x, dy - along * side_y).min(axis=1)
    return distances


def _spherical_hull(points: Array) -> tuple[Array, Array]:
    """The outward poles of the great circles that bound the hull, and probes within it.

    In the solid hull of the points and the sphere's centre, those circles are the faces that meet at the
    centre. There are none if no hemisphere holds the points. Points on one great circle give no probes.
    """
    radius = float(lengths(points[0]))
    directions = points[sample_indices(len(points), _MOST_HULL_POINTS)] / radius
    if len(directions) < 4 or np.linalg.eigvalsh(directions.T @ directions)[0] < 1e-10 * len(directions):
        return points[:0], points[:0]
    hull = ConvexHull(np.vstack([np.zeros(3), directions]), qhull_options="QJ")
    meets_centre = (hull.simplices == 0).any(axis=1)
    poles = hull.equations[meets_centre, :3]
    probes = spread_over_sphere(4 * _MOST_PROBES)
    probes = probes[_distance_past_circles(poles, probes) == 0]
    return poles, radius * probes[sample_indices(len(probes), _MOST_PROBES)]


def _distance_past_circles(poles: Array, places: Array) -> Array:
    """How far each place lies past the plane of any great circle, towards its pole; 0 if past none."""
    distances = np.zeros(len(places))
    for batch in slices(len(places), _PAIRS_AT_ONCE // (len(poles) + 1)):
        distances[batch] = (places[batch] @ poles.T).max(axis=1, initial=0)
    return distances


def exclusion_radii(points: Array, rows: Array, gaps: Array) -> Array:
    """The radius within which to hide the neighbours of each of ``points[rows]``, for cross-validation.

    ``gaps`` are distances from places on the map to their nearest point. Each row is given a random quantile
    of them, and the nearest point that remains is about that far away. This matches the distances of
    validation to those of prediction, after Milà et al. (2022).
    """
    probabilities = (np.random.default_rng(0).permutation(len(rows)) + 0.5) / len(rows)
    wanted = np.quantile(gaps, probabilities)

    # Half of the points always remain.
    searched = min(len(points) // 2 + 1, _RADIUS_SEARCH_POINTS)
    tree = cKDTree(points, balanced_tree=False)
    distances, _ = tree.query(points[rows], list(range(2, searched + 1)), **ALL_CORES)
    best_neighbours = np.abs(distances - wanted[:, None]).argmin(axis=1)
    just_short_of_best = distances[np.arange(len(rows)), best_neighbours] * (1 - 1e-9)

    # Past the searched neighbours the wanted distance itself serves, up to the median of all distances.
    is_past_search = (wanted > distances[:, -1]) & (searched == _RADIUS_SEARCH_POINTS)
    thinned = points[:: 1 + len(points) // 200]
    median_distances = np.median(lengths(points[rows, None] - thinned), axis=1)
    return np.where(is_past_search, np.minimum(wanted, median_distances), just_short_of_best)
