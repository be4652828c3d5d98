"""Longitude and latitude to metres: on a local plane where one will do, and otherwise on the sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

RADIUS = 6371008.8
"""The Earth's mean radius, in metres."""
PLANE_REACH = 3.5e6
"""The distance from its centre, in metres, at which a local plane stretches distances by 5%."""
ON_SPHERE = "On the sphere, in metres, as the data span more than a plane can hold"

# The WGS 84 ellipsoid.
_EQUATORIAL_RADIUS = 6378137.0
_SQUARED_ECCENTRICITY = 0.00669438


def directions(points: Array) -> Array:
    """Unit vectors from the Earth's centre to rows of longitude and latitude. The third axis points north."""
    longitude, latitude = np.radians(points.T)
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def degrees_of(vectors: Array) -> Array:
    """The longitude and latitude to which each vector points. Its length does not matter."""
    x, y, z = vectors.T
    longitude = np.arctan2(y, x)
    latitude = np.arctan2(z, np.hypot(x, y))
    return np.degrees(np.column_stack([longitude, latitude]))


def local_axes(up: Array) -> Array:
    """The unit vectors east, north and up at one direction, as rows."""
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north = np.cross(up, east)
    return np.array([east, north, up])


def spread_over_sphere(count: int) -> Array:
    """Unit vectors on a Fibonacci spiral, each of which stands for the same area."""
    steps = np.arange(count) + 0.5
    golden_angle = 180 * (3 - np.sqrt(5))
    latitudes = np.degrees(np.arcsin(2 * steps / count - 1))
    return directions(np.column_stack([golden_angle * steps, latitudes]))


def could_be_degrees(points: Array) -> bool:
    """Whether all the points are within the ranges of longitude and latitude.

    The limits are generous: ocean data often run from 20° to 380°, so as to cut no ocean in two.
    """
    return bool(np.all(np.abs(points) <= [400, 90.5]))


def near_longitude(points: Array, middle: float) -> Array:
    """The same points, with whole turns added to bring each longitude within 180° of ``middle``."""
    turns = np.round((points[:, 0] - middle) / 360)
    return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])


@dataclass(frozen=True)
class Projection:
    """The map from a user's coordinates to those in which distances are measured. It has three forms.

    - With no ``centre``, the coordinates are planar already, and are left alone.
    - With a ``centre`` in longitude and latitude, it is the azimuthal equidistant plane about that place, in
      metres.
    - With ``is_sphere`` too, it gives three coordinates in metres, between which the chord is a valid
      distance for every covariance here. The sphere is turned to put the centre at longitude 0, so that
      nothing depends on where the prime meridian lies.
    """

    centre: tuple[float, float] | None = None
    is_sphere: bool = False

    @classmethod
    def plane_about(cls, points: Array) -> Projection:
        """The plane that is centred on the mean direction of some longitudes and latitudes."""
        mean_direction = directions(points).mean(axis=0, keepdims=True)
        longitude, latitude = degrees_of(mean_direction)[0].tolist()
        return cls((longitude, latitude))

    @property
    def is_geographic(self) -> bool:
        return self.centre is not None

    @property
    def flat(self) -> Projection:
        """The plane about the same centre, even if this is the sphere."""
        return Projection(self.centre)

    @property
    def _axes(self) -> Array:
        return local_axes(directions(np.array([self.centre]))[0])

    def project(self, points: Array) -> Array:
        """From the user's coordinates to n × 2 on a plane, or n × 3 on the sphere."""
        if self.centre is None:
            return points
        longitude, latitude = self.centre
        if self.is_sphere:
            # To the millimetre, so that the two spellings of 180°, and all those of a pole, are one place.
            return np.round(RADIUS * directions(points - [longitude, 0]), 3)
        local = directions(points) @ self._axes.T
        arc = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        # The east and north components have the length sin(arc), and are stretched to the arc itself.
        sine_over_arc = np.maximum(np.sinc(arc / np.pi), 1e-12)
        return local[:, :2] / sine_over_arc[:, None] * _radii_of_curvature(latitude)

    def unproject(self, points: Array) -> Array:
        """The inverse of ``project``. Longitudes come back within 180° of the centre's."""
        if self.centre is None:
            return points
        longitude, latitude = self.centre
        if self.is_sphere:
            return degrees_of(points) + [longitude, 0]
        radians = points / _radii_of_curvature(latitude)
        arc = np.hypot(*radians.T)
        local = np.column_stack([radians * np.sinc(arc / np.pi)[:, None], np.cos(arc)])
        return near_longitude(degrees_of(local @ self._axes), longitude)

    def unwrap(self, points: Array) -> Array:
        """Remove a jump in longitude, as at 180°. Points with none keep the layer's own convention."""
        if self.centre is None:
            return points
        span = np.ptp(points[:, 0])
        if span <= 180:
            return points
        middle = self.centre[0]
        if abs(middle) > 90:
            # Near the antimeridian, longitudes run from 0° to 360°.
            middle %= 360
        unwrapped = near_longitude(points, middle)
        # Data that still span three quarters of a turn are global, and are best left as they came.
        is_narrower = np.ptp(unwrapped[:, 0]) < min(span, 270)
        return unwrapped if is_narrower else points


def _radii_of_curvature(latitude: float) -> Array:
    """The ellipsoid's metres per radian at a latitude in degrees, towards the east and towards the north."""
    squash = 1 - _SQUARED_ECCENTRICITY * np.sin(np.radians(latitude)) ** 2
    return _EQUATORIAL_RADIUS * np.array([squash**-0.5, (1 - _SQUARED_ECCENTRICITY) * squash**-1.5])
