"""Reads a vector layer once, as the selection, the filter and any unsaved edits leave it."""

from __future__ import annotations

import re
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
    is_blank,
    is_missing,
    is_row_counter,
    looks_numeric,
    parse_numbers,
    thousands_suspects,
)
from ....ear_plugin.text.readings import Readings, read_values
from ... import compat
from .keys import usual_spellings
from .text_faults import encoding_advice, is_garbled

if TYPE_CHECKING:
    from ....ear_plugin.geometry.outlines import Outlines


@dataclass(frozen=True)
class ReadingContext:
    """What reading a layer needs of the run: its log, its progress and the datum transformations."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    monitor: Monitor
    datums: Any


class Features:
    """``located`` are the rows that have a geometry, and ``points`` their positions in the layer's CRS.

    After ``by_vertex``, a line is located once for each of its vertices.
    """

    def __init__(
        self, source: Any, only: list[str] | None, reading: ReadingContext, *, by_id: bool = False
    ) -> None:
        self.datums, monitor = reading.datums, reading.monitor
        self.name = source.sourceName()
        self.crs = source.sourceCrs()
        self.fields = source.fields()
        self.wkb_type = source.wkbType()
        self.say, self.warn = reading.say, reading.warn
        self.has_polygons = has_polygons(source)
        self.has_lines = QgsWkbTypes.geometryType(self.wkb_type) == compat.LINE_GEOMETRY
        self.ids: list[int] = []
        self.rows: list[list[Any]] = []
        self.geometries: list[Any] = []
        self._positions: list[float] = []
        self._scattered = 0
        self.copies: dict[int, int] = {}
        """For each row that is not located because it is a copy, the row of its original."""
        request, total = QgsFeatureRequest(), max(source.featureCount(), 1)
        if by_id:
            request.addOrderBy("$id")
        if only is not None:
            request.setSubsetOfAttributes([self._index(name) for name in only if name])
        for feature in source.getFeatures(request, compat.KEEP_INVALID):
            if len(self.ids) % 1000 == 0:
                monitor.update(len(self.ids) / total)
            geometry = feature.geometry()
            self.ids.append(feature.id())
            self.rows.append(feature.attributes())
            self._positions += self._position(geometry)
            if only is None or self.has_polygons or self.has_lines:
                self.geometries.append(geometry)
        if not self.ids:
            raise InputError(
                f"The layer {self.name} is empty: it has no features. Check the selection and any filter."
            )

    def one_per(self, keys: list[str]) -> Features:
        """A copy with one feature for each key: the first that has a geometry, or else the first."""
        positions, chosen = np.reshape(self._positions, (-1, 2)), dict[str, int]()
        for row in np.argsort(np.isnan(positions[:, 0]), kind="stable").tolist():
            chosen.setdefault(keys[row], row)
        rows, fewer = sorted(row for key, row in chosen.items() if key), copy(self)
        fewer.ids, fewer.rows = [self.ids[row] for row in rows], [self.rows[row] for row in rows]
        fewer.geometries = [self.geometries[row] for row in rows]
        fewer._positions = positions[rows].ravel().tolist()
        return fewer

    def without(self, copies: Array, originals: Array) -> Features:
        """A copy in which some ``copies`` are not located. Both they and their ``originals`` count those."""
        fewer = copy(self)
        fewer.located = np.delete(self.located, copies)
        fewer.points = np.delete(self.points, copies, axis=0)
        fewer.copies = dict(zip(self.located[copies].tolist(), self.located[originals].tolist()))
        return fewer

    def by_vertex(self, limit: Limit, monitor: Monitor) -> Features:
        """A copy in which lines stand for their distinct vertices. Other layers are as they were."""
        if not self.has_lines:
            return self
        lines = [straightened(self.geometries[row]) for row in self.located]
        replace(limit, what="vertices").check(sum(line.constGet().nCoordinates() for line in lines))
        vertices = [
            list(dict.fromkeys((v.x(), v.y()) for v in line.vertices())) for line in monitor.each(lines)
        ]
        expanded = copy(self)
        expanded.located = np.repeat(self.located, list(map(len, vertices)))
        expanded.points = np.concatenate(vertices)
        self.say(f"The {len(lines):,} line(s) were taken by their {len(expanded.points):,} vertices.")
        return expanded

    def __len__(self) -> int:
        return len(self.ids)

    def _position(self, geometry: Any) -> tuple[float, float]:
        if not self.has_polygons:
            data = bytes(geometry.asWkb())
            if data[:5] == b"\x01\x01\0\0\0":
                return struct.unpack_from("<dd", data, 5)
        if geometry.isEmpty():
            return np.nan, np.nan
        self._scattered += (
            not (self.has_polygons or self.has_lines) and geometry.constGet().nCoordinates() > 1
        )
        centre = geometry.centroid()
        point = geometry.boundingBox().center() if centre.isEmpty() else centre.asPoint()
        return point.x(), point.y()

    @cached_property
    def located(self) -> Array:
        rows = np.flatnonzero(np.isfinite(np.reshape(self._positions, (-1, 2))).all(axis=1))
        if not len(rows):
            raise InputError(
                f"No feature of {self.name} has a geometry. For a CSV file, set its X and Y fields, its "
                "delimiter and its decimal separator when you add it as a delimited text layer."
            )
        if len(rows) < len(self):
            self.warn(
                f"{len(self) - len(rows)} feature(s) of {self.name} have an empty geometry and were skipped."
            )
        if self._scattered:
            self.warn(
                f"{self._scattered} feature(s) of {self.name} have several points; each was placed at "
                "its centroid."
            )
        return rows

    @property
    def located_ids(self) -> list[int]:
        return np.array(self.ids)[self.located].tolist()

    @cached_property
    def points(self) -> Array:
        return np.reshape(self._positions, (-1, 2))[self.located]

    def outlines(self, project: Callable[[Array], Array], monitor: Monitor) -> Outlines:
        from ....ear_plugin.geometry.outlines import Outlines

        shapes = [
            bytes(straightened(self.geometries[row]).asWkb()) for row in monitor.each(self.located.tolist())
        ]
        outlines = Outlines.read(shapes, monitor)
        return replace(outlines, corners=project(outlines.corners))

    def _index(self, name: str) -> int:
        index = self.fields.lookupField(name)
        if index < 0:
            names = ", ".join(self.fields.names()).replace("\0", "")
            others = f"Its fields are: {names}."
            if not names:
                others = "It has no fields at all. Check that QGIS can show its attribute table."
            raise InputError(f"The layer {self.name} has no field {name!r}. {others}")
        return index

    def column(self, name: str) -> list[Any]:
        index = self._index(name)
        return [row[index] if type(row[index]) is float else compat.plain(row[index]) for row in self.rows]

    def numbers(self, name: str) -> Array:
        """A value for every row, NaN where missing."""
        with self._about(name):
            numbers = self._parsed(name, self.column(name))
        self._describe(name, numbers)
        return numbers

    def readings(self, name: str, qualifier: str = "", hidden_range: str = "") -> Readings:
        """The values of all the rows, which may be limits, ranges or marks."""
        column, flags = self.column(name), self.column(qualifier) if qualifier else None
        with self._about(name):
            found = read_values(
                np.array(column, dtype=object), flags, hidden_range, partial(self._parsed, name)
            )
        self._describe(name, found.lower)
        return found

    def labels(self, name: str) -> Array:
        """The located rows' values as words, with "" for none."""
        column = [x.toString("yyyy-MM-dd") if hasattr(x, "toString") else x for x in self.column(name)]
        words = self._categories(name, [f"{x:.15g}" if isinstance(x, float) else x for x in column])
        if "" in words[self.located]:
            self.warn(f"The features with no value in {name} were taken as one further group.")
        return words[self.located]

    @contextmanager
    def _about(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if error.row is None:
                raise
            raise InputError(f"In the field {name}, feature {self.ids[error.row]}: {error}") from None

    def _parsed(self, name: str, column: Sequence[Any]) -> Array:
        return self._settle_thousands(name, column, parse_numbers(column))

    def _describe(self, name: str, numbers: Array) -> None:
        if np.isnan(numbers).any():
            self.say(f"{np.isnan(numbers).sum()} feature(s) of {self.name} have a missing value in {name}.")
        if np.isfinite(numbers).all() and is_row_counter(name, numbers):
            self.warn(
                f"The field {name} of {self.name} looks like a row number or an id, not a measurement. Check "
                "that it is the field you meant."
            )

    def _settle_thousands(self, name: str, column: Sequence[Any], numbers: Array) -> Array:
        rows = thousands_suspects(numbers)
        texts = [value.strip() for value in column if isinstance(value, str) and "." in value.strip(". ")]
        if not len(rows) or any(not re.fullmatch(r"[-+−]?[1-9]\d?\d?\.\d{3}", text) for text in texts):
            return numbers
        has_point = np.array([isinstance(value, str) and "." in value for value in column])
        whole = np.unique(np.abs(np.nan_to_num(numbers[~has_point & (numbers % 1 == 0)])))
        if whole.max(initial=0) < 500:
            return numbers
        example = (
            f"The field {name} has {numbers[rows[0]]:.3f} (feature {self.ids[rows[0]]}) beside "
            f"{np.nanmax(whole):g}"
        )
        remedy = "remove the separators, or add the CSV file with 'Decimal separator is comma' ticked"
        # One or two large whole numbers could as well be codes for 'missing'.
        if np.count_nonzero(whole >= 100) < 3 or any("," in str(column[row]) for row in rows[:100]):
            self.warn(f"{example}. It was read as a decimal. If the point marks thousands, {remedy}.")
            return numbers
        if not texts:
            raise InputError(
                f"{example}, so its point seems to mark thousands. If so, {remedy} and field types not "
                "detected. If they are decimals, use a copy of the field multiplied by ten."
            )
        self.warn(f"{example}, so its point was read as marking thousands. If not, make it a number field.")
        return np.where(has_point, (1000 * numbers).round(), numbers)

    def values(self, name: str) -> Array | None:
        """The numbers of the located rows, or None if no field is named."""
        return self.numbers(name)[self.located] if name else None

    def covariates(self, names: list[str], rows: Array) -> dict[str, Array]:
        """Numbers, or categories for a field of words."""
        covariates = {}
        for name in names:
            column = self.column(name)
            if looks_numeric(column):
                covariates[name] = self.numbers(name)[rows]
                missing = np.isnan(covariates[name])
            else:
                covariates[name] = self._categories(name, column)[rows]
                missing = covariates[name] == ""
            if missing.any():
                self.warn(
                    f"{missing.sum()} feature(s) have no value for the covariate {name}. They are kept in "
                    "the output, without a result."
                )
        return covariates

    def _categories(self, name: str, column: list[Any]) -> Array:
        words = ["" if is_blank(value) else str(value).strip() for value in column]
        usual = usual_spellings(words)
        merged = [f"{word!r} as {usual[word]!r}" for word in usual if word != usual[word]]
        if merged:
            self.warn(f"In {name}, spellings that differ in case or spacing were merged: {listing(merged)}.")
        garbled = next(filter(is_garbled, usual), None)
        if garbled:
            self.warn(f"In {name}, different categories may have run together. {encoding_advice(garbled)}")
        return np.array([usual[word] for word in words])


def has_polygons(source: Any) -> bool:
    return QgsWkbTypes.geometryType(source.wkbType()) == compat.POLYGON_GEOMETRY


def check_count(source: Any, limit: Limit, counting: Sequence[str], monitor: Monitor) -> None:
    """Refuse a layer that is too large, without holding any of it.

    The features are gone through only if their number is unknown, or only those with values count.
    """
    total, indices = source.featureCount(), [source.fields().lookupField(name) for name in counting]
    if 0 <= total <= limit.most or min(indices, default=0) < 0:
        return
    if total < 0 or counting:
        request, total = QgsFeatureRequest().setSubsetOfAttributes(indices), 0
        for seen, feature in enumerate(source.getFeatures(request, compat.KEEP_INVALID)):
            if seen % 1000 == 0:
                monitor.check()
            total += not any(is_missing(compat.plain(feature[index])) for index in indices)
            if total > limit.most:
                limit = replace(limit, what=f"or more {limit.what}")
                break
    limit.check(total)


def straightened(geometry: Any) -> Any:
    if QgsWkbTypes.isCurvedType(geometry.wkbType()):
        return QgsGeometry(geometry.constGet().segmentize())
    return geometry
