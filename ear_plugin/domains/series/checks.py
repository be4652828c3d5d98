"""The report's sections on time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Array, spread_evenly
from ...findings import Chart, ChartSeries, Section, counted
from ...progress import Monitor
from ...results.fit import Fit
from ...results.predictions import Prediction
from ...results.verdicts import Verdict
from .smoothing import Smoother

_SIGNIFICANCE = 0.005
"""The chance that so many bars lie outside the band although the model is right."""
_LEAST_CORRELATION = 0.02
"""The band is never narrower, as in very large data a correlation can be significant and yet harmless."""
_STRONG_CORRELATION = 0.2
"""One bar of this size fails the check by itself, if it is also four standard errors long."""


def with_autocorrelation(fit: Fit, smoother: Smoother, monitor: Monitor) -> Fit:
    """Of the errors of one-step forecasts, which are independent if the model is right."""
    covariance, missing, weights = smoother.covariance, smoother.stack.missing, smoother.residual_weights
    if missing.count:
        # A gap filled with its mean would be too smooth, so a draw of its error is added.
        stacks, data = missing.simulate(covariance, np.random.default_rng(0), 1)
        errors = stacks - smoother.completion.complete(data, monitor, 0.05)
        weights = weights + covariance.solve(covariance.basis.forward(errors))
    chosen, length = spread_evenly(weights.shape[2], 200), min(len(weights), 150)
    some, now = covariance.own.only(chosen), np.zeros(0)
    rotated = (
        some.explained(weights[..., chosen], some.variances, now)[:length, 0]
        + some.noise * weights[:length, 0, chosen]
    )
    between = some.between(some.variances, now, slice(0, length))[:length].transpose(2, 0, 1)
    roots = np.linalg.cholesky(between + some.noise * np.eye(length))
    errors = np.linalg.solve(roots, rotated.T[..., None])[..., 0]
    lags = np.arange(1, min(length - 1, 20) + 1)
    found = np.array([np.mean(errors[:, lag:] * errors[:, :-lag]) for lag in lags]) / np.mean(errors**2)
    chance = 1.96 / np.sqrt(len(chosen) * (length - lags))
    band = np.maximum(chance, _LEAST_CORRELATION)
    drawn = [ChartSeries("band", lags, -band, upper=band), ChartSeries("bars", lags, found)]
    chart = Chart("Residual autocorrelation", "Lag, in time steps", "Correlation", drawn)
    outside = int(np.count_nonzero(np.abs(found) > band))
    is_too_many = special.bdtrc(outside - 1, len(lags), 0.05) < _SIGNIFICANCE
    is_strong = np.any(np.abs(found) > np.maximum(2 * chance, _STRONG_CORRELATION))
    passed = not (is_too_many or is_strong)
    count = f"{outside} of the {counted(len(lags), 'lag')}"
    finding = f"The residuals show no clear correlation in time: it is outside the chance band at {count}."
    if not passed:
        finding = (
            f"The residuals are still correlated in time, at {count} and by up to {np.abs(found).max():.2f}."
        )
    advice = (
        "The intervals of trends and forecasts may be too narrow. If there is a cycle that was not found, "
        "give its season or period. If the trend bends, try the Random walk or Smooth structure."
    )
    text = f"If the model has caught the pattern in time, about 19 bars in 20 lie within the band. {finding}"
    section = Section("Is anything left in time?", [text], charts=[chart])
    return fit.with_diagnostic(section, Verdict("Residuals in time", passed, finding, advice))


def with_shared_course(fit: Fit, smoother: Smoother, later: Array) -> Fit:
    """Plots of the mean cycle, and of the walk that all places share."""
    covariance, steps, weights = smoother.covariance, smoother.stack.steps, smoother.residual_weights
    charts, start = [], 0
    waves = covariance.waves(weights).mean(axis=1)
    for cycle in steps.cycles:
        phases, end = np.linspace(0, 1, 97), start + 2 * cycle.harmonics
        curve = ChartSeries("line", phases, cycle.waves(phases * cycle.period) @ waves[start:end])
        charts.append(
            Chart(f"Mean {cycle.name} cycle".replace("given ", ""), "Share of the period", "Effect", [curve])
        )
        start = end
    if steps.walk:
        times = np.append(steps.times, later)
        path = covariance.loadings_at(times)[:, start:] @ covariance.shared_steps(weights)[start:, 0]
        charts.append(
            Chart(
                "Shared walk about the trend",
                "Time",
                "Effect",
                [ChartSeries("line", times + steps.middle, path)],
            )
        )
    text = "These are on the scale of any transform or link. The trend is what they leave."
    return (
        replace(fit, checks=(*fit.checks, Section("What all places share", [text], charts=charts)))
        if charts
        else fit
    )


def sample_series(times: Array, observed: Array, sites: Array, series: Prediction) -> Section:
    """``observed`` and ``series`` are time × site."""
    curves = (series.mean, *series.interval())
    charts = []
    for site, values, mean, lower, upper in zip(sites, observed.T, *(curve.T for curve in curves)):
        drawn = [ChartSeries("band", times, lower, upper=upper), ChartSeries("line", times, mean)]
        charts.append(
            Chart(f"Place {site + 1}", "", "", [*drawn, ChartSeries("points", times[: len(values)], values)])
        )
    text = "The data, the smoothed series and its 95% interval, from the steepest fall to the steepest rise."
    return Section("Sample series", [text], charts=charts)
