"""The land, faults and dams that a pattern must go round, and the mesh that follows them."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from qgis.core import QgsFields, QgsGeometry, QgsRectangle

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.geometry.globe import near_longitude
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.masks import Mask, moved, shapes_in
from ..layers.reading.projections import reproject, transformer
from ..layers.reading.vector import Features, straightened
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column


def barriers_parameter() -> Any:
    return p.layer(
        "BARRIERS",
        "Barriers",
        "Polygons or lines that the pattern cannot cross, such as land, faults and dams. A study area is no "
        "barrier: it only trims the map.",
        compat.POLYGONS,
        compat.LINES,
        optional=True,
    )


def mesh_size() -> Any:
    return p.number(
        "MESH_SIZE",
        "Mesh size",
        "With barriers or the SPDE model: the side of a triangle among the points, in the layer's units, or "
        "metres for longitude and latitude. By default it follows their spacing.",
        least=0,
    )


def mesh_output() -> Any:
    return p.vector_output(
        "OUTPUT_MESH", "Mesh", "Needs barriers or the SPDE model.", compat.POLYGONS, usual=False
    )


@dataclass(frozen=True, eq=False)
class BarrierLayer:
    """``shapes`` are well-known binary in the data's CRS. ``land`` is there if they are polygons."""

    shapes: list[bytes]
    land: Mask | None

    @classmethod
    def read(cls, job: Job, crs: Any, corners: Array) -> BarrierLayer:
        """``corners`` span the data and the map."""
        if not job.given("BARRIERS"):
            return cls([], None)
        features = job.features("BARRIERS", only=[])
        if not features.geometries:
            raise InputError(f"The barriers in {features.name} are points. Give polygons or lines.")
        limits.BARRIER_VERTICES.check(
            sum(features.geometries[row].constGet().nCoordinates() for row in features.located)
        )
        shapes = _near(features, crs, corners)
        if not shapes:
            raise InputError(
                f"No barrier in {features.name} lies near the data. Check the CRS of both layers."
            )
        return cls(
            [bytes(shape.asWkb()) for shape in shapes], Mask(shapes) if features.has_polygons else None
        )


def _windows(features: Features, crs: Any, corners: Array) -> list[Any]:
    """Rectangles in the barriers' CRS that hold all the ground that the mesh will cover; none if unsure."""
    # Further than the mesh runs on past the map.
    margin = 0.7 * float(np.hypot(*np.ptp(corners, axis=0)))
    low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
    probes = reproject(
        low + np.indices((21, 21)).reshape(2, -1).T / 20 * (high - low), crs, features.crs, features.datums
    )
    if np.isnan(probes).any():
        return []
    if not features.crs.isGeographic():
        return [QgsRectangle(*probes.min(axis=0), *probes.max(axis=0))]
    probes = near_longitude(probes, probes[len(probes) // 2, 0])
    (west, south), (east, north) = probes.min(axis=0), probes.max(axis=0)
    if east - west > 180:
        # It holds a pole, or nearly.
        return [QgsRectangle(-400, south if north > -south else -91, 400, 91 if north > -south else north)]
    return [QgsRectangle(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]


def _near(features: Features, crs: Any, corners: Array) -> list[Any]:
    """In ``crs``. A coastline of the world is clipped first, as most of it has no place in a local CRS."""
    is_local = transformer(crs, features.crs, features.datums) is not None and not crs.isGeographic()
    boxes, shapes = _windows(features, crs, corners) if is_local else [], []
    for box, row in product(boxes, features.located):
        shape = straightened(features.geometries[row])
        if shape.boundingBox().intersects(box):
            clipped = (
                shape
                if box.contains(shape.boundingBox())
                else shape.makeValid().intersection(QgsGeometry.fromRect(box))
            )
            parts = [part for part in clipped.asGeometryCollection() if part.type() == shape.type()]
            # An edge that is straight in one CRS curves in the other.
            shapes += [part.densifyByDistance(box.height() / 200) for part in parts if not part.isEmpty()]
    return moved(shapes, features, crs) if boxes else shapes_in(features, crs)


def write_mesh(job: Job, triangles: Array | None, crs: Any, is_geographic: bool) -> None:
    if triangles is None or not job.outputs.wants("OUTPUT_MESH"):
        return
    rings = triangles[:, [0, 1, 2, 0]]
    if is_geographic:
        rings[..., 0] -= 360 * np.round((rings[..., 0] - rings[:, :1, 0]) / 360)
    header = struct.pack("<BIII", 1, 3, 1, 4)

    def polygon(ring: Array) -> tuple[Any, list[Any]]:
        shape = QgsGeometry()
        shape.fromWkb(header + ring.astype("<f8").tobytes())
        return shape, []

    columns, monitor = (
        [Column("triangle", np.arange(len(rings)) + 1, "int", Style("outline", "Triangle"))],
        job.monitor.silent(),
    )
    job.outputs.layer(
        "OUTPUT_MESH", QgsFields(), compat.POLYGON, crs, map(polygon, rings), columns, "Mesh", monitor
    )
