"""The SPDE model: its algebra against dense matrices, its limit against the Matérn, and its barriers."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import FAMILIES
from ear_spatial.ear_plugin.linalg.joint import JointPosterior
from landscapes import on_globe, waves
from scipy import special, stats
from scipy.spatial.distance import cdist
from shapely.geometry import LineString, Point, box
from simulation import dense_posterior, matern, rms

ROUND = "anisotropy_ratio = 1; anisotropy_angle = 0"
FIXED = "range = 0.5; spatial_sd = 1; noise_sd = 0.2"
WALL = [LineString([(0.5, -9), (0.5, 9)])]
RNG = np.random.default_rng(0)
POINTS = RNG.random((80, 2))
VALUES = waves(RNG, 0.5, 1.0)(POINTS) + 0.2 * RNG.standard_normal(80)


def fitted(priors=f"{FIXED}; {ROUND}", points=POINTS, values=VALUES, inference=None, **options):
    return ear.krige_points(
        points,
        values,
        inference=inference,
        settings=ear.Settings("quick", priors=priors),
        **{"model": "spde", "mesh_size": 0.1, **options},
    )


def prior_covariance(prior):
    """Of the nodes, from K, C and δ."""
    operator, spde = prior.on.elements.matrix(prior.operator).toarray(), prior.spde
    return np.linalg.inv(spde.tau2 * (operator / prior.masses @ operator + spde.gap * operator))


@pytest.mark.parametrize("more", ["", "; fine_range = 0.1"])
def test_the_sparse_algebra_matches_dense_matrices(more):
    points, depth = np.vstack([POINTS, POINTS[:5], POINTS[5:10] + 0.003]), RNG.random(90)
    values = np.append(VALUES, VALUES[:10] + 0.1) + depth
    priors = f"{FIXED}; anisotropy_ratio = 2; anisotropy_angle = 30{more}"
    kriging = fitted(
        priors,
        points,
        values,
        covariates={"depth": depth},
        barriers=[LineString([(0.5, 0.2), (0.6, 2)])],
        mesh_size=0.15,
    )
    predictor, targets = kriging._fitted.parts[0].surface.predictor, RNG.random((20, 2))
    prior, solver, located = (
        predictor.prior,
        predictor.solver,
        kriging._mesh.locate(kriging._lattice.cells(targets)),
    )
    between = np.vstack([prior.on.interpolation.toarray(), kriging._mesh.interpolation(located).toarray()])
    covariance, noise = between @ prior_covariance(prior) @ between.T, prior.noise(solver.errors)
    whole, gram = covariance[:90, :90] + np.diag(noise), solver.gram(predictor.centre.values)
    assert gram.log_det == pytest.approx(np.linalg.slogdet(whole)[1])
    assert gram.matrix == pytest.approx(solver.columns.T @ np.linalg.solve(whole, solver.columns))
    design, given = (
        np.column_stack([np.ones(110), np.append(depth, np.zeros(20))]),
        np.append(values, [np.nan] * 20),
    )
    mean, variance = dense_posterior(covariance, design, given, np.append(noise, np.ones(20)))
    found = kriging.predict(targets, covariates={"depth": np.zeros(20)}, uncertainty="surface")
    assert found.mean == pytest.approx(mean[90:], abs=1e-5)
    assert found.sd**2 == pytest.approx(variance[90:] + prior.detail(located), rel=1e-5)
    given[7] = np.nan
    assert kriging.fit.validation.predicted[7] == pytest.approx(
        dense_posterior(covariance, design, given, np.append(noise, np.ones(20)))[0][7], abs=1e-5
    )
    draws = kriging.simulate(targets, 4000, covariates={"depth": np.zeros(20)}, uncertainty="surface")
    # Four Monte Carlo errors.
    assert np.abs((draws.mean(axis=0) - found.mean) / found.sd).max() < 4 / np.sqrt(4000)
    assert draws.std(axis=0) == pytest.approx(found.sd, rel=4 / np.sqrt(8000))


def test_a_mixture_of_joint_posteriors_has_the_moments_of_their_draws():
    rng, ends = np.random.default_rng(0), np.triu_indices(3)
    means, roots = rng.standard_normal((4, 5)), rng.standard_normal((4, 5, 5))
    spreads = roots @ roots.transpose(0, 2, 1)
    mixed = JointPosterior.mix(
        JointPosterior(m[:3], ends, s[ends], s[:3, 3:], m[3:], s[3:, 3:]) for m, s in zip(means, spreads)
    )
    total = spreads.mean(axis=0) + np.cov(means.T, bias=True)
    for found, expected in zip(
        (mixed.covariances, mixed.cross, mixed.spread), (total[ends], total[:3, 3:], total[3:, 3:])
    ):
        assert found == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("fine", [None, 0.1])
def test_the_default_mesh_gives_the_exact_kriging_of_its_covariance(fine):
    """Within half of the 0.1 SD by which halving the mesh size may move a map."""
    places, priors = (
        np.vstack([POINTS, RNG.random((100, 2))]),
        f"{FIXED}; anisotropy_ratio = 2; anisotropy_angle = 90",
    )
    distances = cdist(*[places * [2**-0.5, 2**0.5]] * 2) + 1e-9
    covariance = matern(distances, 0.5, 1)
    if fine:
        covariance = (special.k0(8**0.5 * distances / 0.5) - special.k0(8**0.5 * distances / fine)) / np.log(
            0.5 / fine
        )
    found = fitted(priors + f"; fine_range = {fine}" * bool(fine), mesh_size=None).predict(
        places[80:], uncertainty="surface"
    )
    mean, variance = dense_posterior(covariance, np.ones((180, 1)), np.append(VALUES, [np.nan] * 100), 0.04)
    assert (
        rms((found.mean - mean[80:]) / found.sd) < 0.05 and rms(found.sd / np.sqrt(variance[80:]) - 1) < 0.03
    )


def test_the_sd_holds_where_triangles_are_wider_than_the_range():
    kriging = fitted(f"range = 0.02; spatial_sd = 1; noise_sd = 0.2; {ROUND}")
    far = np.vstack([RNG.uniform(1.1, 1.6, (50, 2)), [[30, 30]]])
    assert kriging.predict(far, uncertainty="surface").sd == pytest.approx(1, rel=0.15)
    assert "smaller mesh size" in " ".join(kriging.fit.warnings)


def test_a_creek_and_a_pond_have_no_more_variance_than_a_shore():
    """Unchecked, they would have some 40 and 300 times that of open water."""
    land = box(0.6, -3, 3, 3).difference(box(0.5, 0.498, 1.0, 0.502)).difference(Point(0.8, 0.8).buffer(0.02))
    points = np.vstack([POINTS * [0.55, 1], [[0.8, 0.8], [0.99, 0.5]]])
    prior = (
        fitted(points=points, values=np.append(VALUES, [0, 1]), barriers=[land], mesh_size=0.12)
        ._fitted.parts[0]
        .surface.predictor.prior
    )
    at_data = np.diag(prior.on.interpolation @ prior_covariance(prior) @ prior.on.interpolation.T)
    assert at_data[-2:].min() > 1 and at_data.max() < 4


def test_nothing_crosses_a_barrier():
    targets, is_east = [[0.49, 0.5], [0.51, 0.5]], POINTS[:, 0] > 0.5
    first, second = (
        fitted(f"{FIXED}; {ROUND}; intercept = 0", values=VALUES + x * is_east, barriers=WALL)
        .predict(targets)
        .mean
        for x in (0, 5)
    )
    assert second[0] == pytest.approx(first[0], abs=1e-6) and second[1] - first[1] > 4


@pytest.mark.slow
@pytest.mark.parametrize("family", [name for name in FAMILIES.entries if name != "gaussian"])
def test_every_family_stops_at_a_barrier(family):
    rng = np.random.default_rng(1)
    points = rng.random((120, 2))
    share, trials = np.where(points[:, 0] > 0.5, 0.85, 0.15), np.full(120, 20)
    values = {
        "binary": rng.binomial(1, share),
        "beta": rng.beta(30 * share, 30 * (1 - share)),
        "gamma": rng.gamma(10, share),
        "hurdle_gamma": rng.gamma(10, share) * (rng.random(120) < 0.7),
    }.get(family, rng.binomial(20, share) * (rng.random(120) < (0.7 if "hurdle" in family else 1)))
    priors = f"range = 3; {ROUND}"
    priors += ("; presence_" + priors.replace("; ", "; presence_")) * ("hurdle" in family)
    kriging = fitted(
        priors,
        points,
        values,
        family=family,
        exposure=trials if family == "binomial" else None,
        barriers=WALL,
        mesh_size=0.25,
    )
    west, east = kriging.predict([[0.49, 0.5], [0.51, 0.5]], uncertainty="surface").mean
    assert kriging.fit.converged and east > 2.5 * west


@pytest.mark.slow
def test_the_parameters_have_their_exact_posterior():
    """One parameter, on a grid. The tolerances are those of the relaxed target, an ESS of 100."""
    kriging = fitted(f"range = 0.5; spatial_sd = 1; noise_sd ~ uniform(0.05, 0.6); {ROUND}")
    problem, scores = kriging._fitted.parts[0].surface.inferred.gaussian, np.linspace(-3, 3, 61)
    weights, values = (
        special.softmax([problem.log_density(np.array([x])) for x in scores]),
        0.05 + 0.55 * stats.norm.cdf(scores),
    )
    found, mean = kriging.fit.parameters()["noise_sd"], weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert found.mean == pytest.approx(mean, abs=0.2 * sd) and found.sd == pytest.approx(sd, rel=0.15)


@pytest.mark.slow
def test_many_points_learn_from_a_sample_and_map_from_all(monkeypatch):
    monkeypatch.setattr("ear_spatial.ear_plugin.domains.mesh.domain.LEARNING_PLACES", 240)
    monkeypatch.setattr("ear_spatial.ear_plugin.domains.mesh.domain._LEARNING_NODES", 300)
    rng = np.random.default_rng(2)
    points, field = rng.random((1200, 2)), waves(rng, 0.5, 1.0)
    kriging = fitted(
        f"range = 0.5; spatial_sd = 1; {ROUND}",
        points,
        field(points) + 0.2 * rng.standard_normal(1200),
        mesh_size=None,
    )
    noise, targets = kriging.fit.parameters(99)["noise_sd"], rng.random((1000, 2))
    found = kriging.predict(targets, uncertainty="surface")
    assert noise.lower < 0.2 < noise.upper and "learned from" in kriging.fit.facts["Solver"]
    assert rms((found.mean - field(targets)) / found.sd) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_tracks_are_validated_at_the_distances_of_the_map():
    points = np.indices((6, 60)).reshape(2, -1).T / [5, 59]
    field, targets = waves(np.random.default_rng(3), 0.5, 1.0), RNG.random((500, 2))
    kriging = fitted(
        f"range = 0.5; spatial_sd = 1; noise_sd = 0.02; {ROUND}", points, field(points), mesh_size=0.03
    )
    assert "along tracks" in kriging.fit.validation_note
    assert kriging.fit.validation.rmse == pytest.approx(
        rms(kriging.predict(targets).mean - field(targets)), rel=0.35
    )


def test_samples_inside_a_barrier_are_moved_or_named():
    points = np.vstack([[[0.405, 0.5], [0.5, 0.5], [0.4, 0.2]], POINTS[np.abs(POINTS[:, 0] - 0.5) > 0.11]])
    values = np.append([0, 1000, 0], np.sign(points[3:, 0] - 0.5))
    kriging = fitted(points=points, values=values, barriers=[box(0.4, -9, 0.6, 9)])
    moved, deep = kriging.fit.warnings[:2]
    assert (
        moved.startswith("1 point(s) lay just inside")
        and "index 0." in moved
        and "left out: index 1." in deep
    )
    assert np.isnan(kriging.predict(points[:3]).mean).tolist() == [False, True, False]


def test_samples_on_a_line_or_just_over_it_are_named():
    on, over = [[0.5, y] for y in (0.1, 0.4, 0.7)], [[0.503, 0.5]]
    points = np.vstack([on, over, POINTS * [0.45, 1]])
    kriging = fitted(points=points, values=np.append([30, 30, 30, 9], VALUES), barriers=WALL)
    assert "on a barrier line, and were left out: index 0, index 1, index 2" in kriging.fit.warnings[0]
    assert "rests on them alone: index 3" in kriging.fit.warnings[1]
    west, *east = kriging.predict([[0.499, 0.4], [0.5, 0.49], [0.5, 0.5], [0.5, 0.51]]).mean
    assert west < 3 < min(east)


def test_land_parts_the_oceans_of_a_globe_even_across_180():
    rng, lands = (
        np.random.default_rng(0),
        [box(175, -90, 180, 90), box(-180, -90, -175, 90), box(-5, -90, 5, 90)],
    )
    points = on_globe(rng, 150)
    priors = "range = 2e7; spatial_sd = 2; noise_sd = 0.1; east_west_ratio = 1"
    kriging = fitted(priors, points, np.sign(points[:, 0]), barriers=lands, geographic=True, mesh_size=1e6)
    found = kriging.predict([[174, 0], [-174, 0], [186, 0], [6, 70], [-6, 70], [180, 0]]).mean
    np.testing.assert_allclose(found, [1, -1, -1, 1, -1, np.nan], atol=0.2)


@pytest.mark.slow
def test_gaps_are_filled_from_their_own_side():
    rng, is_east = np.random.default_rng(0), np.arange(30) >= 15
    values = 5.0 * is_east + 0.1 * rng.standard_normal((20, 30))
    values[5:15, 10:15] = values[:3, 25:] = np.nan
    barriers, priors = (
        [LineString([(15, -99), (15, 99)])],
        f"range = 60; spatial_sd = 3; noise_sd = 0.1; {ROUND}",
    )
    found = ear.fill_gaps(
        values, barriers=[*barriers, box(27, 17, 40, 30)], settings=ear.Settings(priors=priors)
    ).prediction
    assert np.abs(found.mean[5:15, 10:15]).max() < 0.5 and found.sd[10, 14] > found.sd[10, 10] > 0
    assert np.isnan(found.mean).sum() == 9 and np.array_equal(found.mean[15:], values[15:])


@pytest.mark.parametrize(
    "options, words",
    [
        ({"barriers": [box(-1, -1, 2, 2)]}, "give their outlines as lines"),
        ({"barriers": [Point(0, 0)]}, "polygons or lines"),
        ({"mesh_size": 1e-4}, "larger mesh size"),
        ({"mesh_size": -1}, "above 0"),
        ({"sampler": "gibbs"}, "cannot have both"),
        ({"family": "binary", "values": VALUES > 0, "inference": "mcmc", "priors": ""}, "Use Automatic"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ear.InputError, match=words):
        fitted(**options)
