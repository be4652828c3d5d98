"""Each method of inference beside an answer that is known another way."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin import catalogue, limits
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.fitting import maximum_likelihood
from ear_spatial.ear_plugin.inference import nested_laplace
from ear_spatial.ear_plugin.inference.mode import Mode
from ear_spatial.ear_plugin.inference.posterior import EFFORTS
from ear_spatial.ear_plugin.inference.target import Target, TargetState
from ear_spatial.ear_plugin.linalg.moments import Moments
from ear_spatial.ear_plugin.progress import QUIET
from scipy import optimize, special, stats
from simulation import matern_points, matrix_power, rms, triangulation

ML = ear.Settings(inference="ml")


class Banana(Target):
    """x ~ N(0, 1) and y | x ~ N(x² / 4, 1 / 4), so y has a mean of 1 / 4 and a variance of 3 / 8."""

    def evaluate(self, scores):
        x, y = scores
        return TargetState(-(x**2) / 2 - 2 * (y - x**2 / 4) ** 2, lambda rng: np.zeros(0))

    def describe(self, rows):
        return rows, {"x": rows[..., 0], "y": rows[..., 1]}


def design_on_the_banana(axes):
    mode, rng = Mode(np.zeros(2), np.diag(axes), 0.0), np.random.default_rng(0)
    return nested_laplace.nested_laplace(Banana(), mode, EFFORTS["standard"], rng, QUIET, is_large=False)


def test_the_design_follows_a_curved_skewed_posterior():
    found = design_on_the_banana([1, 0.5])
    assert found.converged
    for name, mean, sd in (("x", 0, 1), ("y", 0.25, np.sqrt(3 / 8))):
        assert found.draws[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert found.draws[name].std() == pytest.approx(sd, rel=0.07)


def test_a_design_that_misses_the_posterior_says_so():
    found = design_on_the_banana([1e-3, 0.5])
    assert not found.converged and "beyond the design" in found.checks[0].warning


def test_a_mixture_has_its_third_cumulant():
    rng = np.random.default_rng(0)
    samples = [rng.gamma(shape, size=(2000, 3)) for shape in (1, 3, 9)]
    mixed = Moments.mix(Moments(x.mean(axis=0), x.var(axis=0), stats.moment(x, 3)) for x in samples)
    np.testing.assert_allclose(mixed.third, stats.moment(np.vstack(samples), 3))


def rare_counts(size=120):
    rng = np.random.default_rng(3)
    graph, exposure = triangulation(rng, size).connected(), rng.lognormal(0, 0.5, size)
    return rng.poisson(0.6 * exposure * np.exp(intrinsic_field(rng, graph, 0.6, 1))), graph, exposure


def assert_agree(fits, predictions):
    """To the promised tenth of an SD and 7%. The chains' own errors are about 0.02 SD and 3%."""
    ours, chains = predictions
    assert all(fit.converged for fit in fits) and "nested Laplace" in fits[0].posterior.method
    assert rms((ours.mean - chains.mean) / chains.sd) < 0.05 and rms(ours.sd / chains.sd - 1) < 0.06
    assert np.abs((ours.mean - chains.mean) / chains.sd).max() < 0.1
    for name, row in fits[1].parameters().items():
        assert fits[0].parameters()[name].mean == pytest.approx(row.mean, abs=0.1 * row.sd + 1e-9)
        assert fits[0].parameters()[name].sd == pytest.approx(row.sd, rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("dense", [900, 0])
def test_nested_laplace_with_under_one_event_per_area(monkeypatch, dense):
    monkeypatch.setattr(solver_choice, "DENSE_AREAS", dense)
    cases, graph, exposure = rare_counts()
    runs = [
        ear.smooth_areas(cases, graph, model="bym2", family="poisson", exposure=exposure, settings=settings)
        for settings in (ear.Settings(inference="laplace"), ear.Settings("thorough", inference="mcmc"))
    ]
    assert cases.mean() < 1
    assert_agree([run.fit for run in runs], [run.prediction for run in runs])


@pytest.mark.slow
def test_nested_laplace_at_points():
    rng = np.random.default_rng(5)
    points, field = matern_points(rng, 40)
    points[:4] = points[4:8]
    options = {"family": "binomial", "exposure": np.full(40, 12), "anisotropy": False, "model": "exponential"}
    values, targets = rng.binomial(12, special.expit(field - 1.5)), rng.random((30, 2))
    runs = [
        ear.krige_points(
            points, values, settings=ear.Settings(effort, priors="range = 0.4", inference=name), **options
        )
        for effort, name in (("standard", "laplace"), ("thorough", "mcmc"))
    ]
    assert "elliptical" in runs[1].fit.posterior.method and runs[1].fit.posterior.has_chains
    assert_agree([run.fit for run in runs], [run.predict(targets, uncertainty="surface") for run in runs])


PAIR, CASES, PEOPLE = (
    ear.Graph.from_links(6, [0, 2, 4], [1, 3, 5]),
    np.array([0, 2, 9, 14, 3, 1]),
    np.full(6, 4.0),
)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def by_quadrature(intercept, sigma):
    """Leroux on three pairs: the likelihood, and the first area's posterior moments of the rate."""
    root = np.linalg.cholesky(sigma**2 * np.linalg.inv([[1, -0.6], [-0.6, 1]]))
    rates = np.exp(intercept + np.tensordot(root, np.meshgrid(NODES, NODES), 1))
    weights = np.outer(WEIGHTS, WEIGHTS) / WEIGHTS.sum() ** 2
    joint = [
        weights * stats.poisson.pmf(pair[:, None, None], 4 * rates).prod(axis=0)
        for pair in CASES.reshape(3, 2)
    ]
    return np.log([one.sum() for one in joint]).sum(), [
        np.average(rates[0] ** k, weights=joint[0]) for k in (1, 2)
    ]


def tiny_fit(priors, inference):
    settings = ear.Settings(priors=f"psi = 0.6; {priors}", inference=inference)
    return ear.smooth_areas(CASES, PAIR, model="leroux", family="poisson", exposure=PEOPLE, settings=settings)


def test_the_skewness_of_a_marginal_is_that_of_quadrature():
    found, (mean, square) = tiny_fit("sigma = 1; intercept = 0", "laplace").prediction, by_quadrature(0, 1)[1]
    # Without the correction this SD is a tenth too large.
    assert [found.mean[0], found.sd[0]] == pytest.approx([mean, np.sqrt(square - mean**2)], rel=0.03)


def test_maximum_likelihood_for_counts_matches_quadrature():
    fit = tiny_fit("", "ml").fit
    # The field's SD is that about each pair's mean, whose variance is σ² / 1.6 at one frequency in two.
    best = optimize.minimize(
        lambda x: -by_quadrature(x[0], x[1] * np.sqrt(3.2))[0], [0, 0.5], method="Nelder-Mead"
    )
    found = fit.parameters()
    assert fit.converged and float(fit.facts["Log likelihood"]) == pytest.approx(-best.fun, abs=0.02)
    assert float(fit.facts["AIC"]) == pytest.approx(2 * best.fun + 4, abs=0.04)
    for name, value in zip(("intercept", "spatial_sd"), best.x):
        assert found[name].mean == pytest.approx(value, abs=0.05 * found[name].sd)


def gaussian_areas():
    rng = np.random.default_rng(0)
    graph, x = triangulation(rng, 150).connected(), rng.standard_normal(150)
    return 2 * x + intrinsic_field(rng, graph, 1, 1) + 0.8 * rng.standard_normal(150), graph, x


@pytest.mark.slow
def test_gaussian_maximum_likelihood_matches_a_dense_search():
    values, graph, x = gaussian_areas()
    shape = matrix_power(graph.laplacian().toarray(), -1)
    shape /= np.exp(np.log(shape.diagonal()).mean())

    def loss(p):
        return -stats.multivariate_normal.logpdf(
            values, p[0] + p[1] * x, p[2] ** 2 * shape + p[3] ** 2 * np.eye(150)
        )

    best = optimize.minimize(loss, [0, 2, 1, 0.8])
    fit = ear.smooth_areas(values, graph, covariates={"x": x}, model="bym2", inference="ml").fit
    assert float(fit.facts["Log likelihood"]) == pytest.approx(-best.fun, abs=0.005)
    for name, value, variance in zip(
        ("intercept", "x", "spatial_sd", "noise_sd"), best.x, best.hess_inv.diagonal()
    ):
        assert fit.parameters()[name].mean == pytest.approx(
            abs(value) if "sd" in name else value, abs=0.1 * variance**0.5
        )
    assert "Standard error" in ear.render_report(fit)


def test_an_estimate_at_a_limit_gets_no_standard_error():
    graph = ear.Graph.from_grid((8, 8))
    values = np.sin(graph.centres[:, 0] / 2) + np.cos(graph.centres[:, 1] / 3)
    fit = ear.smooth_areas(values, graph, model="bym2", settings=ML).fit
    assert np.isnan(fit.parameters()["noise_sd"].sd) and fit.parameters()["noise_sd"].mean < 0.02
    assert any("noise_sd" in warning and "no standard error" in warning for warning in fit.warnings)
    assert "unknown" in ear.render_report(fit)


def test_an_unfinished_maximisation_says_so(monkeypatch):
    monkeypatch.setattr(
        maximum_likelihood, "newton_step", lambda f, x, _: (Mode(x, 0.1 * np.eye(len(x)), 0), 3.0)
    )
    values, graph, _ = gaussian_areas()
    fit = ear.smooth_areas(values, graph, model="bym2", settings=ML).fit
    assert not fit.converged and fit.r_hat == np.inf and "not maximised" in fit.warnings[0]


@pytest.mark.slow
def test_mcmc_means_chains_however_costly(monkeypatch):
    monkeypatch.setattr(solver_choice, "DENSE_AREAS", 0)
    (values, graph, x), errors = gaussian_areas(), np.linspace(0.1, 0.5, 150)
    automatic, chains = (
        ear.smooth_areas(values - 2 * x, graph, model="bym2", standard_errors=errors, settings=settings).fit
        for settings in (ear.Settings(), ear.Settings("quick", inference="mcmc"))
    )
    assert "nested Laplace" in automatic.posterior.method and chains.posterior.has_chains


def test_what_cannot_be_served_is_refused(monkeypatch):
    cases, graph, exposure = rare_counts(30)
    chains = ear.Settings(inference="mcmc")
    with pytest.raises(ear.InputError, match="takes no priors, but theta"):
        ear.smooth_areas(cases, graph, settings=replace(ML, priors="theta ~ uniform(1, 2)"))
    with pytest.raises(ear.InputError, match="Gibbs sampler cannot fit .* by Maximum likelihood"):
        ear.krige_points(graph.centres, exposure, sampler="gibbs", settings=ML)
    for name in ("mcmc", "laplace", "ml"):
        with pytest.raises(ear.InputError, match="over time cannot fit this family by .*Use Automatic"):
            ear.trend_areas(
                [cases] * 3, range(3), graph, family="poisson", settings=ear.Settings(inference=name)
            )
    for name in ("MCMC_AREAS", "MCMC_PLACES"):
        monkeypatch.setattr(limits, name, replace(getattr(limits, name), most=20))
    with pytest.raises(ear.InputError, match="30 areas for MCMC.*Nested Laplace"):
        ear.smooth_areas(cases, graph, family="poisson", settings=chains)
    with pytest.raises(ear.InputError, match="30 distinct points for MCMC.*Nested Laplace"):
        ear.krige_points(graph.centres, cases, family="poisson", settings=chains)


@pytest.mark.slow
@pytest.mark.parametrize("family", list(catalogue.FAMILIES.entries)[1:])
def test_every_family_works_on_every_domain(family):
    """A rate that rises eastwards and over time is found to do so, whatever the likelihood."""
    rng, graph = np.random.default_rng(0), ear.Graph.from_grid((6, 10))
    east, kind = (graph.centres[:, 0] - 4.5) / 3, catalogue.FAMILIES.load(family)()
    n, eta = (
        np.full(60, 1.0 if family in ("binary", "beta") else 5.0),
        east + 0.25 * (np.arange(6)[:, None] - 2.5),
    )
    values = kind.draw(rng, n, eta, 8.0) * (rng.random(eta.shape) < 0.8 if "hurdle" in family else 1)
    options = {"family": family, "exposure": n, "settings": ear.Settings("quick")}
    areas = ear.smooth_areas(values[2], graph, **options).prediction
    points = ear.krige_points(graph.centres, values[2], anisotropy=False, **options).predict(graph.centres)
    trends = ear.trend_areas(values, range(6), graph, structure="separable", **options)
    for found in (areas, points, trends.level):
        assert stats.spearmanr(found.mean, east)[0] > 0.7
    assert trends.fit.converged and abs(trends.trend.mean.mean() - 0.25) < 3 * trends.trend.sd.mean()
    if kind.hyperparameter:
        row = trends.fit.parameters(99.9)[kind.hyperparameter[0]]
        assert row.lower < 8 < row.upper < 100


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 1])
@pytest.mark.parametrize("way", ["laplace", "ml", "points", "time"])
def test_widely_scattered_amounts_are_not_taken_for_a_rough_field(shape, way):
    graph, rng = ear.Graph.from_grid((12, 12)), np.random.default_rng(0)
    truth = np.exp(np.sin(graph.centres[:, 0] / 3) + np.cos(graph.centres[:, 1] / 2.5))
    values = rng.gamma(shape, truth / shape, (4, 144))
    options = {
        "family": "gamma",
        "settings": ear.Settings("quick", inference=way if way in ("laplace", "ml") else "auto"),
    }
    if way == "points":
        result = ear.krige_points(graph.centres, values[0], anisotropy=False, **options)
        prediction = result.predict(graph.centres, uncertainty="surface")
    elif way == "time":
        result = ear.trend_areas(values, range(4), graph, **options)
        prediction = result.series
    else:
        result = ear.smooth_areas(values[0], graph, **options)
        prediction = result.prediction
    (lower, upper), found = prediction.interval(), result.fit.parameters()["shape"]
    assert (
        np.mean((lower < truth) & (truth < upper)) > 0.85 and abs(found.mean - shape) < 3 * found.sd < shape
    )


def test_the_new_family_of_the_contributors_page(monkeypatch):
    """Its file and its line are all that is added."""
    page = (Path(ear.__file__).parent.parent / "docs" / "contributing.md").read_text(encoding="utf-8")
    source, line = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    module = ModuleType(f"{ear.__name__}.likelihoods.geometric")
    module.__package__ = f"{ear.__name__}.likelihoods"
    exec(source, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(catalogue.FAMILIES.entries, *eval(f"{{{line}}}", vars(catalogue)).popitem())
    test_every_family_works_on_every_domain("geometric")
