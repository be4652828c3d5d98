"""Coordinates between reference systems, and onto a plane where distances are true."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCoordinateTransformContext,
    QgsCsException,
    QgsLineString,
)

from ...ear_plugin.arrays import Array, slices
from .vector import Features

_RADIUS, _ECCENTRICITY2 = 6378137.0, 0.00669438


def _directions(points: Array) -> Array:
    longitude, latitude = np.radians(points.T)
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


@dataclass(frozen=True)
class LocalPlane:
    """Leaves planar coordinates alone.

    Longitude and latitude go to metres, azimuthal equidistant about ``centre``.
    """

    centre: tuple[float, float] | None = None

    @classmethod
    def around(cls, points: Array, crs: Any) -> LocalPlane:
        if not crs.isGeographic() or np.any(np.abs(points) > [360.5, 90.5]):
            return cls()
        x, y, z = _directions(points).mean(axis=0)
        return cls((float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))))

    @classmethod
    def of(cls, features: Features) -> LocalPlane:
        """The plane for a layer, with a warning where its CRS is absent or its coordinates look wrong."""
        from ...ear_plugin.lattices.coordinates import strays

        points, crs, name = features.points, features.crs, features.name
        plane = cls.around(points, crs)
        far = strays(plane.project(points))
        if far.any():
            rows = np.flatnonzero(far)
            ids = features.located_ids
            named = [f"feature {ids[row]} at {points[row, 0]:g}, {points[row, 1]:g}" for row in rows[:5]]
            features.warn(
                f"{len(rows)} feature(s) of {name} lie far from all the rest: {'; '.join(named)}. They are "
                "left out of the default extent and distances. If their coordinates are wrong, correct or "
                "remove them."
            )
            points = points[~far]
            plane = cls.around(points, crs)
        if not crs.isValid():
            features.warn(
                f"{name} has no CRS, so its coordinates are taken as planar. If they are longitude and "
                "latitude, assign its CRS."
            )
        elif crs.isGeographic() and plane.centre is None:
            features.warn(
                f"The coordinates of {name} cannot be longitude and latitude, as its CRS {crs.authid()} "
                "says. They are taken as planar. Assign the right CRS."
            )
        elif plane.centre is not None and np.hypot(*plane.project(points).T).max() > 6e6:
            features.warn(
                f"{name} reaches over 6,000 km from its centre, where distances are stretched by a sixth "
                "or more. Fit each region by itself."
            )
        elif plane.centre is None and _lies_outside(points, crs):
            features.warn(
                f"The coordinates of {name} lie far outside the area of its CRS {crs.authid()}, or look "
                "like degrees. Check that the CRS is right."
            )
        return plane

    def project(self, points: Array) -> Array:
        if self.centre is None:
            return points
        longitude, latitude = np.radians(self.centre)
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = _directions(np.array([self.centre]))[0]
        local = _directions(points) @ np.array([east, np.cross(up, east), up]).T
        angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
        squash = 1 - _ECCENTRICITY2 * np.sin(latitude) ** 2
        radii = _RADIUS * np.array([squash**-0.5, (1 - _ECCENTRICITY2) * squash**-1.5])
        return local[:, :2] / np.maximum(np.sinc(angle / np.pi), 1e-12)[:, None] * radii

    def unwrap(self, points: Array) -> Array:
        """Longitudes without a jump at 180°, in the layer's own convention where there was none."""
        if self.centre is None or np.ptp(points[:, 0]) <= 180:
            return points
        turned = near_longitude(points, self.centre[0] % 360 if abs(self.centre[0]) > 90 else self.centre[0])
        return turned if np.ptp(turned[:, 0]) < min(np.ptp(points[:, 0]), 270) else points


def near_longitude(points: Array, middle: float) -> Array:
    return np.column_stack([points[:, 0] - 360 * np.round((points[:, 0] - middle) / 360), points[:, 1]])


def _lies_outside(points: Array, crs: Any) -> bool:
    area = crs.bounds()
    longitude, latitude = reproject(
        np.median(points, axis=0)[None],
        crs,
        QgsCoordinateReferenceSystem("EPSG:4326"),
        QgsCoordinateTransformContext(),
    )[0]
    like_degrees = (
        np.all(np.abs(points) <= [180, 90]) and np.ptp(points, axis=0).max() < 5 and np.any(points % 1)
    )
    if area.isEmpty():
        return bool(like_degrees)
    sideways = abs((longitude - area.center().x() + 180) % 360 - 180) - area.width() / 2
    return bool(
        like_degrees or not (sideways < 20 and area.yMinimum() - 10 < latitude < area.yMaximum() + 10)
    )


def transformer(source: Any, target: Any, datums: Any) -> Any:
    """None where nothing is to be done, as when either CRS is unknown.

    ``datums`` is the project's choice of datum transformations.
    """
    if not source.isValid() or not target.isValid() or source == target:
        return None
    return QgsCoordinateTransform(source, target, datums)


def reproject(points: Array, source: Any, target: Any, datums: Any) -> Array:
    """NaN for points that have no place in the target CRS."""
    transform = transformer(source, target, datums)
    if transform is None or not len(points):
        return points
    return np.concatenate([_move(points[run], transform) for run in slices(len(points), 50000)])


def _move(points: Array, transform: Any) -> Array:
    line = QgsLineString(*points.T.tolist())
    try:
        line.transform(transform)
    except QgsCsException:
        if len(points) == 1:
            return np.full((1, 2), np.nan)
        return np.concatenate([_move(half, transform) for half in np.array_split(points, 2)])
    moved = np.frombuffer(bytes(line.asWkb()), float, offset=9).reshape(-1, 2)
    return np.where(np.isfinite(moved), moved, np.nan)
