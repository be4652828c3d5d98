"""What a destination asks for: a file to replace, a layer within a file, rows to append, or no file."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgis import core

from ...ear_plugin.errors import InputError
from .origins import Origin, evaluated
from .vector_writer import fill

TEMPORARY = "TEMPORARY_OUTPUT"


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
    """How fields map to those of the layer that is appended to."""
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
        return cls(
            address,
            given.destinationProject,
            given.destinationName,
            options,
            given.remappingDefinition() if given.useRemapping() else None,
            path,
            layer_name or (options.get("layerName") if _holds_layers(path) else None),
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
        """Appending to a file that is not there yet makes it, as the first run of a batch needs."""
        return self.remapping is not None and (not self.path or Path(self.path).exists())

    @property
    def replaces_file(self) -> bool:
        return bool(self.path) and not self.appends and self.layer_name is None

    def definition(self) -> Any:
        """For QGIS to create, and to load if asked."""
        address = self.path or self.address
        if self.layer_name:
            uri = core.QgsDataSourceUri(
                self.address.removeprefix("ogr:") if "dbname=" in self.address else ""
            )
            uri.setDatabase(self.path)
            uri.setDataSource("", self.layer_name, uri.geometryColumn() or "geom")
            address = f"ogr:{uri.uri()}"
        definition = core.QgsProcessingOutputLayerDefinition(address, self.project)
        definition.destinationName, definition.createOptions = self.name, self.options
        if self.appends:
            definition.setRemappingDefinition(self.remapping)
        return definition

    def staged(self, path: Path) -> Any:
        """The same file at another path, never to be loaded."""
        definition = core.QgsProcessingOutputLayerDefinition(str(path))
        definition.createOptions = self.options
        return definition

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
        for origin in inputs:
            if origin.path is not None and path.exists() and origin.path.samefile(path):
                own = origin.parts.get("layerName") or next(iter(_layer_names(self.path)), "")
                if own.casefold() == str(self.layer_name).casefold():
                    raise InputError(
                        f"The output layer {self.layer_name} in {path} is also an input, which would be "
                        "lost. Choose another name."
                    )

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
        return core.QgsVectorLayer(
            self.path if is_plain else f"{self.path}|layername={wanted}", wanted, "ogr"
        )

    def append(self, features: list[Any], fields: Any, crs: Any, context: Any, key: str) -> str:
        """Add them in one call, which a GeoPackage takes whole or not at all. Returns the address."""
        layer, remapping = self._existing(), core.QgsRemappingSinkDefinition(self.remapping)
        if "fileEncoding" in self.options and not Path(self.path).with_suffix(".cpg").exists():
            layer.setProviderEncoding(self.options["fileEncoding"])
        keys = {layer.fields().at(index).name() for index in layer.primaryKeyAttributes()}
        by_name = {
            name: core.QgsProperty.fromField(name)
            for name in layer.fields().names()
            if fields.lookupField(name) >= 0
        }
        # The layer numbers its own rows. Without a mapping, fields go to their namesakes.
        remapping.setFieldMap(
            {name: rule for name, rule in (remapping.fieldMap() or by_name).items() if name not in keys}
        )
        remapping.setSourceCrs(crs)
        remapping.setDestinationCrs(layer.crs())
        remapping.setDestinationWkbType(layer.wkbType())
        remapping.setDestinationFields(layer.fields())
        store, expressions = core.QgsFeatureStore(), core.QgsExpressionContext(context.expressionContext())
        expressions.setFields(fields)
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
        if self.project is not None:
            details = core.QgsProcessingContext.LayerDetails(self.name or layer.name(), self.project, key)
            context.addLayerToLoadOnCompletion(layer.source(), details)
        return layer.source()


def _holds_layers(path: str) -> bool:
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
    return path, layer_name.split("|")[0] if layer_name and _holds_layers(path) else None


def _layer_names(path: str) -> list[str]:
    found = core.QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)
    return [name for name in dict.fromkeys(layer.name() for layer in found) if name != "layer_styles"]
