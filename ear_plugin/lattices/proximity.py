"""Neighbour graphs from the distances between points."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array
from ..errors import InputError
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
    return cKDTree(places, balanced_tree=False).query(places, 2, workers=-1)[0][:, 1]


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
    found = cKDTree(points).query(points, k + 1, workers=-1)[1]
    # Among coincident points, a point need not come first in its own list.
    is_self = found == np.arange(len(points))[:, None]
    others = np.take_along_axis(found, np.argsort(is_self, axis=1, kind="stable")[:, :k], axis=1)
    return Graph.from_links(len(points), np.repeat(np.arange(len(points)), k), others.ravel(), centres=points)


def build_distance_band(
    coordinates: Any, *, distance: float | None = None, weighting: str = "uniform"
) -> Graph:
    """Link all points within ``distance``: by default, just enough to leave no island."""
    points = as_coordinates(coordinates)
    tree = cKDTree(points)
    if distance is None:
        distance = 1.01 * float(tree.query(points, 2)[0][:, 1].max())
    if not 0 < distance < np.inf:
        raise InputError(f"The distance band must be positive, not {distance:g}. Give a distance.")
    probes = points[:: max(1, len(points) // 500)]
    typical = tree.query_ball_point(probes, distance, return_length=True).mean()
    check_link_count(typical * len(points) / 2, "Use a shorter distance or k nearest neighbours.")
    pairs = tree.query_pairs(distance, output_type="ndarray")
    graph = Graph.from_links(len(points), pairs[:, 0], pairs[:, 1], centres=points)
    return graph.weighted(weighting, distance=distance)
