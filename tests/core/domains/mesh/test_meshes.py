"""The geometry of barriers, and of the meshes that follow them."""

import numpy as np
import pytest
from ear_spatial.ear_plugin.domains.mesh.barriers import Barriers
from ear_spatial.ear_plugin.domains.mesh.nodes import TriangleSizing
from ear_spatial.ear_plugin.domains.mesh.plane import MeshChart
from ear_spatial.ear_plugin.domains.mesh.triangulation import LAST, NEXT, Mesh
from ear_spatial.ear_plugin.domains.points.latent_lattice import LatentLattice
from ear_spatial.ear_plugin.geometry import segments as geometry
from ear_spatial.ear_plugin.geometry.globe import Projection
from ear_spatial.ear_plugin.progress import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import island
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from shapely.geometry import LineString, Point, Polygon, box

QUICK = settings(max_examples=12, deadline=None, derandomize=True, database=None)
POINTS = np.random.default_rng(0).random((60, 2))


def mesh_among(shapes, points=POINTS, most=300):
    chart = MeshChart.around(LatentLattice.around(points, Projection()), points, points[:0])
    barriers = Barriers.read(shapes, chart, QUIET)
    placed = barriers.place(points)
    cells = placed.cells[~placed.deep]
    return Mesh.build(barriers, cells, TriangleSizing.of(chart, cells, 300), most, QUIET)


def parts_at(mesh, points):
    """The connected part of the mesh that each point is in, or −1."""
    corners, (cells, is_open) = mesh.triangles, mesh.admit(np.asarray(points, dtype=float))
    links = coo_matrix(
        (np.ones(corners.size), (corners.ravel(), corners[:, NEXT].ravel())), (len(mesh.nodes),) * 2
    )
    return np.where(is_open, connected_components(links)[1][corners[mesh.locate(cells).triangles, 0]], -1)


@pytest.mark.slow
@QUICK
@given(st.integers(0, 999))
def test_segments_against_shapely(seed):
    rng = np.random.default_rng(seed)
    first, second = (
        rng.random((30, 1, 2)) + rng.normal(0, 10 ** rng.uniform(-2, 0, (30, 1, 1)), (30, 2, 2))
        for _ in range(2)
    )
    crossing = {(i, j) for i, j in np.ndindex(30, 30) if LineString(first[i]).crosses(LineString(second[j]))}
    assert set(zip(*geometry.crossings(first, second))) == crossing
    distances = np.array([[LineString(one).distance(Point(point)) for one in first] for point in POINTS])
    rows, _, found = geometry.nearest_within(first, POINTS, 0.1)
    assert found == pytest.approx(distances.min(axis=1)[distances.min(axis=1) <= 0.1]) and len(rows) == len(
        found
    )
    ring = island(rng, [0.5, 0.5], 0.3, 40).convex_hull
    inside = geometry.is_inside(geometry.segments_of([np.array(ring.exterior.coords)]), POINTS)
    assert inside.tolist() == [ring.contains(Point(point)) for point in POINTS]


@pytest.mark.slow
@QUICK
@given(st.integers(0, 999))
def test_any_tangle_of_barriers_gives_a_mesh_that_none_crosses(seed):
    """Invalid rings, overlaps, islets and lines that cross, with every sample in the water on the mesh."""
    rng = np.random.default_rng(seed)
    shapes = [island(rng, rng.random(2), 10 ** rng.uniform(-3, -0.9), 400) for _ in range(6)]
    shapes += [
        Polygon(rng.random(2) + 0.2 * rng.random((6, 2))),
        *map(LineString, rng.uniform(-0.2, 1.2, (3, 4, 2))),
    ]
    mesh = mesh_among(shapes)
    sides = np.stack([mesh.drawn[mesh.triangles[:, ends]] for ends in (NEXT, LAST)], axis=2).reshape(-1, 2, 2)
    rows, chords = geometry.crossings(
        sides.mean(axis=1, keepdims=True) * 1e-4 + (1 - 1e-4) * sides, mesh.simplified.chords
    )
    along = np.abs(
        (geometry.normals(sides[rows]) * geometry.normals(mesh.simplified.chords[chords])).sum(axis=1)
    )
    assert np.all(along > 1 - 1e-9)
    assert np.all(parts_at(mesh, POINTS)[~mesh.barriers.place(POINTS).deep] >= 0)
    targets = rng.random((200, 2))
    located = mesh.locate(mesh.admit(targets)[0])
    moved = np.hypot(*(mesh.interpolation(located) @ mesh.nodes - located.cells).T)[located.triangles >= 0]
    assert np.median(moved) < 1e-9


@pytest.mark.parametrize("width", [0, 1e-4, 0.02], ids=["line", "hairline", "spit"])
def test_each_place_stays_on_its_side_however_coarse_the_mesh(width):
    y = np.linspace(-2, 3, 20001)

    def course(y):
        return 0.5 + 0.05 * np.sin(9 * y) + 0.004 * np.sin(300 * y)

    west, east = np.column_stack([course(y), y]), np.column_stack([course(y) + width, y])
    mesh, rng = (
        mesh_among([Polygon(np.vstack([west, east[::-1]])) if width else LineString(west)], most=40),
        np.random.default_rng(0),
    )
    heights, gaps = rng.random(500), 10 ** rng.uniform(-4, -1, 500)
    left, right = (
        parts_at(mesh, np.column_stack([course(heights) + x, heights])) for x in (-gaps, width + gaps)
    )
    assert len(mesh.simplified.chords) < 2000
    assert len(set(left)) == len(set(right)) == 1 and min(left[0], right[0]) >= 0 and left[0] != right[0]


def test_a_narrow_strait_stays_open_and_a_dam_that_falls_short_closes_it():
    land = [box(0.45, -3, 0.55, 0.499), box(0.45, 0.501, 0.55, 3)]
    for dams, count in (([], 1), ([LineString([(0.5, 0.4993), (0.5, 0.5007)])], 2)):
        assert len(set(parts_at(mesh_among(land + dams), [[0.1, 0.5], [0.9, 0.5]]))) == count


def test_faults_that_nearly_meet_are_joined():
    faults = [LineString([(0.5, -3), (0.5, 0.5)]), LineString([(0.5, 0.5005), (0.5, 3)])]
    assert len(set(parts_at(mesh_among(faults), [[0.1, 0.5], [0.9, 0.5]]))) == 2


def test_an_islet_is_left_out_but_a_pond_with_a_sample_is_kept():
    land = (
        box(0.3, 0.3, 0.6, 0.6)
        .difference(Point(0.4, 0.4).buffer(0.001))
        .difference(Point(0.5, 0.5).buffer(0.04))
    )
    points = np.vstack([POINTS[~np.all((POINTS > 0.28) & (POINTS < 0.62), axis=1)], [0.4, 0.4]])
    mesh = mesh_among([land, Point(0.8, 0.2).buffer(0.0005)], points)
    sea, pond, empty, inland, islet = parts_at(
        mesh, [[0.1, 0.1], [0.4, 0.4], [0.5, 0.5], [0.35, 0.55], [0.8, 0.2]]
    )
    assert pond not in (sea, -1) and (empty, inland, islet) == (-1, -1, sea)
    assert not np.any(
        np.hypot(*(mesh.barriers.chart.coordinates(mesh.simplified.vertices) - [0.8, 0.2]).T) < 0.01
    )
