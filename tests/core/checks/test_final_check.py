"""The final check: it is quiet on clean data, and each part of it can fail."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from calibration import intrinsic_field
from clean_data import KINDS, failed_checks
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.checks.estimates import EstimateCheck
from ear_spatial.ear_plugin.checks.predictive import judge_skill
from ear_spatial.ear_plugin.likelihoods.links import LogLink
from ear_spatial.ear_plugin.results.predictions import NormalPrediction
from ear_spatial.ear_plugin.results.scores import Scores
from ear_spatial.ear_plugin.results.validation import Baseline, Validation
from ear_spatial.ear_plugin.results.verdicts import DataSummary
from hypothesis import given
from hypothesis import strategies as st
from simulation import ear_grid, matern_points, trend_stack, triangulation

QUICK = ear.Settings("quick")
GRAPH = triangulation(np.random.default_rng(0), 150).connected()
FIELD = intrinsic_field(np.random.default_rng(1), GRAPH, 1, 2)
NOISE = np.random.default_rng(2).standard_normal(150)
smooth = partial(ear.smooth_areas, graph=GRAPH, settings=QUICK)


def given_priors(priors):
    return ear.Settings("quick", priors=priors)


@pytest.mark.slow
def test_under_one_clean_simulation_in_twenty_fails_a_check():
    """``benchmarks/checks.py`` runs thirty times as many."""
    assert sum(not kind(seed).checks_passed for kind in KINDS for seed in (100, 101)) <= 1


def test_a_failed_check_heads_the_section_on_trust_and_nothing_says_that_all_passed():
    values = 10 + FIELD + 0.3 * NOISE
    assert "passed all" in ear.render_report(smooth(values).fit)
    values[7] = 1000
    fit = smooth(values, settings=given_priors("noise_sd = 0.02; spatial_sd = 0.2")).fit
    report = ear.render_report(fit)
    assert "Coverage" in failed_checks(fit) and fit.converged and not fit.checks_passed
    assert 'How far can it be trusted?</h2>\n<p class="warning">The 95% intervals covered only' in report
    assert "passed" not in report


def test_skill_fails_on_noise():
    fit = smooth(10 + NOISE).fit
    assert failed_checks(fit) == ["Skill"] and "no better than the overall mean" in fit.warnings[0]


@pytest.mark.parametrize(
    ("error", "may_tie", "passed", "words"),
    [
        (0.5, False, True, "model beats"),
        (0.95, False, True, "hardly beats"),
        (1.0, False, False, "no better"),
        (1.0, True, True, "about as well"),
        (1.3, True, False, "no better"),
    ],
)
def test_the_verdict_on_skill(error, may_tie, passed, words):
    scores = Scores.of(NormalPrediction((1 - error) * NOISE, np.ones(150)), NOISE)
    verdict = judge_skill(Validation.before_outliers(scores, Baseline("zero", np.zeros(150)), 150), may_tie)
    assert verdict.passed == passed and words in verdict.finding


def test_a_pattern_that_is_left_in_areas_or_at_points_fails():
    values = 10 + FIELD + 0.3 * NOISE
    flat = "spatial_sd = 0.01; noise_sd = 1; theta = 2"
    assert "Residuals in space" in failed_checks(smooth(values, settings=given_priors(flat)).fit)
    kriging = ear.krige_points(GRAPH.centres, values, settings=given_priors(flat))
    assert "Residuals in space" in failed_checks(kriging.fit)


@pytest.mark.slow
def test_a_cycle_that_is_left_in_time_fails():
    rng = np.random.default_rng(3)
    phases = rng.uniform(0, 2 * np.pi, 16)
    values = trend_stack(rng, (4, 4), 60)[0].reshape(60, 16) + 0.7 * np.cos(np.arange(60)[:, None] + phases)
    fit = ear.trend_areas(values, range(60), ear.Graph.from_grid((4, 4)), settings=QUICK).fit
    assert "Residuals in time" in failed_checks(fit)


def test_counts_that_the_family_cannot_give_fail():
    counts = np.random.default_rng(4).poisson(20 * np.exp(0.3 * FIELD)) * (NOISE > -0.5)
    fit = smooth(counts, family="poisson", model="leroux", settings=given_priors("spatial_sd = 0.3")).fit
    assert "Posterior predictive check" in failed_checks(fit)


def test_a_prior_that_the_data_contradict_fails():
    values = 10 + FIELD + 0.3 * NOISE
    assert "Priors" in failed_checks(
        smooth(values, settings=given_priors("noise_sd ~ lognormal(3, 0.5)")).fit
    )
    assert smooth(values, settings=given_priors("noise_sd ~ lognormal(-1, 0.5)")).fit.checks_passed


@pytest.mark.slow
def test_the_total_fails_where_an_outlier_holds_much_of_it():
    points, field = matern_points(np.random.default_rng(5), 100, 0.5)
    values = 7 + 0.5 * field + 0.1 * NOISE[:100]
    values[7] = 700
    kriging = ear.krige_points(points, values, settings=QUICK)
    share = kriging.predict(points).mean.sum() / values.sum()
    assert failed_checks(kriging.fit) == ["Total"]
    assert f"add up to {share:.0%} of the data's total. Flagged values" in kriging.fit.warnings[-1]


def test_the_range_fails_where_a_covariate_carries_an_estimate_far_beyond_the_data():
    covariate = np.append(NOISE[:-1], 12)
    values = np.append(20 + 3 * NOISE[:-1] + 0.3 * FIELD[:-1], np.nan)
    result = smooth(values, covariates={"height": covariate})
    assert result.prediction.mean[-1] == pytest.approx(56, abs=1.5)
    assert failed_checks(result.fit) == ["Range", "Extrapolation"]


@pytest.mark.slow
def test_negative_estimates_of_positive_data_fail():
    points = np.random.default_rng(6).random((80, 2))
    fit = ear.krige_points(points, np.maximum(points[:, 0] - 0.5, 0) ** 0.5, settings=QUICK).fit
    assert "Range" in failed_checks(fit) and "No value in the data is negative" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("spread", "words"), [(1.0, ""), (2.5, "far above both"), (4.5, "own upper 95% limit")]
)
def test_a_mean_in_the_far_tail_of_its_own_distribution_fails(spread, words):
    check = EstimateCheck(DataSummary(0.1, 1e6, 2.0, is_skewed=True))
    check.add(NormalPrediction(np.zeros(10), np.full(10, spread), LogLink()))
    verdict = check.verdicts()[-1]
    assert verdict.passed == (not words) and words in verdict.finding


@given(st.integers(0, 1000), st.integers(1, 39))
def test_the_verdicts_do_not_depend_on_how_the_estimates_are_cut_into_tiles(seed, cut):
    rng = np.random.default_rng(seed)
    whole = NormalPrediction(rng.standard_normal(40), rng.uniform(0, 5, 40), LogLink())
    checks = [EstimateCheck(DataSummary(0.1, 50, 2.0, is_skewed=True)) for _ in range(2)]
    checks[0].add(whole)
    for rows in (slice(cut), slice(cut, 40)):
        checks[1].add(replace(whole, centre=whole.centre[rows], spread=whole.spread[rows]))
    assert checks[0].verdicts() == checks[1].verdicts()


def test_a_raster_that_a_transform_biases_fails_the_total():
    rng = np.random.default_rng(7)
    values = np.exp(ear_grid(rng, (60, 60))) * rng.gamma(0.5, 2, (60, 60))
    assert "Total" in failed_checks(
        ear.smooth_raster(values, transform="log", outliers="trust", settings=QUICK).fit
    )


def test_a_regression_is_checked_too():
    values = 10 + 3 * FIELD + NOISE
    good = ear.fit_regression(values, GRAPH, covariates={"x": NOISE + np.sin(np.arange(150))})
    assert {"Skill", "Total", "Coverage", "Range"} <= {one.name for one in good.verdicts if one.passed}
    skewed = ear.fit_regression(np.exp(2 * NOISE), GRAPH, covariates={"x": NOISE})
    assert "No value in the data is negative" in " ".join(skewed.warnings)
