"""Neighbour graphs from the distances between points."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array
from ..errors import InputError
from ..portable import ALL_CORES
from .graph import Graph, check_link_count


def as_coordinates(coordinates: Any) -> Array:
    points = np.asarray(coordinates, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError("Coordinates must be finite, with a row of x and y for each point.")
    return points


def nearest_distances(points: Array) -> Array:
    """The distance from each distinct location to the nearest other one."""
    distinct = np.unique(points[:, 0] + 1j * points[:, 1])
    places = np.column_stack([distinct.real, distinct.imag])
    return cKDTree(places, balanced_tree=False).query(places, 2, **ALL_CORES)[0][:, 1]


def strays(points: Array) -> Array:
    """Marks the few points that lie far from all the rest, as a GPS fix at 0, 0 does.

    Going outwards from the median, they come after a tenfold leap in distance, which a sparse fringe does not
    have. They are at most a twentieth of the distinct places, or a single one.
    """
    places = np.unique(points[:, 0] + 1j * points[:, 1])
    middle = complex(np.median(places.real), np.median(places.imag))
    outermost = np.sort(np.abs(places - middle))[-max(len(places) // 20, 1) - 1 :]
    leaps = np.flatnonzero(outermost[1:] > 10 * outermost[:-1])
    if len(places) < 8 or not len(leaps):
        return np.zeros(len(points), dtype=bool)
    return np.hypot(*(points - [middle.real, middle.imag]).T) > 5 * outermost[leaps[0]]


def without_strays(points: Array) -> Array:
    """The points from which default extents, distances and priors are taken."""
    return points[~strays(points)]


def diagonal(points: Array) -> float:
    """The length of the diagonal of the points' bounding box."""
    return float(np.hypot(*np.ptp(points, axis=0)))


def build_nearest(coordinates: Any, *, k: int = 6) -> Graph:
    """Link each point to its ``k`` nearest; a link that either end asks for joins both."""
    points = as_coordinates(coordinates)
    if k < 1 or len(points) < 2:
        raise InputError(f"Nearest neighbours need k ≥ 1 and two points, not k = {k} and {len(points)}.")
    k = min(k, len(points) - 1)
    check_link_count(k * len(points) / 2, "Use a smaller k.")
    # On a regular grid many points are equally near, and the order of the rows must not choose among them.
    order = np.lexsort(points.T)
    found = order[cKDTree(points[order]).query(points, k + 1, **ALL_CORES)[1]]
    # Among coincident points, a point need not come first in its own list.
    is_self = found == np.arange(len(points))[:, None]
    others = np.take_along_axis(found, np.argsort(is_self, axis=1, kind="stable")[:, :k], axis=1)
    return Graph.from_links(len(points), np.repeat(np.arange(len(points)), k), others.ravel(), centres=points)


def build_distance_band(
    coordinates: Any, *, distance: float | None = None, weighting: str = "uniform"
) -> Graph:
    """Link all points within ``distance``: by default, just enough to leave no island but a stray."""
    points = as_coordinates(coordinates)
    tree = cKDTree(points)
    if distance is None:
        distance = 1.01 * float(tree.query(without_strays(points), 2)[0][:, 1].max())
    if not 0 < distance < np.inf:
        raise InputError(f"The distance band must be positive, not {distance:g}. Give a distance.")
    probes = points[:: max(1, len(points) // 500)]
    typical = tree.query_ball_point(probes, distance, return_length=True).mean()
    check_link_count(typical * len(points) / 2, "Use a shorter distance or k nearest neighbours.")
    pairs = tree.query_pairs(distance, output_type="ndarray")
    graph = Graph.from_links(len(points), pairs[:, 0], pairs[:, 1], centres=points)
    return graph.weighted(weighting, distance=distance)
