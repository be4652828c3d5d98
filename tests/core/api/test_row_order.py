"""Shuffling the rows changes nothing beyond Monte Carlo error, whichever solver runs."""

import numpy as np
import pytest
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.domains.points import local_kriging
from ear_spatial.ear_plugin.domains.points import pooled_solver as pooled_points
from ear_spatial.ear_plugin.domains.points import solver_choice as point_solver_choice
from ear_spatial.ear_plugin.domains.series.stack import Stack
from ear_spatial.ear_plugin.fitting import methods
from ear_spatial.ear_plugin.repeats import are_copies
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from simulation import rms, triangulation

SHAPE = "theta = 2; range = 0.4; anisotropy_ratio = 1; anisotropy_angle = 0"
TARGETS = np.random.default_rng(0).random((50, 2))


def orders(test):
    return settings(max_examples=2)(given(seed=st.integers(0, 1000))(test))


def assert_same(first, second, ess=None):
    """Two runs' means differ by √(2 / ESS) SD, and their SDs by √(1 / ESS); without sampling, by rounding."""
    tolerance = 1e-4 if ess is None else 2 * np.sqrt(2 / ess)
    assert rms((first[0] - second[0]) / first[1]) < tolerance
    assert rms(second[1] / first[1] - 1) < tolerance


def worst_and_random(values, rng):
    """Sorted by value, as a file often is, and shuffled."""
    return np.argsort(-values, kind="stable"), rng.permutation(len(values))


POINT_SOLVERS = {
    "dense": ("gaussian", 40, "dense", {}),
    "vecchia": ("gaussian", 150, "exact kriging", {(point_solver_choice, "DENSE_POINTS"): 50}),
    "local": (
        "gaussian",
        300,
        "Vecchia",
        {(point_solver_choice, "DENSE_POINTS"): 50, (local_kriging, "EXACT_POINTS"): 50},
    ),
    "binary": ("binary", 40, "dense", {}),
    "pooled": (
        "binary",
        200,
        "pools",
        {(point_solver_choice, "DENSE_POINTS"): 50, (pooled_points, "_FEWEST_POOLS"): 80},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", POINT_SOLVERS)
@orders
def test_points_with_repeated_places(solver, seed):
    family, size, name, limits = POINT_SOLVERS[solver]
    rng = np.random.default_rng(seed)
    places = rng.random((size, 2)).round(2)
    points = places.repeat(rng.integers(1, 1600 // size, size), axis=0)
    field = 1.5 * np.sin(5 * points).sum(axis=1)
    values = (
        1.0 * (rng.random(len(field)) < special.expit(field))
        if family == "binary"
        else field + rng.standard_normal(len(field))
    )
    found = []
    with pytest.MonkeyPatch.context() as patch:
        for (module, limit), value in limits.items():
            patch.setattr(module, limit, value)
        for order in worst_and_random(values, rng):
            options = {"family": family, "settings": ear.Settings("quick", priors=SHAPE)}
            kriging = ear.krige_points(points[order], values[order], **options)
            assert name in kriging.fit.facts["Solver"]
            prediction = kriging.predict(TARGETS, uncertainty="surface")
            found.append((prediction.mean, prediction.sd))
    assert_same(*found, ess=400)


@pytest.mark.slow
def test_children_in_villages_give_the_map_of_the_villages():
    rng = np.random.default_rng(1)
    villages = rng.random((60, 2))
    cases = rng.binomial(35, special.expit(1.5 * np.sin(5 * villages).sum(axis=1)))
    points, values = villages.repeat(35, axis=0), 1.0 * (np.arange(35) < cases[:, None]).ravel()
    order, priors = np.argsort(-values, kind="stable"), SHAPE + "; spatial_sd = 1.5"
    children = ear.krige_points(
        points[order], values[order], family="binary", settings=ear.Settings(priors=priors)
    )
    totals = ear.krige_points(
        villages,
        cases,
        family="binomial",
        exposure=np.full(60, 35),
        settings=ear.Settings(priors=priors + "; noise_sd = 0"),
    )
    one, other = (kriging.predict(villages, uncertainty="surface") for kriging in (children, totals))
    # Both are expectation propagation, which the manual holds to 0.15 SD and 15%.
    assert rms((one.mean - other.mean) / other.sd) < 0.15 and rms(one.sd / other.sd - 1) < 0.15


SPARSE = {(solver_choice, "EIGEN_AREAS"): 100}
AREA_SOLVERS = {
    "Lanczos": ("gaussian", 500, "sparse", SPARSE),
    "sparse": ("errors", 500, "sparse", SPARSE),
    "spectral": ("gaussian", 80, "eigenbasis", {}),
    "dense": ("errors", 80, "dense", {}),
    "patches": ("gaussian", 900, "patches", {**SPARSE, (solver_choice, "FITTED_LINKS"): 1500}),
    "patches without centres": (
        "gaussian",
        900,
        "patches",
        {**SPARSE, (solver_choice, "FITTED_LINKS"): 1500},
    ),
    "chains": ("poisson", 60, "eigenbasis", {}),
    "propagation": ("poisson", 80, "dense", {(methods, "SAMPLED_AREAS"): 10}),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", AREA_SOLVERS)
@orders
def test_areas(solver, seed):
    kind, size, name, limits = AREA_SOLVERS[solver]
    rng = np.random.default_rng(seed)
    graph = triangulation(rng, size)
    graph = ear.Graph(graph.weights) if "without" in solver else graph
    field, sizes = intrinsic_field(rng, graph, 0.7, 1.5), rng.uniform(0.2, 1, size)
    values = rng.poisson(20 * sizes * np.exp(field)) if kind == "poisson" else rng.normal(field, sizes)
    found = []
    with pytest.MonkeyPatch.context() as patch:
        for (module, limit), value in limits.items():
            patch.setattr(module, limit, value)
        for order in worst_and_random(values, rng):
            options = {
                "errors": {"standard_errors": sizes[order]},
                "poisson": {"family": "poisson", "exposure": sizes[order]},
            }.get(kind, {})
            priors = "theta = 1.5; spatial_sd = 0.7; noise_sd = 0.4"
            result = ear.smooth_areas(
                values[order], graph.subgraph(order), settings=ear.Settings(priors=priors), **options
            )
            assert name in result.fit.facts["Solver"]
            found.append(np.array([result.prediction.mean, result.prediction.sd])[:, np.argsort(order)])
    assert_same(*found, ess=400 if solver == "chains" else None)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["areas", "stations", "laplace", "counts"])
@orders
def test_stacks(solver, seed):
    rng = np.random.default_rng(seed)
    graph = triangulation(rng, 30)
    field = intrinsic_field(rng, graph, 1, 2) * np.linspace(0.5, 1, 6)[:, None]
    values = rng.poisson(20 * np.exp(field)) * 1.0 if solver == "counts" else rng.normal(field, 0.4)
    values.flat[::17] = np.nan
    shape = SHAPE if solver == "stations" else "theta = 1; psi = 1; level_theta = 2; level_psi = 1"
    options = {
        "structure": "separable",
        "settings": ear.Settings("quick", priors=shape + "; autocorrelation = 0.5"),
    }
    found = []
    with pytest.MonkeyPatch.context() as patch:
        if solver == "laplace":
            patch.setattr(Stack, "has_cheap_likelihood", False)
        for order in worst_and_random(np.nanmean(values, axis=0), rng):
            if solver == "stations":
                places = graph.centres[order]
                series = (
                    ear.trend_points(places, values[:, order], range(6), **options).predict(places).series
                )
            else:
                family = "poisson" if solver == "counts" else "gaussian"
                series = ear.trend_areas(
                    values[:, order], range(6), graph.subgraph(order), family=family, **options
                ).series
            found.append(np.array([series.mean, series.sd])[..., np.argsort(order)])
    # The Laplace search rests on eight simulations, and is held only to Quick's target.
    assert_same(*found, ess=400 if solver in ("areas", "stations") else 100)


@orders
def test_nearest_neighbours_on_a_regular_grid(seed):
    points = np.indices((7, 7)).reshape(2, -1).T
    order = np.random.default_rng(seed).permutation(49)
    assert (
        ear.build_nearest(points[order]).weights != ear.build_nearest(points).subgraph(order).weights
    ).nnz == 0


@pytest.mark.parametrize("mean", [0.3, 1, 3])
def test_small_counts_with_many_replicates_are_not_copies(mean):
    rng = np.random.default_rng(0)
    places = np.arange(30).repeat(40)
    counts = rng.poisson(mean, len(places)).astype(float)
    assert not are_copies(places, counts).any() and not are_copies(places, 1.0 * (counts > mean)).any()
    assert are_copies(places, rng.random(30)[places]).sum() == 30 * 39
