"""Every result of the array API survives pickle, as joblib and Dask need, and then gives the same answers."""

import pickle
import threading

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from shapely.geometry import LineString, box
from simulation import ear_grid, matern_points, trend_stack, triangulation

RNG = np.random.default_rng(0)
POINTS, FIELD = matern_points(RNG, 36, 0.5)
VALUES = np.exp(2 + 0.5 * FIELD + 0.1 * RNG.standard_normal(36))
COUNTS = RNG.poisson(VALUES) * (RNG.random(36) < 0.9)
HEIGHT = {"z": RNG.random(36)}
GRAPH = triangulation(RNG, 36)
IMAGE = 20 + ear_grid(RNG, (12, 12)) + 0.3 * RNG.standard_normal((12, 12))
GAPPY = np.where(RNG.random((12, 12)) < 0.2, np.nan, IMAGE)
STACK = 20 + trend_stack(RNG, (4, 4), 6)[0]
SQUARES = [box(x, y, x + 1, y + 1) for x in range(6) for y in range(6)]
MANY = RNG.random((1500, 2))
FIXED = "theta = 2; range = 0.3; spatial_sd = 1; noise_sd = 1"
LOCK = threading.Lock()
# A user's monitor need not survive, but must not stop the rest from doing so.
QUICK = ear.Settings("quick", monitor=ear.Monitor(lambda _: None, is_cancelled=lambda: LOCK.locked()))


def krige(values=VALUES, settings=QUICK, **options):
    return ear.krige_points(POINTS, values, **{"anisotropy": False, **options}, settings=settings)


def with_priors(text):
    return ear.Settings("quick", priors=text)


KRIGINGS = {
    "default": lambda: krige(anisotropy=True, transform="auto"),
    "outlier": lambda: krige(np.where(np.arange(36) == 7, 900, VALUES), transform="boxcox"),
    "priors": lambda: krige(
        settings=with_priors("nugget ~ gamma(2, 2); anisotropy_ratio = 2"), anisotropy=True
    ),
    "two scales": lambda: krige(scales="two", model="matern", trend="linear", inference="ml"),
    "hurdle": lambda: krige(COUNTS, family="hurdle_poisson"),
    "gibbs": lambda: krige(sampler="gibbs", settings=with_priors(FIXED)),
    "gamma": lambda: krige(family="gamma"),
    "many points": lambda: ear.krige_points(
        MANY, MANY[:, 0] + RNG.random(1500), anisotropy=False, scales="one", settings=QUICK
    ),
    "barriers": lambda: krige(barriers=[LineString([(0.5, -1), (0.5, 0.6)])], mesh_size=0.2, inference="ml"),
    "spherical": lambda: krige(model="spherical", inference="ml"),
    "taper": lambda: krige(taper=0.7, inference="ml"),
    "convolution": lambda: krige(model="convolution", inference="ml"),
    "globe": lambda: ear.krige_points(
        POINTS * [300, 150] - [150, 75], VALUES, geographic=True, settings=QUICK
    ),
}
RESULTS = {
    "areas": lambda: ear.smooth_areas(VALUES, GRAPH, covariates=HEIGHT, curved_effects=True, settings=QUICK),
    "counts": lambda: ear.smooth_areas(COUNTS, GRAPH, family="poisson", model="bym2", settings=QUICK),
    "raster": lambda: ear.smooth_raster(IMAGE, transform="log", settings=QUICK),
    "gaps": lambda: ear.fill_gaps(GAPPY, settings=QUICK),
    "trends in areas": lambda: ear.trend_areas(
        STACK.reshape(6, 16), range(6), ear.Graph.from_grid((4, 4)), inference="ml", settings=QUICK
    ),
    "trends in a raster": lambda: ear.trend_raster(STACK, range(6), period=3, inference="ml", settings=QUICK),
    "downscaling": lambda: ear.downscale(
        SQUARES, VALUES, quantity="total", targets=SQUARES[:2], pixel_size=0.5, settings=QUICK
    ),
    "regression": lambda: ear.fit_regression(VALUES, GRAPH, covariates=HEIGHT, model="ear"),
    "autologistic": lambda: ear.fit_regression(1.0 * (COUNTS > 7), GRAPH, model="autologistic"),
}
OTHERS = {
    "variogram": lambda: ear.fit_variogram(POINTS, VALUES),
    "autocorrelation": lambda: ear.measure_autocorrelation(VALUES, GRAPH),
    "clusters": lambda: ear.find_local_clusters(VALUES, GRAPH),
    "gmrf": lambda: ear.fit_gmrf(np.eye(36) + 0.1, GRAPH),
    "graph": lambda: GRAPH,
}


def restored(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.slow
@pytest.mark.parametrize("name", KRIGINGS)
def test_a_kriging_predicts_the_same(name):
    kriging, targets = KRIGINGS[name](), POINTS[5:9] + 0.01
    expected = kriging.predict(targets).interval(), kriging.simulate(targets, 3)
    report = ear.render_report(kriging.fit)
    copy = restored(kriging)
    np.testing.assert_allclose(copy.predict(targets).interval(), expected[0])
    np.testing.assert_allclose(copy.simulate(targets, 3), expected[1])
    assert ear.render_report(copy.fit) == report


@pytest.mark.slow
def test_a_trend_kriging_predicts_the_same():
    kriging = ear.trend_points(POINTS[:16], STACK.reshape(6, 16), range(6), inference="ml", settings=QUICK)
    copy = restored(kriging)
    np.testing.assert_allclose(copy.predict(POINTS[20:]).trend.sd, kriging.predict(POINTS[20:]).trend.sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_has_the_same_distribution(name):
    result = RESULTS[name]()
    key = next(key for key in ("prediction", "series", "surface") if hasattr(result, key))
    np.testing.assert_allclose(getattr(restored(result), key).interval(), getattr(result, key).interval())


@pytest.mark.parametrize("name", OTHERS)
def test_the_other_results_are_whole(name):
    result = OTHERS[name]()
    assert vars(restored(result)).keys() == vars(result).keys()
