import numpy as np
import pytest
from calibration import GRAPH
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.api.simulation import Process
from ear_spatial.ear_plugin.classical import likelihood
from ear_spatial.ear_plugin.classical.autocorrelation import moran_and_geary
from ear_spatial.ear_plugin.classical.ear_errors import ear_errors
from ear_spatial.ear_plugin.classical.variogram import (
    EmpiricalVariogram,
    VariogramCurve,
    bin_pairs,
    fit_curve,
)
from ear_spatial.ear_plugin.covariances import classical
from ear_spatial.ear_plugin.domains.points import realisations
from ear_spatial.ear_plugin.progress import QUIET
from scipy import spatial, stats
from simulation import matern, matern_points, matrix_power, rms


class Units:
    """Stands in for a generator, and gives each unit vector in turn.

    A linear sampler then reveals its root.
    """

    def __init__(self):
        self.index, self.size = -1, 1

    def standard_normal(self, shape):
        self.index, self.size = self.index + 1, np.prod(shape)
        return (np.arange(self.size) == self.index).reshape(shape) * 1.0


def covariance_of(sampler):
    units = Units()
    root = [sampler(units)]
    root += [sampler(units) for _ in range(units.size - 1)]
    return np.transpose(root) @ root


@pytest.mark.parametrize(
    "model, psi, theta", [("ear", 0.8, 2.5), ("intrinsic_ear", 1, 2.5), ("leroux", 0.8, 1), ("bym2", 1, 1)]
)
def test_simulated_lattices_have_the_stated_covariance(model, psi, theta):
    process = Process(model, 0.8, 2.5, 1.5, None, 0)
    samplers = {
        GRAPH: process._on_graph(GRAPH, QUIET),
        **{
            ear.Graph.from_grid((4, 5), torus=t): process._on_grid((4, 5), 1, torus=t, monitor=QUIET)
            for t in (False, True)
        },
    }
    for graph, sampler in samplers.items():
        precision = (1 - psi) * np.eye(graph.size) + psi * graph.laplacian().toarray()
        np.testing.assert_allclose(covariance_of(sampler), 2.25 * matrix_power(precision, -theta), atol=1e-8)


@pytest.mark.parametrize("model", ["matern", "exponential", "spherical", "gaussian"])
def test_simulated_covariances(model, monkeypatch):
    monkeypatch.setattr(realisations, "_MOST_DENSE_PLACES", 0)
    process, graph = Process(model, 0, 2.5, 1.5, 3, 0), ear.Graph.from_grid((6, 7))
    distances = spatial.distance.cdist(graph.centres, graph.centres)
    expected = 2.25 * (
        matern(distances, 3, 1.5) if model == "matern" else getattr(classical, model)(distances / 3)
    )
    np.testing.assert_allclose(
        covariance_of(process._on_grid((6, 7), 1, torus=False, monitor=QUIET)), expected, atol=5e-3
    )
    np.testing.assert_allclose(covariance_of(process._on_graph(graph, QUIET)), expected, atol=0.1)


@pytest.mark.parametrize("theta", [1, 2, 3])
def test_a_whole_theta_is_a_power_of_the_car_precision(theta):
    graph = ear.Graph.from_grid((9, 9), torus=True)
    power = np.linalg.matrix_power(0.2 * np.eye(81) + 0.8 * graph.laplacian().toarray(), theta)
    np.testing.assert_allclose(np.pad(ear.car_stencil(0.8, theta), 4 - theta).ravel(), power[40], atol=1e-12)
    np.testing.assert_allclose(
        np.linalg.inv(covariance_of(Process("ear", 0.8, theta, 1, None, 0)._on_graph(graph, QUIET))),
        power,
        atol=1e-7,
    )


def test_matern_equivalent():
    found = ear.matern_equivalent(0.99, 3, cell=10)
    table = np.fft.ifft2(
        (0.01 + 0.99 * np.add.outer(*[4 * np.sin(np.pi * np.arange(400) / 400) ** 2] * 2)) ** -3
    ).real[0, :80]
    np.testing.assert_allclose(table / table[0], matern(10 * np.arange(80), found.range, found.nu), atol=5e-3)
    assert ear.matern_equivalent(0.8, 3).rho == pytest.approx(5.66, abs=0.01)


@pytest.mark.slow
def test_moments_of_residual_tests_hold_in_simulation():
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(40), GRAPH.centres])
    found = [
        moran_and_geary(rng.standard_normal(40), matrix, GRAPH, permutations=19, seed=seed)
        for seed in range(300)
    ]
    for tests in ([one.moran for one in found], [one.geary for one in found]):
        z = np.array([(test.value - test.expected) / np.sqrt(test.variance) for test in tests])
        assert abs(z.mean()) < 0.2 and z.std() == pytest.approx(1, abs=0.15)
        assert np.mean([test.permutation_p <= 0.2 for test in tests]) == pytest.approx(0.2, abs=0.08)


def test_ear_likelihood_is_the_dense_one_and_a_maximum():
    values = next(Process("ear", 0.8, 2, 1, None, 0).simulate_areas(GRAPH))
    found = likelihood.maximise(values, np.ones((40, 1)), ear_errors(GRAPH, values, QUIET), QUIET)

    def dense(psi, theta):
        covariance = found.variance * matrix_power(
            (1 - psi) * np.eye(40) + psi * GRAPH.laplacian().toarray(), -theta
        )
        return stats.multivariate_normal.logpdf(values, np.full(40, found.coefficients[0]), covariance)

    assert found.log_likelihood == pytest.approx(dense(*found.parameters), abs=1e-8)
    assert all(
        dense(*found.parameters * nudge) < found.log_likelihood for nudge in ([0.98, 1], [1, 0.98], [1, 1.02])
    )


@pytest.mark.parametrize(
    "model, reach, shape",
    [
        ("linear", 15, 0),
        ("power", 15, 1.4),
        ("exponential", 4, 0),
        ("spherical", 9, 0),
        ("gaussian", 5, 0),
        ("matern", 8, 1.5),
    ],
)
def test_variogram_models_are_recovered(model, reach, shape):
    distances = np.arange(1.0, 16)
    found = fit_curve(
        EmpiricalVariogram(
            distances,
            np.full(15, 50),
            VariogramCurve(model, 0.3, 2, reach, shape, 0)(distances),
            distances * np.nan,
            0,
        ),
        model,
    )
    assert [found.nugget, found.partial_sill, found.range] == pytest.approx([0.3, 2, reach], rel=1e-4)


def test_variogram_of_many_points_and_by_direction():
    points = np.random.default_rng(0).random((100000, 2))
    lags = bin_pairs(points, points[:, 0], directions=2, most=1e6)
    assert lags.points < 5000
    north, east = lags.towards(0), lags.towards(90)
    assert np.all(east.gamma > 3 * north.gamma)


@pytest.mark.slow
@pytest.mark.parametrize("count", [60, 2200])
def test_realisations_have_the_predictive_moments(count):
    rng = np.random.default_rng(1)
    points, targets = rng.random((count, 2)), rng.random((50, 2))
    values = np.sin(6 * points[:, 0]) + 0.3 * rng.standard_normal(count)
    kriging = ear.krige_points(
        points,
        values,
        anisotropy=False,
        settings=ear.Settings("quick", priors="theta = 2; range = 0.5; noise_sd = 0.3"),
    )
    for uncertainty in ("surface", "observation"):
        draws = kriging.simulate(targets, 500, uncertainty=uncertainty)
        expected = kriging.predict(targets, uncertainty=uncertainty)
        assert (
            rms((draws.mean(axis=0) - expected.mean) / expected.sd) < 0.15
            and rms(draws.std(axis=0) / expected.sd - 1) < 0.08
        )


@pytest.mark.slow
def test_region_intervals_cover():
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        points, field = matern_points(rng, 240)
        settings = ear.Settings("quick", priors="nu = 1; range = 0.3; spatial_sd = 1; noise_sd = 0.3")
        kriging = ear.krige_points(
            points[:40],
            field[:40] + 0.3 * rng.standard_normal(40),
            model="matern",
            anisotropy=False,
            settings=settings,
        )
        regions = (2 * points[40:]).astype(int) @ [1, 2]
        found = kriging.summarise(points[40:], regions, threshold=0.2, uncertainty="surface", seed=seed)
        truths = [
            np.bincount(regions, truth) / np.bincount(regions) for truth in (field[40:], field[40:] > 0.2)
        ]
        covered.append(
            [
                (one.interval(80)[0] <= truth) & (truth <= one.interval(80)[1])
                for one, truth in zip(found, truths)
            ]
        )
    assert np.mean(covered, axis=(0, 2)) == pytest.approx([0.8, 0.82], abs=0.09)


def test_a_tie_counts_in_both_tails_of_the_permutation_test():
    """On a ring of 12, two cases lie apart in 9 of 11 arrangements, and those all give the lowest I."""
    ring = ear.Graph.from_links(12, np.arange(12), (np.arange(12) + 1) % 12)
    assert (
        ear.measure_autocorrelation(1.0 * (np.arange(12) % 6 == 0), ring, permutations=99).moran.permutation_p
        == 1
    )
