"""From a user's polygons and lines to valid ones on the chart, with the small gaps between them closed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError
from ...geometry import segments as geometry
from ...geometry.coordinates import lengths
from ...geometry.polygons import parts_of
from ...portable import Shape, valid_shape
from ...progress import Monitor
from .plane import MeshChart, outline

_SNAP_SHARE = 1e-3
"""A line that stops within this share of the data's diagonal of another barrier was meant to reach it."""
_OWN_END_IN_SNAPS = 3
"""The part of a line within so many snapping distances of its end, along the line, is not snapped to."""


def draw_barriers(
    shapes: Sequence[Shape], chart: MeshChart, monitor: Monitor
) -> tuple[list[Array], list[Array]]:
    """The rings round all the land near the mesh, and the lines near it, as vertices on the ``chart``.

    Polygons are repaired and merged. The lines include short ones that join loose ends to other barriers.
    """
    from shapely.geometry import Polygon
    from shapely.ops import unary_union

    polygons, given_lines = _read_parts(shapes, monitor)
    ring_vertex_count = sum(len(ring) for polygon in polygons for ring in polygon)
    limits.BARRIER_VERTICES.check(ring_vertex_count + sum(map(len, given_lines)))

    # The land is clipped a little outside the mesh, so that the clipped edges are no part of it.
    window = Polygon(outline(1.1 * chart.box - 0.1 * chart.box.mean(axis=0)))
    pieces = []
    for polygon in monitor.each(polygons):
        pieces += _draw_polygon(polygon, chart, window)
    land = monitor.wait_for(lambda: unary_union(pieces))
    rings = [ring for part in parts_of(land) for ring in _rings_of(part)]

    drawn_lines = (_draw_chain(line, chart) for line in given_lines)
    lines = [line for line in drawn_lines if _may_meet(line, chart.box)]
    return rings, lines + _connectors(lines, rings, _SNAP_SHARE * chart.data_extent)


def join_at_crossings(chains: list[Array], box: Array, monitor: Monitor) -> list[Array]:
    """Cut and merge some ``chains`` until they meet only at their ends, and keep those within the ``box``."""
    from shapely.geometry import LineString
    from shapely.ops import linemerge, unary_union

    strings = [LineString(chain) for chain in chains]
    merged = monitor.wait_for(lambda: linemerge(list(parts_of(unary_union(strings)))))
    # Rounding may put a crossing with the edge of the box just outside it.
    slack = 1e-9 * np.ptp(box, axis=0)
    low = box[0] - slack
    high = box[1] + slack
    joined = [np.array(string.coords) for string in parts_of(merged)]
    return [chain for chain in joined if ((chain >= low) & (chain <= high)).all()]


def _rings_of(shape: Shape) -> list[Array]:
    """The vertices of a polygon's outer ring and then of its holes. Any other shape has no rings."""
    if shape.geom_type != "Polygon":
        return []
    return [np.array(ring.coords)[:, :2] for ring in (shape.exterior, *shape.interiors)]


def _read_parts(shapes: Sequence[Shape], monitor: Monitor) -> tuple[list[list[Array]], list[Array]]:
    """Sort the parts of some shapes into polygons, each as a list of rings, and lines."""
    from shapely import wkb

    polygons = []
    lines = []
    for shape in monitor.each(shapes):
        if isinstance(shape, bytes):
            shape = wkb.loads(shape)
        elif not hasattr(shape, "geom_type"):
            raise InputError("Barriers must be a list of Shapely polygons or lines.")
        for part in parts_of(shape):
            if part.geom_type == "Point":
                raise InputError("A point cannot be a barrier. Give polygons or lines.")
            if part.geom_type == "Polygon":
                polygons.append(_rings_of(part))
            elif part.length > 0:
                lines.append(np.array(part.coords)[:, :2])
    return polygons, lines


def _draw_chain(chain: Array, chart: MeshChart) -> Array:
    """Draw a chain on the chart. An edge that is straight in degrees is a curve there, and gains vertices."""
    if chart.axes is None:
        return chart.draw(chain)
    # A degree is about 100 km, so this is a fiftieth of the data's extent, up to half a degree.
    longest_degrees = float(np.clip(chart.lattice.layout.extent / 5e6, 0.01, 0.5))
    return chart.draw(geometry.densified(chain, longest_degrees))


def _may_meet(chain: Array, box: Array) -> bool:
    """Whether the bounding box of a ``chain`` meets another ``box``."""
    low, high = box
    return bool(((chain.min(axis=0) <= high) & (chain.max(axis=0) >= low)).all())


def _draw_polygon(rings: list[Array], chart: MeshChart, window: Shape) -> list[Shape]:
    """Draw one polygon, given as its outer ring and its holes, as valid polygons within the ``window``."""
    land = _draw_interior(rings[0], chart, window)
    for ring in rings[1:]:
        hole = _draw_interior(ring, chart, window)
        if not hole.is_empty:
            land = land.difference(hole)
    if not window.contains(land):
        land = land.intersection(window)
    return [part for part in parts_of(land) if part.area]


def _draw_interior(ring: Array, chart: MeshChart, window: Shape) -> Shape:
    """The ground within one ring, as a valid shape on the chart. It is empty if it cannot meet the mesh."""
    from shapely.geometry import MultiPolygon, Polygon

    drawn = _draw_chain(ring, chart)
    interior = Polygon()
    if len(drawn) > 3 and _may_meet(drawn, chart.box):
        interior = MultiPolygon([(drawn, [])])
        if not interior.is_valid:
            interior = valid_shape(interior)
        interior = MultiPolygon([part for part in parts_of(interior) if part.area])

    # A ring about the chart's pole is drawn inside out. Its longitudes may be a whole turn from the pole's.
    pole = chart.pole
    if pole is not None:
        spellings = pole + [[-360, 0], [0, 0], [360, 0]]
        if geometry.is_inside(geometry.segments_of([ring]), spellings).any():
            return window.difference(interior)
    return interior


def _connectors(lines: list[Array], rings: list[Array], snap: float) -> list[Array]:
    """Short segments that lead from the ends of the ``lines`` to any barrier within the distance ``snap``.

    That barrier may be another line, a ring, or a distant part of the same line.
    """
    if not lines:
        return []
    ends, targets = _near_barriers(lines, rings, snap)
    steps = geometry.feet(targets, ends) - ends
    distances = lengths(steps)
    has_gap = (distances <= snap) & (distances > 0)
    ends = ends[has_gap]
    targets = targets[has_gap]
    steps = steps[has_gap]

    # A vertex can be met exactly. Elsewhere only a crossing survives rounding, so the connector overshoots.
    feet = ends + steps
    nearer_end = lengths(targets - feet[:, None]).argmin(axis=1)
    vertices = targets[np.arange(len(targets)), nearer_end]
    is_near_vertex = lengths(vertices - feet) < snap
    tips = np.where(is_near_vertex[:, None], vertices, feet + steps)
    return list(np.stack([ends, tips], axis=1))


def _near_barriers(lines: list[Array], rings: list[Array], snap: float) -> tuple[Array, Array]:
    """The ends of the ``lines`` that may be within ``snap`` of a barrier, and each one's nearest segment."""
    chains = [*lines, *rings]
    segments = geometry.segments_of(chains)
    segment_counts = np.array([len(chain) - 1 for chain in chains])
    chain_of_segment = np.repeat(np.arange(len(chains)), segment_counts)
    # The distance along all the chains in turn to each end of each segment, as segment × end.
    to_segment_ends = np.cumsum(lengths(segments[:, 1] - segments[:, 0]))
    mileage = np.column_stack([np.append(0, to_segment_ends[:-1]), to_segment_ends])

    # A line ends at the start of its first segment, and at the end of its last.
    last_segments = np.cumsum(segment_counts)[: len(lines)] - 1
    first_segments = last_segments - segment_counts[: len(lines)] + 1
    end_segments = np.append(first_segments, last_segments)
    which_end = np.repeat([0, 1], len(lines))
    ends = segments[end_segments, which_end]

    end_rows, candidates = geometry.overlapping((ends, snap), geometry.discs(segments))
    on_other_chain = chain_of_segment[candidates] != chain_of_segment[end_segments[end_rows]]
    along_chain = np.abs(mileage[candidates] - mileage[end_segments, which_end][end_rows, None]).min(axis=1)
    is_eligible = on_other_chain | (along_chain > _OWN_END_IN_SNAPS * snap)
    end_rows = end_rows[is_eligible]
    candidates = candidates[is_eligible]

    distances = lengths(geometry.feet(segments[candidates], ends[end_rows]) - ends[end_rows])
    nearest = geometry.least_in_each(end_rows, distances)
    return ends[end_rows[nearest]], segments[candidates[nearest]]
