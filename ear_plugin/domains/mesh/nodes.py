"""Where the nodes of a mesh go: on the data, along the barriers, and on a graded lattice between."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ... import limits
from ...arrays import Array, some_of
from ...geometry import segments as geometry
from ...geometry.coordinates import diagonal, distinct_places, lengths
from ...geometry.ordering import square_keys
from ...portable import ALL_CORES
from ...progress import Monitor
from .plane import MeshPlane

_RANK = 4
"""A triangle's side is a share of the distance to the fourth nearest place, which varies smoothly."""
_NODES_PER_PLACE = 1.2
"""Over that share squared, for random places."""
_GENTLEST, _STEEPEST = 0.15, 0.5
"""The share is also how fast the triangles grow. Any faster, and they would be ill-shaped."""
_FINEST, _COARSEST = 1e-4, 1 / 25
"""Of the map's diagonal. Finer triangles strain double precision, and coarser ones would show."""
_TRIANGULAR = np.array([[1, 0], [0.5, np.sqrt(0.75)]])
_AROUND = np.array([[0, 0], [1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]])
_MOST_SPLITS = 40


@dataclass(frozen=True, eq=False)
class Sizing:
    """The side of a triangle anywhere on the ``chart``. ``factor`` scales them all."""

    chart: MeshPlane
    tree: cKDTree
    share: float
    factor: float = 1.0

    @classmethod
    def of(cls, chart: MeshPlane, places: Array, nodes: float) -> Sizing:
        """For about so many ``nodes`` among the distinct ``places``, which are in cells."""
        share = float(np.clip(np.sqrt(_NODES_PER_PLACE * len(places) / nodes), _GENTLEST, _STEEPEST))
        some = some_of(len(places), int(nodes * _STEEPEST**2 / _NODES_PER_PLACE))
        return cls(chart, cKDTree(places[some]), share)

    def __call__(self, drawn: Array) -> Array:
        chart, layout = self.chart, self.chart.lattice.layout
        distances = self.tree.query(chart.to_cells(drawn), [min(_RANK, self.tree.n)], **ALL_CORES)[0][:, 0]
        width, outside = layout.extent / layout.cell, np.zeros(len(drawn))
        if not layout.is_sphere:
            width, outside = diagonal(chart.region), lengths(drawn - np.clip(drawn, *chart.region))
        finest = _FINEST * layout.extent / layout.cell
        sides = np.clip(self.share * distances, finest, _COARSEST * width + _STEEPEST * outside)
        return self.factor * sides * chart.scale(drawn)

    def typical(self) -> float:
        """Among the data, in cells."""
        drawn = self.chart.from_cells(self.tree.data[some_of(self.tree.n, 2000)])
        return float(np.median(self(drawn) / self.chart.scale(drawn)))


def graded_lattice(sizing: Sizing, monitor: Monitor) -> Array:
    """Triangular lattices, each with half the side of the last, and laid only where that is needed."""
    low, high = sizing.chart.box
    side, middle, whole = diagonal(sizing.chart.box), (low + high) / 2, np.zeros((1, 2), dtype=np.int64)
    found, count = [middle[None]], 0
    while len(whole):
        monitor.check()
        around, side = (2 * whole[:, None] + _AROUND).reshape(-1, 2), side / 2
        whole = around[np.unique(square_keys(around), return_index=True)[1]]
        points = middle + side * whole @ _TRIANGULAR
        sides, outside = sizing(points), np.maximum(low - points, points - high).max(axis=1)
        found.append(points[(whole % 2).any(axis=1) & (outside < 0) & (sides < np.sqrt(2) * side)])
        count += len(found[-1])
        limits.MESH_NODES.check(count)
        # Sizes change by at most their share of the distance, so nothing finer hides between these nodes.
        whole = whole[(outside < side) & (sides < (np.sqrt(0.5) + 0.6 * sizing.factor * _STEEPEST) * side)]
    return np.vstack(found)


def _cut(segments: Array, rows: Array, at: Array) -> Array:
    """Those in ``rows`` are each cut in two."""
    first, second = segments.copy(), segments[rows]
    first[rows, 1] = second[:, 0] = at
    return np.vstack([first, second])


def conforming(chords: Array, sizing: Sizing, monitor: Monitor) -> Array:
    """The chords in pieces that fit the sizes, and whose circles hold no other end.

    Such a piece is an edge of the Delaunay triangulation. Cutting one opposite the end that intrudes lines up
    the two shores of a narrow strait, which then needs no small triangles.
    """
    segments = chords[geometry.discs(chords)[1] > 0]
    for _ in monitor.each(range(_MOST_SPLITS)):
        middles, radii = geometry.discs(segments)
        rows = np.flatnonzero(2 * radii > np.sqrt(2) * sizing(middles))
        if not len(rows):
            break
        segments = _cut(segments, rows, middles[rows])
    for _ in monitor.each(range(_MOST_SPLITS)):
        (middles, radii), ends = geometry.discs(segments), distinct_places(segments.reshape(-1, 2))[0]
        rows, columns = geometry.overlapping((middles, (1 - 1e-6) * radii), (ends, 0.0))
        best = geometry.least_in_each(rows, lengths(ends[columns] - middles[rows]))
        if not len(best):
            break
        segments = _cut(segments, rows[best], geometry.feet(segments[rows[best]], ends[columns[best]]))
    return segments


def free_nodes(samples: Array, lattice: Array, segments: Array, sizing: Sizing) -> Array:
    """The samples, and then the lattice, less any that would crowd a node or intrude on a barrier."""
    nodes, shore = samples[:0], cKDTree(segments.reshape(-1, 2))
    middles, radii = geometry.discs(segments)
    for points, room in ((samples, 0.25), (lattice, 0.5)):
        gaps = room * sizing(points)
        kept = shore.query(points, **ALL_CORES)[0] > gaps
        kept[geometry.overlapping((points, 0.0), (middles, 1.02 * radii))[0]] = False
        if len(nodes):
            kept &= cKDTree(nodes).query(points, **ALL_CORES)[0] > gaps
        if points is samples:
            distances, nearest = cKDTree(points).query(points, list(range(1, 7)), **ALL_CORES)
            kept &= ~((distances < gaps[:, None]) & (nearest < np.arange(len(points))[:, None])).any(axis=1)
        nodes = np.vstack([nodes, points[kept]])
    return nodes
