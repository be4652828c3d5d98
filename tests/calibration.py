"""Simulation-based calibration: the truth's rank in the posterior is uniform if the sampler is right.

Each function draws parameters from the prior and data from the model, by plain dense algebra, and returns
the ranks of the truths.
"""

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.covariances.ear import EAR
from ear_spatial.ear_plugin.covariances.stationary import StationaryModel
from ear_spatial.ear_plugin.domains.points.latent_lattice import LatentLattice
from ear_spatial.ear_plugin.geometry.globe import Projection
from ear_spatial.ear_plugin.model.effects import CurveEffect
from scipy import special, stats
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
    plane = LatentLattice.around(points[1:], Projection())
    covariance = StationaryModel(EAR, plane.layout, False).at({**truth, "theta": 2.0})
    matrix = covariance.between(plane.cells(points), plane.cells(points)) + covariance.noise * np.eye(31)
    values = truth["intercept"] + np.linalg.cholesky(matrix) @ rng.standard_normal(31)
    kriging = ear.krige_points(
        points[1:], values[1:], anisotropy=False, settings=ear.Settings("quick", seed, priors + "; theta = 2")
    )
    return [*ranks(kriging.fit, truth), 1 - kriging.predict(points[:1]).exceedance(values[0])[0]]


FAMILIES = {
    "poisson": ("poisson", "logit", 3, {"noise_sd": 0.4}),
    "binomial": ("binomial", "logit", 8, {"noise_sd": 0.4}),
    "binary": ("binary", "logit", None, {}),
    "probit": ("binary", "probit", None, {}),
    "negative_binomial": ("negative_binomial", "logit", 3, {"dispersion": 4}),
    "hurdle_poisson": ("hurdle_poisson", "logit", 1, {"noise_sd": 0.4}),
    "gamma": ("gamma", "logit", None, {"shape": 4}),
    "hurdle_gamma": ("hurdle_gamma", "logit", None, {"shape": 4}),
    "beta": ("beta", "logit", None, {"precision": 20}),
}


def family_areas(name, seed):
    family, link, size, medians = FAMILIES[name]
    rng = np.random.default_rng(seed)
    truth, priors = draw_truth(rng, {"spatial_sd": 0.7, "theta": 1.5, **medians})
    eta = truth["intercept"] + intrinsic_field(rng, GRAPH, truth["spatial_sd"], truth["theta"])
    eta += truth.get("noise_sd", 0) * rng.standard_normal(GRAPH.size)
    rate = np.exp(eta)
    if family in ("binomial", "binary"):
        rate = special.ndtr(eta) if link == "probit" else special.expit(eta)
        values = rng.binomial(size or 1, rate)
    elif family == "beta":
        rate = special.expit(eta)
        values = rng.beta(truth["precision"] * rate, truth["precision"] * (1 - rate))
    elif family == "gamma":
        values = rng.gamma(truth["shape"], rate / truth["shape"])
    elif family == "negative_binomial":
        values = rng.negative_binomial(
            truth["dispersion"], truth["dispersion"] / (truth["dispersion"] + size * rate)
        )
    elif family == "poisson":
        values = rng.poisson(size * rate)
    else:
        half, more = draw_truth(rng, {"spatial_sd": 0.7, "theta": 1.5})
        presence = special.expit(
            half["intercept"] + intrinsic_field(rng, GRAPH, half["spatial_sd"], half["theta"])
        )
        if family == "hurdle_gamma":
            values = rng.binomial(1, presence) * rng.gamma(truth["shape"], rate / truth["shape"])
            rate = presence * rate
        else:
            values = rng.binomial(1, presence) * stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
            rate = presence * rate / -np.expm1(-rate)
        truth.update({"presence_" + key: value for key, value in half.items()})
        priors += "; presence_" + more.replace("; ", "; presence_")
    if np.ptp(values) == 0:
        # Such data are refused, and leaving them out does not disturb the ranks.
        return family_areas(name, seed + 10**6)
    exposure = None if size is None else np.full(GRAPH.size, size)
    result = ear.smooth_areas(
        values,
        GRAPH,
        family=family,
        link=link,
        exposure=exposure,
        settings=ear.Settings("quick", seed, priors),
    )
    return [*ranks(result.fit, truth), 1 - result.prediction.exceedance(rate[0])[0]]


SMALL_GRAPH, TIMES = triangulation(np.random.default_rng(1), 12), np.array([0.0, 1, 2, 4, 5, 6])


def space_time(structure, gaps, seed):
    rng, graph = np.random.default_rng(seed), SMALL_GRAPH
    medians = {"level_spatial_sd": 1, "spatial_sd": 0.5, "noise_sd": 0.3, "common_sd": 0.3}
    truth, priors = draw_truth(
        rng, {**medians, **({"trend_spatial_sd": 0.2} if structure == "varying" else {})}
    )
    truth.update(autocorrelation=rng.random(), trend=rng.normal(0, 0.2))
    priors += (
        "; trend ~ normal(0, 0.2); theta = 1.5; level_theta = 1.5; psi = 1; level_psi = 1"
        + "; trend_theta = 1.5; trend_psi = 1" * (structure == "varying")
    )
    level, slope = (
        intrinsic_field(rng, graph, truth.get(f"{part}_spatial_sd", 0), 1.5) for part in ("level", "trend")
    )
    shocks = [
        intrinsic_field(rng, graph, truth["spatial_sd"], 1.5) + rng.normal(0, truth["common_sd"])
        for _ in TIMES
    ]
    departures = np.linalg.cholesky(truth["autocorrelation"] ** np.abs(TIMES[:, None] - TIMES)) @ shocks
    surface = truth["intercept"] + level + np.outer(TIMES - 3, truth["trend"] + slope) + departures
    values = surface + truth["noise_sd"] * rng.standard_normal(surface.shape)
    values.ravel()[: 7 * gaps : 7] = np.nan
    found = ear.trend_areas(
        values, TIMES, graph, structure=structure, settings=ear.Settings("quick", seed, priors)
    )
    return [
        *ranks(found.fit, truth),
        1 - found.trend.exceedance(truth["trend"] + slope[0])[0],
        1 - found.series.exceedance(surface[0, 0])[0, 0],
    ]


def censored_measurements(seed):
    """About a third lie below a detection limit, and the highest are off the scale."""
    rng = np.random.default_rng(seed)
    truth, priors = draw_truth(rng, {"spatial_sd": 1, "noise_sd": 0.5, "theta": 1.5})
    surface = truth["intercept"] + intrinsic_field(rng, GRAPH, truth["spatial_sd"], truth["theta"])
    values = surface + truth["noise_sd"] * rng.standard_normal(GRAPH.size)
    texts = ["<0" if x < 0 else ">2.5" if x > 2.5 else x for x in values]
    if np.count_nonzero((values > 0) & (values < 2.5)) < 5:
        return censored_measurements(seed + 10**6)
    result = ear.smooth_areas(texts, GRAPH, settings=ear.Settings("quick", seed, priors))
    return [*ranks(result.fit, truth), 1 - result.prediction.exceedance(surface[0])[0]]


def hidden_counts(seed):
    rng = np.random.default_rng(seed)
    truth, priors = draw_truth(rng, {"spatial_sd": 0.7, "theta": 1.5, "noise_sd": 0.4})
    eta = truth["intercept"] + intrinsic_field(rng, GRAPH, truth["spatial_sd"], truth["theta"])
    rate = np.exp(eta + truth["noise_sd"] * rng.standard_normal(GRAPH.size))
    texts = ["*" if 1 <= count <= 9 else count for count in rng.poisson(6 * rate).tolist()]
    options = {"family": "poisson", "exposure": np.full(GRAPH.size, 6), "hidden_range": "1-9"}
    if sum(text != "*" for text in texts) < 2:
        return hidden_counts(seed + 10**6)
    result = ear.smooth_areas(texts, GRAPH, **options, settings=ear.Settings("quick", seed, priors))
    return [*ranks(result.fit, truth), 1 - result.prediction.exceedance(rate[0])[0]]


GROUPS, DEPTH = np.arange(GRAPH.size) % 5, np.random.default_rng(2).random(GRAPH.size)


def groups_and_curves(family, seed):
    rng, is_count = np.random.default_rng(seed), family == "poisson"
    medians = {"spatial_sd": 0.7, "theta": 1.5, "noise_sd": 0.4, "group_sd": 0.5, "depth_curve_sd": 0.5}
    truth, priors = draw_truth(rng, medians)
    truth["depth"], levels = rng.normal(0, 0.5), rng.normal(0, truth["group_sd"], 5)
    bends = np.column_stack(CurveEffect.learn("depth", DEPTH).columns(DEPTH))
    eta = truth["intercept"] + intrinsic_field(rng, GRAPH, truth["spatial_sd"], truth["theta"])
    eta += truth["depth"] * DEPTH + bends @ rng.normal(0, truth["depth_curve_sd"], bends.shape[1])
    own = truth["noise_sd"] * rng.standard_normal(GRAPH.size)
    seen, mapped = eta + own + levels[GROUPS], np.exp(eta + own) if is_count else eta
    result = ear.smooth_areas(
        rng.poisson(6 * np.exp(seen)) if is_count else seen,
        GRAPH,
        family=family,
        exposure=np.full(GRAPH.size, 6) if is_count else None,
        covariates={"depth": DEPTH},
        curved_effects=True,
        group_field=GROUPS,
        settings=ear.Settings("quick", seed, priors + "; depth ~ normal(0, 0.5)"),
    )
    truth["group=0 (level)"] = levels[0]
    return [*ranks(result.fit, truth), 1 - result.prediction.exceedance(mapped[0])[0]]


def autologistic(seed):
    """The model is not Bayesian, so these are the truths' places in the Wald distributions."""
    rng, graph, truth = (
        np.random.default_rng(seed),
        ear.Graph.from_grid((20, 20)),
        {"intercept": -0.3, "x": 0.8, "rho": 0.6},
    )
    x, is_black = rng.standard_normal(400), np.indices((20, 20)).sum(axis=0).ravel() % 2 == 0
    odds, values = truth["intercept"] + truth["x"] * x, np.zeros(400)
    for sites in [is_black, ~is_black] * 100:
        chances = special.expit(odds + truth["rho"] * (graph.weights @ (values - special.expit(odds))))
        values[sites] = (rng.random(400) < chances)[sites]
    found = ear.fit_regression(values, graph, covariates={"x": x}, model="autologistic", seed=seed).parameters
    return [stats.norm.cdf(value, found[name].mean, found[name].sd) for name, value in truth.items()]


def assert_agree(first, second):
    """Two fits have the same means and outer deciles, within four Monte Carlo errors."""
    for name, one in first.parameters().items():
        other = second.parameters()[name]
        assert one.mean == pytest.approx(other.mean, abs=4 * np.hypot(one.mc_error, other.mc_error) + 1e-9), (
            name
        )
        for level in (0.1, 0.9) if one.sd > 1e-9 else ():
            below = np.mean(second.draws[name] < np.quantile(first.draws[name], level))
            error = np.sqrt(level * (1 - level) * (1 / one.ess + 1 / other.ess))
            assert below == pytest.approx(level, abs=4 * error), name
