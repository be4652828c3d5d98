"""All the outputs of one run: checked before it starts, and put in place together when it ends."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Callable, NamedTuple

import numpy as np
from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.findings import listing
from ....ear_plugin.progress import QUIET, Monitor
from ....ear_plugin.staging import Staging
from ... import compat
from ..project.loading import Provenance
from ..project.refresh import Change
from ..project.releasing import released
from ..reading.grid import Grid
from ..reading.origins import Origin
from ..reading.vector import Features
from ..styling.styles import LayerStyle, Style
from .destinations import TEMPORARY, Destination
from .presenting import Presentation, Written
from .raster_writer import RasterWriter
from .tables import Column, renamed
from .vector_writer import Row, Schema, fill, for_geopackage, make_features


class _File(NamedTuple):
    final: str
    staged: Path


class Outputs:
    """``origins`` are those of the run's inputs, which no output may replace."""

    def __init__(
        self,
        algorithm: Any,
        parameters: dict[str, Any],
        context: Any,
        origins: list[Origin],
        warn: Callable[[str], None],
    ) -> None:
        self.algorithm, self.context, self._origins = algorithm, context, origins
        self._warn = warn
        self.results: dict[str, Any] = {}
        self.looks: dict[str, LayerStyle] = {}
        self.provenance = Provenance(algorithm.displayName(), "", "")
        self.subject = ""
        """The name of what the layers show."""
        self.changed: list[Change] = []
        """The layers on disk that the run wrote, which the project may already show."""
        self._schemas: dict[str, Schema] = {}
        self._parameters, self._destinations = parameters, dict[str, Destination]()
        self._staging = Staging(path for origin in origins for path in origin.files())
        self._files: dict[str, _File] = {}
        self._writers: dict[str, RasterWriter] = {}
        self._last: list[Callable[[], None]] = []
        """The writes that cannot be staged, and so wait until nothing else can fail."""

    def __enter__(self) -> None:
        before = set(self.context.layersToLoadOnCompletion())
        try:
            for definition in self.algorithm.destinationParameterDefinitions():
                key, default = definition.name(), TEMPORARY if definition.createByDefault() else None
                value = self._parameters.get(key, default)
                self._destinations[key] = Destination.read(value, definition.type(), self.context)
            for key in filter(self.wants, self._destinations):
                self._reserve(key)
            with self._released():
                self._staging.check_unlocked()
        except InputError:
            self._tidy(set(self.context.layersToLoadOnCompletion()) - before)
            raise
        self._announced = set(self.context.layersToLoadOnCompletion()) - before

    def __exit__(self, failure: Any, *details: Any) -> None:
        unwritten = self._announced
        try:
            for key, writer in self._writers.items():
                writer.close(self.provenance.abstract)
                self.looks[key] = replace(
                    self.looks[key], styles=[("", self.looks[key].styles[0][1], writer.sample)]
                )
            if failure is None:
                written = {key: self._written(key) for key in self._destinations if key in self.looks}
                presentation = Presentation(written, self.provenance, self._warn)
                presentation.stage()
                with self._released(), self._staging.committed():
                    for write in self._last:
                        write()
                unwritten = unwritten - set(map(str, self.results.values()))
                self.changed = presentation.deliver(self.context, self.results)
        finally:
            self._tidy(unwritten)

    def _released(self) -> AbstractContextManager[None]:
        return released(self.context.project(), self._staging.locked_files())

    def _written(self, key: str) -> Written:
        file, source = self._files.get(key), self._writers.get(key) or self._schemas[key]
        final, staged = (Path(file.final), file.staged) if file else (None, None)
        return Written(self._destinations[key], self.looks[key], final, staged, source)

    def _tidy(self, unwritten: set[str]) -> None:
        """Remove the staged files, and tell QGIS not to load what was never written."""
        self._staging.discard()
        if unwritten:
            loads = self.context.layersToLoadOnCompletion()
            self.context.setLayersToLoadOnCompletion(
                {name: loads[name] for name in loads if name not in unwritten}
            )

    def wants(self, key: str) -> bool:
        return key in self._destinations and bool(self._destinations[key].address)

    def _reserve(self, key: str) -> None:
        kind, destination = self.algorithm.parameterDefinition(key).type(), self._destinations[key]
        if any(
            destination.clashes_with(one) for one in self._destinations.values() if one is not destination
        ):
            raise InputError(
                f"Two outputs have the path {destination.path}. Give each its own file or layer."
            )
        if kind == "sink" and not destination.replaces_file:
            destination.check(self._origins)
            return
        getter = (
            self.algorithm.parameterAsFileOutput
            if kind == "fileDestination"
            else self.algorithm.parameterAsOutputLayer
        )
        if kind == "sink" and not Path(destination.path).suffix:
            raise InputError(f"The output {destination.path} has no file extension. Add one, such as .gpkg.")
        final = getter({key: destination.definition()}, key, self.context)
        if kind == "rasterDestination" and Path(final).suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"Rasters are written as GeoTIFF. Give {final} the extension .tif.")
        self._files[key] = _File(final, self._staging.reserve(Path(final)))

    def _imply(self, key: str) -> None:
        """An output that another option calls for is temporary, and is loaded if the rest are."""
        if not self.wants(key):
            project = next(filter(None, (one.project for one in self._destinations.values())), None)
            self._destinations[key] = Destination(TEMPORARY, project)
            self._reserve(key)

    def file(self, key: str) -> Path:
        """Where to write a file output."""
        self.results[key] = self._files[key].final
        return self._files[key].staged

    def raster(
        self, key: str, grid: Grid, style: Style, *, precise: bool = False, bands: Sequence[str] = ()
    ) -> RasterWriter:
        self._imply(key)
        self._writers[key] = RasterWriter(self.file(key), grid, precise, bands or [style.shown.heading])
        self.looks[key] = LayerStyle(style.name, [("", style, None)])
        return self._writers[key]

    def animate(self, key: str, finish: Callable[[Any], None], period: Sequence[datetime]) -> None:
        """``finish`` sets a layer up for the temporal controller."""
        if key in self.looks:
            self.looks[key] = replace(self.looks[key], finish=finish, period=period)

    def table(self, key: str, columns: Sequence[Column], name: str) -> None:
        if self.wants(key):
            self.layer(
                key,
                core.QgsFields(),
                compat.NO_GEOMETRY,
                core.QgsCoordinateReferenceSystem(),
                [(None, [])] * len(columns[0].values),
                columns,
                name,
            )

    def features(
        self, key: str, features: Features, columns: Sequence[Column], name: str, monitor: Monitor
    ) -> None:
        """Every input feature and field, with ``columns`` given for the located ones."""
        columns = [column.spread(np.unique(features.located), len(features)) for column in columns]
        for column in columns:
            column.values[list(features.copies)] = column.values[list(features.copies.values())]
        self.layer(
            key,
            features.fields,
            features.wkb_type,
            features.crs,
            zip(features.geometries, features.rows),
            columns,
            name,
            monitor,
        )

    def layer(
        self,
        key: str,
        own_fields: Any,
        wkb_type: Any,
        crs: Any,
        rows: Iterable[Row],
        columns: Sequence[Column],
        name: str,
        monitor: Monitor = QUIET,
    ) -> None:
        self._imply(key)
        destination = self._destinations[key]
        fields, columns = core.QgsFields(own_fields), renamed(columns, own_fields.names())
        if (
            fields.lookupField("fid") >= 0
            and ".gpkg" in destination.address.lower()
            and not destination.appends
        ):
            rows = list(rows)
            fields = for_geopackage(fields, rows)
        for column in columns:
            fields.append(compat.make_field(column.name, column.kind))

        def write(definition: Any, phase: Monitor) -> None:
            try:
                sink, address = self.algorithm.parameterAsSink(
                    {key: definition}, key, self.context, fields, wkb_type, crs
                )
            except core.QgsProcessingException as error:
                raise InputError(f"{error}. Choose another destination.") from None
            fill(sink, make_features(fields, rows, columns, phase, is_csv=destination.is_csv))
            self.results.setdefault(key, address)

        def write_in_file() -> None:
            features = list(make_features(fields, rows, columns, QUIET, is_csv=destination.is_csv))
            deliver = destination.append if destination.appends else destination.write_layer
            self.results[key] = deliver(features, Schema(fields, wkb_type, crs), self.context, key)

        if destination.appends and destination.path:
            self._check_append(destination, fields, columns)
        if key in self._files:
            write(destination.staged(self.file(key)), monitor)
        elif destination.is_in_memory:
            write(destination.definition(), monitor)
        else:
            self._last.append(
                write_in_file if destination.path else lambda: write(destination.definition(), QUIET)
            )
        self._schemas[key] = Schema(fields, wkb_type, crs)
        self.looks[key] = LayerStyle(
            name,
            [(column.name, column.style, column.values) for column in columns if column.style],
            subject=self.subject,
            aliases={column.name: column.heading for column in columns if column.heading},
        )

    def _check_append(self, destination: Destination, fields: Any, columns: Sequence[Column]) -> None:
        homeless = destination.homeless(fields)
        if all(column.name in homeless for column in columns):
            raise InputError(
                f"{destination.address} has no field for any result, such as {columns[0].name}. Add those "
                "fields to it, or map them to its own."
            )
        if homeless:
            self._warn(f"{destination.address} has no field for {listing(homeless)}, which was not appended.")
