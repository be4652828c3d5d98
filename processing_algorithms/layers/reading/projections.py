"""Coordinates between reference systems, and onto a plane or a sphere where distances are true."""

from __future__ import annotations

from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCoordinateTransformContext,
    QgsCsException,
    QgsLineString,
)

from ....ear_plugin.arrays import Array, slices
from ....ear_plugin.geometry.globe import Projection, could_be_degrees
from .vector import Features


def projection_of(features: Features) -> Projection:
    """The one that the core uses, with a warning where the CRS is absent or the coordinates look wrong."""
    from ....ear_plugin.geometry.coordinates import projection_for, strays

    points, crs, name = features.points, features.crs, features.name
    projection = projection_for(points, crs.isGeographic() and could_be_degrees(points))
    far = strays(projection.project(points))
    if far.any():
        rows, ids = np.flatnonzero(far), features.located_ids
        named = [f"feature {ids[row]} at {points[row, 0]:g}, {points[row, 1]:g}" for row in rows[:5]]
        features.warn(
            f"{len(rows)} feature(s) of {name} lie far from all the rest: {'; '.join(named)}. They are "
            "left out of the default extent and distances. If their coordinates are wrong, correct or "
            "remove them."
        )
    if not crs.isValid():
        features.warn(
            f"{name} has no CRS, so its coordinates are taken as planar. If they are longitude and "
            "latitude, assign its CRS."
        )
    elif _are_swapped(points[~far], crs):
        features.warn(
            f"The coordinates of {name} do not fit its CRS {crs.authid()}, but would with X and Y swapped. "
            "They were used as they are. X must be the longitude or the easting: choose the two fields the "
            "other way round, or run Swap X and Y coordinates."
        )
    elif crs.isGeographic() and not projection.is_geographic:
        features.warn(
            f"The coordinates of {name} cannot be longitude and latitude, as its CRS {crs.authid()} "
            "says. They are taken as planar. Assign the right CRS."
        )
    elif not projection.is_geographic and _lies_outside(points[~far], crs):
        features.warn(
            f"The coordinates of {name} lie far outside the area of its CRS {crs.authid()}, or look "
            "like degrees. Check that the CRS is right."
        )
    return projection


def plane_of(features: Features) -> Projection:
    """For what needs a plane however far the layer reaches."""
    projection = projection_of(features)
    if projection.is_sphere and np.hypot(*projection.flat.project(features.points).T).max() > 6e6:
        features.warn(
            f"{features.name} reaches over 6,000 km from its centre, where distances are stretched by a "
            "sixth or more. Fit each region by itself."
        )
    return projection.flat


def _are_swapped(points: Array, crs: Any) -> bool:
    def fit(candidates: Array) -> bool:
        if not crs.isGeographic():
            return not _lies_outside(candidates, crs)
        return could_be_degrees(candidates) and _is_near_area(np.median(candidates, axis=0), crs)

    return not fit(points) and fit(points[:, ::-1])


def _is_near_area(place: Array, crs: Any) -> bool:
    """Whether a longitude and latitude lie in the CRS's area of use, or within a few zones of it."""
    area = crs.bounds()
    if area.isEmpty():
        return True
    longitude, latitude = place
    sideways = abs((longitude - area.center().x() + 180) % 360 - 180) - area.width() / 2
    return bool(sideways < 20 and area.yMinimum() - 10 < latitude < area.yMaximum() + 10)


def _lies_outside(points: Array, crs: Any) -> bool:
    degrees = QgsCoordinateReferenceSystem("EPSG:4326")
    middle = reproject(np.median(points, axis=0)[None], crs, degrees, QgsCoordinateTransformContext())[0]
    like_degrees = (
        np.all(np.abs(points) <= [180, 90]) and np.ptp(points, axis=0).max() < 5 and np.any(points % 1)
    )
    return bool(like_degrees) or not _is_near_area(middle, crs)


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
