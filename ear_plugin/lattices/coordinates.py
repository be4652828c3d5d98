"""Planar coordinates: their check, their spacing and their extent."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..portable import ALL_CORES


def as_coordinates(coordinates: ArrayLike) -> Array:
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
