"""Coordinates on a plane (n × 2) or a sphere (n × 3): their check, their spacing and their extent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..portable import ALL_CORES
from .globe import PLANE_REACH, Projection, could_be_degrees


def as_coordinates(coordinates: ArrayLike) -> Array:
    points = np.asarray(coordinates, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError("Coordinates must be finite, with a row of x and y for each point.")
    return points


def projection_for(points: Array, geographic: bool) -> Projection:
    """The plane if it can hold the points, and otherwise the sphere. A stray has no say."""
    if not geographic:
        return Projection()
    if not could_be_degrees(points):
        raise InputError("These coordinates cannot be longitude and latitude. Give x first, in degrees.")
    points = points[~strays(Projection.plane_about(points).project(points))]
    plane = Projection.plane_about(points)
    return replace(plane, is_sphere=bool(lengths(plane.project(points)).max() > PLANE_REACH))


def lengths(offsets: Array) -> Array:
    """Along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", offsets, offsets))


def distinct_places(points: Array) -> tuple[Array, Array]:
    """In an order that does not depend on the rows', with each row's place."""
    if points.shape[1] == 3:
        places, labels = np.unique(points + 0.0, axis=0, return_inverse=True)
        return places, labels.ravel()
    # Several times quicker than by rows.
    distinct, labels = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), labels


def nearest_distances(points: Array) -> Array:
    """The distance from each distinct location to the nearest other one."""
    places = distinct_places(points)[0]
    return cKDTree(places, balanced_tree=False).query(places, 2, **ALL_CORES)[0][:, 1]


def strays(points: Array) -> Array:
    """Marks the few points that lie far from all the rest, as a GPS fix at 0, 0 does.

    Going outwards from the median, they come after a tenfold leap in distance, which a sparse fringe does not
    have. They are at most a twentieth of the distinct places, or a single one.
    """
    places = distinct_places(points)[0]
    middle = np.median(places, axis=0)
    outermost = np.sort(lengths(places - middle))[-max(len(places) // 20, 1) - 1 :]
    leaps = np.flatnonzero(outermost[1:] > 10 * outermost[:-1])
    if len(places) < 8 or not len(leaps):
        return np.zeros(len(points), dtype=bool)
    return lengths(points - middle) > 5 * outermost[leaps[0]]


def without_strays(points: Array) -> Array:
    """The points from which default extents, distances and priors are taken."""
    return points[~strays(points)]


def diagonal(points: Array) -> float:
    """The length of the diagonal of the points' bounding box."""
    return float(lengths(np.ptp(points, axis=0)))
