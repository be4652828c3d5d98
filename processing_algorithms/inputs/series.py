"""What the three space-time algorithms read alike: their options, and rows by place and time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...ear_plugin import catalogue, limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.repeats import are_copies
from ...ear_plugin.stages import Stage
from ...ear_plugin.text.readings import Readings
from ...ear_plugin.text.times import TimeAxis
from ..framework import parameters as p
from ..framework.job import Job
from . import fit_options

_SURVEY_TIMES = 120
"""Ten years of months. Each further time adds a gap at nearly every site."""
_CALENDAR = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}


def series_parameters(uncertainty: str) -> tuple[Any, ...]:
    structures = (
        "Separable gives all places one trend. Random walk and Smooth let the trend that they share bend: "
        "abruptly, or gradually."
    )
    return (
        p.number(
            "FORECAST",
            "Steps to forecast",
            "How many more time steps to predict, with widening intervals.",
            0,
            least=0,
            most=1000,
        ),
        *p.advanced(
            fit_options.threshold(),
            p.choice(
                "SEASON",
                "Season",
                "With dates, Automatic finds any yearly, weekly or daily cycle. The trend is what "
                "the cycle leaves.",
                catalogue.SEASONS,
                optional=True,
            ),
            p.number(
                "PERIOD",
                "Or: length of the cycle",
                "Any other length, in the unit that the trend is per.",
                least=0,
            ),
            p.choice(
                "DATE_ORDER",
                "Order of dates",
                "How to read a date such as 01/02/2020, or a number such as 43862. Automatic takes the order "
                "from all the dates together.",
                catalogue.DATE_ORDERS,
                optional=True,
            ),
            p.choice("STRUCTURE", "Structure", structures, catalogue.STRUCTURES),
            fit_options.transform(catalogue.TRANSFORMS.only("none", "log", "sqrt", "auto")),
        ),
        *fit_options.fit_parameters(uncertainty),
    )


def series_options(job: Job, axis: TimeAxis, stage: Stage) -> dict[str, Any]:
    keys = ("STRUCTURE", "SEASON", "TRANSFORM", "OUTLIERS", "UNCERTAINTY")
    return {
        **{key.lower(): job.choice(key) for key in keys},
        "period": job.number("PERIOD") or None,
        "time_unit": axis.unit if axis.unit in catalogue.TIME_UNITS.entries else None,
        "forecast": job.get("Int", "FORECAST"),
        "settings": job.settings(stage),
    }


def grouped_times(job: Job, places: Array, axis: TimeAxis, positions: Array) -> Array:
    """A survey with many dates is followed by week, month, quarter or year.

    Each group takes its mean time.
    """
    known = ~np.isnan(positions)
    times = positions[known]
    count = len(np.unique(times))
    if count <= _SURVEY_TIMES or np.median(np.bincount(places)) >= 2:
        return positions
    spans = _CALENDAR if axis.kind != "number" else {}
    groupings = [(name, axis.days(times) / days) for name, days in spans.items()]
    groupings.append(("equal span", (times - times.min()) / np.ptp(times) * (_SURVEY_TIMES - 1)))
    name, scaled = next(one for one in groupings if len(np.unique(np.floor(one[1]))) <= _SURVEY_TIMES)
    groups, grouped = np.unique(np.floor(scaled), return_inverse=True)[1], positions.copy()
    grouped[known] = (np.bincount(groups, times) / np.bincount(groups))[groups]
    job.warn(
        f"Most places are visited once, at {count:,} different times, so the times were grouped by "
        f"{name}. To "
        "choose the groups yourself, give a field with one time for each campaign."
    )
    return grouped


class Panel:
    """Where each row of a long table goes in an array of time × place. A row with place −1 goes nowhere."""

    def __init__(self, job: Job, places: Array, axis: TimeAxis, positions: Array, size: int) -> None:
        self.axis = axis
        if axis.doubt:
            job.warn(axis.doubt)
        if np.isnan(positions).any():
            job.warn(f"{np.isnan(positions).sum()} row(s) have no time and were left out.")
        self.rows = np.flatnonzero((places >= 0) & ~np.isnan(positions))
        self.times, steps = np.unique(positions[self.rows], return_inverse=True)
        self.shape, self.cells = (len(self.times), size), steps * size + places[self.rows]
        limits.check_stack(*self.shape)

    def repeats(self) -> Array:
        """The rows whose place and time an earlier row has."""
        return np.delete(self.rows, np.unique(self.cells, return_index=True)[1])

    def drop_copies(self, job: Job, columns: list[Array]) -> None:
        """Leave out the rows that repeat another in place, in time and in all these ``columns``."""
        copies = are_copies(self.cells, *(column[self.rows] for column in columns))
        if copies.any():
            job.warn(
                f"{copies.sum():,} row(s) are exact copies of others, in place, time and value. Each was "
                "counted once."
            )
            self.rows = self.rows[~copies]
            self.cells = self.cells[~copies]

    def arrange(self, column: Array, *, summed: bool = False) -> Array:
        """Repeated numbers are averaged, or ``summed``."""
        size, values = self.shape[0] * self.shape[1], column[self.rows]
        if values.dtype.kind == "U":
            words = np.full(size, "", dtype=values.dtype)
            words[self.cells] = values
            return words.reshape(self.shape)
        is_known = ~np.isnan(values)
        totals, counts = (np.bincount(self.cells[is_known], x, size) for x in (values[is_known], None))
        return np.where(counts > 0, totals / (1 if summed else np.maximum(counts, 1)), np.nan).reshape(
            self.shape
        )

    def arrange_readings(self, readings: Readings, *, summed: bool = False) -> Readings:
        lower, upper = (self.arrange(x, summed=summed) for x in (readings.lower, readings.upper))
        return replace(readings, lower=lower, upper=upper)
