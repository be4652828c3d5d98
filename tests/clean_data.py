"""Fits to simulated data with nothing wrong, on which any failed check is a false alarm.

Each function takes a seed and returns a fit. The range, the smoothness and the noise vary with the seed.
"""

import numpy as np
from calibration import intrinsic_field
from ear_spatial import ear_plugin as ear
from landscapes import two_tiers, waves
from simulation import clouds, ear_grid, matern_points, trend_stack, triangulation

QUICK = ear.Settings("quick")


def _survey(rng):
    """Points and a field of unit variance."""
    return matern_points(rng, int(rng.integers(60, 150)), rng.uniform(0.3, 0.7), rng.choice([0.5, 1, 2.5]))


def _noise(rng, shape):
    return rng.uniform(0.1, 0.5) * rng.standard_normal(shape)


def _districts(rng):
    graph = triangulation(rng, int(rng.integers(60, 150))).connected()
    return graph, intrinsic_field(rng, graph, 1.0, rng.uniform(1.2, 2))


def measurements_at_points(seed):
    rng = np.random.default_rng(seed)
    points, field = _survey(rng)
    values = 10 + field + _noise(rng, len(field))
    return ear.krige_points(points, values, transform="auto", settings=QUICK).fit


def skewed_at_points(seed):
    rng = np.random.default_rng(seed)
    points, field = _survey(rng)
    values = np.exp(field + _noise(rng, len(field)))
    return ear.krige_points(points, values, transform="auto", settings=QUICK).fit


def counts_at_points(seed):
    rng = np.random.default_rng(seed)
    points, field = _survey(rng)
    effort = rng.uniform(2, 10, len(field))
    counts = rng.poisson(effort * np.exp(0.7 * field))
    return ear.krige_points(points, counts, family="poisson", exposure=effort, settings=QUICK).fit


def measurements_in_areas(seed):
    rng = np.random.default_rng(seed)
    graph, field = _districts(rng)
    covariate = rng.standard_normal(graph.size)
    values = 10 + field + 0.5 * covariate + _noise(rng, graph.size)
    return ear.smooth_areas(values, graph, covariates={"x": covariate}, transform="auto", settings=QUICK).fit


def counts_in_areas(seed):
    rng = np.random.default_rng(seed)
    graph, field = _districts(rng)
    expected = rng.uniform(1, 20) * rng.lognormal(0, 0.7, graph.size)
    counts = rng.poisson(expected * np.exp(rng.uniform(0, 0.5) * field))
    return ear.smooth_areas(counts, graph, family="poisson", exposure=expected, settings=QUICK).fit


def noisy_raster(seed):
    rng = np.random.default_rng(seed)
    values = 10 + ear_grid(rng, (40, 40), rng.uniform(5, 30)) + _noise(rng, (40, 40))
    return ear.smooth_raster(values, transform="auto", settings=QUICK).fit


def raster_with_gaps(seed):
    rng = np.random.default_rng(seed)
    values = 10 + ear_grid(rng, (24, 24), rng.uniform(5, 30)) + _noise(rng, (24, 24))
    values[clouds(rng, values.shape, 0.2, 6)] = np.nan
    return ear.fill_gaps(values, transform="auto", settings=QUICK).fit


def areas_over_time(seed):
    stack = 10 + trend_stack(np.random.default_rng(seed), (7, 7), 12)[0].reshape(12, -1)
    return ear.trend_areas(
        stack, range(12), ear.Graph.from_grid((7, 7)), transform="auto", settings=QUICK
    ).fit


def counts_over_time(seed):
    rng = np.random.default_rng(seed)
    stack = trend_stack(rng, (6, 6), 10)[0].reshape(10, -1)
    population = rng.uniform(2, 10, 36)
    counts = rng.poisson(population * np.exp(0.5 * stack))
    graph = ear.Graph.from_grid((6, 6))
    return ear.trend_areas(
        counts, range(10), graph, family="poisson", exposure=population, settings=QUICK
    ).fit


def stations(seed):
    rng = np.random.default_rng(seed)
    stack = 10 + trend_stack(rng, (30, 30), 12)[0].reshape(12, -1)
    cells = rng.choice(900, 30, replace=False)
    points = np.column_stack(np.divmod(cells, 30))
    return ear.trend_points(points, stack[:, cells], range(12), transform="auto", settings=QUICK).fit


def downscaled(seed):
    rng = np.random.default_rng(seed)
    field = waves(rng, rng.uniform(0.3, 0.7), rng.choice([0.5, 1, 2]), count=100)
    sources, values = two_tiers(rng, field, sources=40, targets=10, side=100)[:2]
    return ear.downscale(sources, 10 + values, pixel_size=0.05, settings=QUICK).fit


KINDS = [
    measurements_at_points,
    skewed_at_points,
    counts_at_points,
    measurements_in_areas,
    counts_in_areas,
    noisy_raster,
    raster_with_gaps,
    areas_over_time,
    counts_over_time,
    stations,
    downscaled,
]


def failed_checks(fit):
    return [verdict.name for verdict in fit.all_verdicts if not verdict.passed]
