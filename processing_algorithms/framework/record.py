"""What a run was given: as a table for its report, and as the Python that repeats it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from qgis import core

from ...ear_plugin.findings import figure
from ..layers.reading.origins import evaluated, layer_or_address

_LAYERS = ("source", "raster", "multilayer")
_SECRETS = re.compile(
    r"""(?i)(?:(?<![^\s:;&?])(?:password|pwd)|(?<=[?&])(?:token|api_?key))=(?:'(?:\\.|[^'])*'|[^\s&;|]*)"""
    r"|(?<=://)[^/@\s]+:[^/@\s]+@"
)
"""A report is passed on, and so must hold no credentials."""


def _without_secrets(address: str) -> str:
    """A filter is left whole, whatever its fields are called."""
    place, *subset = address.partition("|subset=")
    return "".join([_SECRETS.sub("", place), *subset])


def _is_as_on_disk(layer: Any) -> bool:
    """Whether its address alone gives the same data again."""
    provider = layer.dataProvider()
    if (
        layer.providerType() not in ("ogr", "gdal", "delimitedtext")
        or provider is None
        or layer.crs() != provider.crs()
    ):
        return False
    if isinstance(layer, core.QgsRasterLayer):
        return not any(provider.userNoDataValues(band + 1) for band in range(layer.bandCount()))
    return not layer.isModified() and layer.fields().names() == provider.fields().names()


def _layer(item: Any, context: Any) -> tuple[str, str]:
    """In words and in Python. No layer is loaded."""
    selection = item if isinstance(item, core.QgsProcessingFeatureSourceDefinition) else None
    item = layer_or_address(item, context)
    is_selected = selection is not None and selection.selectedFeaturesOnly
    if not isinstance(item, core.QgsMapLayer):
        address = _without_secrets(str(item))
        words = re.split(r"[/\\]", address.split("?")[0])[-1]
    elif is_selected or not _is_as_on_disk(item):
        words, address = item.name(), item.id()
    else:
        prefix = "delimitedtext://" * (item.providerType() == "delimitedtext")
        words, address = item.name(), prefix + _without_secrets(item.source())
    if isinstance(item, core.QgsVectorLayer) and item.subsetString():
        words += f", where {item.subsetString()}"
    # Only later versions of QGIS have a filter here.
    limit, rule = getattr(selection, "featureLimit", -1), getattr(selection, "filterExpression", "")
    count = f" {item.selectedFeatureCount():,}" if isinstance(item, core.QgsVectorLayer) else ""
    limits = [
        *[(f"the{count} selected features", "selectedFeaturesOnly=True")] * is_selected,
        *[(f"the first {limit:,}", f"featureLimit={limit}")] * (limit >= 0),
        *[(f"where {rule}", f"filterExpression={rule!r}")] * bool(rule),
    ]
    words, code = (", ".join(parts) for parts in zip((words, repr(address)), *limits))
    return words, f"QgsProcessingFeatureSourceDefinition({code})" if limits else code


def _setting(definition: Any, value: Any, context: Any) -> tuple[str, str]:
    kind, many = definition.type(), isinstance(value, (list, tuple))
    items = list(value) if many else [value]
    if kind in _LAYERS:
        names, codes = zip(*(_layer(item, context) for item in items))
        return ", ".join(names), f"[{', '.join(codes)}]" if many else codes[0]
    read = core.QgsProcessingParameters
    if kind == "enum":
        chosen = (
            read.parameterAsEnums(definition, value, context)
            if definition.allowMultiple()
            else [read.parameterAsEnum(definition, value, context)]
        )
        return ", ".join(definition.options()[index] for index in chosen), repr(
            chosen if definition.allowMultiple() else chosen[0]
        )
    if kind == "boolean":
        is_on = read.parameterAsBoolean(definition, value, context)
        return "Yes" if is_on else "No", repr(is_on)
    if kind == "extent" and not isinstance(value, str):
        code = definition.valueAsPythonString(value, context)
        return code.strip("'"), code
    plain = [item if isinstance(item, (int, float)) else str(item) for item in items]
    words = [item if isinstance(item, str) else figure(item, 12) for item in plain]
    return ", ".join(words), repr(plain if many else plain[0])


@dataclass(frozen=True)
class RunRecord:
    """``settings`` has a label and its value for each parameter that has one."""

    settings: list[tuple[str, str]]
    arguments: dict[str, str]

    @classmethod
    def take(cls, algorithm: Any, parameters: dict[str, Any], context: Any) -> RunRecord:
        """On the thread that owns the layers. Defaults are spelt out, as a later release may have others."""
        settings, arguments = [], {}
        for definition in algorithm.parameterDefinitions():
            value = evaluated(parameters.get(definition.name()), context)
            value = value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value
            value = evaluated(definition.defaultValue(), context) if value is None else value
            if not (
                definition.isDestination()
                or value is None
                or (isinstance(value, (str, list, tuple)) and not value)
            ):
                words, arguments[definition.name()] = _setting(definition, value, context)
                settings.append((definition.description(), words))
        return cls(settings, arguments)

    def call(self, algorithm: str, outputs: list[str]) -> str:
        """Its outputs are temporary, so that repeating a run replaces nothing."""
        arguments = {**self.arguments, **dict.fromkeys(outputs, repr("TEMPORARY_OUTPUT"))}
        lines = [f"    {key!r}: {code}," for key, code in arguments.items()]
        return "\n".join([f"processing.run({algorithm!r}, {{", *lines, "})"])
