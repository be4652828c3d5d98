"""Outliers, limits, groups, classes, lines and the default map, through the toolbox."""

import numpy as np
import pytest
from osgeo import gdal
from simulation import landscape, rms
from subjects import SUBJECTS, changed, refused
from toolbox import PLACES, POINTS, SQUARES, VALUES, Run, make_layer, make_raster, point_texts

pytestmark = pytest.mark.usefixtures("plugin")
NEW = "TEMPORARY_OUTPUT"
BY_NAME = {subject.name: subject for subject in SUBJECTS}
BOTH = pytest.mark.parametrize(
    "subject", [BY_NAME["smoothareas"], BY_NAME["krigepoints"]], ids=lambda s: s.name
)
ROUND = "theta = 2; range = 300; anisotropy_ratio = 1; anisotropy_angle = 0"


def freed(subject):
    """Its fixed priors, but for one SD, so that outliers are looked for."""
    return subject.priors.replace(
        "spatial_sd = {0}" if subject.name == "downscale" else "noise_sd = {1}", ""
    ).format(3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.has("bayes")], ids=lambda s: s.name)
def test_every_fit_names_a_typo_unless_told_to_trust(subject, tmp_path):
    steps = 6 if subject.has("time") else 1
    values = VALUES + np.random.default_rng(0).normal(0, 0.3, (steps, 36))
    values[steps // 2, 14] = 2345.5
    if subject.has("grid"):
        source = make_raster(tmp_path / "in.tif", values.reshape(steps, 6, 6))
    else:
        years = np.repeat(2001 + np.arange(steps), 36)
        source = make_layer(subject.shapes * steps, v=values.ravel(), id=[*range(36)] * steps, year=years)
    run = subject.run(source, PRIORS=freed(subject), OUTPUT_REPORT=NEW)
    where = {"spacetimeareas": "area 14 in 2004", "spacetimepoints": "in 2004"}.get(
        subject.name, "feature 15"
    )
    where = "250, 350 (row 2, column 2)" if subject.has("grid") else where
    for text in (run.log.text, run.report):
        assert where in text and "is 2345.5, where its neighbours predict" in text
    assert np.quantile(subject.answer(run), 0.97) < 35
    assert "set aside" not in subject.run(source, PRIORS=freed(subject), OUTLIERS=1).log.text


@BOTH
def test_the_checks_map_each_value(subject):
    layer = subject.layer(changed(VALUES, _3=None, _14=2345.5), shapes=changed(subject.shapes, _5=None))
    run = subject.run(layer, PRIORS=freed(subject), OUTPUT_CHECKS=NEW)
    z, flags = run.column("ear_z", "OUTPUT_CHECKS"), run.cells("ear_flag", "OUTPUT_CHECKS")
    assert flags == changed([0] * 36, _5=None, _14=1) and np.flatnonzero(np.isnan(z)).tolist() == [3, 5]
    assert z[14] > 100 and 0.5 < np.nanstd(np.delete(z, 14)) < 1.5
    assert run.column("ear_pred", "OUTPUT_CHECKS")[14] == pytest.approx(VALUES[14], abs=5)


@BOTH
def test_three_ways_to_give_a_limit_agree(subject):
    is_low = VALUES < 19
    numbers, texts = np.maximum(VALUES, 19), VALUES.astype(str)
    inline = subject.run(subject.layer(np.where(is_low, "<19", texts)))
    flagged = subject.run(
        subject.layer(numbers, columns={"q": np.where(is_low, "U", "")}), QUALIFIER_FIELD="q"
    )
    marked = subject.run(subject.layer(np.where(is_low, "ND", texts)), HIDDEN_RANGE="<19")
    for run in (flagged, marked):
        np.testing.assert_allclose(subject.answer(run), subject.answer(inline), rtol=1e-6)
    assert f"Censored: {is_low.sum()} values" in inline.log.text and "missing value" not in marked.log.text
    assert subject.answer(inline).min() < subject.answer(subject.run(subject.layer(numbers))).min() - 0.5


@BOTH
def test_a_mark_with_no_range_is_explained(subject):
    refused(
        subject,
        ["feature 5", "'*'", "HIDDEN_RANGE", "bias"],
        subject.layer(changed(VALUES.astype(str), _4="*")),
    )


@pytest.mark.slow
def test_hidden_counts_have_a_rate_but_no_raw_rate():
    counts = np.random.default_rng(0).poisson(VALUES / 2)
    layer = make_layer(SQUARES, v=np.where(counts < 10, "Suppressed", counts.astype(str)), n=[1.0] * 36)
    run = Run("smoothareas", INPUT=layer, FIELD="v", FAMILY=1, EXPOSURE="n", HIDDEN_RANGE="<10")
    assert np.array_equal(np.isnan(run.column("ear_raw")), counts < 10)
    assert run.column().mean() == pytest.approx(counts.mean(), rel=0.07)


def test_targets_may_hold_limits_too():
    layer = make_layer(POINTS, v=np.where(VALUES < 18, "<18", VALUES.astype(str)))
    run = BY_NAME["krigepoints"].run(layer, TARGETS=layer)
    assert np.array_equal(np.isnan(run.column("ear_resid", "OUTPUT_TARGETS")), VALUES < 18)


@BOTH
def test_a_group_level_stays_out_of_the_map(subject):
    labs = np.arange(36) // 6 % 2 == np.arange(36) % 2
    layer = subject.layer(VALUES + np.where(labs, 8, -8), columns={"lab": np.where(labs, "A", "B")})
    run = subject.run(layer, GROUP_FIELD="lab", OUTPUT_PARAMETERS=NEW)
    assert np.std(subject.answer(run) - subject.answer(subject.run())) < 0.3
    assert run.parameter("group=A (level)") - run.parameter("group=B (level)") == pytest.approx(16, abs=1.5)


@BOTH
def test_a_curve_is_plotted(subject):
    x = np.random.default_rng(1).uniform(-1, 1, 36)
    layer = subject.layer(VALUES + 20 * x**2, columns={"x": x})
    targets = {"TARGETS": layer} if subject.has("points") else {}
    run = subject.run(layer, COVARIATES=["x"], CURVED_EFFECTS=True, OUTPUT_REPORT=NEW, **targets)
    assert "<title>Effect of x</title>" in run.report and run["RMSE"] < 3


def test_field_covariates_need_targets_and_make_no_raster():
    subject, x = BY_NAME["krigepoints"], np.random.default_rng(2).standard_normal(36)
    layer = subject.layer(VALUES + 30 * x, columns={"x": x})
    refused(subject, ["known only at points", "target points"], layer, COVARIATES=["x"])
    refused(subject, ["no field 'x'"], layer, COVARIATES=["x"], TARGETS=make_layer(POINTS))
    run = subject.run(layer, COVARIATES=["x"], TARGETS=make_layer(POINTS, x=changed(x + 1, _0=None)))
    found = run.column(key="OUTPUT_TARGETS")
    assert np.isnan(found[0]) and rms(found - VALUES - 30 * x - 30) < 1.5
    assert "No raster was made" in run.log.text and not run.results.get("OUTPUT")


@pytest.mark.parametrize("name", ["krigepoints", "smoothraster", "fillgaps"])
def test_class_rasters_by_key_or_by_colour_table(name, tmp_path):
    subject, codes = BY_NAME[name], np.array([11, 90, 42])[np.arange(36) * 7 % 11 % 3]
    values, flipped = VALUES + 50.0 * (codes == 42), codes.reshape(6, 6)[::-1]
    paths = [make_raster(tmp_path / f"{x}.tif", flipped, kind=gdal.GDT_Byte) for x in ("use", "coloured")]
    coloured, table = gdal.Open(paths[1], gdal.GA_Update), gdal.ColorTable()
    table.SetColorEntry(42, (0, 99, 0, 255))
    coloured.GetRasterBand(1).SetColorTable(table)
    del coloured
    grid = np.where(np.arange(36) == (8 if name == "fillgaps" else -1), np.nan, values).reshape(6, 6)[::-1]
    source = subject.raster(tmp_path / "in.tif", grid) if subject.has("grid") else subject.layer(values)
    declared, listed = (
        subject.run(source, CLASS_RASTERS=paths[:1]),
        subject.run(source, COVARIATE_RASTERS=paths[1:]),
    )
    np.testing.assert_allclose(declared.raster(), listed.raster(), rtol=1e-5)
    assert rms(declared.raster() - values.reshape(6, 6)[::-1]) < 2 and "taken as classes" in listed.log.text


def test_lines_count_by_their_vertices():
    subject, heights = BY_NAME["krigepoints"], VALUES[:6]
    rows = PLACES.reshape(6, 6, 2)
    lines = ["MultiLineString((" + ", ".join(f"{x} {y}" for x, y in [*row, row[0]]) + "))" for row in rows]
    run = subject.run(make_layer([*lines, None], v=[*heights.tolist(), 1.0]), OUTPUT_CHECKS=NEW)
    np.testing.assert_allclose(
        run.raster(), subject.run(subject.layer(heights.repeat(6))).raster(), rtol=1e-5
    )
    assert "36 vertices" in run.log.text and np.isfinite(run.column("ear_z", "OUTPUT_CHECKS")).tolist() == [
        True
    ] * 6 + [False]


@pytest.mark.slow
def test_the_default_map_keeps_to_the_points():
    is_kept = PLACES.sum(axis=1) < 600
    layer = make_layer(point_texts(PLACES[is_kept]), v=VALUES[is_kept])
    default, asked = (
        Run("krigepoints", INPUT=layer, FIELD="v", PRIORS=ROUND, **x) for x in ({}, {"EXTENT": "0,600,0,600"})
    )
    assert np.isnan(default.raster()[0, -1]) and np.isfinite(default.raster()[-5:, :5]).all()
    assert "beyond the ground" in default.log.text and np.isfinite(asked.raster()).all()


@pytest.mark.slow
def test_the_default_map_does_not_run_off_a_cliff():
    """As a combine's yield does at the end of each pass."""
    places = np.indices((8, 30)).reshape(2, -1).T * [30.0, 5]
    values = 130 * np.tanh(places[:, 1] / 12 + 0.05) + np.random.default_rng(3).normal(0, 0.5, 240)
    options = {"INPUT": make_layer(point_texts(places), v=values), "FIELD": "v", "SCALES": 1, "PIXEL_SIZE": 2}
    default, asked = Run("krigepoints", **options), Run("krigepoints", EXTENT="0,210,-8,150", **options)
    assert (
        asked.raster().min() < -20 and np.nanmin(default.raster()) >= 0 and "along tracks" in default.log.text
    )


def test_automatic_is_the_transform_of_the_dialog_alone(plugin):
    definitions = [
        one.parameterDefinition("TRANSFORM")
        for one in plugin.provider.algorithms()
        if one.name() != "downscale"
    ]
    for definition in filter(None, definitions):
        assert (
            definition.options()[definition.defaultValueForGui()] == "Automatic"
            and definition.defaultValue() == 0
        )
    run = Run(
        "smoothareas",
        INPUT=make_layer(SQUARES, v=np.exp(VALUES / 2)),
        FIELD="v",
        TRANSFORM=4,
        OUTPUT_REPORT=NEW,
    )
    assert "log. Chosen automatically, as" in run.report and run.column("ear_lower").min() > 0


def test_imagery(tmp_path):
    truth = landscape(np.random.default_rng(0), (96, 96))
    noisy = make_raster(tmp_path / "in.tif", truth + np.random.default_rng(1).normal(0, 5, truth.shape))
    run = Run("smoothraster", INPUT=noisy, TRANSFORM=4, OUTPUT_PARAMETERS=NEW, OUTPUT_REPORT=NEW)
    assert run.parameter("noise_sd") == pytest.approx(5, rel=0.15) and rms(run.raster() - truth) < 4.3
    assert "flattest ground" in run.report and 0.92 < run["COVERAGE"] < 0.98
