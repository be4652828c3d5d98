"""Where an output is to go: a file to replace, a layer within a file, rows to append, or no file at all."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgis import core

from ....ear_plugin.errors import InputError
from ....ear_plugin.files import is_same_file
from ..reading.origins import evaluate_parameter

TEMPORARY = "TEMPORARY_OUTPUT"
"""The address by which Processing asks for a temporary file or a memory layer."""
_SINGLE_LAYER_FORMATS = (".shp", ".dbf", ".csv", ".geojson", ".json", ".fgb", ".tab", ".mif")


@dataclass(frozen=True, eq=False)
class Destination:
    """The value of one output parameter, taken apart."""

    address: str
    """The address as it was given, with any expression evaluated. It is empty if the output is skipped."""
    project: Any = None
    """The project to load the output into, if any."""
    name: str = ""
    """The layer's name in that project, if a Processing model gives it one."""
    options: dict[str, Any] = field(default_factory=dict)
    """QGIS's options for creating the output, such as its encoding."""
    remapping: Any = None
    """How the fields map to those of the layer that is appended to. It is None unless rows are appended."""
    path: str = ""
    """The file of a vector output, if it has one."""
    layer_name: str | None = None
    """The layer within that file, if the file's other layers are to be kept."""

    @classmethod
    def read(cls, value: Any, parameter_type: str, context: Any) -> Destination:
        """Interpret a parameter's value, which may be text, an expression or a QGIS output definition."""
        definition = evaluate_parameter(value, context)
        if not isinstance(definition, core.QgsProcessingOutputLayerDefinition):
            definition = core.QgsProcessingOutputLayerDefinition(str(definition or ""))
        address = str(evaluate_parameter(definition.sink, context) or "")
        expression = value if isinstance(value, core.QgsProperty) else definition.sink
        if not address and expression.expressionString():
            raise InputError(
                f"The output's expression {expression.expressionString()} gives no path. Correct it."
            )

        is_vector = parameter_type == "sink"
        path, layer_name = _file_and_layer(address) if is_vector else ("", None)
        options = dict(definition.createOptions)
        if not layer_name:
            layer_name = options.get("layerName") if is_database_file(path) else None
        # Appending to a file that is not there yet creates it, as the first run of a batch needs.
        appends = definition.useRemapping() and (not path or Path(path).exists())
        return cls(
            address,
            project=definition.destinationProject,
            name=definition.destinationName,
            options=options,
            remapping=definition.remappingDefinition() if appends else None,
            path=path,
            layer_name=layer_name,
        )

    @property
    def is_named(self) -> bool:
        """Whether a Processing model has named the layer."""
        return bool(self.name)

    @property
    def is_loaded_directly(self) -> bool:
        """Whether the output will be loaded into a project under our own name for it, and not a model's."""
        return self.project is not None and not self.is_named

    @property
    def is_csv(self) -> bool:
        return self.path.lower().endswith(".csv")

    @property
    def is_in_memory(self) -> bool:
        """Whether a vector output is a memory layer."""
        return self.address == TEMPORARY or self.address.startswith("memory:")

    @property
    def appends(self) -> bool:
        """Whether the rows are added to an existing layer."""
        return self.remapping is not None

    @property
    def replaces_file(self) -> bool:
        """Whether a vector output takes a whole file for itself."""
        return bool(self.path) and not self.appends and self.layer_name is None

    def definition(self) -> Any:
        """The QGIS definition by which Processing creates the output, and loads it if that was asked for."""
        definition = core.QgsProcessingOutputLayerDefinition(self.path or self.address, self.project)
        definition.destinationName = self.name
        definition.createOptions = self.options
        if self.appends:
            definition.setRemappingDefinition(self.remapping)
        return definition

    def staged_definition(self, path: Path) -> Any:
        """The QGIS definition of the same file at a temporary ``path``, from which it is never loaded."""
        definition = core.QgsProcessingOutputLayerDefinition(str(path))
        definition.createOptions = self.options
        return definition

    def clashes_with(self, other: Destination) -> bool:
        """Whether writing either of two vector outputs would undo the other."""
        if not (self.path and other.path) or not is_same_file(Path(self.path), Path(other.path)):
            return False
        if self.replaces_file or other.replaces_file:
            return True
        is_same_layer = str(self.layer_name).casefold() == str(other.layer_name).casefold()
        return is_same_layer and not (self.appends and other.appends)


def is_database_file(path: str) -> bool:
    """Whether the path is that of a GeoPackage or an SQLite file."""
    return path.lower().endswith((".gpkg", ".sqlite"))


def _file_and_layer(address: str) -> tuple[str, str | None]:
    """Split a vector output's address into its file and the layer within that file, if it names one.

    The forms are a.gpkg, a.gpkg|layername=b and ogr:dbname='a.gpkg' table="b". Any other provider's name
    before a colon means a memory layer or a table on a server, for which the path is empty.
    """
    # A provider's name has at least two letters, which tells it from a Windows drive.
    provider = re.match(r"(\w{2,}):(//)?", address)
    if address == TEMPORARY or (provider and provider[1] != "ogr"):
        return "", None
    if provider:
        address = address[provider.end() :]
    path, _, layer_name = address.partition("|layername=")

    if provider:
        # In this form QGIS always adds a layer to the file, and keeps the others.
        uri = core.QgsDataSourceUri(path)
        if uri.database():
            path = uri.database()
            layer_name = uri.table()
        layer_name = layer_name or Path(path).stem
    if not layer_name or path.lower().endswith(_SINGLE_LAYER_FORMATS):
        return path, None
    return path, layer_name.split("|")[0]
