"""The sparse solvers beside the dense ones."""

from functools import partial

import numpy as np
import pytest
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import limits
from ear_spatial.ear_plugin.covariances.rational import RationalSpectrum
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.fitting import methods
from ear_spatial.ear_plugin.graphs.sparse_graph import SparseGraph
from ear_spatial.ear_plugin.linalg.sparse_cholesky import Dissection, SparseFactor
from ear_spatial.ear_plugin.progress import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from simulation import matern, rms, triangulation

WHOLE = {
    "bym2": "",
    "leroux": "psi = 0.9",
    "proper_car": "psi = 0.97",
    "sar": "psi = 0.8",
    "ear": "psi = 0.7; theta = 3",
    "intrinsic_ear": "theta = 2",
}


def archipelago(rng, mainland=420):
    """A mainland, two groups of islands and two lone ones."""
    parts = [triangulation(rng, size).connected() for size in (mainland, 30, 8)]
    weights = sparse.block_diag([*(part.weights for part in parts), sparse.csr_matrix((2, 2))], format="csr")
    return ear.Graph(weights, np.vstack([*(part.centres for part in parts), rng.random((2, 2))]))


def both_ways(monkeypatch, values, graph, **options):
    monkeypatch.setattr(solver_choice, "DENSE_AREAS", 8000)
    dense = ear.smooth_areas(values, graph, **options)
    monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 100)
    found = ear.smooth_areas(values, graph, **options)
    assert "sparse" in found.fit.facts["Solver"] and "sparse" not in dense.fit.facts["Solver"]
    return found, dense


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.floats(0, 5), st.booleans(), st.integers(0, 1000))
def test_the_factor_of_any_pattern(size, links_each, has_centres, seed):
    rng = np.random.default_rng(seed)
    ends = rng.integers(size, size=(2, int(links_each * size)))
    graph = ear.Graph.from_links(size, *ends, rng.lognormal(0, 1, ends.shape[1]))
    matrix = graph.laplacian() + sparse.diags(rng.uniform(0.1, 1, size))
    dissection = Dissection(matrix, rng.random((size, 2)) if has_centres else None)
    factor, inverse = SparseFactor(dissection, dissection.values(matrix)), np.linalg.inv(matrix.toarray())
    assert factor.log_pivots.sum() == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-11)
    np.testing.assert_allclose(factor.inverse(), inverse[dissection.rows, dissection.columns], atol=1e-11)


def test_the_quadrature_stands_for_the_eigenvalues():
    graph = archipelago(np.random.default_rng(0), 900)
    nodes, exact = (
        SparseGraph(graph, False, False, QUIET).frequencies,
        np.linalg.eigvalsh(graph.laplacian().toarray()),
    )
    for function in (lambda x: np.log(x + 0.03), lambda x: 1 / (x + 0.2), lambda x: (x + 0.01) ** -1.5):
        assert nodes.counts @ function(nodes.eigenvalues) == pytest.approx(function(exact).sum(), rel=1e-6)


@pytest.mark.parametrize("model", WHOLE)
@pytest.mark.parametrize("data", ["complete", "gaps and errors"])
def test_a_whole_theta_is_exact(monkeypatch, model, data):
    rng = np.random.default_rng(1)
    graph = archipelago(rng)
    values, x = rng.standard_normal((2, graph.size))
    options = {"covariates": {"x": x}, "model": model}
    if data != "complete":
        values[::6], values[-1], options["standard_errors"] = np.nan, np.nan, rng.random(graph.size)
    options["settings"] = ear.Settings("quick", priors=f"{WHOLE[model]}; sigma = 1.3; nugget = 0.4")
    found, dense = both_ways(monkeypatch, values, graph, **options)
    np.testing.assert_allclose(found.prediction.mean, dense.prediction.mean, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose(found.prediction.sd, dense.prediction.sd, atol=1e-8, rtol=1e-8)
    np.testing.assert_allclose(
        found.fit.validation.predicted, dense.fit.validation.predicted, atol=1e-8, rtol=1e-8
    )


@pytest.mark.parametrize("model", WHOLE)
def test_the_likelihood_of_a_whole_theta_is_exact(monkeypatch, model):
    """With the field scaled to its spread over the map, and a group of islands that has no data."""
    rng = np.random.default_rng(2)
    graph = archipelago(rng)
    values = rng.standard_normal(graph.size)
    values[420:450] = np.nan
    fixed = ear.Settings(priors=f"{WHOLE[model]}; spatial_sd = 0.8; nugget = 0.4", inference="ml")
    found, dense = both_ways(monkeypatch, values, graph, model=model, settings=fixed)
    assert found.fit.facts["Log likelihood"] == dense.fit.facts["Log likelihood"]
    np.testing.assert_allclose(found.prediction.sd, dense.prediction.sd, rtol=1e-5)


@pytest.mark.parametrize("whole", [1, 2, 3])
@pytest.mark.parametrize("zeros", [0, 1])
def test_the_fitted_spectrum_is_continuous_at_a_whole_theta(whole, zeros):
    x = np.geomspace(1e-3, 12, 80)
    for theta in (whole - 1e-5, whole + 1e-5):
        fitted = RationalSpectrum.fit(theta, x, 100 * x, 0.1, zeros)
        np.testing.assert_allclose(fitted.smooth_part(x) + fitted.white + 0.1, x**-whole + 0.1, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [0.7, 1.6])
@pytest.mark.parametrize("errors", [False, True])
def test_a_fractional_theta_is_within_three_hundredths(monkeypatch, theta, errors):
    rng = np.random.default_rng(4)
    graph, known = triangulation(rng, 700).connected(), rng.lognormal(-2, 0.6, 700) if errors else None
    noise = np.hypot(0.1, 0 if known is None else known)
    values = intrinsic_field(rng, graph, 1, theta) + noise * rng.standard_normal(700)
    chosen = ear.Settings(priors="noise_sd = 0.1", inference="ml")
    found, dense = both_ways(monkeypatch, values, graph, standard_errors=known, settings=chosen)
    assert found.fit.parameters()["theta"].mean == pytest.approx(
        dense.fit.parameters()["theta"].mean, abs=0.03
    )
    assert rms((found.prediction.mean - dense.prediction.mean) / dense.prediction.sd) < 0.05
    assert rms(found.prediction.sd / dense.prediction.sd - 1) < 0.03


@pytest.mark.parametrize("model", ["intrinsic_ear", "proper_car"])
@pytest.mark.parametrize("theta", [0.7, 1.4])
def test_skewness_through_a_sparse_factor(monkeypatch, model, theta):
    rng = np.random.default_rng(4)
    graph = triangulation(rng, 200).connected()
    cases = rng.poisson(2 * np.exp(intrinsic_field(rng, graph, 1, 1)))
    shape = f"theta = {theta}; noise_sd = 0.3" if model == "intrinsic_ear" else f"psi = {theta / 2}"
    chosen = ear.Settings(priors=f"spatial_sd = 1; {shape}", inference="laplace")
    runs = both_ways(monkeypatch, cases, graph, model=model, family="poisson", settings=chosen)
    found, dense = (run.prediction.parts[0].latent for run in runs)
    # Only the nearest data are counted, which may lose a fifth of it.
    assert rms((found.third - dense.third) / dense.variance**1.5) < 0.2 * rms(
        dense.third / dense.variance**1.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_patches_of_a_graph(monkeypatch, gaps):
    rng = np.random.default_rng(4)
    graph = triangulation(rng, 1600).connected()
    values = intrinsic_field(rng, graph, 1, 1.5) + 0.4 * rng.standard_normal(1600)
    values[:: 50 if gaps else 1600] = np.nan if gaps else values[0]
    monkeypatch.setattr(solver_choice, "FITTED_LINKS", 3000)
    patched, exact = both_ways(monkeypatch, values, graph, settings=ear.Settings("quick"))
    assert "patches" in patched.fit.facts["Solver"] and patched.fit.converged
    assert rms((patched.prediction.mean - exact.prediction.mean) / exact.prediction.sd) < 0.25
    assert rms(patched.prediction.sd / exact.prediction.sd - 1) < 0.15
    for name in ("theta", "noise_sd"):
        one, other = patched.fit.parameters()[name], exact.fit.parameters()[name]
        assert one.mean == pytest.approx(other.mean, abs=2 * one.sd)


@pytest.mark.slow
def test_counts_take_the_covariance_from_a_sample_and_the_rest_from_all(monkeypatch):
    rng = np.random.default_rng(4)
    graph, x = triangulation(rng, 1500).connected(), rng.standard_normal(1500)
    cases = rng.poisson(3 * np.exp(0.3 * x + intrinsic_field(rng, graph, 0.5, 1.2)))
    monkeypatch.setattr(methods, "SAMPLED_AREAS", 0)
    monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 100)
    monkeypatch.setattr(solver_choice, "SAMPLED_LINKS", 2400)
    monkeypatch.setattr(solver_choice, "FINE_LINKS", 0)
    fit = partial(
        ear.smooth_areas, cases, graph, covariates={"x": x}, family="poisson", settings=ear.Settings("quick")
    )
    found, exact = fit(), fit(inference="laplace")
    assert "learned from" in found.fit.facts["Solver"] and "learned" not in exact.fit.facts["Solver"]
    assert rms((found.prediction.mean - exact.prediction.mean) / exact.prediction.sd) < 0.25
    assert rms(found.prediction.sd / exact.prediction.sd - 1) < 0.15
    one, other = found.fit.parameters()["x"], exact.fit.parameters()["x"]
    assert one.mean == pytest.approx(other.mean, abs=0.3 * other.sd) and one.sd == pytest.approx(
        other.sd, rel=0.15
    )


@pytest.mark.parametrize("theta", [2.5, 3.3, 5.5])
def test_the_intervals_of_a_smooth_field_in_much_noise(monkeypatch, theta):
    rng = np.random.default_rng(4)
    graph = triangulation(rng, 700).connected()
    values = intrinsic_field(rng, graph, 1, theta) + rng.standard_normal(700)
    chosen = ear.Settings("quick", priors=f"theta = {theta}; spatial_sd = 1; noise_sd = 1")
    found, dense = both_ways(monkeypatch, values, graph, settings=chosen)
    assert rms((found.prediction.mean - dense.prediction.mean) / dense.prediction.sd) < 0.25
    assert rms(found.prediction.sd / dense.prediction.sd - 1) < 0.07


@pytest.mark.slow
def test_the_search_does_not_stall_at_no_noise(monkeypatch):
    """A smooth surface with a hole and faint noise, on which the search overshoots."""
    monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 100)
    graph = ear.Graph.from_grid((66, 66))
    x, y = graph.centres.T
    truth = np.sin(x / 10) + np.cos(y / 8)
    values = truth + 0.01 * np.random.default_rng(0).normal(size=graph.size)
    values[(np.abs(x - 30) < 6) & (np.abs(y + 30) < 6)] = np.nan
    monkeypatch.setattr(solver_choice, "FINE_LINKS", 0)
    result = ear.smooth_areas(values, graph, settings=ear.Settings("quick"))
    lower, upper = result.prediction.interval()
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert result.fit.parameters()["noise_sd"].mean == pytest.approx(0.01, rel=0.2)


@pytest.mark.slow
def test_what_a_sparse_factor_cannot_do_well_is_said(monkeypatch):
    monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 100)
    rng = np.random.default_rng(0)
    graph, values = triangulation(rng, 300).connected(), rng.standard_normal(300)
    uneven = ear.Graph.from_links(300, *graph.links[:2], 10 ** rng.uniform(0, 10, graph.link_count))
    assert (
        "ten-thousandfold" in ear.smooth_areas(values, uneven, settings=ear.Settings("quick")).fit.warnings[0]
    )
    six, nine = (
        ear.smooth_areas(
            values, graph, model="ear", settings=ear.Settings("quick", priors=f"theta = {theta}; psi = 0.3")
        )
        for theta in (6, 9)
    )
    assert "θ taken as 6" in nine.fit.facts["Solver"] and "taken as" not in six.fit.facts["Solver"]
    np.testing.assert_allclose(nine.prediction.mean, six.prediction.mean)


def test_a_factor_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "FACTOR_ENTRIES", limits.Limit(1000, "numbers", "Use fewer neighbours."))
    with pytest.raises(ear.InputError, match="fewer neighbours"):
        Dissection(triangulation(np.random.default_rng(0), 200).weights, None)


@pytest.mark.parametrize("criterion", ["kl", "correlation", "cmls"])
def test_fit_gmrf_recovers_a_markov_field(criterion):
    graph = triangulation(np.random.default_rng(0), 60)
    precision = 3 * np.linalg.matrix_power(0.2 * np.eye(60) + 0.8 * graph.laplacian().toarray(), 2)
    found = ear.fit_gmrf(np.linalg.inv(precision), graph, criterion=criterion)
    np.testing.assert_allclose(found.precision.toarray(), precision, atol=1e-3)
    assert found.divergence < 1e-6 and found.correlation_error < 1e-4


def test_each_criterion_of_fit_gmrf_wins_on_its_own_terms():
    graph = ear.Graph.from_grid((9, 9))
    offsets = np.abs(graph.centres[:, None] - graph.centres)
    target, steps = matern(np.hypot(*offsets.T), 5, 0.7), np.maximum(offsets.sum(axis=2), 1)

    def losses(found):
        precision = found.precision.toarray()
        covariance, weights = np.linalg.inv(precision), precision / precision.diagonal()[:, None]
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        divergence = (np.trace(precision @ target) - np.linalg.slogdet(precision @ target)[1] - 81) / 2
        assert found.divergence == pytest.approx(divergence)
        return divergence, ((correlation - target) ** 2 / steps).sum(), np.trace(weights @ target @ weights.T)

    table = [losses(ear.fit_gmrf(target, graph, criterion=name)) for name in ("kl", "correlation", "cmls")]
    assert np.argmin(table, axis=0).tolist() == [0, 1, 2]
    assert np.all(np.diff([ear.fit_gmrf(target, graph, order=order).divergence for order in (1, 2, 3)]) < 0)


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        (np.eye(3), {}, "4 × 4"),
        (np.triu(np.ones((4, 4))), {}, "symmetric"),
        (np.ones((4, 4)), {}, "nugget"),
        (np.eye(4), {"order": 0}, "order"),
        (np.eye(4), {"criterion": "best"}, "cmls"),
    ],
)
def test_fit_gmrf_refuses(covariance, options, message):
    with pytest.raises(ear.InputError, match=message):
        ear.fit_gmrf(covariance, ear.Graph.from_grid((2, 2)), **options)
