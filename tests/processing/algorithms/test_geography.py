"""Barriers, the globe and downscaling, through the toolbox."""

import numpy as np
import pytest
from ear_spatial.ear_plugin.graphs.partition import equal_blocks
from landscapes import global_cells, global_field, on_globe
from osgeo import gdal
from qgis import core
from simulation import rms
from subjects import ON_POINTS, SUBJECTS, changed, refused
from toolbox import (
    CORNERS,
    PLACES,
    POINTS,
    SQUARES,
    VALUES,
    Run,
    csv_layer,
    data,
    make_layer,
    make_raster,
    point_texts,
    square,
)

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"
KRIGE, FILL, DOWNSCALE = (
    next(s for s in SUBJECTS if s.name == name) for name in ("krigepoints", "fillgaps", "downscale")
)
ON_MESH = {"PRIORS": ON_POINTS.format(3, 1).replace("theta = 1.5; ", "").replace("300", "2000")}
WORLD = "range = 6e6; spatial_sd = 1; noise_sd = 0.1; east_west_ratio = 1; theta = 2.5"
SPIT = "Polygon((280 -900, 320 -900, 320 900, 280 900, 280 -900))"


@pytest.mark.slow
def test_the_horseshoe():
    """The reference is mgcv's soap film, at 0.102."""
    targets = csv_layer(data("horseshoe_test.csv"), "xField=x&yField=y&crs=EPSG:32632")
    inputs = {
        "INPUT": data("horseshoe.gpkg"),
        "FIELD": "v",
        "BARRIERS": data("horseshoe_land.gpkg"),
        "PIXEL_SIZE": 50,
    }
    run = Run("krigepoints", **inputs, TARGETS=targets, UNCERTAINTY=0, ANISOTROPY=False, OUTPUT_MESH=NEW)
    errors, sd = (run.column(name, "OUTPUT_TARGETS") for name in ("ear_resid", "ear_sd"))
    assert run["CONVERGED"] and not run.log.warnings and np.isfinite(errors).all() and rms(errors) <= 0.10
    is_beside = np.abs(run.column("y", "OUTPUT_TARGETS") - 5e6) < 200
    assert np.mean(np.abs(errors / sd)[is_beside] < 1.96) > 0.9
    lake = 5300 * 2800 - next(core.QgsVectorLayer(inputs["BARRIERS"]).getFeatures()).geometry().area()
    assert sum(one.geometry().area() for one in run.layer("OUTPUT_MESH").getFeatures()) == pytest.approx(
        lake, rel=0.002
    )
    assert (
        np.isfinite(run.raster()).sum() * 50**2 == pytest.approx(lake, rel=0.03)
        and "inside a barrier" in run.log.text
    )


def stepped():
    return KRIGE.layer(VALUES + 30 * (PLACES[:, 0] > 300))


@pytest.mark.parametrize(
    "shapes, crs",
    [
        (["LineString(300 -900, 300 900)"], "EPSG:3857"),
        (["CompoundCurve(CircularString(300 -900, 301 0, 300 900))"], "EPSG:3857"),
        (["MultiLineStringZ((300 -900 1, 300 300 2), (300 300.1 1, 300 900 1))", None], "EPSG:3857"),
        (["Polygon((299 -900, 301 -900, 299 900, 301 900, 299 -900))"], "EPSG:3857"),
        (
            [
                "Polygon((0.00269 -90, 0.0027 -90, 0.0027 90, 0.00269 90, 0.00269 -90))",
                "Polygon((99 0, 99 90, 120 0, 99 0))",
            ],
            "EPSG:4326",
        ),
    ],
    ids=["line", "curve", "multipart", "bow tie", "world"],
)
def test_barriers_of_every_kind(shapes, crs):
    found = KRIGE.run(stepped(), BARRIERS=make_layer(shapes, crs), MESH_SIZE=80, **ON_MESH).raster()
    assert np.all(found[:, 2] < 27) and np.all(found[:, 3] > 43)


def test_samples_on_land_are_named_by_feature_and_all_outputs_avoid_it():
    layer = KRIGE.layer(shapes=changed(POINTS, _2="Point(283 50)", _8="Point(300 150)"))
    regions, outputs = (
        make_layer([square(100, 100, 400)]),
        dict.fromkeys(("OUTPUT_CHECKS", "OUTPUT_REPORT"), NEW),
    )
    run = KRIGE.run(
        layer,
        BARRIERS=make_layer([SPIT]),
        PIXEL_SIZE=20,
        REALISATIONS=2,
        REGIONS=regions,
        MESH_SIZE=80,
        MODEL=2,
        **outputs,
        **ON_MESH,
    )
    for text in (run.log.text, run.report):
        assert (
            "nearest edge: feature 3" in text
            and "left out: feature 9" in text
            and "took the place of the Matérn" in text
        )
    for values in (run.raster(), *run.raster("OUTPUT_REALISATIONS")):
        assert np.flatnonzero(np.isnan(values).any(axis=0)).tolist() == [14, 15]
    assert 15 < run.column("ear_mean", "OUTPUT_REGIONS")[0] < 25 and np.isnan(
        run.column("ear_z", "OUTPUT_CHECKS")[8]
    )


def test_water_that_no_sample_reaches_is_left_empty():
    run = KRIGE.run(
        BARRIERS=make_layer(["LineString(620 -2000, 620 2000)"]),
        EXTENT="0,800,0,600",
        MESH_SIZE=80,
        **ON_MESH,
    )
    assert np.isnan(run.raster()).all(axis=0).tolist() == [False] * 6 + [True] * 2
    assert any("12 cells are NoData because barriers cut them off" in text for text in run.log.warnings)


def test_refusals():
    refused(KRIGE, ["barriers or the SPDE model"], OUTPUT_MESH=NEW)
    refused(KRIGE, ["inside the barriers", "outlines as lines"], BARRIERS=make_layer([square(-99, -99, 800)]))
    refused(KRIGE, ["lies near the data"], BARRIERS=make_layer([square(50, 50, 1)], "EPSG:4326"))
    refused(
        DOWNSCALE, ["feature 3", "cannot be negative"], DOWNSCALE.layer(changed(VALUES, _2=-4.0)), QUANTITY=1
    )
    refused(DOWNSCALE, ["target polygons"], OUTPUT_TARGETS=NEW)


@pytest.mark.slow
def test_gaps_are_filled_from_their_own_side(tmp_path):
    values = VALUES.reshape(6, 6) + 30 * (np.arange(6) > 2)
    values[1:5, 2] = np.nan
    source = FILL.raster(tmp_path / "in.tif", values)
    found = FILL.run(source, BARRIERS=make_layer([SPIT]), **ON_MESH).raster()
    assert found[1:5, 2].max() < 27 < FILL.run(source).raster()[1:5, 2].min()


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_map_has_no_seam_and_no_pinwheel(west):
    rng = np.random.default_rng(0)
    points = on_globe(rng, 400)
    values, points[:, 0] = global_field(rng)(points), (points[:, 0] - west) % 360 + west
    run = Run(
        "krigepoints",
        INPUT=make_layer(point_texts(points), "EPSG:4326", v=values),
        FIELD="v",
        PRIORS=WORLD,
        PIXEL_SIZE=3,
    )
    found = run.raster()
    assert (
        gdal.Open(run["OUTPUT"]).GetGeoTransform()[0] == west
        and found.shape == (60, 120)
        and not run.log.warnings
    )
    steps = np.abs(found - np.roll(found, 1, axis=1))
    assert (
        steps[:, 0].max() < steps[:, 1:].max() < 0.4
        and np.ptp(found[0]) < 0.3
        and "On the sphere" in run.log.text
    )


def test_a_global_variogram_reaches_half_way_round():
    points = on_globe(np.random.default_rng(0), 200)
    run = Run(
        "variogram",
        INPUT=make_layer(point_texts(points), "EPSG:4326", v=points[:, 1]),
        FIELD="v",
        MAX_DISTANCE=2.1e7,
    )
    assert 1.9e7 < run.column("distance").max() < 2.002e7 and not run.log.warnings


@pytest.mark.parametrize("name", ["fillgaps", "smoothraster", "spacetimeraster"])
def test_a_global_raster_does_not_care_where_it_is_cut(name, tmp_path):
    """To a fifth of the noise, as the roughness is learned from neighbours, among which a grid has ties."""
    rng, subject = np.random.default_rng(0), next(s for s in SUBJECTS if s.name == name)
    values = global_field(rng)(global_cells(9)).reshape(9, 18) + 0.1 * rng.standard_normal((3, 9, 18))
    values[0, 2:5, :2] = np.nan if name == "fillgaps" else 0
    options = (
        {}
        if name == "spacetimeraster"
        else {"PRIORS": WORLD, "MODEL": 1}
        if name == "smoothraster"
        else {"PRIORS": WORLD}
    )
    first, second = (
        subject.run(
            make_raster(tmp_path / f"{west}.tif", np.roll(values, turn, 2), (west, 20, 0, 90, 0, -20), 4326),
            **options,
        ).raster()
        for west, turn in ((-180, 0), (0, 9))
    )
    np.testing.assert_allclose(np.roll(first, 9, -1), second, atol=0.02)


@pytest.mark.slow
def test_boston_from_groups_of_ten_tracts_is_no_worse_than_area_weighting():
    tracts = list(core.QgsVectorLayer(data("boston.gpkg")).getFeatures())
    shapes, truth = [one.geometry() for one in tracts], np.array([one["CMEDV"] for one in tracts])
    blocks = equal_blocks(np.array([tuple(shape.centroid().asPoint()) for shape in shapes]), 50)
    areas, weighted = np.array([shape.area() for shape in shapes]), np.zeros(len(truth))
    for block in blocks:
        weighted[block] = np.average(truth[block], weights=areas[block])
    groups = [core.QgsGeometry.unaryUnion([shapes[row] for row in block]).asWkt() for block in blocks]
    layer = make_layer(
        groups, "EPSG:4267", "MultiPolygon", CMEDV=[float(weighted[block[0]]) for block in blocks]
    )
    run = Run(
        "downscale",
        INPUT=layer,
        FIELD="CMEDV",
        TARGETS=data("boston.gpkg"),
        PIXEL_SIZE=0.01,
        OUTPUT_REPORT=NEW,
    )
    assert rms(run.column("ear_resid", "OUTPUT_TARGETS")) < rms(truth - weighted)
    means = run.column("ear_mean", "OUTPUT_TARGETS")
    for block in blocks:
        # Areas in square degrees are not quite those on the ground.
        assert np.average(means[block], weights=areas[block]) == pytest.approx(weighted[block[0]], rel=1e-3)
    assert run["CONVERGED"] and "cannot test the detail" in run.report


@pytest.mark.slow
def test_totals_follow_a_weight_raster_on_its_own_grid(tmp_path):
    people = np.random.default_rng(0).gamma(1, 9, (32, 32)) * (np.arange(32) % 5 > 1)
    weight = make_raster(
        tmp_path / "people.tif", np.where(people > 0, people, -1), (-20, 20, 0, 620, 0, -20), nodata=-1
    )
    inner = people[1:31, 1:31]
    totals = inner.reshape(6, 5, 6, 5).sum(axis=(1, 3))[::-1].ravel() * VALUES / 20
    halves = make_layer([square(x, y, 50) for x, y in np.vstack([CORNERS, CORNERS + 50])], name="halves")
    run = Run(
        "downscale",
        INPUT=make_layer(SQUARES, v=totals),
        FIELD="v",
        QUANTITY=1,
        WEIGHT_RASTER=weight,
        TARGETS=halves,
        THRESHOLD=10,
        PRIORS="nu = 1; range = 300",
    )
    found = run.raster()
    assert np.array_equal(found == 0, inner == 0) and found.sum() == pytest.approx(totals.sum(), rel=1e-5)
    assert np.all(run.column("ear_upper", "OUTPUT_TARGETS") < np.tile(totals, 2))
    assert np.mean((run.raster("OUTPUT_EXCEEDANCE") > 0.5) == (found > 10)) > 0.98


def test_untidy_polygons_and_a_code_for_missing():
    bow_tie, parts = (
        "Polygon((0 0, 100 100, 100 0, 0 100, 0 0))",
        "MultiPolygon(((100 0, 200 0, 200 100, 100 100, 100 0)), ((900 0, 950 0, 950 50, 900 0)))",
    )
    layer = make_layer(
        changed(SQUARES, _0=bow_tie, _1=parts, _2=None), kind="MultiPolygon", v=changed(VALUES, _14=-9999.0)
    )
    targets = make_layer(
        ["Polygon((0.0018 0.0018, 0.0027 0.0018, 0.0027 0.0027, 0.0018 0.0027, 0.0018 0.0018))", None],
        "EPSG:4326",
    )
    run = DOWNSCALE.run(layer, TARGETS=targets, PIXEL_SIZE=10)
    assert "-9999 is a code for 'missing', so the value was predicted instead: feature 15" in run.log.text
    mean, empty = run.column("ear_mean", "OUTPUT_TARGETS")
    assert (
        15 < mean < 25 and np.isnan(empty) and np.nanmin(run.raster()) > 10 and run.raster().shape == (60, 95)
    )


@pytest.mark.parametrize(
    "crs, middle", [("EPSG:3571", (0, -2.3e6)), ("EPSG:3031", (0, 0))], ids=["180", "pole"]
)
def test_land_in_degrees_is_whole_across_180_and_at_a_pole(crs, middle):
    lands = [
        "Polygon((178 60, 180 60, 180 80, 178 80, 178 60))",
        "Polygon((-180 60, -178 60, -178 80, -180 80, -180 60))",
        "Polygon((-180 -90, 180 -90, 180 -89, -180 -89, -180 -90))",
    ]
    layer = make_layer(point_texts(2000 * (PLACES - 300) + middle), crs, v=VALUES)
    priors = ON_MESH["PRIORS"].replace("2000", "2e6")
    run = Run(
        "krigepoints",
        INPUT=layer,
        FIELD="v",
        BARRIERS=make_layer(lands, "EPSG:4326"),
        TARGETS=make_layer(point_texts(np.add([[5000, 9000], [4e5, 0]], middle)), crs),
        MESH_SIZE=2e5,
        PIXEL_SIZE=2e5,
        PRIORS=priors,
    )
    assert np.isnan(run.column("ear_mean", "OUTPUT_TARGETS")).tolist() == [True, False]
    assert "1 target point(s) have no result because they lie inside a barrier" in run.log.text


@pytest.mark.slow
def test_polygons_across_180_give_a_small_raster():
    shapes = [square((177 + x + 180) % 360 - 180, -20 + y, 1) for x, y in (CORNERS // 100).tolist()]
    run = Run(
        "downscale",
        INPUT=make_layer(shapes, "EPSG:4326", v=VALUES),
        FIELD="v",
        QUANTITY=1,
        TARGETS=make_layer(shapes[4:5], "EPSG:4326"),
        PIXEL_SIZE=0.5,
        PRIORS="nu = 1; range = 3e5",
    )
    assert run.raster().shape == (12, 12) and run.column("ear_mean", "OUTPUT_TARGETS") == pytest.approx(
        VALUES[4]
    )


@pytest.mark.slow
def test_a_weight_raster_in_another_crs_that_stops_short(tmp_path):
    weight = make_raster(tmp_path / "people.tif", np.ones((60, 49)), (0, 1e-4, 0, 0.0055, 0, -1e-4), 4326)
    run = DOWNSCALE.run(QUANTITY=1, WEIGHT_RASTER=weight, PRIORS="nu = 1; range = 300")
    assert "covers only 9" in run.log.text and not run.raster()[:, -1].any()
    assert run.raster().sum() == pytest.approx(VALUES.sum(), rel=1e-5)
