"""The report's leave-one-out figures, against really leaving values out."""

import numpy as np
import pytest
from calibration import TIMES, intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.domains.rasters import cell_sample as survey
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from ear_spatial.ear_plugin.results.predictions import NormalPrediction
from ear_spatial.ear_plugin.results.scores import Scores
from scipy import ndimage, special
from simulation import dense_posterior, ear_grid, matrix_power, rms, trend_stack, triangulation

NOISES = pytest.mark.parametrize("noise", [0.5, 1e-4, 0])
ISOTROPIC = "; anisotropy_ratio = 1; anisotropy_angle = 0"


def fixed(priors):
    return ear.Settings("quick", priors=priors)


def assert_reported(scores, values, rows, refit, tolerance=1e-4):
    """``refit`` takes data to the mean and SD of a new observation everywhere. The tolerance is in SDs."""
    for row in rows:
        hidden = values.copy()
        hidden.flat[row] = np.nan
        mean, sd = (np.ravel(part)[row] for part in refit(hidden))
        (index,) = np.flatnonzero(scores.observed == values.flat[row])
        assert scores.predicted[index] == pytest.approx(mean, abs=tolerance * sd)
        assert scores.ranks[index] == pytest.approx(
            special.ndtr((values.flat[row] - mean) / sd), abs=tolerance
        )


def moments(prediction):
    return prediction.mean, prediction.sd


@NOISES
@pytest.mark.parametrize("model, missing", [("intrinsic_ear", 0), ("intrinsic_ear", 5), ("sar", 5)])
def test_areas(noise, model, missing):
    rng = np.random.default_rng(0)
    graph, x = triangulation(rng, 60), rng.standard_normal(60)
    values = 1000 + x + intrinsic_field(rng, graph, 1, 2) + noise * rng.standard_normal(60)
    values[:missing] = np.nan
    shape = "psi = 0.9" if model == "sar" else "theta = 2"
    options = {"covariates": {"x": x}, "model": model, "uncertainty": "observation"}

    def fit(data):
        return ear.smooth_areas(
            data, graph, settings=fixed(f"{shape}; spatial_sd = 1; noise_sd = {noise}"), **options
        )

    assert_reported(fit(values).fit.validation, values, range(5, 60, 9), lambda y: moments(fit(y).prediction))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, 0])
@pytest.mark.parametrize("solver, links", [("sparse", 9999), ("patches", 1800)])
@pytest.mark.parametrize("gaps", [0, 20])
def test_many_areas(monkeypatch, noise, solver, links, gaps):
    rng = np.random.default_rng(1)
    graph = triangulation(rng, 900)
    values = intrinsic_field(rng, graph, 1, 1.5) + noise * rng.standard_normal(900)
    values[:gaps] = np.nan
    settings = fixed(f"theta = 1.5; sigma = 0.7; noise_sd = {noise}")
    exact = ear.smooth_areas(values, graph, settings=settings).fit.validation
    monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 100)
    monkeypatch.setattr(solver_choice, "FITTED_LINKS", links)
    patched = ear.smooth_areas(values, graph, settings=settings).fit
    assert solver in patched.facts["Solver"]
    # Predictions within a quarter of an SD move an RMSE by at most 3%.
    assert patched.validation.rmse == pytest.approx(exact.rmse, rel=0.03)
    assert patched.validation.crps == pytest.approx(exact.crps, rel=0.03)


@NOISES
@pytest.mark.parametrize("model, psi", [("intrinsic_ear", 1), ("ear", 0.9)])
def test_complete_rasters(noise, model, psi):
    rng = np.random.default_rng(2)
    x = rng.standard_normal((7, 9))
    values = 1000 + x + ear_grid(rng, (7, 9), 5) + noise * rng.standard_normal((7, 9))
    priors = f"theta = 2; sigma = 1; noise_sd = {noise}" + f"; psi = {psi}" * (psi < 1)
    fit = ear.smooth_raster(values, covariates={"x": x}, model=model, settings=fixed(priors)).fit
    laplacian = ear.Graph.from_grid((7, 9)).laplacian().toarray()
    covariance = matrix_power((1 - psi) * np.eye(63) + psi * laplacian, -2)

    def refit(data):
        design = np.column_stack([np.ones(63), x.ravel()])
        mean, variance = dense_posterior(covariance + 1, design, data.ravel(), noise**2)
        return mean, np.sqrt(np.abs(variance) + noise**2)

    assert_reported(fit.validation, values, range(0, 63, 8), refit)


@pytest.mark.parametrize("model", ["ear", "intrinsic_ear"])
@pytest.mark.parametrize("theta, shape", [(2, (90, 110)), (3, (90, 110)), (2.5, (300, 300))])
def test_an_elevation_model_with_no_noise(model, theta, shape):
    """The parameters are learned. No predictor beats the true one, and four neighbours' mean is poorer."""
    values = 1500 + 300 * ear_grid(np.random.default_rng(3), shape, 40, theta)
    scores = ear.smooth_raster(values, model=model, settings=fixed("")).fit.validation
    neighbours = ndimage.convolve(values, [[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]], mode="nearest")
    down, across = (4 * np.sin(np.pi * np.arange(n) / 2 / n) ** 2 for n in shape)
    variances = (8 / 40**2 + down[:, None] + across) ** -theta
    best = 300 * np.mean(variances.mean() / variances) ** -0.5
    assert best * 0.95 < scores.rmse < min(best * 1.15, rms(values - neighbours))
    assert scores.coverage == pytest.approx(0.95, abs=0.015)


def test_windows_of_an_intrinsic_field_keep_their_own_levels():
    rng = np.random.default_rng(4)
    values = np.linspace(0, 500, 4100) + ear_grid(rng, (12, 4100)) + 0.3 * rng.standard_normal((12, 4100))
    source = ArraySource(values, None, None, (1, 1))
    fit = ear.fit_tiles(source, model="intrinsic_ear", tile=2048, settings=fixed("")).fit
    assert fit.parameters()["noise_sd"].mean == pytest.approx(0.3, rel=0.1)
    assert fit.validation.coverage == pytest.approx(0.95, abs=0.015)


@NOISES
@pytest.mark.parametrize("replicates", [False, True])
def test_points(noise, replicates):
    rng = np.random.default_rng(5)
    points, x = rng.random((40, 2)), rng.standard_normal(40)
    points[30:] = points[[0] * 4 + [1, 2, 3] * 2] if replicates else points[30:]
    values = x + np.sin(4 * points).sum(axis=1) + max(noise, 0.003) * rng.standard_normal(40)
    settings = fixed(f"range = 0.7; spatial_sd = 1; noise_sd = {max(noise, 0.005 * replicates)}")

    def fit(data):
        options = {"model": "exponential", "anisotropy": False, "settings": settings}
        return ear.krige_points(points, data, covariates={"x": x}, **options)

    def refit(data):
        return moments(fit(data).predict(points, covariates={"x": x}))

    assert_reported(fit(values).fit.validation, values, range(0, 40, 6), refit, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise, copies", [(1.5, 1), (0.1, 1), (0, 1), (0.5, 2)])
def test_many_points(monkeypatch, noise, copies):
    rng = np.random.default_rng(6)
    points = np.tile(99 * rng.random((900, 2)), (copies, 1))
    values = ndimage.map_coordinates(ear_grid(rng, (100, 100), 40), points.T)
    values += noise * rng.standard_normal(len(values))
    settings = fixed(f"theta = 2; range = 40; spatial_sd = 1; noise_sd = {noise}" + ISOTROPIC)
    exact = ear.krige_points(points, values, settings=settings).fit.validation
    monkeypatch.setattr(point_solver_choice, "EXACT_POINTS", 100)
    local = ear.krige_points(points, values, settings=settings).fit
    assert "Vecchia" in local.facts["Solver"]
    assert local.validation.rmse == pytest.approx(exact.rmse, rel=0.02)
    assert local.validation.crps == pytest.approx(exact.crps, rel=0.02)
    assert local.validation.coverage == pytest.approx(exact.coverage, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("noise, sampled", [(0.1, False), (0, False), (0, True)])
def test_rasters_with_gaps(monkeypatch, noise, sampled):
    """Hidden cells are far enough apart to be left out as if singly. ``sampled`` is as for a huge raster."""
    rng = np.random.default_rng(7)
    shape = (256, 256) if sampled else (128, 128)
    roughness = np.linspace(0.4, 1.6, shape[1])
    values = roughness * (ear_grid(rng, shape, 15) + noise * rng.standard_normal(shape))
    hidden = np.zeros(shape, dtype=bool)
    hidden[2::5, 2::5] = True
    if sampled:
        monkeypatch.setattr(survey, "_MOST_CELLS", 40000)
    result = ear.fill_gaps(
        np.where(hidden, np.nan, values), settings=fixed("theta = 2; range = 15" + ISOTROPIC)
    )
    scores, errors = result.fit.validation, (result.prediction.mean - values)[hidden]
    # Three standard errors for 676 hidden cells of uneven variance, beside the report's 3,000.
    assert scores.rmse == pytest.approx(rms(errors), rel=0.13)
    covered = np.mean(np.abs(errors) < 1.96 * result.prediction.sd[hidden])
    assert scores.coverage == pytest.approx(covered, abs=0.028)


@pytest.mark.parametrize("noise", [0.3, 0.003])
@pytest.mark.parametrize("gaps", [0, 4])
def test_stacks(noise, gaps):
    values = trend_stack(np.random.default_rng(8), (3, 4), 6)[0]
    values.flat[1 : 9 * gaps : 9] = np.nan
    priors = f"level_spatial_sd = 1; spatial_sd = 0.5; noise_sd = {noise}; autocorrelation = 0.6; theta = 2; "
    priors += "common_sd = 0.2; level_theta = 2; psi = 1; level_psi = 0.8"
    options = {"structure": "separable", "uncertainty": "observation", "settings": fixed(priors)}

    def fit(data):
        return ear.trend_raster(data, TIMES, **options)

    assert_reported(
        fit(values).fit.validation, values, range(0, 72, 15), lambda y: moments(fit(y).series), 2e-3
    )


@pytest.mark.parametrize("noise", [0.3, 0.003])
@pytest.mark.parametrize("gaps", [0, 4])
def test_stations_are_held_out_whole(noise, gaps):
    """Ten stations make ten folds of one."""
    rng = np.random.default_rng(8)
    values = trend_stack(rng, (2, 5), 6)[0].reshape(6, 10)
    points = rng.random((10, 2))
    height = rng.random(10)
    values.flat[1 : 9 * gaps : 9] = np.nan
    priors = f"level_spatial_sd = 1; spatial_sd = 0.5; noise_sd = {noise}; autocorrelation = 0.6; theta = 2; "
    priors += "range = 0.5; site_level_sd = 0.4; site_departure_sd = 0.1; trend_spatial_sd = 0.1" + ISOTROPIC

    def fit(kept):
        covariates = {"height": height[kept]}
        return ear.trend_points(
            points[kept], values[:, kept], TIMES, covariates=covariates, settings=fixed(priors)
        )

    scores = fit(np.arange(10)).fit.validation
    assert scores.independent_count == 10 and "stations" in scores.method
    for station in (2, 7):
        others = fit(np.delete(np.arange(10), station))
        series = others.predict(points[[station]], covariates={"height": height[[station]]}).series
        rows = [np.flatnonzero(scores.observed == value)[0] for value in values[:, station]]
        # The lattice's cell follows the stations' spacing, and what the gaps add is simulated.
        np.testing.assert_allclose(scores.predicted[rows], series.mean[:, 0], atol=0.02 * series.sd.min())
        ranks = special.ndtr((values[:, station] - series.mean[:, 0]) / series.sd[:, 0])
        np.testing.assert_allclose(scores.ranks[rows], ranks, atol=0.02)


@pytest.mark.slow
def test_the_baseline_over_time_knows_the_season():
    rng = np.random.default_rng(1)
    months = np.arange("2000-01", "2004-01", dtype="datetime64[M]")
    levels = 2 * rng.standard_normal(12)
    values = (
        levels + 10 * np.cos(2 * np.pi * np.arange(48) / 12)[:, None] + 0.5 * rng.standard_normal((48, 12))
    )
    settings = fixed("theta = 2; season_spatial_sd = 0.01")
    stations = ear.trend_points(rng.random((12, 2)), values, months, anisotropy=False, settings=settings)
    areas = ear.trend_areas(values, months, ear.Graph.from_grid((3, 4)), settings=settings)
    between_stations = np.hypot(levels.std() * 12 / 11, 0.5)
    assert stations.fit.validation.baseline_rmse == pytest.approx(between_stations, rel=0.05)
    assert areas.fit.validation.baseline_rmse == pytest.approx(0.5, rel=0.1)
    assert "seasonal mean" in stations.fit.validation.baseline.name


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial", "hurdle_poisson"])
@pytest.mark.parametrize(
    ("where", "inference"), [("areas", "auto"), ("areas", "laplace"), ("points", "auto")]
)
def test_counts_are_cross_validated_in_their_own_units(family, where, inference):
    rng = np.random.default_rng(3)
    graph = triangulation(rng, 40).connected()
    exposure = rng.integers(20, 60, 40)
    counts = 1.0 * rng.binomial(exposure, special.expit(intrinsic_field(rng, graph, 0.7, 2) - 2))
    counts[::7] *= family != "hurdle_poisson"
    priors = "spatial_sd = 0.7; theta = 2" + "; range = 0.5" * (where == "points")
    priors += "; noise_sd = 0.2"
    if family == "hurdle_poisson":
        priors += "; presence_spatial_sd = 0.3; presence_theta = 2" + "; presence_range = 0.5" * (
            where == "points"
        )
    options = {"family": family, "exposure": exposure, "inference": inference, "settings": fixed(priors)}

    def fit(values):
        """The fit, and the mean and SD of a new count in each place."""
        if where == "areas":
            result = ear.smooth_areas(values, graph, uncertainty="observation", **options)
            return result.fit, exposure * result.prediction.mean, exposure * result.prediction.sd
        kriging = ear.krige_points(graph.centres, values, anisotropy=False, **options)
        prediction = kriging.predict(graph.centres, exposure=exposure)
        return kriging.fit, exposure * prediction.mean, exposure * prediction.sd

    scores = fit(counts)[0].validation
    np.testing.assert_array_equal(scores.observed, counts)
    for row in (0, 11):
        _, means, sds = fit(np.where(np.arange(40) == row, np.nan, counts))
        # Expectation propagation and a Quick chain are each good to about a tenth of an SD.
        assert scores.predicted[row] == pytest.approx(means[row], abs=0.2 * sds[row])


def test_the_scores_of_draws_are_those_of_their_distribution():
    rng = np.random.default_rng(0)
    observed = rng.standard_normal(200)
    exact = Scores.of(NormalPrediction(np.zeros(200), np.ones(200)), observed)
    drawn = Scores.of_draws(rng.standard_normal((4000, 200)), observed, np.zeros(200), rng)
    np.testing.assert_allclose(drawn.crps_each, exact.crps_each, atol=0.06)
    np.testing.assert_allclose(drawn.ranks, exact.ranks, atol=0.035)
    counts = Scores.of_draws(rng.poisson(0.3, (400, 4000)), rng.poisson(0.3, 4000), np.zeros(4000), rng)
    assert counts.coverage == pytest.approx(0.95, abs=0.012)


@pytest.mark.slow
def test_a_large_stack_with_no_noise():
    values = trend_stack(np.random.default_rng(9), (70, 70), 6)[0].cumsum(axis=1).cumsum(axis=2) / 30
    scores = ear.trend_raster(values, TIMES, settings=fixed("theta = 2; level_theta = 2")).fit.validation
    neighbours = ndimage.convolve(values, [[[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]]], mode="nearest")
    assert 0.3 < scores.rmse / rms(values - neighbours) < 1.1
