"""Neighbour graphs from the distances between points."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..portable import ALL_CORES
from .coordinates import as_coordinates, without_strays
from .graph import Graph, check_link_count


def build_nearest(coordinates: ArrayLike, *, k: int = 6) -> Graph:
    """Link each point to its ``k`` nearest; a link that either end asks for joins both.

    >>> build_nearest([[0, 0], [1, 0], [5, 0]], k=1).link_count
    2
    """
    return nearest_graph(as_coordinates(coordinates), k)


def nearest_graph(points: Array, k: int = 6) -> Graph:
    """Of points on a plane or a sphere. Only on a plane does the graph keep them as its centres."""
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
    centres = points if points.shape[1] == 2 else None
    return Graph.from_links(
        len(points), np.repeat(np.arange(len(points)), k), others.ravel(), centres=centres
    )


def build_distance_band(
    coordinates: ArrayLike, *, distance: float | None = None, weighting: str = "uniform"
) -> Graph:
    """Link all points within ``distance``: by default, just enough to leave no island but a stray.

    ``coordinates`` is n × 2. ``weighting``: "uniform", "linear" or "reciprocal".

    >>> build_distance_band([[0, 0], [1, 0], [5, 0]], distance=2).islands.tolist()
    [2]
    """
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
