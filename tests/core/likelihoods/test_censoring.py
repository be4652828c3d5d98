"""Limits, ranges and marks: how they are read, and their likelihoods beside plain computations."""

import calibration
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import FAMILIES
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.likelihoods.censored import truncated_moments
from ear_spatial.ear_plugin.likelihoods.non_gaussian import NonGaussianData
from ear_spatial.ear_plugin.text.readings import read_values
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import spatial, special, stats
from simulation import matern, matern_points, rms, uniformity

INF, QUICK = np.inf, ear.Settings("quick")


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        ("<0.5", -INF, 0.5),
        (" < 0,5 ", -INF, 0.5),
        ("≤3", -INF, 3),
        ("ND<0.5", -INF, 0.5),
        ("0.5 U", -INF, 0.5),
        (">100", 100, INF),
        (">=100", 100, INF),
        ("100+", 100, INF),
        ("1-9", 1, 9),
        ("1 – 9", 1, 9),
        ("-5 to -1", -5, -1),
        ("-5--1", -5, -1),
        ("6.8%", 6.8, 6.8),
        ("5-25 %", 5, 25),
        ("<1%", -INF, 1),
        ("1e-5", 1e-5, 1e-5),
        ("NA", np.nan, np.nan),
    ],
)
def test_spellings(text, lower, upper):
    found = read_values([text, "12"])
    np.testing.assert_allclose([found.lower[0], found.upper[0]], [lower, upper])


def test_a_strict_limit_excludes_its_count():
    found = read_values(["<10", "<=10", ">10"])
    assert np.floor(found.upper[:2]).tolist() == [9, 10] and np.ceil(found.lower[2]) == 11


def test_qualifiers_and_marks():
    values, flags = [0.5, 0.5, 9, 2, None, 0, "*"], ["U*", "< LOD", ">", "J", "Non-detect", "U", None]
    found = read_values(values, flags, "<0.2")
    np.testing.assert_allclose(found.lower, [-INF, -INF, 9, 2, -INF, -INF, -INF])
    np.testing.assert_allclose(found.upper, [0.5, 0.5, INF, 2, 0.2, 0.2, 0.2])
    assert "J mark no limit" in found.notes[0]
    assert "no value is a mark" in read_values([1, None], None, "1-9").notes[0]


@pytest.mark.parametrize(
    ("values", "hidden", "words"),
    [
        (["3", "Suppressed"], "", "HIDDEN_RANGE"),
        (["3", "9-1"], "", "backwards"),
        (["3", "1-2-3"], "", "not a number"),
        (["3", "*"], "few", "not a range"),
        (["3", "*"], "5", "not a range"),
        (["6.8%", "0.07"], "", "percent sign"),
    ],
)
def test_what_cannot_be_read_is_refused_without_advising_null(values, hidden, words):
    with pytest.raises(ear.InputError, match=words) as caught:
        read_values(values, None, hidden)
    assert "NULL" not in str(caught.value)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-60, 60), st.floats(1e-5, 100), st.booleans())
def test_a_truncated_normal_beside_a_sum(end, width, is_below):
    """The approximations for far tails and narrow ranges are good to 1 / 30², where the two do not meet."""
    lower, upper = (end - width, end) if is_below else (end, end + width)
    peak = np.clip(0, lower, upper)
    reach = 12 / max(abs(peak) / 2, 1)
    edges = np.linspace(max(lower, peak - reach), min(upper, peak + reach), 40001)
    x = (edges[1:] + edges[:-1]) / 2
    weights = special.softmax(-(x**2) / 2)
    mean, variance = weights @ x, weights @ (x - weights @ x) ** 2
    found = truncated_moments(0.0, 1.0, np.array([lower]), np.array([upper]))
    assert found.log_evidence[0] == pytest.approx(
        special.logsumexp(stats.norm.logpdf(x)) + np.log(x[1] - x[0]), abs=1e-4
    )
    slack = 0.4 if abs(peak) > 30 and width * abs(peak) < 20 else 0.01
    assert abs(found.mean[0] - mean) < slack * np.sqrt(variance) and found.variance[0] == pytest.approx(
        variance, rel=slack
    )


DISTRIBUTIONS = {
    "poisson": lambda eta: stats.poisson(20 * np.exp(eta)),
    "binomial": lambda eta: stats.binom(20, special.expit(eta)),
    "negative_binomial": lambda eta: stats.nbinom(3, 3 / (3 + 20 * np.exp(eta))),
    "gamma": lambda eta: stats.gamma(3, scale=20 * np.exp(eta) / 3),
    "beta": lambda eta: stats.beta(3 * special.expit(eta), 3 * special.expit(-eta)),
}


def in_ranges(name):
    family, unit = FAMILIES.load(name)(), 0.05 if name == "beta" else 1
    bounds = unit * np.array([[-INF, 1, 12], [4, 9, INF]])
    n = np.full(3, 1.0 if name == "beta" else 20.0)
    return NonGaussianData(family, np.ones(3, dtype=bool), unit * np.array([2.0, 5, 12]), n, bounds)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_chance_of_a_range_and_its_tilted_moments(name):
    counts, eta = in_ranges(name), np.linspace(-9, 7, 3201)[:, None]
    lower, upper = counts.bounds
    law = DISTRIBUTIONS[name](eta)
    chance = law.cdf(upper) - law.cdf(lower - counts.family.is_discrete)
    np.testing.assert_allclose(np.exp(counts.log_density(eta, 3.0)), chance, atol=1e-12)
    weights = chance * stats.norm.pdf(eta, -1, 1) * 0.005
    total = weights.sum(axis=0)
    mean = (weights * eta).sum(axis=0) / total
    found = counts.tilted(-1.0, 1.0, 3.0)
    np.testing.assert_allclose(
        found[:3], [np.log(total), mean, (weights * (eta - mean) ** 2).sum(axis=0) / total], atol=2e-3
    )


@pytest.mark.parametrize("name", ["poisson", "binomial", "gamma", "hurdle_poisson"])
def test_a_far_range_still_pulls(name):
    slope, curvature = in_ranges(name).derivatives(np.array([9.0, 9, -70]), 3.0)
    assert np.all(slope[:2] < -1) and slope[2] > 1 and np.all(np.isfinite(curvature))


def test_hurdle_ranges_leave_out_zero():
    law = stats.poisson(20 * np.exp(-2))
    found = np.exp(in_ranges("hurdle_poisson").log_density(np.full(3, -2.0), 1.0))
    np.testing.assert_allclose(
        found, np.array([law.cdf(4) - law.pmf(0), law.cdf(9) - law.pmf(0), law.sf(11)]) / law.sf(0)
    )


FIXED = "nu = 1; range = 0.4; spatial_sd = 1; noise_sd = 0.3; intercept = 0"


@pytest.mark.slow
def test_kriging_with_limits_beside_rejection_sampling():
    """Some 10,000 accepted draws have an error of 0.01 SD, and four of those are allowed."""
    rng = np.random.default_rng(0)
    points = rng.random((16, 2))
    covariance = matern(spatial.distance.cdist(points, points), 0.4, 1) + 0.09 * np.eye(16)
    values = (np.linalg.cholesky(covariance) @ rng.standard_normal(16))[:12]
    low = np.flatnonzero(values < np.sort(values)[5])
    limit, exact, rest = (
        float(np.sort(values)[5]),
        np.setdiff1d(np.arange(12), low),
        np.append(low, range(12, 16)),
    )
    weights = np.linalg.solve(covariance[np.ix_(exact, exact)], covariance[np.ix_(exact, rest)]).T
    spread = covariance[np.ix_(rest, rest)] - weights @ covariance[np.ix_(exact, rest)]
    draws = rng.multivariate_normal(weights @ values[exact], spread, 2_000_000)
    draws = draws[(draws[:, :5] < limit).all(axis=1), 5:]
    texts = [f"<{limit!r}" if x < limit else x for x in values]
    options = {"model": "matern", "anisotropy": False, "settings": ear.Settings(priors=FIXED)}
    found = ear.krige_points(points[:12], texts, **options).predict(points[12:])
    assert len(draws) > 10000
    np.testing.assert_allclose(found.mean, draws.mean(axis=0), atol=0.04 * found.sd.max())
    np.testing.assert_allclose(found.sd, draws.std(axis=0), rtol=0.04)


@pytest.mark.slow
def test_the_large_solver_takes_limits_like_the_dense_one(monkeypatch):
    """The tolerances are those of the large solver on exact data."""
    rng = np.random.default_rng(1)
    points, field = matern_points(rng, 450, 0.4)
    texts = ["<-0.3" if x < -0.3 else x for x in field[:400] + 0.3 * rng.standard_normal(400)]
    options = {"model": "matern", "anisotropy": False, "settings": ear.Settings(priors=FIXED)}
    dense = ear.krige_points(points[:400], texts, **options).predict(points[400:])
    monkeypatch.setattr(point_solver_choice, "DENSE_POINTS", 100)
    large = ear.krige_points(points[:400], texts, **options)
    found = large.predict(points[400:])
    assert "Vecchia" in large.fit.facts["Solver"] and 0.9 < large.fit.validation.coverage < 0.99
    assert rms((found.mean - dense.mean) / dense.sd) < 0.15 and rms(found.sd / dense.sd - 1) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("experiment", [calibration.censored_measurements, calibration.hidden_counts])
def test_calibration(experiment):
    assert uniformity([experiment(seed) for seed in range(8)]) > 0.005


def test_the_units_do_not_matter():
    values = calibration.intrinsic_field(np.random.default_rng(3), calibration.GRAPH, 1, 1.5)
    values += np.random.default_rng(4).normal(0, 0.4, 40)
    small, large = (
        ear.smooth_areas(
            ["<0" if x < 0 else unit * x for x in values], calibration.GRAPH, inference="ml"
        ).prediction.mean
        / unit
        for unit in (1e-9, 1e12)
    )
    np.testing.assert_allclose(small, large, atol=0.01)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (["<1"] * 37 + [2, 3, 4], {}, "Binary"),
        (["<1", *[0, 1] * 19, 1], {"family": "binary"}, "cannot be limits"),
        ([">9", *[2, 3, 4] * 13], {"family": "binomial", "exposure": [5] * 40}, "no possible value"),
        (["<0", *[2, 3, 4] * 13], {"transform": "log"}, "zero or negative"),
    ],
)
def test_impossible_limits_are_refused(values, options, words):
    with pytest.raises(ear.InputError, match=words):
        ear.smooth_areas(values, calibration.GRAPH, **options)


@pytest.mark.slow
def test_small_percentages_stay_percentages():
    texts = [f"{x:.2f}%" for x in np.random.default_rng(0).uniform(0.2, 0.9, 40)]
    found = ear.smooth_areas(["<0.2%", *texts[1:]], calibration.GRAPH, family="beta", settings=QUICK)
    assert 0.4 < found.prediction.mean.mean() < 0.7 and found.fit.parameters()["intercept"].mean < -4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_missing_values_stay_missing_beside_limits(family):
    values = ["<3", None, "", "not sampled", *np.random.default_rng(0).poisson(9, 36).tolist()]
    found = ear.smooth_areas(values, calibration.GRAPH, family=family, settings=QUICK)
    assert found.fit.facts["Data"].startswith("37 values") and found.prediction.mean[1:4].min() > 6


@pytest.mark.slow
def test_marks_of_several_kinds_are_listed_and_a_limit_needs_no_standard_error():
    assert "ND, TNTC were all read as <1" in read_values(["ND", "TNTC", 3], None, "<1").notes[0]
    values, errors = ["<1", *np.random.default_rng(0).normal(3, 1, 39)], [np.nan, *[0.3] * 39]
    found = ear.smooth_areas(values, calibration.GRAPH, standard_errors=errors, settings=QUICK)
    assert found.prediction.mean[0] < 1.3
