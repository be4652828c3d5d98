"""The output that shows the triangles of an SPDE model's mesh."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np
from qgis.core import QgsFields, QgsGeometry

from ...ear_plugin.arrays import Array
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..layers.writing.vector_writer import FeatureRow

_TRIANGLE_HEADER = struct.pack("<BIII", 1, 3, 1, 4)
"""How a triangle starts in well-known binary: little-endian, a polygon, one ring, four vertices."""


def mesh_output() -> Any:
    """Declare OUTPUT_MESH."""
    return parameters.vector_output(
        "OUTPUT_MESH", "Mesh", "Needs barriers or the SPDE model.", compat.POLYGONS, by_default=False
    )


def write_mesh(job: Job, triangles: Array | None, crs: Any, is_geographic: bool) -> None:
    """Write OUTPUT_MESH if it is wanted, from ``triangles`` in ``crs`` of shape (count, 3, 2)."""
    if triangles is None or not job.outputs.wants("OUTPUT_MESH"):
        return
    rings = triangles[:, [0, 1, 2, 0]]
    if is_geographic:
        # Each longitude is brought within 180° of the triangle's first, so that none spans the whole map.
        turns = np.round((rings[..., 0] - rings[:, :1, 0]) / 360)
        rings[..., 0] -= 360 * turns
    rows = map(_triangle_row, rings)
    columns = [Column("triangle", np.arange(len(rings)) + 1, "int", Style("outline", "Triangle"))]
    job.outputs.layer(
        "OUTPUT_MESH", QgsFields(), compat.POLYGON, crs, rows, columns, "Mesh", job.monitor.silent()
    )


def _triangle_row(ring: Array) -> FeatureRow:
    """A polygon with no attributes, from a closed ring of four vertices."""
    geometry = QgsGeometry()
    geometry.fromWkb(_TRIANGLE_HEADER + ring.astype("<f8").tobytes())
    return geometry, []
