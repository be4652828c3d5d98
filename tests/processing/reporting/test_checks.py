"""The final check, flagged values and extrapolation, as the toolbox shows them."""

import re

import numpy as np
import pytest
from qgis import core
from simulation import ear_grid, trend_stack
from toolbox import PLACES, POINTS, SQUARES, VALUES, Run, data, make_layer, make_raster

NEW = "TEMPORARY_OUTPUT"
WITH_OUTLIER = np.where(np.arange(36) == 14, 500.0, VALUES)
FIXED = "theta = 2; range = 300; spatial_sd = 3; noise_sd = 1"
STACK = 20 + trend_stack(np.random.default_rng(1), (6, 6), 8)[0]
pytestmark = pytest.mark.usefixtures("plugin")


def flagged_places(run):
    return [tuple(one.geometry().asPoint()) for one in run.layer("OUTPUT_OUTLIERS").getFeatures()]


def stations(stack):
    years = np.repeat(np.arange(2000, 2008), 36)
    return {"INPUT": make_layer(POINTS * 8, v=stack.ravel(), t=years), "FIELD": "v", "TIME_FIELD": "t"}


def test_an_outlying_area_is_kept_flagged_marked_and_counted():
    run = Run(
        "smoothareas", INPUT=make_layer(SQUARES, v=WITH_OUTLIER), FIELD="v", THRESHOLD=100, OUTPUT_REPORT=NEW
    )
    assert run.column()[14] == 500 and np.flatnonzero(run.column("ear_outl")).tolist() == [14]
    assert flagged_places(run) == [(250, 250)] and run.column("ear_raw", "OUTPUT_OUTLIERS") == [500]
    assert "1 is surely above 100" in run.report and "1 value is far from what its neighbours" in run.report
    assert run.report.count("○") == run.report.split("Findings")[0].count("<figure>")
    assert run["RMSE"] == pytest.approx(80, abs=2) and run["RMSE_WITHOUT_OUTLIERS"] < 3
    assert (
        f"was {run['RMSE']:.3g}. Without the outlier it was {run['RMSE_WITHOUT_OUTLIERS']:.3g}." in run.report
    )


def test_clean_data_get_no_flags_unless_the_layer_is_asked_for():
    given = {"INPUT": make_layer(SQUARES, v=VALUES), "FIELD": "v"}
    run = Run("smoothareas", **given)
    assert "OUTPUT_OUTLIERS" not in run.results and run["CHECKS_PASSED"] is True
    assert Run("smoothareas", OUTPUT_OUTLIERS=NEW, **given).layer("OUTPUT_OUTLIERS").featureCount() == 0


@pytest.mark.slow
def test_every_tool_marks_a_flagged_value_where_it_is(tmp_path):
    run = Run("krigepoints", INPUT=make_layer(POINTS, v=WITH_OUTLIER), FIELD="v", THRESHOLD=100, PIXEL_SIZE=5)
    assert flagged_places(run) == [tuple(PLACES[14])]
    assert np.nanmax(run.raster("OUTPUT_EXCEEDANCE")) == pytest.approx(0.5)
    run = Run("downscale", INPUT=make_layer(SQUARES, v=WITH_OUTLIER), FIELD="v", PIXEL_SIZE=50)
    assert flagged_places(run) == [(250, 250)]
    image = 20 + ear_grid(np.random.default_rng(0), (20, 20))
    image[2, 3] = 500
    run = Run("smoothraster", INPUT=make_raster(tmp_path / "a.tif", image))
    assert flagged_places(run) == [(350, 350)] and run.raster()[2, 3] == 500
    stack = STACK.copy()
    stack[4, 2, 3] = 500
    years = ",".join(map(str, range(2000, 2008)))
    run = Run("spacetimeraster", INPUT=make_raster(tmp_path / "b.tif", stack), TIMES=years)
    assert flagged_places(run) == [(350, 350)] and run.raster()[4, 2, 3] == 500
    run = Run("spacetimepoints", **stations(stack), PIXEL_SIZE=100)
    assert (
        flagged_places(run) == [tuple(PLACES[15])]
        and "in 2004" in run.cells("ear_where", "OUTPUT_OUTLIERS")[0]
    )


@pytest.mark.slow
def test_the_rings_arrive_on_top_and_leave_the_estimate_switched_on(project):
    import processing

    given = {"INPUT": make_layer(SQUARES, v=WITH_OUTLIER), "FIELD": "v", "EFFORT": 0, "OUTPUT_REPORT": None}
    processing.runAndLoadResults("ear:smoothareas", {**given, "OUTPUT": NEW})
    nodes = project.layerTreeRoot().findLayers()
    assert [(one.name(), one.isVisible()) for one in nodes] == [
        ("v flagged values", True),
        ("v smoothed", True),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["krigepoints", "spacetimepoints", "fillgaps"])
def test_a_far_covariate_is_mapped_named_and_held(tool, tmp_path):
    """The covariate is sampled on the western 6 × 6 cells, and is far higher on the other 6 × 2."""
    height = np.random.default_rng(2).uniform(0, 800, (6, 8))
    height[:, 6:] = 80000
    effects = np.exp(height[::-1, :6] / 400)
    given = {
        "krigepoints": {"INPUT": make_layer(POINTS, v=effects.ravel() * VALUES / 20), "FIELD": "v"},
        "spacetimepoints": stations(effects * STACK / 20),
        "fillgaps": {},
    }[tool]
    if tool == "fillgaps":
        image = np.hstack([(effects * VALUES.reshape(6, 6) / 20)[::-1], np.full((6, 2), np.nan)])
        given["INPUT"] = make_raster(tmp_path / "gaps.tif", image)
    else:
        given.update(EXTENT="0,800,0,600", PIXEL_SIZE=100)
    covariate = make_raster(tmp_path / "height.tif", height)
    run = Run(tool, COVARIATE_RASTERS=[covariate], TRANSFORM=1, OUTPUT_EXTRAPOLATION=NEW, **given)
    index = run.raster("OUTPUT_EXTRAPOLATION")
    assert np.all(index[:, :6] == 0) and np.all(index[:, 6:] > 900)
    assert np.nanmax(run.raster()) < 30 * effects.max() and run["CHECKS_PASSED"] is False
    share = "100%" if tool == "fillgaps" else "25%"
    assert re.search(rf"For {share} of the estimates, .* range: height \(sampled", run.log.text)


@pytest.mark.slow
def test_the_other_tools_with_covariate_rasters_map_the_extrapolation_too(tmp_path):
    covariate = make_raster(tmp_path / "height.tif", np.random.default_rng(2).uniform(0, 800, (6, 6)))
    years = ",".join(map(str, range(2000, 2008)))
    for tool, given in {
        "smoothraster": {"INPUT": make_raster(tmp_path / "a.tif", STACK[0])},
        "spacetimeraster": {"INPUT": make_raster(tmp_path / "b.tif", STACK), "TIMES": years},
        "downscale": {"INPUT": make_layer(SQUARES, v=VALUES), "FIELD": "v", "PIXEL_SIZE": 100},
    }.items():
        run = Run(tool, COVARIATE_RASTERS=[covariate], OUTPUT_EXTRAPOLATION=NEW, **given)
        np.testing.assert_allclose(run.raster("OUTPUT_EXTRAPOLATION"), np.zeros((6, 6)), atol=1e-4)
        with pytest.raises(core.QgsProcessingException, match="needs covariate rasters"):
            Run(tool, OUTPUT_EXTRAPOLATION=NEW, **given)


def test_plain_kriging_fills_its_whole_rectangle():
    is_lower_left = PLACES.sum(axis=1) < 600
    layer = make_layer(np.array(POINTS)[is_lower_left].tolist(), v=VALUES[is_lower_left])
    given = {"INPUT": layer, "FIELD": "v", "ANISOTROPY": False, "PIXEL_SIZE": 20}
    assert np.isfinite(Run("krigepoints", PRIORS=FIXED, **given).raster()).all()
    assert np.isnan(Run("krigepoints", **given).raster()[0, -1])


@pytest.mark.slow
def test_the_total_of_empty_polygons_is_named_and_kept_apart():
    totals = [None if row < 6 else 100 * value for row, value in enumerate(VALUES.tolist())]
    layer = make_layer(
        SQUARES, v=totals, name_long=[f"Shire {chr(65 + row % 26)}{'x' * (row // 26)}" for row in range(36)]
    )
    run = Run("downscale", INPUT=layer, FIELD="v", QUANTITY=1, PIXEL_SIZE=50, OUTPUT_REPORT=NEW)
    given = 100 * VALUES[6:].sum()
    added = np.nansum(run.raster().astype(float)) - given
    assert re.search(rf"6 polygons with no value: Shire A .* That adds {added:,.0f} to", run.log.text)
    assert f"adds up to {given:,.0f}. The map also holds {added:,.0f}" in run.report


@pytest.mark.parametrize("tool", ["localclusters", "autocorrelation"])
def test_a_smoothed_field_is_clustered_by_construction(tool):
    layer = make_layer(SQUARES, v=VALUES, ear_mean=VALUES, ear_resid=VALUES)
    for field, is_warned in (("ear_mean", True), ("ear_resid", False), ("v", False)):
        assert ("by construction" in Run(tool, INPUT=layer, FIELD=field).log.text) == is_warned


@pytest.mark.slow
def test_the_downscaling_tutorial_owns_up_to_its_small_gain():
    run = Run("downscale", INPUT=data("boston_towns.gpkg"), FIELD="CMEDV", OUTPUT_REPORT=NEW)
    assert "hardly beats the overall mean" in run.report
