"""Simulation-based calibration: the truth's rank in the posterior is uniform if the sampler is right.

Each function draws parameters from the prior and data from the model, by plain dense algebra, and returns
the ranks of the truths.
"""

import numpy as np
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.covariances.ear import EAR
from ear_spatial.ear_plugin.covariances.stationary import StationaryModel
from ear_spatial.ear_plugin.models.points import Plane
from simulation import matrix_power, triangulation

GRAPH = triangulation(np.random.default_rng(0), 40)


def draw_truth(rng, medians):
    """Log-normal priors with SD 0.3 on the log scale, and a normal one for the intercept."""
    truth = {name: median * np.exp(0.3 * rng.standard_normal()) for name, median in medians.items()}
    priors = [f"{name} ~ lognormal({np.log(median)}, 0.3)" for name, median in medians.items()]
    return {**truth, "intercept": rng.normal(0.5, 0.5)}, "; ".join([*priors, "intercept ~ normal(0.5, 0.5)"])


def ranks(fit, truth):
    return [np.mean(fit.draws[name] < value) for name, value in truth.items()]


def intrinsic_field(rng, graph, sd, theta):
    root = matrix_power(graph.laplacian().toarray(), -theta / 2)
    return sd * root @ rng.standard_normal(graph.size) / np.sqrt(np.sum(root**2) / graph.size)


def gaussian_areas(seed):
    rng = np.random.default_rng(seed)
    truth, priors = draw_truth(rng, {"spatial_sd": 1, "noise_sd": 0.5, "theta": 1.5})
    surface = truth["intercept"] + intrinsic_field(rng, GRAPH, truth["spatial_sd"], truth["theta"])
    values = surface + truth["noise_sd"] * rng.standard_normal(GRAPH.size)
    result = ear.smooth_areas(values, GRAPH, settings=ear.Settings("quick", seed, priors))
    return [*ranks(result.fit, truth), 1 - result.prediction.exceedance(surface[0])[0]]


def gaussian_points(seed):
    rng = np.random.default_rng(seed)
    truth, priors = draw_truth(rng, {"spatial_sd": 1, "noise_sd": 0.4, "range": 0.4})
    points = rng.random((31, 2))
    plane = Plane.around(points[1:])
    covariance = StationaryModel(EAR, plane.layout, False).at({**truth, "theta": 2.0})
    matrix = covariance.between(plane.cells(points), plane.cells(points)) + covariance.noise * np.eye(31)
    values = truth["intercept"] + np.linalg.cholesky(matrix) @ rng.standard_normal(31)
    kriging = ear.krige_points(
        points[1:], values[1:], anisotropy=False, settings=ear.Settings("quick", seed, priors + "; theta = 2")
    )
    return [*ranks(kriging.fit, truth), 1 - kriging.predict(points[:1]).exceedance(values[0])[0]]
