"""Writes a vector output into a file whose other contents must be kept, as a layer or as appended rows.

Such a file cannot be written elsewhere and then swapped into place, so as much as possible is checked first.
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.files import is_among, is_same_file
from ..reading.origins import Origin
from .destinations import Destination, is_database_file
from .tables import SHAPEFILE_NAME_LENGTH
from .vector_writer import Schema, fill_sink


class WrittenLayer(NamedTuple):
    """The address from which QGIS can load a layer that has been written, and its name within the file."""

    address: str
    name: str


def check_writable(destination: Destination, inputs: list[Origin]) -> None:
    """Refuse a destination in a file that cannot be written, or one that would replace an input layer."""
    path = Path(destination.path).absolute()
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write to {path}. Choose another output path.")
    if destination.appends:
        # This raises if there is no such layer.
        _layer_to_append_to(destination)
        return
    if not path.exists():
        return

    names_in_file = [name.casefold() for name in _layer_names(destination.path)]
    replaced_name = str(destination.layer_name).casefold()
    if replaced_name not in names_in_file:
        return
    for origin in inputs:
        if replaced_name in _layers_read_by(origin, path, names_in_file):
            raise InputError(
                f"The output layer {destination.layer_name} in {path} is also an input, which would be "
                "lost. Choose another name."
            )


def _layers_read_by(origin: Origin, path: Path, names_in_file: list[str]) -> list[str]:
    """Those of the layers in the file at ``path`` that an input may read, in lower case."""
    if not is_among(path, origin.files()):
        return []
    if origin.path is not None and is_same_file(origin.path, path):
        # An address that names no layer opens the first.
        return [(origin.layer_name or names_in_file[0]).casefold()]
    # A virtual layer may read any layer of the file.
    return names_in_file


def _layer_names(path: str) -> list[str]:
    """The names of the vector layers in a file, apart from QGIS's own table of styles."""
    sublayers = core.QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)
    return [name for name in dict.fromkeys(layer.name() for layer in sublayers) if name != "layer_styles"]


def replace_layer(
    destination: Destination, features: list[Any], schema: Schema, context: Any
) -> WrittenLayer:
    """Create or replace one layer of a file, and keep the others."""
    path = Path(destination.path)
    if path.exists() and is_database_file(destination.path):
        # The old layer is lost as soon as the new one is begun, so any failure must show in a trial first.
        with tempfile.TemporaryDirectory() as folder:
            _write_layer(destination, Path(folder) / path.name, features, schema, context)
    _write_layer(destination, path, features, schema, context)
    return WrittenLayer(f"{destination.path}|layername={destination.layer_name}", str(destination.layer_name))


def _write_layer(
    destination: Destination, path: Path, features: list[Any], schema: Schema, context: Any
) -> None:
    """Write the destination's layer into the file at ``path``, which need not exist."""
    options = core.QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = core.QgsVectorFileWriter.driverForExtension(path.suffix)
    options.layerName = destination.layer_name
    options.fileEncoding = destination.options.get("fileEncoding", "UTF-8")
    if path.exists():
        options.actionOnExistingFile = core.QgsVectorFileWriter.ActionOnExistingFile.CreateOrOverwriteLayer
    writer = core.QgsVectorFileWriter.create(str(path), *schema, context.transformContext(), options)
    is_written = not writer.hasError() and writer.addFeatures(features)
    cause = writer.errorMessage().strip()
    # The writer is closed now, since a traceback would keep it open after its file has gone.
    del writer
    if not is_written:
        raise InputError(f"{destination.address} cannot be written ({cause}). Choose another destination.")


def fields_not_appended(destination: Destination, fields: Any) -> list[str]:
    """The names of the ``fields`` that an append would drop, unless the user has mapped the fields."""
    if destination.remapping.fieldMap():
        return []
    matched_names = _match_fields_by_name(_layer_to_append_to(destination), fields).values()
    return sorted(set(fields.names()) - set(matched_names))


def append_features(
    destination: Destination, features: list[Any], schema: Schema, context: Any
) -> WrittenLayer:
    """Add features to an existing layer in one call, which a GeoPackage takes whole or not at all."""
    layer = _layer_to_append_to(destination)
    declares_encoding = Path(destination.path).with_suffix(".cpg").exists()
    if "fileEncoding" in destination.options and not declares_encoding:
        layer.setProviderEncoding(destination.options["fileEncoding"])

    # The features are first converted, in memory, to the layer's fields, CRS and type of geometry.
    converted = core.QgsFeatureStore()
    sink = core.QgsRemappingProxyFeatureSink(_remapping_onto(layer, destination, schema), converted)
    expression_context = core.QgsExpressionContext(context.expressionContext())
    expression_context.setFields(schema.fields)
    sink.setExpressionContext(expression_context)
    sink.setTransformContext(context.transformContext())
    fill_sink(sink, features)

    provider = layer.dataProvider()
    is_added, _ = provider.addFeatures(converted.features(), core.QgsFeatureSink.Flag.RollBackOnErrors)
    if not is_added:
        raise InputError(
            f"The rows could not be appended to {layer.source()} ({provider.lastError()}). Check that "
            "its fields and its kind of geometry suit them."
        )
    return WrittenLayer(layer.source(), layer.name())


def _layer_to_append_to(destination: Destination) -> Any:
    """Open the layer that the destination names, or else the file's only layer, or else its namesake."""
    path = destination.path
    names = _layer_names(path)
    if destination.layer_name:
        name = destination.layer_name
        address = f"{path}|layername={name}"
    elif len(names) == 1:
        name = names[0]
        address = path
    else:
        name = Path(path).stem
        address = f"{path}|layername={name}"
    if name.casefold() not in map(str.casefold, names):
        raise InputError(
            f"{path} has no layer {name!r} to append to; it has {', '.join(names) or 'none'}. "
            "Name one, as in file.gpkg|layername=name."
        )
    # Loading a GeoPackage's default style makes QGIS 3.22 use memory that it has freed.
    options = core.QgsVectorLayer.LayerOptions(loadDefaultStyle=False)
    return core.QgsVectorLayer(address, name, "ogr", options)


def _remapping_onto(layer: Any, destination: Destination, schema: Schema) -> Any:
    """Complete the user's mapping from features of this ``schema`` to an existing layer.

    If the user mapped no fields, each goes to the field of the same name.
    """
    remapping = core.QgsRemappingSinkDefinition(destination.remapping)
    field_map = remapping.fieldMap()
    if not field_map:
        matches = _match_fields_by_name(layer, schema.fields)
        field_map = {existing: core.QgsProperty.fromField(new) for existing, new in matches.items()}
    # The layer numbers its own rows.
    primary_keys = {layer.fields().at(index).name() for index in layer.primaryKeyAttributes()}
    remapping.setFieldMap({name: rule for name, rule in field_map.items() if name not in primary_keys})
    remapping.setSourceCrs(schema.crs)
    remapping.setDestinationCrs(layer.crs())
    remapping.setDestinationWkbType(layer.wkbType())
    remapping.setDestinationFields(layer.fields())
    return remapping


def _match_fields_by_name(layer: Any, new_fields: Any) -> dict[str, str]:
    """Map each field of an existing layer to the new field of the same name, if any, ignoring case.

    In a shapefile, a field also matches the first new field whose name would be cut short to its own.
    """
    new_names = {name.casefold(): name for name in new_fields.names()}
    if layer.storageType() == "ESRI Shapefile":
        for folded, name in list(new_names.items()):
            new_names.setdefault(folded[:SHAPEFILE_NAME_LENGTH], name)
    return {
        name: new_names[name.casefold()] for name in layer.fields().names() if name.casefold() in new_names
    }
