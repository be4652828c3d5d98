"""Longitude and latitude to metres: on a local plane where one will do, and otherwise on the sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

RADIUS = 6371008.8
"""The Earth's mean radius, in metres."""
PLANE_REACH = 3.5e6
"""Metres from its centre, at which a local plane stretches distances by 5%."""
ON_SPHERE = "On the sphere, in metres, as the data span more than a plane can hold"
_EQUATORIAL_RADIUS, _ECCENTRICITY2 = 6378137.0, 0.00669438


def directions(points: Array) -> Array:
    """Unit vectors from the Earth's centre. The third axis points north."""
    longitude, latitude = np.radians(points.T)
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def degrees_of(vectors: Array) -> Array:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def local_axes(up: Array) -> Array:
    """The unit vectors east, north and up at one direction, as rows."""
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.array([east, np.cross(up, east), up])


def spread_over_sphere(count: int) -> Array:
    """Unit vectors on a Fibonacci spiral, each of which stands for the same area."""
    steps = np.arange(count) + 0.5
    latitudes = np.degrees(np.arcsin(2 * steps / count - 1))
    return directions(np.column_stack([180 * (3 - np.sqrt(5)) * steps, latitudes]))


def could_be_degrees(points: Array) -> bool:
    """Ocean data often run from 20° to 380°, so as to cut no ocean in two."""
    return bool(np.all(np.abs(points) <= [400, 90.5]))


def near_longitude(points: Array, middle: float) -> Array:
    return np.column_stack([points[:, 0] - 360 * np.round((points[:, 0] - middle) / 360), points[:, 1]])


@dataclass(frozen=True)
class Projection:
    """With no ``centre``, it leaves planar coordinates alone.

    A plane is azimuthal equidistant about the centre. The sphere gives three coordinates, between which the
    chord is a valid distance for every covariance here. It is turned to put the centre at longitude 0, so
    that nothing depends on where the prime meridian lies.
    """

    centre: tuple[float, float] | None = None
    is_sphere: bool = False

    @classmethod
    def plane_about(cls, points: Array) -> Projection:
        longitude, latitude = degrees_of(directions(points).mean(axis=0, keepdims=True))[0].tolist()
        return cls((longitude, latitude))

    @property
    def is_geographic(self) -> bool:
        return self.centre is not None

    @property
    def flat(self) -> Projection:
        return Projection(self.centre)

    @property
    def _axes(self) -> Array:
        return local_axes(directions(np.array([self.centre]))[0])

    def _radii(self, latitude: float) -> Array:
        """Of the ellipsoid's curvature, east and north."""
        squash = 1 - _ECCENTRICITY2 * np.sin(np.radians(latitude)) ** 2
        return _EQUATORIAL_RADIUS * np.array([squash**-0.5, (1 - _ECCENTRICITY2) * squash**-1.5])

    def project(self, points: Array) -> Array:
        if self.centre is None:
            return points
        if self.is_sphere:
            # To the millimetre, so that the two spellings of 180°, and all those of a pole, are one place.
            return np.round(RADIUS * directions(points - [self.centre[0], 0]), 3)
        local = directions(points) @ self._axes.T
        angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        return local[:, :2] / np.maximum(np.sinc(angle / np.pi), 1e-12)[:, None] * self._radii(self.centre[1])

    def unproject(self, points: Array) -> Array:
        """Longitudes come back within 180° of the centre's."""
        if self.centre is None:
            return points
        if self.is_sphere:
            return degrees_of(points) + [self.centre[0], 0]
        angles = points / self._radii(self.centre[1])
        angle = np.hypot(*angles.T)
        local = np.column_stack([angles * np.sinc(angle / np.pi)[:, None], np.cos(angle)])
        return near_longitude(degrees_of(local @ self._axes), self.centre[0])

    def unwrap(self, points: Array) -> Array:
        """Longitudes without a jump at 180°, in the layer's own convention where there was none."""
        if self.centre is None or np.ptp(points[:, 0]) <= 180:
            return points
        turned = near_longitude(points, self.centre[0] % 360 if abs(self.centre[0]) > 90 else self.centre[0])
        return turned if np.ptp(turned[:, 0]) < min(np.ptp(points[:, 0]), 270) else points
