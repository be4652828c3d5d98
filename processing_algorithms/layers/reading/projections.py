"""Moves coordinates between reference systems, and onto a plane or a sphere where distances are true."""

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

_MOST_STRAYS_NAMED = 5
_WIDEST_PLANE_METRES = 6e6
"""Beyond this distance from its centre, a plane stretches distances on the globe by a sixth or more."""
# A CRS is often used beyond its official area. These margins, in degrees, allow a few UTM zones.
_LONGITUDE_MARGIN = 20
_LATITUDE_MARGIN = 10
_POINTS_PER_BATCH = 50000
_WKB_LINE_HEADER_BYTES = 9
"""In well-known binary, the coordinates of a line follow its byte order, its type and its length."""


def projection_of(features: Features) -> Projection:
    """Choose the plane or the sphere on which the models measure distances between these features.

    It warns of stray points, of a missing CRS, and of coordinates that do not suit their CRS.
    """
    from ....ear_plugin.geometry.coordinates import projection_for, strays

    points = features.points
    projection = projection_for(points, features.crs.isGeographic() and could_be_degrees(points))
    is_stray = strays(projection.project(points))
    if is_stray.any():
        _warn_of_strays(features, np.flatnonzero(is_stray))
    _warn_of_unsuitable_crs(features, points[~is_stray], projection)
    return projection


def plane_of(features: Features) -> Projection:
    """Like ``projection_of``, but always a plane. It warns if the features reach too far for one."""
    projection = projection_of(features)
    if projection.is_sphere:
        distances_from_centre = np.hypot(*projection.flat.project(features.points).T)
        if distances_from_centre.max() > _WIDEST_PLANE_METRES:
            features.warn(
                f"{features.name} reaches over 6,000 km from its centre, where distances are stretched by a "
                "sixth or more. Fit each region by itself."
            )
    return projection.flat


def _warn_of_strays(features: Features, stray_rows: Array) -> None:
    """Name the first few features that lie far from the rest. ``stray_rows`` index ``features.points``."""
    ids = features.located_ids
    examples = []
    for row in stray_rows[:_MOST_STRAYS_NAMED]:
        x, y = features.points[row]
        examples.append(f"feature {ids[row]} at {x:g}, {y:g}")
    features.warn(
        f"{len(stray_rows)} feature(s) of {features.name} lie far from all the rest: {'; '.join(examples)}. "
        "They are left out of the default extent and distances. If their coordinates are wrong, correct or "
        "remove them."
    )


def _warn_of_unsuitable_crs(features: Features, points: Array, projection: Projection) -> None:
    """Give at most one warning that the layer's CRS is missing or does not suit these of its points."""
    crs = features.crs
    name = features.name
    if not crs.isValid():
        features.warn(
            f"{name} has no CRS, so its coordinates are taken as planar. If they are longitude and "
            "latitude, assign its CRS."
        )
    elif not _suits_crs(points, crs) and _suits_crs(points[:, ::-1], crs):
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
    elif not projection.is_geographic and not _suits_crs(points, crs):
        features.warn(
            f"The coordinates of {name} lie far outside the area of its CRS {crs.authid()}, or look "
            "like degrees. Check that the CRS is right."
        )


def _suits_crs(points: Array, crs: Any) -> bool:
    """Whether the coordinates look like those of the CRS, and their median is near its area of use."""
    median = np.median(points, axis=0)
    if crs.isGeographic():
        return could_be_degrees(points) and _is_near_area_of_use(median, crs)

    # In metres or feet, these would be a tiny site that happens to lie at the origin of the CRS.
    look_like_degrees = (
        np.all(np.abs(points) <= [180, 90]) and np.ptp(points, axis=0).max() < 5 and np.any(points % 1)
    )
    if look_like_degrees:
        return False
    wgs84 = QgsCoordinateReferenceSystem("EPSG:4326")
    median_in_degrees = reproject(median[None], crs, wgs84, QgsCoordinateTransformContext())[0]
    return _is_near_area_of_use(median_in_degrees, crs)


def _is_near_area_of_use(place: Array, crs: Any) -> bool:
    """Whether a longitude and latitude lie in or near the area of a CRS. It is true if that is unknown."""
    area = crs.bounds()
    if area.isEmpty():
        return True
    longitude, latitude = place
    degrees_from_centre = abs((longitude - area.center().x() + 180) % 360 - 180)
    is_near_in_longitude = degrees_from_centre - area.width() / 2 < _LONGITUDE_MARGIN
    is_near_in_latitude = area.yMinimum() - _LATITUDE_MARGIN < latitude < area.yMaximum() + _LATITUDE_MARGIN
    return bool(is_near_in_longitude and is_near_in_latitude)


def transformer(source: Any, target: Any, datums: Any) -> Any:
    """The QGIS transform from one CRS to another, or None if they are the same or either is unknown.

    ``datums`` is the project's choice of datum transformations.
    """
    if not source.isValid() or not target.isValid() or source == target:
        return None
    return QgsCoordinateTransform(source, target, datums)


def reproject(points: Array, source: Any, target: Any, datums: Any) -> Array:
    """Convert rows of (x, y) from one CRS to another, with NaN for points that have no place in it."""
    transform = transformer(source, target, datums)
    if transform is None or not len(points):
        return points
    batches = slices(len(points), _POINTS_PER_BATCH)
    return np.concatenate([_transform_points(points[batch], transform) for batch in batches])


def _transform_points(points: Array, transform: Any) -> Array:
    """Transform points in one call, as the vertices of a line.

    One bad point can make the whole call fail, so a batch that fails is halved until that point is alone.
    """
    line = QgsLineString(*points.T.tolist())
    try:
        line.transform(transform)
    except QgsCsException:
        if len(points) == 1:
            return np.full((1, 2), np.nan)
        return np.concatenate([_transform_points(half, transform) for half in np.array_split(points, 2)])
    transformed = np.frombuffer(bytes(line.asWkb()), float, offset=_WKB_LINE_HEADER_BYTES).reshape(-1, 2)
    return np.where(np.isfinite(transformed), transformed, np.nan)
