"""Writes features, with new columns beside their own fields."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.progress import Monitor
from .tables import Column, as_text_cell

Row = tuple[Any, list[Any]]
"""A geometry, or None, and the values of the feature's own fields."""


class Schema(NamedTuple):
    fields: Any
    wkb_type: Any
    crs: Any


def for_geopackage(fields: Any, rows: Sequence[Row]) -> Any:
    """A GeoPackage takes a field named fid as its key. Values that cannot be one get another name."""
    index = fields.lookupField("fid")
    keys = [own[index] for _, own in rows]
    if all(type(value) is int for value in keys) and len(set(keys)) == len(keys):
        return fields
    copies, result = [core.QgsField(field) for field in fields], core.QgsFields()
    copies[index].setName("src_fid")
    copies[index].setConstraints(core.QgsFieldConstraints())
    for field in copies:
        result.append(field)
    return result


def make_features(
    fields: Any, rows: Iterable[Row], columns: Sequence[Column], monitor: Monitor, *, is_csv: bool
) -> Iterator[Any]:
    cells = [column.cells() for column in columns]
    if is_csv:
        cells = [
            [as_text_cell(cell) if isinstance(cell, str) else cell for cell in column] for column in cells
        ]
    for done, ((geometry, own), new) in enumerate(zip(rows, zip(*cells))):
        if done % 1000 == 0:
            monitor.update(done / len(cells[0]))
        feature = core.QgsFeature(fields)
        feature.setAttributes([*own, *new])
        if geometry is not None:
            feature.setGeometry(geometry)
        yield feature


def fill(sink: Any, features: Iterable[Any]) -> None:
    for number, feature in enumerate(features, 1):
        if not sink.addFeature(feature):
            raise InputError(f"Row {number} could not be written ({sink.lastError()}). Try a GeoPackage.")
    if not sink.flushBuffer() and sink.lastError():
        raise InputError(f"The rows could not be written ({sink.lastError()}). Try a GeoPackage.")
