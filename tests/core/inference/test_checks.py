"""Every method's check on itself, each with a case in which it fails."""

from dataclasses import replace

import calibration
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas.spectral_solver import SpectralSolver
from ear_spatial.ear_plugin.domains.series import laplace as scoring
from ear_spatial.ear_plugin.domains.series.stack import Stack
from ear_spatial.ear_plugin.fitting import propagation
from ear_spatial.ear_plugin.inference import collapsed, posterior
from ear_spatial.ear_plugin.inference.mode import Mode
from ear_spatial.ear_plugin.inference.pareto import ImportanceWeights
from ear_spatial.ear_plugin.inference.proposals import StudentMixture
from ear_spatial.ear_plugin.inference.target import Target, TargetState
from ear_spatial.ear_plugin.progress import QUIET
from ear_spatial.ear_plugin.reports import page
from scipy import stats
from simulation import trend_stack, triangulation

QUICK = ear.Settings("quick")
NOISE = np.random.default_rng(0).standard_normal(40)
SHAPES = ear.Settings("quick", priors="theta = 2; level_theta = 2; psi = 1; level_psi = 1")


def assert_failed(fit, words):
    assert not fit.converged and fit.r_hat == np.inf and fit.ess == 0
    assert any(words in warning for warning in fit.warnings)
    assert "<p>No. The method was" in ear.render_report(fit)


def assert_passed_without_chains(fit, words):
    report = ear.render_report(fit)
    assert fit.converged and fit.r_hat == 1 and {row.r_hat for row in fit.parameters().values()} == {1}
    assert {len(draws) for draws in fit.draws.values()} == {1}
    assert words in report and "R-hat" not in report and "Traces" not in report


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(k):
    ratios = stats.genpareto(k).rvs(40000, random_state=1)
    # A tail of 600 gives a standard error of (1 + k) / √600.
    assert ImportanceWeights.from_log_ratios(np.log(ratios)).k == pytest.approx(k, abs=3 * (1 + k) / 24.5)


def test_equal_ratios_and_a_single_large_one():
    assert ImportanceWeights.from_log_ratios(np.zeros(100)).effective_size == pytest.approx(100)
    assert ImportanceWeights.from_log_ratios(np.append(np.full(99, -1e300), 0)).k > 0.7


def test_nearly_equal_ratios_are_no_heavy_tail_and_a_large_one_still_counts():
    logs = 1e-3 * np.random.default_rng(0).standard_normal(500)
    logs[:12] = np.linspace(0.1, 1, 12)
    assert (
        ImportanceWeights.from_log_ratios(logs).k < 0.7
        and ImportanceWeights.from_log_ratios(logs).effective_size > 450
    )
    logs[0] = np.log(100)
    assert ImportanceWeights.from_log_ratios(logs).effective_size < 40


class Normal(Target):
    def evaluate(self, scores):
        return TargetState(-(scores @ scores) / 2, lambda rng: np.zeros(0))

    def describe(self, rows):
        return rows, {"x": rows[..., 0]}


def test_pareto_k_fails_where_the_proposal_is_too_narrow(monkeypatch):
    """However small the ESS that is asked for."""
    monkeypatch.setattr(collapsed.EvaluationPool, "adapt", lambda self: None)

    def sample(width):
        mode, effort = Mode(np.zeros(8), width * np.eye(8), 0), posterior.Effort(1.01, 1, 100)
        return collapsed.sample_importance(Normal(), mode, effort, np.random.default_rng(0), QUIET)

    assert sample(1).converged
    narrow = sample(0.02)
    assert not narrow.converged and narrow.r_hat == np.inf and "Pareto k" in narrow.checks[0].warning


@pytest.mark.slow
def test_importance_sampling(monkeypatch):
    monkeypatch.setattr(SpectralSolver, "is_costly", True)
    assert_passed_without_chains(ear.smooth_areas(NOISE, calibration.GRAPH, settings=QUICK).fit, "Pareto k")
    monkeypatch.setattr(collapsed.EvaluationPool, "adapt", lambda self: None)
    monkeypatch.setattr(
        StudentMixture,
        "around",
        lambda centre, axes, make=StudentMixture.around: make(centre + 3, axes / 30),
    )
    assert_failed(ear.smooth_areas(NOISE, calibration.GRAPH, settings=QUICK).fit, "Pareto k")


def test_chains_have_traces_and_fixed_parameters_have_none():
    fit = ear.smooth_areas(NOISE, calibration.GRAPH, settings=QUICK).fit
    assert fit.converged and 1 != fit.r_hat < 1.05 and "Traces" in ear.render_report(fit)
    settings = ear.Settings(priors="theta = 1; spatial_sd = 1; noise_sd = 1")
    assert_passed_without_chains(ear.smooth_areas(NOISE, calibration.GRAPH, settings=settings).fit, "fixed")


def test_the_laplace_approximation_over_time(monkeypatch):
    values = trend_stack(np.random.default_rng(1), (6, 6), 8)[0]
    monkeypatch.setattr(Stack, "has_cheap_likelihood", False)

    def fit():
        return ear.trend_raster(values, range(8), structure="separable", settings=SHAPES).fit

    assert_passed_without_chains(fit(), "SD from their mode")
    score = scoring.scoring_step
    monkeypatch.setattr(
        scoring, "scoring_step", lambda *given: replace(step := score(*given), move=0 * step.move)
    )
    monkeypatch.setattr(scoring, "MOST_STEPS", 5)
    assert_failed(fit(), "Laplace approximation did not settle")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "hurdle_poisson", "over time"])
def test_expectation_propagation(monkeypatch, family):
    rng = np.random.default_rng(2)
    graph = triangulation(rng, 60)
    counts = rng.poisson(np.exp(2 * np.sin(6 * graph.centres[:, 0])), (5, 60))

    def fit():
        if family == "over time":
            options = {"family": "poisson", "structure": "separable", "settings": SHAPES}
            return ear.trend_areas(counts, range(5), graph, **options).fit
        settings = ear.Settings("quick", priors="theta = 2; range = 0.5")
        values = 1.0 * (counts[0] > 0) if family == "binary" else counts[0]
        return ear.krige_points(graph.centres, values, family=family, anisotropy=False, settings=settings).fit

    assert fit().converged
    monkeypatch.setattr(propagation, "MOST_ROUNDS", 1 if family == "over time" else 2)
    assert_failed(fit(), "Expectation propagation did not settle")


@pytest.mark.slow
def test_a_long_record_of_few_places_is_not_large():
    values = trend_stack(np.random.default_rng(3), (6, 6), 30)[0]
    values.flat[::50] = np.nan
    fit = ear.trend_raster(values, range(30), structure="separable", settings=SHAPES).fit
    assert fit.converged and fit.ess >= 100
    assert posterior.EFFORTS["quick"].relaxed.r_hat == 1.05


def test_a_plot_that_fails_leaves_the_rest_of_the_report(monkeypatch):
    monkeypatch.setattr(page, "draw_chart", lambda chart, small: 1 / 0)
    report = ear.render_report(ear.smooth_areas(NOISE, calibration.GRAPH, settings=QUICK).fit)
    assert "could not be drawn (ZeroDivisionError" in report and "noise_sd" in report
