"""Covariates beyond their sampled range: a line carries on, nothing explodes, and the user is told."""

import numpy as np
import pytest
from clean_data import failed_checks
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.likelihoods.links import IDENTITY, LogLink, PowerLink
from ear_spatial.ear_plugin.model.extrapolation import safe_reach
from hypothesis import given
from hypothesis import strategies as st
from shapely.geometry import box
from simulation import ear_grid, matern_points, trend_stack, triangulation

QUICK = ear.Settings("quick")
RNG = np.random.default_rng(0)
POINTS, FIELD = matern_points(RNG, 80, 0.5)
HEIGHT = RNG.uniform(0, 800, 80)
NOISE = 0.2 * RNG.standard_normal(80)
SKEWED = np.exp(1 + HEIGHT / 400 + 0.3 * FIELD + NOISE)
MIDDLE = np.full((3, 2), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["none", "auto"])
def test_temperature_goes_on_falling_above_the_highest_station(transform):
    temperature = 28 - 0.0065 * HEIGHT + 0.3 * FIELD + NOISE
    kriging = ear.krige_points(
        POINTS, temperature, covariates={"z": HEIGHT}, transform=transform, settings=QUICK
    )
    found = kriging.predict(MIDDLE, covariates={"z": [400, 1500, 3000]})
    np.testing.assert_allclose(found.mean - found.mean[0], [0, -7.15, -16.9], atol=1)
    assert found.sd[0] < found.sd[1] < found.sd[2] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"transform": "log"}, {"transform": "log", "curved_effects": True}, {"family": "gamma"}]
)
def test_an_effect_on_a_log_scale_is_held_level_far_beyond_the_samples(options):
    kriging = ear.krige_points(POINTS, SKEWED, covariates={"z": HEIGHT}, settings=QUICK, **options)
    covariates = {"z": [800, 30000, 1e9]}
    found = kriging.predict(MIDDLE, covariates=covariates, uncertainty="surface")
    assert found.mean[0] < found.mean[1] < 10 * SKEWED.max() and found.mean[2] == pytest.approx(found.mean[1])
    assert found.sd[1] / found.mean[1] > 3 * found.sd[0] / found.mean[0]
    draws = kriging.simulate(MIDDLE, 2000, covariates=covariates, uncertainty="surface")
    np.testing.assert_allclose(np.median(draws, axis=0), found.quantile(0.5), rtol=0.15)
    np.testing.assert_allclose(np.quantile(draws, 0.9, axis=0), found.quantile(0.9), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "values, options",
    [
        ((10 - HEIGHT / 90 + NOISE) ** 2, {"transform": "sqrt"}),
        (1 / SKEWED, {"transform": "log"}),
        (1.0 * (HEIGHT + 400 * NOISE < 400), {"family": "binary"}),
    ],
)
def test_a_falling_effect_does_not_turn_round(values, options):
    kriging = ear.krige_points(POINTS, values, covariates={"z": HEIGHT}, settings=QUICK, **options)
    heights = np.linspace(800, 4000, 9)
    means = kriging.predict(np.full((9, 2), 0.5), covariates={"z": heights}).mean
    assert means.argmax() == 0


@pytest.mark.slow
def test_a_hurdle_limits_the_abundance_by_the_range_where_it_is_present():
    amounts = (HEIGHT < 300) * np.exp(HEIGHT / 100 + NOISE)
    kriging = ear.krige_points(
        POINTS, amounts, covariates={"z": HEIGHT}, family="hurdle_gamma", settings=QUICK
    )
    found = kriging.predict(MIDDLE, covariates={"z": [800, 1600, 4000]})
    assert found.components["abundance"].max() < 10 * amounts.max() and found.mean.max() < amounts.mean()


def test_plain_kriging_extrapolates_without_limit():
    fixed = ear.Settings(priors="theta = 2; range = 0.5; spatial_sd = 1; noise_sd = 0.2")
    kriging = ear.krige_points(
        POINTS, HEIGHT + FIELD, covariates={"z": HEIGHT}, anisotropy=False, settings=fixed
    )
    assert kriging.predict(MIDDLE[:1], covariates={"z": [1e5]}).mean[0] == pytest.approx(1e5, rel=0.01)
    assert kriging.fit.extrapolation({"z": [1e5]})[0] > 1000


@pytest.mark.slow
def test_the_index_is_zero_within_the_range_and_one_a_tenth_beyond_it():
    classes = np.arange(80) % 3
    fit = ear.krige_points(
        POINTS, SKEWED, covariates={"z": HEIGHT}, class_rasters={"c": classes}, trend="linear", settings=QUICK
    ).fit
    low, high, width = HEIGHT.min(), HEIGHT.max(), np.ptp(HEIGHT)
    heights = [[low, high, np.nan], [400, high + 0.1 * width, low - width]]
    np.testing.assert_allclose(fit.extrapolation({"z": heights}), [[0, 0, np.nan], [0, 1, 10]])
    with pytest.raises(ear.InputError, match="uses the covariate z"):
        fit.extrapolation({"c": [1]})


@pytest.mark.parametrize("options", [{"transform": "log"}, {"family": "poisson"}])
def test_an_area_with_no_value_and_a_far_covariate(options):
    values, height = np.append(SKEWED.round()[:-1], np.nan), np.append(HEIGHT[:-1], 30000)
    graph = triangulation(np.random.default_rng(1), 80)
    found = ear.smooth_areas(values, graph, covariates={"z": height}, settings=QUICK, **options)
    assert np.nanmax(values) < found.prediction.mean[-1] < 20 * np.nanmax(values)
    assert "Extrapolation" in failed_checks(found.fit) and "range: z (sampled" in found.fit.warnings[-1]


def test_a_gap_with_a_far_covariate():
    rng = np.random.default_rng(2)
    height = rng.uniform(0, 800, (20, 20))
    values = np.exp(height / 400 + 0.3 * ear_grid(rng, (20, 20)))
    values[:4], height[:2] = np.nan, 30000
    found = ear.fill_gaps(values, covariates={"z": height}, transform="log", settings=QUICK)
    assert found.prediction.mean.max() < 20 * np.nanmax(values)
    assert "For 50% of the estimates" in found.fit.warnings[-1]


@pytest.mark.slow
def test_a_place_between_stations_with_a_far_covariate():
    values = np.exp(
        HEIGHT[:16] / 400 + 0.1 * trend_stack(np.random.default_rng(3), (4, 4), 6)[0].reshape(6, 16)
    )
    kriging = ear.trend_points(
        POINTS[:16],
        values,
        range(6),
        covariates={"z": HEIGHT[:16]},
        transform="log",
        anisotropy=False,
        settings=QUICK,
    )
    assert kriging.predict(MIDDLE[:1], covariates={"z": [30000]}).series.mean.max() < 50 * values.max()


@pytest.mark.slow
def test_a_polygon_with_no_value_and_a_far_covariate():
    squares = [box(x, y, x + 1, y + 1) for x in range(5) for y in range(5)]
    height = np.append(HEIGHT[:24], 30000)
    raster = (np.rot90(height.reshape(5, 5)), (0, 0, 5, 5))
    values = np.append(SKEWED[:24], np.nan)
    found = ear.downscale(squares, values, covariate_rasters={"z": raster}, transform="log", settings=QUICK)
    assert found.surface.mean.max() < 50 * np.nanmax(values)
    assert "For 4% of the estimates" in found.fit.warnings[-1]


@given(st.floats(1e-3, 1e3), st.floats(1.01, 1e3), st.sampled_from([IDENTITY, PowerLink(0.5), LogLink()]))
def test_at_its_reach_an_effect_that_explains_everything_adds_five_ranges(lowest, ratio, link):
    highest = lowest * ratio
    bottom, top = link.to_latent(np.array([lowest, highest]))
    reached = link.to_data(top + safe_reach(link, lowest, highest) * (top - bottom))
    assert reached == pytest.approx(highest + 5 * (highest - lowest), rel=1e-6)
