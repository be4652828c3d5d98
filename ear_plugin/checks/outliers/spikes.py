"""Wild values in rasters and series, which are too many for each to be judged by a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, slices, some_of
from ...likelihoods.transforms import log_for
from ...portable import ALL_CORES

_WILD = 3.0
"""Times the range of the neighbours. In white noise that is some eleven SDs from the mean."""
_WILD_IN_LOGS = 1.5
"""The same on a log scale, on which a high value must also stand out: some seven SDs."""
_SUPPORT = 0.25
"""A neighbour that jumps by this share as much, at the same time, shows that the event is real."""
_SAMPLE = 20000
_LEAST_ROOT_GAP = 5.0
"""Between the roots of a count and of its prediction. That is five SDs at four times the Poisson variance."""


def is_beyond_chance(values: Array, predicted: Array, are_counts: bool) -> Array:
    """Whether each value is too far from its prediction for chance. A rate from a few events often leaps."""
    return np.abs(np.sqrt(values) - np.sqrt(predicted)) > (_LEAST_ROOT_GAP if are_counts else 0)


def _ends(around: Array) -> tuple[Array, Array]:
    return np.fmin.reduce(around, axis=1), np.fmax.reduce(around, axis=1)


def middle_of(around: Array) -> Array:
    """The median of each row's numbers; NaN if it has none."""
    ordered, counts = np.sort(around, axis=1), np.count_nonzero(~np.isnan(around), axis=1)[:, None]
    return np.take_along_axis(ordered, np.hstack([(counts - 1) // 2, counts // 2]), axis=1).mean(axis=1)


def _typical_range(around: Array) -> float:
    """The upper quartile, where the neighbours differ at all; infinite if they hardly ever do."""
    low, high = _ends(around)
    ranges = (high - low)[high > low]
    return float(np.quantile(ranges, 0.75)) if len(ranges) >= 10 else np.inf


@dataclass(frozen=True)
class SpikeRule:
    """The typical range of a value's neighbours: as it is, and after adding ``shift`` and taking logs.

    ``shift`` is None for data that can be negative.
    """

    typical: float
    shift: float | None
    typical_in_logs: float

    @classmethod
    def learn(cls, around: Array) -> SpikeRule:
        """From the neighbours of some values, as value × neighbour with NaN for none."""
        known = around[~np.isnan(around)]
        if not np.any(known > 0) or np.quantile(known, 0.02) < 0:
            return cls(_typical_range(around), None, np.inf)
        shift = getattr(log_for(np.maximum(known, 0)).link, "shift", 0.0)
        return cls(_typical_range(around), shift, _typical_range(np.log(np.maximum(around, 0) + shift)))

    @property
    def least_jump(self) -> float:
        return _WILD * self.typical

    def is_wild(self, values: Array, around: Array) -> Array:
        low, high = _ends(around)
        limit = _WILD * np.maximum(high - low, self.typical)
        is_high = values - high > limit
        if self.shift is not None:
            own, lowest, highest = np.log(np.maximum(np.array([values, low, high]) + self.shift, 1e-300))
            is_high &= own - highest > _WILD_IN_LOGS * np.maximum(highest - lowest, self.typical_in_logs)
        return (is_high | (low - values > limit)) & (np.count_nonzero(~np.isnan(around), axis=1) > 1)


def leaps(values: Array, least: float, *, both: bool = True) -> Array:
    """The flat indices of values far from those in the rows before and after: ``both``, or either."""
    is_far = np.full(values.shape, both)
    for run in slices(len(values) - 1, 1 + 2**20 // values.shape[1]):
        is_step = ~(np.abs(values[run] - values[run.start + 1 : run.stop + 1]) <= least)
        for rows in (is_far[run], is_far[run.start + 1 : run.stop + 1]):
            rows[:] = rows & is_step if both else rows | is_step
    return np.flatnonzero(is_far & ~np.isnan(values))


def _trimmed(around: Array) -> Array:
    """Of four or more, without the one furthest from their median, as it may be wild too."""
    offsets = np.nan_to_num(np.abs(around - middle_of(around)[:, None]))
    is_furthest = np.arange(around.shape[1]) == offsets.argmax(axis=1)[:, None]
    return np.where(is_furthest & (np.count_nonzero(~np.isnan(around), axis=1) > 3)[:, None], np.nan, around)


def spikes_in_time(values: Array, around: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The wild entries of time × place, and what the times about each predict.

    An entry must stand out from its own series, and not be shared by the places ``around`` it.
    """
    steps, size = values.shape

    def nearby(time: Array, place: Array) -> Array:
        times = time[:, None] + [-3, -2, -1, 1, 2, 3]
        return np.where(
            (times >= 0) & (times < steps), values[np.clip(times, 0, steps - 1), place[:, None]], np.nan
        )

    rule = SpikeRule.learn(nearby(*np.divmod(some_of(values.size, _SAMPLE), size)))
    time, place = np.divmod(leaps(values, rule.least_jump, both=False), size)
    is_wild = rule.is_wild(values[time, place], _trimmed(nearby(time, place)))
    time, place = time[is_wild], place[is_wild]
    predicted = middle_of(nearby(time, place))
    is_alone = np.ones(len(time), dtype=bool)
    for other in around(place).T if len(place) else ():
        share = (values[time, other] - middle_of(nearby(time, other))) / (values[time, place] - predicted)
        is_alone &= ~(share > _SUPPORT) | (other < 0)
    return (time * size + place)[is_alone], predicted[is_alone]


def survey_neighbours(places: Array, times: Array, values: Array) -> Array:
    """For each row of a survey, the values of the eight nearest of any time and the four nearest of its own.

    A value that is NaN is no one's neighbour.
    """
    usable = np.flatnonzero(~np.isnan(values))
    times_apart = np.column_stack([places, 2 * np.ptp(places) * times])
    # Each search finds the row itself too.
    of_any_time = cKDTree(places[usable]).query(places, 9, **ALL_CORES)[1]
    of_own_time = cKDTree(times_apart[usable]).query(times_apart, 5, **ALL_CORES)[1]
    found = np.append(usable, -1)[np.hstack([of_any_time, of_own_time])]
    is_absent = (found < 0) | (found == np.arange(len(values))[:, None])
    return np.where(is_absent, np.nan, values[found])


def spikes_in_survey(values: Array, points: Array) -> tuple[Array, Array]:
    """As ``spikes_in_time``, for ``points`` that are visited too seldom to have a series of their own."""
    entries = np.flatnonzero(~np.isnan(values))
    times, places = np.divmod(entries, len(points))
    around = survey_neighbours(points[places], times, values.flat[entries])
    is_wild = SpikeRule.learn(around).is_wild(values.flat[entries], around)
    return entries[is_wild], middle_of(around[is_wild])
