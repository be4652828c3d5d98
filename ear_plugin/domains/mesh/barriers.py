"""The barriers that a field cannot cross, and where points lie in relation to them.

A polygon is called *land*, and its outline a *shore*. A *line*, such as a fault or a dam, has no inside.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...geometry import segments as geometry
from ...portable import Shape
from ...progress import Monitor
from .barrier_shapes import draw_barriers, join_at_crossings
from .plane import MeshChart, outline

_SHALLOW_SHARE = 0.01
"""A coarse coastline or a poor GPS fix may put a sample inland by this share of the data's diagonal."""
_TOUCHING_SHARE = 1e-6
"""A point within this share of the data's diagonal of a barrier is on it.

It is moved twice as far away, so that rounding cannot take it back.
"""
_CORNER_MARGIN = 0.01
"""A point that is moved to a shore stays this share of a segment away from its corners."""

NO_BARRIER_NEAR = "No barrier lies near the data, so they had no effect. Check their CRS."


class PlacedPoints(NamedTuple):
    """Some points after they were moved clear of the barriers, with masks that tell what happened to each."""

    cells: Array
    """The new positions on the latent lattice. Only the ``deep`` ones are still on land."""
    moved: Array
    """It lay just inland, and was moved to the nearest shore."""
    deep: Array
    """It lies too far inland to be moved."""
    on_line: Array
    """It lay right on a line, and so has no side. It was put just east of the line."""
    beside_line: Array
    """It is so near a line that it may be on the wrong side."""


@dataclass(frozen=True, eq=False)
class Barriers:
    """The barriers near the data, drawn on a ``chart``."""

    chart: MeshChart
    chains: list[Array]
    """The shores, the lines and the mesh's outer edge, as lists of vertices that meet only at their ends."""
    shores: Array
    """The segments of the rings round the land."""
    lines: Array
    """The segments of the lines."""
    is_given: bool = False
    """Whether there is any barrier near the mesh."""

    @classmethod
    def read(cls, shapes: Sequence[Shape], chart: MeshChart, monitor: Monitor) -> Barriers:
        """Read Shapely polygons and lines, or their well-known binary. With none, Shapely is not needed."""
        edge = outline(chart.box)
        if not len(shapes):
            return cls(chart, [edge], geometry.segments_of([]), geometry.segments_of([]))
        rings, lines = draw_barriers(shapes, chart, monitor)
        chains = join_at_crossings([edge, *rings, *lines], chart.box, monitor)
        is_given = bool(rings or lines)
        return cls(chart, chains, geometry.segments_of(rings), geometry.segments_of(lines), is_given)

    def place(self, coordinates: Array) -> PlacedPoints:
        """Move the points that are just inland, or right on a barrier, to just beside it."""
        points = self.chart.draw(coordinates)
        # The data's diagonal, at the chart's scale at each point.
        extents = self.chart.data_extent * self.chart.scale(points)
        near_shore, is_moved, is_deep = self._move_offshore(points, extents)
        on_line, beside_line = self._move_off_lines(points, extents)

        # The other points keep their exact positions, without a round trip through the chart.
        cells = self.chart.lattice.cells(coordinates)
        changed = np.union1d(near_shore, on_line)
        cells[changed] = self.chart.to_cells(points[changed])
        rows = np.arange(len(points))
        is_on_line = np.isin(rows, on_line) & ~is_deep
        return PlacedPoints(cells, is_moved, is_deep, is_on_line, np.isin(rows, beside_line))

    def _move_offshore(self, points: Array, extents: Array) -> tuple[Array, Array, Array]:
        """Move the ``points`` that are just inland or on a shore into the water, in place.

        Returns the rows of those points, a mask of those that were moved by more than a rounding error, and a
        mask of all the points that remain on land.
        """
        is_on_land = geometry.is_inside(self.shores, points)
        radii = extents * np.where(is_on_land, _SHALLOW_SHARE, _TOUCHING_SHARE)
        rows, nearest, distances = geometry.nearest_within(self.shores, points, radii)
        feet = geometry.feet(self.shores[nearest], points[rows], _CORNER_MARGIN)
        leftwards = geometry.normals(self.shores[nearest])
        # The water may be on either side of a segment.
        for side in (1, -1):
            trials = feet + side * 2 * _TOUCHING_SHARE * extents[rows, None] * leftwards
            is_clear = ~geometry.is_inside(self.shores, trials)
            points[rows[is_clear]] = trials[is_clear]
            is_on_land[rows[is_clear]] = False
        is_moved = np.zeros(len(points), dtype=bool)
        is_moved[rows] = ~is_on_land[rows] & (distances > _TOUCHING_SHARE * extents[rows])
        return rows, is_moved, is_on_land

    def _move_off_lines(self, points: Array, extents: Array) -> tuple[Array, Array]:
        """Move the ``points`` that are right on a line just east of it, in place.

        Returns the rows of those points, and the rows of all that are near a line.
        """
        near_rows, nearest, distances = geometry.nearest_within(self.lines, points, _SHALLOW_SHARE * extents)
        is_touching = distances < _TOUCHING_SHARE * extents[near_rows]
        rows = near_rows[is_touching]
        leftwards = geometry.normals(self.lines[nearest[is_touching]])
        # The small second component chooses north for a line that runs due east.
        eastward_signs = np.where(leftwards @ [1, 1e-6] > 0, 1, -1)
        points[rows] += 2 * _TOUCHING_SHARE * extents[rows, None] * leftwards * eastward_signs[:, None]
        return rows, near_rows

    def separate(self, starts: Array, ends: Array) -> Array:
        """Whether a barrier crosses the straight line from each of some coordinates to the matching one."""
        paths = np.stack([self.chart.draw(starts), self.chart.draw(ends)], axis=1)
        is_crossed = np.zeros(len(paths), dtype=bool)
        if self.is_given and len(paths):
            crossed_paths, _ = geometry.crossings(paths, np.concatenate([self.shores, self.lines]))
            is_crossed[crossed_paths] = True
        return is_crossed

    def covers(self, coordinates: Array) -> Array:
        """Whether each of some points, in the user's coordinates, is on land."""
        return geometry.is_inside(self.shores, self.chart.draw(coordinates))
