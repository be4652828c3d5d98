"""The estimates at the data add up to the data, whatever the link."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.checks import totals
from ear_spatial.ear_plugin.likelihoods.binomial import Binomial
from ear_spatial.ear_plugin.likelihoods.non_gaussian import NonGaussianData
from ear_spatial.ear_plugin.likelihoods.poisson import Poisson
from ear_spatial.ear_plugin.linalg.moments import Moments
from ear_spatial.ear_plugin.results.rates import match_tilted_moments, quantiles_at_scores
from scipy import special, stats
from simulation import matern_points, triangulation

QUICK = ear.Settings("quick")


def not_log_normal(seed, count=200):
    """The logs have a long lower tail, so the log-normal's mean is about 1.6 times the true one.

    The total of the values is itself good to some 10%.
    """
    rng = np.random.default_rng(seed)
    points, field = matern_points(rng, count + 300, 0.5)
    return points, np.exp(field / 2) * rng.gamma(0.7, 1 / 0.7, count + 300), np.exp(field / 2)


@pytest.mark.slow
def test_a_transform_is_corrected_to_the_total_and_so_nearer_to_the_truth(monkeypatch):
    points, values, truth = not_log_normal(1)
    options = {"transform": "log", "outliers": "trust", "anisotropy": False, "settings": QUICK}
    kriging = ear.krige_points(points[:200], values[:200], **options)
    monkeypatch.setattr(totals, "_MOST_CORRECTION", 1.0)
    plain = ear.krige_points(points[:200], values[:200], **options)
    assert kriging.predict(points[:200]).mean.sum() == pytest.approx(values[:200].sum(), rel=0.01)
    assert "Bias correction" in kriging.fit.facts and "of the data's total" in " ".join(plain.fit.warnings)
    new, old = (one.predict(points[200:]) for one in (kriging, plain))
    assert abs(new.mean.sum() / truth[200:].sum() - 1) < 0.2 < old.mean.sum() / truth[200:].sum() - 1
    # The limits of a new observation are untouched, and the surface is the same mean.
    np.testing.assert_allclose(new.interval(), old.interval())
    np.testing.assert_allclose(kriging.predict(points[200:], uncertainty="surface").mean, new.mean, rtol=1e-6)
    region = kriging.summarise(points[200:], np.zeros(300))[0]
    assert region.mean[0] == pytest.approx(new.mean.mean(), abs=0.2 * region.sd[0])


def test_plain_log_normal_kriging_is_not_corrected():
    points, values, _ = not_log_normal(1)
    fixed = ear.Settings(priors="theta = 2; range = 0.5; spatial_sd = 1; noise_sd = 1.5")
    kriging = ear.krige_points(points[:200], values[:200], transform="log", anisotropy=False, settings=fixed)
    logs = ear.krige_points(points[:200], np.log(values[:200]), anisotropy=False, settings=fixed).predict(
        points
    )
    np.testing.assert_allclose(kriging.predict(points).mean, np.exp(logs.mean + logs.sd**2 / 2), rtol=1e-4)
    assert "of the data's total" in " ".join(kriging.fit.warnings)


def test_areas_under_a_transform_add_up():
    rng = np.random.default_rng(2)
    values = rng.gamma(0.8, 1.25, 200)
    found = ear.smooth_areas(
        values, triangulation(rng, 200), transform="log", outliers="trust", settings=QUICK
    )
    assert found.prediction.mean.sum() == pytest.approx(values.sum(), rel=0.01)


@pytest.mark.slow
def test_overdispersed_counts_at_points_add_up():
    rng = np.random.default_rng(3)
    points, field = matern_points(rng, 150, 0.5)
    counts = rng.poisson(8 * np.exp(0.5 * field)) * (rng.random(150) < 0.75)
    kriging = ear.krige_points(points, counts, family="poisson", anisotropy=False, settings=QUICK)
    assert "Bias correction" in kriging.fit.facts
    assert kriging.predict(points).mean.sum() == pytest.approx(counts.sum(), rel=0.03)


@pytest.mark.slow
def test_sparse_outbreaks_over_time_add_up_with_no_correction():
    rng = np.random.default_rng(4)
    weeks = np.arange(60)[:, None]
    peaks = rng.uniform(10, 50, 12)
    cases = rng.poisson(20 * np.exp(-(((weeks - peaks) / 3) ** 2)) * (np.arange(12) % 3 == 0))
    found = ear.trend_areas(cases, range(60), ear.Graph.from_grid((3, 4)), family="poisson", settings=QUICK)
    assert "Bias correction" not in found.fit.facts
    assert found.series.mean.sum() == pytest.approx(cases.sum(), rel=0.03)
    assert np.all(found.series.mean - found.series.quantile(0.975) < 0.01 * cases.max())


@pytest.mark.parametrize("family", [Poisson(), Binomial()])
@pytest.mark.parametrize(("count", "sd"), [(0, 3.0), (1, 2.0), (9, 1.0)])
def test_the_tilted_distribution_beside_a_fine_grid(family, count, sd):
    counts = NonGaussianData(family, np.ones(1, bool), np.full(1, float(count)), np.full(1, 10.0))
    grid = np.linspace(-25, 12, 20001)[:, None]
    weights = special.softmax(stats.norm.logpdf(grid, -3, sd) + counts.log_density(grid, 1.0)).ravel()
    mean = weights @ grid
    variance = weights @ (grid - mean) ** 2
    found = match_tilted_moments(counts, Moments(np.full(1, -3.0), np.full(1, sd**2)), variance, 1.0)
    etas = quantiles_at_scores(found, special.ndtri((np.arange(4000) + 0.5) / 4000)[:, None])
    assert family.rate(counts.n, etas).mean() == pytest.approx(
        (weights @ family.rate(counts.n, grid))[0], rel=0.02
    )
    for level in (0.025, 0.5, 0.975):
        exact = grid[np.searchsorted(np.cumsum(weights), level), 0]
        assert np.quantile(etas, level) == pytest.approx(exact, abs=0.2 * np.sqrt(variance[0]))


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", ["observation", "surface"])
def test_realisations_average_to_the_corrected_estimate(uncertainty):
    rng = np.random.default_rng(0)
    points, field = matern_points(rng, 300, 0.5)
    values = np.exp(0.5 * field + 0.75 * rng.exponential(size=300))
    kriging = ear.krige_points(
        points, values, transform="log", anisotropy=False, outliers="trust", settings=ear.Settings("quick")
    )
    assert "Bias correction" in kriging.fit.facts
    targets = rng.random((50, 2))
    drawn = kriging.simulate(targets, 2000, uncertainty=uncertainty)
    assert drawn.mean() == pytest.approx(kriging.predict(targets).mean.mean(), rel=0.03)
