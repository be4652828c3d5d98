"""What a destination asks for: a file to replace, a layer within a file, rows to append, or no file."""

from __future__ import annotations

import os
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.files import is_among, is_same_file
from ..reading.origins import Origin, evaluated
from .vector_writer import Schema, fill

TEMPORARY = "TEMPORARY_OUTPUT"
_ONE_LAYER = (".shp", ".dbf", ".csv", ".geojson", ".json", ".fgb", ".tab", ".mif")


@dataclass(frozen=True, eq=False)
class Destination:
    """``address`` is as given, with any expression worked out; it is empty for an output that is skipped."""

    address: str
    project: Any = None
    """The project to load it into."""
    name: str = ""
    """The layer's name there, as a model gives one."""
    options: dict[str, Any] = field(default_factory=dict)
    remapping: Any = None
    """How fields map to those of the layer that is appended to; None unless there is one."""
    path: str = ""
    """The file of a vector output, if it has one."""
    layer_name: str | None = None

    @classmethod
    def read(cls, value: Any, kind: str, context: Any) -> Destination:
        given = evaluated(value, context)
        if not isinstance(given, core.QgsProcessingOutputLayerDefinition):
            given = core.QgsProcessingOutputLayerDefinition(str(given or ""))
        address = str(evaluated(given.sink, context) or "")
        expression = value if isinstance(value, core.QgsProperty) else given.sink
        if not address and expression.expressionString():
            raise InputError(
                f"The output's expression {expression.expressionString()} gives no path. Correct it."
            )
        path, layer_name = _file_and_layer(address) if kind == "sink" else ("", None)
        options = dict(given.createOptions)
        # Appending to a file that is not there yet makes it, as the first run of a batch needs.
        appends = given.useRemapping() and (not path or Path(path).exists())
        return cls(
            address,
            given.destinationProject,
            given.destinationName,
            options,
            given.remappingDefinition() if appends else None,
            path,
            layer_name or (options.get("layerName") if _is_database(path) else None),
        )

    @property
    def is_named(self) -> bool:
        return bool(self.name)

    @property
    def is_csv(self) -> bool:
        return self.path.lower().endswith(".csv")

    @property
    def is_in_memory(self) -> bool:
        return self.address == TEMPORARY or self.address.startswith("memory:")

    @property
    def appends(self) -> bool:
        return self.remapping is not None

    @property
    def replaces_file(self) -> bool:
        return bool(self.path) and not self.appends and self.layer_name is None

    def definition(self) -> Any:
        """For QGIS to create, and to load if asked."""
        definition = core.QgsProcessingOutputLayerDefinition(self.path or self.address, self.project)
        definition.destinationName, definition.createOptions = self.name, self.options
        if self.appends:
            definition.setRemappingDefinition(self.remapping)
        return definition

    def staged(self, path: Path) -> Any:
        """The same file at another path, never to be loaded."""
        definition = core.QgsProcessingOutputLayerDefinition(str(path))
        definition.createOptions = self.options
        return definition

    def clashes_with(self, other: Destination) -> bool:
        """Whether writing either would undo the other."""
        if not (self.path and other.path) or not is_same_file(Path(self.path), Path(other.path)):
            return False
        same_layer = str(self.layer_name).casefold() == str(other.layer_name).casefold()
        return (
            self.replaces_file or other.replaces_file or (same_layer and not (self.appends and other.appends))
        )

    def check(self, inputs: list[Origin]) -> None:
        """Refuse now a layer within a file that could not be written, or that an input would be lost to."""
        if not self.path:
            return
        path = Path(self.path).absolute()
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"Cannot write to {path}. Choose another output path.")
        if self.appends:
            self._existing()
            return
        names = [name.casefold() for name in _layer_names(self.path)] if path.exists() else []
        replaced = str(self.layer_name).casefold()
        if replaced not in names:
            return
        for origin in inputs:
            if not is_among(path, origin.files()):
                continue
            if origin.path is not None and is_same_file(origin.path, path):
                read = [(origin.parts.get("layerName") or names[0]).casefold()]
            else:
                # A virtual layer may read any layer of the file.
                read = names
            if replaced in read:
                raise InputError(
                    f"The output layer {self.layer_name} in {path} is also an input, which would be "
                    "lost. Choose another name."
                )

    def write_layer(self, features: list[Any], schema: Schema, context: Any, key: str) -> str:
        """Replace one layer of the file, and keep the others. Returns its address."""
        if Path(self.path).exists() and _is_database(self.path):
            # The old layer goes as the new one is begun, so whatever would fail must do so on a trial first.
            with tempfile.TemporaryDirectory() as folder:
                self._write(Path(folder) / Path(self.path).name, features, schema, context)
        self._write(Path(self.path), features, schema, context)
        return self._announced(f"{self.path}|layername={self.layer_name}", str(self.layer_name), context, key)

    def _write(self, path: Path, features: list[Any], schema: Schema, context: Any) -> None:
        files, options = core.QgsVectorFileWriter, core.QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerName = files.driverForExtension(path.suffix), self.layer_name
        options.fileEncoding = self.options.get("fileEncoding", "UTF-8")
        if path.exists():
            options.actionOnExistingFile = files.ActionOnExistingFile.CreateOrOverwriteLayer
        writer = files.create(str(path), *schema, context.transformContext(), options)
        is_written = not writer.hasError() and writer.addFeatures(features)
        cause = writer.errorMessage().strip()
        # Closed now: a traceback would keep it open after the file has gone.
        del writer
        if not is_written:
            raise InputError(f"{self.address} cannot be written ({cause}). Choose another destination.")

    def _announced(self, address: str, name: str, context: Any, key: str) -> str:
        if self.project is not None:
            details = core.QgsProcessingContext.LayerDetails(self.name or name, self.project, key)
            context.addLayerToLoadOnCompletion(address, details)
        return address

    def homeless(self, fields: Any) -> list[str]:
        """The fields that an append with no mapping would drop."""
        if self.remapping.fieldMap():
            return []
        return sorted(set(fields.names()) - set(_namesakes(self._existing(), fields).values()))

    def _existing(self) -> Any:
        """The layer to append to: the one named, else the file's namesake, else its only one."""
        names = _layer_names(self.path)
        wanted = self.layer_name or (names[0] if len(names) == 1 else Path(self.path).stem)
        if wanted.casefold() not in map(str.casefold, names):
            raise InputError(
                f"{self.path} has no layer {wanted!r} to append to; it has {', '.join(names) or 'none'}. "
                "Name one, as in file.gpkg|layername=name."
            )
        is_plain = len(names) == 1 and not self.layer_name
        address = self.path if is_plain else f"{self.path}|layername={wanted}"
        # Loading a GeoPackage's default style makes QGIS 3.22 use memory that it has freed.
        options = core.QgsVectorLayer.LayerOptions(loadDefaultStyle=False)
        return core.QgsVectorLayer(address, wanted, "ogr", options)

    def append(self, features: list[Any], schema: Schema, context: Any, key: str) -> str:
        """Add them in one call, which a GeoPackage takes whole or not at all. Returns the address."""
        layer, remapping = self._existing(), core.QgsRemappingSinkDefinition(self.remapping)
        if "fileEncoding" in self.options and not Path(self.path).with_suffix(".cpg").exists():
            layer.setProviderEncoding(self.options["fileEncoding"])
        keys = {layer.fields().at(index).name() for index in layer.primaryKeyAttributes()}
        by_name = {
            old: core.QgsProperty.fromField(new) for old, new in _namesakes(layer, schema.fields).items()
        }
        # The layer numbers its own rows. Without a mapping, fields go to their namesakes.
        remapping.setFieldMap(
            {name: rule for name, rule in (remapping.fieldMap() or by_name).items() if name not in keys}
        )
        remapping.setSourceCrs(schema.crs)
        remapping.setDestinationCrs(layer.crs())
        remapping.setDestinationWkbType(layer.wkbType())
        remapping.setDestinationFields(layer.fields())
        store, expressions = core.QgsFeatureStore(), core.QgsExpressionContext(context.expressionContext())
        expressions.setFields(schema.fields)
        sink = core.QgsRemappingProxyFeatureSink(remapping, store)
        sink.setExpressionContext(expressions)
        sink.setTransformContext(context.transformContext())
        fill(sink, features)
        provider = layer.dataProvider()
        if not provider.addFeatures(store.features(), core.QgsFeatureSink.Flag.RollBackOnErrors)[0]:
            raise InputError(
                f"The rows could not be appended to {layer.source()} ({provider.lastError()}). Check that "
                "its fields and its kind of geometry suit them."
            )
        return self._announced(layer.source(), layer.name(), context, key)


def _namesakes(layer: Any, fields: Any) -> dict[str, str]:
    """For fields of an existing layer, the new ones of the same name, or cut short by a shapefile."""
    new = {name.casefold(): name for name in fields.names()}
    if layer.storageType() == "ESRI Shapefile":
        new = {**{name[:10]: new[name] for name in reversed(new)}, **new}
    return {old: new[old.casefold()] for old in layer.fields().names() if old.casefold() in new}


def _is_database(path: str) -> bool:
    return path.lower().endswith((".gpkg", ".sqlite"))


def _file_and_layer(address: str) -> tuple[str, str | None]:
    """Memory layers and database tables have no file. Their provider's name comes before a colon."""
    prefix = re.match(r"(\w{2,}):(//)?", address)
    if address == TEMPORARY or (prefix and prefix[1] != "ogr"):
        return "", None
    path, _, layer_name = address[prefix.end() if prefix else 0 :].partition("|layername=")
    if prefix:
        # In this form QGIS adds a layer to the file, and keeps the others.
        uri = core.QgsDataSourceUri(path)
        path, layer_name = (uri.database(), uri.table()) if uri.database() else (path, layer_name)
        layer_name = layer_name or Path(path).stem
    return path, layer_name.split("|")[0] if layer_name and not path.lower().endswith(_ONE_LAYER) else None


def _layer_names(path: str) -> list[str]:
    found = core.QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)
    return [name for name in dict.fromkeys(layer.name() for layer in found) if name != "layer_styles"]
