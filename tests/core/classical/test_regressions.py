"""The spatial lag and autologistic models, large regressions, and local clusters."""

from itertools import combinations, product

import numpy as np
import pytest
from calibration import GRAPH, autologistic
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.classical.local_clusters import false_discovery_rates
from ear_spatial.ear_plugin.classical.multiplier_tests import MultiplierTests
from scipy import optimize, special, stats
from simulation import ear_grid, rms, triangulation


def hessian(function, at, step=1e-4):
    steps = step * np.eye(len(at))
    return np.array(
        [
            [
                function(at + a + b) - function(at + a - b) - function(at - a + b) + function(at - a - b)
                for a in steps
            ]
            for b in steps
        ]
    ) / (4 * step**2)


@pytest.mark.parametrize("standardise", [True, False])
def test_the_lag_model_against_its_dense_likelihood(standardise):
    """With an island, so that the rows' sums differ even when standardised."""
    rng, graph = np.random.default_rng(0), ear.Graph.from_links(41, *GRAPH.links[:2])
    weights, x = (graph.row_standardised() if standardise else graph.weights).toarray(), rng.normal(5, 2, 41)
    values = np.linalg.solve(
        np.eye(41) - (0.5 if standardise else 0.1) * weights, 30 + 2 * x + rng.standard_normal(41)
    )
    found = ear.fit_regression(values, graph, covariates={"x": x}, model="lag", row_standardise=standardise)

    stand_in = values.mean() * (np.arange(41) == 40) * standardise

    def loss(at):
        filtered = np.eye(41) - at[2] * weights
        return (
            -np.linalg.slogdet(filtered)[1]
            - stats.norm.logpdf(filtered @ values - at[2] * stand_in, at[0] + at[1] * x, at[3] ** 0.5).sum()
        )

    def impacts(at):
        spread = at[1] * np.linalg.inv(np.eye(41) - at[2] * weights)
        return np.array([spread.trace(), spread.sum() - spread.trace(), spread.sum()]) / 41

    best, errors = np.transpose(
        [(found.parameters[n].mean, found.parameters[n].sd) for n in ("intercept", "x", "rho", "sigma2")]
    )
    covariance = np.linalg.inv(hessian(loss, best, 1e-5 if not standardise else 1e-4))
    assert (
        -loss(best) == pytest.approx(found.maximum.log_likelihood)
        and optimize.minimize(loss, best).fun > loss(best) - 1e-6
    )
    assert errors[:3] == pytest.approx(np.sqrt(covariance.diagonal()[:3]), rel=0.01)
    slopes = np.transpose([(impacts(best + 1e-7 * one) - impacts(best)) / 1e-7 for one in np.eye(4)])
    reported = [found.parameters[f"x ({kind})"] for kind in ("direct", "indirect", "total")]
    assert [one.mean for one in reported] == pytest.approx(impacts(best))
    assert [one.sd for one in reported] == pytest.approx(
        np.sqrt((slopes @ covariance @ slopes.T).diagonal()), rel=0.01
    )
    assert found.fixed == pytest.approx(
        np.linalg.solve(np.eye(41) - best[2] * weights, best[0] + best[1] * x + best[2] * stand_in)
    )


@pytest.mark.parametrize(
    "statistics, words",
    [
        ((1, 2, 0, 1), "ordinary least squares"),
        ((9, 2, 8, 1), "favours the SAR error"),
        ((9, 20, 1, 12), "favour the spatial lag"),
        ((30, 20, 19, 9), "lean to the SAR error model, but both"),
        ((5.2, 8.9, 0.04, 3.7), "lean to the spatial lag model, but neither"),
        ((9, 9, np.nan, np.nan), "are the same"),
    ],
)
def test_the_verdict_of_the_multiplier_tests(statistics, words):
    assert words in MultiplierTests(*statistics).verdict


@pytest.mark.parametrize("model, theta", [("ear", 0.7), ("ear", 2.4), ("sar", 2), ("car", 1)])
def test_large_regressions_match_the_dense_ones(model, theta, monkeypatch):
    """To a twentieth of a standard error, and a percent of a prediction's SD."""
    rng = np.random.default_rng(1)
    graph, x = triangulation(rng, 450), rng.standard_normal(450)
    values = 2 * x + next(ear.Process("ear", 0.9, theta, 1, None, 0).simulate_areas(graph))
    options = {"covariates": {"x": x}, "model": model, "row_standardise": model != "car"}
    exact = ear.fit_regression(values, graph, **options)
    for name in ("ear_errors.EIGEN_AREAS", "autoregression._DENSE_EIGENVALUES"):
        monkeypatch.setattr(f"ear_spatial.ear_plugin.classical.{name}", 0)
    found = ear.fit_regression(values, graph, **options)
    for name, one in exact.parameters.items():
        assert found.parameters[name].mean == pytest.approx(one.mean, abs=0.05 * one.sd)
    assert rms((found.prediction.mean - exact.prediction.mean) / exact.prediction.sd) < 0.01
    assert found.prediction.sd == pytest.approx(exact.prediction.sd, rel=0.01)


def test_the_autologistic_fit_matches_full_enumeration():
    """Forty thousand draws leave an error of about a hundredth of a standard error; this allows five."""
    graph, x = ear.Graph.from_grid((4, 4)), np.random.default_rng(0).standard_normal(16)
    values = np.array([1, 1, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 1, 0, 1.0])
    states, weights = np.array(list(product([0.0, 1], repeat=16))), graph.weights.toarray()
    pairs, index = ((states @ weights) * states).sum(axis=1) / 2, int(values @ 2 ** np.arange(16)[::-1])

    def logs(at):
        odds = at[0] + at[1] * x
        return special.log_softmax(states @ (odds - at[2] * weights @ special.expit(odds)) + at[2] * pairs)

    best = optimize.minimize(lambda at: -logs(at)[index], np.zeros(3))
    errors = np.sqrt(np.linalg.inv(hessian(lambda at: -logs(at)[index], best.x)).diagonal())
    found = ear.fit_regression(values, graph, covariates={"x": x}, model="autologistic")
    means, sds = np.transpose([(one.mean, one.sd) for one in found.parameters.values()])
    assert (
        np.abs((means - best.x) / errors).max() < 0.05
        and sds == pytest.approx(errors, rel=0.05)
        and not found.warnings
    )
    assert found.maximum.log_likelihood == pytest.approx(
        -best.fun, abs=0.03
    ) and found.maximum.aic == pytest.approx(6 + 2 * best.fun, abs=0.06)
    chances = np.exp(logs(means))
    assert found.fixed == pytest.approx(chances @ states, abs=0.015)
    flipped = chances[index ^ 2 ** np.arange(16)[::-1]]
    assert found.prediction.mean == pytest.approx(
        np.where(values, chances[index], flipped) / (chances[index] + flipped)
    )
    draws = found.simulate(10000)
    assert draws.mean(axis=0) == pytest.approx(chances @ states, abs=0.02)
    assert np.mean((draws @ weights) * draws) * 8 == pytest.approx(chances @ pairs, rel=0.02)


@pytest.mark.slow
def test_the_autologistic_intervals_cover(monkeypatch):
    """Of 150 intervals at 90%, the share has an SD of 2.5%."""
    monkeypatch.setattr("ear_spatial.ear_plugin.classical.autologistic._SITE_DRAWS", 0)
    monkeypatch.setattr("ear_spatial.ear_plugin.classical.autologistic._log_likelihood", lambda *_: 0.0)
    assert np.mean(
        np.abs(np.array([autologistic(seed) for seed in range(50)]) - 0.5) < 0.45
    ) == pytest.approx(0.9, abs=0.06)


def test_an_island_does_not_tie_the_lag_model_to_the_origin():
    graph, x = ear.Graph.from_links(41, *GRAPH.links[:2]), np.random.default_rng(0).standard_normal(41)
    values = x + np.append(5 * GRAPH.centres[:, 0], 2)
    first, second = (
        ear.fit_regression(values + shift, graph, covariates={"x": x}, model="lag") for shift in (0, 1000)
    )
    assert (
        second.maximum.parameters == pytest.approx(first.maximum.parameters, rel=1e-5)
        and "stood in" in second.warnings[0]
    )
    assert second.tests.robust_lag == pytest.approx(first.tests.robust_lag)


def test_a_skewed_covariate_is_not_separation_and_one_great_patch_is_not_trusted(monkeypatch):
    monkeypatch.setattr("ear_spatial.ear_plugin.classical.autologistic._SITE_DRAWS", 0)
    rng, graph = np.random.default_rng(0), ear.Graph.from_grid((20, 20))
    distance = rng.lognormal(0, 1.5, 400)
    found = ear.fit_regression(
        rng.random(400) < special.expit(1 - 1.2 * distance),
        graph,
        covariates={"d": distance},
        model="autologistic",
    )
    assert (
        found.parameters["d"].mean == pytest.approx(-1.2, abs=3 * found.parameters["d"].sd)
        and not found.warnings
    )
    patchy = ear.fit_regression(
        (ear_grid(rng, (20, 20), 12).ravel() > 0) ^ (rng.random(400) < 0.01), graph, model="autologistic"
    )
    assert "did not settle" in patchy.warnings[0] and np.isnan(patchy.parameters["rho"].sd)


def test_what_the_autologistic_model_refuses():
    graph, x = ear.Graph.from_grid((6, 6)), np.random.default_rng(0).standard_normal(36)
    for values, words in (
        (x**3, "values of 0 and 1"),
        (x > 0, "by x, so there is no finite"),
        (np.isin(np.arange(36), (3, 14, 22, 31)), "no two 1s"),
    ):
        with pytest.raises(ear.InputError, match=words):
            ear.fit_regression(values, graph, covariates={"x": x}, model="autologistic")


def test_local_p_values_are_those_of_every_choice_of_neighbours():
    """Within four Monte Carlo errors, with ties, an island and a missing value."""
    graph = ear.Graph.from_links(11, *ear.Graph.from_grid((3, 3)).links[:2])
    values = np.array([5, 4, 1, 4, 3, 0, 2, 0, 0, 9, np.nan])
    found, links = ear.find_local_clusters(values, graph, permutations=20000), graph.weights.toarray()
    for site in range(9):
        sums = np.array(
            [sum(one) for one in combinations(np.delete(values[:10], site), int(links[site].sum()))]
        )
        own = links[site, :10] @ values[:10]
        assert found.p[site] == pytest.approx(
            min(2 * np.mean(sums >= own), 2 * np.mean(sums <= own), 1), abs=4 / np.sqrt(20000)
        )
    assert (
        found.classes[9:].tolist() == ["No neighbours", ""]
        and np.isnan([found.p[9:], found.moran[9:], found.getis_ord[9:]]).all()
    )


@pytest.mark.slow
def test_false_discovery_rates():
    np.testing.assert_allclose(
        false_discovery_rates(np.array([0.04, np.nan, 0.01, 0.03, 0.5])),
        [0.16 / 3, np.nan, 0.04, 0.16 / 3, 0.5],
    )
    rng, graph = np.random.default_rng(0), ear.Graph.from_grid((12, 12))
    alarms = [
        ear.find_local_clusters(rng.exponential(size=144), graph, permutations=2999, seed=seed).significant
        for seed in range(40)
    ]
    # Under the null, that is the chance of any alarm. More than five in forty has a chance of 1.4%.
    assert np.count_nonzero(alarms) <= 5


def test_too_few_permutations_get_a_warning():
    values = np.random.default_rng(0).standard_normal((40, 40))
    values[:5, :5] += 5
    few, many = (
        ear.find_local_clusters(values.ravel(), ear.Graph.from_grid((40, 40)), permutations=n)
        for n in (999, 9999)
    )
    assert (
        few.significant == 0
        and "Use more" in few.warnings[0]
        and many.significant >= 20
        and not many.warnings
    )
