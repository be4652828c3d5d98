"""Neighbour graphs from the distances between points."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..geometry.coordinates import as_coordinates, without_strays
from ..portable import ALL_CORES
from ..repeats import label_equal_rows
from .graph import Graph, check_link_count

_PROBED_POINTS = 500
"""About this many points are searched to estimate the number of links, before they are all listed."""


def build_nearest(coordinates: ArrayLike, *, k: int = 6) -> Graph:
    """Link each point to its ``k`` nearest; a link that either end asks for joins both.

    Points at one place are linked to each other, and are all neighbours of a point or none of them.

    >>> build_nearest([[0, 0], [1, 0], [5, 0]], k=1).link_count
    2
    """
    return nearest_graph(as_coordinates(coordinates), k)


def nearest_graph(points: Array, k: int = 6) -> Graph:
    """The graph of ``build_nearest``, for checked points on a plane (n × 2) or on a sphere (n × 3).

    Only on a plane does the graph keep them as its centres.
    """
    if k < 1 or len(points) < 2:
        raise InputError(f"Nearest neighbours need k ≥ 1 and two points, not k = {k} and {len(points)}.")
    k = min(k, len(points) - 1)
    check_link_count(k * len(points) / 2, "Use a smaller k.")

    # The distinct places are sorted. On a regular grid many are equally near, and the order of the rows must
    # not choose among them.
    place_of_point = label_equal_rows(*points.T)
    _, first_points, point_counts = np.unique(place_of_point, return_index=True, return_counts=True)
    places = points[first_points]
    nearest = cKDTree(places).query(places, min(k + 1, len(places)), **ALL_CORES)[1].reshape(len(places), -1)

    # Each place takes itself, and then further places while it has fewer than k other points.
    taken_before = np.cumsum(point_counts[nearest], axis=1) - point_counts[nearest]
    origins, ranks = np.nonzero(taken_before <= k)
    neighbours = nearest[origins, ranks]
    pair_count = float(point_counts[origins] @ point_counts[neighbours])
    check_link_count(pair_count / 2, "Average the points that share a place.")

    # A link between two places joins every point at one to every point at the other.
    membership = sparse.csr_matrix((np.ones(len(points)), (np.arange(len(points)), place_of_point)))
    place_links = sparse.csr_matrix(
        (np.ones(len(origins)), (origins, neighbours)), (len(places), len(places))
    )
    links = (membership @ place_links @ membership.T).tocoo()
    is_link = links.row != links.col
    centres = points if points.shape[1] == 2 else None
    return Graph.from_links(len(points), links.row[is_link], links.col[is_link], centres=centres)


def build_distance_band(
    coordinates: ArrayLike, *, distance: float | None = None, weighting: str = "uniform"
) -> Graph:
    """Link all points within ``distance`` of each other.

    The default distance is just enough to give every point a neighbour, apart from strays far from the rest.
    ``coordinates`` is n × 2. ``weighting``: "uniform", "linear" or "reciprocal".

    >>> build_distance_band([[0, 0], [1, 0], [5, 0]], distance=2).islands.tolist()
    [2]
    """
    points = as_coordinates(coordinates)
    tree = cKDTree(points)
    if distance is None:
        to_nearest = tree.query(without_strays(points), 2)[0][:, 1]
        distance = 1.01 * float(to_nearest.max())
    if not 0 < distance < np.inf:
        raise InputError(f"The distance band must be positive, not {distance:g}. Give a distance.")

    probes = points[:: max(1, len(points) // _PROBED_POINTS)]
    mean_neighbours = tree.query_ball_point(probes, distance, return_length=True).mean()
    check_link_count(mean_neighbours * len(points) / 2, "Use a shorter distance or k nearest neighbours.")

    pairs = tree.query_pairs(distance, output_type="ndarray")
    graph = Graph.from_links(len(points), pairs[:, 0], pairs[:, 1], centres=points)
    return graph.weighted(weighting, distance=distance)
