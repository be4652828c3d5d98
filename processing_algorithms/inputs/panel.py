"""Arranges the rows of a long table, each with a place and a time, as arrays of shape (times, places)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.repeats import are_copies
from ...ear_plugin.text.readings import Readings
from ...ear_plugin.text.times import TimeAxis
from ..framework.job import Job

_MOST_SURVEY_TIMES = 120
"""Ten years of months. In a survey that visits most places once, each further time is a gap at nearly all."""
_DAYS_IN_PERIOD = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}


class Panel:
    """Where each row of a long table goes in an array of shape (times, places).

    It is made from the index of each row's place, and the position of each row's time on the ``axis``.
    Rows with the place −1 or the time NaN are left out.
    """

    def __init__(
        self, job: Job, row_places: Array, axis: TimeAxis, row_times: Array, place_count: int
    ) -> None:
        if axis.doubt:
            job.warn(axis.doubt)
        lacks_time = np.isnan(row_times)
        if lacks_time.any():
            job.warn(f"{lacks_time.sum()} row(s) have no time and were left out.")
        self.axis = axis
        self.rows = np.flatnonzero((row_places >= 0) & ~lacks_time)
        """The rows of the table that are used."""
        times, steps = np.unique(row_times[self.rows], return_inverse=True)
        self.times = times
        """The distinct times, in rising order."""
        self.cells = steps * place_count + row_places[self.rows]
        """For each of the ``rows``, its index in the flattened array."""
        self.shape = (len(times), place_count)
        limits.check_stack(*self.shape)

    def repeated_rows(self) -> Array:
        """The rows that have the same place and time as an earlier row."""
        _, first_in_cell = np.unique(self.cells, return_index=True)
        return np.delete(self.rows, first_in_cell)

    def drop_copies(self, job: Job, columns: list[Array]) -> None:
        """Leave out the rows that are copies of another in place, in time and in all these ``columns``."""
        is_copy = are_copies(self.cells, *(column[self.rows] for column in columns))
        if is_copy.any():
            job.warn(
                f"{is_copy.sum():,} row(s) are exact copies of others, in place, time and value. Each was "
                "counted once."
            )
            self.rows = self.rows[~is_copy]
            self.cells = self.cells[~is_copy]

    def arrange(self, column: Array, *, summed: bool = False) -> Array:
        """A column of the table as an array of shape (times, places), with NaN or "" where it has no value.

        Numbers that share a place and a time are averaged, or else ``summed``.
        """
        cell_count = self.shape[0] * self.shape[1]
        values = column[self.rows]
        is_text = values.dtype.kind == "U"
        if is_text:
            words = np.full(cell_count, "", dtype=values.dtype)
            words[self.cells] = values
            return words.reshape(self.shape)
        is_known = ~np.isnan(values)
        totals = np.bincount(self.cells[is_known], weights=values[is_known], minlength=cell_count)
        counts = np.bincount(self.cells[is_known], minlength=cell_count)
        combined = totals if summed else totals / np.maximum(counts, 1)
        return np.where(counts > 0, combined, np.nan).reshape(self.shape)

    def arrange_readings(self, readings: Readings, *, summed: bool = False) -> Readings:
        """Arrange values that may be censored, by arranging their lower and upper bounds alike."""
        lower = self.arrange(readings.lower, summed=summed)
        upper = self.arrange(readings.upper, summed=summed)
        return replace(readings, lower=lower, upper=upper)


def grouped_times(job: Job, row_places: Array, axis: TimeAxis, row_times: Array) -> Array:
    """The time of each row, after grouping the times of a survey that visits most places only once.

    If such a survey has too many distinct times, they are grouped into periods, and each row takes the mean
    time of its period. The times of any other table are returned as they are.
    """
    has_time = ~np.isnan(row_times)
    times = row_times[has_time]
    distinct_count = len(np.unique(times))
    if distinct_count <= _MOST_SURVEY_TIMES:
        return row_times
    typical_visits = np.median(np.bincount(row_places))
    if typical_visits >= 2:
        return row_times

    period_name, periods = _finest_periods(axis, times)
    _, groups = np.unique(periods, return_inverse=True)
    mean_times = np.bincount(groups, weights=times) / np.bincount(groups)
    grouped = row_times.copy()
    grouped[has_time] = mean_times[groups]
    job.warn(
        f"Most places are visited once, at {distinct_count:,} different times, so the times were grouped by "
        f"{period_name}. To choose the groups yourself, give a field with one time for each campaign."
    )
    return grouped


def _finest_periods(axis: TimeAxis, times: Array) -> tuple[str, Array]:
    """The name of the shortest period that gives few enough groups, and the number of each time's period.

    Plain numbers, and dates that span too many years, are cut into equal spans instead.
    """
    if axis.kind != "number":
        for name, days in _DAYS_IN_PERIOD.items():
            periods = np.floor(axis.days(times) / days)
            if len(np.unique(periods)) <= _MOST_SURVEY_TIMES:
                return name, periods
    shares_of_record = (times - times.min()) / np.ptp(times)
    return "equal span", np.floor(shares_of_record * (_MOST_SURVEY_TIMES - 1))
