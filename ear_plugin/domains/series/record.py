"""The steps that the three fits over time share, before and after ``fit_model``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import limits
from ...arrays import Array, ArrayLike, as_floats, spread_evenly
from ...catalogue import DATE_ORDERS, TIME_UNITS, UNCERTAINTIES
from ...checks.estimates import checked_against
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel
from ...likelihoods.transforms import NAMED, NO_TRANSFORM
from ...linalg.moments import Moments
from ...model.encoder import Covariates
from ...model.observations import Observations
from ...model.settings import Settings
from ...model.terms import Field, Term
from ...pipeline.fit_model import fit_model
from ...results.fit import Fit
from ...results.patches import Patch, patched
from ...results.predictions import JoinedPrediction, NormalPrediction, Prediction
from ...text.numbers import is_number
from ...text.readings import Readings, read_values
from ...text.times import TimeAxis
from .checks import sample_series
from .cycle_checks import cycle_warnings, is_seen_whole
from .cycles import find_cycles
from .domain import SeriesDomain, SeriesSurface
from .own import LEVEL, SERIES, SLOPE
from .stack import SpatialBasis
from .trends import Trends, size_and_timing

_UNITS_OF_DATES = {"Y": "year", "M": "month", "W": "week", "D": "day", "h": "hour"}
_MISMATCH = "The values need a row for each time, and the times must rise. Sort them and merge any repeats."


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """The times of a stack, and the options that concern them."""

    times: Array
    time_unit: str | None
    forecast: int
    structure: str
    season: str
    period: float | None

    @classmethod
    def read(
        cls,
        times: ArrayLike,
        time_unit: str | None,
        forecast: int,
        structure: str,
        season: str,
        period: float | None,
        date_order: str = "auto",
    ) -> SeriesRecord:
        kind = np.asarray(times).dtype
        if DATE_ORDERS.check(date_order) == "serial" or (kind.kind in "US" and not _are_numbers(times)):
            axis, times = TimeAxis.read(np.asarray(times).tolist(), date_order)
            time_unit = axis.unit if axis.unit in TIME_UNITS.entries else None
        if kind.kind == "M" and time_unit is None:
            time_unit = _UNITS_OF_DATES.get(np.datetime_data(kind)[0])
        steps = as_floats(times)
        if steps.ndim != 1 or not np.all(np.diff(steps) > 0):
            raise InputError(_MISMATCH)
        if not 0 <= forecast <= 1000:
            raise InputError(f"The forecast must be from 0 to 1,000 steps, not {forecast}.")
        return cls(steps, time_unit and TIME_UNITS.check(time_unit), forecast, structure, season, period)

    def readings(
        self,
        values: ArrayLike | Readings,
        transform: str,
        qualifiers: ArrayLike | None = None,
        hidden_range: str = "",
        negative_limits: bool | None = None,
    ) -> Readings:
        """Checked, and as time × place. ``negative_limits`` is None where limits are not offered."""
        found = values if isinstance(values, Readings) else None
        array = np.asanyarray(
            found.lower if found else values, dtype=object if isinstance(values, list) else None
        )
        if array.ndim < 2 or len(array) != len(self.times):
            raise InputError(_MISMATCH)
        if found is None and array.dtype.kind not in "OUS" and qualifiers is None and not hidden_range:
            numbers = as_floats(array, copy=False)
            found = Readings(numbers, numbers)
        found = found or read_values(array.ravel(), qualifiers, hidden_range)
        found = replace(
            found, lower=found.lower.reshape(len(array), -1), upper=found.upper.reshape(len(array), -1)
        )
        if np.count_nonzero(~np.isnan(found.lower).all(axis=1)) < 3:
            raise InputError(
                "Too few times have values: a trend needs at least 3. Smooth each time by itself instead."
            )
        if transform == "boxcox":
            raise InputError(
                "Box-Cox is not offered over time, where the trend's units must be known. Use Log or "
                "Square root."
            )
        limits.check_stack(len(self.times) + self.forecast, found.lower.shape[1])
        return found if negative_limits is None else found.with_negatives(negative_limits)

    def fit(
        self,
        observations: Observations,
        terms: Sequence[Term],
        places: SpatialBasis,
        uncertainty: str,
        settings: Settings,
    ) -> FittedModel[SeriesSurface]:
        """With the report's sample series, from the steepest fall to the steepest rise."""
        fact, data, steps = {"Uncertainty": UNCERTAINTIES.label(uncertainty)}, observations, len(self.times)
        cycles = find_cycles(_rough(data, steps), self.times, self.season, self.period, self.time_unit)
        domain = SeriesDomain(self.times, self.forecast, places, settings.seed, cycles, self.structure)
        fitted = fit_model(Model(data, [*terms, Field()], domain), settings)
        values = data.values if data.exposure is None else data.rate_per * data.values / data.exposure
        values, counts = values.reshape(steps, -1), data.observed.reshape(steps, -1).sum(axis=0)
        fit = replace(
            fitted.fit, facts={**fitted.fit.facts, **fact}, naming=partial(_place_and_time, len(counts))
        )
        if np.mean(counts[counts > 0] > 1) > 0.5 and not np.any(
            np.fmax.reduce(values) > np.fmin.reduce(values)
        ):
            fit = fit.noting(
                ["No place changes over time. Check that the fields or bands are the right ones."]
            )
        seen = self.times[data.observed.reshape(steps, -1).any(axis=1)]
        fit = fit.noting(cycle_warnings(cycles, seen, self.season, self.time_unit))
        present, surfaces = np.flatnonzero(counts), [part.surface for part in fitted.parts]
        shown = present[np.argsort(surfaces[-1].outputs.mean[SLOPE, present])[spread_evenly(len(present), 6)]]
        exposure = None if data.exposure is None else data.exposure.reshape(steps, -1)[:, shown]
        found = assemble(
            fitted, [(x.outputs[:, shown], x.waves[:, shown]) for x in surfaces], uncertainty, exposure
        )
        series = patched(found.series, own_value_patches(fitted, shown, uncertainty))
        section = sample_series(found.times, values[:, shown], shown, series)
        return replace(fitted, fit=replace(fit, checks=(*fit.checks, section)))


def _are_numbers(times: ArrayLike) -> bool:
    return all(map(is_number, np.asarray(times, dtype=str).ravel().tolist()))


def _rough(observations: Observations, steps: int) -> Array:
    """The values on about the scale of η, as time × place; of a large stack, at some thousands of places."""
    observed = observations.observed.reshape(steps, -1)
    places = np.flatnonzero(observed.any(axis=0))
    places = places[spread_evenly(len(places), 2**21 // steps)]
    values = observations.values.reshape(steps, -1)[:, places]
    with np.errstate(all="ignore"):
        if observations.family is None:
            latent = NAMED.get(observations.transform, NO_TRANSFORM).link.to_latent(values)
        else:
            latent = observations.family.guess(
                values, np.reshape(np.asarray(observations.exposure), (steps, -1))[:, places]
            )
    return np.where(observed[:, places] & np.isfinite(latent), latent, np.nan)


def _place_and_time(size: int, index: int) -> str:
    return f"place {index % size} at time {index // size}"


def renumbered(fit: Fit, places: Array, size: int) -> Fit:
    """For a fit to some ``places`` of ``size``, with its extremes counted among them all."""
    extremes = [(one, *divmod(one.index, len(places))) for one in fit.extremes]
    moved = tuple(replace(one, index=int(time * size + places[place])) for one, time, place in extremes)
    return replace(fit, extremes=moved, naming=partial(_place_and_time, size))


def own_value_patches(fitted: FittedModel[SeriesSurface], places: Array, uncertainty: str) -> list[Patch]:
    """Give each flagged time step its own value, in a series whose columns are these ``places``.

    A column that is none of the fitted places is −1.
    """
    flagged = fitted.flagged
    size = len(fitted.observations.values) // len(fitted.parts[0].surface.domain.observed_times)
    times, own_places = np.divmod(flagged.sites, size)
    columns = np.flatnonzero(np.isin(places, own_places))
    rows, matches = np.nonzero(own_places[:, None] == places[columns])
    if not len(rows):
        return []
    entries = times[rows] * len(places) + columns[matches]
    return [Patch(entries, fitted.own_values(flagged[rows], uncertainty))]


def at_own_places(fitted: FittedModel[SeriesSurface], covariates: Covariates, uncertainty: str) -> Trends:
    """The checked result at the places that were fitted. The ``covariates`` run over time and then place."""
    steps = len(fitted.parts[0].surface.domain.observed_times)
    parts = [(part.surface.outputs, part.surface.waves) for part in fitted.parts]
    found = assemble(fitted, parts, uncertainty, fitted.observations.exposure_by(steps))
    series = fitted.keeping_own_values(found.series, uncertainty)
    # A forecast may well leave the range of the data, so only the record is checked.
    return replace(found, series=series, fit=checked_against(found.fit, series, covariates, slice(steps)))


def assemble(
    fitted: FittedModel[SeriesSurface],
    parts: Sequence[tuple[Moments, Array]],
    uncertainty: str,
    exposure: Array | None,
    noises: Sequence[float] | None = None,
) -> Trends:
    """From each part's outputs and waves at some places, with the ``exposure`` there at each observed time.

    ``noises`` are the variances still to be added. By default the series of a family already hold theirs.
    """
    domain, outputs = fitted.parts[0].surface.domain, [part[0] for part in parts]
    series: Prediction
    if exposure is None:
        series = fitted.prediction([outputs[0][SERIES]], uncertainty, noises=noises)
        level = fitted.prediction([outputs[0][LEVEL]], "surface", noises=noises)
    else:
        # A forecast keeps the last exposure.
        at = partial(fitted.prediction, uncertainty=uncertainty, noises=noises or [0.0] * len(outputs))
        rows = [
            (t, at([x[t] for x in outputs], exposure=exposure[: t + 1][-1])) for t in range(len(domain.times))
        ]
        series = JoinedPrediction((len(rows), exposure.shape[1]), rows)
        level = fitted.prediction([x[LEVEL] for x in outputs], "surface", exposure=exposure[0])
    gains = _gains(fitted, outputs, exposure)
    slope = sum(gain * x.mean[SLOPE] for gain, x in zip(gains, outputs))
    sd = np.sqrt(sum(gain**2 * x.variance[SLOPE] for gain, x in zip(gains, outputs)))
    found = Trends(fitted.fit, domain.times, series, level, NormalPrediction(np.asarray(slope), sd))
    if not domain.cycles:
        return found
    # The slope is NaN wherever there is no result.
    waves = sum(gain * part[1] for gain, part in zip(gains, parts)) + np.where(np.isnan(slope), np.nan, 0)
    is_seen = fitted.observations.observed.reshape(len(domain.observed_times), -1).any(axis=1)
    if not is_seen_whole(domain.cycles[0], domain.observed_times[is_seen]):
        waves = np.full(waves.shape, np.nan)
    amplitude, peak = size_and_timing(domain.cycles[0], waves)
    return replace(found, cycle=domain.cycles[0], amplitude=amplitude, peak=peak)


def _gains(
    fitted: FittedModel[SeriesSurface], outputs: list[Moments], exposure: Array | None
) -> list[Array | float]:
    """From a change in each part's η to one on the scale of the trend, by the delta method at the level."""
    first, level = fitted.parts[0], outputs[0][LEVEL]
    if len(outputs) > 1 and exposure is not None:
        families = [part.eta.non_gaussian.family for part in fitted.parts if part.eta.non_gaussian]
        return [family.log_rate_slope(exposure[0], x.mean[LEVEL]) for family, x in zip(families, outputs)]
    if not first.transform.reason or first.transform.is_linear:
        return [1.0]
    # The step spans the level's own uncertainty.
    step, spread = (
        np.sqrt(level.variance + 1e-6 * first.noise),
        np.full(level.mean.shape, np.sqrt(first.noise)),
    )
    up, down = (first.transform.link.moments(level.mean + side * step, spread)[0] for side in (1, -1))
    return [np.maximum((up - down) / (2 * step), 1e-100)]
