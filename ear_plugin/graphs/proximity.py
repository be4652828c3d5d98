"""Neighbour graphs from the distances between points."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..geometry.coordinates import as_coordinates, without_strays
from ..portable import ALL_CORES
from ..repeats import labels_of
from .graph import Graph, check_link_count


def build_nearest(coordinates: ArrayLike, *, k: int = 6) -> Graph:
    """Link each point to its ``k`` nearest; a link that either end asks for joins both.

    Points at one place are linked to each other, and are all neighbours of a point or none of them.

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
    centres = points if points.shape[1] == 2 else None
    # The places are sorted. On a regular grid many are equally near, and the row order must not choose.
    labels = labels_of(*points.T)
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    places = points[firsts]
    nearest = cKDTree(places).query(places, min(k + 1, len(places)), **ALL_CORES)[1].reshape(len(places), -1)
    # Each place takes itself, and then further places while it has fewer than k other points.
    taken_before = np.cumsum(sizes[nearest], axis=1) - sizes[nearest]
    own, rank = np.nonzero(taken_before <= k)
    other = nearest[own, rank]
    check_link_count(float(sizes[own] @ sizes[other]) / 2, "Average the points that share a place.")
    members = sparse.csr_matrix((np.ones(len(points)), (np.arange(len(points)), labels)))
    between_places = sparse.csr_matrix((np.ones(len(own)), (own, other)), (len(places), len(places)))
    links = (members @ between_places @ members.T).tocoo()
    is_link = links.row != links.col
    return Graph.from_links(len(points), links.row[is_link], links.col[is_link], centres=centres)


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
