"""Ordinary inputs that are easy to misread. The files are in ``tests/data/cases``."""

import shutil

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.text.qualifiers import look_like_negated_limits
from osgeo import gdal
from qgis import core
from subjects import SUBJECTS, degrees, refused
from toolbox import PLACES, ROOT, VALUES, Run, csv_layer, data, make_layer, make_raster, point_texts

pytestmark = pytest.mark.usefixtures("plugin")
CASES = ROOT / "tests" / "data" / "cases"
BY_NAME = {subject.name: subject for subject in SUBJECTS}
NEW = "TEMPORARY_OUTPUT"


def case(name):
    return str(CASES / name)


def each(tags):
    return pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has(tags)], ids=lambda s: s.name)


def warned(run):
    return "\n".join(run.log.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("tool, options", [("downscale", {"QUANTITY": 1}), ("smoothareas", {"FAMILY": 1})])
def test_islets_that_repeat_their_districts_total_are_named(tool, options):
    text = warned(Run(tool, INPUT=case("split_parts.geojson"), FIELD="v", **options))
    assert "D05, D17, D29" in text and "35,733 and not 35,155" in text and "dissolve the layer by id" in text


def test_small_counts_that_agree_by_chance_are_not_parts():
    sids = Run("smoothareas", INPUT=data("nc_sids.gpkg"), FIELD="SID74", FAMILY=1, EXPOSURE="BIR74")
    towns = Run("autocorrelation", INPUT=data("boston.gpkg"), FIELD="NOX", PERMUTATIONS=0)
    assert "repeat" not in warned(sids) + warned(towns)


@pytest.mark.slow
def test_a_polygon_that_is_there_twice_is_downscaled_once():
    run = Run("downscale", INPUT=case("duplicate_polygon.geojson"), FIELD="v", QUANTITY=1)
    given = [one["v"] for one in core.QgsVectorLayer(case("duplicate_polygon.geojson")).getFeatures()]
    assert "feature 36 repeats feature 14" in warned(run)
    assert np.nansum(run.raster()) == pytest.approx(sum(given[:36]))


@each("field")
def test_a_copied_feature_changes_no_result(subject):
    columns = {"id": [*range(36), 7]}
    run = subject.run(
        subject.layer(np.append(VALUES, VALUES[7]), [*subject.shapes, subject.shapes[7]], columns=columns)
    )
    expected, found = subject.answer(subject.run()), subject.answer(run)
    if subject.has("keeps") and not subject.has("time"):
        expected = np.append(expected, expected[7])
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert "counted once" in warned(run)


def test_one_polygon_with_two_values_is_named():
    subject = BY_NAME["smoothareas"]
    run = subject.run(subject.layer(np.append(VALUES, 21), [*subject.shapes, subject.shapes[7]]))
    assert "repeats the polygon of another: feature 37 repeats feature 8" in warned(run)


@pytest.mark.slow
def test_copied_counts_are_not_added_up_but_a_list_of_cases_is():
    rng = np.random.default_rng(0)
    points, counts = point_texts(PLACES), rng.poisson(200, 36)
    twice = make_layer(points * 2, v=np.tile(counts, 2))
    assert "36 row(s) are exact copies" in warned(Run("krigepoints", INPUT=twice, FIELD="v", FAMILY=1))
    rows = rng.integers(0, 36, 600)
    cases = make_layer(
        [points[row] for row in rows], v=rng.binomial(1, 0.9, 600), year=rng.integers(2001, 2005, 600)
    )
    text = warned(Run("spacetimepoints", INPUT=cases, FIELD="v", TIME_FIELD="year", FAMILY=1, PIXEL_SIZE=200))
    assert "added up" in text and "copies" not in text


def test_the_neighbours_of_points_at_one_place_do_not_depend_on_the_row_order():
    features = list(core.QgsVectorLayer(case("flats_sorted.geojson")).getFeatures())
    shuffled = [features[row] for row in np.random.default_rng(0).permutation(len(features))]
    layer = make_layer(
        [one.geometry().asWkt() for one in shuffled], "EPSG:32632", v=[one["v"] for one in shuffled]
    )
    first, second = (
        Run("autocorrelation", INPUT=x, FIELD="v") for x in (case("flats_sorted.geojson"), layer)
    )
    assert first["MORAN_I"] == pytest.approx(second["MORAN_I"]) and abs(first["MORAN_I"]) < 0.04


@pytest.mark.slow
def test_negative_limits_are_suspected_and_can_be_read():
    given = {"INPUT": case("negative_limits.geojson"), "FIELD": "v", "TRANSFORM": 4}
    assert "-5 means <5" in warned(Run("krigepoints", **given))
    run = Run("krigepoints", NEGATIVE_LIMITS=True, **given)
    assert (
        np.nanmin(run.raster()) > 0
        and "Censored: 30 values" in run.log.text
        and "means <5" not in run.log.text
    )


@pytest.mark.parametrize("name", ["smoothareas", "spacetimeareas", "spacetimepoints"])
def test_the_other_tools_that_take_limits_read_negative_ones(name):
    subject, is_low = BY_NAME[name], VALUES < 19
    negative = subject.layer(np.where(is_low, -19, VALUES))
    written = subject.layer(np.where(is_low, "<19", VALUES.astype(str)))
    assert "NEGATIVE_LIMITS" in warned(subject.run(negative))
    found = subject.answer(subject.run(negative, NEGATIVE_LIMITS=True))
    np.testing.assert_allclose(found, subject.answer(subject.run(written)))


@pytest.mark.slow
def test_each_band_is_a_covariate(tmp_path):
    raster = shutil.copy(case("two_bands.tif"), tmp_path)
    run = Run("krigepoints", INPUT=case("two_bands.geojson"), FIELD="v", COVARIATE_RASTERS=[raster])
    assert run["RMSE"] < 0.35 and "two_bands band 2" in run.log.text


def _bands(folder):
    """Two real covariates, a copy of the first, a constant band, and some undeclared NoData."""
    first, second = np.random.default_rng(0).random((2, 6, 6))
    second[0, :2] = -9999
    layered = make_raster(folder / "x.tif", [first, 2 * first, second, np.ones((6, 6))])
    apart = [make_raster(folder / "a.tif", first), make_raster(folder / "b.tif", second, nodata=-9999)]
    return layered, apart


@each("rasters")
def test_every_tool_reads_bands_and_codes_alike(subject, tmp_path):
    layered, apart = _bands(tmp_path)
    source = subject.raster(tmp_path / "in.tif") if subject.has("grid") else None
    run = subject.run(source, COVARIATE_RASTERS=[layered])
    np.testing.assert_allclose(run.raster(), subject.run(source, COVARIATE_RASTERS=apart).raster(), rtol=1e-5)
    assert "left out: x band 2, x band 4" in warned(run) and warned(run).count("-9999") == 1


@pytest.mark.slow
def test_so_does_the_reader_of_files(tmp_path):
    layered, apart = _bands(tmp_path)
    source, settings = make_raster(tmp_path / "in.tif", VALUES.reshape(6, 6)), ear.Settings("quick")
    fits = [
        ear.process_raster_file(source, tmp_path / f"{len(given)}.tif", covariates=given, settings=settings)
        for given in ({"x": layered}, dict(zip("ab", apart)))
    ]
    assert "x band 3" in fits[0].parameters() and "-9999" in " ".join(fits[0].warnings)
    np.testing.assert_allclose(
        *(gdal.Open(str(tmp_path / name)).ReadAsArray() for name in ("1.tif", "2.tif"))
    )


def test_a_weight_raster_with_a_code_and_a_second_band(tmp_path):
    weights = np.ones((2, 6, 6))
    weights[0] += np.random.default_rng(0).random((6, 6))
    weights[0, 0, :2] = -9999
    text = warned(BY_NAME["downscale"].run(WEIGHT_RASTER=make_raster(tmp_path / "w.tif", weights)))
    assert "Only the first band of w" in text and "Some cells of w hold -9999" in text


def stack(folder, tmp_path):
    files = sorted(shutil.copytree(CASES / folder, tmp_path / folder).glob("*.tif"))
    run = Run("spacetimeraster", RASTERS=list(map(str, files)), INFERENCE=0)
    return run, [band["description"] for band in gdal.Info(run["OUTPUT"], format="json")["bands"]]


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["dotted_names", "same_date"])
def test_files_with_dots_in_their_names_or_one_date_between_them(folder, tmp_path):
    run, dates = stack(folder, tmp_path)
    assert (len(dates), dates[0], dates[-1]) == (
        12,
        "2019-01-05",
        "2020-12-09",
    ) and "; 0 gaps" in run.log.text
    assert "same time" not in warned(run)


def test_scenes_side_by_side_make_one_map_and_two_of_one_ground_are_named(tmp_path):
    subject, files = BY_NAME["spacetimeraster"], []
    for year in (2001, 2002, 2003):
        for side, columns in (("east", slice(3, 6)), ("west", slice(0, 3))):
            transform = (100 * columns.start, 100, 0, 600, 0, -100)
            path = tmp_path / f"{side}_{year}-01-01.tif"
            files.append(make_raster(path, VALUES.reshape(6, 6)[:, columns], transform))
    given = {"PRIORS": subject.priors.format(3, 1)}
    run = Run("spacetimeraster", RASTERS=files, **given)
    np.testing.assert_allclose(
        run.raster(), subject.run(subject.raster(tmp_path / "a.tif")).raster(), rtol=1e-5
    )
    assert "another grid" not in warned(run)
    other = shutil.copy(files[0], tmp_path / "evi_2001-01-01.tif")
    assert "mostly the same ground" in warned(Run("spacetimeraster", RASTERS=[*files, str(other)], **given))


@pytest.mark.slow
def test_an_undeclared_code_for_the_sea_is_nodata_with_one_warning(tmp_path):
    run, _ = stack("sea_code", tmp_path)
    assert np.isnan(run.raster("OUTPUT_TREND")).sum() == 24
    assert sum("-9999" in warning for warning in run.log.warnings) == 1


def incomes(name, **options):
    table = csv_layer(CASES / name, "geomType=none")
    given = {"ID_FIELD": "STATE_NAME", "TABLE_ID_FIELD": "state", "TIME_FIELD": "date", "FIELD": "income"}
    run = Run("spacetimeareas", INPUT=data("us_states.gpkg"), TABLE=table, **given, **options)
    states = {row["state"] for row in table.getFeatures()}
    has_data = [
        row["STATE_NAME"] in states for row in core.QgsVectorLayer(data("us_states.gpkg")).getFeatures()
    ]
    return run, np.median(np.array(run.column("ear_trend"))[has_data])


@pytest.mark.slow
def test_a_spreadsheets_dates_are_suspected_and_can_be_read():
    run, daily_trend = incomes("excel_serial_dates.csv")
    assert "look like a spreadsheet's dates" in warned(run)
    assert incomes("excel_serial_dates.csv", DATE_ORDER=3)[1] == pytest.approx(365.25 * daily_trend, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monthly_day_first.csv", "monthly_month_first.csv"])
def test_monthly_dates_in_either_order(name):
    assert incomes(name)[1] == pytest.approx(12, rel=0.02)


def test_a_pixel_size_in_metres_on_a_layer_in_degrees():
    soil = csv_layer(CASES / "soil_lonlat.csv", "xField=lon&yField=lat&crs=EPSG:4326")
    words = ["is in degrees", "For 10 metres, give 0.00009"]
    refused(BY_NAME["krigepoints"], words, soil, FIELD="zinc", PIXEL_SIZE=10, EXTENT=None)
    stations = BY_NAME["spacetimepoints"]
    layer = stations.layer(shapes=point_texts(degrees(10)), crs="EPSG:4326")
    refused(stations, words, layer, PIXEL_SIZE=10, EXTENT=None)
    refused(BY_NAME["downscale"], words, data("nc_sids.gpkg"), FIELD="BIR74", PIXEL_SIZE=10)
    with pytest.raises(core.QgsProcessingException, match=words[0]):
        Run("simulate", EXTENT="5,6,50,51 [EPSG:4326]", PIXEL_SIZE=10)


@pytest.mark.parametrize(
    "crs, corner, step",
    [("EPSG:4326", (-105, 40), 1e-3), ("EPSG:4258", (6, 51), 1e-3), ("EPSG:32632", (5e5, 5e6), 1)],
)
def test_swapped_coordinates_are_suspected(crs, corner, step):
    variogram, places = BY_NAME["variogram"], corner + step * PLACES
    for points, is_swapped in ((places, False), (places[:, ::-1], True)):
        layer = variogram.layer(shapes=point_texts(points), crs=crs)
        assert ("X and Y swapped" in warned(Run("variogram", INPUT=layer, FIELD="v"))) == is_swapped


def test_the_targets_own_values_are_read_as_the_data_are():
    shapes = point_texts(PLACES[:2])
    targets = make_layer([None, *shapes], v=[7.0, 20.0, -5.0])
    run = BY_NAME["krigepoints"].run(TARGETS=targets, OUTPUT_TARGETS=NEW, NEGATIVE_LIMITS=True)
    residuals, means = (run.column(name, "OUTPUT_TARGETS") for name in ("ear_resid", "ear_mean"))
    np.testing.assert_allclose(residuals, [np.nan, 20 - means[1], np.nan])


def test_frosts_are_not_taken_for_detection_limits():
    temperatures = np.genfromtxt(data("colorado.csv"), delimiter=",", names=True)["v"]
    assert np.any(temperatures < 0) and not look_like_negated_limits(temperatures)
