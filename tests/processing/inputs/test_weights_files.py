"""Neighbour files from GeoDa, ArcGIS, GeoBUGS, INLA, libpysal and our own first release."""

import struct
from unittest import mock

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from qgis import core
from scipy.spatial.distance import cdist
from subjects import SUBJECTS, refused
from toolbox import SQUARES, Run, data, make_layer, point_texts, square

# On import, libpysal would look online for its examples.
with mock.patch("requests.get", side_effect=OSError):
    import libpysal

pytestmark = pytest.mark.usefixtures("plugin")
WELLS = 10000 * np.random.default_rng(0).random((80, 2))
LEVELS = np.sin(WELLS[:, 0] / 2000) + np.random.default_rng(1).standard_normal(80)
DISTANCES = cdist(WELLS, WELLS)
PAIRS = np.argwhere((DISTANCES > 0) & (DISTANCES <= 2000)).tolist()
AROUND = [[b for a, b in PAIRS if a == site] for site in range(80)]


def wells(order=slice(None), field="ID"):
    return make_layer(point_texts(WELLS[order]), v=LEVELS[order], **{field: np.arange(1, 81)[order]})


def moran(layer=None, **options):
    return Run("autocorrelation", INPUT=layer or wells(), FIELD="v", PERMUTATIONS=0, **options)


def gwt(folder, header, value=lambda a, b: f"{DISTANCES[a, b]:.2f}", name="w.gwt", pairs=PAIRS, start=1):
    (folder / name).write_text(
        "\n".join([header, *(f"{a + start} {b + start} {value(a, b)}" for a, b in pairs)])
    )
    return str(folder / name)


def links(run):
    return {
        frozenset(pair): w for *pair, w in zip(*(run.cells(key) for key in ("from_id", "to_id", "weight")))
    }


@pytest.fixture(scope="module")
def expected(plugin):
    return pytest.approx(moran(NEIGHBOURS=3, DISTANCE=2000)["MORAN_I"], abs=1e-12)


@pytest.mark.parametrize("unit", [1, 1609.344])
def test_distances_are_not_weights(tmp_path, expected, unit):
    path = gwt(tmp_path, "0 80 wells ID", lambda a, b: f"{DISTANCES[a, b] / unit:.6g}")
    run = moran(WEIGHTS_FILE=path)
    assert run["MORAN_I"] == expected and "holds distances" in run.log.text and not run.log.warnings
    assert set(ear.read_weights(path).links[2]) == {1}


def test_true_weights_stay_weights(tmp_path):
    path = gwt(tmp_path, "0 80 wells ID", lambda a, b: 1 - DISTANCES[a, b] / 2000)
    linear = moran(NEIGHBOURS=3, DISTANCE=2000, WEIGHTING=1)["MORAN_I"]
    assert moran(WEIGHTS_FILE=path)["MORAN_I"] == pytest.approx(linear, abs=1e-4)
    assert len(set(ear.read_weights(path).links[2])) == len(PAIRS) / 2


def test_row_standardised_links(tmp_path, expected):
    run = moran(WEIGHTS_FILE=gwt(tmp_path, "0 80 unknown unknown", lambda a, b: f"{1 / len(AROUND[a]):.6g}"))
    assert run["MORAN_I"] == expected and "plain links" in run.log.text


def test_geodas_name_for_row_numbers_may_be_a_real_field(tmp_path, expected):
    path = gwt(tmp_path, "0 80 wells ogc_fid")
    for layer in (wells(), wells(np.argsort(LEVELS), "ogc_fid")):
        assert moran(layer, WEIGHTS_FILE=path)["MORAN_I"] == expected


def test_an_absent_id_field_is_refused_until_one_is_named(tmp_path, expected):
    layer, path = wells(np.argsort(LEVELS), "well"), gwt(tmp_path, "0 80 wells ID")
    with pytest.raises(core.QgsProcessingException, match="the field ID, which layer lacks.*perhaps well"):
        moran(layer, WEIGHTS_FILE=path)
    assert moran(layer, WEIGHTS_FILE=path, WEIGHTS_ID_FIELD="well")["MORAN_I"] == expected


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has("graph")], ids=lambda s: s.name)
def test_every_tool_takes_the_id_field(tmp_path, subject):
    path = str(tmp_path / "w.gal")
    Run("neighbours", INPUT=make_layer(SQUARES, code=range(36)), ID_FIELD="code", OUTPUT_WEIGHTS=path)
    refused(subject, ["field code", "WEIGHTS_ID_FIELD"], WEIGHTS_FILE=path)
    found = subject.answer(subject.run(WEIGHTS_FILE=path, WEIGHTS_ID_FIELD="id"))
    np.testing.assert_allclose(found, subject.answer(subject.run()))
    assert "was not used" in subject.run(WEIGHTS_FILE=path, NEIGHBOURS=0).log.warnings[0]


def test_another_row_order_is_a_warning(tmp_path):
    path, counties = str(tmp_path / "w.gal"), core.QgsVectorLayer(data("us_states.gpkg"))
    Run("neighbours", INPUT=counties, OUTPUT_WEIGHTS=path)
    assert not Run("neighbours", INPUT=counties, WEIGHTS_FILE=path).log.warnings
    shapes = [feature.geometry().asWkt() for feature in counties.getFeatures()]
    shuffled = make_layer(shapes[5:] + shapes[:5], counties.crs().authid())
    assert "far apart" in Run("neighbours", INPUT=shuffled, WEIGHTS_FILE=path).log.warnings[0]


def test_codes_with_no_field_in_the_header(tmp_path, expected):
    lines = [
        f"{1001 + a} {len(row)}\n" + " ".join(str(1001 + b) for b in row) for a, row in enumerate(AROUND)
    ]
    (tmp_path / "w.gal").write_text("\n".join(["80", *lines]))
    layer = make_layer(point_texts(WELLS[::-1]), v=LEVELS[::-1], FIPS=[f"0{1080 - n}" for n in range(80)])
    run = moran(layer, WEIGHTS_FILE=str(tmp_path / "w.gal"))
    assert run["MORAN_I"] == expected and "the field FIPS" in run.log.text


@pytest.mark.parametrize("island, start", [(0, 0), (79, 1)])
def test_an_unlisted_island_at_either_end(tmp_path, island, start):
    pairs = [pair for pair in PAIRS if island not in pair]
    path = gwt(tmp_path, "0 80 Unknown Unknown", lambda a, b: 1, pairs=pairs, start=start)
    found = links(Run("neighbours", INPUT=wells(), WEIGHTS_FILE=path))
    assert set(found) == {frozenset((str(a + 1), str(b + 1))) for a, b in pairs}
    with pytest.raises(ear.InputError, match="from 0 or from 1"):
        ear.read_weights(path)


def swm(header, is_fixed):
    records = [header.encode() + b"\n", struct.pack("<ii", 80, 1)]
    for site, row in enumerate(AROUND):
        weights = [1 / len(row)] * (1 if is_fixed else len(row))
        layout = f"<ii{len(row)}i{len(weights)}dd"
        records.append(struct.pack(layout, site + 1, len(row), *(b + 1 for b in row), *weights, len(row)))
    return b"".join(records)


def inla(start):
    rows = (
        " ".join(map(str, [a + start, len(row), *(b + start for b in row)])) for a, row in enumerate(AROUND)
    )
    return "\n".join(["80", *rows]).encode()


FORMATS = {
    "old.swm": swm("ID;Unknown", False),
    "new.swm": swm("VERSION@10.1;UNIQUEID@ID;SPATIALREFNAME@Unknown;FIXEDWEIGHTS@True", True),
    "one.graph": inla(1),
    "zero.adj": inla(0),
    "geobugs": (
        f"list( num = c({', '.join(str(len(row)) for row in AROUND)}\n),\nadj = c(\n"
        + ",\n".join(str(b + 1) for _, b in PAIRS)
        + f"\n),\nsumNumNeigh = {len(PAIRS)})"
    ).encode(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_other_formats(tmp_path, expected, name):
    (tmp_path / name).write_bytes(FORMATS[name])
    run = moran(WEIGHTS_FILE=str(tmp_path / name))
    assert run["MORAN_I"] == expected and "mutual" not in run.log.text


def test_kernel_weights_are_made_mutual_and_it_says_so(tmp_path):
    nearest = np.argsort(DISTANCES)[:, :4]
    weights = np.zeros((80, 80))
    for site, row in enumerate(nearest):
        weights[site, row] = 1 - DISTANCES[site, row] / (1.1 * DISTANCES[site, row[-1]])
    path = gwt(tmp_path, "0 80 wells ID", lambda a, b: weights[a, b], "w.kwt", np.argwhere(weights).tolist())
    run = Run("neighbours", INPUT=wells(), WEIGHTS_FILE=path)
    upper = np.triu(np.maximum(weights, weights.T), 1)
    assert links(run) == {frozenset((str(a + 1), str(b + 1))): upper[a, b] for a, b in np.argwhere(upper)}
    assert f"{np.sum((weights > 0) & (weights.T == 0))} link(s) of w.kwt go one way only" in run.log.text


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
@pytest.mark.parametrize("field", ["code", None])
def test_what_we_write_suits_libpysal_and_geoda(tmp_path, suffix, field):
    path = tmp_path / f"weights.{suffix}"
    layer = make_layer([*SQUARES, square(900, 900)], code=range(1, 38), ogc_fid=range(37, 0, -1))
    run = Run("neighbours", INPUT=layer, ID_FIELD=field, OUTPUT_WEIGHTS=str(path))
    assert (run["ISLAND_COUNT"], run["COMPONENTS"], run.cells("code", "OUTPUT_ISLANDS")) == (1, 2, [37])
    weights = libpysal.io.open(str(path)).read()
    assert (weights.n, weights.s0, sorted(weights.neighbors["1"])) == (37, 2 * run["LINKS"], ["2", "7", "8"])
    # GeoDa wants a field of the table, or else row numbers: a bare count, or the name ogc_fid.
    header = path.read_text().splitlines()[0].split()
    assert header[3:] == ([field] if field else ["ogc_fid"] if suffix == "gwt" else []) and "37" in header[:2]
    assert links(Run("neighbours", INPUT=layer, NEIGHBOURS=4, WEIGHTS_FILE=str(path))) == links(run)


@pytest.mark.parametrize("field", ["ROW_NUMBER", "ROW", "ogc_fid"])
def test_files_of_the_first_release_read_the_same(tmp_path, field):
    """Even weights that grow with distance, since that release wrote only weights."""
    (tmp_path / "w.gwt").write_text(f"0 4 layer {field}\n1 2 1.5\n2 1 1.5\n2 3 3.0\n3 2 3.0\n4 4 0\n")
    (tmp_path / "w.gal").write_text(f"0 4 layer {field}\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n")
    order = slice(None, None, -1 if field == "ogc_fid" else 1)
    layer = make_layer(point_texts([(0, 0), (1, 0), (3, 0), (9, 0)][order]), ogc_fid=[1, 2, 3, 4][order])
    for name, weights in (("w.gwt", [1.5, 3]), ("w.gal", [1, 1])):
        run = Run("neighbours", INPUT=layer, ID_FIELD="ogc_fid", WEIGHTS_FILE=str(tmp_path / name))
        assert links(run) == dict(zip(map(frozenset, ("12", "23")), weights))
