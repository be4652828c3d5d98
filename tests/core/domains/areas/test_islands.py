"""Every family and every solver, on graphs with islands, on both sides of each threshold of size."""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.catalogue import AREA_MODELS, FAMILIES
from ear_spatial.ear_plugin.domains.areas import domain as areas
from ear_spatial.ear_plugin.domains.areas import solver_choice
from ear_spatial.ear_plugin.fitting import methods
from ear_spatial.ear_plugin.graphs import bases, sparse_graph
from scipy import special

SIDE = 7
SIZE = SIDE**2 + 5
_NOT_SAMPLED = {(methods, "SAMPLED_AREAS"): 10}
_SPARSE = {**_NOT_SAMPLED, (solver_choice, "EIGEN_AREAS"): 20, (sparse_graph, "_SMALL_COMPONENT"): 2}
THRESHOLDS = {
    "small": {},
    "single precision": {(areas, "DOUBLE_PRECISION_AREAS"): 10, (bases, "_SITES_FOR_THREADS"): 10},
    "dense": _NOT_SAMPLED,
    "sparse": _SPARSE,
    "coarse": {**_SPARSE, (solver_choice, "FINE_LINKS"): 10, (solver_choice, "LANCZOS_ENTRIES"): 10},
    "sampled": {**_SPARSE, (solver_choice, "SAMPLED_LINKS"): 50},
    "patches": {
        **_SPARSE,
        (solver_choice, "SAMPLED_LINKS"): 50,
        (solver_choice, "FITTED_LINKS"): 60,
        (solver_choice, "FIRST_ORDER_LINKS"): 60,
    },
}
"""Each is lowered to below the size of the test's graph, so that the graph counts as large."""


def archipelago(rng):
    """A grid, a pair and three islands, in a random order; and a smooth field on them."""
    rows, columns = ear.Graph.from_grid((SIDE, SIDE)).weights.nonzero()
    centres = np.vstack([np.indices((SIDE, SIDE)).reshape(2, -1).T, [[9, y] for y in (0, 1, 3, 5, 7)]])
    order = rng.permutation(SIZE)
    shuffled = np.empty((SIZE, 2))
    shuffled[order] = centres
    first, second = order[np.append(rows, SIDE**2)], order[np.append(columns, SIDE**2 + 1)]
    graph = ear.Graph.from_links(SIZE, first, second, centres=shuffled)
    return graph, 0.4 * np.sin(shuffled[:, 0] / 2) + 0.4 * np.cos(shuffled[:, 1] / 3)


def observe(rng, family, field):
    """Values, and any exposure."""
    mean, share, trials = np.exp(2 + field), special.expit(2 * field), np.full(SIZE, 30)
    present = rng.random(SIZE) < 0.8
    return {
        "gaussian": (mean + rng.standard_normal(SIZE), None),
        "poisson": (rng.poisson(trials * share), trials),
        "binomial": (rng.binomial(trials, share), trials),
        "binary": (rng.random(SIZE) < share, None),
        "negative_binomial": (rng.poisson(mean * rng.gamma(20, 1 / 20, SIZE)), None),
        "hurdle_poisson": (present * np.maximum(rng.poisson(mean), 1), None),
        "gamma": (mean * rng.gamma(20, 1 / 20, SIZE), None),
        "hurdle_gamma": (present * mean * rng.gamma(20, 1 / 20, SIZE), None),
        "beta": (rng.beta(40 * share, 40 * (1 - share)), None),
    }[family]


def fitted(family, model, size, has_gaps):
    rng = np.random.default_rng(list(FAMILIES.entries).index(family))
    graph, field = archipelago(rng)
    values, exposure = observe(rng, family, field)
    values = values.astype(float)
    if has_gaps:
        values[[graph.islands[0], np.argmax(graph.weights.getnnz(axis=1))]] = np.nan
    options = {"family": family, "model": model, "exposure": exposure, "outliers": "trust"}
    with pytest.MonkeyPatch.context() as patch:
        for (module, name), value in THRESHOLDS[size].items():
            patch.setattr(module, name, value)
        return ear.smooth_areas(values, graph, settings=ear.Settings("quick"), **options)


def assert_agrees(found, exact, size):
    """To half an SD in every area, which is four Monte Carlo errors at Quick effort.

    A sample or a patch of so small a map has some 25 areas, and learns other parameters from them. Those
    solvers need only agree to one SD on average. Their accuracy is tested on large maps elsewhere.
    """
    shifts = (found.mean - exact.mean) / exact.sd
    if size in ("sampled", "patches"):
        assert np.abs(shifts).mean() < 1, size
        assert np.all((found.sd > 0) & (found.sd < 3 * exact.sd)), size
        return
    assert np.abs(shifts).max() < 0.5, size
    assert np.abs(np.log(found.sd / exact.sd)).max() < 0.5, size


@pytest.mark.slow
@pytest.mark.parametrize("turn, family", list(enumerate(FAMILIES.entries))[1:])
def test_every_family_agrees_with_its_exact_sampler(turn, family):
    """The families take the models in turn."""
    model = list(AREA_MODELS.entries)[turn % len(AREA_MODELS.entries)]
    exact = fitted(family, model, "small", has_gaps=turn % 2).prediction
    for size in list(THRESHOLDS)[1:]:
        assert_agrees(fitted(family, model, size, has_gaps=turn % 2).prediction, exact, size)


@pytest.mark.slow
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("model", AREA_MODELS.entries)
def test_every_model_agrees_under_every_solver(model, has_gaps):
    exact = fitted("gaussian", model, "small", has_gaps)
    solvers = {exact.fit.facts["Solver"]}
    for size in ("sparse", "coarse", "patches"):
        found = fitted("gaussian", model, size, has_gaps)
        assert_agrees(found.prediction, exact.prediction, size)
        solvers.add(found.fit.facts["Solver"])
    assert len(solvers) >= 3
