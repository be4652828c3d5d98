"""Counts and limits over time, beside MCMC on a small case."""

import numpy as np
import pytest
from calibration import SMALL_GRAPH, TIMES
from ear_spatial import ear_plugin as ear
from ear_spatial.ear_plugin.domains.series import completion
from scipy import special
from simulation import matrix_power, rms

SHAPES = (
    "theta = 1.5; level_theta = 1.5; trend_theta = 1.5; psi = 1; level_psi = 1; trend_psi = 1; "
    "autocorrelation = 0.5; "
    "common_sd = 0.1; spatial_sd = 0.3; noise_sd = 0.2; intercept ~ normal(0, 1); trend ~ normal(0, 0.2); "
    "level_spatial_sd ~ lognormal(-0.5, 0.4); trend_spatial_sd ~ lognormal(-2.3, 0.4)"
)
FIELD = matrix_power(SMALL_GRAPH.laplacian().toarray(), -0.75)
FIELD /= np.sqrt((FIELD**2).sum() / 12)
CARRIED = np.linalg.cholesky(0.5 ** np.abs(TIMES[:, None] - TIMES))
SIZE = 4 + 24 + 78 + 72


def from_normals(z):
    """η without its noise, the noise, and the slopes, for rows of standard normals.

    This is the whole prior.
    """
    level_sd, slope_sd = np.exp([-0.5, -2.3] + 0.4 * z[:, :2]).T[..., None]
    level, slope = z[:, 2:3] + level_sd * z[:, 4:16] @ FIELD, 0.2 * z[:, 3:4] + slope_sd * z[:, 16:28] @ FIELD
    shocks = z[:, 28:106].reshape(-1, 6, 13)
    surface = (
        level[:, None]
        + (TIMES - 3)[:, None] * slope[:, None]
        + CARRIED @ (0.3 * shocks[..., :12] @ FIELD + 0.1 * shocks[..., 12:])
    )
    return surface, 0.2 * z[:, 106:].reshape(-1, 6, 12), slope


def sample(log_likelihood, rng, chains=200, steps=1500):
    """Elliptical slice sampling, shrinking the bracket once a step so that the chains move together."""
    z, other, kept = rng.standard_normal((chains, SIZE)), np.zeros((chains, SIZE)), []
    height, (level, low, high), is_new = log_likelihood(z), np.zeros((3, chains)), np.ones(chains, dtype=bool)
    for step in range(8 * steps):
        count = int(is_new.sum())
        other[is_new], level[is_new] = (
            rng.standard_normal((count, SIZE)),
            height[is_new] - rng.exponential(size=count),
        )
        high[is_new] = rng.uniform(0, 1, count)
        low[is_new] = high[is_new] - 1
        angle = rng.uniform(low, high)
        trial = z * np.cos(angle)[:, None] + other * np.sin(angle)[:, None]
        found = log_likelihood(trial)
        is_new = found > level
        z[is_new], height[is_new] = trial[is_new], found[is_new]
        low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
        if step > 3 * steps and step % 200 == 0:
            kept.append(z.copy())
    return from_normals(np.vstack(kept))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "limits"])
def test_expectation_propagation_beside_mcmc(kind, monkeypatch):
    """200 chains have an error under 0.07 SD. The tolerances are those of stacks with many gaps."""
    rng = np.random.default_rng(0)
    surface, own, _ = from_normals(rng.standard_normal((1, SIZE)))
    options = {"settings": ear.Settings(priors=SHAPES), "outliers": "trust"}
    if kind == "poisson":
        values, options = (
            rng.poisson(2 * np.exp(surface + own)[0]),
            {**options, "family": "poisson", "exposure": np.full(12, 2)},
        )

        def log_likelihood(z):
            eta = sum(from_normals(z)[:2])
            return (values * eta - 2 * np.exp(eta)).sum(axis=(1, 2))

    else:
        measured, limit = (surface + own)[0], float(np.median(surface))
        values = [[f"<{limit!r}" if x < limit else x for x in row] for row in measured.tolist()]

        def log_likelihood(z):
            mean = from_normals(z)[0]
            return np.where(
                measured < limit, special.log_ndtr((limit - mean) / 0.2), -((measured - mean) ** 2) / 0.08
            ).sum(axis=(1, 2))

    surface, own, slope = sample(log_likelihood, rng, steps=600)
    series = np.exp(surface + own) if kind == "poisson" else surface
    for most in (1500, 0):
        monkeypatch.setattr(completion, "MOST_DIRECT_ERRORS", most)
        monkeypatch.setattr(completion, "MOST_DIRECT", most)
        found = ear.trend_areas(values, TIMES, SMALL_GRAPH, **options)
        for part, draws in ((found.series, series), (found.trend, slope)):
            errors = (
                rms((part.mean - draws.mean(axis=0)) / draws.std(axis=0)),
                rms(part.sd / draws.std(axis=0) - 1),
            )
            assert max(errors) < 0.2 and found.fit.converged
