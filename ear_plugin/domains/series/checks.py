"""The report's sections on time: residual autocorrelation, the shared cycle and walk, and sample series."""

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
from .smoothing import DRAW_TOLERANCE, Smoother

_SIGNIFICANCE = 0.005
"""The chance that so many bars lie outside the band although the model is right."""
_LEAST_CORRELATION = 0.02
"""The band is never narrower, as in very large data a correlation can be significant and yet harmless."""
_STRONG_CORRELATION = 0.2
"""One bar of this size fails the check by itself, if it is also four standard errors long."""
_MOST_FREQUENCIES = 200
_MOST_TIMES = 150
"""The check takes a dense Cholesky factor over the first so many times, for each of so many frequencies."""
_MOST_LAGS = 20


def with_autocorrelation(fit: Fit, smoother: Smoother, monitor: Monitor) -> Fit:
    """Add a check of the autocorrelation of one-step forecast errors, which is zero if the model is right.

    It fails if too many lags lie outside the 95% band, by a binomial test, or if any one is strong.
    """
    errors = _forecast_errors(smoother, monitor)
    series_count, time_count = errors.shape
    lags = np.arange(1, min(time_count - 1, _MOST_LAGS) + 1)
    covariances = np.array([np.mean(errors[:, lag:] * errors[:, :-lag]) for lag in lags])
    correlations = covariances / np.mean(errors**2)
    sizes = np.abs(correlations)
    chance_limits = 1.96 / np.sqrt(series_count * (time_count - lags))
    band = np.maximum(chance_limits, _LEAST_CORRELATION)

    outside_count = int(np.count_nonzero(sizes > band))
    is_too_many = special.bdtrc(outside_count - 1, len(lags), 0.05) < _SIGNIFICANCE
    is_strong = np.any(sizes > np.maximum(2 * chance_limits, _STRONG_CORRELATION))
    passed = not (is_too_many or is_strong)

    where = f"{outside_count} of the {counted(len(lags), 'lag')}"
    if passed:
        finding = (
            f"The residuals show no clear correlation in time: it is outside the chance band at {where}."
        )
    else:
        finding = f"The residuals are still correlated in time, at {where} and by up to {sizes.max():.2f}."
    advice = (
        "The intervals of trends and forecasts may be too narrow. If there is a cycle that was not found, "
        "give its season or period. If the trend bends, try the Random walk or Smooth structure."
    )
    text = f"If the model has caught the pattern in time, about 19 bars in 20 lie within the band. {finding}"
    chart_series = [ChartSeries("band", lags, -band, upper=band), ChartSeries("bars", lags, correlations)]
    chart = Chart("Residual autocorrelation", "Lag, in time steps", "Correlation", chart_series)
    section = Section("Is anything left in time?", [text], charts=[chart])
    return fit.with_diagnostic(section, Verdict("Residuals in time", passed, finding, advice))


def _forecast_errors(smoother: Smoother, monitor: Monitor) -> Array:
    """The standardised errors of one-step forecasts of some frequencies' series, as frequency × time.

    They are the residuals, less the shared cycle and walk, whitened by their covariance's Cholesky factor.
    """
    covariance = smoother.covariance
    weights = smoother.residual_weights
    if smoother.stack.errors.free_count:
        # A gap filled with its mean would be too smooth, so a draw of its error is added.
        stacks, data = smoother.stack.errors.simulate(covariance, np.random.default_rng(0), 1)
        completion_errors = stacks - smoother.completion.complete(data, monitor, DRAW_TOLERANCE)
        weights = weights + covariance.weights_of(completion_errors)

    frequencies = spread_evenly(weights.shape[2], _MOST_FREQUENCIES)
    time_count = min(len(weights), _MOST_TIMES)
    sample = covariance.per_place.at_frequencies(frequencies)
    no_forecast = np.zeros(0)
    # The residuals are their covariance times their weights.
    signal = sample.predict(weights[..., frequencies], sample.variances, no_forecast)[:time_count, 0]
    residuals = signal + sample.noise_variance * weights[:time_count, 0, frequencies]
    over_time = sample.cross_covariance(sample.variances, no_forecast, slice(0, time_count))[:time_count]
    factors = np.linalg.cholesky(over_time.transpose(2, 0, 1) + sample.noise_variance * np.eye(time_count))
    return np.linalg.solve(factors, residuals.T[..., None])[..., 0]


def with_shared_charts(fit: Fit, smoother: Smoother, forecast_times: Array) -> Fit:
    """Add charts of each mean cycle, and of the walk that all places share, if the model has any."""
    covariance = smoother.covariance
    steps = smoother.stack.steps
    weights = smoother.residual_weights
    mean_coefficients = covariance.wave_coefficients(weights).mean(axis=1)
    phases = np.linspace(0, 1, 97)
    charts = []
    first_wave = 0
    for cycle in steps.cycles:
        coefficients = mean_coefficients[first_wave : first_wave + 2 * cycle.harmonics]
        first_wave += len(coefficients)
        curve = ChartSeries("line", phases, cycle.waves(phases * cycle.period) @ coefficients)
        title = "Mean cycle" if cycle.name == "given" else f"Mean {cycle.name} cycle"
        charts.append(Chart(title, "Share of the period", "Effect", [curve]))
    if steps.walk:
        times = np.append(steps.times, forecast_times)
        # Among the shared effects, the steps of the walk come after the waves.
        of_walk = slice(len(mean_coefficients), None)
        walk = (
            covariance.shared_loadings_at(times)[:, of_walk] @ covariance.shared_effects(weights)[of_walk, 0]
        )
        curve = ChartSeries("line", times + steps.middle, walk)
        charts.append(Chart("Shared walk about the trend", "Time", "Effect", [curve]))
    if not charts:
        return fit
    text = "These are on the scale of any transform or link. The trend is what they leave."
    return replace(fit, checks=(*fit.checks, Section("What all places share", [text], charts=charts)))


def sample_series(times: Array, data: Array, places: Array, series: Prediction) -> Section:
    """The section that charts the data and the smoothed series of a few ``places``.

    ``data`` and ``series`` are time × place. Only the series goes on into any forecast ``times``.
    """
    mean = series.mean
    lower, upper = series.interval()
    charts = []
    for column, place in enumerate(places):
        chart_series = [
            ChartSeries("band", times, lower[:, column], upper=upper[:, column]),
            ChartSeries("line", times, mean[:, column]),
            ChartSeries("points", times[: len(data)], data[:, column]),
        ]
        charts.append(Chart(f"Place {place + 1}", "", "", chart_series))
    text = "The data, the smoothed series and its 95% interval, from the steepest fall to the steepest rise."
    return Section("Sample series", [text], charts=charts)
