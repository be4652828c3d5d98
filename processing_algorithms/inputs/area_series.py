"""Reads values by area and time: from a long table, a row per place and time, or a column per time."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import listing
from ...ear_plugin.text.readings import Readings
from ...ear_plugin.text.times import TimeAxis
from ..framework.job import Job
from ..layers.reading.keys import exact_key, match_keys
from ..layers.reading.text_faults import encoding_advice, is_garbled
from ..layers.reading.vector import Features
from .measurements import read_all_readings
from .series import Panel


@dataclass(frozen=True, eq=False)
class AreaSeries:
    """``areas`` has one feature per place. The arrays are time × located area, or one row for all times."""

    areas: Features
    axis: TimeAxis
    times: Array
    values: Readings
    exposure: Array | None
    covariates: dict[str, Array]


def read_area_series(job: Job) -> AreaSeries:
    key = job.text("ID_FIELD")
    has_rows = not job.given("WIDE_FIELDS") and job.origins["TABLE"] in ([], job.origins["INPUT"])
    layer = job.features("INPUT", limit=limits.STACK if has_rows else limits.AREAS_OVER_TIME)
    table = job.features("TABLE", limit=limits.STACK) if job.given("TABLE") else layer
    if (table.name, table.ids, table.fields) == (layer.name, layer.ids, layer.fields):
        table = layer
    wide, field = job.fields("WIDE_FIELDS"), job.text("FIELD")
    if bool(wide) == bool(field) or bool(field) != job.given("TIME_FIELD"):
        raise InputError("Give a time field and a value field, or else one field per time, but not both.")
    job.study(job.label("FIELD") or "the value", table.name)
    keys = [exact_key(value) for value in layer.column(key)]
    areas = layer.one_per(keys) if table is layer and not wide else layer
    own = [exact_key(value) for value in areas.column(key)]
    repeated = [name or "NULL" for name, count in Counter(own).items() if count > 1]
    if repeated:
        raise InputError(
            f"These ids are repeated in {key} of {layer.name}: {listing(repeated)}. Dissolve by that "
            "field, or choose a unique one."
        )
    own = [own[row] for row in areas.located]
    others = (
        keys
        if table is layer
        else [exact_key(value) for value in table.column(job.text("TABLE_ID_FIELD") or key)]
    )
    places = match_keys(own, others)
    _report_matches(job, own, others, places, table.name)
    panel = _panel(job, table, wide, places, len(own))
    if wide and job.given("QUALIFIER_FIELD"):
        raise InputError(
            "A qualifier needs a row per area and time. With a field per time, write the limits in "
            "the values."
        )
    each = [read_all_readings(job, table, name) for name in wide or [field]]
    readings = Readings.join(each)
    panel.drop_copies(job, [readings.measured])
    repeats = [others[row % len(table)] for row in panel.repeats()]
    if repeats:
        raise InputError(
            f"{len(repeats)} row(s) repeat a place and a time, for the ids "
            f"{listing(list(dict.fromkeys(repeats)))}. Sum or average them first."
        )

    def arranged(name: str, *, words: bool) -> Array:
        is_constant = table.fields.lookupField(name) < 0 or (wide and table is layer)
        source, rows = (areas, areas.located) if is_constant else (table, np.arange(len(table)))
        column = source.covariates([name], rows)[name] if words else source.numbers(name)[rows]
        return column if is_constant else _carried(panel.arrange(np.tile(column, len(wide) or 1)), panel)

    values = panel.arrange_readings(readings)
    exposure = arranged(job.text("EXPOSURE"), words=False) if job.given("EXPOSURE") else None
    return AreaSeries(
        areas,
        panel.axis,
        panel.times,
        values,
        exposure,
        {name: arranged(name, words=True) for name in job.fields("COVARIATES")},
    )


def _report_matches(job: Job, own: list[str], others: list[str], places: Array, table: str) -> None:
    strays = list(dict.fromkeys(key or "NULL" for key, place in zip(others, places) if place < 0))
    empty = [own[place] for place in np.setdiff1d(np.arange(len(own)), places)]
    garbled = next(filter(is_garbled, strays + empty), None) if strays and empty else None
    if garbled:
        raise InputError(f"{len(strays)} id(s) of {table} match no area. {encoding_advice(garbled)}")
    if (places < 0).all():
        raise InputError(
            f"No id of {table} ({listing(strays, 3)}) matches one of the areas ({listing(own, 3)}). Check "
            "the two id fields."
        )
    if strays:
        job.warn(
            f"{len(strays)} id(s) of {table} match no area, or more than one, and were left out: "
            f"{listing(strays)}."
        )
    if empty:
        job.warn(
            f"{len(empty)} area(s) have no rows, and are predicted from their neighbours: {listing(empty)}."
        )


def _panel(job: Job, table: Features, wide: list[str], places: Array, size: int) -> Panel:
    if not wide:
        return Panel(
            job, places, *TimeAxis.read(table.column(job.text("TIME_FIELD")), job.choice("DATE_ORDER")), size
        )
    named = TimeAxis.from_names(wide, job.choice("DATE_ORDER"))
    if named is None:
        job.warn(
            "The names of the fields hold no years or dates, so the fields are taken in order, one unit "
            "of time apart."
        )
    axis, times = named or TimeAxis.read(range(1, len(wide) + 1))
    job.say("The times are: " + listing([f"{name} = {axis.label(t)}" for name, t in zip(wide, times)]) + ".")
    return Panel(job, np.tile(places, len(wide)), axis, np.repeat(times, len(places)), size)


def _carried(values: Array, panel: Panel) -> Array:
    """Where a whole row is absent, a covariate or the exposure keeps its last value, or else its first."""
    present = np.zeros(values.shape, dtype=bool)
    present.flat[panel.cells] = True
    last = np.maximum.accumulate(
        np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0)), axis=0
    )
    return np.take_along_axis(values, last, axis=0)
