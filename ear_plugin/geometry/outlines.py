"""The rings of many polygons in flat arrays, read straight from well-known binary."""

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


@dataclass(frozen=True, eq=False)
class Outlines:
    """Ring r is ``corners[starts[r]:starts[r + 1]]``, and is a shell or a hole of polygon ``owners[r]``."""

    corners: Array
    starts: Array
    owners: Array
    is_hole: Array

    @classmethod
    def read(cls, polygons: Sequence[Shape], monitor: Monitor = QUIET) -> Outlines:
        """``polygons`` are Shapely geometries or their well-known binary."""
        rings: list[tuple[int, bool, Array]] = []
        for owner, polygon in enumerate(polygons):
            if owner % 2000 == 0:
                monitor.check()
            before = len(rings)
            _read_rings(polygon if isinstance(polygon, bytes) else polygon.wkb, 0, owner, rings)
            if len(rings) == before:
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
        return np.searchsorted(self.owners, np.arange(self.owners[-1] + 2))

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """Each polygon's south-west and north-east corner."""
        firsts = self.starts[self._first_rings[:-1]]
        return np.minimum.reduceat(self.corners, firsts), np.maximum.reduceat(self.corners, firsts)

    @cached_property
    def areas_and_centres(self) -> tuple[Array, Array]:
        anchors = self.corners[self.starts[:-1]]
        local = self.corners - np.repeat(anchors, np.diff(self.starts), axis=0)
        following = np.roll(local, -1, axis=0)
        cross = local[:, 0] * following[:, 1] - local[:, 1] * following[:, 0]
        signed = np.add.reduceat(cross, self.starts[:-1]) / 2
        moments = (
            np.add.reduceat((local + following) * cross[:, None], self.starts[:-1]) / 6
            + anchors * signed[:, None]
        )
        signs = np.sign(signed) * np.where(self.is_hole, -1, 1)
        areas = np.add.reduceat(signs * signed, self._first_rings[:-1])
        low, high = self.boxes
        with np.errstate(all="ignore"):
            centres = np.add.reduceat(signs[:, None] * moments, self._first_rings[:-1]) / areas[:, None]
        # A ring that crosses itself can have no net area, and so no usable centroid.
        return np.abs(areas), np.where((centres >= low) & (centres <= high), centres, (low + high) / 2)

    def shape(self, owner: int) -> Shape:
        """A valid Shapely copy of one polygon."""
        from shapely.geometry import MultiPolygon

        parts: list[tuple[Array, list[Array]]] = []
        for ring in range(*self._first_rings[owner : owner + 2]):
            corners = self.corners[self.starts[ring] : self.starts[ring + 1]]
            corners = np.resize(corners, (max(len(corners), 4), 2))
            if self.is_hole[ring]:
                parts[-1][1].append(corners)
            else:
                parts.append((corners, []))
        shape = MultiPolygon(parts)
        return shape if shape.is_valid else valid_shape(shape)


def _read_rings(data: bytes, at: int, owner: int, rings: list[tuple[int, bool, Array]]) -> int:
    """Collect the rings of the geometry that begins ``at``, and return where it ends."""
    order = "<" if data[at] else ">"
    code, count = struct.unpack_from(order + "II", data, at + 1)
    extra, kind = divmod(code & 0xFFFF, 1000)
    width = 2 + (extra + 1) // 2 + (code >> 31) + (code >> 30 & 1)
    if kind < 3:
        return at + (5 + 8 * width if kind == 1 else 9 + 8 * width * count)
    at += 9
    for index in range(count):
        if kind != 3:
            at = _read_rings(data, at, owner, rings)
            continue
        length = struct.unpack_from(order + "I", data, at)[0]
        if length:
            ring = np.frombuffer(data, order + "f8", length * width, at + 4).reshape(-1, width)
            rings.append((owner, index > 0, ring[:, :2]))
        at += 4 + 8 * width * length
    return at
