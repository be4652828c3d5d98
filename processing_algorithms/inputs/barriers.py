"""Reads the barriers, such as land, faults and dams, that a spatial pattern must go round."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from qgis.core import QgsGeometry, QgsRectangle

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.geometry.globe import near_longitude
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.masks import PolygonMask, reproject_shapes, shapes_in
from ..layers.reading.projections import reproject, transformer
from ..layers.reading.vector import Features, straightened

_CLIP_MARGIN = 0.7
"""Barriers are kept this far beyond the map, as a share of its diagonal. The mesh does not reach so far."""
_PROBES_PER_SIDE = 21
"""The clipping box is reprojected as a lattice of points, because its edges curve in another CRS."""
_PIECES_PER_BOX = 200
"""Edges of barriers are cut into pieces no longer than the box's height over this, so that they can curve."""


def barriers_parameter() -> Any:
    """Declare BARRIERS."""
    return parameters.layer(
        "BARRIERS",
        "Barriers",
        "Polygons or lines that the pattern cannot cross, such as land, faults and dams. A study area is no "
        "barrier: it only trims the map.",
        compat.POLYGONS,
        compat.LINES,
        optional=True,
    )


def mesh_size_parameter() -> Any:
    """Declare MESH_SIZE, the resolution of the mesh that follows the barriers."""
    return parameters.number(
        "MESH_SIZE",
        "Mesh size",
        "With barriers or the SPDE model: the side of a triangle among the points, in the layer's units, or "
        "metres for longitude and latitude. By default it follows their spacing.",
        minimum=0,
    )


@dataclass(frozen=True, eq=False)
class BarrierLayer:
    """The barriers of a run, in the CRS of the data."""

    shapes: list[bytes]
    """Well-known binary, as the core takes it. The list is empty if no barriers were given."""
    land: PolygonMask | None
    """The ground inside the barriers, if they are polygons."""

    @classmethod
    def read(cls, job: Job, crs: Any, corners: Array) -> BarrierLayer:
        """Read BARRIERS into ``crs``. The ``corners`` are any points that span both the data and the map."""
        if not job.is_given("BARRIERS"):
            return cls([], None)
        features = job.read_features("BARRIERS", only_fields=[])
        if not features.geometries:
            raise InputError(f"The barriers in {features.name} are points. Give polygons or lines.")
        vertex_count = sum(features.geometries[row].constGet().nCoordinates() for row in features.located)
        limits.BARRIER_VERTICES.check(vertex_count)
        shapes = _reprojected_barriers(features, crs, corners)
        if not shapes:
            raise InputError(
                f"No barrier in {features.name} lies near the data. Check the CRS of both layers."
            )
        binary_shapes = [bytes(shape.asWkb()) for shape in shapes]
        land = PolygonMask(shapes) if features.has_polygons else None
        return cls(binary_shapes, land)


def _reprojected_barriers(barriers: Features, crs: Any, corners: Array) -> list[Any]:
    """The geometries of the barriers in ``crs``.

    For a projected CRS they are first clipped to the surroundings of the ``corners``, because most of a
    coastline of the world has no place in a local projection.
    """
    needs_reprojecting = transformer(crs, barriers.crs, barriers.datums) is not None
    boxes = []
    if needs_reprojecting and not crs.isGeographic():
        boxes = _clipping_boxes(barriers, crs, corners)
    if not boxes:
        return shapes_in(barriers, crs)
    shapes = []
    for box, row in product(boxes, barriers.located):
        shapes += _parts_within(straightened(barriers.geometries[row]), box)
    return reproject_shapes(shapes, barriers, crs)


def _clipping_boxes(barriers: Features, crs: Any, corners: Array) -> list[Any]:
    """Rectangles in the barriers' CRS that hold all the ground that the mesh will cover.

    There are none if some of that ground cannot be reprojected.
    """
    diagonal = float(np.hypot(*np.ptp(corners, axis=0)))
    margin = _CLIP_MARGIN * diagonal
    low = corners.min(axis=0) - margin
    high = corners.max(axis=0) + margin
    unit_lattice = np.indices((_PROBES_PER_SIDE, _PROBES_PER_SIDE)).reshape(2, -1).T / (_PROBES_PER_SIDE - 1)
    probes = reproject(low + unit_lattice * (high - low), crs, barriers.crs, barriers.datums)
    if np.isnan(probes).any():
        return []
    if not barriers.crs.isGeographic():
        return [QgsRectangle(*probes.min(axis=0), *probes.max(axis=0))]

    central_longitude = probes[len(probes) // 2, 0]
    probes = near_longitude(probes, central_longitude)
    west, south = probes.min(axis=0)
    east, north = probes.max(axis=0)
    if east - west > 180:
        # The ground holds a pole, or nearly. The box takes in every longitude, and reaches past that pole.
        if north > -south:
            return [QgsRectangle(-400, south, 400, 91)]
        return [QgsRectangle(-400, -91, 400, north)]
    # The barriers' longitudes may differ from these by a whole turn.
    return [QgsRectangle(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]


def _parts_within(shape: Any, box: Any) -> list[Any]:
    """The parts of a geometry that lie within a rectangle, with enough vertices to be reprojected."""
    if not shape.boundingBox().intersects(box):
        return []
    if box.contains(shape.boundingBox()):
        clipped = shape
    else:
        clipped = shape.makeValid().intersection(QgsGeometry.fromRect(box))
    # Clipping can leave parts of a lower dimension, such as a line where a polygon only touches the box.
    parts = [part for part in clipped.asGeometryCollection() if part.type() == shape.type()]
    return [part.densifyByDistance(box.height() / _PIECES_PER_BOX) for part in parts if not part.isEmpty()]
