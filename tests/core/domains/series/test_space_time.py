import calibration
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.series import smoothing
from ear_spatial.ear_plugin.domains.series.stack import Stack
from simulation import clouds, dense_posterior, matrix_power, rms, trend_stack, triangulation, uniformity

TIMES = calibration.TIMES
FIXED = (
    "level_spatial_sd = 1; spatial_sd = 0.5; noise_sd = 0.3; autocorrelation = 0.6; intercept ~ "
    "normal(0, 1e9); trend ~ normal(0, 1e9)"
)
ON_LATTICE = FIXED + "; common_sd = 0.2; level_theta = 2; theta = 1.2; psi = 1; level_psi = 0.8"


def kronecker(level, slope, departures, values, later):
    """The dense posterior of the series and of the slope, which is the last row."""
    times, size = np.append(TIMES, later) - 3, len(level)
    ones = np.append(times * 0 + 1, 0)
    lines = np.append(times, 1)
    correlation = np.zeros((len(times) + 1,) * 2)
    correlation[:-1, :-1] = 0.6 ** np.abs(times[:, None] - times)
    covariance = (
        np.kron(np.outer(ones, ones), level)
        + np.kron(np.outer(lines, lines), slope)
        + np.kron(correlation, departures)
    )
    padded = np.full((len(ones), size), np.nan)
    padded[: len(values), : values.shape[1]] = values
    return np.reshape(
        dense_posterior(
            covariance, np.repeat(np.column_stack([ones, lines]), size, axis=0), padded.ravel(), 0.09
        ),
        (2, -1, size),
    )


def assert_equal(found, expected, tolerance=1e-7):
    for part, moments in ((found.series, expected[:, :-1]), (found.trend, expected[:, -1])):
        np.testing.assert_allclose(
            np.reshape([part.mean, part.sd**2], moments.shape), moments, atol=tolerance
        )


@pytest.mark.parametrize("structure", ["varying", "separable"])
@pytest.mark.parametrize("gaps", [0, 9])
@pytest.mark.parametrize("on_grid", [False, True])
def test_equals_the_dense_kronecker_computation(structure, gaps, on_grid):
    graph = ear.Graph.from_grid((3, 4)) if on_grid else calibration.SMALL_GRAPH
    values = np.random.default_rng(0).standard_normal((6, 12))
    values.ravel()[: 7 * gaps : 7] = np.nan

    def field(sd, theta, psi=1):
        shape = matrix_power((1 - psi) * np.eye(12) + psi * graph.laplacian().toarray(), -theta)
        return sd**2 * shape / (shape.diagonal().mean() - shape.mean())

    is_varying = structure == "varying"
    settings = ear.Settings(
        "quick", priors=ON_LATTICE + "; trend_spatial_sd = 0.2; trend_theta = 1.5; trend_psi = 1" * is_varying
    )
    options = {"structure": structure, "forecast": 2, "settings": settings}
    found = (
        ear.trend_raster(values.reshape(6, 3, 4), TIMES, **options)
        if on_grid
        else ear.trend_areas(values, TIMES, graph, **options)
    )
    assert_equal(
        found,
        kronecker(field(1, 2, 0.8), field(0.2 * is_varying, 1.5), field(0.5, 1.2) + 0.04, values, [7, 8]),
    )
    assert np.all(np.diff(found.series.sd[-3:], axis=0) > 0)


def test_stations_and_new_places_equal_the_dense_computation():
    rng = np.random.default_rng(1)
    points, values = rng.random((14, 2)), rng.standard_normal((6, 10))
    values.ravel()[::7] = np.nan
    priors = (
        FIXED
        + "; trend_spatial_sd = 0.2; range = 0.5; theta = 2; site_level_sd = 0.4; site_departure_sd = 0.1"
    )
    kriging = ear.trend_points(
        points[:10],
        values,
        TIMES,
        anisotropy=False,
        forecast=1,
        uncertainty="surface",
        settings=ear.Settings("quick", priors=priors),
    )
    cells = kriging._lattice.cells(points)
    shape = kriging._stations.model.at({"spatial_sd": 1, "range": 0.5, "theta": 2}).between(cells, cells)
    assert_equal(
        kriging.predict(points),
        kronecker(shape + 0.16 * np.eye(14), 0.04 * shape, 0.25 * shape + 0.01 * np.eye(14), values, [7]),
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("structure, gaps", [("varying", 0), ("separable", 6)])
def test_calibration(structure, gaps):
    assert uniformity([calibration.space_time(structure, gaps, seed) for seed in range(5)]) > 0.005


@pytest.mark.slow
def test_the_approximations_for_many_gaps_agree_with_the_exact_method(monkeypatch):
    rng = np.random.default_rng(2)
    values = trend_stack(rng, (8, 9), 8, 0.1)[0]
    values[rng.random(values.shape) < 0.08] = np.nan
    exact = ear.trend_raster(values, range(8), settings=ear.Settings("quick"))
    monkeypatch.setattr(Stack, "has_cheap_likelihood", False)
    monkeypatch.setattr(smoothing, "EXACT_WORK", 0)
    found = ear.trend_raster(values, range(8))
    assert "Laplace approximation," in found.fit.posterior.method and not found.fit.warnings
    for one, other in ((found.series, exact.series), (found.trend, exact.trend)):
        assert rms((one.mean - other.mean) / other.sd) < 0.2 and rms(one.sd / other.sd - 1) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("cloud", [0, 0.2])
def test_trends_of_a_stack(cloud):
    rng = np.random.default_rng(3)
    values, slope = trend_stack(rng, (30, 30) if cloud else (70, 70), 15, 0.05)
    least_squares = np.polyfit(np.arange(15), values.reshape(15, -1), 1)[0].reshape(slope.shape)
    for layer in values:
        layer[clouds(rng, slope.shape, cloud, 6)] = np.nan
    found = ear.trend_raster(
        values,
        range(15),
        settings=ear.Settings("quick", priors="level_theta = 2; theta = 2; level_range = 20; range = 8"),
    )
    assert rms(found.trend.mean - slope) < 0.6 * rms(least_squares - slope)
    assert rms((found.trend.mean - slope) / found.trend.sd) == pytest.approx(1, abs=0.25)
    assert np.isfinite(found.series.mean).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_with_a_covariate(family):
    rng = np.random.default_rng(4)
    graph, x, exposure = triangulation(rng, 60), rng.standard_normal((8, 60)), rng.integers(20, 400, 60)
    slope = 0.05 + calibration.intrinsic_field(rng, graph, 0.06, 2)
    rate = np.exp(
        -4
        + calibration.intrinsic_field(rng, graph, 0.4, 2)
        + np.outer(np.arange(8) - 3.5, slope)
        + 0.3 * x
        + rng.normal(0, 0.1, (8, 60))
    )
    found = ear.trend_areas(
        rng.poisson(exposure * rate),
        range(8),
        graph,
        covariates={"x": x},
        family=family,
        exposure=exposure,
        rate_per=100,
    )
    effect = found.fit.parameters(99.9)["x"]
    assert effect.lower < 0.3 < effect.upper
    assert rms((found.series.mean - 100 * rate) / found.series.sd) == pytest.approx(1, abs=0.25)
    assert rms((found.trend.mean - slope) / found.trend.sd) < 1.4


@pytest.mark.slow
def test_one_drifting_station_does_not_spread_across_the_trend_map():
    rng = np.random.default_rng(11)
    cells = rng.choice(900, 25, replace=False)
    points = np.column_stack(np.divmod(cells, 30))
    values = trend_stack(rng, (30, 30), 30, slope_sd=0)[0].reshape(30, -1)[:, cells]
    values[:, 0] += 0.3 * np.arange(30)
    kriging = ear.trend_points(points, values, range(30), anisotropy=False, settings=ear.Settings("quick"))
    at_station, beside = kriging.predict([points[0], points[0] + 0.3]).trend.mean
    assert at_station == pytest.approx(0.3, abs=0.08) and abs(beside) < 0.1


def test_priors_that_fix_the_released_parameters_leave_no_station_a_trend_of_its_own():
    rng = np.random.default_rng(12)
    values = trend_stack(rng, (2, 5), 6)[0].reshape(6, 10)
    priors = (
        "level_spatial_sd = 1; trend_spatial_sd = 0.1; spatial_sd = 0.5; noise_sd = 0.3; theta = 2; "
        "autocorrelation = 0.6; range = 0.5; site_level_sd = 0.4; site_departure_sd = 0.1"
    )
    fit = ear.trend_points(
        rng.random((10, 2)), values, range(6), anisotropy=False, settings=ear.Settings(priors=priors)
    ).fit
    assert "exact draws" in fit.posterior.method and "site_trend_sd" not in fit.parameters()
