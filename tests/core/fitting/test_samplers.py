from dataclasses import replace

import calibration
import numpy as np
import pytest
from calibration import assert_agree
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas.spectral_solver import SpectralSolver
from ear_spatial.ear_plugin.domains.points.domain import PointDomain
from ear_spatial.ear_plugin.domains.points.gibbs import GibbsLattice
from ear_spatial.ear_plugin.inference import posterior
from ear_spatial.ear_plugin.inference.diagnostics import diagnose
from ear_spatial.ear_plugin.inference.population import sample_population
from ear_spatial.ear_plugin.inference.target import Target, TargetState
from ear_spatial.ear_plugin.progress import QUIET
from scipy import signal
from simulation import matern_points, triangulation, uniformity


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment, count", [(calibration.gaussian_areas, 25), (calibration.gaussian_points, 10)]
)
def test_calibration(experiment, count):
    assert uniformity([experiment(seed) for seed in range(count)]) > 0.005


@pytest.mark.slow
def test_gibbs_agrees_with_the_collapsed_sampler(monkeypatch):
    rng = np.random.default_rng(4)
    points, field = matern_points(rng, 60)
    values = field + 1.0 * rng.standard_normal(60)
    around = GibbsLattice.around
    monkeypatch.setattr(GibbsLattice, "around", lambda *arguments: around(*arguments, cells=6))
    options = {
        "sampler": "gibbs",
        "anisotropy": False,
        "settings": ear.Settings(
            priors="theta = 2; range ~ lognormal(-1.2, 0.3); spatial_sd ~ lognormal(-0.3, 0.3)"
        ),
    }
    monkeypatch.setitem(posterior.EFFORTS, "standard", replace(posterior.EFFORTS["standard"], cap=3000))
    gibbs = ear.krige_points(points, values, **options).fit
    monkeypatch.setattr(PointDomain, "own_sampler", lambda self: None)
    collapsed = ear.krige_points(points, values, **options).fit
    assert "Gibbs" in gibbs.posterior.method and "collapsed" in collapsed.posterior.method
    assert_agree(gibbs, collapsed)


@pytest.mark.slow
def test_importance_sampling_agrees_with_metropolis(monkeypatch):
    rng = np.random.default_rng(5)
    graph = triangulation(rng, 150)
    values = calibration.intrinsic_field(rng, graph, 1, 1.5) + 0.5 * rng.standard_normal(150)
    chains = ear.smooth_areas(values, graph, model="ear").fit
    monkeypatch.setattr(SpectralSolver, "is_costly", True)
    weighted = ear.smooth_areas(values, graph, model="ear", settings=ear.Settings("thorough")).fit
    assert chains.converged and weighted.converged and "importance" in weighted.posterior.method
    assert_agree(chains, weighted)


def test_effective_size_of_an_autoregression():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20000)))
    found = diagnose(draws)
    assert found.ess_bulk == pytest.approx(draws.size / 9, rel=0.15)
    assert found.mc_error == pytest.approx(5 / np.sqrt(draws.size), rel=0.1)
    assert found.r_hat < 1.005


@pytest.mark.parametrize("spoil", [lambda x: x + 1, lambda x: 4 * x, lambda x: x + np.linspace(-2, 2, 1000)])
def test_r_hat_sees_a_shifted_wider_or_drifting_chain(spoil):
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    draws[0] = spoil(draws[0])
    assert diagnose(draws).r_hat > 1.05


def test_hitting_the_cap_is_a_warning(monkeypatch):
    monkeypatch.setitem(posterior.EFFORTS, "standard", posterior.Effort(1.01, 400, 20))
    fit = ear.smooth_areas(
        np.random.default_rng(0).standard_normal(40), calibration.GRAPH, inference="mcmc"
    ).fit
    assert not fit.converged and "hit its cap" in fit.warnings[0]
    assert "hit its cap" in ear.render_report(fit)


@pytest.mark.slow
def test_automatic_falls_back_on_a_method_that_converges(monkeypatch):
    rng = np.random.default_rng(0)
    values = calibration.intrinsic_field(rng, calibration.GRAPH, 1, 1.5) + 0.5 * rng.standard_normal(40)
    chain = ear.smooth_areas(values, calibration.GRAPH, settings=ear.Settings("thorough"))
    monkeypatch.setitem(posterior.EFFORTS, "standard", posterior.Effort(1.01, 400, 20))
    found = ear.smooth_areas(values, calibration.GRAPH)
    assert found.fit.converged and "population" in found.fit.posterior.method
    for name, expected in chain.fit.parameters().items():
        # Four standard errors at an effective sample size of 400.
        assert found.fit.parameters()[name].mean == pytest.approx(expected.mean, abs=0.2 * expected.sd)


class Banana(Target):
    """The first score is standard normal. Each other is normal about a parabola in it, with an SD of 0.05."""

    def evaluate(self, scores):
        offsets = (scores[1:] - 0.5 * scores[0] ** 2) / 0.05
        return TargetState(-(scores[0] ** 2 + offsets @ offsets) / 2, lambda rng: np.zeros(0))

    def describe(self, rows):
        return rows, {"first": rows[..., 0], "second": rows[..., 1]}


@pytest.mark.slow
def test_population_monte_carlo_follows_a_curved_ridge_from_one_part_of_it():
    rng = np.random.default_rng(0)
    rough = rng.normal(0, [0.4, 0.1, 0.1, 0.1, 0.1, 0.1], (200, 6))
    found = sample_population(Banana(), rough, posterior.EFFORTS["standard"], 40000, rng, QUIET)
    assert found.converged
    assert found.draws["first"].std() == pytest.approx(1, rel=0.15)
    assert found.draws["second"].mean() == pytest.approx(0.5, abs=0.14)
