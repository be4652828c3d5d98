"""Group levels, curves and classes, beside dense computations."""

from functools import partial

import calibration
import numpy as np
import pytest
from calibration import DEPTH, GRAPH, GROUPS
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.domains.points import vecchia
from ear_spatial.ear_plugin.model.effects import CurveEffect
from scipy import optimize, spatial, stats
from simulation import ear_grid, matern, matern_points, matrix_power, rms, uniformity

QUICK = ear.Settings("quick")


def conditioned(target, seen, values):
    """The mean and SD of a part, with covariance ``target``, of data with covariance ``seen``."""
    target, seen = target + 1e6, seen + 1e6
    weights = np.linalg.solve(seen, target).T
    return weights @ values, np.sqrt(np.diag(target - weights @ target))


@pytest.mark.parametrize("solver", ["eigenbasis", "dense", "sparse"])
def test_areas_with_groups_beside_dense_algebra(solver, monkeypatch):
    rng = np.random.default_rng(0)
    values, errors = (
        rng.standard_normal(40) + GROUPS,
        None if solver == "eigenbasis" else rng.uniform(0.2, 1, 40),
    )
    if solver == "sparse":
        monkeypatch.setattr(solver_choice, "EIGEN_AREAS", 10)
    settings = ear.Settings(priors="theta = 2; sigma = 1.5; noise_sd = 0.5; group_sd = 0.8")
    found = ear.smooth_areas(values, GRAPH, group_field=GROUPS, standard_errors=errors, settings=settings)
    field, own = 2.25 * matrix_power(GRAPH.laplacian().toarray(), -2), 0.25 * np.eye(40)
    seen = field + own + 0.64 * (GROUPS[:, None] == GROUPS) + (0 if errors is None else np.diag(errors**2))
    mean, sd = conditioned(field if errors is None else field + own, seen, values)
    assert solver in found.fit.facts["Solver"]
    np.testing.assert_allclose([found.prediction.mean, found.prediction.sd], [mean, sd], atol=1e-5)


def test_maximum_likelihood_integrates_out_the_levels():
    values = np.random.default_rng(1).standard_normal(40) + GROUPS
    settings = ear.Settings(priors="theta = 2; sigma = 1; noise_sd = 0.9", inference="ml")
    fit = ear.smooth_areas(values, GRAPH, group_field=GROUPS, settings=settings).fit
    rest = matrix_power(GRAPH.laplacian().toarray(), -2) + 0.81 * np.eye(40)

    def loss(x):
        covariance = rest + x[1] ** 2 * (GROUPS[:, None] == GROUPS)
        return -stats.multivariate_normal(np.full(40, x[0]), covariance).logpdf(values)

    best = optimize.minimize(loss, [2, 1])
    assert float(fit.facts["Log likelihood"]) == pytest.approx(-best.fun, abs=0.01)
    assert fit.parameters()["group_sd"].mean == pytest.approx(best.x[1], rel=0.06)


@pytest.mark.parametrize("is_large", [False, True])
def test_points_with_groups_beside_dense_algebra(is_large, monkeypatch):
    """The large solver's sample is made to miss most values, so the levels must come from all of them."""
    rng = np.random.default_rng(2)
    (points, field), groups = matern_points(rng, 300), np.arange(300) % 12
    values = field + rng.standard_normal(12)[groups] + 0.2 * rng.standard_normal(300)
    if is_large:
        monkeypatch.setattr(point_solver_choice, "EXACT_POINTS", 100)
        monkeypatch.setattr(vecchia, "_LIKELIHOOD_ROWS", 30)
    settings = ear.Settings(priors="nu = 1; range = 0.3; spatial_sd = 1; noise_sd = 0.2; group_sd = 1")
    kriging = ear.krige_points(
        points, values, model="matern", anisotropy=False, group_field=groups, settings=settings
    )
    covariance = matern(spatial.distance.cdist(points, points), 0.3, 1)
    mean, sd = conditioned(covariance, covariance + 0.04 * np.eye(300) + (groups[:, None] == groups), values)
    found = kriging.predict(points, uncertainty="surface")
    assert rms((found.mean - mean) / sd) < (0.15 if is_large else 0.01) > rms(found.sd / sd - 1)


def test_a_curve_is_a_second_order_random_walk():
    values = np.linspace(0, 1, 400)
    curve = CurveEffect.learn("x", values)
    bends, columns = np.diff(curve.loadings, 2, axis=0), np.array(curve.columns(values))
    np.testing.assert_allclose(bends @ bends.T / (bends[0] @ bends[0]), np.eye(14), atol=1e-8)
    np.testing.assert_allclose(columns @ np.array([values**0, values]).T, 0, atol=1e-9)
    assert (columns**2).sum(axis=0).mean() == pytest.approx(1)
    np.testing.assert_allclose(np.diff(curve.columns(np.array([1.0, 2, 3])), 2), 0, atol=1e-9)


@pytest.mark.slow
def test_a_curve_finds_a_hump_and_leaves_a_line_alone():
    rng = np.random.default_rng(3)
    (points, field), x = matern_points(rng, 200), rng.uniform(-1, 1, 200)
    fit = partial(ear.krige_points, points[:120], covariates={"x": x[:120]}, anisotropy=False, settings=QUICK)
    for effect, most in ((3 * np.cos(3 * x), 0.4), (3 * x, 1.05)):
        truth = field + effect
        values = truth[:120] + 0.2 * rng.standard_normal(120)
        curved, straight = fit(values, curved_effects=True), fit(values)
        errors = [
            rms(one.predict(points[120:], covariates={"x": x[120:]}).mean - truth[120:])
            for one in (curved, straight)
        ]
        assert errors[0] < most * errors[1]
    assert "Curved effects" in ear.render_report(curved.fit) and not any(
        "(curve" in name for name in curved.fit.draws
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_calibration(family):
    assert uniformity([calibration.groups_and_curves(family, seed) for seed in range(6)]) > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("at_points", [False, True])
def test_sampled_counts_with_groups_agree_with_nested_laplace(at_points):
    """At an ESS of 100 a mean has an error of 0.1 SD, and an SD one of 7%."""
    counts = np.random.default_rng(4).poisson(np.exp(1 + DEPTH + 0.5 * GROUPS))
    options = {"family": "poisson", "exposure": np.ones(40), "group_field": GROUPS, "uncertainty": "surface"}

    def by(method):
        settings = ear.Settings("quick", 1, "theta = 2" + "; range = 0.4" * at_points, inference=method)
        if not at_points:
            return ear.smooth_areas(counts, GRAPH, **options, settings=settings).prediction
        given = {key: value for key, value in options.items() if key != "uncertainty"}
        kriging = ear.krige_points(GRAPH.centres, counts, anisotropy=False, **given, settings=settings)
        return kriging.predict(GRAPH.centres, uncertainty="surface")

    sampled, approximate = by("mcmc"), by("laplace")
    width = np.subtract(*approximate.interval(80)) / np.subtract(*sampled.interval(80))
    assert rms((sampled.mean - approximate.mean) / sampled.sd) < 0.3 and rms(width - 1) < 0.21


@pytest.mark.slow
def test_codes_act_as_words_do():
    rng = np.random.default_rng(5)
    points, codes = rng.random((40, 2)), np.array([11.0, 42, 90])[np.arange(40) % 3]
    fit = partial(
        ear.krige_points, points, rng.standard_normal(40) + (codes == 42), anisotropy=False, settings=QUICK
    )
    by_code, by_word = (
        fit(class_rasters={"use": codes}),
        fit(covariates={"use": codes.astype(int).astype(str)}),
    )
    found = by_code.predict(points[:3], covariates={"use": [11, 42, 7]}).mean
    np.testing.assert_allclose(found, by_word.predict(points[:3], covariates={"use": ["11", "42", "7"]}).mean)
    assert np.isnan(found[2]) and "use=42" in by_code.fit.draws


@pytest.mark.slow
def test_classes_in_rasters():
    rng = np.random.default_rng(6)
    codes = rng.choice([11.0, 42, 90], (8, 8)).repeat(5, axis=0).repeat(5, axis=1)
    truth = 0.2 * ear_grid(rng, codes.shape) + 5.0 * (codes == 42)
    noisy, gaps = truth + 0.3 * rng.standard_normal(codes.shape), rng.random(codes.shape) < 0.2
    smoothed = ear.smooth_raster(noisy, class_rasters={"use": codes}, settings=QUICK)
    settings = ear.Settings("quick", 1, "theta = 2; range = 20; anisotropy_ratio = 1; anisotropy_angle = 0")
    filled = ear.fill_gaps(np.where(gaps, np.nan, noisy), class_rasters={"use": codes}, settings=settings)
    assert rms(smoothed.prediction.mean - truth) < 0.15 > rms((filled.prediction.mean - truth)[gaps])
    assert not any("classes" in warning for warning in smoothed.fit.warnings)


@pytest.mark.parametrize(
    ("labels", "words"), [(["a"] * 40, "1 group"), (range(40), "40 group"), ("abc", "labels")]
)
def test_unusable_groups_are_refused(labels, words):
    with pytest.raises(ear.InputError, match=words):
        ear.smooth_areas(DEPTH, GRAPH, group_field=list(labels))
