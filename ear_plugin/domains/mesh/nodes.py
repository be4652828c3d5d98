"""Where the nodes of a mesh go: on the data, along the barriers, and on a graded lattice between."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ... import limits
from ...arrays import Array, sample_indices
from ...geometry import segments as geometry
from ...geometry.coordinates import diagonal, distinct_places, lengths
from ...geometry.ordering import square_keys
from ...portable import ALL_CORES
from ...progress import Monitor
from .plane import MeshChart

_NEIGHBOUR_RANK = 4
"""A triangle's side is a share of the distance to the fourth nearest place, which varies smoothly."""
_NODES_PER_PLACE = 1.2
"""Among random places, the number of nodes for each is this, divided by the square of that share."""
_LEAST_SHARE = 0.15
_MOST_SHARE = 0.5
"""The share is also how fast the triangles grow with distance. Any faster, and they would be ill-shaped."""
_FINEST_SIDE = 1e-4
"""As a share of the data's diagonal. Finer triangles strain double precision."""
_COARSEST_SIDE = 1 / 25
"""As a share of the map's diagonal. Coarser triangles would show on the map."""
_TYPICAL_SAMPLE = 2000

_TRIANGULAR_BASIS = np.array([[1, 0], [0.5, np.sqrt(0.75)]])
"""The two steps of a triangular lattice with a side of 1, as rows."""
_NODE_AND_NEIGHBOURS = np.array([[0, 0], [1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]])
"""The offsets, in those steps, from a node to itself and to its six neighbours."""

_MOST_SPLITS = 40
"""Rounds of cutting the barriers' segments, after which they are taken as they are."""
_SAMPLE_CLEARANCE = 0.25
"""A sample becomes a node only if no other node is within this share of the local side."""
_LATTICE_CLEARANCE = 0.5
"""The same for a point of the lattice."""
_CROWDING_NEIGHBOURS = 6


@dataclass(frozen=True, eq=False)
class TriangleSizing:
    """The wanted side of a triangle anywhere on the ``chart``: small among the data, and larger far away."""

    chart: MeshChart
    tree: cKDTree
    """Of the places, in cells, or of a sample of them if they are too many for the nodes."""
    share: float
    """The side, as a share of the distance to the fourth nearest of those places."""
    factor: float = 1.0
    """A multiplier for all the sides."""

    @classmethod
    def of(cls, chart: MeshChart, places: Array, nodes: float) -> TriangleSizing:
        """The sizing that gives about so many ``nodes`` among the distinct ``places``, which are in cells."""
        share = float(np.clip(np.sqrt(_NODES_PER_PLACE * len(places) / nodes), _LEAST_SHARE, _MOST_SHARE))
        most_places = int(nodes * _MOST_SHARE**2 / _NODES_PER_PLACE)
        return cls(chart, cKDTree(places[sample_indices(len(places), most_places)]), share)

    def __call__(self, drawn: Array) -> Array:
        """The wanted sides at some points. Both are measured on the chart."""
        chart = self.chart
        layout = chart.lattice.layout
        rank = min(_NEIGHBOUR_RANK, self.tree.n)
        distances = self.tree.query(chart.to_cells(drawn), [rank], **ALL_CORES)[0][:, 0]
        if layout.is_sphere:
            map_width = chart.data_extent
            distances_off_map = np.zeros(len(drawn))
        else:
            map_width = diagonal(chart.region)
            distances_off_map = lengths(drawn - np.clip(drawn, *chart.region))
        finest = _FINEST_SIDE * layout.extent / layout.cell
        coarsest = _COARSEST_SIDE * map_width + _MOST_SHARE * distances_off_map
        sides = np.clip(self.share * distances, finest, coarsest)
        return self.factor * sides * chart.scale(drawn)

    def typical_side(self) -> float:
        """The median side at the data, in cells."""
        drawn = self.chart.from_cells(self.tree.data[sample_indices(self.tree.n, _TYPICAL_SAMPLE)])
        return float(np.median(self(drawn) / self.chart.scale(drawn)))


def graded_lattice(sizing: TriangleSizing, monitor: Monitor) -> Array:
    """Points that fill the chart's box at about the wanted spacing.

    They come from triangular lattices, each with half the side of the last, and laid only where needed.
    """
    low, high = sizing.chart.box
    middle = (low + high) / 2
    side = diagonal(sizing.chart.box)
    # The nodes about which to refine, in whole steps of the present lattice from the middle.
    active = np.zeros((1, 2), dtype=np.int64)
    by_level = [middle[None]]
    count = 0
    while len(active):
        monitor.check()
        side = side / 2
        steps = (2 * active[:, None] + _NODE_AND_NEIGHBOURS).reshape(-1, 2)
        steps = steps[np.unique(square_keys(steps), return_index=True)[1]]
        points = middle + side * steps @ _TRIANGULAR_BASIS
        wanted_sides = sizing(points)
        distances_outside = np.maximum(low - points, points - high).max(axis=1)

        # A node with two even steps belongs to the last lattice. This lattice is wanted wherever its side is
        # nearer to the wanted one, on a log scale, than the last one's was.
        is_new = (steps % 2).any(axis=1)
        by_level.append(points[is_new & (distances_outside < 0) & (wanted_sides < np.sqrt(2) * side)])
        count += len(by_level[-1])
        limits.MESH_NODES.check(count)

        # The next lattice is wanted below √½ sides. Any place is within 0.6 sides of a node, and sizes change
        # by at most their share of the distance. So nothing finer can hide between the nodes that stop here.
        may_need_finer = wanted_sides < (np.sqrt(0.5) + 0.6 * sizing.factor * _MOST_SHARE) * side
        active = steps[(distances_outside < side) & may_need_finer]
    return np.vstack(by_level)


def conforming_segments(chords: Array, sizing: TriangleSizing, monitor: Monitor) -> Array:
    """Cut the barriers' ``chords`` into pieces that fit the sizes, and will be edges of the triangulation.

    A segment is an edge of the Delaunay triangulation if the circle on it as a diameter holds no other node.
    A piece whose circle holds the end of another is cut opposite that end. This lines up the two shores of a
    narrow strait, which then needs no small triangles.
    """
    segments = chords[lengths(chords[:, 1] - chords[:, 0]) > 0]
    for _ in monitor.each(range(_MOST_SPLITS)):
        middles, radii = geometry.discs(segments)
        too_long = np.flatnonzero(2 * radii > np.sqrt(2) * sizing(middles))
        if not len(too_long):
            break
        segments = _cut_in_two(segments, too_long, middles[too_long])

    for _ in monitor.each(range(_MOST_SPLITS)):
        middles, radii = geometry.discs(segments)
        ends = distinct_places(segments.reshape(-1, 2))[0]
        # The circles are shrunk a little, so that a segment's own ends are outside its circle.
        invaded, intruders = geometry.overlapping((middles, (1 - 1e-6) * radii), (ends, 0.0))
        if not len(invaded):
            break
        deepest = geometry.least_in_each(invaded, lengths(ends[intruders] - middles[invaded]))
        rows = invaded[deepest]
        segments = _cut_in_two(segments, rows, geometry.feet(segments[rows], ends[intruders[deepest]]))
    return segments


def _cut_in_two(segments: Array, rows: Array, cuts: Array) -> Array:
    """Cut each of ``segments[rows]`` at the matching point of ``cuts``. The second pieces go at the end."""
    shortened = segments.copy()
    shortened[rows, 1] = cuts
    second_pieces = segments[rows]
    second_pieces[:, 0] = cuts
    return np.vstack([shortened, second_pieces])


def free_nodes(samples: Array, lattice: Array, segments: Array, sizing: TriangleSizing) -> Array:
    """The nodes that are not on the barriers' ``segments``: most ``samples``, and then the ``lattice``.

    A point is left out if it would crowd an earlier node, or lie within the circle on a segment.
    """
    barrier_nodes = cKDTree(segments.reshape(-1, 2))
    middles, radii = geometry.discs(segments)

    def is_clear_of_barriers(points: Array, clearances: Array) -> Array:
        is_clear = barrier_nodes.query(points, **ALL_CORES)[0] > clearances
        # The circles are widened a little, so that rounding cannot put a point inside one.
        in_circles, _ = geometry.overlapping((points, 0.0), (middles, 1.02 * radii))
        is_clear[in_circles] = False
        return is_clear

    clearances = _SAMPLE_CLEARANCE * sizing(samples)
    ranks = list(range(1, _CROWDING_NEIGHBOURS + 1))
    distances, nearest = cKDTree(samples).query(samples, ranks, **ALL_CORES)
    is_earlier = nearest < np.arange(len(samples))[:, None]
    is_crowded = ((distances < clearances[:, None]) & is_earlier).any(axis=1)
    sample_nodes = samples[is_clear_of_barriers(samples, clearances) & ~is_crowded]

    clearances = _LATTICE_CLEARANCE * sizing(lattice)
    is_kept = is_clear_of_barriers(lattice, clearances)
    if len(sample_nodes):
        is_kept &= cKDTree(sample_nodes).query(lattice, **ALL_CORES)[0] > clearances
    return np.vstack([sample_nodes, lattice[is_kept]])
