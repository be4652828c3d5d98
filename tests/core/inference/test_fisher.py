"""Fisher scoring and the proposals that are learned from forecasts."""

import numpy as np
import pytest
from calibration import assert_agree
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.fitting import methods
from ear_spatial.ear_plugin.inference import fisher
from ear_spatial.ear_plugin.inference.collapsed import sample_importance
from ear_spatial.ear_plugin.inference.mode import Mode, find_mode
from ear_spatial.ear_plugin.inference.pool import EvaluationPool
from ear_spatial.ear_plugin.inference.posterior import EFFORTS
from ear_spatial.ear_plugin.inference.proposals import StudentMixture
from ear_spatial.ear_plugin.inference.surrogate import ScreenedProposal
from ear_spatial.ear_plugin.inference.target import Forecasts, Target, TargetState
from ear_spatial.ear_plugin.model.problem import GaussianProblem
from ear_spatial.ear_plugin.progress import QUIET
from simulation import matern_points


def problem_of(monkeypatch, *arguments, **options):
    seen = []

    def stop(problems, *rest):
        seen.append(problems[-1])
        raise ear.Cancelled

    monkeypatch.setattr(methods, "_choose_by_evidence", stop)
    with pytest.raises(ear.Cancelled):
        ear.krige_points(*arguments, outliers="trust", **options)
    return seen[0]


def noisy_points(count, seed=0):
    rng = np.random.default_rng(seed)
    points, field = matern_points(rng, count)
    return points, field + 0.3 * rng.standard_normal(count)


@pytest.mark.parametrize("kind", ["dense", "vecchia", "replicates", "groups"])
def test_scoring_finds_the_mode_that_differences_do_for_under_half_the_work(kind, monkeypatch):
    (points, values), options = noisy_points(700 if kind == "vecchia" else 150), {"scales": "one"}
    if kind == "replicates":
        points = np.tile(points, (3, 1))
        values = np.tile(values, 3) + 0.2 * np.random.default_rng(1).standard_normal(450)
    if kind == "groups":
        options["group_field"] = np.arange(150) % 15
        values = values + np.random.default_rng(1).standard_normal(15)[options["group_field"]]
    problem, calls, evaluate = (
        problem_of(monkeypatch, points, values, **options),
        [],
        GaussianProblem.evaluate,
    )
    monkeypatch.setattr(GaussianProblem, "evaluate", lambda *given: calls.append(0) or evaluate(*given))
    (found, distance), spent = fisher.find_mode_by_scoring(problem, problem.space.start, QUIET), len(calls)
    plain = find_mode(problem, problem.space.start)
    assert distance < fisher.NEAR_MODE and spent < (len(calls) - spent) / 2
    assert found.log_density > plain.log_density - fisher.NEAR_MODE**2
    # The information is the curvature's expectation, which some 150 values leave uncertain by a fifth.
    widths = [np.linalg.norm(one.axes, axis=1) for one in (found, plain)]
    np.testing.assert_allclose(*widths, rtol=0.4)


def test_forecasts_give_the_dense_information_on_average(monkeypatch):
    """That is ½ tr(V⁻¹ Vᵢ V⁻¹ Vⱼ). With the mean known, each draw's has an SD of about √(2 / 120) of it."""
    points, values = noisy_points(120)
    problem = problem_of(monkeypatch, points, values, settings=ear.Settings(priors="intercept = 0"))
    start, solver, rng = problem.space.start, problem.solver, np.random.default_rng(1)
    base, *nudged = (
        solver.covariance(problem.space.values(start + x))
        for x in 1e-5 * np.eye(len(start) + 1, len(start), -1)
    )
    slopes = np.linalg.solve(base, (np.array(nudged) - base) / 1e-5)
    expected, found = np.einsum("iab,jba->ij", slopes, slopes) / 2, []
    for _ in range(60):
        columns = np.column_stack([np.linalg.cholesky(base) @ rng.standard_normal(120), np.ones(120)])
        other = GaussianProblem(problem.space, problem.design, solver.given_eta(columns), problem.data)
        jacobian = fisher._Slopes.at(other, start, other.evaluate(start), QUIET).jacobian
        found.append(jacobian @ jacobian.T)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(np.mean(found, axis=0) / scale, expected / scale, atol=0.1)


def test_a_search_that_falls_short_is_finished_by_differences(monkeypatch):
    problem = problem_of(monkeypatch, *noisy_points(100))
    best = problem.find_mode(QUIET)
    monkeypatch.setattr(fisher, "MOST_STEPS", 0)
    assert problem.find_mode(QUIET).log_density == pytest.approx(best.log_density, abs=fisher.NEAR_MODE**2)


@pytest.mark.slow
def test_importance_sampling_at_points_agrees_with_chains():
    points, values = noisy_points(110, 2)
    weighted, chains = (
        ear.krige_points(points, values, settings=ear.Settings(inference=x)).fit for x in ("auto", "mcmc")
    )
    assert "importance" in weighted.posterior.method and chains.posterior.has_chains
    assert weighted.converged and chains.converged
    assert_agree(chains, weighted)


class Ridge(Target):
    """Standard normal priors, and one datum that holds y within ``width`` of x² / 4."""

    def __init__(self, width=0.02):
        self.width = width

    def evaluate(self, scores):
        error = scores[1] - scores[0] ** 2 / 4
        forecasts = Forecasts(np.array([error]), np.array([self.width**2]))
        return TargetState(
            -(scores @ scores + (error / self.width) ** 2) / 2, lambda rng: np.zeros(0), forecasts=forecasts
        )

    def describe(self, rows):
        return rows, {"x": rows[..., 0], "y": rows[..., 1]}


@pytest.mark.parametrize("seed", range(3))
def test_a_curved_ridge_is_climbed_and_sampled_to_its_ends(seed):
    mode, distance = fisher.find_mode_by_scoring(Ridge(0.15), np.array([2.0, -1.0]), QUIET)
    assert distance < fisher.NEAR_MODE and abs(mode.position[0]) < fisher.NEAR_MODE
    found = sample_importance(Ridge(0.15), mode, EFFORTS["standard"], np.random.default_rng(seed), QUIET)
    x = np.linspace(-5, 5, 1001)
    sd = np.sqrt(np.average(x**2, weights=np.exp(-(x**2) / 2 - x**4 / 32 / (1 + 0.15**2))))
    assert found.converged and found.draws["x"].std() == pytest.approx(sd, rel=4 / np.sqrt(2 * found.ess))


def test_a_proposal_that_strays_starts_again_from_the_mode():
    pool = EvaluationPool.around(
        Ridge(), Mode(np.zeros(2), np.diag([1, 0.02]), 0.0), np.random.default_rng(0)
    )
    pool.batch(40, QUIET)
    pool.proposal = ScreenedProposal(StudentMixture.around(np.array([0.0, 6.0]), 0.01 * np.eye(2)))
    pool.batch(40, QUIET)
    pool.adapt()
    assert np.median(pool.proposal.draw(200, pool.rng)[:, 1]) < 1
