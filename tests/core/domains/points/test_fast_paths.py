"""The quick ways to look up, factor and share out work, each beside the plain one."""

import gc
import threading
import weakref

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import progress
from ear_spatial.ear_plugin.covariances.covariance import LagTable
from ear_spatial.ear_plugin.covariances.ear import EAR, unbounded_correlation, unbounded_spectrum
from ear_spatial.ear_plugin.covariances.kernel import KernelShape
from ear_spatial.ear_plugin.covariances.stationary import LatticeLayout, StationaryModel
from ear_spatial.ear_plugin.covariances.tables import RadialKnots, RadialTable
from ear_spatial.ear_plugin.domains.points import local_kriging
from ear_spatial.ear_plugin.domains.points.vecchia import VecchiaConditionals
from ear_spatial.ear_plugin.domains.rasters.conjugate import krige_grid
from ear_spatial.ear_plugin.domains.rasters.gappy_filter import GappyFilter
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from ear_spatial.ear_plugin.geometry.ordering import earlier_neighbours
from ear_spatial.ear_plugin.linalg import triangular
from ear_spatial.ear_plugin.linalg.regression import CoefficientPosterior
from ear_spatial.ear_plugin.progress import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft
from simulation import clouds, ear_grid, rms

MODEL = StationaryModel(EAR, LatticeLayout(np.eye(2), 1, 100))
VALUES = {"spatial_sd": 1, "noise_sd": 0.4, "theta": 2, "range": 20, "stretch_x": 0.3, "stretch_xy": -0.4}
SEEDED = settings(max_examples=25, derandomize=True, deadline=None)


@SEEDED
@given(st.floats(-2, 12), st.floats(0.3, 1))
def test_a_radial_table_follows_its_function(log_scale, power):
    def function(squares):
        return np.exp(-(((squares + 1) / 10**log_scale) ** power))

    knots = RadialKnots(1.0)
    squares = np.append(0, 10 ** np.random.default_rng(0).uniform(-3, 15, 2000))
    # A cubic's error is under h⁴ / 24 of the fourth derivative, which is under 5 in relative steps h of 1 /
    # 64.
    np.testing.assert_allclose(
        RadialTable(knots, function(knots.squares))(squares), function(squares), atol=2e-8
    )


def test_a_short_table_is_constant_beyond_its_knots():
    table = RadialTable(RadialKnots(1.0), np.linspace(1, 0.5, 100))
    assert np.ptp(table(np.array([1e3, 1e9, 1e30]))) == 0


def test_the_spectrum_is_that_of_the_correlation():
    shape, lags = KernelShape(12, 1.7, 1.25, 0.5, 1.0), np.indices((9, 9)).reshape(2, -1)
    table = fft.irfft2(unbounded_spectrum(shape, (128, 128)), (128, 128))
    # The long times' heat kernel is Gaussian to 1%.
    np.testing.assert_allclose(table[tuple(lags)], unbounded_correlation(shape)(*lags[::-1] * 1.0), atol=0.01)


def test_a_table_of_lags_is_the_covariance():
    first, second = np.random.default_rng(0).integers(0, [14, 9], (2, 60, 2)) + np.array([-5.0, 100.0])
    covariance = MODEL.at(VALUES)
    found = LagTable(covariance, np.array([13, 8])).between(first, second)
    np.testing.assert_allclose(found, covariance.between(first, second), atol=1e-12)


@pytest.mark.parametrize("count, on_cells", [(40, False), (900, False), (300, True)])
def test_shared_separations_change_no_innovation(count, on_cells):
    rng, covariance = np.random.default_rng(count), MODEL.at(VALUES)
    points = np.argwhere(np.ones((30, 30)))[rng.permutation(900)[:count]] + rng.random((count, 2)) * (
        not on_cells
    )
    values, rows = rng.standard_normal((count, 1)), np.arange(0, count, 2)
    neighbours = earlier_neighbours(points, rows, 8)
    found = VecchiaConditionals(points, rows, neighbours, reused=True).innovations(
        covariance, values, np.zeros(count)
    )
    for index, (row, near) in enumerate(zip(rows, neighbours)):
        members = np.append(near[near >= 0], row)
        matrix = covariance.between(points[members], points[members]) + covariance.noise * np.eye(
            len(members)
        )
        factor = np.linalg.cholesky(matrix)
        assert found.variance[index] == pytest.approx(factor[-1, -1] ** 2)
        assert found.white[index] == pytest.approx(np.linalg.solve(factor, values[members])[-1])


@pytest.mark.parametrize("by_ctypes", [True, False])
def test_triangular_algebra(by_ctypes, monkeypatch):
    assert all(map(triangular._routine, ("dpotrf", "dtrtri", "dtrmm"))) and not triangular._routine("none")
    if not by_ctypes:
        monkeypatch.setattr(triangular, "_routine", lambda name: None)
    rows = np.random.default_rng(0).standard_normal((300, 130))
    matrix = rows.T @ rows
    kept, expected = matrix.copy(), np.linalg.cholesky(matrix)
    for given_matrix in (matrix, np.asfortranarray(matrix), np.triu(matrix)):
        np.testing.assert_allclose(triangular.cholesky(given_matrix), expected, atol=1e-10)
    np.testing.assert_array_equal(matrix, kept)
    np.testing.assert_allclose(triangular.invert_lower(expected), np.linalg.inv(expected), atol=1e-10)
    for some in (rows.copy(), rows[::2, ::-1], rows[:0]):
        product = some @ expected.T
        np.testing.assert_allclose(triangular.times_each_row(expected, some), product, atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        triangular.cholesky(-matrix, overwrite=True)


def test_single_precision_changes_no_mean_and_hardly_a_variance(monkeypatch):
    rng = np.random.default_rng(0)
    points, targets, columns = 2000 * rng.random((900, 2)), 2000 * rng.random((300, 2)), rng.random((900, 1))
    covariance = MODEL.at({**VALUES, "theta": 3, "range": 2000, "noise_sd": 0.101})
    known = CoefficientPosterior(0, np.zeros(0), np.zeros((0, 0)), 0, 0)
    kriging = local_kriging.LocalKriging(covariance, known, points, columns, np.zeros(900), 1, QUIET)
    double = kriging.predict(targets, targets[:, :0], QUIET)
    monkeypatch.setattr(local_kriging, "_MOST_IN_DOUBLE", 0)
    single = kriging.predict(targets, targets[:, :0], QUIET)
    np.testing.assert_array_equal(single.mean, double.mean)
    assert 0 < np.abs(single.variance / double.variance - 1).max() < 2e-3


MASKS = {
    "clouds": ~clouds(np.random.default_rng(1), (44, 48), 0.25),
    "specks": np.random.default_rng(1).random((44, 48)) > 0.3,
    "stripes": (np.indices((44, 48)).T @ [1, 0.2]).T % 12 > 3,
    "islets": (np.indices((44, 48)) % 14 == 0).all(axis=0) | (np.indices((44, 48)) < 12).all(axis=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("noise, theta", [(0.05, 2), (0.5, 1.3), (0.6, 3), (2, 2)])
def test_the_filter_beside_dense_kriging(noise, theta):
    """Within the manual's figures, with a covariate."""
    values, rng = {**VALUES, "noise_sd": noise, "theta": theta}, np.random.default_rng(2)
    covariance, regression = (
        MODEL.at(values),
        CoefficientPosterior(0, np.array([3.0, 0.5]), np.diag([0.01, 0.02]), 0, 0),
    )
    quick = GappyFilter.learn(MODEL, values, regression, QUIET)
    for present in MASKS.values():
        cells = np.argwhere(present)[:, ::-1] * 1.0
        matrix = LagTable(covariance, np.array([48, 44])).between(cells, cells) + covariance.noise * np.eye(
            len(cells)
        )
        design = np.column_stack([np.ones(len(cells)), rng.standard_normal(len(cells))])
        residuals = np.linalg.cholesky(matrix) @ rng.standard_normal(len(cells))
        response, rest = (
            residuals + design @ regression.coefficients,
            covariance.noise * np.linalg.inv(matrix),
        )
        sd = np.sqrt(covariance.noise * (1 - rest.diagonal()) + regression.variance(rest @ design))
        found = quick.smooth(np.column_stack([response, design]), present, QUIET)
        assert rms((found.mean - response + rest @ residuals) / sd) < 0.1
        assert rms(np.sqrt(found.variance) / sd - 1) < 0.05
        np.testing.assert_allclose(np.sqrt(found.variance), sd, rtol=0.15)


@pytest.mark.slow
def test_a_trend_does_not_wrap_round_the_filter_and_long_waves_converge():
    """The filter and conjugate gradients share no step, and each is the other's standard."""
    rng, values = np.random.default_rng(3), {**VALUES, "noise_sd": 0.02, "range": 3000}
    grid = np.arange(260) / 500 + 0.02 * rng.standard_normal((200, 260))
    present = ~clouds(rng, grid.shape, 0.15)
    quick = GappyFilter.learn(
        MODEL, values, CoefficientPosterior(0, np.zeros(1), np.zeros((1, 1)), 0, 0), QUIET
    )
    found = quick.smooth(np.column_stack([grid[present], np.ones(present.sum())]), present, QUIET)
    exact = krige_grid(np.where(present, grid, np.nan), MODEL.at(values), QUIET)[present]
    errors = (found.mean - exact) / np.sqrt(found.variance)
    assert rms(errors) < 0.1 and np.quantile(np.abs(errors), 0.999) < 0.5


@pytest.mark.slow
def test_a_large_raster_with_nodata_is_smoothed_honestly_in_any_tiles():
    rng = np.random.default_rng(4)
    truth = ear_grid(rng, (170, 180), 25)
    noisy = np.where(clouds(rng, truth.shape, 0.15), np.nan, truth + 0.5 * rng.standard_normal(truth.shape))
    source = ArraySource(noisy, None, None, (1, 1))
    whole, tiled = (
        ear.fit_tiles(source, tile=x, scales="one", settings=ear.Settings("quick")) for x in (None, 64)
    )
    assert whole.filter is not None
    found = whole.predict(source, whole.windows[0], QUIET).prediction
    assert np.array_equal(np.isnan(found.mean), np.isnan(noisy))
    assert rms((found.mean - truth) / found.sd) == pytest.approx(1, abs=0.07)
    for window in tiled.windows[::4]:
        part = tiled.predict(source, window, QUIET).prediction
        assert rms((part.mean - found.mean[window]) / part.sd) < 0.05 > rms(part.sd / found.sd[window] - 1)


@pytest.mark.slow
def test_a_strip_is_not_filtered_and_a_plan_keeps_no_monitor():
    rng, stop = np.random.default_rng(5), threading.Event()
    values = np.where(
        rng.random((2, 12000)) < 0.1, np.nan, np.sin(np.arange(12000) / 30) + rng.normal(0, 0.3, (2, 12000))
    )
    priors = "theta = 2; range = 100; anisotropy_ratio = 1; anisotropy_angle = 0"
    settings, alive = (
        ear.Settings("quick", priors=priors, monitor=ear.Monitor(is_cancelled=stop.is_set)),
        weakref.ref(stop),
    )
    plan = ear.fit_tiles(ArraySource(values, None, None, (1, 1)), settings=settings)
    del stop, settings
    gc.collect()
    assert plan.filter is None and alive() is None


@pytest.mark.slow
def test_specks_of_nodata_on_a_steep_slope_do_not_pass_for_noise():
    rng = np.random.default_rng(6)
    truth = ear_grid(rng, (160, 170), 25) + 5.0 * np.arange(170)
    noisy = np.where(rng.random(truth.shape) < 0.1, np.nan, truth + 0.3 * rng.standard_normal(truth.shape))
    found = ear.smooth_raster(noisy, settings=ear.Settings("quick")).prediction
    assert rms(found.mean - truth) < 0.3 and 0.7 < rms((found.mean - truth) / found.sd) < 1.3


def _kriged(count):
    rng = np.random.default_rng(count)
    points = rng.random((count, 2))
    values = np.sin(7 * points[:, 0]) * points[:, 1] + 0.2 * rng.standard_normal(count)
    options = {"anisotropy": False, "scales": "one", "settings": ear.Settings("quick", priors="theta = 2")}
    return ear.krige_points(points, values, **options).predict(rng.random((3000, 2)))


def _on_raster(run, side):
    rng = np.random.default_rng(side)
    values = ear_grid(rng, (side, side)) + 0.4 * rng.standard_normal((side, side))
    priors = "theta = 2; anisotropy_ratio = 1; anisotropy_angle = 0"
    return run(
        np.where(clouds(rng, values.shape, 0.1), np.nan, values),
        settings=ear.Settings("quick", priors=priors),
    ).prediction


def _on_a_large_graph():
    rng, priors = np.random.default_rng(7), "share = 0.5"
    graph, counts = (
        ear.Graph.from_grid((101, 100)),
        rng.poisson(5 * np.exp(0.5 * ear_grid(rng, (101, 100)))).ravel(),
    )
    return ear.smooth_areas(
        counts, graph, model="bym2", family="poisson", settings=ear.Settings("quick", priors=priors)
    ).prediction


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        lambda: _kriged(360),
        lambda: _kriged(2500),
        lambda: _on_raster(ear.fill_gaps, 70),
        lambda: _on_raster(ear.smooth_raster, 155),
        _on_a_large_graph,
    ],
)
def test_results_do_not_depend_on_the_number_of_cores(job, monkeypatch):
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(progress, "THREADS", threads)
        found.append(job())
    np.testing.assert_array_equal(found[0].mean, found[1].mean)
    np.testing.assert_array_equal(found[0].sd, found[1].sd)
