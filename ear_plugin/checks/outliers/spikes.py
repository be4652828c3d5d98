"""Outliers in rasters and series, which have too many values for each to be judged by a model.

A *spike* lies far outside the range of its neighbours' values. An argument named ``neighbours`` holds those
values, as value × neighbour with NaN for none.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, sample_indices, slices
from ...likelihoods.links import ShiftedLogLink
from ...likelihoods.transforms import log_for
from ...portable import ALL_CORES

_SPIKE_RANGES = 3.0
"""How far a spike lies outside its neighbours' range, in such ranges. In white noise that is some 11 SDs."""
_SPIKE_RANGES_IN_LOGS = 1.5
"""The same on a log scale, on which a high value must also stand out. That is some seven SDs."""
_SUPPORTING_SHARE = 0.25
"""A neighbour that jumps by this share as much, at the same time, shows that the event is real."""
_SAMPLE_SIZE = 20000
"""The number of entries of a series from which the typical range is learned."""
_FEWEST_RANGES = 10
"""The fewest ranges above zero from which a typical one is taken."""
_LEAST_ROOT_GAP = 5.0
"""The least gap between the roots of a count and its prediction: five SDs at 4 times the Poisson variance."""
_LAGS = (-3, -2, -1, 1, 2, 3)
"""The time steps with which an entry of a series is compared."""
_BATCH_ENTRIES = 2**20
"""About so many values are differenced at a time, to limit the memory."""


def is_beyond_chance(values: Array, predicted: Array, are_counts: bool) -> Array:
    """Mark the values that are too far from their predictions for chance.

    A rate from a few events often leaps, so counts must differ on the square-root scale. Amounts need only
    differ at all.
    """
    least_gap = _LEAST_ROOT_GAP if are_counts else 0
    return np.abs(np.sqrt(values) - np.sqrt(predicted)) > least_gap


def _row_ranges(neighbours: Array) -> tuple[Array, Array]:
    """The least and the greatest number in each row."""
    return np.fmin.reduce(neighbours, axis=1), np.fmax.reduce(neighbours, axis=1)


def _row_counts(neighbours: Array) -> Array:
    """How many numbers each row has."""
    return np.count_nonzero(~np.isnan(neighbours), axis=1)


def row_medians(neighbours: Array) -> Array:
    """The median of the numbers in each row, or NaN if it has none."""
    # Sorting puts NaN last.
    ordered = np.sort(neighbours, axis=1)
    counts = _row_counts(neighbours)[:, None]
    middle_two = np.hstack([(counts - 1) // 2, counts // 2])
    return np.take_along_axis(ordered, middle_two, axis=1).mean(axis=1)


def _typical_range(neighbours: Array) -> float:
    """The upper quartile of the rows' ranges, among those above zero. It is infinite if hardly any are."""
    lowest, highest = _row_ranges(neighbours)
    ranges = (highest - lowest)[highest > lowest]
    if len(ranges) < _FEWEST_RANGES:
        return np.inf
    return float(np.quantile(ranges, 0.75))


@dataclass(frozen=True)
class SpikeRule:
    """The test for a spike, with the scales that it has learned from the data."""

    typical: float
    """The typical range of a value's neighbours."""
    shift: float | None
    """What is added to the values before taking logs. It is None for data that can be negative."""
    typical_in_logs: float
    """The typical range on that log scale."""

    @classmethod
    def learn(cls, neighbours: Array) -> SpikeRule:
        """Learn the scales from the neighbours of some values."""
        typical = _typical_range(neighbours)
        numbers = neighbours[~np.isnan(neighbours)]
        # A few negative values may be outliers themselves, so they do not rule out the log scale.
        if not np.any(numbers > 0) or np.quantile(numbers, 0.02) < 0:
            return cls(typical, None, np.inf)
        link = log_for(np.maximum(numbers, 0)).link
        shift = link.shift if isinstance(link, ShiftedLogLink) else 0.0
        return cls(typical, shift, _typical_range(np.log(np.maximum(neighbours, 0) + shift)))

    @property
    def least_jump(self) -> float:
        """A spike differs from each of its neighbours by more than this."""
        return _SPIKE_RANGES * self.typical

    def stands_out(self, values: Array, neighbours: Array) -> Array:
        """Mark the ``values`` that are spikes.

        A spike has at least two neighbours, and lies outside their range by ``_SPIKE_RANGES`` times the
        greater of that range and the typical one. A high spike must also stand out on any log scale.
        """
        lowest, highest = _row_ranges(neighbours)
        limit = _SPIKE_RANGES * np.maximum(highest - lowest, self.typical)
        is_low = lowest - values > limit
        is_high = values - highest > limit
        if self.shift is not None:
            shifted = np.array([values, lowest, highest]) + self.shift
            log_values, log_lowest, log_highest = np.log(np.maximum(shifted, 1e-300))
            log_limit = _SPIKE_RANGES_IN_LOGS * np.maximum(log_highest - log_lowest, self.typical_in_logs)
            is_high &= log_values - log_highest > log_limit
        return (is_high | is_low) & (_row_counts(neighbours) > 1)


def leaps(values: Array, least: float, *, both: bool = True) -> Array:
    """The flat indices of the entries that differ by over ``least`` from the entries above and below them.

    This is a quick first filter for spikes in a 2-D array. With ``both`` an entry must differ from both, and
    otherwise from either. It always differs from a NaN. The first and last rows are judged on one side only.
    """
    is_leap = np.full(values.shape, both)
    rows_per_batch = 1 + _BATCH_ENTRIES // values.shape[1]
    for rows in slices(len(values) - 1, rows_per_batch):
        next_rows = slice(rows.start + 1, rows.stop + 1)
        is_step = ~(np.abs(values[rows] - values[next_rows]) <= least)
        for side in (rows, next_rows):
            if both:
                is_leap[side] &= is_step
            else:
                is_leap[side] |= is_step
    return np.flatnonzero(is_leap & ~np.isnan(values))


def _without_furthest(neighbours: Array) -> Array:
    """In each row of four or more, blank the value furthest from the median, as it may be a spike too."""
    distances = np.nan_to_num(np.abs(neighbours - row_medians(neighbours)[:, None]))
    is_furthest = np.arange(neighbours.shape[1]) == distances.argmax(axis=1)[:, None]
    has_enough = _row_counts(neighbours) > 3
    return np.where(is_furthest & has_enough[:, None], np.nan, neighbours)


def spikes_in_time(values: Array, places_around: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Find the spikes in ``values``, which are time × place with NaN for a gap.

    Returns their flat indices, and for each the median of its place's values at the nearby times. An entry
    must stand out from its own series, and no neighbouring place may share its jump. ``places_around`` gives
    the neighbours of some places, as place × neighbour with −1 for none.
    """
    time_count, place_count = values.shape

    def at_nearby_times(times: Array, places: Array) -> Array:
        lagged = times[:, None] + _LAGS
        is_in_record = (lagged >= 0) & (lagged < time_count)
        return np.where(is_in_record, values[np.clip(lagged, 0, time_count - 1), places[:, None]], np.nan)

    sample_times, sample_places = np.divmod(sample_indices(values.size, _SAMPLE_SIZE), place_count)
    rule = SpikeRule.learn(at_nearby_times(sample_times, sample_places))

    times, places = np.divmod(leaps(values, rule.least_jump, both=False), place_count)
    is_spike = rule.stands_out(values[times, places], _without_furthest(at_nearby_times(times, places)))
    times = times[is_spike]
    places = places[is_spike]
    predicted = row_medians(at_nearby_times(times, places))

    is_alone = np.ones(len(times), dtype=bool)
    if len(places):
        jumps = values[times, places] - predicted
        for other_places in places_around(places).T:
            other_jumps = values[times, other_places] - row_medians(at_nearby_times(times, other_places))
            is_shared = (other_places >= 0) & (other_jumps / jumps > _SUPPORTING_SHARE)
            is_alone &= ~is_shared
    entries = times * place_count + places
    return entries[is_alone], predicted[is_alone]


def survey_neighbours(places: Array, times: Array, values: Array) -> Array:
    """For each row of a survey, the values of the eight nearest of any time and the four nearest of its own.

    ``places`` has each row's coordinates, and ``times`` the index of its time. A row whose value is NaN is
    never a neighbour.
    """
    usable_rows = np.flatnonzero(~np.isnan(values))
    # Time becomes one more coordinate, in which a single step is longer than any distance on the map.
    places_by_time = np.column_stack([places, 2 * np.ptp(places) * times])
    # Each search finds the row itself too.
    _, of_any_time = cKDTree(places[usable_rows]).query(places, 9, **ALL_CORES)
    _, of_own_time = cKDTree(places_by_time[usable_rows]).query(places_by_time, 5, **ALL_CORES)
    # A search that runs out of rows gives the index after the last, which becomes −1.
    neighbour_rows = np.append(usable_rows, -1)[np.hstack([of_any_time, of_own_time])]
    is_absent = (neighbour_rows < 0) | (neighbour_rows == np.arange(len(values))[:, None])
    return np.where(is_absent, np.nan, values[neighbour_rows])


def spikes_in_survey(values: Array, points: Array) -> tuple[Array, Array]:
    """Find the spikes in time × place, for ``points`` that are visited too seldom to have their own series.

    Returns their flat indices, and the median of each one's ``survey_neighbours``.
    """
    entries = np.flatnonzero(~np.isnan(values))
    times, places = np.divmod(entries, len(points))
    visited_values = values.flat[entries]
    neighbours = survey_neighbours(points[places], times, visited_values)
    is_spike = SpikeRule.learn(neighbours).stands_out(visited_values, neighbours)
    return entries[is_spike], row_medians(neighbours[is_spike])
