"""What a run was given: as a table for its report, and as the Python that repeats it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qgis import core

from ...ear_plugin.findings import figure
from ..layers.reading.origins import evaluate_parameter, layer_or_address

_LAYER_TYPES = ("source", "raster", "multilayer")
_FILE_PROVIDERS = ("ogr", "gdal", "delimitedtext")
_SECRETS = re.compile(
    r"""(?i)(?:(?<![^\s:;&?])(?:password|pwd)|(?<=[?&])(?:token|api_?key))=(?:'(?:\\.|[^'])*'|[^\s&;|]*)"""
    r"|(?<=://)[^/@\s]+:[^/@\s]+@"
)
"""A password in a connection string, a token or key in a URL's query, or the user:password@ of a URL."""


@dataclass(frozen=True)
class RunRecord:
    """The value of every input parameter that has one.

    Defaults are spelt out, because a later release may have others.
    """

    settings: list[tuple[str, str]]
    """The label of each parameter, and its value in words."""
    arguments: dict[str, str]
    """The value of each parameter as Python source, by its key."""

    @classmethod
    def take(cls, algorithm: Any, parameters: dict[str, Any], context: Any) -> RunRecord:
        """Record the ``parameters`` of a run. This must be called on the thread that owns the layers."""
        settings = []
        arguments = {}
        for definition in algorithm.parameterDefinitions():
            value = _value_or_default(definition, parameters, context)
            is_empty = value is None or (isinstance(value, (str, list, tuple)) and not value)
            if is_empty or definition.isDestination():
                continue
            description = _describe_value(definition, value, context)
            settings.append((definition.description(), description.words))
            arguments[definition.name()] = description.code
        return cls(settings, arguments)

    def python_call(self, algorithm_id: str, output_keys: list[str]) -> str:
        """The call that repeats the run. Its outputs are temporary, so that it replaces nothing."""
        arguments = dict(self.arguments)
        for key in output_keys:
            arguments[key] = repr("TEMPORARY_OUTPUT")
        lines = [f"    {key!r}: {code}," for key, code in arguments.items()]
        return "\n".join([f"processing.run({algorithm_id!r}, {{", *lines, "})"])


class _ValueDescription(NamedTuple):
    """A value in words for the report's table, and as Python source."""

    words: str
    code: str


def _value_or_default(definition: Any, parameters: dict[str, Any], context: Any) -> Any:
    """The value of a parameter, with any expression evaluated and NumPy's types made plain."""
    value = evaluate_parameter(parameters.get(definition.name()), context)
    if isinstance(value, (np.generic, np.ndarray)):
        value = value.tolist()
    if value is None:
        return evaluate_parameter(definition.defaultValue(), context)
    return value


def _describe_value(definition: Any, value: Any, context: Any) -> _ValueDescription:
    """Describe the value of a parameter of any type."""
    parameter_type = definition.type()
    if parameter_type == "enum":
        return _describe_choice(definition, value, context)
    if parameter_type == "boolean":
        is_on = core.QgsProcessingParameters.parameterAsBoolean(definition, value, context)
        return _ValueDescription("Yes" if is_on else "No", repr(is_on))
    if parameter_type == "extent" and not isinstance(value, str):
        code = definition.valueAsPythonString(value, context)
        return _ValueDescription(code.strip("'"), code)

    def describe(item: Any) -> _ValueDescription:
        if parameter_type in _LAYER_TYPES:
            return _describe_layer(item, context)
        if isinstance(item, (int, float)):
            return _ValueDescription(figure(item, 12), repr(item))
        return _ValueDescription(str(item), repr(str(item)))

    if not isinstance(value, (list, tuple)):
        return describe(value)
    items = _joined([describe(item) for item in value])
    return _ValueDescription(items.words, f"[{items.code}]")


def _joined(descriptions: list[_ValueDescription]) -> _ValueDescription:
    words = ", ".join(description.words for description in descriptions)
    code = ", ".join(description.code for description in descriptions)
    return _ValueDescription(words, code)


def _describe_choice(definition: Any, value: Any, context: Any) -> _ValueDescription:
    """Describe the chosen options: by their labels in words, and by their positions in Python."""
    labels = definition.options()
    if definition.allowMultiple():
        indices = core.QgsProcessingParameters.parameterAsEnums(definition, value, context)
        return _ValueDescription(", ".join(labels[index] for index in indices), repr(indices))
    index = core.QgsProcessingParameters.parameterAsEnum(definition, value, context)
    return _ValueDescription(labels[index], repr(index))


def _describe_layer(value: Any, context: Any) -> _ValueDescription:
    """Describe a layer and any restriction to some of its features, without loading it."""
    source_definition = value if isinstance(value, core.QgsProcessingFeatureSourceDefinition) else None
    is_selection = source_definition is not None and source_definition.selectedFeaturesOnly
    layer_or_path = layer_or_address(value, context)
    whole_layer = _describe_whole_layer(layer_or_path, is_selection)

    restrictions = []
    if is_selection:
        words = "the selected features"
        if isinstance(layer_or_path, core.QgsVectorLayer):
            words = f"the {layer_or_path.selectedFeatureCount():,} selected features"
        restrictions.append(_ValueDescription(words, "selectedFeaturesOnly=True"))
    feature_limit = getattr(source_definition, "featureLimit", -1)
    if feature_limit >= 0:
        restrictions.append(
            _ValueDescription(f"the first {feature_limit:,}", f"featureLimit={feature_limit}")
        )
    # Only later versions of QGIS have a filter here.
    expression = getattr(source_definition, "filterExpression", "")
    if expression:
        restrictions.append(_ValueDescription(f"where {expression}", f"filterExpression={expression!r}"))

    if not restrictions:
        return whole_layer
    restricted = _joined([whole_layer, *restrictions])
    return _ValueDescription(restricted.words, f"QgsProcessingFeatureSourceDefinition({restricted.code})")


def _describe_whole_layer(layer: Any, is_selection: bool) -> _ValueDescription:
    """Describe an open layer, or the address of one that is not open.

    The Python gives an open layer by its address if that is enough to get the same data, and else by its id.
    """
    if not isinstance(layer, core.QgsMapLayer):
        address = _without_secrets(str(layer))
        path = address.split("?")[0]
        file_name = re.split(r"[/\\]", path)[-1]
        return _ValueDescription(file_name, repr(address))

    if is_selection or not _is_as_on_disk(layer):
        address = layer.id()
    elif layer.providerType() == "delimitedtext":
        address = "delimitedtext://" + _without_secrets(layer.source())
    else:
        address = _without_secrets(layer.source())
    words = layer.name()
    if isinstance(layer, core.QgsVectorLayer) and layer.subsetString():
        words += f", where {layer.subsetString()}"
    return _ValueDescription(words, repr(address))


def _is_as_on_disk(layer: Any) -> bool:
    """Whether a layer is a file to which the project adds no CRS, NoData values, edits or fields."""
    provider = layer.dataProvider()
    if layer.providerType() not in _FILE_PROVIDERS or provider is None:
        return False
    if layer.crs() != provider.crs():
        return False
    if isinstance(layer, core.QgsRasterLayer):
        return not any(provider.userNoDataValues(band + 1) for band in range(layer.bandCount()))
    return not layer.isModified() and layer.fields().names() == provider.fields().names()


def _without_secrets(address: str) -> str:
    """Remove any credentials from a layer's address, because reports are passed on.

    A filter is left whole, whatever its fields are called.
    """
    location, separator, subset = address.partition("|subset=")
    return _SECRETS.sub("", location) + separator + subset
