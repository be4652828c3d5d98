"""Where a run's inputs come from: their addresses, the files behind them, and why one will not open."""

from __future__ import annotations

import codecs
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis import core

from ....ear_plugin.findings import listing
from ... import compat

UTF16_ADVICE = (
    "The file is in the UTF-16 encoding. Add it as a delimited text layer with that encoding, or save it as "
    "UTF-8."
)
_DEFAULT_PROVIDERS = {"source": "ogr", "raster": "gdal", "multilayer": "gdal", "file": "file"}
"""The types of parameter that are inputs, each with the provider that a bare path is taken to have."""


@dataclass(frozen=True)
class Origin:
    """The data provider and the address of a layer. Unlike the layer itself, any thread may use them.

    A file that is not a layer, such as a weights file, has the provider "file".
    """

    provider: str
    address: str
    dependencies: tuple[Origin, ...] = ()
    """The layers that a virtual layer or a join draws on."""

    @classmethod
    def of(cls, layer: Any) -> Origin:
        """The origin of an open layer, without its dependencies."""
        return cls(layer.providerType(), layer.source())

    def _decoded_address(self) -> dict[str, Any]:
        return core.QgsProviderRegistry.instance().decodeUri(self.provider, self.address)

    @property
    def layer_name(self) -> str | None:
        """The layer within a file of several, such as a GeoPackage, if the address names one."""
        return self._decoded_address().get("layerName")

    @property
    def path(self) -> Path | None:
        """The file that the address refers to, or None if it is not an existing file."""
        name = self._decoded_address().get("path") or self.address.split("|")[0]
        with suppress(OSError, ValueError):
            if Path(name).is_file():
                return Path(name)
        return None

    def files(self) -> set[Path]:
        """Every file that the layer reads.

        That includes the parts of a shapefile, the sources of a VRT to any depth, and the files of the
        layer's dependencies.
        """
        path = self.path
        names = {str(path)} if path else set()
        to_open = list(filter(_refers_to_other_files, names))
        if self.provider == "gdal":
            # Any raster may have companion files.
            to_open = [self.address]
        while to_open:
            dataset = open_dataset(to_open.pop(), gdal.OF_RASTER | gdal.OF_VECTOR)
            if dataset is not None:
                new_names = set(dataset.GetFileList() or []) - names
                names |= new_names
                to_open += filter(_refers_to_other_files, new_names)

        files = {Path(name) for name in names}
        for dependency in self.dependencies:
            files |= dependency.files()
        return files

    def why_unreadable(self) -> str:
        """Advice for the user if a known fault keeps the file from being read. It is empty otherwise."""
        if self.provider == "gdal":
            return variables_advice(self.address)
        path = self.path
        if path is None or self.provider == "file" or "utf-16" in self.address.lower():
            return ""
        with suppress(OSError), path.open("rb") as file:
            if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
                return UTF16_ADVICE
        return ""


def _refers_to_other_files(name: str) -> bool:
    return name.lower().endswith((".vrt", ".shp", ".tab"))


def evaluate_parameter(value: Any, context: Any) -> Any:
    """A parameter's value as a plain Python value. If it is a QGIS expression, that is evaluated."""
    if isinstance(value, core.QgsProperty):
        value, _ = value.value(context.expressionContext())
    return compat.plain(value)


def find_origins(algorithm: Any, parameters: dict[str, Any], context: Any) -> dict[str, list[Origin]]:
    """Find the origins of every input that is a layer or a file, by its key, without loading any layer."""
    origins_by_key = {}
    for definition in algorithm.parameterDefinitions():
        if definition.type() not in _DEFAULT_PROVIDERS:
            continue
        value = evaluate_parameter(parameters.get(definition.name()), context)
        items = value if isinstance(value, list) else [value]
        origins = [_origin_of_input(item, definition.type(), context) for item in items]
        origins_by_key[definition.name()] = [origin for origin in origins if origin is not None]
    return origins_by_key


def layer_or_address(item: Any, context: Any) -> Any:
    """The open layer that a parameter's value stands for, or else its address. No layer is loaded."""
    if isinstance(item, core.QgsProcessingFeatureSourceDefinition):
        item = item.source
    elif isinstance(item, core.QgsProcessingOutputLayerDefinition):
        item = item.sink
    item = evaluate_parameter(item, context)
    if isinstance(item, str) and item:
        return _already_open_layer(item, context) or item
    return item


def _already_open_layer(id_or_address: str, context: Any) -> Any:
    return core.QgsProcessingUtils.mapLayerFromString(id_or_address, context, False)


def _origin_of_input(item: Any, parameter_type: str, context: Any) -> Origin | None:
    """The origin of one layer or file that a parameter holds, or None if it holds nothing."""
    if parameter_type != "file":
        item = layer_or_address(item, context)
    if isinstance(item, core.QgsMapLayer):
        return replace(Origin.of(item), dependencies=_dependencies_of(item, context))
    if not isinstance(item, str) or not item:
        return None
    # An address may name its own provider, as in delimitedtext://….
    provider, _, address = item.partition("://")
    if address and provider in core.QgsProviderRegistry.instance().providerList():
        return Origin(provider, address)
    return Origin(_DEFAULT_PROVIDERS[parameter_type], item)


def _dependencies_of(layer: Any, context: Any) -> tuple[Origin, ...]:
    """The origins of the open layers that this one depends on or is joined to."""
    layer_ids = [dependency.layerId() for dependency in layer.dependencies()]
    if hasattr(layer, "vectorJoins"):
        layer_ids += [join.joinLayerId() for join in layer.vectorJoins()]
    others = [_already_open_layer(layer_id, context) for layer_id in layer_ids]
    return tuple(Origin.of(other) for other in others if other)


def open_dataset(address: str, kinds: int = gdal.OF_RASTER) -> Any:
    """Open a GDAL dataset of the given ``kinds``, or return None if it cannot be opened.

    The address may carry open options, as QGIS writes them: a.tif|option:OVERVIEW_LEVEL=0.
    """
    name, *options = address.split("|option:")
    try:
        return gdal.OpenEx(name, kinds, open_options=options)
    except RuntimeError:
        return None


def variables_advice(address: str) -> str:
    """Advice on choosing a variable if this is a NetCDF or HDF file of several. It is empty otherwise."""
    dataset = open_dataset(address)
    if dataset is None or dataset.RasterCount or not dataset.GetSubDatasets():
        return ""
    subdatasets = [subdataset for subdataset, _ in dataset.GetSubDatasets()]
    variables = [subdataset.split(":")[-1] for subdataset in subdatasets]
    return (
        f"{Path(address).name} holds several variables: {listing(variables)}. Add the one that you want to "
        f"the project or, in a script, give QgsRasterLayer('{subdatasets[0]}')."
    )
