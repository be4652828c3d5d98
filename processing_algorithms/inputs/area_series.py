"""Reads values by area and time.

The table is either long, with a row for each area and time, or wide, with a field for each time. It may be a
layer of its own, or the attribute table of the areas.
"""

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
from .panel import Panel


@dataclass(frozen=True, eq=False)
class AreaSeries:
    """Values by area and time. ``areas`` has one feature for each area.

    The ``values`` have the shape (times, located areas). So have the ``exposure`` and each of the
    ``covariates``, unless it is constant over time, when it has one value for each located area.
    """

    areas: Features
    axis: TimeAxis
    times: Array
    values: Readings
    exposure: Array | None
    covariates: dict[str, Array]


def read_area_series(job: Job) -> AreaSeries:
    """Read the areas and the table, join them by their ids, and arrange the fields by time and area."""
    layer, table = _read_layer_and_table(job)
    wide_fields = job.field_names("WIDE_FIELDS")
    _check_long_or_wide(job, is_wide=bool(wide_fields))
    job.set_subject(job.field_label("FIELD") or "the value", table.name)

    id_field = job.text("ID_FIELD")
    layer_keys = _keys_in(layer, id_field)
    # A layer that is its own long table repeats each area at every time.
    areas = layer.one_per(layer_keys) if table is layer and not wide_fields else layer
    area_keys = _located_area_keys(areas, id_field)
    row_keys = layer_keys if table is layer else _keys_in(table, job.text("TABLE_ID_FIELD") or id_field)
    area_of_row = match_keys(area_keys, row_keys)
    _check_join(job, area_keys, row_keys, area_of_row, table.name)

    if wide_fields:
        panel = _wide_panel(job, wide_fields, area_of_row, len(area_keys))
    else:
        axis, times = TimeAxis.read(table.column(job.text("TIME_FIELD")), job.choice("DATE_ORDER"))
        panel = Panel(job, area_of_row, axis, times, len(area_keys))
    value_fields = wide_fields or [job.text("FIELD")]
    readings = Readings.join([read_all_readings(job, table, field) for field in value_fields])
    panel.drop_copies(job, [readings.measured])
    _refuse_repeats(panel, row_keys)
    values = panel.arrange_readings(readings)

    def read_by_time_and_area(field: str, *, may_be_categories: bool) -> Array:
        """Read a field from the table, where it can change over time, or else from the areas."""
        if table is areas or table.fields.lookupField(field) < 0:
            return _read_column(areas, field, areas.located, may_be_categories)
        column = _read_column(table, field, np.arange(len(table)), may_be_categories)
        return _carried_forward(panel.arrange(np.tile(column, len(value_fields))), panel)

    exposure = None
    if job.is_given("EXPOSURE"):
        exposure = read_by_time_and_area(job.text("EXPOSURE"), may_be_categories=False)
    covariates = {
        field: read_by_time_and_area(field, may_be_categories=True) for field in job.field_names("COVARIATES")
    }
    return AreaSeries(areas, panel.axis, panel.times, values, exposure, covariates)


def _read_layer_and_table(job: Job) -> tuple[Features, Features]:
    """Read INPUT and TABLE. They are one object if there is no table, or if both are the same layer."""
    is_own_table = job.origins["TABLE"] in ([], job.origins["INPUT"])
    has_row_per_time = is_own_table and not job.is_given("WIDE_FIELDS")
    layer = job.read_features("INPUT", limit=limits.STACK if has_row_per_time else limits.AREAS_OVER_TIME)
    if not job.is_given("TABLE"):
        return layer, layer
    table = job.read_features("TABLE", limit=limits.STACK)
    if (table.name, table.ids, table.fields) == (layer.name, layer.ids, layer.fields):
        return layer, layer
    return layer, table


def _check_long_or_wide(job: Job, *, is_wide: bool) -> None:
    """A long table needs both a value field and a time field, and a wide table must have neither."""
    has_value_field = bool(job.text("FIELD"))
    if is_wide == has_value_field or has_value_field != job.is_given("TIME_FIELD"):
        raise InputError("Give a time field and a value field, or else one field per time, but not both.")


def _keys_in(features: Features, id_field: str) -> list[str]:
    return [exact_key(value) for value in features.column(id_field)]


def _located_area_keys(areas: Features, id_field: str) -> list[str]:
    """The ids of the areas that have a geometry. The run is refused if any two areas share an id."""
    keys = _keys_in(areas, id_field)
    repeated = [key or "NULL" for key, count in Counter(keys).items() if count > 1]
    if repeated:
        raise InputError(
            f"These ids are repeated in {id_field} of {areas.name}: {listing(repeated)}. Dissolve by that "
            "field, or choose a unique one."
        )
    return [keys[row] for row in areas.located]


def _check_join(
    job: Job, area_keys: list[str], row_keys: list[str], area_of_row: Array, table_name: str
) -> None:
    """Warn of rows with no area and of areas with no rows, and refuse a join that has plainly failed.

    ``area_of_row`` is an index into ``area_keys`` for each row of the table, or −1 where there is no match.
    """
    unmatched_keys = [key or "NULL" for key, area in zip(row_keys, area_of_row) if area < 0]
    unmatched_keys = list(dict.fromkeys(unmatched_keys))
    empty_areas = [area_keys[area] for area in np.setdiff1d(np.arange(len(area_keys)), area_of_row)]
    if unmatched_keys and empty_areas:
        # Ids that are left over on both sides may be the same names, read in different encodings.
        for key in unmatched_keys + empty_areas:
            if is_garbled(key):
                raise InputError(
                    f"{len(unmatched_keys)} id(s) of {table_name} match no area. {encoding_advice(key)}"
                )
    if (area_of_row < 0).all():
        raise InputError(
            f"No id of {table_name} ({listing(unmatched_keys, 3)}) matches one of the areas "
            f"({listing(area_keys, 3)}). Check the two id fields."
        )
    if unmatched_keys:
        job.warn(
            f"{len(unmatched_keys)} id(s) of {table_name} match no area, or more than one, and were left "
            f"out: {listing(unmatched_keys)}."
        )
    if empty_areas:
        job.warn(
            f"{len(empty_areas)} area(s) have no rows, and are predicted from their neighbours: "
            f"{listing(empty_areas)}."
        )


def _wide_panel(job: Job, wide_fields: list[str], area_of_row: Array, area_count: int) -> Panel:
    """The panel of a wide table, whose fields are put end to end. The times are read from their names."""
    named_times = TimeAxis.from_names(wide_fields, job.choice("DATE_ORDER"))
    if named_times is None:
        job.warn(
            "The names of the fields hold no years or dates, so the fields are taken in order, one unit "
            "of time apart."
        )
        named_times = TimeAxis.read(range(1, len(wide_fields) + 1))
    axis, times = named_times
    labels = [f"{field} = {axis.label(time)}" for field, time in zip(wide_fields, times)]
    job.say(f"The times are: {listing(labels)}.")
    stacked_areas = np.tile(area_of_row, len(wide_fields))
    stacked_times = np.repeat(times, len(area_of_row))
    panel = Panel(job, stacked_areas, axis, stacked_times, area_count)
    if job.is_given("QUALIFIER_FIELD"):
        raise InputError(
            "A qualifier needs a row per area and time. With a field per time, write the limits in "
            "the values."
        )
    return panel


def _refuse_repeats(panel: Panel, row_keys: list[str]) -> None:
    """Refuse a table that has several values for one area at one time."""
    # The panel of a wide table holds each of the table's rows once for every time.
    keys = [row_keys[row % len(row_keys)] for row in panel.repeated_rows()]
    if keys:
        raise InputError(
            f"{len(keys)} row(s) repeat a place and a time, for the ids "
            f"{listing(list(dict.fromkeys(keys)))}. Sum or average them first."
        )


def _read_column(features: Features, field: str, rows: Array, may_be_categories: bool) -> Array:
    if may_be_categories:
        return features.covariates([field], rows)[field]
    return features.numbers(field)[rows]


def _carried_forward(values: Array, panel: Panel) -> Array:
    """Fill in a covariate or the exposure, of shape (times, areas), where the table has no row at all.

    Such a cell takes the area's last earlier value or, before the area's first row, its first value.
    """
    has_row = np.zeros(values.shape, dtype=bool)
    has_row.flat[panel.cells] = True
    steps = np.arange(len(values))[:, None]
    first_steps = has_row.argmax(axis=0)
    source_steps = np.maximum.accumulate(np.where(has_row, steps, first_steps), axis=0)
    return np.take_along_axis(values, source_steps, axis=0)
