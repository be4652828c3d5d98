"""The automatic transform, and the links that keep results within the data's limits."""

from functools import partial

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.rasters.source import ArraySource
from ear_spatial.ear_plugin.likelihoods import links
from ear_spatial.ear_plugin.results.scores import Scores
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from simulation import ear_grid, matern_points, trend_stack, triangulation

QUICK = ear.Settings("quick")
krige = partial(ear.krige_points, anisotropy=False, transform="auto", settings=QUICK)
NORMALS = special.ndtri((np.arange(200000) + 0.5) / 200000)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from([links.ClippedLink(), links.ClippedLink(1.0), links.ShiftedLogLink(0.7)]),
    st.floats(-2, 2),
    st.floats(0, 0.8),
)
def test_closed_form_moments_beside_a_sum(link, centre, spread):
    draws = link.to_data(centre + spread * NORMALS)
    found = link.moments(np.array([centre]), np.array([spread]))
    np.testing.assert_allclose(np.ravel(found), [draws.mean(), draws.std()], rtol=2e-3, atol=1e-3)


def latent(seed, count=150):
    rng = np.random.default_rng(seed)
    points, field = matern_points(rng, count)
    return points, field + 0.3 * rng.standard_normal(count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "label"),
    [
        (lambda z: 50 + z, "none, but"),
        (lambda z: z, "none. Chosen automatically, as some values are negative"),
        (lambda z: (3 + z) ** 2, "square root"),
        (lambda z: np.exp(1.2 * z), "log."),
        (lambda z: np.exp(1.2 * z).round(1) * (z > z.min()), "log(y + "),
        (lambda z: 100 * special.expit(3 * z), "angular"),
    ],
)
def test_it_finds_the_scale_that_the_data_were_made_on(shape, label):
    points, z = latent(0)
    kriging = krige(points, shape(z))
    assert kriging.fit.facts["Transform"].startswith(label)
    for uncertainty in ("surface", "observation") if shape(z).min() >= 0 else ():
        found = kriging.predict(3 * points - 1, uncertainty=uncertainty)
        assert found.mean.min() >= 0 <= found.quantile(1e-4).min() and np.all(found.exceedance(-1) == 1)


@pytest.mark.slow
def test_dry_days_are_censored_zeros():
    """Some 200 wet places know a coverage of 95% to within 5%, and neighbours err together."""
    points, z = latent(1, 550)
    rain = np.maximum(z, 0) ** 2
    kriging = krige(points[:150], rain[:150])
    found = kriging.predict(points[150:])
    assert "censored" in kriging.fit.facts["Transform"] and "Hurdle gamma" in "".join(kriging.fit.warnings)
    assert Scores.of(found, rain[150:])[rain[150:] > 0].coverage > 0.85 and found.mean.min() >= 0


@pytest.mark.slow
def test_priors_in_the_units_of_the_data_settle_it():
    points, z = latent(0)
    for priors, label in (("noise_sd = 1", "none. Chosen"), ("theta = 2", "log")):
        assert (
            krige(points, np.exp(1.2 * z), settings=ear.Settings("quick", 1, priors))
            .fit.facts["Transform"]
            .startswith(label)
        )


def test_a_family_passes_it_over():
    graph = triangulation(np.random.default_rng(0), 30)
    fit = ear.smooth_areas(np.arange(30) % 7, graph, family="poisson", transform="auto", settings=QUICK).fit
    assert "Transform" not in fit.facts


@pytest.mark.slow
def test_a_trend_keeps_the_units_of_the_data():
    stack = np.exp(
        3 + 0.05 * np.arange(-6, 6)[:, None, None] + trend_stack(np.random.default_rng(2), (6, 6), 12)[0] / 2
    )
    shapes = "theta = 2; level_theta = 2; psi = 1; level_psi = 1; autocorrelation = 0.5"
    trend = partial(
        ear.trend_raster, stack, range(12), structure="separable", settings=ear.Settings("quick", 1, shapes)
    )
    automatic, logged = trend(transform="auto"), trend(transform="log")
    assert automatic.fit.facts["Transform"].startswith("log")
    np.testing.assert_allclose(automatic.trend.mean, logged.trend.mean * logged.level.mean, rtol=0.01)


@pytest.mark.slow
def test_one_zero_in_an_unsampled_tile_rules_out_the_plain_log():
    rng = np.random.default_rng(3)
    values = np.exp(ear_grid(rng, (40, 2400), 60) + 0.3 * rng.standard_normal((40, 2400)))
    values[5, 2390] = 0
    source = ArraySource(values, None, None, (1, 1))
    plan = ear.fit_tiles(source, tile=1024, transform="auto", settings=QUICK)
    assert np.isfinite(plan.predict(source, plan.windows[-1], QUICK.monitor).prediction.mean).all()
    with pytest.raises(ear.InputError, match="zero or negative"):
        ear.fit_tiles(source, tile=1024, transform="log")
