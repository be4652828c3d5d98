"""Each large-data solver against the dense one, on a problem small enough for both."""

from dataclasses import replace

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.covariances.ear import EAR
from ear_spatial.ear_plugin.covariances.stationary import LatticeLayout, StationaryModel
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.domains.points.dense_solver import DensePointSolver
from ear_spatial.ear_plugin.domains.points.replicates import DistinctPlaces
from ear_spatial.ear_plugin.domains.points.vecchia import OrderedPlaces, VecchiaConditionals
from ear_spatial.ear_plugin.domains.points.vecchia_solver import VecchiaSolver
from ear_spatial.ear_plugin.domains.rasters.conjugate import krige_grid
from ear_spatial.ear_plugin.domains.rasters.holes import Holes
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from ear_spatial.ear_plugin.geometry.ordering import earlier_neighbours
from ear_spatial.ear_plugin.progress import QUIET
from scipy import ndimage
from simulation import clouds, dense_posterior, ear_grid, rms

MODEL = StationaryModel(EAR, LatticeLayout(np.eye(2), 1, 100), anisotropic=False)
VALUES = {"spatial_sd": 1.0, "noise_sd": 0.3, "theta": 2.0, "range": 20.0}


def fixed(noise=0.3, reach=20):
    priors = (
        f"spatial_sd = 1; noise_sd = {noise}; theta = 2; range = {reach}; anisotropy_ratio = 1; "
        "anisotropy_angle = 0"
    )
    return ear.Settings("quick", priors=priors)


@pytest.mark.parametrize("whole", [False, True])
def test_vecchia_with_all_neighbours_is_exact(whole):
    rng = np.random.default_rng(0)
    points, columns, errors = 40 * rng.random((30, 2)), rng.standard_normal((30, 2)), rng.random(30)
    points, rows = points.round() if whole else points, np.arange(30)
    gram = (
        VecchiaConditionals(points, rows, earlier_neighbours(points, rows, 29))
        .innovations(MODEL.at(VALUES), columns, errors)
        .gram
    )
    exact = DensePointSolver(MODEL, points, columns, errors).gram(VALUES)
    assert gram.log_det == pytest.approx(exact.log_det, abs=1e-8)
    np.testing.assert_allclose(gram.matrix, exact.matrix, atol=1e-8)


def test_vecchia_likelihood_is_near_the_dense_one():
    rng = np.random.default_rng(0)
    points = 99 * rng.random((1200, 2))
    values = ndimage.map_coordinates(ear_grid(rng, (100, 100)), points.T) + 0.3 * rng.standard_normal(1200)
    columns = np.column_stack([values, np.ones(1200)])
    quick = VecchiaSolver(MODEL, OrderedPlaces.of(DistinctPlaces.of(points)), columns).gram(VALUES)
    exact = DensePointSolver(MODEL, points, columns).gram(VALUES)
    assert quick.log_det + quick.matrix[0, 0] == pytest.approx(
        exact.log_det + exact.matrix[0, 0], abs=0.01 * 1200
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise, reach", [(0.2, 20), (2, 60)])
def test_local_kriging(monkeypatch, noise, reach):
    rng = np.random.default_rng(1)
    points, targets = 199 * rng.random((2400, 2)), 199 * rng.random((400, 2))
    values = ndimage.map_coordinates(
        ear_grid(rng, (200, 200), reach), points.T
    ) + noise * rng.standard_normal(2400)
    local = ear.krige_points(points, values, settings=fixed(noise, reach))
    monkeypatch.setattr(point_solver_choice, "EXACT_POINTS", 3000)
    exact = ear.krige_points(points, values, settings=fixed(noise, reach))
    assert "local" in local.fit.facts["Solver"] and "dense" in exact.fit.facts["Solver"]
    found, expected = (kriging.predict(targets, uncertainty="surface") for kriging in (local, exact))
    assert rms((found.mean - expected.mean) / expected.sd) < 0.15
    np.testing.assert_allclose(found.sd, expected.sd, rtol=0.1)
    assert local.predict(targets[:3]).mean == pytest.approx(found.mean[:3], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("fill", [True, False])
def test_rasters_with_gaps(fill):
    rng = np.random.default_rng(2)
    values = ear_grid(rng, (45, 50)) + 0.3 * rng.standard_normal((45, 50))
    gaps = clouds(rng, values.shape, 0.2)
    values[gaps] = np.nan
    run = ear.fill_gaps if fill else lambda *a, **k: ear.smooth_raster(*a, model="ear", **k)
    found = run(values, uncertainty="surface", settings=fixed()).prediction
    cells = np.indices(values.shape).reshape(2, -1).T.astype(float)
    mean, variance = dense_posterior(
        MODEL.at(VALUES).between(cells, cells), np.ones((2250, 1)), values.ravel(), 0.09
    )
    made = (gaps == fill).ravel()
    assert np.max(np.abs(found.mean.ravel() - mean)[made] / np.sqrt(variance[made])) < 0.1
    np.testing.assert_allclose(found.sd.ravel()[made], np.sqrt(variance[made]), rtol=0.05)
    if fill:
        assert np.array_equal(found.mean[~gaps], values[~gaps]) and not found.sd[~gaps].any()
    else:
        assert np.isnan(found.mean[gaps]).all()


def test_conjugate_gradients_are_exact():
    rng = np.random.default_rng(2)
    values = np.where(clouds(rng, (25, 30), 0.4), np.nan, ear_grid(rng, (25, 30)))
    cells, seen = np.indices(values.shape)[::-1].reshape(2, -1).T.astype(float), ~np.isnan(values.ravel())
    covariance = replace(MODEL, anisotropic=True).at({**VALUES, "stretch_x": 0.3, "stretch_xy": 0.6})
    matrix = covariance.between(cells, cells[seen])
    expected = matrix @ np.linalg.solve(
        matrix[seen] + covariance.noise * np.eye(seen.sum()), values.ravel()[seen]
    )
    np.testing.assert_allclose(krige_grid(values, covariance, QUIET).ravel(), expected, atol=2e-4)


@pytest.mark.slow
def test_spread_follows_roughness_and_two_scales_are_found():
    rng = np.random.default_rng(3)
    roughness = np.where(np.arange(120) < 60, 0.25, 1.0)
    truth = 3 * ear_grid(rng, (100, 120), 60, 3) + roughness * ear_grid(rng, (100, 120), 4, 3)
    gaps = clouds(rng, truth.shape, 0.25, 6)
    result = ear.fill_gaps(np.where(gaps, np.nan, truth), settings=ear.Settings("quick"))
    assert "two scales" in result.fit.facts["Model"]
    errors = np.where(
        gaps, (result.prediction.mean - truth) / np.where(gaps, result.prediction.sd, 1), np.nan
    )
    assert 0.65 < rms(errors[:, :50]) < 1.25 and 0.8 < rms(errors[:, 70:]) < 1.25


def test_holes_across_tiles():
    gaps = clouds(np.random.default_rng(5), (70, 90), 0.4, 6)
    source = ArraySource(np.where(gaps, np.nan, 1.0), None, None, (1, 1))
    holes, found = Holes(source, 16, QUIET), np.zeros(gaps.shape, dtype=bool)
    for window in (
        (slice(r, min(r + 16, 70)), slice(c, min(c + 16, 90)))
        for r in range(0, 70, 16)
        for c in range(0, 90, 16)
    ):
        found[window] = holes.within(window, source.read(window))
    assert np.array_equal(found, ndimage.binary_fill_holes(~gaps) & gaps)
