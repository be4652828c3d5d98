"""Finds the cycles in a stack, and how many harmonics each needs, by Bayes factors on three summary series.

The places' mean shows a cycle that all share, and the two leading principal components of the rest show one
that differs between them, as between hemispheres.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Array, spread_evenly
from ...catalogue import SEASONS
from ...errors import InputError
from .cycle_evidence import CycleEvidence
from .time_steps import Cycle

DAYS_IN = {"year": 365.25, "month": 365.25 / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}
_UNITS_OF_SEASONS = {"yearly": "year", "weekly": "week", "daily": "day"}
_MOST_HARMONICS = 6
"""Enough for any cycle in monthly data, and for a monsoon's onset in daily ones."""
_LONGEST_STEP = 0.55
"""In periods. With fewer than two times in each, a cycle is seen only if they fall at several phases."""
_PHASES = 16
"""Times within a sixteenth of a period, as within three weeks of a year, count as one phase."""
_GAP_OF_ONE_PHASE = 0.94
"""The share of a cycle that has no times, if they all fall at one phase."""
_SHORTEST_RECORD = 0.5
"""In periods. In a shorter record, any bend would pass for a cycle."""
_FEWEST_TIMES = 6
"""The same limit as a number of times."""
_LEAST_EVIDENCE = 2.5
"""The log Bayes factor that a cycle must reach. Chance gives so much in about one stack in a hundred."""
_SAMPLED_PLACES = 300
"""The summary series are made from about this many values at each time."""
_LEAST_SIZE = 0.2
"""A floor on a cycle's relative size, as one that is weak in the mean may still differ between places."""


def phase_gaps(times: Array, period: float) -> Array:
    """The stretches of a cycle between the phases that the times fall on, as shares of the period."""
    phases = np.sort(times / period % 1)
    return np.diff(phases, append=phases[0] + 1)


def find_cycles(
    values: Array, times: Array, season: str, period: float | None, time_unit: str | None
) -> tuple[Cycle, ...]:
    """The cycles in ``values`` of time × place, with NaN in the gaps. The strongest comes first.

    Under the ``season`` "auto", cycles are added one by one while the evidence supports them. A named season
    is always taken, as is a ``period``, which overrides it. Then only the number of harmonics is chosen.
    """
    has_values = ~np.isnan(values).all(axis=1)
    candidates = _candidates(times[has_values], SEASONS.check(season), period, time_unit)
    if not candidates:
        return ()
    anomalies = _anomalies(values)
    has_anomalies = ~np.isnan(anomalies).all(axis=1)
    series = _summary_series(anomalies[has_anomalies])
    times = times[has_anomalies]
    least_evidence = _LEAST_EVIDENCE if season == "auto" and not period else -np.inf
    chosen = _select_forwards(CycleEvidence(series, times, candidates), candidates, least_evidence)
    if len(chosen) < 2:
        return tuple(chosen)
    return _ranked_by_size(chosen, series[:, 0], times)


def _periods_to_try(season: str, period: float | None, time_unit: str | None) -> dict[str, float]:
    """The name and the period, in the unit of the times, of each cycle that the options allow."""
    if period is not None:
        if not period > 0:
            raise InputError(f"The period must be above 0, not {period:g}. Leave it empty to use the season.")
        return {"given": period}
    if season in _UNITS_OF_SEASONS and time_unit is None:
        raise InputError(
            "The times are plain numbers, so the length of a year, week or day is unknown. Use "
            "dates, or give the period."
        )
    if not time_unit:
        return {}
    return {
        name: DAYS_IN[unit] / DAYS_IN[time_unit]
        for name, unit in _UNITS_OF_SEASONS.items()
        if season in (name, "auto")
    }


def _candidates(times: Array, season: str, period: float | None, time_unit: str | None) -> list[Cycle]:
    """The cycles that these times could show, each with the most harmonics that they can support."""
    step = float(np.median(np.diff(times)))
    span = float(np.ptp(times))
    candidates = []
    for name, length in _periods_to_try(season, period, time_unit).items():
        is_requested = season != "auto" or name == "given"
        gaps = phase_gaps(times, length)
        is_frequent = step <= _LONGEST_STEP * length
        # Dates fall all over the week and the day by chance, but the time of year is the observer's choice.
        has_several_phases = (is_requested or name == "yearly") and gaps.max() < _GAP_OF_ONE_PHASE
        can_show = is_frequent or has_several_phases
        if is_requested and not can_show:
            raise InputError(
                f"The times all fall at one point of the cycle, whose length is {length:.3g}. Give at least "
                "two times in each cycle, or set the season to None."
            )
        is_long_enough = span + step >= _SHORTEST_RECORD * length and len(times) >= _FEWEST_TIMES
        if is_requested or (can_show and is_long_enough):
            candidates.append(Cycle(name, length, _most_harmonics(gaps, span, length)))
    return candidates


def _most_harmonics(gaps: Array, span: float, period: float) -> int:
    """How many harmonics a record of this ``span`` supports. It has one of the phase ``gaps`` per time."""
    distinct_phases = np.minimum(gaps * _PHASES, 1).sum()
    # A harmonic needs two phases. The addition allows for rounding.
    by_phases = distinct_phases / 2 + 0.01
    # The waves must leave most of the times to spare.
    by_times = len(gaps) / 6 - 1
    # A sharp shape needs more than one period to show.
    by_span = _MOST_HARMONICS if span > 1.5 * period else 2
    return max(int(min(by_phases, by_times, by_span)), 1)


def _anomalies(values: Array) -> Array:
    """The values at a sample of the places, less each place's mean, and with any outliers clipped.

    A place with only one or two values has no reliable mean, so the overall median is taken from it instead.
    """
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    places = np.flatnonzero(counts)
    # Where places are seldom observed, more of them are needed.
    wanted_count = int(_SAMPLED_PLACES * len(values) / counts[places].mean())
    places = places[spread_evenly(len(places), wanted_count)]
    centred = values[:, places] - np.nanmedian(values[:, places])
    anomalies = centred - np.where(counts[places] > 2, np.nanmean(centred, axis=0), 0)
    limit = 4 * np.nanquantile(np.abs(anomalies), 0.9)
    if limit == 0:
        return anomalies
    return np.clip(anomalies, -limit, limit)


def _summary_series(anomalies: Array) -> Array:
    """The places' mean and the two leading principal components of the rest, as time × series.

    Every time must have a value.
    """
    mean = np.nanmean(anomalies, axis=1)
    rest = np.nan_to_num(anomalies - mean[:, None])[:, spread_evenly(anomalies.shape[1], _SAMPLED_PLACES)]
    leading_axes = np.linalg.eigh(rest.T @ rest)[1][:, -2:]
    return np.column_stack([mean, rest @ leading_axes])


def _select_forwards(evidence: CycleEvidence, candidates: list[Cycle], least_evidence: float) -> list[Cycle]:
    """Add the best cycle and number of harmonics in turn, while its log Bayes factor is above a limit."""
    chosen: list[Cycle] = []
    while candidates:
        options = [
            replace(cycle, harmonics=harmonics)
            for cycle in candidates
            for harmonics in range(1, cycle.harmonics + 1)
        ]
        log_factors = [evidence.log_bayes_factor(option, chosen) for option in options]
        if max(log_factors) <= least_evidence:
            break
        best = options[int(np.argmax(log_factors))]
        chosen.append(best)
        candidates = [cycle for cycle in candidates if cycle.name != best.name]
    return chosen


def _ranked_by_size(cycles: list[Cycle], mean_series: Array, times: Array) -> tuple[Cycle, ...]:
    """The cycles from the strongest down, each with its ``size`` from a regression of the places' mean."""
    waves = [cycle.waves(times) for cycle in cycles]
    regressors = np.column_stack([*waves, np.ones(len(times)), times - times.mean()])
    wave_coefficients = np.linalg.lstsq(regressors, mean_series, rcond=None)[0][:-2]
    boundaries = np.cumsum([2 * cycle.harmonics for cycle in cycles[:-1]])
    sizes = [
        np.linalg.norm(coefficients) + 1e-300 for coefficients in np.split(wave_coefficients, boundaries)
    ]
    ranked = sorted(zip(sizes, cycles), key=lambda pair: -pair[0])
    largest = ranked[0][0]
    return tuple(replace(cycle, size=max(float(size / largest), _LEAST_SIZE)) for size, cycle in ranked)
