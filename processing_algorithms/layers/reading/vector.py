"""Reads a vector layer once, as the selection, the filter and any unsaved edits leave it."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from qgis.core import QgsFeatureRequest, QgsGeometry, QgsWkbTypes

from ....ear_plugin.arrays import Array
from ....ear_plugin.errors import InputError
from ....ear_plugin.findings import listing
from ....ear_plugin.limits import Limit
from ....ear_plugin.progress import Monitor
from ....ear_plugin.text.numbers import (
    is_missing,
    is_missing_category,
    is_row_counter,
    looks_numeric,
    parse_numbers,
)
from ....ear_plugin.text.readings import Readings, read_values
from ... import compat
from .keys import usual_spellings
from .text_faults import encoding_advice, is_garbled
from .thousands import resolve_thousands

if TYPE_CHECKING:
    from ....ear_plugin.geometry.outlines import PolygonRings

FEATURES_PER_UPDATE = 1000
"""A loop over features reports its progress, and can be cancelled, once in this many."""
_WKB_POINT_HEADER = b"\x01\x01\0\0\0"
"""The five bytes before the x and y of a two-dimensional point in little-endian well-known binary."""


@dataclass(frozen=True)
class ReadingContext:
    """What reading a layer needs of the run: its log, its progress and the datum transformations."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    monitor: Monitor
    datums: Any


class Features:
    """The features of a vector layer, held in memory, with methods that read its fields as arrays.

    ``ids``, ``rows`` (the attributes) and ``geometries`` have an entry for every feature, and a "row" is an
    index into them. The models see only the ``located`` rows, whose positions are ``points``.
    """

    def __init__(
        self, source: Any, only: list[str] | None, reading: ReadingContext, *, by_id: bool = False
    ) -> None:
        """Read all the features of a Processing source, in the order of their ids if ``by_id``.

        ``only`` names the fields to read, for a layer that will not be written out again. The ``geometries``
        of points are then not kept. None reads everything.
        """
        self.name = source.sourceName()
        self.crs = source.sourceCrs()
        self.fields = source.fields()
        self.wkb_type = source.wkbType()
        self.has_polygons = has_polygons(source)
        self.has_lines = QgsWkbTypes.geometryType(self.wkb_type) == compat.LINE_GEOMETRY
        self.datums = reading.datums
        self.say = reading.say
        self.warn = reading.warn
        self.ids: list[int] = []
        self.rows: list[list[Any]] = []
        self.geometries: list[Any] = []
        self.copies: dict[int, int] = {}
        """For each row that is not located because it repeats another, the row of its original."""
        self._coordinates: list[float] = []
        """The x and y of each feature in turn, which are NaN if it has no geometry."""
        self._multipoint_count = 0

        request = QgsFeatureRequest()
        if by_id:
            request.addOrderBy("$id")
        if only is not None:
            request.setSubsetOfAttributes([self._field_index(name) for name in only if name])
        keeps_geometries = only is None or self.has_polygons or self.has_lines
        expected_count = max(source.featureCount(), 1)
        for feature in source.getFeatures(request, compat.KEEP_INVALID):
            if len(self.ids) % FEATURES_PER_UPDATE == 0:
                reading.monitor.update(len(self.ids) / expected_count)
            geometry = feature.geometry()
            self.ids.append(feature.id())
            self.rows.append(feature.attributes())
            self._coordinates += self._locate(geometry)
            if keeps_geometries:
                self.geometries.append(geometry)
        if not self.ids:
            raise InputError(
                f"The layer {self.name} is empty: it has no features. Check the selection and any filter."
            )

    def __len__(self) -> int:
        return len(self.ids)

    def _locate(self, geometry: Any) -> tuple[float, float]:
        """The (x, y) of a point or of any other geometry's centroid, or NaN if it is empty.

        A geometry with no centroid gets the centre of its bounding box. A multipoint adds to
        ``_multipoint_count``.
        """
        if not self.has_polygons:
            # A plain point, which is the usual case, is read straight from its bytes.
            wkb = bytes(geometry.asWkb())
            if wkb[:5] == _WKB_POINT_HEADER:
                return struct.unpack_from("<dd", wkb, 5)
        if geometry.isEmpty():
            return np.nan, np.nan
        has_points = not (self.has_polygons or self.has_lines)
        if has_points and geometry.constGet().nCoordinates() > 1:
            self._multipoint_count += 1
        centroid = geometry.centroid()
        point = geometry.boundingBox().center() if centroid.isEmpty() else centroid.asPoint()
        return point.x(), point.y()

    def _all_positions(self) -> Array:
        return np.reshape(self._coordinates, (-1, 2))

    @cached_property
    def located(self) -> Array:
        """The rows that have a geometry. The first use warns of any others.

        ``without`` removes rows from these, and ``by_vertex`` repeats a line's row for each of its vertices.
        """
        rows = np.flatnonzero(np.isfinite(self._all_positions()).all(axis=1))
        if not len(rows):
            raise InputError(
                f"No feature of {self.name} has a geometry. For a CSV file, set its X and Y fields, its "
                "delimiter and its decimal separator when you add it as a delimited text layer."
            )
        if len(rows) < len(self):
            self.warn(
                f"{len(self) - len(rows)} feature(s) of {self.name} have an empty geometry and were skipped."
            )
        if self._multipoint_count:
            self.warn(
                f"{self._multipoint_count} feature(s) of {self.name} have several points; each was placed at "
                "its centroid."
            )
        return rows

    @property
    def located_ids(self) -> list[int]:
        """The feature id of each located row."""
        return np.array(self.ids)[self.located].tolist()

    @cached_property
    def points(self) -> Array:
        """The (x, y) of each located row, in the layer's CRS."""
        return self._all_positions()[self.located]

    def outlines(self, project: Callable[[Array], Array], monitor: Monitor) -> PolygonRings:
        """The boundaries of the located polygons, with ``project`` applied to their vertices."""
        from ....ear_plugin.geometry.outlines import PolygonRings

        shapes_as_wkb = [
            bytes(straightened(self.geometries[row]).asWkb()) for row in monitor.each(self.located.tolist())
        ]
        outlines = PolygonRings.read(shapes_as_wkb, monitor)
        return replace(outlines, corners=project(outlines.corners))

    def one_per(self, keys: list[str]) -> Features:
        """A copy with one feature for each key: the first that has a geometry, or else the first.

        ``keys`` has an entry for every row, and rows with an empty key are dropped. Call this before
        ``located`` or ``points`` is first used, since the copy would keep their cached values.
        """
        positions = self._all_positions()
        rows_with_geometry_first = np.argsort(np.isnan(positions[:, 0]), kind="stable").tolist()
        row_of_key: dict[str, int] = {}
        for row in rows_with_geometry_first:
            row_of_key.setdefault(keys[row], row)
        kept_rows = sorted(row for key, row in row_of_key.items() if key)

        subset = copy(self)
        subset.ids = [self.ids[row] for row in kept_rows]
        subset.rows = [self.rows[row] for row in kept_rows]
        subset.geometries = [self.geometries[row] for row in kept_rows]
        subset._coordinates = positions[kept_rows].ravel().tolist()
        return subset

    def without(self, copies: Array, originals: Array) -> Features:
        """A copy in which repeated features are no longer located, so that a model counts each only once.

        ``copies`` and their ``originals`` are both indices into ``located``.
        """
        subset = copy(self)
        subset.located = np.delete(self.located, copies)
        subset.points = np.delete(self.points, copies, axis=0)
        subset.copies = dict(zip(self.located[copies].tolist(), self.located[originals].tolist()))
        return subset

    def by_vertex(self, limit: Limit, monitor: Monitor) -> Features:
        """A copy in which each line is located at each of its distinct vertices, within a ``limit`` on them.

        A layer of points or polygons is returned as it is.
        """
        if not self.has_lines:
            return self
        lines = [straightened(self.geometries[row]) for row in self.located]
        vertex_count = sum(line.constGet().nCoordinates() for line in lines)
        replace(limit, what="vertices").check(vertex_count)
        vertices_by_line = [
            list(dict.fromkeys((vertex.x(), vertex.y()) for vertex in line.vertices()))
            for line in monitor.each(lines)
        ]
        expanded = copy(self)
        expanded.located = np.repeat(self.located, list(map(len, vertices_by_line)))
        expanded.points = np.concatenate(vertices_by_line)
        self.say(f"The {len(lines):,} line(s) were taken by their {len(expanded.points):,} vertices.")
        return expanded

    def column(self, name: str) -> list[Any]:
        """A field's value in every row, as plain Python values with None for NULL."""
        index = self._field_index(name)
        # Floats are the commonest values and need no conversion, so they skip the call.
        return [row[index] if type(row[index]) is float else compat.plain(row[index]) for row in self.rows]

    def numbers(self, name: str) -> Array:
        """A field's number in every row, with NaN where missing. Text is parsed."""
        with self._naming_the_feature(name):
            numbers = self._parse_numbers(name, self.column(name))
        self._remark_on_numbers(name, numbers)
        return numbers

    def values(self, name: str) -> Array | None:
        """A field's numbers in the located rows, or None if ``name`` is empty."""
        return self.numbers(name)[self.located] if name else None

    def readings(self, name: str, qualifier: str = "", hidden_range: str = "") -> Readings:
        """A field's value in every row, where values may be censored. See ``read_values``.

        ``qualifier`` names a field of laboratory flags, if there is one.
        """
        column = np.array(self.column(name), dtype=object)
        qualifiers = self.column(qualifier) if qualifier else None
        with self._naming_the_feature(name):
            readings = read_values(column, qualifiers, hidden_range, partial(self._parse_numbers, name))
        self._remark_on_numbers(name, readings.lower)
        return readings

    def labels(self, name: str) -> Array:
        """A field's values in the located rows as the names of groups. A missing one is an empty string."""
        column = self.column(name)
        column = [value.toString("yyyy-MM-dd") if hasattr(value, "toString") else value for value in column]
        column = [f"{value:.15g}" if isinstance(value, float) else value for value in column]
        labels = self._categories(name, column)[self.located]
        if "" in labels:
            self.warn(f"The features with no value in {name} were taken as one further group.")
        return labels

    def covariates(self, names: list[str], rows: Array) -> dict[str, Array]:
        """The values of several fields in some ``rows``: numbers, or categories for a field of words.

        A missing number is NaN, and a missing category is an empty string.
        """
        covariates = {}
        for name in names:
            column = self.column(name)
            if looks_numeric(column):
                covariates[name] = self.numbers(name)[rows]
                is_absent = np.isnan(covariates[name])
            else:
                covariates[name] = self._categories(name, column)[rows]
                is_absent = covariates[name] == ""
            if is_absent.any():
                self.warn(
                    f"{is_absent.sum()} feature(s) have no value for the covariate {name}. They are kept in "
                    "the output, without a result."
                )
        return covariates

    def _field_index(self, name: str) -> int:
        """The position of a field. If there is no such field, the error lists those that there are."""
        index = self.fields.lookupField(name)
        if index >= 0:
            return index
        # The names hold null characters if a UTF-16 file was read in another encoding.
        field_names = ", ".join(self.fields.names()).replace("\0", "")
        if field_names:
            advice = f"Its fields are: {field_names}."
        else:
            advice = "It has no fields at all. Check that QGIS can show its attribute table."
        raise InputError(f"The layer {self.name} has no field {name!r}. {advice}")

    @contextmanager
    def _naming_the_feature(self, name: str) -> Iterator[None]:
        """Add the field's name and the feature's id to any ``InputError`` that is about one row."""
        try:
            yield
        except InputError as error:
            if error.row is None:
                raise
            raise InputError(f"In the field {name}, feature {self.ids[error.row]}: {error}") from None

    def _parse_numbers(self, name: str, column: Sequence[Any]) -> Array:
        return resolve_thousands(name, column, parse_numbers(column), self.ids, self.warn)

    def _remark_on_numbers(self, name: str, numbers: Array) -> None:
        """Log how many of a field's values are missing, and warn if the field looks like an id."""
        missing_count = np.isnan(numbers).sum()
        if missing_count:
            self.say(f"{missing_count} feature(s) of {self.name} have a missing value in {name}.")
        if np.isfinite(numbers).all() and is_row_counter(name, numbers):
            self.warn(
                f"The field {name} of {self.name} looks like a row number or an id, not a measurement. Check "
                "that it is the field you meant."
            )

    def _categories(self, name: str, column: list[Any]) -> Array:
        """Read a column as categories, merging spellings that differ only in case or spacing."""
        words = ["" if is_missing_category(value) else str(value).strip() for value in column]
        usual_spelling = usual_spellings(words)
        merges = [f"{word!r} as {usual!r}" for word, usual in usual_spelling.items() if word != usual]
        if merges:
            self.warn(f"In {name}, spellings that differ in case or spacing were merged: {listing(merges)}.")
        garbled = next(filter(is_garbled, usual_spelling), None)
        if garbled:
            self.warn(f"In {name}, different categories may have run together. {encoding_advice(garbled)}")
        return np.array([usual_spelling[word] for word in words])


def has_polygons(source: Any) -> bool:
    """Whether a layer or a Processing source holds polygons, whether single or multipart."""
    return QgsWkbTypes.geometryType(source.wkbType()) == compat.POLYGON_GEOMETRY


def check_feature_count(source: Any, limit: Limit, counting: Sequence[str], monitor: Monitor) -> None:
    """Refuse a layer with more features than the ``limit``, without holding any of them in memory.

    Only features with a value in every field of ``counting`` count. The layer is scanned only if its own
    count cannot settle the matter.
    """
    count = source.featureCount()  # It is negative if the provider does not know.
    field_indices = [source.fields().lookupField(name) for name in counting]
    if 0 <= count <= limit.most:
        return
    if any(index < 0 for index in field_indices):
        # A field that does not exist is reported when the layer is read.
        return
    if count < 0 or counting:
        count = 0
        request = QgsFeatureRequest().setSubsetOfAttributes(field_indices)
        for row, feature in enumerate(source.getFeatures(request, compat.KEEP_INVALID)):
            if row % FEATURES_PER_UPDATE == 0:
                monitor.check()
            if not any(is_missing(compat.plain(feature[index])) for index in field_indices):
                count += 1
            if count > limit.most:
                limit = replace(limit, what=f"or more {limit.what}")
                break
    limit.check(count)


def straightened(geometry: Any) -> Any:
    """The geometry with any curves replaced by straight segments. One with no curves is not copied."""
    if QgsWkbTypes.isCurvedType(geometry.wkbType()):
        return QgsGeometry(geometry.constGet().segmentize())
    return geometry
