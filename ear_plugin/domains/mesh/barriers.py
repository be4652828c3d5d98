"""Land, faults and dams, repaired and joined into lines that meet only at their ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...geometry import segments as geometry
from ...geometry.coordinates import lengths
from ...geometry.polygons import parts_of
from ...portable import Shape, valid_shape
from ...progress import Monitor
from .plane import MeshPlane, outline

SHALLOW = 0.01
"""Of the data's diagonal: as far inland as a coarse coastline or a poor fix may put a sample."""
_SNAP = 1e-3
"""Of the same: a line that stops this short of another barrier was meant to reach it."""
_CLEARANCE = 1e-6
"""Of the same: how far from a shore a point is put, so that rounding cannot take it back."""


NO_BARRIER_NEAR = "No barrier lies near the data, so they had no effect. Check their CRS."


class PlacedPoints(NamedTuple):
    """``cells`` are clear of the land, apart from those that are ``deep`` in it.

    One that was ``on_line`` has no side, and is put just east of it.
    """

    cells: Array
    moved: Array
    deep: Array
    on_line: Array
    beside_line: Array


@dataclass(frozen=True, eq=False)
class Barriers:
    """On the ``chart``.

    The ``chains`` include the edge of the mesh; ``shores`` and ``lines`` are segments.
    """

    chart: MeshPlane
    chains: list[Array]
    shores: Array
    lines: Array
    is_given: bool = False

    @classmethod
    def read(cls, shapes: Sequence[Shape], chart: MeshPlane, monitor: Monitor) -> Barriers:
        """``shapes`` are Shapely polygons and lines, or their well-known binary."""
        edge = outline(chart.box)
        if not len(shapes):
            return cls(chart, [edge], geometry.segments_of([]), geometry.segments_of([]))
        from shapely.geometry import LineString, Polygon
        from shapely.ops import linemerge, unary_union

        polygons, lines = _read_parts(shapes, monitor)
        limits.BARRIER_VERTICES.check(sum(map(len, [*lines, *(ring for one in polygons for ring in one)])))
        window = Polygon(outline(1.1 * chart.box - 0.1 * chart.box.mean(axis=0)))
        pieces = [_land(rings, chart, window) for rings in monitor.each(polygons)]
        land = monitor.wait_for(lambda: unary_union([one for many in pieces for one in many]))
        rings = [ring for polygon in parts_of(land) for ring in _rings(polygon)]
        lines = [line for line in (_drawn(line, chart) for line in lines) if _may_meet(line, chart.box)]
        lines += _connectors(lines, rings, _SNAP * _extent(chart))
        strings = [LineString(chain) for chain in (edge, *rings, *lines)]
        noded = monitor.wait_for(lambda: linemerge(list(parts_of(unary_union(strings)))))
        slack = 1e-9 * np.ptp(chart.box, axis=0) * [[-1], [1]]
        low, high = chart.box + slack
        chains = [np.array(one.coords) for one in parts_of(noded)]
        chains = [chain for chain in chains if ((chain >= low) & (chain <= high)).all()]
        return cls(
            chart, chains, geometry.segments_of(rings), geometry.segments_of(lines), bool(rings or lines)
        )

    def place(self, coordinates: Array) -> PlacedPoints:
        """Those just inside the land go to the nearest shore."""
        points = self.chart.draw(coordinates)
        inside, extent = (
            geometry.is_inside(self.shores, points),
            _extent(self.chart) * self.chart.scale(points),
        )
        rows, nearest, depths = geometry.nearest_within(
            self.shores, points, extent * np.where(inside, SHALLOW, _CLEARANCE)
        )
        points, moved, deep = points.copy(), np.zeros(len(points), dtype=bool), inside.copy()
        foot, left = (
            geometry.feet(self.shores[nearest], points[rows], 0.01),
            geometry.normals(self.shores[nearest]),
        )
        for side in (1, -1):
            trial = foot + side * 2 * _CLEARANCE * extent[rows, None] * left
            is_clear = ~geometry.is_inside(self.shores, trial)
            points[rows[is_clear]], deep[rows[is_clear]] = trial[is_clear], False
        moved[rows] = ~deep[rows] & (depths > _CLEARANCE * extent[rows])
        beside, nearest, gaps = geometry.nearest_within(self.lines, points, SHALLOW * extent)
        is_on, cells = gaps < _CLEARANCE * extent[beside], self.chart.lattice.cells(coordinates)
        on, left = beside[is_on], geometry.normals(self.lines[nearest[is_on]])
        points[on] += (
            2 * _CLEARANCE * extent[on, None] * left * np.where(left @ [1, 1e-6] > 0, 1, -1)[:, None]
        )
        changed, each = np.union1d(rows, on), np.arange(len(points))
        cells[changed] = self.chart.to_cells(points[changed])
        return PlacedPoints(cells, moved, deep, np.isin(each, on) & ~deep, np.isin(each, beside))

    def separate(self, starts: Array, ends: Array) -> Array:
        """Whether a barrier crosses the straight line from each of some coordinates to the matching one."""
        paths = np.stack([self.chart.draw(starts), self.chart.draw(ends)], axis=1)
        is_crossed = np.zeros(len(paths), dtype=bool)
        if self.is_given and len(paths):
            is_crossed[geometry.crossings(paths, np.concatenate([self.shores, self.lines]))[0]] = True
        return is_crossed

    def covers(self, coordinates: Array) -> Array:
        return geometry.is_inside(self.shores, self.chart.draw(coordinates))


def _extent(chart: MeshPlane) -> float:
    return chart.lattice.layout.extent / chart.lattice.layout.cell


def _rings(shape: Shape) -> list[Array]:
    rings = (shape.exterior, *shape.interiors) if shape.geom_type == "Polygon" else ()
    return [np.array(ring.coords)[:, :2] for ring in rings]


def _read_parts(shapes: Sequence[Shape], monitor: Monitor) -> tuple[list[list[Array]], list[Array]]:
    """The rings of each polygon, and the lines."""
    from shapely import wkb

    polygons, lines = [], []
    for shape in monitor.each(shapes):
        if not (isinstance(shape, bytes) or hasattr(shape, "geom_type")):
            raise InputError("Barriers must be a list of Shapely polygons or lines.")
        for part in parts_of(wkb.loads(shape) if isinstance(shape, bytes) else shape):
            if part.geom_type == "Point":
                raise InputError("A point cannot be a barrier. Give polygons or lines.")
            if part.geom_type == "Polygon":
                polygons.append(_rings(part))
            elif part.length > 0:
                lines.append(np.array(part.coords)[:, :2])
    return polygons, lines


def _drawn(chain: Array, chart: MeshPlane) -> Array:
    """A straight edge in degrees is a curve on the chart."""
    if chart.axes is None:
        return chart.draw(chain)
    # So that none passes for straight over more than a fiftieth of the map, or half a degree.
    return chart.draw(geometry.densified(chain, float(np.clip(chart.lattice.layout.extent / 5e6, 0.01, 0.5))))


def _may_meet(chain: Array, box: Array) -> bool:
    return bool(((chain.min(axis=0) <= box[1]) & (chain.max(axis=0) >= box[0])).all())


def _land(rings: list[Array], chart: MeshPlane, window: Shape) -> list[Shape]:
    """One polygon, as valid ones on the chart. A ring about the chart's pole is drawn inside out."""
    from shapely.geometry import MultiPolygon, Polygon

    found, pole = Polygon(), chart.pole
    for index, ring in enumerate(rings):
        drawn, shape = _drawn(ring, chart), Polygon()
        if len(drawn) > 3 and _may_meet(drawn, chart.box):
            shape = MultiPolygon([(drawn, [])])
            shape = MultiPolygon(
                [x for x in parts_of(shape if shape.is_valid else valid_shape(shape)) if x.area]
            )
        spellings = np.zeros((0, 2)) if pole is None else pole + [[-360, 0], [0, 0], [360, 0]]
        if len(spellings) and geometry.is_inside(geometry.segments_of([ring]), spellings).any():
            shape = window.difference(shape)
        found = shape if index == 0 else found if shape.is_empty else found.difference(shape)
    return [
        part
        for part in parts_of(found if window.contains(found) else found.intersection(window))
        if part.area
    ]


def _connectors(lines: list[Array], rings: list[Array], snap: float) -> list[Array]:
    """From each end of a line to just past any barrier within ``snap``, its own far parts included."""
    if not lines:
        return []
    chains = [*lines, *rings]
    segments, counts = geometry.segments_of(chains), np.array([len(chain) - 1 for chain in chains])
    owners, travelled = np.repeat(np.arange(len(chains)), counts), np.cumsum(2 * geometry.discs(segments)[1])
    travelled = np.column_stack([np.append(0, travelled[:-1]), travelled])
    lasts = np.cumsum(counts)[: len(lines)] - 1
    own, side = np.append(lasts - counts[: len(lines)] + 1, lasts), np.repeat([0, 1], len(lines))
    ends = segments[own, side]
    rows, columns = geometry.overlapping((ends, snap), geometry.discs(segments))
    along = np.abs(travelled[columns] - travelled[own, side][rows, None]).min(axis=1)
    is_other = (owners[columns] != owners[own[rows]]) | (along > 3 * snap)
    rows, columns = rows[is_other], columns[is_other]
    steps = geometry.feet(segments[columns], ends[rows]) - ends[rows]
    best = geometry.least_in_each(rows, lengths(steps))
    best = best[(lengths(steps[best]) <= snap) & (lengths(steps[best]) > 0)]
    tips, targets = ends[rows[best]] + steps[best], segments[columns[best]]
    # A vertex is met exactly. Elsewhere, only a crossing survives rounding.
    corner = lengths(targets - tips[:, None]).argmin(axis=1)
    vertices = targets[np.arange(len(best)), corner]
    tips = np.where((lengths(vertices - tips) < snap)[:, None], vertices, tips + steps[best])
    return list(np.stack([ends[rows[best]], tips], axis=1))
