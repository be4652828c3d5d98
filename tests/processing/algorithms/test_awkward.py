"""Plausible data at the edge of the models, with the default priors."""

import numpy as np
import pytest
from ear_spatial.ear_plugin.text.times import TimeAxis
from simulation import rms
from toolbox import PLACES, POINTS, SQUARES, VALUES, Run, make_layer, make_raster, square

pytestmark = pytest.mark.usefixtures("plugin")
SMALL = {"FIELD": "v", "PIXEL_SIZE": 40, "ANISOTROPY": False}


@pytest.mark.slow
def test_joint_draws_of_a_smooth_field():
    values = np.sin(PLACES[:, 0] / 200) + 0.1 * np.random.default_rng(0).standard_normal(36)
    run = Run(
        "krigepoints",
        INPUT=make_layer(POINTS, v=values),
        REALISATIONS=8,
        REGIONS=make_layer([square(0, 0, 300)]),
        **SMALL,
    )
    assert (
        rms(run.raster("OUTPUT_REALISATIONS") - run.raster()) < 0.25
        and 0.5 < run.column(key="OUTPUT_REGIONS")[0] < 0.75
    )


@pytest.mark.slow
@pytest.mark.parametrize("surface", [lambda x, y: x + y, lambda x, y: np.sin(x / 5) + np.cos(y / 7)])
def test_filling_a_surface_with_no_noise(tmp_path, surface):
    truth = surface(*np.indices((16, 16), dtype=float))
    given = truth.copy()
    given[6:10, 6:10] = np.nan
    run = Run("fillgaps", INPUT=make_raster(tmp_path / "in.tif", given), SCALES=1)
    np.testing.assert_allclose(run.raster(), truth, atol=0.02 * truth.std())


@pytest.mark.parametrize("transform", [1, 2])
def test_a_tiny_value_with_a_large_standard_error(transform):
    layer = make_layer(SQUARES, v=[0.01, *(VALUES[1:] / 4).tolist()], se=[1.0] * 36)
    surface, new = (
        Run("smoothareas", INPUT=layer, FIELD="v", STANDARD_ERROR="se", TRANSFORM=transform, UNCERTAINTY=n)
        for n in (0, 1)
    )
    assert new.column().max() < 7 and np.array_equal(new.column(), surface.column())
    np.testing.assert_allclose(new.column("ear_sd") ** 2, surface.column("ear_sd") ** 2 + 1)


@pytest.mark.slow
def test_straight_lines_in_fields_that_cross_a_century(tmp_path):
    slopes = 0.1 + PLACES[:, 0] / 3000
    columns = {f"pop{year % 100:02}": VALUES + (year - 1980) * slopes for year in (1980, 1990, 2000, 2010)}
    layer = make_layer(SQUARES, fid=range(100, 136), same1=VALUES, same2=VALUES, same3=VALUES, **columns)
    paths = {key: str(tmp_path / f"{key}.gpkg") for key in ("OUTPUT", "OUTPUT_SERIES")}
    run = Run("spacetimeareas", INPUT=layer, ID_FIELD="fid", WIDE_FIELDS=list(columns), **paths)
    np.testing.assert_allclose(run.column("ear_trend"), slopes, atol=1e-3)
    assert run.cells("fid") * 4 == run.cells("src_fid", "OUTPUT_SERIES") == [*range(100, 136)] * 4
    still = Run("spacetimeareas", INPUT=layer, ID_FIELD="fid", WIDE_FIELDS=["same1", "same2", "same3"])
    assert "No place changes" in still.log.text and np.abs(still.column("ear_trend")).max() < 0.01


@pytest.mark.parametrize(
    "names, labels",
    [
        ("v202011 v202012 v202101", "2020-11-01 2020-12-01 2021-01-01"),
        ("A2020361 A2021001 A2021009", "2020-12-26 2021-01-01 2021-01-09"),
        ("y2010_11 y2011_12 y2012_13", "2010 2011 2012"),
        ("m2011_10 m2011_11 m2011_12", "2011-10-01 2011-11-01 2011-12-01"),
        ("week01 week02 week12", "1 2 12"),
    ],
)
def test_times_in_names(names, labels):
    axis, times = TimeAxis.from_names(names.split())
    assert [axis.label(time) for time in times] == labels.split()


def test_a_mean_far_above_the_data_is_a_warning():
    run = Run(
        "smoothareas",
        INPUT=make_layer(SQUARES[:5], v=[1.0, 25, 300, 7000, 4]),
        FIELD="v",
        TRANSFORM=1,
        UNCERTAINTY=1,
    )
    assert "pull the mean up" in run.log.text and not run["CHECKS_PASSED"]


@pytest.mark.slow
def test_copied_rows_count_once():
    once, twice = (
        Run("krigepoints", INPUT=make_layer(POINTS * n, v=np.tile(VALUES, n)), **SMALL) for n in (1, 2)
    )
    assert (
        np.array_equal(once.raster("OUTPUT_SD"), twice.raster("OUTPUT_SD"))
        and "36 row(s) are exact copies" in twice.log.text
    )


@pytest.mark.slow
def test_a_target_uses_its_own_exposure():
    targets = make_layer([POINTS[0]] * 2, n=[10.0, 1e5])
    run = Run(
        "krigepoints",
        INPUT=make_layer(POINTS, v=VALUES.round(), n=[1000.0] * 36),
        FAMILY=1,
        EXPOSURE="n",
        TARGETS=targets,
        **SMALL,
    )
    few, many = run.column("ear_sd", "OUTPUT_TARGETS")
    assert few > 10 * many
