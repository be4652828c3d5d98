"""All the outputs of one run: checked before it starts, and put in place together when it ends."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Callable

from qgis import core

from ...ear_plugin.errors import InputError
from ...ear_plugin.progress import QUIET, Monitor
from .. import compat
from .grid import Grid
from .raster_writer import RasterWriter
from .staging import Staging
from .styles import Look, Style, dress_on_load
from .tables import Column, renamed
from .vector import Features
from .vector_writer import Row, fill, for_geopackage

_TEMPORARY = "TEMPORARY_OUTPUT"


def _address(value: Any) -> str:
    if isinstance(value, core.QgsProcessingOutputLayerDefinition):
        value = value.sink
    if isinstance(value, core.QgsProperty):
        value = value.valueAsString(core.QgsExpressionContext())[0]
    return str(compat.plain(value) or "")


class Outputs:
    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
        self.algorithm, self.parameters, self.context = algorithm, dict(parameters), context
        self.results: dict[str, Any] = {}
        self.looks: dict[str, Look] = {}
        self._staging = Staging()
        self._paths: dict[str, tuple[str, Path]] = {}
        self._writers: dict[str, RasterWriter] = {}

    def __enter__(self) -> None:
        before = set(self.context.layersToLoadOnCompletion())
        try:
            for definition in self.algorithm.destinationParameterDefinitions():
                key = definition.name()
                if key not in self.parameters and definition.createByDefault():
                    self.parameters[key] = _TEMPORARY
                if self.wants(key):
                    self._reserve(key)
        except InputError:
            self._staging.discard()
            raise
        self._announced = set(self.context.layersToLoadOnCompletion()) - before

    def __exit__(self, failure: Any, *details: Any) -> None:
        try:
            for key, writer in self._writers.items():
                writer.close()
                self.looks[key] = replace(
                    self.looks[key], styles=[("", self.looks[key].styles[0][1], writer.sample)]
                )
            if failure is None:
                self._staging.commit()
                for key, look in self.looks.items():
                    dress_on_load(self.context, self.results[key], look)
        finally:
            self._staging.discard()
            unwritten = self._announced - set(map(str, self.results.values() if failure is None else []))
            if unwritten:
                loads = self.context.layersToLoadOnCompletion()
                self.context.setLayersToLoadOnCompletion(
                    {name: loads[name] for name in loads if name not in unwritten}
                )

    def wants(self, key: str) -> bool:
        return bool(_address(self.parameters.get(key)))

    def _reserve(self, key: str) -> None:
        kind, address = self.algorithm.parameterDefinition(key).type(), _address(self.parameters[key])
        # Memory layers and database tables are not files; the provider's name comes before a colon.
        if kind == "sink" and (
            address == _TEMPORARY or (address.find(":") > 1 and address.split(":")[0].isalnum())
        ):
            return
        getter = (
            self.algorithm.parameterAsFileOutput
            if kind == "fileDestination"
            else self.algorithm.parameterAsOutputLayer
        )
        if kind == "sink" and not Path(address).suffix:
            raise InputError(f"The output {address} has no file extension. Add one, such as .gpkg.")
        final = getter(self.parameters, key, self.context)
        if kind == "rasterDestination" and Path(final).suffix.lower() not in (".tif", ".tiff"):
            raise InputError(f"Rasters are written as GeoTIFF. Give {final} the extension .tif.")
        if Path(final).resolve() in self._input_files():
            raise InputError(
                f"The output {final} is also an input, which would be lost. Choose another output path."
            )
        self._paths[key] = (final, self._staging.reserve(Path(final).absolute()))

    def _input_files(self) -> set[Path]:
        files = set()
        for definition in self.algorithm.parameterDefinitions():
            value = self.parameters.get(definition.name())
            if definition.type() not in ("source", "raster", "multilayer", "file"):
                continue
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, core.QgsProcessingFeatureSourceDefinition):
                    item = item.source.staticValue()
                if isinstance(item, str):
                    item = core.QgsProcessingUtils.mapLayerFromString(item, self.context, False) or item
                if isinstance(item, core.QgsMapLayer):
                    registry = core.QgsProviderRegistry.instance()
                    item = registry.decodeUri(item.providerType(), item.source()).get("path")
                if isinstance(item, str) and item:
                    files.add(Path(item.split("|")[0]).resolve())
        return files

    def _imply(self, key: str) -> None:
        """An output that another option calls for is temporary, and is loaded if the rest are."""
        if not self.wants(key):
            loads = self._announced and self.context.project()
            self.parameters[key] = (
                core.QgsProcessingOutputLayerDefinition(_TEMPORARY, self.context.project())
                if loads
                else _TEMPORARY
            )
            self._reserve(key)

    def file(self, key: str) -> Path:
        """Where to write a file output."""
        self.results[key] = self._paths[key][0]
        return self._paths[key][1]

    def raster(
        self, key: str, grid: Grid, style: Style, *, precise: bool = False, bands: Sequence[str] = ("",)
    ) -> RasterWriter:
        self._imply(key)
        self._writers[key] = RasterWriter(self.file(key), grid, precise, bands)
        self.looks[key] = Look(style.name, [("", style, None)])
        return self._writers[key]

    def on_load(self, key: str, finish: Callable[[Any], None]) -> None:
        if key in self.looks:
            self.looks[key] = replace(self.looks[key], finish=finish)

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
        columns = [column.spread(features.located, len(features)) for column in columns]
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
        fields, columns = core.QgsFields(own_fields), renamed(columns, own_fields.names())
        if fields.lookupField("fid") >= 0 and ".gpkg" in _address(self.parameters.get(key)).lower():
            rows = list(rows)
            fields = for_geopackage(fields, rows)
        for column in columns:
            fields.append(compat.make_field(column.name, column.kind))
        self._imply(key)
        parameters = {key: str(self._paths[key][1]) if key in self._paths else self.parameters[key]}
        sink, address = self.algorithm.parameterAsSink(parameters, key, self.context, fields, wkb_type, crs)
        if sink is None:
            raise InputError(f"The output {key} cannot be created. Choose another destination.")
        fill(sink, fields, rows, columns, monitor, is_csv=address.lower().endswith(".csv"))
        self.results[key] = self._paths[key][0] if key in self._paths else address
        self.looks[key] = Look(
            name, [(column.name, column.style, column.values) for column in columns if column.style]
        )
