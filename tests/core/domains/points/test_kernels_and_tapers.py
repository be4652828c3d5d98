"""Kernel convolution and covariance tapering."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.covariances.classical import GAUSSIAN
from ear_spatial.ear_plugin.covariances.convolution import Ellipses
from ear_spatial.ear_plugin.covariances.covariance import PointPairs
from ear_spatial.ear_plugin.covariances.ear import EAR
from ear_spatial.ear_plugin.covariances.stationary import LatticeLayout, StationaryModel
from ear_spatial.ear_plugin.domains.points.vecchia import VecchiaConditionals
from ear_spatial.ear_plugin.results.scores import Scores
from hypothesis import given, settings
from hypothesis import strategies as st
from landscapes import turning, waves
from scipy.spatial.distance import cdist
from simulation import dense_posterior, rms

LAYOUT = LatticeLayout(np.eye(2), 1.0, 100.0)
ROUND = "anisotropy_ratio = 1; anisotropy_angle = 0"


def ellipses(rng):
    return Ellipses(np.eye(2), np.zeros(2), 25.0, rng.normal(0, 0.6, (3, 5, 5)))


def test_the_closed_form_is_white_noise_under_gaussian_kernels():
    rng = np.random.default_rng(0)
    geometry, points, noise = (
        ellipses(rng),
        rng.uniform(40, 60, (8, 2)),
        np.indices((300, 300)).reshape(2, -1).T - 100.0,
    )
    _, _, xx, xy, yy, _ = geometry.describe(points)
    lags, inverses = noise - points[:, None], np.linalg.inv(np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1))
    kernels = np.exp(-2 * ((lags @ inverses) * lags).sum(axis=2) / 12**2)
    kernels /= np.linalg.norm(kernels, axis=1, keepdims=True)
    covariance = StationaryModel(GAUSSIAN, LAYOUT, False, geometry=geometry).at(
        {"spatial_sd": 1.0, "range": 12.0}
    )
    assert covariance.between(points, points) == pytest.approx(kernels @ kernels.T, abs=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.floats(1, 500), st.floats(1, 4))
def test_any_ellipses_give_a_valid_covariance_on_which_the_solvers_agree(seed, reach, theta):
    rng = np.random.default_rng(seed)
    points, model = (
        rng.uniform(-10, 110, (30, 2)),
        StationaryModel(EAR, LAYOUT, False, geometry=ellipses(rng)),
    )
    covariance = model.at({"spatial_sd": 1.0, "range": reach, "theta": theta, "noise_sd": 0.1})
    matrix = covariance.between(points, points)
    assert np.linalg.eigvalsh(matrix)[0] > -covariance.least_noise and matrix.diagonal() == pytest.approx(1)
    matrix += covariance.noise * np.eye(30)
    assert PointPairs(points).matrix(covariance, covariance.noise) == pytest.approx(np.triu(matrix))
    earlier = np.where(np.tri(30, 29, -1, dtype=bool), np.arange(29), -1)
    gram = (
        VecchiaConditionals(points, np.arange(30), earlier)
        .innovations(covariance, np.ones((30, 1)), np.zeros(30))
        .gram
    )
    assert gram.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.slow
@pytest.mark.parametrize("turn, most", [(3, 0.9), (0, 1.02)])
def test_kernels_follow_a_turning_field_and_cost_a_stationary_one_nothing(turn, most):
    rng = np.random.default_rng(10)
    points = rng.random((900, 2))
    values, options = (
        turning(rng, points, turn) + 0.1 * rng.standard_normal(900),
        {"scales": "one", "inference": "ml"},
    )
    plain, found = (
        Scores.of(
            ear.krige_points(points[:450], values[:450], model=model, **options).predict(points[450:]),
            values[450:],
        )
        for model in ("ear", "convolution")
    )
    assert found.crps <= most * plain.crps and 0.9 < found.coverage < 0.98


@pytest.mark.slow
def test_kernels_for_counts_and_for_gaps():
    rng, cells = np.random.default_rng(1), np.indices((30, 30))[::-1].reshape(2, -1).T / 30
    field, quick = turning(rng, cells, 3), ear.Settings("quick", priors="theta = 2.5; noise_sd = 0.05")
    counts = rng.poisson(200 * np.exp(field[::4] / 2))
    kriging = ear.krige_points(
        cells[::4], counts, family="poisson", model="convolution", inference="ml", settings=quick
    )
    draws, found = (
        kriging.simulate(cells[1::40], 400, uncertainty="surface"),
        kriging.predict(cells[1::40], uncertainty="surface"),
    )
    assert "vary over the map" in kriging.fit.facts["Model"] and rms(draws.std(axis=0) / found.sd - 1) < 0.15
    gaps = np.kron(rng.random((15, 15)) < 0.25, np.ones((2, 2))) > 0
    given = np.where(gaps, np.nan, field.reshape(30, 30))
    plain, curved = (
        rms(ear.fill_gaps(given, model=x, inference="ml", settings=quick).prediction.mean.ravel() - field)
        for x in ("ear", "convolution")
    )
    assert curved < 0.9 * plain


TAPERS = {
    "spherical": lambda h: (1 - h) ** 2 * (1 + h / 2),
    "wendland1": lambda h: (1 - h) ** 4 * (1 + 4 * h),
    "wendland2": lambda h: (1 - h) ** 6 * (1 + 6 * h + 35 * h**2 / 3),
}
RNG = np.random.default_rng(2)
POINTS = RNG.random((800, 2))
VALUES = np.append(waves(RNG, 0.3, 0.5)(POINTS[:700]) + 0.2 * RNG.standard_normal(700), [np.nan] * 100)
FIXED = ear.Settings(priors=f"range = 0.15; spatial_sd = 1; noise_sd = 0.2; {ROUND}")


@pytest.mark.parametrize("shape", TAPERS)
def test_the_sparse_factor_matches_the_dense_tapered_covariance(shape):
    kriging, distances = (
        ear.krige_points(POINTS, VALUES, model="exponential", taper=0.12, taper_shape=shape, settings=FIXED),
        cdist(POINTS, POINTS),
    )
    covariance, found = (
        np.exp(-distances / 0.15) * TAPERS[shape](np.minimum(distances / 0.12, 1)),
        kriging.predict(POINTS[700:], uncertainty="surface"),
    )
    mean, variance = (x[700:] for x in dense_posterior(covariance, np.ones((800, 1)), VALUES, 0.04))
    # The intercept is that of the Vecchia likelihood.
    assert found.mean == pytest.approx(mean, abs=0.01) and found.sd**2 == pytest.approx(variance, rel=1e-3)
    assert "sparse" in kriging.fit.facts["Solver"] and not kriging.fit.notes


@pytest.mark.slow
@pytest.mark.parametrize("count", [100, 700])
def test_a_long_taper_reproduces_plain_kriging(count):
    plain, tapered = (
        ear.krige_points(
            POINTS[:count], VALUES[:count], model="exponential", taper=x, settings=FIXED
        ).predict(POINTS[700:])
        for x in (None, 1e4)
    )
    assert rms((tapered.mean - plain.mean) / plain.sd) < 0.01 and tapered.sd == pytest.approx(
        plain.sd, rel=1e-3
    )


@pytest.mark.parametrize(
    "model, fixed, shape",
    [
        ("exponential", "", "Spherical"),
        ("ear", "; theta = 2", "Wendland 1"),
        ("matern", "; nu = 2.5", "Wendland 2"),
        ("gaussian", "", "Wendland 2"),
    ],
)
def test_the_taper_suits_the_smoothness_and_a_short_one_is_warned_of(model, fixed, shape):
    fit = ear.krige_points(
        POINTS[:60], VALUES[:60], model=model, taper=0.1, settings=ear.Settings(priors=FIXED.priors + fixed)
    ).fit
    assert shape in fit.facts["Model"] and "others within the taper" in fit.notes[0]
