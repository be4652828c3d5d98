"""Turns the posterior of a model over time into its result, on the scale of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...checks.estimates import checked_against
from ...fitting.fitted import FittedModel
from ...linalg.moments import Moments
from ...model.encoder import Covariates
from ...results.fit import Fit
from ...results.patches import Patch
from ...results.predictions import JoinedPrediction, NormalPrediction, Prediction
from .cycle_checks import is_seen_whole
from .domain import SeriesSurface
from .layout import LEVEL, SERIES, SLOPE
from .trends import Trends, amplitude_and_peak


def name_of_entry(place_count: int, index: int) -> str:
    """How a message refers to the entry with this flat index."""
    return f"place {index % place_count} at time {index // place_count}"


def renumbered(fit: Fit, places: Array, place_count: int) -> Fit:
    """Renumber the flagged entries of a fit to only some ``places``, so that they count all the places."""
    extremes = []
    for extreme in fit.extremes:
        time, column = divmod(extreme.index, len(places))
        extremes.append(replace(extreme, index=int(time * place_count + places[column])))
    return replace(fit, extremes=tuple(extremes), naming=partial(name_of_entry, place_count))


def own_value_patches(fitted: FittedModel[SeriesSurface], places: Array, uncertainty: str) -> list[Patch]:
    """The patches that give each flagged entry its own value, in a series whose columns are these ``places``.

    A column that is none of the fitted places is −1.
    """
    flagged = fitted.flagged
    time_count = len(fitted.parts[0].surface.domain.observed_times)
    place_count = len(fitted.observations.values) // time_count
    flagged_times, flagged_places = np.divmod(flagged.sites, place_count)
    columns = np.flatnonzero(np.isin(places, flagged_places))
    rows, matches = np.nonzero(flagged_places[:, None] == places[columns])
    if not len(rows):
        return []
    entries = flagged_times[rows] * len(places) + columns[matches]
    return [Patch(entries, fitted.own_values(flagged[rows], uncertainty))]


def trends_at_fitted_places(
    fitted: FittedModel[SeriesSurface], covariates: Covariates, uncertainty: str
) -> Trends:
    """The checked result at the places that were fitted. The ``covariates`` run over time and then place."""
    surfaces = [predictor.surface for predictor in fitted.parts]
    time_count = len(surfaces[0].domain.observed_times)
    posteriors = [(surface.outputs, surface.wave_coefficients) for surface in surfaces]
    trends = assemble_trends(fitted, posteriors, uncertainty, fitted.observations.exposure_by(time_count))
    series = fitted.keeping_own_values(trends.series, uncertainty)
    # A forecast may well leave the range of the data, so only the record is checked.
    fit = checked_against(trends.fit, series, covariates, slice(time_count))
    return replace(trends, series=series, fit=fit)


def assemble_trends(
    fitted: FittedModel[SeriesSurface],
    posteriors: Sequence[tuple[Moments, Array]],
    uncertainty: str,
    exposure: Array | None,
    noises: Sequence[float] | None = None,
) -> Trends:
    """Turn the posterior of η at some places into the result on the scale of the data.

    ``posteriors`` has the outputs and the waves' coefficients of each linear predictor, of which a hurdle
    model has two. ``exposure`` is time × place for non-Gaussian data, and later times keep its last row.
    ``noises`` are the variances still to be added to each predictor. By default, the series of non-Gaussian
    data already hold theirs.
    """
    domain = fitted.parts[0].surface.domain
    outputs = [moments for moments, _ in posteriors]
    if exposure is None:
        series = fitted.prediction([outputs[0][SERIES]], uncertainty, noises=noises)
        level = fitted.prediction([outputs[0][LEVEL]], "surface", noises=noises)
    else:
        series = _non_gaussian_series(fitted, outputs, uncertainty, exposure, noises or [0.0] * len(outputs))
        level = fitted.prediction([moments[LEVEL] for moments in outputs], "surface", exposure=exposure[0])

    factors = _trend_factors(fitted, outputs, exposure)
    slope = sum(factor * moments.mean[SLOPE] for factor, moments in zip(factors, outputs))
    slope_variance = sum(factor**2 * moments.variance[SLOPE] for factor, moments in zip(factors, outputs))
    trend = NormalPrediction(np.asarray(slope), np.sqrt(slope_variance))
    trends = Trends(fitted.fit, domain.times, series, level, trend)
    if not domain.cycles:
        return trends

    cycle = domain.cycles[0]
    # The slope is NaN wherever there is no result.
    blanks = np.where(np.isnan(slope), np.nan, 0)
    waves = sum(factor * coefficients for factor, (_, coefficients) in zip(factors, posteriors)) + blanks
    has_values = domain.by_time(fitted.observations.observed).any(axis=1)
    if not is_seen_whole(cycle, domain.observed_times[has_values]):
        waves = np.full(waves.shape, np.nan)
    amplitude, peak = amplitude_and_peak(cycle, waves)
    return replace(trends, cycle=cycle, amplitude=amplitude, peak=peak)


def _non_gaussian_series(
    fitted: FittedModel[SeriesSurface],
    outputs: list[Moments],
    uncertainty: str,
    exposure: Array,
    noises: Sequence[float],
) -> Prediction:
    """The ``series`` of ``assemble_trends`` for non-Gaussian data, joined from a prediction for each time."""
    rows = []
    for time in range(len(fitted.parts[0].surface.domain.times)):
        latents = [moments[time] for moments in outputs]
        latest_exposure = exposure[min(time, len(exposure) - 1)]
        rows.append((time, fitted.prediction(latents, uncertainty, noises=noises, exposure=latest_exposure)))
    return JoinedPrediction((len(rows), exposure.shape[1]), rows)


def _trend_factors(
    fitted: FittedModel[SeriesSurface], outputs: list[Moments], exposure: Array | None
) -> list[Array | float]:
    """For each linear predictor, the factor from a change in η to one on the scale of ``Trends.trend``.

    This is the delta method, at each place's level. The factor is 1 except in a hurdle model, whose trend is
    that of the log rate, and under an automatic transform, whose trend is in the units of the data.
    """
    if len(outputs) > 1 and exposure is not None:
        families = [part.eta.non_gaussian.family for part in fitted.parts if part.eta.non_gaussian]
        return [
            family.log_rate_slope(exposure[0], moments.mean[LEVEL])
            for family, moments in zip(families, outputs)
        ]
    predictor = fitted.parts[0]
    transform = predictor.transform
    is_automatic = bool(transform.reason)
    if not is_automatic or transform.is_linear:
        return [1.0]
    # A central difference of the expected value, whose step spans the level's own uncertainty.
    level = outputs[0][LEVEL]
    step = np.sqrt(level.variance + 1e-6 * predictor.noise)
    noise_sds = np.full(level.mean.shape, np.sqrt(predictor.noise))
    above = transform.link.moments(level.mean + step, noise_sds)[0]
    below = transform.link.moments(level.mean - step, noise_sds)[0]
    return [np.maximum((above - below) / (2 * step), 1e-100)]
