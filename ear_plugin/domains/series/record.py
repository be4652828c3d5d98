"""The steps that the fits to areas, rasters and stations over time share, before and after ``fit_model``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import limits
from ...arrays import Array, ArrayLike, as_floats, spread_evenly
from ...catalogue import DATE_ORDERS, TIME_UNITS, UNCERTAINTIES
from ...errors import InputError
from ...findings import Section
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel
from ...likelihoods.transforms import NAMED_TRANSFORMS, NO_TRANSFORM
from ...model.observations import Observations
from ...model.settings import Settings
from ...model.terms import Field, Term
from ...pipeline.fit_model import fit_model
from ...results.patches import patched
from ...text.numbers import is_number
from ...text.readings import Readings, read_values
from ...text.times import TimeAxis
from .assembly import assemble_trends, name_of_entry, own_value_patches
from .checks import sample_series
from .cycle_checks import cycle_warnings
from .cycles import find_cycles
from .domain import SeriesDomain, SeriesSurface
from .layout import SLOPE
from .stack import Places

_UNITS_OF_DATES = {"Y": "year", "M": "month", "W": "week", "D": "day", "h": "hour"}
"""The units of time, by the codes that NumPy's dates have for them."""
_MISMATCH = "The values need a row for each time, and the times must rise. Sort them and merge any repeats."
_SEARCHED_ENTRIES = 2**21
"""Cycles are looked for in a sample of the places with at most this many entries."""
_CHARTED_PLACES = 6


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """The times of a stack, and the options that concern them. ``trend_areas`` describes each."""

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
        """Check the options, and turn ``times`` into numbers. They may be NumPy's dates, or dates as text."""
        dtype = np.asarray(times).dtype
        if DATE_ORDERS.check(date_order) == "serial" or _are_written_dates(times):
            axis, times = TimeAxis.read(np.asarray(times).tolist(), date_order)
            time_unit = axis.unit if axis.unit in TIME_UNITS.entries else None
        if dtype.kind == "M" and time_unit is None:
            time_unit = _UNITS_OF_DATES.get(np.datetime_data(dtype)[0])
        numbers = as_floats(times)
        if numbers.ndim != 1 or not np.all(np.diff(numbers) > 0):
            raise InputError(_MISMATCH)
        if not 0 <= forecast <= 1000:
            raise InputError(f"The forecast must be from 0 to 1,000 steps, not {forecast}.")
        if time_unit:
            time_unit = TIME_UNITS.check(time_unit)
        return cls(numbers, time_unit, forecast, structure, season, period)

    def readings(
        self,
        values: ArrayLike | Readings,
        transform: str,
        qualifiers: ArrayLike | None = None,
        hidden_range: str = "",
        negative_limits: bool | None = None,
    ) -> Readings:
        """Check the ``values``, whose first axis is time, and return them as time × place.

        ``negative_limits`` is None for a tool that does not offer detection limits.
        """
        if isinstance(values, Readings):
            array = np.asanyarray(values.lower)
        else:
            # A list may mix numbers with text, such as "<0.5".
            array = np.asanyarray(values, dtype=object if isinstance(values, list) else None)
        time_count = len(self.times)
        if array.ndim < 2 or len(array) != time_count:
            raise InputError(_MISMATCH)

        if isinstance(values, Readings):
            readings = values
        elif array.dtype.kind in "OUS" or qualifiers is not None or hidden_range:
            readings = read_values(array.ravel(), qualifiers, hidden_range)
        else:
            numbers = as_floats(array, copy=False)
            readings = Readings(numbers, numbers)
        readings = replace(
            readings,
            lower=readings.lower.reshape(time_count, -1),
            upper=readings.upper.reshape(time_count, -1),
        )

        if np.count_nonzero(~np.isnan(readings.lower).all(axis=1)) < 3:
            raise InputError(
                "Too few times have values: a trend needs at least 3. Smooth each time by itself instead."
            )
        if transform == "boxcox":
            raise InputError(
                "Box-Cox is not offered over time, where the trend's units must be known. Use Log or "
                "Square root."
            )
        limits.check_stack(time_count + self.forecast, readings.lower.shape[1])
        return readings if negative_limits is None else readings.with_negatives(negative_limits)

    def fit(
        self,
        observations: Observations,
        terms: Sequence[Term],
        places: Places,
        uncertainty: str,
        settings: Settings,
    ) -> FittedModel[SeriesSurface]:
        """Find the cycles, fit the model, and add the warnings and the sample series to its report.

        The ``observations`` and the covariates among the ``terms`` run over time and then place.
        """
        uncertainty_label = UNCERTAINTIES.label(uncertainty)
        time_count = len(self.times)
        cycles = find_cycles(
            _rough_latent_values(observations, time_count),
            self.times,
            self.season,
            self.period,
            self.time_unit,
        )
        domain = SeriesDomain(self.times, self.forecast, places, settings.seed, cycles, self.structure)
        fitted = fit_model(Model(observations, [*terms, Field()], domain), settings)

        observed = domain.by_time(observations.observed)
        values = observations.values
        if observations.exposure is not None:
            values = observations.rate_per * values / observations.exposure
        values = domain.by_time(values)
        fit = replace(
            fitted.fit,
            facts={**fitted.fit.facts, "Uncertainty": uncertainty_label},
            naming=partial(name_of_entry, observed.shape[1]),
        )
        if _never_changes(values, observed):
            fit = fit.noting(
                ["No place changes over time. Check that the fields or bands are the right ones."]
            )
        times_with_values = self.times[observed.any(axis=1)]
        fit = fit.noting(cycle_warnings(cycles, times_with_values, self.season, self.time_unit))
        section = _example_series_section(fitted, observations, values, uncertainty)
        return replace(fitted, fit=replace(fit, checks=(*fit.checks, section)))


def _are_written_dates(times: ArrayLike) -> bool:
    """Whether the times are text, and not all of it plain numbers."""
    if np.asarray(times).dtype.kind not in "US":
        return False
    return not all(map(is_number, np.asarray(times, dtype=str).ravel().tolist()))


def _rough_latent_values(observations: Observations, time_count: int) -> Array:
    """The values on about the scale of η, for a sample of places, as time × place with NaN in gaps."""
    observed = observations.observed.reshape(time_count, -1)
    places = np.flatnonzero(observed.any(axis=0))
    places = places[spread_evenly(len(places), _SEARCHED_ENTRIES // time_count)]
    values = observations.values.reshape(time_count, -1)[:, places]
    with np.errstate(all="ignore"):
        if observations.family is None:
            latent = NAMED_TRANSFORMS.get(observations.transform, NO_TRANSFORM).link.to_latent(values)
        else:
            exposure = np.asarray(observations.exposure).reshape(time_count, -1)[:, places]
            latent = observations.family.guess(values, exposure)
    return np.where(observed[:, places] & np.isfinite(latent), latent, np.nan)


def _never_changes(values: Array, observed: Array) -> bool:
    """Whether most places with data have several values, and yet no place has two that differ."""
    counts = observed.sum(axis=0)
    is_mostly_repeated = np.mean(counts[counts > 0] > 1) > 0.5
    return bool(is_mostly_repeated and not np.any(np.fmax.reduce(values) > np.fmin.reduce(values)))


def _example_series_section(
    fitted: FittedModel[SeriesSurface], observations: Observations, values: Array, uncertainty: str
) -> Section:
    """The report's charts of a few places, from the steepest fall to the steepest rise.

    ``values`` are the ``observations`` as time × place, and as rates if they have an exposure. In a hurdle
    model the places are ranked by the trend of their abundance alone.
    """
    surfaces = [predictor.surface for predictor in fitted.parts]
    domain = surfaces[0].domain
    with_data = np.flatnonzero(domain.by_time(observations.observed).any(axis=0))
    by_slope = with_data[np.argsort(surfaces[-1].outputs.mean[SLOPE, with_data])]
    places = by_slope[spread_evenly(len(by_slope), _CHARTED_PLACES)]

    exposure = None if observations.exposure is None else domain.by_time(observations.exposure)[:, places]
    posteriors = [(surface.outputs[:, places], surface.wave_coefficients[:, places]) for surface in surfaces]
    trends = assemble_trends(fitted, posteriors, uncertainty, exposure)
    series = patched(trends.series, own_value_patches(fitted, places, uncertainty))
    return sample_series(trends.times, values[:, places], places, series)
