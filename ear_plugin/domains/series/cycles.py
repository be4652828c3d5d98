"""Finds the cycles in a stack, and how many harmonics each needs, by Bayes factors on a few summary series.

Each series is a line plus AR(1) and white noise. The places' mean shows a cycle that all share, and the two
leading components of the rest show one that differs between them, as between hemispheres.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Array, spread_evenly
from ...catalogue import SEASONS
from ...errors import InputError
from .own import OwnCovariance
from .time_steps import Cycle, TimeSteps

DAYS_IN = {"year": 365.25, "month": 365.25 / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}
_PERIODS = {"yearly": "year", "weekly": "week", "daily": "day"}
_MOST_HARMONICS = 6
"""Enough for any cycle in monthly data, and for a monsoon's onset in daily ones."""
_LONGEST_STEP = 0.55
"""Of a period. With fewer than two times in each, a cycle is seen only if they fall at several phases."""
_ONE_PHASE, _PHASES = 0.94, 16
"""Times within a sixteenth of a period, as within three weeks of a year, count as one phase."""
_SHORTEST_RECORD, _FEWEST_TIMES = 0.5, 6
"""Of a period, and in times. In less, any bend would pass for a cycle."""
_EVIDENCE = 2.5
"""The log Bayes factor that a cycle must reach. Chance gives so much in about one stack in a hundred."""
_CORRELATIONS, _WHITE_SHARES = (1e-6, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99), np.array([0.02, 0.3, 0.7])
_SCALES = np.geomspace(1e-4, 3, 40)
"""Of the noise's SD, over the series' own."""
_PLACES = 300


def phase_gaps(times: Array, period: float) -> Array:
    """The stretches of the cycle between those of its points that the times fall on, as shares of it."""
    phases = np.sort(times / period % 1)
    return np.diff(phases, append=phases[0] + 1)


def anomalies(values: Array) -> Array:
    """Of time × place, at some places: less each one's mean, and with wild values drawn in."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    places = np.flatnonzero(counts)
    # Where places are seldom seen, more of them are needed.
    places = places[spread_evenly(len(places), int(_PLACES * len(values) / counts[places].mean()))]
    some = values[:, places] - np.nanmedian(values[:, places])
    found = some - np.where(counts[places] > 2, np.nanmean(some, axis=0), 0)
    reach = 4 * np.nanquantile(np.abs(found), 0.9) or np.inf
    return np.clip(found, -reach, reach)


def _summaries(found: Array) -> Array:
    """As time × series. Every time must have a value."""
    mean = np.nanmean(found, axis=1)
    rest = np.nan_to_num(found - mean[:, None])[:, spread_evenly(found.shape[1], _PLACES)]
    return np.column_stack([mean, rest @ np.linalg.eigh(rest.T @ rest)[1][:, -2:]])


class _Evidence:
    """The products that any choice among the ``candidates``' waves needs, for each kind of noise."""

    def __init__(self, series: Array, times: Array, candidates: list[Cycle]) -> None:
        steps = TimeSteps(times - times.mean(), float(np.median(np.diff(times))))
        lines = np.linalg.qr(steps.lines)[0]
        series = series - lines @ (lines.T @ series)
        series = series[:, series.std(axis=0) > 1e-9 * (np.abs(series).max() + 1e-300)]
        self.count, self.freedom = series.shape[1], len(times) - 2
        self.starts = dict(
            zip(
                (one.name for one in candidates),
                np.cumsum([self.count, *(2 * x.harmonics for x in candidates)]),
            )
        )
        waves = [one.waves(times) / np.arange(1, one.harmonics + 1).repeat(2) for one in candidates]
        columns, grams, log_dets = np.hstack([lines, series / series.std(axis=0), *waves]), [], []
        for correlation in _CORRELATIONS:
            for white in _WHITE_SHARES:
                noise = OwnCovariance(
                    steps, np.array([[0], [0], [1 - white], [0]]), np.zeros(0), correlation, white
                )
                gram = columns.T @ noise.solve(columns[..., None])[..., 0]
                grams.append(gram[2:, 2:] - gram[2:, :2] @ np.linalg.solve(gram[:2, :2], gram[:2, 2:]))
                log_dets.append(noise.log_det + np.linalg.slogdet(gram[:2, :2])[1])
        self.grams, self.log_dets = np.array(grams), np.array(log_dets)

    def _each(self, cycles: list[Cycle]) -> Array:
        waves = np.array(
            [self.starts[one.name] + index for one in cycles for index in range(2 * one.harmonics)], dtype=int
        )
        own, variances = np.arange(self.count), _SCALES[:, None, None] ** 2
        deviance = (
            self.freedom * np.log(variances) + self.log_dets[:, None] + self.grams[:, own, own] / variances
        )
        if cycles:
            strengths, axes = np.linalg.eigh(self.grams[:, waves[:, None], waves])
            totals = np.maximum(strengths, 0) + variances
            explained = np.einsum(
                "skw,kew->ske", 1 / totals, (self.grams[:, : self.count, waves] @ axes) ** 2
            )
            deviance += np.log(totals / variances).sum(axis=2, keepdims=True) - explained / variances
        return special.logsumexp(-deviance / 2, axis=(0, 1))

    def of(self, cycles: list[Cycle], given: list[Cycle]) -> float:
        """The log Bayes factor of adding some cycles, which each series has or lacks with even odds."""
        return float(np.sum(np.logaddexp(self._each(given + cycles) - self._each(given), 0) - np.log(2)))


def _candidates(times: Array, season: str, period: float | None, time_unit: str | None) -> list[Cycle]:
    step, span = float(np.median(np.diff(times))), float(np.ptp(times))
    if period is not None and not period > 0:
        raise InputError(f"The period must be above 0, not {period:g}. Leave it empty to use the season.")
    if period is None and season in _PERIODS and time_unit is None:
        raise InputError(
            "The times are plain numbers, so the length of a year, week or day is unknown. Use "
            "dates, or give the period."
        )
    periods = {
        name: DAYS_IN[unit] / DAYS_IN[time_unit]
        for name, unit in _PERIODS.items()
        if time_unit and season in (name, "auto")
    }
    found = []
    for name, length in ({"given": period} if period else periods).items():
        is_asked = season != "auto" or name == "given"
        gaps = phase_gaps(times, length)
        # Dates fall all over the week and the day by chance, but the time of year is the observer's choice.
        can_show = step <= _LONGEST_STEP * length or (
            (is_asked or name == "yearly") and gaps.max() < _ONE_PHASE
        )
        if is_asked and not can_show:
            raise InputError(
                f"The times all fall at one point of the cycle, whose length is {length:.3g}. Give at least "
                "two times in each cycle, or set the season to None."
            )
        if is_asked or (
            can_show and span + step >= _SHORTEST_RECORD * length and len(times) >= _FEWEST_TIMES
        ):
            # A sharp shape needs more than one period to show, and the waves must leave most times to spare.
            phases = np.minimum(gaps * _PHASES, 1).sum()
            most = min(phases / 2 + 0.01, len(times) / 6 - 1, _MOST_HARMONICS if span > 1.5 * length else 2)
            found.append(Cycle(name, length, max(int(most), 1)))
    return found


def find_cycles(
    values: Array, times: Array, season: str, period: float | None, time_unit: str | None
) -> tuple[Cycle, ...]:
    """For time × place, with NaN in the gaps. The strongest comes first. ``period`` overrides ``season``."""
    has_values = ~np.isnan(values).all(axis=1)
    candidates = _candidates(times[has_values], SEASONS.check(season), period, time_unit)
    if not candidates:
        return ()
    found = anomalies(values)
    is_seen = ~np.isnan(found).all(axis=1)
    series, times, chosen = _summaries(found[is_seen]), times[is_seen], list[Cycle]()
    evidence, least = (
        _Evidence(series, times, candidates),
        _EVIDENCE if season == "auto" and not period else -np.inf,
    )
    while candidates:
        options = [
            replace(one, harmonics=count) for one in candidates for count in range(1, one.harmonics + 1)
        ]
        gains = [evidence.of([one], chosen) for one in options]
        if max(gains) <= least:
            break
        chosen.append(options[int(np.argmax(gains))])
        candidates = [one for one in candidates if one.name != chosen[-1].name]
    if len(chosen) < 2:
        return tuple(chosen)
    waves = [one.waves(times) for one in chosen]
    amounts = np.linalg.lstsq(
        np.column_stack([*waves, times**0, times - times.mean()]), series[:, 0], rcond=None
    )[0]
    sizes = [
        np.linalg.norm(x) + 1e-300
        for x in np.split(amounts[:-2], np.cumsum([x.shape[1] for x in waves[:-1]]))
    ]
    ranked = sorted(zip(sizes, chosen), key=lambda pair: -pair[0])
    # A cycle that is weak in the mean may still differ between places.
    return tuple(replace(one, size=max(float(size / ranked[0][0]), 0.2)) for size, one in ranked)
