"""What must hold for any input."""

import numpy as np
import pytest
from calibration import GRAPH, intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import KERNELS
from ear_spatial.ear_plugin.covariances.kernel import KernelShape
from ear_spatial.ear_plugin.inference.prior_syntax import DISTRIBUTIONS, parse_priors
from ear_spatial.ear_plugin.likelihoods.links import LogLink, PowerLink
from ear_spatial.ear_plugin.linalg.moments import Moments
from ear_spatial.ear_plugin.results.predictions import NormalPrediction
from ear_spatial.ear_plugin.results.scores import Scores
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation import matern_points

QUICK = ear.Settings("quick")


@pytest.mark.parametrize("model", KERNELS.entries)
@settings(max_examples=15)
@given(st.floats(1, 1e4), st.floats(1.01, 5), st.floats(0.3, 3), st.floats(-1, 1), st.floats(1, 3000))
def test_kernels_are_correlations(model, reach, smoothness, xx, xy, width):
    points = width * np.random.default_rng(0).random((40, 2))
    dx, dy = (np.subtract.outer(axis, axis).ravel() for axis in points.T)
    matrix = (
        KERNELS.load(model)
        .build(KernelShape(reach, smoothness, xx, xy, (1 + xy**2) / xx))(dx, dy)
        .reshape(40, 40)
    )
    np.testing.assert_allclose(matrix.diagonal(), 1, atol=1e-9)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("scale, shift", [(1e-9, 0), (1e3, 1e12)])
def test_areas_are_free_of_units(scale, shift):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(40)
    values = x + intrinsic_field(rng, GRAPH, 1, 1.5) + 0.3 * rng.standard_normal(40)
    plain = ear.smooth_areas(values, GRAPH, covariates={"x": x}, settings=QUICK)
    scaled = ear.smooth_areas(shift + scale * values, GRAPH, covariates={"x": 1e7 * x - 5e9}, settings=QUICK)
    np.testing.assert_allclose((scaled.prediction.mean - shift) / scale, plain.prediction.mean, atol=0.02)
    np.testing.assert_allclose(scaled.prediction.sd / scale, plain.prediction.sd, rtol=0.05)
    assert scaled.fit.parameters()["x"].mean * 1e7 / scale == pytest.approx(
        plain.fit.parameters()["x"].mean, rel=0.02
    )


@pytest.mark.slow
def test_points_are_free_of_units():
    points, values = matern_points(np.random.default_rng(0), 40)
    plain = ear.krige_points(points, values, anisotropy=False, settings=QUICK)
    scaled = ear.krige_points(1e5 * points + 7e6, 1e-9 * values, anisotropy=False, settings=QUICK)
    targets = points[:10] + 0.02
    np.testing.assert_allclose(
        1e9 * scaled.predict(1e5 * targets + 7e6).mean, plain.predict(targets).mean, atol=0.02
    )
    assert scaled.fit.parameters()["range"].mean == pytest.approx(
        1e5 * plain.fit.parameters()["range"].mean, rel=0.15
    )


@pytest.mark.parametrize("link", [LogLink(), PowerLink(0.5), PowerLink(0.3, 2, 1, 0.3)])
@pytest.mark.parametrize("uncertainty", ["surface", "observation"])
def test_back_transformation_is_unbiased(link, uncertainty):
    draws = link.to_data(2 + np.sqrt(0.3) * np.random.default_rng(0).standard_normal(400000))
    prediction = NormalPrediction.of_surface(
        Moments(np.array([2.0]), np.array([0.1])), link, 0.2, uncertainty
    )
    assert prediction.mean[0] == pytest.approx(draws.mean(), abs=4 * draws.std() / 630)
    assert prediction.exceedance(prediction.quantile(0.8)[0]) == pytest.approx(0.2, abs=1e-4)


def test_box_cox_finds_the_power():
    rng = np.random.default_rng(1)
    graph = ear.Graph.from_grid((20, 20))
    values = np.exp(intrinsic_field(rng, graph, 0.7, 2) + 0.3 * rng.standard_normal(400))
    power = float(
        ear.smooth_areas(values, graph, transform="boxcox", settings=QUICK)
        .fit.facts["Transform"]
        .split("=")[1]
    )
    assert power <= 0.15


def test_scores_by_quantiles_match_the_closed_form():
    observed = np.linspace(-2, 2, 9)
    exact = Scores.of(NormalPrediction(np.zeros(9), np.ones(9)), observed)
    general = Scores.of(NormalPrediction(np.zeros(9), np.ones(9), PowerLink(1, 1, 100)), observed + 100)
    assert exact.crps_each[4] == pytest.approx(0.233695, abs=1e-6)
    np.testing.assert_allclose(general.crps_each, exact.crps_each, rtol=5e-3)


@given(st.text("theta=~;(), .-e0129normalgm_\n") | st.text())
def test_any_prior_text_parses_or_gets_a_message(text):
    try:
        parsed = parse_priors(text)
    except ear.InputError as error:
        assert "Cannot read the prior" in str(error)
    else:
        assert all(np.isfinite(prior.arguments).all() for prior in parsed.values())


@given(st.sampled_from(sorted(DISTRIBUTIONS)), st.floats(0.5, 5), st.floats(5.5, 9))
def test_priors_round_trip_and_rise(kind, first, second):
    arguments = (first, second)[: len(DISTRIBUTIONS[kind][1])]
    prior = parse_priors(f" x ~ {kind.upper()}( {', '.join(map(repr, arguments))} ) ;")["x"]
    assert (prior.kind, prior.arguments) == (kind, arguments)
    assert np.all(np.diff(prior.quantile(np.linspace(-3, 3, 20))) > 0)


@pytest.mark.parametrize(
    "priors, message",
    [
        ("thta = 2", "Its parameters are"),
        ("theta = -1", "must lie between"),
        ("theta = __import__('os')", "not a number"),
        ("theta ~ normal(1, 1)", "must lie between"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ear.InputError, match=message):
        ear.smooth_areas(np.arange(40.0), GRAPH, settings=ear.Settings(priors=priors))


@pytest.mark.slow
def test_a_seed_repeats():
    values = np.random.default_rng(0).standard_normal(40)
    one, same, other = (
        ear.smooth_areas(values, GRAPH, settings=ear.Settings("quick", seed)).prediction.mean
        for seed in (1, 1, 2)
    )
    assert np.array_equal(one, same) and not np.array_equal(one, other)


@pytest.mark.parametrize("stretch", [1, 2, 2.7])
@pytest.mark.parametrize("reach, theta", [(3, 1.1), (5, 2.5), (15, 2)])
def test_a_stretched_ear_stays_positive_definite_on_its_lattice(stretch, reach, theta):
    correlation = KERNELS.load("ear").build(
        KernelShape(reach, theta, np.cosh(stretch), np.sinh(stretch), np.cosh(stretch))
    )
    lags = np.fft.fftfreq(400, 1 / 400)
    spectrum = np.fft.fft2(
        correlation(*(axis.ravel() for axis in np.meshgrid(lags, lags))).reshape(400, 400)
    ).real
    assert spectrum.min() > -1e-6 * spectrum.max()
