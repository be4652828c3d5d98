"""The report's sections on time."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, spread_evenly
from ..findings import Chart, Section, Series
from ..progress import Monitor
from .smoothing import Smoother


def autocorrelation(smoother: Smoother, monitor: Monitor) -> tuple[Section, list[str]]:
    """Of the errors of one-step forecasts, which are independent if the model is right."""
    cube, gaps, weights = smoother.cube, smoother.stack.gaps, smoother.residual_weights
    if gaps.count:
        # A gap filled with its mean would be too smooth, so a draw of its error is added.
        stacks, data = gaps.simulate(cube, np.random.default_rng(0), 1)
        weights = weights + cube.solve(cube.basis.forward(stacks - gaps.complete(cube, data, monitor, 3e-3)))
    chosen, length = spread_evenly(weights.shape[2], 200), min(len(weights), 150)
    some, times = cube.only(chosen), cube.clock.times[:length]
    waves = (
        some.explained(weights[..., chosen], some.variances, np.zeros(0))[:length, 0]
        + cube.noise * weights[:length, 0, chosen]
    )
    patterns = [
        np.ones((length, length)),
        np.outer(times, times),
        cube.clock.correlation(cube.strength, times)[:, :length],
    ]
    roots = np.linalg.cholesky(np.tensordot(some.variances.T, patterns, 1) + cube.noise * np.eye(length))
    errors = np.linalg.solve(roots, waves.T[..., None])[..., 0]
    lags = np.arange(1, min(length - 1, 20) + 1)
    found = np.array([np.mean(errors[:, lag:] * errors[:, :-lag]) for lag in lags]) / np.mean(errors**2)
    band = 1.96 / np.sqrt(len(chosen) * (length - lags))
    chart = Chart(
        "Residual autocorrelation",
        "Lag, in time steps",
        "Correlation",
        [Series("band", lags, -band, upper=band), Series("bars", lags, found)],
    )
    text = (
        "If the model has caught the pattern in time, about 19 bars in 20 lie within the band; "
        f"{np.sum(np.abs(found) <= band)} of {len(lags)} do."
    )
    notes = [
        "The residuals are still correlated in time, as with a seasonal cycle. The intervals may be too "
        "narrow; remove the cycle or add it as a covariate."
    ]
    return Section("Is anything left in time?", [text], charts=[chart]), notes if np.any(
        np.abs(found) > np.maximum(2 * band, 0.2)
    ) else []


def sample_series(times: Array, observed: Array, sites: Array, curves: tuple[Array, Array, Array]) -> Section:
    """``curves`` are the mean and the 95% limits, as time × site, at ``sites``."""
    charts = [
        Chart(
            f"Place {site + 1}",
            "",
            "",
            [
                Series("band", times, lower, upper=upper),
                Series("line", times, mean),
                Series("points", times[: len(values)], values),
            ],
        )
        for site, values, mean, lower, upper in zip(sites, observed.T, *(curve.T for curve in curves))
    ]
    return Section(
        "Sample series",
        [
            "The data, with the smoothed series and its 95% interval, from the steepest fall to the "
            "steepest rise."
        ],
        charts=charts,
    )
