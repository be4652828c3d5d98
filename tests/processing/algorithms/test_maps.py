"""The four mapping algorithms, on real data where there is some."""

import csv

import numpy as np
import pytest
from qgis import core
from scipy import special
from simulation import clouds, ear_grid, rms
from toolbox import POINTS, SQUARES, VALUES, Run, csv_layer, data, make_layer, make_raster

pytestmark = pytest.mark.usefixtures("plugin")
TEMPORARY = "TEMPORARY_OUTPUT"


def held_out(name, field, **options):
    train, test = (csv_layer(data(f"{name}_{part}.csv"), "xField=x&yField=y") for part in ("train", "test"))
    run = Run(
        "krigepoints",
        INPUT=train,
        FIELD=field,
        TARGETS=test,
        EFFORT=1,
        OUTPUT=None,
        OUTPUT_SD=None,
        **options,
    )
    errors, sd = run.column("ear_resid", "OUTPUT_TARGETS"), run.column("ear_sd", "OUTPUT_TARGETS")
    z = errors / sd
    crps = np.mean(
        sd * (z * (2 * special.ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi))
    )
    return rms(errors), crps, np.mean(np.abs(z) < 1.96)


@pytest.mark.slow
def test_swiss_rainfall():
    rmse, _, coverage = held_out("sic97", "rainfall")
    assert rmse <= 55 and 0.92 <= coverage <= 0.98


@pytest.mark.slow
def test_jura_nickel_beats_gstat():
    assert held_out("jura", "Ni")[1] < 3.690


@pytest.mark.slow
def test_meuse_with_every_output(tmp_path):
    outputs = dict.fromkeys(
        ["OUTPUT_LOWER", "OUTPUT_UPPER", "OUTPUT_PARAMETERS", "OUTPUT_REPORT", "OUTPUT_DRAWS"], TEMPORARY
    )
    run = Run(
        "krigepoints",
        INPUT=data("meuse.gpkg"),
        FIELD="zinc",
        TRANSFORM=1,
        MASK=data("meuse_area.gpkg"),
        COVARIATE_RASTERS=[data("meuse_dist.tif")],
        PIXEL_SIZE=40,
        THRESHOLD=500,
        **outputs,
    )
    mean, lower, upper, chance = (
        run.raster("OUTPUT" + key) for key in ("", "_LOWER", "_UPPER", "_EXCEEDANCE")
    )
    inside = np.isfinite(mean)
    assert 2900 < inside.sum() < 3200 and 300 < mean[inside].mean() < 480
    assert np.all((lower > 0) & (lower < mean) & (mean < upper) | ~inside)
    assert np.all(chance[lower > 500] > 0.975) and np.all(chance[upper < 500] < 0.025)
    assert run.parameter("meuse_dist", "upper") < 0 and 200 < run.parameter("range") < 5000
    assert run.layer("OUTPUT_PARAMETERS").fields().names() == [
        "parameter",
        "mean",
        "sd",
        "lower",
        "upper",
        "r_hat",
        "ess",
    ]
    assert type(run["R_HAT"]) is float and run["R_HAT"] <= 1.05 and run["ESS"] >= 100
    assert all(
        words in run.report for words in ("What was fitted", "Did it converge?", "leave-one-out", "<svg")
    )
    with open(run["OUTPUT_DRAWS"]) as file:
        assert next(csv.reader(file))[:4] == ["chain", "draw", "intercept", "meuse_dist"]


@pytest.mark.slow
def test_pixel_size_does_not_change_the_answer():
    layer = make_layer(POINTS, value=VALUES)
    targets = make_layer(["Point(125 475)", "Point(325 125)"])
    fine, coarse = (
        Run(
            "krigepoints",
            INPUT=layer,
            FIELD="value",
            TARGETS=targets,
            PIXEL_SIZE=size,
            EXTENT="0,600,0,600",
            ANISOTROPY=False,
        )
        for size in (2, 50)
    )
    expected = coarse.column(key="OUTPUT_TARGETS")
    assert np.array_equal(fine.column(key="OUTPUT_TARGETS"), expected)
    assert coarse.raster()[[2, 9], [2, 6]] == pytest.approx(expected, abs=1e-4)
    assert fine.raster()[[62, 237], [62, 162]] == pytest.approx(expected, abs=0.01 * VALUES.std())


@pytest.mark.slow
def test_boston():
    source = core.QgsVectorLayer(data("boston.gpkg"))
    run = Run(
        "smoothareas",
        INPUT=source,
        FIELD="LOGVALUE",
        COVARIATES=["RM", "LSTAT"],
        EFFORT=1,
        THRESHOLD=3,
        OUTPUT_PARAMETERS=TEMPORARY,
    )
    added = ["ear_mean", "ear_sd", "ear_lower", "ear_upper", "ear_resid", "ear_exceed"]
    assert run.layer().fields().names() == source.fields().names() + added
    np.testing.assert_allclose(run.column("ear_resid"), run.column("LOGVALUE") - run.column(), atol=1e-12)
    assert "1,455 links" in run.log.text and run["R_HAT"] <= 1.01 and run["ESS"] >= 400
    assert run.parameter("RM", "lower") > 0 > run.parameter("LSTAT", "upper")


def test_new_observations_are_less_certain_than_the_surface():
    surface, observation = (
        Run("smoothareas", INPUT=make_layer(SQUARES, v=VALUES), FIELD="v", UNCERTAINTY=n) for n in (0, 1)
    )
    assert np.all(observation.column("ear_sd") > surface.column("ear_sd"))


def test_precise_areas_are_smoothed_less():
    run = Run(
        "smoothareas",
        INPUT=make_layer(SQUARES, v=VALUES, se=[0.01, 3.0] * 18),
        FIELD="v",
        STANDARD_ERROR="se",
    )
    assert rms(run.column("ear_resid")[::2]) < 0.01 and rms(run.column("ear_resid")[1::2]) > 0.5


@pytest.mark.parametrize("tile", [0, 48])
def test_smoothing_a_raster(tmp_path, tile):
    rng = np.random.default_rng(0)
    truth = ear_grid(rng, (100, 120))
    run = Run(
        "smoothraster",
        INPUT=make_raster(tmp_path / "in.tif", truth + rng.standard_normal(truth.shape)),
        TILE_SIZE=tile,
    )
    assert rms(run.raster() - truth) < 0.4
    assert rms((run.raster() - truth) / run.raster("OUTPUT_SD")) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_filling_holes_with_a_covariate(tmp_path):
    rng = np.random.default_rng(1)
    height = ear_grid(rng, (30, 30), 3)
    truth = (2 * height + 0.3 * ear_grid(rng, (30, 30))).astype("float32")
    gaps = np.pad(clouds(rng, (26, 26), 0.3, 5), 2)
    gaps[0] = True
    source = make_raster(tmp_path / "in.tif", np.where(gaps, np.nan, truth))
    covariate = make_raster(tmp_path / "height.tif", height)
    run = Run("fillgaps", INPUT=source, COVARIATE_RASTERS=[covariate], HOLES_ONLY=True, SCALES=1)
    assert (
        np.isnan(run.raster()[0]).all() and "30 cells are NoData because they reach the edge" in run.log.text
    )
    assert np.array_equal(run.raster()[~gaps], truth[~gaps]) and not run.raster("OUTPUT_SD")[~gaps].any()
    assert rms((run.raster() - truth)[gaps]) < 0.15
