import re
from functools import partial

import calibration
import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import AREA_MODELS, FAMILIES
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.fitting import methods
from ear_spatial.ear_plugin.fitting.latent import sampling
from ear_spatial.ear_plugin.fitting.latent.centred import CentredSampler
from ear_spatial.ear_plugin.likelihoods.binomial import BinomialProbit
from ear_spatial.ear_plugin.likelihoods.hurdle import Presence
from scipy import special, stats
from simulation import matern_points, rms, triangulation, uniformity

DENSITIES = {
    "poisson": lambda y, n, eta: stats.poisson.logpmf(y, n * np.exp(eta)),
    "binomial": lambda y, n, eta: stats.binom.logpmf(y, n, special.expit(eta)),
    "probit": lambda y, n, eta: stats.binom.logpmf(y, n, special.ndtr(eta)),
    "negative_binomial": lambda y, n, eta: stats.nbinom.logpmf(y, 3, 3 / (3 + n * np.exp(eta))),
    "hurdle_poisson": lambda y, n, eta: (
        stats.poisson.logpmf(y, n * np.exp(eta)) - stats.poisson.logsf(0, n * np.exp(eta))
    ),
    "presence": lambda y, n, eta: stats.bernoulli.logpmf(y, special.expit(eta + np.log(n))),
    "gamma": lambda y, n, eta: stats.gamma.logpdf(y, 3, scale=n * np.exp(eta) / 3),
    "beta": lambda y, n, eta: stats.beta.logpdf(y, 3 * special.expit(eta), 3 * special.expit(-eta)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_densities_slopes_and_draws(name):
    family = {"probit": BinomialProbit(), "presence": Presence("logit")}.get(name) or FAMILIES.load(name)()
    y, n, eta, density = np.ones(1), np.full(1, 4.0), np.linspace(-2, 1, 4), DENSITIES[name]
    y, n = (0.3 * y, n / n) if name == "beta" else (y, n)
    np.testing.assert_allclose(
        family.log_density(y, n, eta, 3) + family.constant(y, n), density(y, n, eta), rtol=1e-9
    )
    down, here, up = (density(y, n, eta + step) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(
        family.derivatives(y, n, eta, 3), [(up - down) / 2e-4, (2 * here - up - down) / 1e-8], atol=1e-5
    )
    draws = family.draw(np.random.default_rng(0), n, np.tile(eta, (100000, 1)), 3)
    assert np.all(np.abs(draws.mean(axis=0) - n * family.rate(n, eta)) < 4 * draws.std(axis=0) / 316)
    np.testing.assert_allclose(draws.var(axis=0), family.variance(n, eta, 3), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.FAMILIES)
def test_calibration(name):
    assert (
        uniformity([calibration.family_areas(name, seed) for seed in range(3 if "hurdle" in name else 6)])
        > 0.005
    )


def counts_on(size, own=0.3):
    rng = np.random.default_rng(0)
    graph, exposure = triangulation(rng, size), rng.uniform(1, 10, size)
    return (
        rng.poisson(
            exposure
            * np.exp(calibration.intrinsic_field(rng, graph, 0.5, 1.5) + own * rng.standard_normal(size))
        ).astype(float),
        graph,
        exposure,
    )


def assert_close(found, expected, tolerance):
    assert rms((found.mean - expected.mean) / expected.sd) < tolerance
    assert rms(found.sd / expected.sd - 1) < tolerance


@pytest.mark.slow
def test_the_two_samplers_and_the_approximation_agree(monkeypatch):
    values, graph, exposure = counts_on(120, own=0.5)
    values[:5] = np.nan

    def centred_only(model, chains, effort, rng, monitor):
        kernel = CentredSampler(model, rng)
        for _ in range(100):
            kernel.step(chains, tuning=True)
        return [kernel]

    def run(warm_up):
        monkeypatch.setattr(sampling, "_warm_up", warm_up)
        return ear.smooth_areas(values, graph, model="bym2", family="poisson", exposure=exposure)

    hamiltonian = run(lambda *a: [sampling._tuned_hamiltonian(*a)])
    centred = run(centred_only)
    monkeypatch.setattr(methods, "SAMPLED_AREAS", 0)
    approximate = run(None)
    assert "expectation propagation" in approximate.fit.posterior.method
    for other in (centred, approximate):
        assert_close(other.prediction, hamiltonian.prediction, 0.1)
        assert other.fit.criteria == pytest.approx(hamiltonian.fit.criteria, rel=0.03)
        for name, row in hamiltonian.fit.parameters().items():
            assert other.fit.parameters()[name].mean == pytest.approx(row.mean, abs=0.3 * row.sd)


@pytest.mark.slow
def test_the_approximation_on_a_sparse_factor_agrees_with_mcmc(monkeypatch):
    values, graph, exposure = counts_on(560)
    options = {"family": "poisson", "exposure": exposure, "settings": ear.Settings("quick")}
    exact = ear.smooth_areas(values, graph, **options)
    monkeypatch.setattr(methods, "SAMPLED_AREAS", 0)
    monkeypatch.setattr(solver_choice, "DENSE_AREAS", 0)
    assert_close(ear.smooth_areas(values, graph, **options).prediction, exact.prediction, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("dense, inference", [(600, "auto"), (0, "auto"), (600, "mcmc"), (600, "laplace")])
def test_binary_points_agree_with_elliptical_slice_sampling(monkeypatch, dense, inference):
    monkeypatch.setattr(point_solver_choice, "DENSE_POINTS", dense)
    rng = np.random.default_rng(1)
    points = rng.random((50, 2))
    values = rng.binomial(1, special.expit(5 * points[:, 0] - 2.5))
    settings = ear.Settings(
        priors="spatial_sd = 1.5; range = 0.6; theta = 2; intercept ~ normal(0, 1)", inference=inference
    )
    kriging = ear.krige_points(points, values, family="binary", anisotropy=False, settings=settings)
    predictor, cells = kriging._fitted.parts[0].surface.predictor, kriging._lattice.cells(points)
    covariance = predictor.solver.model.at(predictor.centre.values) if dense else predictor.local.covariance
    root = np.linalg.cholesky(covariance.between(cells, cells) + 1 + 1e-9 * np.eye(50))
    eta = np.zeros(50)
    draws = []

    def likelihood(x):
        return values @ x - np.logaddexp(0, x).sum()

    for _ in range(15000):
        other = root @ rng.standard_normal(50)
        level = likelihood(eta) - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        ends = [angle - 2 * np.pi, angle]
        while likelihood(offer := eta * np.cos(angle) + other * np.sin(angle)) < level:
            ends[int(angle > 0)] = angle
            angle = rng.uniform(*ends)
        eta = offer
        draws.append(special.expit(eta))
    found = kriging.predict(points, uncertainty="surface")
    assert rms((found.mean - np.mean(draws, axis=0)) / found.sd) < 0.12
    assert rms(found.sd / np.std(draws, axis=0) - 1) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("model", AREA_MODELS.entries)
def test_every_model_takes_islands_and_components(model):
    chain = np.array([n for n in range(27) if n != 14])
    graph = ear.Graph.from_links(30, chain, chain + 1)
    values = np.random.default_rng(2).poisson(np.where(np.arange(30) < 15, 10, 60))
    for family in ("gaussian", "poisson"):
        found = ear.smooth_areas(
            values, graph, model=model, family=family, settings=ear.Settings("quick")
        ).prediction
        assert np.all(found.sd > 0)
        assert model == "bym2" or found.mean[15:].mean() > 3 * found.mean[:15].mean()


@pytest.mark.parametrize("model, power", [("proper_car", 1), ("sar", 2)])
def test_proper_car_and_sar_have_their_textbook_precision(model, power):
    graph, values = calibration.GRAPH, np.random.default_rng(3).standard_normal(40)
    weights, degrees = graph.weights.toarray(), graph.degrees
    precision = (
        np.diag(degrees)
        @ np.linalg.matrix_power(np.eye(40) - 0.7 * weights / degrees[:, None], power)
        * np.mean(1 / degrees)
    )
    settings = ear.Settings("quick", priors="psi = 0.7; sigma = 1; nugget = 2; intercept = 0")
    found = ear.smooth_areas(values, graph, model=model, settings=settings).prediction
    np.testing.assert_allclose(found.mean, np.linalg.solve(precision + np.eye(40) / 2, values / 2), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family, name", [("negative_binomial", "dispersion"), ("gamma", "shape")])
def test_points_recover_the_family_parameter(family, name):
    rng = np.random.default_rng(4)
    points = rng.random((200, 2))
    means = 20 * np.exp(np.sin(4 * points[:, 0])) * rng.gamma(3, 1 / 3, 200)
    values = means if family == "gamma" else rng.poisson(means)
    kriging = ear.krige_points(
        points[50:], values[50:], family=family, anisotropy=False, settings=ear.Settings("quick")
    )
    row, (lower, upper) = kriging.fit.parameters(99)[name], kriging.predict(points[:50]).interval()
    assert row.lower < 3 < row.upper < 6
    assert np.mean((lower <= values[:50]) & (values[:50] <= upper)) > 0.85


def cover():
    rng, graph = np.random.default_rng(0), triangulation(np.random.default_rng(0), 80)
    mean = special.expit(calibration.intrinsic_field(rng, graph, 1.8, 1.5))
    return rng.beta(15 * mean, 15 * (1 - mean)), graph


@pytest.mark.slow
def test_percentages_give_the_map_of_proportions_in_percent():
    values, graph = cover()
    shares, percent = (
        ear.smooth_areas(unit * values, graph, family="beta", inference="ml") for unit in (1, 100)
    )
    np.testing.assert_allclose(percent.prediction.mean, 100 * shares.prediction.mean, rtol=1e-3)
    lower, upper = percent.prediction.interval()
    assert lower.min() > 0 and upper.max() < 100 and not any("percentages" in x for x in percent.fit.warnings)


@pytest.mark.slow
def test_what_beta_changes_or_cannot_take_is_said():
    values, graph = cover()
    fit = partial(ear.smooth_areas, graph=graph, family="beta", inference="ml")
    assert "2 value(s) are exactly 0 or 1" in " ".join(fit(np.append([0, 1], values[2:])).fit.warnings)
    assert "all were read as percentages" in " ".join(fit(np.append(7, values[1:])).fit.warnings)
    with pytest.raises(ear.InputError, match="from 0 to 1, or percentages.*first being 140"):
        fit(np.append(140, values[1:]))
    with pytest.raises(ear.InputError, match="no exposure"):
        fit(values, exposure=np.full(80, 5))
    with pytest.raises(ear.InputError, match="needs some zeros.*Use Gamma"):
        fit(values, family="hurdle_gamma")


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda x: x, "proportions.*Beta"),
        (lambda x: 100 * x, "percentages.*Beta"),
        (lambda x: np.maximum(40 * x - 15, 0), "often zero.*Hurdle gamma"),
        (lambda x: 4 + 3 * x, None),
        (lambda x: 0.4 + x / 5, None),
        (lambda x: x - 0.5, None),
    ],
)
def test_a_gaussian_run_names_the_family_that_suits(change, advice):
    values, graph = cover()
    hints = [
        x for x in ear.smooth_areas(change(values), graph, inference="ml").fit.warnings if "suits them" in x
    ]
    assert re.search(advice, hints[0]) if advice else not hints


@pytest.mark.slow
def test_a_mostly_dry_day_is_never_negative_and_covers_the_wet_places():
    rng = np.random.default_rng(2)
    points, field = matern_points(rng, 500)
    rain = 10 * np.maximum(field + 0.2 * rng.standard_normal(500) - np.quantile(field, 0.55), 0) ** 1.5
    options = {"family": "hurdle_gamma", "anisotropy": False, "settings": ear.Settings("quick")}
    found, truth = ear.krige_points(points[:150], rain[:150], **options).predict(points[150:]), rain[150:]
    lower, upper = found.interval()
    assert found.mean.min() >= 0 and lower.min() >= 0
    assert np.mean(((lower <= truth) & (truth <= upper))[truth > 0]) > 0.85
