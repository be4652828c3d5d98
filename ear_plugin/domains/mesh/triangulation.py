"""A triangulation that is cut along the barriers, and the places of points in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from ... import limits
from ...arrays import Array, Rows, sample_indices
from ...geometry import segments as geometry
from ...geometry.coordinates import distinct_places
from ...progress import Monitor
from .barriers import Barriers
from .nodes import TriangleSizing, conforming_segments, free_nodes, graded_lattice
from .plane import outline
from .simplify import SimplifiedBarriers

NEXT = [1, 2, 0]
"""For each corner of a triangle, the corner that follows it."""
LAST = [2, 0, 1]
"""For each corner, the one before it. So the side that is opposite a corner runs from NEXT to LAST."""
_MOST_SAMPLE_NODES = 200_000
"""With more places than this, only so many are nodes. The rest lie within triangles."""


@dataclass(frozen=True, eq=False)
class MeshLocation:
    """Where some points lie in a mesh."""

    cells: Array
    """The points themselves, on the latent lattice."""
    triangles: Array
    """The triangle of each point, or −1 if it is off the mesh."""
    weights: Array
    """The barycentric weights, as point × corner. They are zero off the mesh."""

    def __getitem__(self, rows: Rows) -> MeshLocation:
        return MeshLocation(self.cells[rows], self.triangles[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class Mesh:
    """A Delaunay triangulation of the ground that can be reached from the data without crossing a barrier.

    A vertex on a barrier has a node for each side of it, so the two sides share nothing.
    """

    barriers: Barriers
    simplified: SimplifiedBarriers
    """The barriers as the triangles follow them."""
    delaunay: Delaunay
    """The whole triangulation on the chart, before it was cut. It serves to locate points."""
    triangle_numbers: Array
    """For each triangle of ``delaunay``, its row in ``triangles``, or −1 if it was dropped."""
    triangles: Array
    """The nodes at the corners, as triangle × corner."""
    drawn: Array
    """The nodes' positions on the chart."""
    nodes: Array
    """The nodes' positions on the latent lattice."""
    side: float
    """The usual side of a triangle among the data, in cells."""

    @classmethod
    def build(
        cls, barriers: Barriers, places: Array, sizing: TriangleSizing, most: int, monitor: Monitor
    ) -> Mesh:
        """Triangulate about the distinct ``places``, with the barriers cut down to some ``most`` vertices."""
        chart = barriers.chart
        samples = chart.from_cells(places)
        simplified = SimplifiedBarriers.of(barriers.chains, sizing, samples, most, monitor)
        segments = conforming_segments(simplified.chords, sizing, monitor)
        samples = simplified.onto_true_side(samples)

        barrier_vertices, segment_ends = distinct_places(segments.reshape(-1, 2))
        lattice = graded_lattice(sizing, monitor)
        free = free_nodes(
            samples[sample_indices(len(samples), _MOST_SAMPLE_NODES)], lattice, segments, sizing
        )
        # Four far corners keep the mesh's own edge off the hull, where rounding would leave slivers.
        far_corners = outline(2 * chart.box - chart.box.mean(axis=0))[:4]
        vertices = np.vstack([barrier_vertices, free, far_corners])
        limits.MESH_NODES.check(len(vertices))
        delaunay = monitor.wait_for(lambda: Delaunay(vertices))
        corner_nodes, components = _cut_along(delaunay, segment_ends.reshape(-1, 2))

        # Keep the components that hold a sample, apart from the one outside the mesh's edge.
        sample_triangles = _find_triangles(delaunay, np.clip(samples, *chart.box))
        has_far_corner = (delaunay.simplices >= len(vertices) - len(far_corners)).any(axis=1)
        is_reached = np.isin(components, components[sample_triangles])
        is_outside = np.isin(components, components[has_far_corner])
        is_kept = is_reached & ~is_outside & (components >= 0)

        # Number the nodes that remain, and take each one's position from one of its corners.
        _, examples, triangles = np.unique(corner_nodes[is_kept], return_index=True, return_inverse=True)
        drawn = vertices[delaunay.simplices[is_kept].ravel()[examples]]
        return cls(
            barriers,
            simplified,
            delaunay,
            triangle_numbers=np.where(is_kept, np.cumsum(is_kept) - 1, -1),
            triangles=triangles.reshape(-1, 3),
            drawn=drawn,
            nodes=chart.to_cells(drawn),
            side=sizing.typical_side(),
        )

    def locate(self, cells: Array) -> MeshLocation:
        """Find the triangle of each of some points on the lattice, on its true side of every barrier."""
        drawn = self.simplified.onto_true_side(self.barriers.chart.from_cells(cells))
        delaunay_triangles = _find_triangles(self.delaunay, drawn)
        triangles = np.where(delaunay_triangles >= 0, self.triangle_numbers[delaunay_triangles], -1)
        # A corner's weight is in proportion to the area between the point and the opposite side.
        to_corners = self.drawn[self.triangles[triangles]] - drawn[:, None]
        areas = np.abs(geometry.cross(to_corners[:, NEXT], to_corners[:, LAST])) + 1e-300
        is_on_mesh = triangles >= 0
        return MeshLocation(cells, triangles, is_on_mesh[:, None] * areas / areas.sum(axis=1, keepdims=True))

    def admit(self, coordinates: Array) -> tuple[Array, Array]:
        """Take some targets to the lattice, clear of the barriers, and tell which of them can be predicted.

        Those that lie deep in the land, or are cut off from all the data, cannot. Those past the mesh's edge
        can, and get the overall level.
        """
        chart = self.barriers.chart
        if not self.barriers.is_given:
            return chart.lattice.cells(coordinates), np.ones(len(coordinates), dtype=bool)
        placed = self.barriers.place(coordinates)
        drawn = chart.from_cells(placed.cells)
        is_past_edge = (drawn != np.clip(drawn, *chart.box)).any(axis=1)
        is_on_mesh = self.locate(placed.cells).triangles >= 0
        return placed.cells, ~placed.deep & (is_past_edge | is_on_mesh)

    def components(self, cells: Array) -> Array:
        """A label for the connected component of the mesh that each of some points is in."""
        node_components = _label_components(self.triangles, self.triangles[:, NEXT], len(self.nodes))
        first_corners = self.triangles[self.locate(cells).triangles, 0]
        return node_components[first_corners]

    def interpolation(self, located: MeshLocation) -> sparse.csr_matrix:
        """The point × node matrix that takes values at the nodes to values at the ``located`` points."""
        count = len(located.weights)
        corners = self.triangles[located.triangles]
        entries = located.weights.ravel(), corners.ravel(), 3 * np.arange(count + 1)
        return sparse.csr_matrix(entries, (count, len(self.nodes)))

    def outlines(self) -> Array:
        """The triangles in the user's coordinates, as triangle × corner × coordinate."""
        return self.barriers.chart.coordinates(self.drawn)[self.triangles]


def _find_triangles(delaunay: Delaunay, points: Array) -> Array:
    """The triangle of each point, or −1 outside the hull.

    Each search walks from the last triangle found, so the points are taken to and fro along strips.
    """
    if not len(points):
        return np.zeros(0, dtype=int)
    northward_ranks = np.argsort(np.argsort(points[:, 1]))
    strips = northward_ranks // int(np.sqrt(len(points)) + 1)
    order = np.lexsort((points[:, 0] * (-1) ** strips, strips))
    triangles = np.empty(len(points), dtype=int)
    triangles[order] = delaunay.find_simplex(points[order])
    return triangles


def _cut_along(delaunay: Delaunay, barrier_edges: Array) -> tuple[Array, Array]:
    """Cut a triangulation along some edges, each of which is a pair of its vertices.

    Returns the node of each corner, as triangle × corner, and the connected component of each triangle. Two
    corners at one vertex share a node only if uncut sides lead from the one to the other. Should rounding
    have cost the triangulation an edge of a barrier, the triangles across that get the component −1.
    """
    corners = delaunay.simplices.astype(np.int64)
    neighbours = delaunay.neighbors
    is_cut, is_sound = _sides_on_barriers(delaunay, corners, barrier_edges)
    is_open = (neighbours >= 0) & ~is_cut & is_sound[:, None] & is_sound[neighbours]
    triangles, sides = np.nonzero(is_open)
    across = neighbours[triangles, sides]

    # The corners at the two ends of each open side, in the triangle on either side of it, as end × side.
    near_corners = np.array([NEXT, LAST])[:, sides]
    far_corners = (corners[across] == corners[triangles, near_corners][..., None]).argmax(axis=2)
    nodes = _label_components(3 * triangles + near_corners, 3 * across + far_corners, corners.size)
    components = _label_components(triangles, across, len(corners))
    return nodes.reshape(-1, 3), np.where(is_sound, components, -1)


def _sides_on_barriers(delaunay: Delaunay, corners: Array, barrier_edges: Array) -> tuple[Array, Array]:
    """Masks of the sides that are barriers, as triangle × side, and of the triangles that cross none."""
    vertices = delaunay.points
    # Qhull drops a vertex that all but coincides with another, and names the one that takes its place.
    substitutes = np.arange(len(vertices))
    substitutes[delaunay.coplanar[:, 0]] = delaunay.coplanar[:, 2]
    barrier_edges = np.sort(substitutes[barrier_edges])
    sides = np.sort(np.stack([corners[:, NEXT], corners[:, LAST]], axis=2))
    # Each sorted pair of vertices is compared as one integer.
    barrier_keys = barrier_edges @ [len(vertices), 1]
    side_keys = sides @ [len(vertices), 1]

    has_length = barrier_edges[:, 0] != barrier_edges[:, 1]
    missing_edges = barrier_edges[~np.isin(barrier_keys, side_keys) & has_length]
    is_sound = np.ones(len(corners), dtype=bool)
    if len(missing_edges):
        crossing_sides, _ = geometry.crossings(vertices[sides.reshape(-1, 2)], vertices[missing_edges])
        is_sound[crossing_sides // 3] = False
    return np.isin(side_keys, barrier_keys), is_sound


def _label_components(first: Array, second: Array, size: int) -> Array:
    """The connected component of each of ``size`` items, where each of ``first`` is linked to ``second``."""
    links = sparse.coo_matrix((np.ones(first.size), (first.ravel(), second.ravel())), (size, size))
    return connected_components(links, directed=False)[1]
