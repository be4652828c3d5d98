"""All the outputs of one run: checked before it starts, and put in place together when it ends."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, Callable

import numpy as np
from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.findings import listing
from ....ear_plugin.progress import QUIET, Monitor
from ....ear_plugin.staging import Staging
from ... import compat
from ..project.loading import Provenance
from ..project.refresh import FileChange
from ..project.releasing import released
from ..reading.grid import Grid
from ..reading.origins import Origin
from ..reading.vector import Features
from ..styling.styles import LayerStyle, Style
from . import shared_files
from .destinations import TEMPORARY, Destination
from .presenting import OutputFile, OutputLayer, Presentation
from .raster_writer import RasterWriter
from .tables import Column, with_unused_names
from .vector_writer import FeatureRow, Schema, fields_for_geopackage, fill_sink, make_features


class Outputs:
    """The outputs of one run, as a context manager around the run's work.

    Entering it checks every destination, and refuses one that would replace any of the inputs, whose
    ``origins`` are passed. The work then writes each output by the key of its parameter. Files go to
    temporary paths at first, and replace their destinations only if the block ends without an error.
    """

    def __init__(
        self,
        algorithm: Any,
        parameters: dict[str, Any],
        context: Any,
        origins: list[Origin],
        warn: Callable[[str], None],
    ) -> None:
        self.algorithm = algorithm
        self.context = context
        self.results: dict[str, Any] = {}
        """What the algorithm returns to Processing: the address of each output, and any numbers."""
        self.looks: dict[str, LayerStyle] = {}
        """The style of each layer that has been written, by key."""
        self.provenance = Provenance(algorithm.displayName(), "", "")
        self.subject = ""
        """The name of what the layers show."""
        self.changed: list[FileChange] = []
        """The layers on disk that the run wrote, which the project may already show."""

        self._parameters = parameters
        self._origins = origins
        self._warn = warn
        self._staging = Staging(path for origin in origins for path in origin.files())
        self._destinations: dict[str, Destination] = {}
        self._final_addresses: dict[str, str] = {}
        """The path of each staged file's destination, spelled exactly as Processing knows it."""
        self._files: dict[str, OutputFile] = {}
        self._schemas: dict[str, Schema] = {}
        self._raster_writers: dict[str, RasterWriter] = {}
        self._deferred_writes: list[Callable[[], None]] = []
        """The writes that cannot be staged, and so wait until nothing else can fail."""
        self._queued_for_loading: set[str] = set()
        """The addresses that Processing decided to load when the destinations were resolved."""

    def __enter__(self) -> None:
        """Read the destinations and reserve their files, so that a bad one is refused before the fit."""
        queued_before = set(self.context.layersToLoadOnCompletion())
        try:
            for definition in self.algorithm.destinationParameterDefinitions():
                key = definition.name()
                default = TEMPORARY if definition.createByDefault() else None
                value = self._parameters.get(key, default)
                self._destinations[key] = Destination.read(value, definition.type(), self.context)
            for key in filter(self.wants, self._destinations):
                self._reserve(key)
            with self._files_released():
                self._staging.check_unlocked()
        except BaseException:
            self._clean_up(unwritten=set(self.context.layersToLoadOnCompletion()) - queued_before)
            raise
        self._queued_for_loading = set(self.context.layersToLoadOnCompletion()) - queued_before

    def __exit__(self, error_type: Any, *details: Any) -> None:
        """Put all the outputs in place if the run succeeded. In any case, remove the staged files."""
        unwritten = self._queued_for_loading
        try:
            self._close_rasters()
            if error_type is None:
                layers = {key: self._output_layer(key) for key in self._destinations if key in self.looks}
                presentation = Presentation(layers, self.provenance, self._warn)
                presentation.stage()
                with self._files_released(), self._staging.committed():
                    for write in self._deferred_writes:
                        write()
                unwritten = unwritten - set(map(str, self.results.values()))
                self.changed = presentation.deliver(self.context, self.results)
        finally:
            self._clean_up(unwritten)

    def _files_released(self) -> AbstractContextManager[None]:
        """A block during which the project's layers do not hold open the files that are to be replaced."""
        return released(self.context.project(), self._staging.locked_files())

    def _close_rasters(self) -> None:
        """Close each raster, and give its style a sample of its values from which to choose the colours."""
        for key, writer in self._raster_writers.items():
            writer.close(self.provenance.abstract)
            layer_style = self.looks[key]
            self.looks[key] = replace(layer_style, styles=[("", layer_style.raster_style, writer.sample)])

    def _output_layer(self, key: str) -> OutputLayer:
        structure = self._raster_writers.get(key) or self._schemas[key]
        return OutputLayer(self._destinations[key], self.looks[key], self._files.get(key), structure)

    def _clean_up(self, unwritten: set[str]) -> None:
        """Remove the staged files, and tell Processing not to load the addresses that were never written."""
        self._staging.discard()
        if unwritten:
            queued = self.context.layersToLoadOnCompletion()
            self.context.setLayersToLoadOnCompletion(
                {address: details for address, details in queued.items() if address not in unwritten}
            )

    def wants(self, key: str) -> bool:
        """Whether the algorithm has this output, and it is not skipped."""
        return key in self._destinations and bool(self._destinations[key].address)

    def _reserve(self, key: str) -> None:
        """Check an output's destination and, if it takes a whole file, set aside a temporary path for it."""
        destination = self._destinations[key]
        others = [other for other in self._destinations.values() if other is not destination]
        if any(map(destination.clashes_with, others)):
            raise InputError(
                f"Two outputs have the path {destination.path}. Give each its own file or layer."
            )

        parameter_type = self.algorithm.parameterDefinition(key).type()
        if parameter_type == "sink":
            if not destination.path:
                return
            if not destination.replaces_file:
                shared_files.check_writable(destination, self._origins)
                return
            if not Path(destination.path).suffix:
                raise InputError(
                    f"The output {destination.path} has no file extension. Add one, such as .gpkg."
                )

        # Processing chooses the path of a temporary output, and queues a layer for loading if that was asked.
        parameters = {key: destination.definition()}
        if parameter_type == "fileDestination":
            final = self.algorithm.parameterAsFileOutput(parameters, key, self.context)
        else:
            final = self.algorithm.parameterAsOutputLayer(parameters, key, self.context)
        if parameter_type == "rasterDestination" and Path(final).suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"Rasters are written as GeoTIFF. Give {final} the extension .tif.")
        self._files[key] = OutputFile(Path(final), self._staging.reserve(Path(final)))
        self._final_addresses[key] = final

    def _ensure_destination(self, key: str) -> None:
        """Make a skipped output temporary, as another option calls for it. It is loaded if any other is."""
        if not self.wants(key):
            projects = (destination.project for destination in self._destinations.values())
            self._destinations[key] = Destination(TEMPORARY, next(filter(None, projects), None))
            self._reserve(key)

    def file(self, key: str) -> Path:
        """Add a file output to the results, and return the temporary path at which to write it."""
        self.results[key] = self._final_addresses[key]
        return self._files[key].staged

    def raster(
        self, key: str, grid: Grid, style: Style, *, precise: bool = False, bands: Sequence[str] = ()
    ) -> RasterWriter:
        """Create a raster output, even if it was skipped, and return its writer, which is closed for you.

        ``bands`` are the names of its bands, if it has several. ``precise`` asks for double precision.
        """
        self._ensure_destination(key)
        writer = RasterWriter(self.file(key), grid, precise, bands or [style.shown.heading])
        self._raster_writers[key] = writer
        self.looks[key] = LayerStyle(style.name, [("", style, None)])
        return writer

    def animate(self, key: str, set_up: Callable[[Any], None], period: Sequence[datetime]) -> None:
        """Mark a layer, if it was written, as a series whose time steps have the edges in ``period``.

        ``set_up`` is called with the QGIS layer, to prepare it for the temporal controller.
        """
        if key in self.looks:
            self.looks[key] = replace(self.looks[key], set_up_animation=set_up, period=period)

    def table(self, key: str, columns: Sequence[Column], name: str) -> None:
        """Write the ``columns`` as a layer with no geometry, unless the output is skipped."""
        if not self.wants(key):
            return
        empty_rows: list[FeatureRow] = [(None, [])] * len(columns[0].values)
        no_crs = core.QgsCoordinateReferenceSystem()
        self.layer(key, core.QgsFields(), compat.NO_GEOMETRY, no_crs, empty_rows, columns, name)

    def features(
        self, key: str, features: Features, columns: Sequence[Column], name: str, monitor: Monitor
    ) -> None:
        """Write every feature and field of an input, with ``columns`` that have a value for each located one.

        A feature that repeats another gets the values of its original. Any other that is not located is NULL.
        """
        located_rows = np.unique(features.located)
        columns = [column.spread(located_rows, len(features)) for column in columns]
        copy_rows = list(features.copies)
        original_rows = list(features.copies.values())
        for column in columns:
            column.values[copy_rows] = column.values[original_rows]
        rows = zip(features.geometries, features.rows)
        self.layer(key, features.fields, features.wkb_type, features.crs, rows, columns, name, monitor)

    def layer(
        self,
        key: str,
        own_fields: Any,
        wkb_type: Any,
        crs: Any,
        rows: Iterable[FeatureRow],
        columns: Sequence[Column],
        name: str,
        monitor: Monitor = QUIET,
    ) -> None:
        """Write a vector output called ``name``, even if it was skipped.

        Each of the ``rows`` has a geometry and the values of ``own_fields``. The new ``columns`` follow those
        fields, and are renamed if their names are taken.
        """
        self._ensure_destination(key)
        destination = self._destinations[key]
        columns = with_unused_names(columns, own_fields.names())
        fields = core.QgsFields(own_fields)
        is_new_geopackage_layer = ".gpkg" in destination.address.lower() and not destination.appends
        if is_new_geopackage_layer and fields.lookupField("fid") >= 0:
            rows = list(rows)
            fields = fields_for_geopackage(fields, rows)
        for column in columns:
            fields.append(compat.make_field(column.name, column.kind))
        if destination.appends and destination.path:
            self._check_append(destination, fields, columns)

        schema = Schema(fields, wkb_type, crs)
        features = partial(make_features, fields, rows, columns, is_csv=destination.is_csv)
        if key in self._files:
            self._write_to_sink(key, destination.staged_definition(self.file(key)), schema, features(monitor))
        elif destination.is_in_memory:
            self._write_to_sink(key, destination.definition(), schema, features(monitor))
        elif destination.path:
            self._deferred_writes.append(partial(self._write_to_shared_file, key, schema, features(QUIET)))
        else:
            # This is a table on a database server, or in some other provider that has no file.
            write = partial(self._write_to_sink, key, destination.definition(), schema, features(QUIET))
            self._deferred_writes.append(write)

        self._schemas[key] = schema
        self.looks[key] = LayerStyle(
            name,
            [(column.name, column.style, column.values) for column in columns if column.style],
            subject=self.subject,
            aliases={column.name: column.heading for column in columns if column.heading},
        )

    def _write_to_sink(self, key: str, definition: Any, schema: Schema, features: Iterable[Any]) -> None:
        """Have Processing create the layer that a QGIS ``definition`` describes, and fill it."""
        try:
            sink, address = self.algorithm.parameterAsSink({key: definition}, key, self.context, *schema)
        except core.QgsProcessingException as error:
            raise InputError(f"{error}. Choose another destination.") from None
        fill_sink(sink, features)
        # A staged file already has its final address among the results.
        self.results.setdefault(key, address)

    def _write_to_shared_file(self, key: str, schema: Schema, features: Iterable[Any]) -> None:
        """Append to or replace one layer of a file, and queue it for loading if that was asked for."""
        destination = self._destinations[key]
        write = shared_files.append_features if destination.appends else shared_files.replace_layer
        written = write(destination, list(features), schema, self.context)
        if destination.project is not None:
            name = destination.name or written.name
            details = core.QgsProcessingContext.LayerDetails(name, destination.project, key)
            self.context.addLayerToLoadOnCompletion(written.address, details)
        self.results[key] = written.address

    def _check_append(self, destination: Destination, fields: Any, columns: Sequence[Column]) -> None:
        """Warn of fields that the existing layer has no place for, and refuse if no result would be kept."""
        dropped = shared_files.fields_not_appended(destination, fields)
        if all(column.name in dropped for column in columns):
            raise InputError(
                f"{destination.address} has no field for any result, such as {columns[0].name}. Add those "
                "fields to it, or map them to its own."
            )
        if dropped:
            self._warn(f"{destination.address} has no field for {listing(dropped)}, which was not appended.")
