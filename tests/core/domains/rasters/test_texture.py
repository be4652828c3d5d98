"""Smoothing of imagery whose roughness varies."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.rasters import texture
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from scipy import fft, ndimage, special, stats
from simulation import clouds, ear_grid, landscape, rms

QUICK = ear.Settings("quick")
TRUTH = landscape(np.random.default_rng(0), (160, 160))
NOISY = TRUTH + 5 * np.random.default_rng(1).standard_normal(TRUTH.shape)


def test_a_block_beside_dense_algebra():
    rng = np.random.default_rng(2)
    model = texture.Texture(0.5, np.array([0.3, 0.7]), np.outer([1.0, 1.4], rng.uniform(0.2, 3, 63)))
    block, basis = (
        rng.standard_normal(64) * 1.5,
        fft.dctn(np.eye(64).reshape(64, 8, 8), axes=(1, 2), norm="ortho").reshape(64, 64),
    )
    signals = [basis * np.append(1e7, row) @ basis.T for row in model.variances]
    totals, cell, rest = (
        [x + 0.5 * np.eye(64) for x in signals],
        texture.CENTRE,
        np.delete(np.arange(64), texture.CENTRE),
    )

    def chances(rows):
        logs = [
            -(
                np.linalg.slogdet(x[np.ix_(rows, rows)])[1]
                + block[rows] @ np.linalg.solve(x[np.ix_(rows, rows)], block[rows])
            )
            / 2
            for x in totals
        ]
        return special.softmax(np.log(model.shares) + logs)

    means = np.array([signal @ np.linalg.solve(total, block) for signal, total in zip(signals, totals)])
    variances = [0.5 - 0.25 * np.linalg.inv(total).diagonal() for total in totals]
    weights, found = chances(np.arange(64)), model.posterior(block[None])
    np.testing.assert_allclose(found.mean[0], weights @ means, atol=1e-6)
    np.testing.assert_allclose(
        found.variance[0], weights @ (variances + (means - weights @ means) ** 2), rtol=0.03
    )
    guesses = [x[cell, rest] @ np.linalg.solve(x[np.ix_(rest, rest)], block[rest]) for x in totals]
    assert block[cell] + model.left_out(block[None]).mean[0] == pytest.approx(
        chances(rest) @ guesses, abs=1e-5
    )


def test_it_finds_the_noise_and_beats_any_gaussian_filter():
    found = ear.smooth_raster(NOISY, settings=QUICK)
    mean, sd = found.prediction.mean, found.prediction.sd
    best = min(rms(ndimage.gaussian_filter(NOISY, width) - TRUTH) for width in np.geomspace(0.2, 3, 20))
    assert found.fit.parameters()["noise_sd"].mean == pytest.approx(5, rel=0.1)
    assert rms(mean - TRUTH) < 0.95 * best and 0.92 < np.mean(np.abs(mean - TRUTH) < 1.96 * sd) < 0.98
    is_flat = ndimage.maximum_filter(TRUTH, 9) - ndimage.minimum_filter(TRUTH, 9) < 5
    assert rms((mean - NOISY)[is_flat]) > 1.5 * rms((mean - NOISY)[~is_flat]) and not found.fit.warnings


@pytest.mark.slow
def test_tiles_leave_no_seam():
    source, whole = (
        ArraySource(NOISY, None, None, (1, 1)),
        ear.smooth_raster(NOISY, settings=QUICK).prediction,
    )
    plan = ear.fit_tiles(source, tile=53, settings=QUICK)
    for window in plan.windows:
        tile = plan.predict(source, window, QUICK.monitor).prediction
        np.testing.assert_allclose([tile.mean, tile.sd], [whole.mean[window], whole.sd[window]], atol=1e-9)


def test_nodata_and_a_covariate():
    rng = np.random.default_rng(3)
    gaps, x = clouds(rng, TRUTH.shape, 0.1), rng.standard_normal(TRUTH.shape)
    found = ear.smooth_raster(np.where(gaps, np.nan, NOISY + 30 * x), covariates={"x": x}, settings=QUICK)
    errors = found.prediction.mean - TRUTH - 30 * x
    assert "Local roughness" in found.fit.facts["Model"] and np.array_equal(np.isnan(errors), gaps)
    assert rms(errors) < 4.2 and np.mean((np.abs(errors) < 1.96 * found.prediction.sd)[~gaps]) > 0.92


@pytest.mark.parametrize("clean", [TRUTH, ear_grid(np.random.default_rng(4), (60, 60), 20, 3)])
def test_it_says_when_there_is_no_noise(clean):
    found = ear.smooth_raster(clean, settings=QUICK)
    assert (
        "next to no noise" in "".join(found.fit.warnings)
        and rms(found.prediction.mean - clean) < 0.03 * clean.std()
    )


@pytest.mark.slow
@pytest.mark.parametrize("theta", [1.2, 2, 3])
def test_a_stationary_field_keeps_the_exact_filter(theta):
    rng = np.random.default_rng(5)
    noisy = ear_grid(rng, (128, 128), 20, theta) + 0.1 * rng.standard_normal((128, 128))
    assert "exact" in ear.smooth_raster(noisy, settings=QUICK).fit.facts["Solver"]


@pytest.mark.slow
def test_known_noise_is_used_and_other_priors_keep_one_covariance():
    known, described = (
        ear.smooth_raster(NOISY, settings=ear.Settings("quick", 1, x)).fit
        for x in ("noise_sd = 4", "theta = 2")
    )
    assert known.facts["Noise"] == "an SD of 4, as given" and "exact" in described.facts["Solver"]


@pytest.mark.slow
def test_speckle_is_smoothed_in_logs():
    brightness = np.exp(np.round(ear_grid(np.random.default_rng(7), TRUTH.shape, 60, 3)))
    speckled = brightness * stats.gamma(10, scale=0.1).rvs(TRUTH.shape, random_state=6)
    automatic, plain = (ear.smooth_raster(speckled, transform=x, settings=QUICK) for x in ("auto", "none"))
    assert automatic.fit.facts["Transform"].startswith("log")
    assert rms(automatic.prediction.mean - brightness) < rms(plain.prediction.mean - brightness)
