import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.geometry.outlines import PolygonRings
from hypothesis import given
from hypothesis import strategies as st
from shapely.geometry import MultiPolygon, Polygon, box


def links(graph):
    return set(zip(*map(np.ndarray.tolist, graph.links[:2])))


@pytest.mark.parametrize("gap", [0, 2e-4, -2e-2])
def test_borders_with_gaps_and_overlaps(gap):
    squares = [box(x, y, x + 1 - gap, y + 1 - gap) for y in range(3) for x in range(3)]
    assert ear.build_contiguity(squares).link_count == 20
    assert ear.build_contiguity(squares, rook=True, snap=0.02 if gap < 0 else None).link_count == 12


def test_borders_with_no_shared_vertex_and_islands():
    shapes = [
        box(0, 0, 1, 4),
        box(1, 1, 2, 2),
        box(9, 9, 10, 10),
        MultiPolygon([box(-1, 1, 0, 2), box(20, 0, 21, 1)]),
    ]
    graph = ear.build_contiguity(shapes, rook=True)
    assert links(graph) == {(0, 1), (0, 3)}
    assert graph.islands.tolist() == [2] and graph.component_count == 2
    assert graph.connected().component_count == 1


def test_both_halves_of_a_bow_tie_have_neighbours():
    shapes = [Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), box(-1, 0.5, 0, 1.5), box(2, 0.5, 3, 1.5)]
    assert links(ear.build_contiguity(shapes, rook=True)) == {(0, 1), (0, 2)}


def test_outlines_agree_with_shapely():
    shapes = [box(0, 0, 4, 4).difference(box(1, 1, 2, 2)), Polygon([(5, 0, 1), (6, 0, 1), (5, 3, 2)])]
    areas, centres = PolygonRings.read(shapes).areas_and_centres
    np.testing.assert_allclose(areas, [shape.area for shape in shapes])
    np.testing.assert_allclose(centres, [shape.centroid.coords[0] for shape in shapes])


def test_distance_weights_and_orders():
    line = np.column_stack([[0.0, 1, 3, 7], np.zeros(4)])
    assert links(ear.build_nearest(line, k=1)) == {(0, 1), (1, 2), (2, 3)}
    assert links(ear.build_nearest(line, k=1).to_order(2)) == {(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)}
    assert not len(ear.build_distance_band(line).islands)
    for weighting, weight in {"uniform": 1, "linear": 0.6, "reciprocal": 1.5}.items():
        assert ear.build_distance_band(line, distance=2.5, weighting=weighting).weights[
            0, 1
        ] == pytest.approx(weight)


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7), st.floats(0.01, 100))), st.permutations(range(8))
)
def test_weights_files_round_trip_with_shuffled_ids(tmp_path_factory, suffix, entries, order):
    graph = ear.Graph.from_links(8, *(zip(*entries) if entries else ([], [])))
    path, ids = tmp_path_factory.getbasetemp() / f"round.{suffix}", [f"área {n}" for n in range(8)]
    ear.write_weights(graph, path, ids)
    read = ear.read_weights(path, [ids[n] for n in order]).weights.toarray()
    expected = graph.weights.toarray()[np.ix_(order, order)]
    np.testing.assert_array_equal(read, expected if suffix == "gwt" else expected > 0)


@pytest.mark.parametrize("suffix", ["gal", "gwt", "kwt", "swm", "graph"])
@given(
    st.binary()
    | st.text("0123 \n.-e").map(str.encode)
    | st.text("012,-e", max_size=4).map(lambda text: f"list(num = c({text}), adj = c({text}))".encode())
    | st.lists(st.integers(-2, 3)).map(lambda numbers: b"ID;x\n" + np.array(numbers, "<i4").tobytes())
)
def test_any_weights_file_reads_or_gets_a_message(tmp_path_factory, suffix, content):
    path = tmp_path_factory.getbasetemp() / f"any.{suffix}"
    path.write_bytes(content)
    try:
        graph = ear.read_weights(path)
    except ear.InputError as error:
        assert path.name in str(error)
    else:
        assert (graph.weights != graph.weights.T).nnz == 0


@pytest.mark.slow
def test_an_island_among_many_areas_of_counts():
    """Past 500 areas the basis is in single precision, where some versions of SciPy reject a 1 × 1 matrix."""
    graph = ear.Graph.from_links(530, np.arange(528), np.arange(1, 529))
    counts = np.random.default_rng(0).poisson(20, 530)
    found = ear.smooth_areas(counts, graph, family="poisson", settings=ear.Settings("quick"))
    assert found.prediction.mean[-1] == pytest.approx(counts[-1], abs=8)
