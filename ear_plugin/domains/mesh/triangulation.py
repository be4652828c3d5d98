"""A triangulation that is cut along the barriers, and the places of points in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from ... import limits
from ...arrays import Array, Rows, some_of
from ...geometry import segments as geometry
from ...geometry.coordinates import distinct_places
from ...progress import Monitor
from .barriers import Barriers
from .nodes import Sizing, conforming, free_nodes, graded_lattice
from .plane import outline
from .simplify import Simplified

NEXT, LAST = [1, 2, 0], [2, 0, 1]
"""The two ends of the side that is opposite each corner."""
_MOST_SAMPLE_NODES = 200_000
"""With more places than this, only so many are nodes. The rest lie within triangles."""


@dataclass(frozen=True, eq=False)
class MeshLocation:
    """For each point its triangle, and its weights on the corners. One off the mesh has −1 and zeros."""

    cells: Array
    triangles: Array
    weights: Array

    def __getitem__(self, rows: Rows) -> MeshLocation:
        return MeshLocation(self.cells[rows], self.triangles[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class Mesh:
    """``nodes`` are in cells, and ``drawn`` the same on the chart. A barrier has nodes for each side.

    Only ground that some datum can reach is kept: ``numbers`` takes each of the ``delaunay`` triangles to one
    of ``triangles``, or to −1. ``side`` is the usual one among the data, in cells.
    """

    barriers: Barriers
    simplified: Simplified
    delaunay: Delaunay
    numbers: Array
    triangles: Array
    drawn: Array
    nodes: Array
    side: float

    @classmethod
    def build(cls, barriers: Barriers, places: Array, sizing: Sizing, most: int, monitor: Monitor) -> Mesh:
        """About the distinct ``places``, with the barriers simplified to some ``most`` vertices."""
        chart = barriers.chart
        samples = chart.from_cells(places)
        simplified = Simplified.of(barriers.chains, sizing, samples, most, monitor)
        segments = conforming(simplified.chords, sizing, monitor)
        samples, lattice = simplified.onto_true_side(samples), graded_lattice(sizing, monitor)
        ends, pairs = distinct_places(segments.reshape(-1, 2))
        free = free_nodes(samples[some_of(len(samples), _MOST_SAMPLE_NODES)], lattice, segments, sizing)
        # Four far corners keep the mesh's own edge off the hull, where rounding would leave slivers.
        points = np.vstack([ends, free, outline(2 * chart.box - chart.box.mean(axis=0))[:4]])
        limits.MESH_NODES.check(len(points))
        delaunay = monitor.wait_for(lambda: Delaunay(points))
        corners, parts = _cut_along(delaunay, pairs.reshape(-1, 2))
        found = _find(delaunay, np.clip(samples, *chart.box))
        is_beyond = (delaunay.simplices >= len(points) - 4).any(axis=1)
        is_kept = np.isin(parts, parts[found]) & ~np.isin(parts, parts[is_beyond]) & (parts >= 0)
        _, examples, triangles = np.unique(corners[is_kept], return_index=True, return_inverse=True)
        drawn, numbers = (
            points[delaunay.simplices[is_kept].ravel()[examples]],
            np.where(is_kept, np.cumsum(is_kept) - 1, -1),
        )
        nodes = chart.to_cells(drawn)
        return cls(
            barriers, simplified, delaunay, numbers, triangles.reshape(-1, 3), drawn, nodes, sizing.typical()
        )

    def locate(self, cells: Array) -> MeshLocation:
        drawn = self.simplified.onto_true_side(self.barriers.chart.from_cells(cells))
        found = _find(self.delaunay, drawn)
        triangles = np.where(found >= 0, self.numbers[found], -1)
        offsets = self.drawn[self.triangles[triangles]] - drawn[:, None]
        areas = np.abs(geometry.cross(offsets[:, NEXT], offsets[:, LAST])) + 1e-300
        return MeshLocation(
            cells, triangles, (triangles >= 0)[:, None] * areas / areas.sum(axis=1, keepdims=True)
        )

    def admit(self, coordinates: Array) -> tuple[Array, Array]:
        """Targets in cells, clear of the land; and which are neither deep in it nor cut off from all data."""
        chart = self.barriers.chart
        if not self.barriers.is_given:
            return chart.lattice.cells(coordinates), np.ones(len(coordinates), dtype=bool)
        cells, _, deep, _, _ = self.barriers.place(coordinates)
        drawn = chart.from_cells(cells)
        is_beyond = (drawn != np.clip(drawn, *chart.box)).any(axis=1)
        return cells, ~deep & (is_beyond | (self.locate(cells).triangles >= 0))

    def parts(self, cells: Array) -> Array:
        """The connected part of the mesh that each point is in."""
        corners = self.triangles
        return _components(corners, corners[:, NEXT], len(self.nodes))[
            corners[self.locate(cells).triangles, 0]
        ]

    def interpolation(self, located: MeshLocation) -> sparse.csr_matrix:
        """The matrix that takes values at the nodes to values at the points."""
        count = len(located.weights)
        entries = located.weights.ravel(), self.triangles[located.triangles].ravel(), 3 * np.arange(count + 1)
        return sparse.csr_matrix(entries, (count, len(self.nodes)))

    def outlines(self) -> Array:
        """The triangles in the user's coordinates, as triangle × corner × coordinate."""
        return self.barriers.chart.coordinates(self.drawn)[self.triangles]


def _find(delaunay: Delaunay, points: Array) -> Array:
    """Each search walks from the last triangle, so the points are taken strip by strip."""
    if not len(points):
        return np.zeros(0, dtype=int)
    strips = np.argsort(np.argsort(points[:, 1])) // int(np.sqrt(len(points)) + 1)
    order, found = np.lexsort((points[:, 0] * (-1) ** strips, strips)), np.empty(len(points), dtype=int)
    found[order] = delaunay.find_simplex(points[order])
    return found


def _cut_along(delaunay: Delaunay, barred: Array) -> tuple[Array, Array]:
    """The node of each corner, and the connected part of each triangle, once the ``barred`` edges are cut.

    Should rounding have cost the triangulation such an edge, the triangles across it get part −1.
    """
    points, corners, across = delaunay.points, delaunay.simplices.astype(np.int64), delaunay.neighbors
    pseudo_data = np.arange(len(points))
    pseudo_data[delaunay.coplanar[:, 0]] = delaunay.coplanar[:, 2]
    barred, sides = (
        np.sort(pseudo_data[barred]),
        np.sort(np.stack([corners[:, NEXT], corners[:, LAST]], axis=2)),
    )
    barred_keys, keys = barred @ [len(points), 1], sides @ [len(points), 1]
    lost = barred[~np.isin(barred_keys, keys) & (barred[:, 0] != barred[:, 1])]
    is_sound = np.ones(len(corners), dtype=bool)
    if len(lost):
        is_sound[geometry.crossings(points[sides.reshape(-1, 2)], points[lost])[0] // 3] = False
    own, side = np.nonzero((across >= 0) & ~np.isin(keys, barred_keys) & is_sound[:, None] & is_sound[across])
    other, ends = across[own, side], np.array([NEXT, LAST])[:, side]
    theirs = (corners[other] == corners[own, ends][..., None]).argmax(axis=2)

    nodes = _components(3 * own + ends, 3 * other + theirs, corners.size).reshape(-1, 3)
    return nodes, np.where(is_sound, _components(own, other, len(corners)), -1)


def _components(first: Array, second: Array, size: int) -> Array:
    links = sparse.coo_matrix((np.ones(first.size), (first.ravel(), second.ravel())), (size, size))
    return connected_components(links, directed=False)[1]
