"""Coordinates on a plane (n × 2) or a sphere (n × 3): their check, their spacing and their extent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, ArrayLike
from ..errors import InputError
from ..portable import ALL_CORES
from .globe import PLANE_REACH, Projection, could_be_degrees

_STRAY_LEAP = 10
"""Strays are over this many times as far from the centre as the last point of the main group."""
_PLACES_PER_STRAY = 20
"""At most one place in so many can be a stray."""
_FEWEST_PLACES_FOR_STRAYS = 8
"""Among fewer places there is no main group to stray from."""


def as_coordinates(coordinates: ArrayLike) -> Array:
    """Check that a user's coordinates are finite, and return them as an n × 2 array of floats."""
    points = np.asarray(coordinates, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError("Coordinates must be finite, with a row of x and y for each point.")
    return points


def projection_for(points: Array, geographic: bool) -> Projection:
    """Choose a projection: a local plane if that can hold the points, and otherwise the sphere.

    Stray points do not affect the choice. Coordinates that are not ``geographic`` are left as they are.
    """
    if not geographic:
        return Projection()
    if not could_be_degrees(points):
        raise InputError("These coordinates cannot be longitude and latitude. Give x first, in degrees.")
    is_stray = strays(Projection.plane_about(points).project(points))
    main_group = points[~is_stray]
    plane = Projection.plane_about(main_group)
    furthest = lengths(plane.project(main_group)).max()
    return replace(plane, is_sphere=bool(furthest > PLANE_REACH))


def lengths(offsets: Array) -> Array:
    """The Euclidean lengths of vectors whose coordinates run along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", offsets, offsets))


def distinct_places(points: Array) -> tuple[Array, Array]:
    """The distinct points, sorted by their coordinates, and the index among those of each given point."""
    if points.shape[1] == 3:
        # Adding zero turns −0.0 into 0.0.
        places, labels = np.unique(points + 0.0, axis=0, return_inverse=True)
        return places, labels.ravel()
    # Sorting complex numbers is several times quicker than sorting rows.
    places, labels = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    return np.column_stack([places.real, places.imag]), labels


def nearest_distances(points: Array) -> Array:
    """The distance from each distinct location to the nearest other one."""
    places = distinct_places(points)[0]
    distances, _ = cKDTree(places, balanced_tree=False).query(places, 2, **ALL_CORES)
    return distances[:, 1]


def strays(points: Array) -> Array:
    """A mask of the few points that lie far from all the rest, as a GPS fix at 0, 0 does.

    Going outwards from the median, they come after a tenfold leap in distance, which a sparse fringe does not
    have. They are at most a twentieth of the distinct places, or a single one.
    """
    places = distinct_places(points)[0]
    centre = np.median(places, axis=0)
    most_strays = max(len(places) // _PLACES_PER_STRAY, 1)
    largest_distances = np.sort(lengths(places - centre))[-most_strays - 1 :]
    leaps = np.flatnonzero(largest_distances[1:] > _STRAY_LEAP * largest_distances[:-1])
    if len(places) < _FEWEST_PLACES_FOR_STRAYS or not len(leaps):
        return np.zeros(len(points), dtype=bool)
    within_first_leap = _STRAY_LEAP / 2 * largest_distances[leaps[0]]
    return lengths(points - centre) > within_first_leap


def without_strays(points: Array) -> Array:
    """The main group of the points, from which default extents, distances and priors are taken."""
    return points[~strays(points)]


def diagonal(points: Array) -> float:
    """The length of the diagonal of the points' bounding box."""
    return float(lengths(np.ptp(points, axis=0)))
