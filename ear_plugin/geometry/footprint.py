"""The ground that scattered points cover, and how far a map of it lies from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, cKDTree

from ..arrays import Array, slices, some_of
from ..portable import ALL_CORES
from .coordinates import distinct_places, lengths, without_strays
from .globe import spread_over_sphere

_PROBES = 64
"""Along each side of a mesh, which gives the median gap to about 2%."""
_HULL_POINTS = 50000
"""On a sphere every point is a corner of the hull, so more would take long."""
_CLUSTERED = 1.5
"""For random points the two median distances are equal; with 30, their ratio passes this once in fifty."""
_REACH = 3.0
"""In median gaps. Among random points, only one place in 500 is further than this from them all."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """``corners`` run anticlockwise round the convex hull; on a sphere they are the poles of its sides.

    ``probes`` are spread evenly within it, and ``gaps`` are their distances to the nearest point. ``spacing``
    is the median distance from a point to the next.
    """

    corners: Array
    probes: Array
    gaps: Array
    spacing: float
    has_tracks: bool = False
    is_line: bool = False

    @classmethod
    def of(cls, points: Array) -> Footprint:
        points = distinct_places(without_strays(points))[0]
        tree, some = cKDTree(points, balanced_tree=False), some_of(len(points), _PROBES**2)
        distances, nearest = tree.query(points[some], [2, 3, 4], **ALL_CORES)
        spacing = float(np.median(distances[:, 0])) if len(points) > 1 else 0.0
        corners, probes = (_on_plane if points.shape[1] == 2 else _on_sphere)(points)
        if len(probes) == 0:
            return cls(corners, points[some], np.full(2, spacing / 2), spacing, is_line=True)
        # On a track the two nearest points lie ahead and behind, and the third is further than in a square
        # grid.
        ahead, behind = points[nearest[:, :2].T] - points[some]
        is_straight = -(ahead * behind).sum(axis=1) > np.cos(np.pi / 6) * distances[:, 0] * distances[:, 1]
        is_in_line = is_straight & (distances[:, 2] > 1.05 * distances[:, 1])
        return cls(corners, probes, tree.query(probes)[0], spacing, bool(is_in_line.mean() > 0.5))

    @property
    def gap(self) -> float:
        return float(np.median(self.gaps))

    @property
    def is_uneven(self) -> bool:
        """Whether the points lie along tracks or in clusters, and so support each other more than the map."""
        return not self.is_line and (self.has_tracks or self.gap > _CLUSTERED * self.spacing)

    @property
    def reach(self) -> float:
        """How far beyond the hull the map is as well supported as anywhere within it."""
        return _REACH * self.gap

    def beyond(self, places: Array) -> Array:
        """The distance from the hull, which is 0 within it."""
        return (_beyond_polygon if places.shape[1] == 2 else _beyond_circles)(self.corners, places)


def _on_plane(points: Array) -> tuple[Array, Array]:
    """The hull's corners and probes within it. Points on a line give its two ends, and no probes."""
    middle = points.mean(axis=0)
    axes = np.linalg.eigh((points - middle).T @ (points - middle))[1]
    turned = (points - middle) @ axes
    low, high = turned.min(axis=0), turned.max(axis=0)
    if len(points) < 3 or not high[0] - low[0] > 1e-6 * (high[1] - low[1]):
        return points[[turned[:, 1].argmin(), turned[:, 1].argmax()]], points[:0]
    corners = points[ConvexHull(turned / (high - low)).vertices[:: int(np.sign(np.linalg.det(axes)))]]
    # Jittered, as an even mesh could fall in step with the tracks.
    mesh = np.indices((_PROBES, _PROBES)).reshape(2, -1).T + np.random.default_rng(0).random((_PROBES**2, 2))
    probes = middle + (low + mesh / _PROBES * (high - low)) @ axes.T
    return corners, probes[_beyond_polygon(corners, probes) == 0]


def _beyond_polygon(corners: Array, places: Array) -> Array:
    sides, found = np.roll(corners, -1, axis=0) - corners, np.zeros(len(places))
    for run in slices(len(places), 2**20 // len(sides)):
        dx, dy = (places[run, axis, None] - corners[:, axis] for axis in (0, 1))
        outside = (sides[:, 0] * dy - sides[:, 1] * dx <= 0).any(axis=1)
        dx, dy = dx[outside], dy[outside]
        along = np.clip((dx * sides[:, 0] + dy * sides[:, 1]) / ((sides**2).sum(axis=1) + 1e-300), 0, 1)
        found[run][outside] = np.hypot(dx - along * sides[:, 0], dy - along * sides[:, 1]).min(axis=1)
    return found


def _on_sphere(points: Array) -> tuple[Array, Array]:
    """The poles of the great circles that bound the hull, and probes within it.

    Those circles are the faces that the sphere's centre has in the hull of the points and itself. There are
    none if no hemisphere holds the points.
    """
    radius = float(lengths(points[0]))
    units = points[some_of(len(points), _HULL_POINTS)] / radius
    if len(units) < 4 or np.linalg.eigvalsh(units.T @ units)[0] < 1e-10 * len(units):
        return points[:0], points[:0]
    hull = ConvexHull(np.vstack([np.zeros(3), units]), qhull_options="QJ")
    poles, probes = hull.equations[(hull.simplices == 0).any(axis=1), :3], spread_over_sphere(4 * _PROBES**2)
    probes = probes[_beyond_circles(poles, probes) == 0]
    return poles, radius * probes[some_of(len(probes), _PROBES**2)]


def _beyond_circles(poles: Array, places: Array) -> Array:
    runs = slices(len(places), 2**20 // (len(poles) + 1))
    return np.concatenate([places[:0, 0], *((places[run] @ poles.T).max(axis=1, initial=0) for run in runs)])


def radii_for(points: Array, rows: Array, gaps: Array) -> Array:
    """A radius for each of ``rows``, beyond which its nearest point is about as far away as one of ``gaps``.

    This matches the distances of validation to those of prediction (Milà et al. 2022).
    """
    wanted = np.quantile(gaps, (np.random.default_rng(0).permutation(len(rows)) + 0.5) / len(rows))
    count = min(len(points) // 2 + 1, 64)
    nearest = cKDTree(points, balanced_tree=False).query(
        points[rows], list(range(2, count + 1)), **ALL_CORES
    )[0]
    closest = np.take_along_axis(nearest, np.abs(nearest - wanted[:, None]).argmin(axis=1)[:, None], axis=1)[
        :, 0
    ]
    # Half of the points always remain.
    is_further = (wanted > nearest[:, -1]) & (count == 64)
    distances = lengths(points[rows, None] - points[:: 1 + len(points) // 200]).T
    return np.where(is_further, np.minimum(wanted, np.median(distances, axis=0)), closest * (1 - 1e-9))
