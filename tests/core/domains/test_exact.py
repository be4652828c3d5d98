"""With the parameters fixed, every fast path equals a dense computation."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.covariances import ear as kernels
from ear_spatial.ear_plugin.covariances.kernel import KernelShape
from ear_spatial.ear_plugin.graphs.bases import GridBasis
from scipy import stats
from simulation import dense_posterior, matrix_power, triangulation

MODELS = {
    "ear": ("psi = 0.9; theta = 1.7", 0.9, 1.7),
    "intrinsic_ear": ("theta = 1.7", 1, 1.7),
    "leroux": ("psi = 0.6", 0.6, 1),
    "bym2": ("", 1, 1),
}
FLAT = "intercept ~ normal(0, 1e9); x ~ normal(0, 1e9)"


def case(graph, model):
    text, psi, theta = MODELS[model]
    covariance = 1.3**2 * matrix_power(
        (1 - psi) * np.eye(graph.size) + psi * graph.laplacian().toarray(), -theta
    )
    values, x = np.random.default_rng(1).standard_normal((2, graph.size))
    settings = ear.Settings("quick", priors=f"{text}; sigma = 1.3; nugget = 0.4; {FLAT}")
    return values, x, covariance, np.column_stack([np.ones(graph.size), x]), settings


def assert_equal(prediction, mean, variance):
    np.testing.assert_allclose(prediction.mean.ravel(), mean, atol=1e-8, rtol=0)
    np.testing.assert_allclose(prediction.sd.ravel() ** 2, variance, atol=1e-8, rtol=0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("missing", [0, 5, 30])
def test_graph(model, missing):
    graph = triangulation(np.random.default_rng(0), 50)
    values, x, covariance, design, settings = case(graph, model)
    values[:missing] = np.nan
    result = ear.smooth_areas(values, graph, covariates={"x": x}, model=model, settings=settings)
    assert_equal(result.prediction, *dense_posterior(covariance, design, values, 0.4))
    values[-1] = np.nan
    assert result.fit.validation.predicted[-1] == pytest.approx(
        dense_posterior(covariance, design, values, 0.4)[0][-1], abs=1e-8
    )


def test_known_standard_errors():
    graph = triangulation(np.random.default_rng(0), 50)
    values, x, covariance, design, settings = case(graph, "ear")
    errors = np.linspace(0.1, 2, 50)
    result = ear.smooth_areas(
        values, graph, covariates={"x": x}, model="ear", standard_errors=errors, settings=settings
    )
    assert_equal(
        result.prediction, *dense_posterior(covariance + 0.4 * np.eye(50), design, values, errors**2)
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("boundary", ["free", "torus"])
@pytest.mark.parametrize("shape", [(7, 10), (1, 13), (8, 5)])
def test_grid(model, boundary, shape):
    values, x, covariance, design, settings = case(
        ear.Graph.from_grid(shape, torus=boundary == "torus"), model
    )
    result = ear.smooth_raster(
        values.reshape(shape),
        covariates={"x": x.reshape(shape)},
        model=model,
        boundary=boundary,
        settings=settings,
    )
    assert_equal(result.prediction, *dense_posterior(covariance, design, values, 0.4))


@pytest.mark.slow
def test_binned_grid_is_still_exact_with_fixed_sigma():
    graph = ear.Graph.from_grid((45, 47))
    values, design = np.random.default_rng(1).standard_normal(graph.size), np.ones((graph.size, 1))
    covariance = 1.3**2 * np.linalg.inv(0.4 * np.eye(graph.size) + 0.6 * graph.laplacian().toarray())
    settings = ear.Settings("quick", priors="psi = 0.6; sigma = 1.3; nugget = 0.4")
    result = ear.smooth_raster(values.reshape(45, 47), model="leroux", settings=settings)
    assert_equal(result.prediction, *dense_posterior(covariance, design, values, 0.4))


@pytest.mark.parametrize("torus", [False, True])
def test_grid_basis_diagonalises_the_laplacian(torus):
    basis = GridBasis((4, 5), torus)
    vectors = basis.forward(np.eye(20))
    laplacian = ear.Graph.from_grid((4, 5), torus=torus).laplacian().toarray()
    np.testing.assert_allclose(vectors * basis.eigenvalues @ vectors.T, laplacian, atol=1e-12)


@pytest.mark.parametrize("theta", [1.0, 1.5, 2.0, 4.0])
@pytest.mark.parametrize("metric", [(1, 0, 1), (2, 0.8, 0.82)])
def test_unbounded_lattice_matches_a_large_torus(theta, metric):
    shape = KernelShape(25, theta, *metric)
    table = np.fft.irfft2(kernels.torus_spectrum(shape, (768, 768), intrinsic=False))
    dy, dx = np.mgrid[-60:61, -60:61].reshape(2, -1)
    np.testing.assert_allclose(
        kernels.unbounded_correlation(shape)(1.0 * dx, 1.0 * dy), table[dy, dx], atol=5e-3
    )


def test_points_equal_dense_kriging():
    rng = np.random.default_rng(2)
    points, values, x = rng.random((60, 2)), rng.standard_normal(60), rng.standard_normal(60)
    values[40:] = np.nan
    priors = (
        "range = 0.4; theta = 2; partial_sill = 2; nugget = 0.3; anisotropy_ratio = 2; anisotropy_angle "
        f"= 30; {FLAT}"
    )
    kriging = ear.krige_points(
        points, values, covariates={"x": x}, settings=ear.Settings("quick", priors=priors)
    )
    solver = kriging._fitted.parts[0].surface.predictor.solver
    covariance, cells = solver.model.at(kriging.fit.space.values(np.zeros(0))), kriging._lattice.cells(points)
    expected = dense_posterior(
        covariance.between(cells, cells), np.column_stack([np.ones(60), x]), values, covariance.noise
    )
    assert_equal(kriging.predict(points, covariates={"x": x}, uncertainty="surface"), *expected)
    along, across = (
        0.2 / solver.model.layout.cell * np.array([[np.sin(a)], [np.cos(a)]]) for a in np.radians([30, 120])
    )
    assert covariance(*along) == pytest.approx(covariance(*across / 2), rel=1e-3)


@pytest.mark.slow
def test_sampler_finds_a_posterior_known_by_quadrature():
    graph = triangulation(np.random.default_rng(0), 30)
    values = np.random.default_rng(3).standard_normal(30)
    field = matrix_power(graph.laplacian().toarray(), -1)
    grid = np.linspace(0.3, 2.5, 300)
    density = np.array(
        [stats.multivariate_normal.pdf(values, np.zeros(30), field + 4 + sd**2 * np.eye(30)) for sd in grid]
    )
    density *= stats.expon.pdf(grid)
    settings = ear.Settings(
        "thorough", priors="sigma = 1; noise_sd ~ exponential(1); intercept ~ normal(0, 2)"
    )
    found = ear.smooth_areas(values, graph, model="bym2", settings=settings).fit.parameters()["noise_sd"]
    mean = np.average(grid, weights=density)
    assert found.mean == pytest.approx(mean, abs=4 * found.mc_error)
    assert found.sd == pytest.approx(
        np.sqrt(np.average((grid - mean) ** 2, weights=density)), rel=4 / np.sqrt(found.ess)
    )
