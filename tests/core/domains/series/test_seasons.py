"""Cycles, shared walks, coasts, wide gaps and surveys, beside dense computations."""

from functools import partial

import calibration
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.series import completion, lattice, multilevel, smoothing, surveys
from ear_spatial.ear_plugin.domains.series import place_covariance as own
from ear_spatial.ear_plugin.domains.series import record as over_time
from ear_spatial.ear_plugin.domains.series.cycles import find_cycles
from ear_spatial.ear_plugin.domains.series.time_steps import Cycle, TimeSteps
from ear_spatial.ear_plugin.domains.series.trends import amplitude_and_peak
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulation import clouds, dense_posterior, ear_grid, matrix_power, rms, seasonal_stack, trend_stack

TIMES = np.array([0.0, 1, 2, 4, 5, 6, 7, 9, 10, 11, 12, 14])
COMMON = (
    "level_spatial_sd = 1; spatial_sd = 0.5; noise_sd = 0.3; autocorrelation = 0.6; trend_spatial_sd = 0.1"
)
FLAT = "; intercept ~ normal(0, 1e9); trend ~ normal(0, 1e9)"
ON_LATTICE = (
    "; common_sd = 0.2; level_theta = 2; theta = 1.2; trend_theta = 1.5; psi = 1; level_psi = 1; "
    "trend_psi = 1"
)
SEASON = "; season_spatial_sd = 0.4; season_decay = 1.5"
CYCLE = Cycle("given", 5.0, 2)


def dense(fields, values, cycle_sd, order, walk_sd=0.7, later=(15.0, 16.0)):
    """The series, then the slope. ``fields`` are the covariances of level, slope, departures and waves."""
    times, ones = np.append(TIMES, later), np.ones(fields[0].shape)
    lines, waves = np.column_stack([times**0, times - 7]), CYCLE.waves(times)
    walk = np.zeros((len(times),) * 2)
    if order == 1:
        walk = np.minimum.outer(times, times)
    elif order == 2:
        ramps = (
            np.maximum(times[:, None] - TIMES[1:], 0) ** 2
            * np.append(TIMES[2:] - TIMES[:-2], TIMES[-1] - TIMES[-2])
            / 2
        )
        walk = np.sqrt(ramps) @ np.sqrt(ramps).T + np.diag(np.maximum(times - TIMES[-1], 0) ** 3 / 3)
    if order:
        anchored = np.eye(len(times))
        anchored[:, :12] -= lines[:, :order] @ np.linalg.pinv(lines[:12, :order])
        walk = anchored @ walk @ anchored.T
        walk *= walk_sd**2 / walk.diagonal()[:12].mean()
    padded = partial(np.pad, pad_width=(0, 1))
    level, slope = np.append(lines[:, 0], 0), np.append(lines[:, 1], 1)
    patterns = [np.outer(level, level), np.outer(slope, slope), padded(0.6 ** np.abs(times[:, None] - times))]
    patterns += [
        padded(waves * [1, 1, 0.125, 0.125] @ waves.T),
        padded(walk + cycle_sd**2 * waves * [1, 1, 0.25, 0.25] @ waves.T),
    ]
    covariance = sum(np.kron(pattern, field) for pattern, field in zip(patterns, [*fields, ones]))
    seen = np.full((len(level), len(ones)), np.nan)
    seen[:12, : values.shape[1]] = values
    design = np.repeat(np.column_stack([level, slope]), len(ones), axis=0)
    return np.reshape(dense_posterior(covariance, design, seen.ravel(), 0.09), (2, -1, len(ones)))


def lattice_fields(graph):
    shapes = [matrix_power(graph.laplacian().toarray(), -theta) for theta in (2, 1.5, 1.2, 2)]
    return [
        sd**2 * x / x.diagonal().mean() + shared
        for sd, x, shared in zip((1, 0.1, 0.5, 0.4), shapes, (0, 0, 0.04, 0))
    ]


def assert_equal(found, expected, inside=slice(None)):
    for part, moments in ((found.series, expected[:, :-1]), (found.trend, expected[:, -1:])):
        flat = np.reshape([part.mean, part.sd**2], (2, len(moments[0]), -1))[..., inside]
        np.testing.assert_allclose(flat, moments, atol=2e-6)


def cycle_sd(values):
    return 3 * np.nanstd(values - np.nanmean(values, axis=0))


@pytest.fixture
def two_harmonics(monkeypatch):
    monkeypatch.setattr(over_time, "find_cycles", lambda *_: (CYCLE,))


def noise(size, gaps):
    values = np.random.default_rng(0).standard_normal((12, size))
    values.ravel()[: 7 * gaps : 7] = np.nan
    return values


@pytest.mark.usefixtures("two_harmonics")
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("gaps", [0, 15])
@pytest.mark.parametrize("where", ["areas", "grid", "coast"])
def test_cycles_and_walks_equal_the_dense_computation(order, gaps, where):
    inside = np.ones(12, dtype=bool) if where != "coast" else ~np.isin(np.arange(12), [0, 1, 6])
    graph = (
        calibration.SMALL_GRAPH
        if where == "areas"
        else ear.Graph.from_grid((3, 4)).subgraph(np.flatnonzero(inside))
    )
    values, priors = (
        np.where(inside, noise(12, gaps), np.nan),
        COMMON + FLAT + ON_LATTICE + SEASON + "; walk_sd = 0.7" * bool(order),
    )
    options = {
        "structure": ["varying", "walk", "smooth"][order],
        "forecast": 2,
        "settings": ear.Settings("quick", priors=priors),
    }
    found = (
        ear.trend_areas(values, TIMES, graph, **options)
        if where == "areas"
        else ear.trend_raster(values.reshape(12, 3, 4), TIMES, **options)
    )
    assert_equal(
        found, dense(lattice_fields(graph), values[:, inside], cycle_sd(values[:, inside]), order), inside
    )
    assert np.array_equal(np.isnan(found.amplitude).ravel(), ~inside)


@pytest.mark.usefixtures("two_harmonics")
def test_stations_with_a_cycle_and_a_walk_equal_the_dense_computation():
    points, values = np.random.default_rng(1).random((11, 2)), noise(8, 10)
    own = (
        "; range = 0.5; theta = 2; site_level_sd = 0.4; site_departure_sd = 0.1; site_season_sd = 0.2; "
        "walk_sd = 0.7"
    )
    options = {"anisotropy": False, "forecast": 2, "uncertainty": "surface", "structure": "walk"}
    kriging = ear.trend_points(
        points[:8],
        values,
        TIMES,
        **options,
        settings=ear.Settings("quick", priors=COMMON + FLAT + SEASON + own),
    )
    cells = kriging._lattice.cells(points)
    shape = kriging._stations.model.at({"spatial_sd": 1, "range": 0.5, "theta": 2}).between(cells, cells)
    fields = [
        field**2 * shape + site**2 * np.eye(11)
        for field, site in ((1, 0.4), (0.1, 0), (0.5, 0.1), (0.4, 0.2))
    ]
    assert_equal(kriging.predict(points), dense(fields, values, cycle_sd(values), 1))


@pytest.mark.usefixtures("two_harmonics")
@pytest.mark.parametrize("gaps", [0, 15])
def test_the_likelihood_and_the_values_left_out(gaps):
    values, graph = noise(12, gaps), calibration.SMALL_GRAPH
    priors = COMMON + ON_LATTICE + SEASON + "; intercept = 0; trend = 0"
    fit = ear.trend_areas(values, TIMES, graph, settings=ear.Settings(priors=priors, inference="ml")).fit
    waves, seen, fields = CYCLE.waves(TIMES), ~np.isnan(values.ravel()), lattice_fields(graph)
    patterns = [
        np.ones((12, 12)),
        np.outer(TIMES - 7, TIMES - 7),
        0.6 ** np.abs(TIMES[:, None] - TIMES),
        waves * [1, 1, 0.125, 0.125] @ waves.T,
    ]
    shared = np.kron(cycle_sd(values) ** 2 * waves * [1, 1, 0.25, 0.25] @ waves.T, np.ones((12, 12)))
    covariance = (sum(map(np.kron, patterns, fields)) + shared + 0.09 * np.eye(144))[np.ix_(seen, seen)]
    assert float(fit.facts["Log likelihood"]) == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(values.ravel()[seen]), abs=2e-3
    )
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose(
        fit.validation.observed - fit.validation.predicted,
        precision @ values.ravel()[seen] / precision.diagonal(),
        atol=1e-5,
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.usefixtures("two_harmonics")
def test_a_factor_of_the_values_equals_one_of_the_gaps(family, monkeypatch):
    """But for the SDs, which are then simulated 300 times, and so have an error of 4% at most."""
    rng = np.random.default_rng(6)
    values = np.where(rng.random((12, 12)) < 0.3, rng.poisson(9, (12, 12)), np.nan)
    priors = ear.Settings(priors=COMMON + ON_LATTICE + SEASON + "; walk_sd = 0.7")
    trend = partial(ear.trend_areas, values, TIMES, calibration.SMALL_GRAPH, family=family, structure="walk")
    exact = trend(settings=priors)
    monkeypatch.setattr(completion, "MOST_DIRECT_ERRORS", 0)
    found = trend(settings=priors)
    np.testing.assert_allclose(found.trend.mean, exact.trend.mean, atol=1e-6)
    assert 0 < rms(np.log(found.trend.sd / exact.trend.sd)) < 0.05


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(0, 1000))
def test_the_sweep_inverts(size, seed):
    roots = np.random.default_rng(seed).standard_normal((3, size, size))
    matrices = roots @ roots.transpose(0, 2, 1) + np.eye(size)
    swept = matrices.transpose(1, 2, 0).copy()
    np.testing.assert_allclose(own._sweep(swept), np.linalg.slogdet(matrices)[1], atol=1e-10)
    np.testing.assert_allclose(swept.transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-10)


def test_a_walk_widens_as_its_order_says():
    first, second = (
        TimeSteps(TIMES - 7, 1.0, walk=order).path_to_come(np.array([107.0, 207])) for order in (1, 2)
    )
    assert first[1] / first[0] == pytest.approx(2) and second[1] / second[0] == pytest.approx(8, rel=0.02)


def test_the_size_and_the_peak():
    amplitude, peak = amplitude_and_peak(Cycle("given", 10.0, 1), np.array([[3, 0, -1.0], [4, -2, 0]]))
    np.testing.assert_allclose(
        [amplitude, peak], [[5, 2, 1], [10 * np.arctan2(4, 3) / 2 / np.pi, 7.5, 5]], rtol=1e-3
    )


def stack_of(steps, seed=0):
    return trend_stack(np.random.default_rng(seed), (5, 5), steps, 1 / steps)[0].reshape(steps, 25)


@pytest.mark.parametrize(
    ("unit", "step", "steps", "shape", "expected"),
    [
        ("year", 1 / 12, 60, lambda t: np.cos(2 * np.pi * t), [("yearly", 1)]),
        ("year", 1 / 12, 60, lambda t: np.cos(2 * np.pi * t) + np.sin(6 * np.pi * t) / 2, [("yearly", 3)]),
        ("year", 1 / 12, 60, lambda t: np.cos(2 * np.pi * t) * np.linspace(-1, 1, 25), [("yearly", 1)]),
        ("day", 1, 70, lambda t: 1.0 * (t % 7 > 4), [("weekly", 3)]),
        (
            "hour",
            1,
            700,
            lambda t: np.sin(np.pi * t / 12) + np.sin(np.pi * t / 84) / 2,
            [("daily", 1), ("weekly", 1)],
        ),
        ("year", 1, 60, lambda t: np.cos(2 * np.pi * t / 7), []),
        (None, 1, 70, lambda t: 1.0 * (t % 7 > 4), []),
    ],
)
def test_cycles_are_found_with_their_harmonics(unit, step, steps, shape, expected):
    times = step * np.arange(steps)
    found = find_cycles(stack_of(steps) + 2 * shape(times[:, None]), times, "auto", None, unit)
    assert [(one.name, one.harmonics) for one in found] == expected


@pytest.mark.slow
def test_data_with_no_cycle_get_none():
    """At the intended 1%, five or more in a hundred come up once in 300 tries."""
    times = np.arange(30) / 12
    found = [find_cycles(stack_of(30, seed), times, "auto", None, "year") for seed in range(100)]
    assert sum(map(bool, found)) < 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"season": "yearly"}, "plain numbers"),
        ({"season": "daily", "time_unit": "day"}, "two times"),
        ({"period": -1}, "above 0"),
    ],
)
def test_a_cycle_that_cannot_be_is_refused(options, words):
    with pytest.raises(ear.InputError, match=words):
        ear.trend_raster(stack_of(8).reshape(8, 5, 5), range(8), **options)


SHAPES = ear.Settings(
    "quick", 1, "level_theta = 2; theta = 2; trend_theta = 2; level_range = 20; range = 8; trend_range = 25"
)


@pytest.mark.slow
def test_a_seasonal_stack():
    stack, slope, amplitude, peak = seasonal_stack(np.random.default_rng(1), (12, 12), 42)
    found = ear.trend_raster(
        stack[:30],
        np.arange("2000-01", "2002-07", dtype="M8[M]"),
        forecast=12,
        uncertainty="observation",
        settings=SHAPES,
    )
    assert (
        found.cycle.name == "yearly"
        and rms(found.amplitude - amplitude) < 0.25
        and rms(found.peak / 12 - peak) < 0.02
    )
    assert rms((12 * found.trend.mean - slope) / (12 * found.trend.sd)) < 2
    assert rms((found.series.mean - stack)[30:] / found.series.sd[30:]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_part_of_a_cycle_is_not_a_trend():
    stack = seasonal_stack(np.random.default_rng(2), (5, 5), 7)[0][2:]
    trend = partial(ear.trend_raster, stack, np.arange(5) / 12, time_unit="year", settings=SHAPES)
    allowed, plain = trend(season="yearly"), trend()
    assert np.all(allowed.trend.mean < 2 * allowed.trend.sd) and "may be part of a yearly cycle" in "".join(
        plain.fit.warnings
    )


@pytest.mark.slow
def test_a_bending_trend_is_followed():
    times = np.arange(30)
    stack = stack_of(30).reshape(30, 5, 5) + 0.03 * (times[:, None, None] - 12.0) ** 2
    straight, smooth = (
        ear.trend_raster(stack[:26], times[:26], forecast=4, structure=x, settings=SHAPES)
        for x in ("varying", "smooth")
    )
    errors = [rms((one.series.mean - stack)[26:]) for one in (straight, smooth)]
    assert errors[1] < 0.6 * errors[0] and "Shared walk" in ear.render_report(smooth.fit)


QUIET_FIELD = ear.Settings(
    priors=f"{SHAPES.priors}; level_spatial_sd = 1; trend_spatial_sd = 0.03; spatial_sd = 0.4; "
    "autocorrelation = 0.5; common_sd = 0.1; noise_sd = 0.02"
)


def gappy(shape, steps, cloud, sea=0.0):
    rng = np.random.default_rng(3)
    stack = trend_stack(rng, shape, steps)[0]
    for layer in stack:
        layer[clouds(rng, shape, cloud)] = np.nan
    stack[:, clouds(rng, shape, sea, 40)] = np.nan
    return stack


def assert_near(found, exact, means, sds):
    for one, other in ((found.series, exact.series), (found.trend, exact.trend)):
        assert rms((one.mean - other.mean) / other.sd) < means and rms(np.log(one.sd / other.sd)) < sds


@pytest.mark.slow
@pytest.mark.parametrize("sea", [0, 0.2])
def test_coarse_grids_speed_up_wide_gaps_and_change_nothing(sea, monkeypatch):
    stack, calls, precondition = (
        gappy((32, 32), 5, 0.25, sea),
        [],
        completion.IterativeCompletion._precondition,
    )
    trend = partial(ear.trend_raster, stack, range(5), outliers="trust", settings=QUIET_FIELD)
    exact, counts = trend(), []
    monkeypatch.setattr(completion, "MOST_DIRECT", 0)
    monkeypatch.setattr(smoothing, "_SIMULATED_ENTRIES", 60 * stack.size)
    monkeypatch.setattr(
        completion.IterativeCompletion, "_precondition", lambda *x: calls.append(1) or precondition(*x)
    )
    for worth in (4, np.inf):
        monkeypatch.setattr(multilevel, "_LEAST_VARIANCE_RATIO", worth)
        assert_near(trend(), exact, 0.02, 0.15)
        counts.append(len(calls) - sum(counts))
    assert counts[0] < 0.7 * counts[1]


@pytest.mark.slow
@pytest.mark.parametrize("cloud", [0, 0.2])
def test_a_mirrored_coast_and_pooled_variances_agree_with_the_exact_method(cloud, monkeypatch):
    """The tolerances are those of stacks with many gaps, and half as much again for the mirror's means."""
    noisy = ear.Settings(priors=QUIET_FIELD.priors.replace("0.02", "0.6"))
    trend = partial(ear.trend_raster, gappy((40, 40), 8, cloud, 0.25), range(8), forecast=1, settings=noisy)
    exact = trend()
    monkeypatch.setattr(lattice, "GRAPH_CELLS", 100)
    monkeypatch.setattr(smoothing, "_SIMULATED_ENTRIES", 1)
    found = trend()
    assert "mirrored" in found.fit.facts["Solver"] and np.array_equal(
        np.isnan(found.trend.sd), np.isnan(exact.trend.sd)
    )
    assert_near(found, exact, 0.3, 0.2)


@pytest.mark.slow
def test_a_mask_and_covariates_in_a_stack():
    rng = np.random.default_rng(4)
    (stack, _), height, codes = (
        trend_stack(rng, (8, 8), 8),
        rng.standard_normal((8, 8)),
        rng.choice([3, 7], (8, 8)),
    )
    mask, values = np.arange(64).reshape(8, 8) > 10, stack + 4 * height + 9 * (codes == 7)
    values[:, ~mask] = 1e6
    found = ear.trend_raster(
        values, range(8), mask=mask, covariates={"h": height}, class_rasters={"c": codes}, settings=SHAPES
    )
    parameters = found.fit.parameters()
    assert parameters["h"].mean == pytest.approx(4, abs=0.3) and parameters["c=7"].mean == pytest.approx(
        9, abs=0.6
    )
    assert np.array_equal(np.isnan(found.level.mean), ~mask)


ROUND = {
    "anisotropy": False,
    "structure": "separable",
    "settings": ear.Settings("quick", 1, "theta = 2; range = 40"),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_a_survey_of_new_places(family, monkeypatch):
    rng, count = np.random.default_rng(5), 1500
    monkeypatch.setattr(surveys, "_MOST_SITES", 100)
    points, time, x = (
        rng.uniform(0, 50, (count + 200, 2)),
        np.arange(count) % 5,
        rng.standard_normal(count + 200),
    )
    level = ear_grid(rng, (50, 50), 40, 2.5)[tuple(points.astype(int).T)] + 0.5 * x
    eta, values = level[:count] + 0.3 * (time - 2), np.full((5, count), np.nan)
    values[time, np.arange(count)] = rng.normal(eta, 0.5) if family == "gaussian" else rng.logistic(eta) > 0
    values[2, 7] *= 1 if family == "binary" else 1000
    kriging = ear.trend_points(
        points[:count], values, range(5), covariates={"x": x[:count]}, family=family, **ROUND
    )
    found = kriging.predict(points[count:], covariates={"x": x[count:]})
    assert "pooled into 100 sites" in kriging.fit.facts["Survey"] and "No place changes" not in "".join(
        kriging.fit.warnings
    )
    assert abs(found.trend.mean[0] - 0.3) < 3 * found.trend.sd[0] < 0.4
    if family == "gaussian":
        assert [one.index for one in kriging.fit.extremes] == [2 * count + 7]
        assert rms(
            (found.series.mean[2] - rng.normal(level[count:], 0.5)) / found.series.sd[2]
        ) == pytest.approx(1, abs=0.2)
