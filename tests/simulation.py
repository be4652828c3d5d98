"""Simulated data and plain dense answers, shared by the tests and the benchmarks."""

import numpy as np
from ear_spatial.ear_plugin import Graph
from scipy import fft, spatial, special, stats


def matern(distances, reach, nu):
    scaled = np.maximum(np.sqrt(8 * nu) * distances / reach, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def matern_points(rng, count, reach=0.3, nu=1.0):
    points = rng.random((count, 2))
    covariance = matern(spatial.distance.cdist(points, points), reach, nu) + 1e-9 * np.eye(count)
    return points, np.linalg.cholesky(covariance) @ rng.standard_normal(count)


def ear_variances(shape, reach, theta):
    down, across = (4 * np.sin(np.pi * np.arange(n) / 2 / n) ** 2 for n in shape)
    variances = (8 / reach**2 + down[:, None] + across) ** -theta
    return variances / variances.mean()


def ear_grid(rng, shape, reach=20, theta=2.0):
    """A field of unit variance with free edges."""
    return fft.idctn(np.sqrt(ear_variances(shape, reach, theta)) * rng.standard_normal(shape), norm="ortho")


def clouds(rng, shape, share, reach=15):
    cover = ear_grid(rng, shape, reach, 2.5)
    return cover > np.quantile(cover, 1 - share)


def triangulation(rng, count):
    """A graph like that of real polygons."""
    points = rng.random((count, 2))
    corners = spatial.Delaunay(points).simplices
    first, second = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    short = np.linalg.norm(points[first] - points[second], axis=1) < 4 / np.sqrt(count)
    return Graph.from_links(count, first[short], second[short], centres=points)


def matrix_power(matrix, power):
    """Of a symmetric matrix, leaving its null space at zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10
    return vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T


def dense_posterior(covariance, design, values, noise):
    """The mean and variance of Xβ + field at every row, with flat β; NaN values are unobserved."""
    seen = ~np.isnan(values)
    inverse = np.linalg.inv(
        covariance[np.ix_(seen, seen)] + np.diag(np.broadcast_to(noise, len(values))[seen])
    )
    spread = np.linalg.inv(design[seen].T @ inverse @ design[seen])
    weights = covariance[:, seen] @ inverse
    left = design - weights @ design[seen]
    mean = weights @ values[seen] + left @ spread @ design[seen].T @ inverse @ values[seen]
    return mean, np.diag(covariance - weights @ covariance[seen] + left @ spread @ left.T)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def uniformity(ranks):
    """The smallest Kolmogorov–Smirnov p-value over the columns of ranks, corrected for their number."""
    ranks = np.asarray(ranks)
    return min(1.0, ranks.shape[1] * min(stats.kstest(column, "uniform").pvalue for column in ranks.T))


def trend_stack(rng, shape, steps, slope_sd=0.03):
    """A stack with AR(1) departures of strength 0.5, and its true slopes."""
    level = ear_grid(rng, shape)
    slope = slope_sd * ear_grid(rng, shape, 25)
    departure = ear_grid(rng, shape, 8)
    stack = np.empty((steps, *shape))
    for step in range(steps):
        departure = 0.5 * departure + np.sqrt(0.75) * ear_grid(rng, shape, 8)
        stack[step] = (
            level + (step - (steps - 1) / 2) * slope + 0.4 * departure + 0.6 * rng.standard_normal(shape)
        )
    return stack, slope


def seasonal_stack(rng, shape, steps):
    """A monthly ``trend_stack`` with a yearly cycle; its slopes per year, its amplitude and its peak."""
    stack, slope = trend_stack(rng, shape, steps, 0.005)
    amplitude, peak = 3 + 0.5 * ear_grid(rng, shape, 30), 0.55 + 0.03 * ear_grid(rng, shape, 30)
    for step, layer in enumerate(stack):
        layer += amplitude * np.cos(2 * np.pi * (step / 12 - peak))
    return stack, 12 * slope, amplitude, peak


def landscape(rng, shape):
    """Like an image of real ground: flat water, rough land, and cliffs between."""
    regions = ear_grid(rng, shape, 40, 3)
    return 60 + 25 * (regions > 0) + np.where(regions > -0.3, 15, 0.5) * ear_grid(rng, shape, 6, 1.3)
