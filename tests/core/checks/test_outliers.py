"""Outliers are flagged and kept at their own places; hot spots, skewed data and clean data are left alone."""

from functools import partial

import numpy as np
import pytest
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.checks.outliers.judging import find_extremes
from ear_spatial.ear_plugin.checks.outliers.spikes import spikes_in_time
from ear_spatial.ear_plugin.domains.areas.domain import AreaDomain
from ear_spatial.ear_plugin.fitting.domain import Model
from ear_spatial.ear_plugin.graphs.rings import grid_rings
from ear_spatial.ear_plugin.model.observations import Observations
from ear_spatial.ear_plugin.model.terms import Field
from ear_spatial.ear_plugin.progress import QUIET
from shapely.geometry import LineString, box
from simulation import clouds, ear_grid, matern_points, rms, trend_stack, triangulation

QUICK = ear.Settings("quick")
GRAPH = triangulation(np.random.default_rng(0), 100)
krige = partial(ear.krige_points, anisotropy=False, settings=QUICK)
smooth = partial(ear.smooth_areas, graph=GRAPH, settings=QUICK)


def acidity(seed, count=100, noise=0.1):
    rng = np.random.default_rng(seed)
    points, field = matern_points(rng, count, 0.5)
    return points, 7 + 0.5 * field + noise * rng.standard_normal(count)


def incomes(seed):
    rng = np.random.default_rng(seed)
    return 55000 + intrinsic_field(rng, GRAPH, 5000, 1.5) + 2000 * rng.standard_normal(100)


def replaced(values, rows, new):
    changed = np.array(values, dtype=float)
    changed.flat[rows] = new
    return changed


def kinds(fit):
    return {one.index: one.kind for one in fit.extremes}


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "transform"), [(10, "none"), (0.1, "none"), (-1, "auto"), (1000, "log")])
def test_a_typo_is_named_and_leaves_the_map_elsewhere_as_if_it_were_missing(factor, transform):
    points, values = acidity(1)
    wrong = krige(points, replaced(values, 7, factor * values[7]), transform=transform, output_checks=True)
    without = krige(points, replaced(values, 7, np.nan), transform=transform)
    assert (
        kinds(wrong.fit) == {7: "outlier"}
        and f"index 7 is {factor * values[7]:.10g}" in wrong.fit.warnings[0]
    )
    assert wrong.fit.extremes[0].predicted == pytest.approx(values[7], abs=0.6)
    others = np.delete(points, 7, axis=0)
    np.testing.assert_allclose(wrong.predict(others).mean, without.predict(others).mean, atol=0.03)
    checks = wrong.fit.value_checks
    assert np.flatnonzero(checks.is_outlier).tolist() == [7] == np.flatnonzero(np.abs(checks.z) > 5).tolist()


@pytest.mark.parametrize("rows", [[3], [3, *GRAPH.weights[3].indices], list(range(0, 100, 3))])
def test_codes_go_however_many_lie_together(rows):
    values = replaced(replaced(incomes(1), rows, -666666666), 50, -999999999)
    found = smooth(values)
    assert set(kinds(found.fit)) == {*rows, 50} and "real value" not in "".join(found.fit.warnings)
    np.testing.assert_allclose(
        found.prediction.mean, smooth(np.where(values < 0, np.nan, values)).prediction.mean
    )


@pytest.mark.slow
def test_a_gross_value_does_not_hide_a_lesser_one():
    points, values = acidity(2)
    assert kinds(krige(points, replaced(values, [7, 40], [7000, values[40] - 3])).fit) == {
        7: "outlier",
        40: "outlier",
    }


@pytest.mark.slow
def test_the_model_sees_what_a_covariate_hides_from_the_neighbours():
    (points, values), x = acidity(3), np.random.default_rng(0).standard_normal(100)
    assert kinds(krige(points, replaced(values, 7, values[7] + 4) + 5 * x - 20, covariates={"x": x}).fit) == {
        7: "outlier"
    }


@pytest.mark.slow
def test_trusted_values_and_plain_kriging_keep_everything():
    points, values = acidity(1)
    values[7] *= 10
    fixed = ear.Settings(priors="theta = 2; range = 0.5; spatial_sd = 0.5; noise_sd = 0.1")
    for kriging in (krige(points, values, outliers="trust"), krige(points, values, settings=fixed)):
        assert not kriging.fit.extremes and kriging.fit.facts["Data"] == "100 values"


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3])
def test_a_plume_keeps_its_peak(size):
    points, values = acidity(4)
    rows = np.argsort(np.hypot(*(points - points[7]).T))[:size]
    values[rows] += [300, 120, 40][:size]
    found, trusted = (krige(points, values, outliers=choice) for choice in ("auto", "trust"))
    assert set(kinds(found.fit).values()) == {"hot spot"} and "hot or cold spot" in found.fit.warnings[0]
    mapped, plain = found.predict(points).mean, trusted.predict(points).mean
    np.testing.assert_allclose(np.delete(mapped, rows), np.delete(plain, rows))
    assert np.all(np.abs(mapped - values)[rows] <= np.abs(plain - values)[rows] + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [lambda x: x, lambda x: np.exp((x - 55000) / 3000)])
def test_under_one_clean_simulation_in_twenty_names_an_outlier(skew):
    """This is the screening alone, which is quick. ``benchmarks/measurements.py`` runs whole fits."""
    areas = AreaDomain(GRAPH, "intrinsic_ear", QUIET)
    models = (
        Model(Observations.gaussian(skew(incomes(seed)), "none", "auto"), [Field("intrinsic_ear")], areas)
        for seed in range(100)
    )
    assert sum(bool(find_extremes(model, QUICK)) for model in models) < 5


def test_checks_are_the_leave_one_out_predictions():
    settings = ear.Settings(priors="theta = 1.5; spatial_sd = 5000; noise_sd = 2000")
    values = incomes(2)
    checks = smooth(values, settings=settings, output_checks=True).fit.value_checks
    hidden = smooth(replaced(values, 5, np.nan), settings=settings, uncertainty="observation").prediction
    assert checks.predicted[5] == pytest.approx(hidden.mean[5], rel=1e-6)
    assert checks.z[5] == pytest.approx((values[5] - hidden.mean[5]) / hidden.sd[5], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "hurdle_poisson"])
def test_a_wild_count(family):
    rng = np.random.default_rng(5)
    exposure = rng.uniform(500, 2000, 100)
    counts = rng.poisson(exposure * incomes(3) / 55000 / 100) * (
        rng.random(100) > 0.2 * family.startswith("hurdle")
    )
    found = smooth(replaced(counts, 7, 1200), family=family, exposure=exposure, output_checks=True)
    fit, rates = found.fit, found.prediction.mean
    assert kinds(fit) == {7: "outlier"} and 3 < fit.extremes[0].predicted < 30
    assert (
        1.1 > rates[7] / (1200 / exposure[7]) > (0.5 if family == "hurdle_poisson" else 0.9)
        and np.delete(rates, 7).max() < 0.02
    )
    assert fit.value_checks.z[7] > 5 and 0.7 < np.delete(fit.value_checks.z, 7).std() < 1.3


def test_a_tiny_exposure_is_named_but_kept():
    counts = np.random.default_rng(6).poisson(20, 100)
    fit = smooth(counts, family="poisson", exposure=replaced(np.full(100, 4000), 7, 10)).fit
    assert kinds(fit) == {7: "exposure"} and "100 values" in fit.facts["Data"]


@pytest.mark.slow
def test_spikes_in_a_raster_in_any_tile():
    rng = np.random.default_rng(7)
    clean = 7 + ear_grid(rng, (64, 64)) / 2 + 0.1 * rng.standard_normal((64, 64))
    spiky = replaced(clean, [0, 31 * 64 + 32], [-9999, 70])
    found, expected = (ear.smooth_raster(x, settings=QUICK) for x in (spiky, clean))
    assert kinds(found.fit) == {0: "code", 31 * 64 + 32: "outlier"}
    assert "row 31, column 32 is 70" in found.fit.warnings[0] and not expected.fit.extremes
    assert found.prediction.mean[31, 32] == 70 and found.prediction.exceedance(40)[31, 32] == 1
    assert np.abs(np.delete(found.prediction.mean - expected.prediction.mean, 31 * 64 + 32)).max() < 0.2
    # One cell in 4,096 misses by about 63.
    assert found.fit.validation.rmse == pytest.approx(63 / 64, rel=0.05)
    assert ear.smooth_raster(spiky, outliers="trust", settings=QUICK).prediction.mean.min() < 0


@pytest.mark.slow
def test_a_spike_keeps_its_cell_but_fills_no_gap_and_a_code_is_a_gap():
    rng = np.random.default_rng(8)
    truth = 7 + ear_grid(rng, (40, 40)) / 2
    values = np.where(clouds(rng, truth.shape, 0.2), np.nan, truth)
    values[20:23, 19:22], values[2:5, 2:5] = truth[20:23, 19:22], -9999
    values[21, 20], values[21, 21] = 70, np.nan
    settings = ear.Settings("quick", 1, "theta = 2; anisotropy_ratio = 1; anisotropy_angle = 0")
    found = ear.fill_gaps(values, settings=settings)
    assert found.prediction.mean[21, 20] == 70 and "9 cells hold -9999" in "".join(found.fit.warnings)
    assert np.abs(np.delete(found.prediction.mean - truth, 21 * 40 + 20)).max() < 1.5


@pytest.mark.slow
def test_a_spike_in_time_keeps_only_its_own_step_and_a_shared_event_stays():
    stack = 20 + trend_stack(np.random.default_rng(9), (5, 5), 10)[0]
    event, shapes = stack.copy(), "theta = 2; level_theta = 2; psi = 1; level_psi = 1; autocorrelation = 0.5"
    event[4, 1:3, 2] += 200
    trend = partial(
        ear.trend_raster, times=range(10), structure="separable", settings=ear.Settings("quick", 1, shapes)
    )
    found = trend(replaced(stack, 4 * 25 + 12, 200))
    assert kinds(found.fit) == {112: "outlier"} and "place 12 at time 4" in found.fit.warnings[0]
    assert found.series.mean.flat[112] == 200
    assert rms(np.delete(found.series.mean - stack, 112)) < 1 and not trend(event).fit.extremes


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_cliff_loses_no_value(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((150, 2))
    for low in (0 * points[:, 0], rng.normal(10, 0.3, 150)):
        values = np.where(points[:, 0] > 0.4, rng.normal(88, 0.3, 150), low)
        assert "outlier" not in kinds(krige(points, values).fit).values()


@pytest.mark.slow
def test_scattered_zeros_in_acidity_are_codes():
    points, values = acidity(5)
    assert kinds(krige(points, replaced(values, [3, 30, 60, 90], 0)).fit) == dict.fromkeys(
        [3, 30, 60, 90], "code"
    )


@pytest.mark.slow
def test_a_small_group_is_no_outlier():
    (points, values), labs = acidity(6), np.where(np.arange(100) < 6, 2, np.arange(100) % 2)
    assert not krige(points, values + 4 * (labs == 2), group_field=labs).fit.extremes


@pytest.mark.slow
def test_a_typo_among_nine_and_a_code_in_a_covariate_are_named():
    points, values = acidity(7, 9)
    assert kinds(krige(points, replaced(values, 2, 58.8)).fit) == {2: "outlier"}
    x = replaced(np.random.default_rng(0).random(100), 4, -9999)
    assert "-9999 occurs 1 time(s) in the covariate x" in "".join(
        smooth(incomes(1), covariates={"x": x}).fit.warnings
    )


@pytest.mark.parametrize("times", [[4, 6], [8, 9]])
def test_two_spikes_in_a_series_do_not_hide_each_other(times):
    stack = 20 + trend_stack(np.random.default_rng(9), (5, 5), 12)[0].reshape(12, 25)
    stack[times, 12] *= 10
    sites, _ = spikes_in_time(stack, lambda places: np.hstack(grid_rings((5, 5), places)[:2]))
    assert sites.tolist() == [25 * time + 12 for time in times]


def test_a_lone_code_is_a_gap_to_fill():
    truth = 7 + ear_grid(np.random.default_rng(8), (30, 30)) / 2
    settings = ear.Settings("quick", 1, "theta = 2; anisotropy_ratio = 1; anisotropy_angle = 0")
    found = ear.fill_gaps(replaced(truth, [100, 500], [np.nan, -9999]), settings=settings)
    assert kinds(found.fit) == {500: "code"} and found.prediction.sd.flat[500] > 0
    assert found.prediction.mean.flat[500] == pytest.approx(truth.flat[500], abs=0.3)


@pytest.mark.parametrize(("value", "transform"), [(2e6, "auto"), (2e7, "log"), (-5e5, "auto"), (500, "log")])
def test_an_outlying_area_keeps_its_value_and_moves_no_other(value, transform):
    found = smooth(replaced(incomes(1), 7, value), transform=transform)
    without = smooth(replaced(incomes(1), 7, np.nan), transform=transform)
    lower, upper = found.prediction.interval()
    assert kinds(found.fit) == {7: "outlier"} and found.prediction.mean[7] == value
    assert lower[7] < value < upper[7] and (lower[7] > 0 or value < 0)
    assert found.prediction.exceedance((value + 55000) / 2)[7] == pytest.approx(float(value > 55000))
    np.testing.assert_allclose(np.delete(found.prediction.mean, 7), np.delete(without.prediction.mean, 7))


def test_the_error_counts_the_outliers_but_not_the_codes():
    values = replaced(incomes(1), [7, 50], [555000, -9999999])
    scores = smooth(values).fit.validation
    assert len(scores.observed) == 99 and scores.outlier_count == 1
    assert scores.rmse == pytest.approx(500000 / np.sqrt(99), rel=0.05) and scores.ordinary.rmse < 5000


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "transform"), [(10, "none"), (1000, "log"), (-1, "auto")])
def test_near_an_outlying_point_the_value_may_be_real(factor, transform):
    points, values = acidity(1)
    value = factor * values[7]
    found = krige(points, replaced(values, 7, value), transform=transform)
    without = krige(points, replaced(values, 7, np.nan), transform=transform)
    nearest = np.sort(np.hypot(*(points - points[7]).T))[1]
    targets = points[7] + np.outer([0, 0.1, 0.25, 0.4, 0.51], [nearest, 0])
    near, field = found.predict(targets), without.predict(targets)
    assert near.exceedance((value + values[7]) / 2)[0] == pytest.approx(0.5)
    assert near.quantile(0.975 if factor > 0 else 0.025)[0] == pytest.approx(value)
    assert np.all(np.diff(near.sd) < 0) and near.sd[1] > 10 * field.sd[1]
    assert near.mean[-1] == pytest.approx(field.mean[-1], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "hurdle_poisson"])
def test_the_figures_near_an_outlier_are_those_of_its_realisations(family):
    points, values = acidity(1)
    if family != "gaussian":
        values = np.random.default_rng(0).poisson(np.exp(values - 4)) * (np.arange(100) % 5 > 0) ** (
            family != "poisson"
        )
    kriging = krige(points, replaced(values, 7, 5000), family=family)
    nearest = np.sort(np.hypot(*(points - points[7]).T))[1]
    targets = points[7] + np.outer([0.05, 0.3], [nearest, 0])
    found, draws = kriging.predict(targets), kriging.simulate(targets, 4000)
    # Four standard errors of 4,000 draws.
    assert np.all(np.abs(draws.mean(axis=0) - found.mean) < 0.065 * found.sd)
    np.testing.assert_allclose(draws.std(axis=0), found.sd, rtol=0.1)
    np.testing.assert_allclose((draws > found.quantile(0.8)).mean(axis=0), 0.2, atol=0.04)
    np.testing.assert_allclose((draws > 100).mean(axis=0), found.exceedance(100), atol=0.035)
    means, shares = kriging.summarise(targets[:1], [0], threshold=2000)
    assert shares.mean[0] == pytest.approx(0.5, abs=0.08) and means.sd[0] > 1000


@pytest.mark.slow
def test_an_outlier_does_not_reach_across_a_barrier():
    points, values = acidity(1, 60)
    points = np.vstack([points[np.hypot(*(points - 0.5).T) > 0.15], [0.49, 0.5]])
    values = np.append(np.full(len(points) - 1, 7.0) + values[: len(points) - 1] / 50, 70)
    kriging = krige(points, values, barriers=[LineString([(0.5, 0.2), (0.5, 0.8)])], mesh_size=0.1)
    own_side, other_side = kriging.predict([[0.47, 0.5], [0.51, 0.5]]).exceedance(20)
    assert own_side == pytest.approx(0.5) and other_side < 1e-6


@pytest.mark.slow
def test_a_flood_at_a_station_keeps_its_time_step_and_may_be_real_nearby():
    rng = np.random.default_rng(9)
    stack, points = 20 + trend_stack(rng, (4, 4), 10)[0].reshape(10, 16), rng.random((16, 2))
    kriging = ear.trend_points(
        points, replaced(stack, 4 * 16 + 5, 200), range(10), anisotropy=False, settings=QUICK
    )
    series = kriging.predict([points[5], points[5] + 0.002, points[6]]).series
    assert kinds(kriging.fit) == {69: "outlier"} and series.mean[4, 0] == 200
    np.testing.assert_allclose(series.exceedance(100)[4], [1, 0.5, 0], atol=1e-6)
    assert np.delete(series.mean, 4, axis=0).max() < 25


def test_two_outlying_areas_side_by_side_are_counted_once():
    values = incomes(0)
    pair = [7, GRAPH.weights[7].indices[0]]
    values[pair] = 2e6, 1.2e6
    found = smooth(values)
    assert kinds(found.fit) == dict.fromkeys(pair, "outlier") and found.fit.checks_passed
    assert found.prediction.mean.sum() == pytest.approx(values.sum(), rel=1e-3)


@pytest.mark.parametrize("text, ends", [("300-900", (300, 900)), ("<1", (0, 1)), (">500", (500, 945))])
def test_a_censored_outlier_keeps_its_range(text, ends):
    values = (incomes(0) / 1000).round(2).astype(str)
    values[7] = text
    lower, upper = smooth(values).prediction.interval()
    np.testing.assert_allclose([lower[7], upper[7]], ends, rtol=0.02, atol=0.01)


@pytest.mark.slow
def test_a_gamma_outlier_has_the_ordinary_noise_and_a_hurdle_one_was_present():
    rng = np.random.default_rng(0)
    values = replaced(10 * rng.gamma(25, 1 / 25, 100), 7, 2000)
    assert smooth(values, family="gamma").prediction.sd[7] == pytest.approx(10 / 5, rel=0.3)
    parts = smooth(replaced(values, slice(10, 40), 0), family="hurdle_gamma").prediction.components
    assert (parts["presence"][7], parts["abundance"][7]) == (1, 2000)


@pytest.mark.slow
def test_shares_have_the_same_outliers_in_percent():
    shares = replaced(np.random.default_rng(0).beta(30, 200, 100), 7, 0.9)
    (plain,), (percent,) = (smooth(shares * unit, family="beta").fit.extremes for unit in (1, 100))
    assert (percent.index, percent.value) == (7, 90) and percent.predicted == pytest.approx(
        100 * plain.predicted
    )


@pytest.mark.slow
@pytest.mark.parametrize("count, family", [(240, "gaussian"), (1600, "gaussian"), (1600, "poisson")])
def test_a_survey_flags_its_outlier_and_is_scored_on_its_own_values(count, family):
    """The first is fitted place by place, and the others are pooled."""
    rng = np.random.default_rng(0)
    points, places = rng.random((count, 2)), np.arange(count)
    means = 25 + 3 * np.sin(3 * points[:, 0])
    values = np.full((6, count), np.nan)
    values[places % 6, places] = rng.poisson(means)
    values[4, 100] = 500
    kriging = ear.trend_points(points, values, range(6), family=family, anisotropy=False, settings=QUICK)
    assert kinds(kriging.fit) == {4 * count + 100: "outlier"}
    assert kriging.predict(points[[100]]).series.exceedance(100)[4, 0] >= 0.5
    # The noise has the SD √27. An RMSE from 240 values has a standard error of under 5%.
    validation = kriging.fit.validation
    assert validation.ordinary.rmse == pytest.approx(27**0.5, rel=0.15) and validation.ordinary.coverage > 0.9
    assert validation.rmse == pytest.approx(np.sqrt(27 + 473**2 / count), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("value", [500, -50])
def test_a_downscaled_outlier_holds_in_its_polygon_and_fails_no_check(value):
    squares = [box(x, y, x + 1, y + 1) for x in range(8) for y in range(8)]
    values = replaced(20 + 3 * ear_grid(np.random.default_rng(0), (8, 8), 4).ravel(), 27, value)
    found = ear.downscale(squares, values, targets=squares[27:28], pixel_size=0.5, settings=QUICK)
    assert found.targets.mean[0] == pytest.approx(value) and found.fit.checks_passed
