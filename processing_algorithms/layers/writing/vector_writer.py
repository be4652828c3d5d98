"""Writes features, with new columns beside their own fields."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.progress import Monitor
from ..reading.vector import FEATURES_PER_UPDATE
from .tables import Column, as_text_cell

FeatureRow = tuple[Any, list[Any]]
"""A geometry, or None, and the values of the feature's own fields."""


class Schema(NamedTuple):
    """The fields, the type of geometry and the CRS of a vector layer, in the order that QGIS takes them."""

    fields: Any
    wkb_type: Any
    crs: Any


def fields_for_geopackage(fields: Any, rows: Sequence[FeatureRow]) -> Any:
    """Rename the field fid to src_fid unless its values are distinct integers.

    A GeoPackage takes a field of that name as its primary key, and refuses rows that do not suit one.
    """
    fid_index = fields.lookupField("fid")
    fids = [attributes[fid_index] for _, attributes in rows]
    if all(type(fid) is int for fid in fids) and len(set(fids)) == len(fids):
        return fields
    field_copies = [core.QgsField(field) for field in fields]
    field_copies[fid_index].setName("src_fid")
    field_copies[fid_index].setConstraints(core.QgsFieldConstraints())
    renamed_fields = core.QgsFields()
    for field in field_copies:
        renamed_fields.append(field)
    return renamed_fields


def make_features(
    fields: Any, rows: Iterable[FeatureRow], columns: Sequence[Column], monitor: Monitor, *, is_csv: bool
) -> Iterator[Any]:
    """Yield a feature for each row, with its own attributes and then its values from the ``columns``."""
    cells_by_column = [column.cells() for column in columns]
    if is_csv:
        cells_by_column = [
            [as_text_cell(cell) if isinstance(cell, str) else cell for cell in cells]
            for cells in cells_by_column
        ]
    cells_by_row = zip(*cells_by_column)
    for index, ((geometry, attributes), new_cells) in enumerate(zip(rows, cells_by_row)):
        if index % FEATURES_PER_UPDATE == 0:
            monitor.update(index / len(cells_by_column[0]))
        feature = core.QgsFeature(fields)
        feature.setAttributes([*attributes, *new_cells])
        if geometry is not None:
            feature.setGeometry(geometry)
        yield feature


def fill_sink(sink: Any, features: Iterable[Any]) -> None:
    """Add features to a QGIS sink, and raise an ``InputError`` where it would silently drop one."""
    for number, feature in enumerate(features, 1):
        if not sink.addFeature(feature):
            raise InputError(f"Row {number} could not be written ({sink.lastError()}). Try a GeoPackage.")
    if not sink.flushBuffer() and sink.lastError():
        raise InputError(f"The rows could not be written ({sink.lastError()}). Try a GeoPackage.")
