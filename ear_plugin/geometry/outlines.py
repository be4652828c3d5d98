"""The rings of many polygons in flat arrays, read straight from well-known binary (WKB)."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..portable import Shape, valid_shape
from ..progress import QUIET, Monitor

_POLYGONS_PER_CHECK = 2000

# The geometry types of WKB. Higher codes are collections of other geometries.
_POINT = 1
_POLYGON = 3
# Sizes in bytes. A header has the byte order and the type.
_HEADER_BYTES = 5
_COUNT_BYTES = 4
_FLOAT_BYTES = 8

_Ring = tuple[int, bool, Array]
"""The index of its polygon, whether it is a hole, and its corners."""


@dataclass(frozen=True, eq=False)
class PolygonRings:
    """The rings of a list of polygons, any of which may have several parts and holes."""

    corners: Array
    """The x and y of the corners of all the rings in turn. A ring ends by repeating its first corner."""
    starts: Array
    """Ring r is ``corners[starts[r]:starts[r + 1]]``."""
    owners: Array
    """The polygon that each ring belongs to, in rising order."""
    is_hole: Array
    """For each ring, whether it is a hole in the last outer ring before it."""

    @classmethod
    def read(cls, polygons: Sequence[Shape], monitor: Monitor = QUIET) -> PolygonRings:
        """Read Shapely geometries or their WKB. Each must have at least one ring."""
        rings: list[_Ring] = []
        for owner, polygon in enumerate(polygons):
            if owner % _POLYGONS_PER_CHECK == 0:
                monitor.check()
            count_before = len(rings)
            wkb = polygon if isinstance(polygon, bytes) else polygon.wkb
            _read_rings(wkb, 0, owner, rings)
            if len(rings) == count_before:
                raise InputError(
                    "Queen and rook neighbours need polygons, none of them empty. For points, use k "
                    "nearest neighbours.",
                    owner,
                )
        if not rings:
            raise InputError("There are no polygons. Check the selection and any filter.")
        owners, is_hole, corners = zip(*rings)
        starts = np.cumsum([0, *map(len, corners)])
        return cls(np.concatenate(corners), starts, np.array(owners), np.array(is_hole))

    @cached_property
    def _first_rings(self) -> Array:
        """The index of each polygon's first ring, and then the number of rings."""
        return np.searchsorted(self.owners, np.arange(self.owners[-1] + 2))

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The south-west and the north-east corner of each polygon's bounding box."""
        starts = self.starts[self._first_rings[:-1]]
        return np.minimum.reduceat(self.corners, starts), np.maximum.reduceat(self.corners, starts)

    @cached_property
    def areas_and_centres(self) -> tuple[Array, Array]:
        """The area and the centroid of each polygon, whichever way its rings run."""
        ring_areas, ring_moments = self._signed_areas_and_moments()
        signs = np.sign(ring_areas) * np.where(self.is_hole, -1, 1)
        first_rings = self._first_rings[:-1]
        areas = np.add.reduceat(signs * ring_areas, first_rings)
        with np.errstate(all="ignore"):
            centroids = np.add.reduceat(signs[:, None] * ring_moments, first_rings) / areas[:, None]
        # A ring that crosses itself can have no net area, and so no usable centroid.
        low, high = self.boxes
        is_usable = (centroids >= low) & (centroids <= high)
        return np.abs(areas), np.where(is_usable, centroids, (low + high) / 2)

    def _signed_areas_and_moments(self) -> tuple[Array, Array]:
        """Each ring's area, by the shoelace formula, and that times its centroid. Clockwise is negative."""
        ring_starts = self.starts[:-1]
        # Measuring from its first corner keeps a ring's precision, and cancels the step to the next ring.
        origins = self.corners[ring_starts]
        local = self.corners - np.repeat(origins, np.diff(self.starts), axis=0)
        following = np.roll(local, -1, axis=0)
        cross = local[:, 0] * following[:, 1] - local[:, 1] * following[:, 0]
        areas = np.add.reduceat(cross, ring_starts) / 2
        local_moments = np.add.reduceat((local + following) * cross[:, None], ring_starts) / 6
        return areas, local_moments + origins * areas[:, None]

    def shape(self, owner: int) -> Shape:
        """A valid Shapely copy of the polygon with the index ``owner``."""
        from shapely.geometry import MultiPolygon

        parts: list[tuple[Array, list[Array]]] = []
        for ring in range(self._first_rings[owner], self._first_rings[owner + 1]):
            corners = self.corners[self.starts[ring] : self.starts[ring + 1]]
            # Shapely needs four corners, so a shorter ring repeats its own.
            corners = np.resize(corners, (max(len(corners), 4), 2))
            if self.is_hole[ring]:
                _, holes = parts[-1]
                holes.append(corners)
            else:
                parts.append((corners, []))
        shape = MultiPolygon(parts)
        return shape if shape.is_valid else valid_shape(shape)


def _read_rings(wkb: bytes, offset: int, owner: int, rings: list[_Ring]) -> int:
    """Append to ``rings`` those of the geometry that begins at ``offset``, and return where it ends.

    Points and lines are skipped, and so are Z and M values.
    """
    byte_order = "<" if wkb[offset] else ">"
    # The count is of a line's vertices, a polygon's rings or a collection's members.
    type_code, count = struct.unpack_from(byte_order + "II", wkb, offset + 1)
    # ISO WKB adds 1000 for Z, 2000 for M and 3000 for both. Extended WKB sets the two highest bits instead.
    thousands, geometry_type = divmod(type_code & 0xFFFF, 1000)
    dimensions = 2 + (thousands + 1) // 2 + (type_code >> 31) + (type_code >> 30 & 1)
    vertex_bytes = _FLOAT_BYTES * dimensions

    if geometry_type == _POINT:
        return offset + _HEADER_BYTES + vertex_bytes
    offset += _HEADER_BYTES + _COUNT_BYTES
    if geometry_type < _POLYGON:
        return offset + vertex_bytes * count
    if geometry_type > _POLYGON:
        for _ in range(count):
            offset = _read_rings(wkb, offset, owner, rings)
        return offset

    for ring_index in range(count):
        vertex_count = struct.unpack_from(byte_order + "I", wkb, offset)[0]
        offset += _COUNT_BYTES
        if vertex_count:
            numbers = np.frombuffer(wkb, byte_order + "f8", vertex_count * dimensions, offset)
            rings.append((owner, ring_index > 0, numbers.reshape(-1, dimensions)[:, :2]))
        offset += vertex_bytes * vertex_count
    return offset
