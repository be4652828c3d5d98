"""Where a run's inputs come from: their addresses, the files behind them, and why one will not open."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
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
_INPUT_KINDS = ("source", "raster", "multilayer", "file")


@dataclass(frozen=True)
class Origin:
    """A layer's provider and address, which any thread may use. A plain file has the provider of its kind."""

    provider: str
    address: str
    others: tuple[Origin, ...] = ()
    """The layers that a virtual layer or a join draws on."""

    @property
    def parts(self) -> dict[str, Any]:
        return core.QgsProviderRegistry.instance().decodeUri(self.provider, self.address)

    @property
    def path(self) -> Path | None:
        """The file, if it is one."""
        name = self.parts.get("path") or self.address.split("|")[0]
        with suppress(OSError, ValueError):
            if Path(name).is_file():
                return Path(name)
        return None

    def files(self) -> set[Path]:
        """With those of a shapefile and, to any depth, the sources of a virtual layer (VRT)."""
        found: set[str] = {str(self.path)} if self.path else set()
        pending = [self.address] if self.provider == "gdal" else [name for name in found if _has_parts(name)]
        while pending:
            dataset = open_raster(pending.pop(), gdal.OF_RASTER | gdal.OF_VECTOR)
            listed = set(dataset.GetFileList() or []) - found if dataset is not None else set()
            found |= listed
            pending += filter(_has_parts, listed)
        return {Path(name) for name in found}.union(*(other.files() for other in self.others))

    def why_unreadable(self) -> str:
        """Advice where the file shows a known fault; otherwise nothing."""
        if self.provider == "gdal":
            return variables_advice(self.address)
        with suppress(OSError):
            if self.path is not None and self.provider != "file" and "utf-16" not in self.address.lower():
                with self.path.open("rb") as file:
                    return UTF16_ADVICE if file.read(2) in (b"\xff\xfe", b"\xfe\xff") else ""
        return ""


def _has_parts(name: str) -> bool:
    return name.lower().endswith((".vrt", ".shp", ".tab"))


def evaluated(value: Any, context: Any) -> Any:
    """A parameter's value, with any expression worked out."""
    return compat.plain(
        value.value(context.expressionContext())[0] if isinstance(value, core.QgsProperty) else value
    )


def find_origins(algorithm: Any, parameters: dict[str, Any], context: Any) -> dict[str, list[Origin]]:
    """For every input that is a layer or a file, by key. No layer is loaded."""
    origins = {}
    for definition in algorithm.parameterDefinitions():
        if definition.type() in _INPUT_KINDS:
            value = evaluated(parameters.get(definition.name()), context)
            found = (
                _origin(item, definition.type(), context)
                for item in (value if isinstance(value, list) else [value])
            )
            origins[definition.name()] = [origin for origin in found if origin is not None]
    return origins


def layer_or_address(item: Any, context: Any) -> Any:
    """The open layer that a parameter's value stands for, or else its address. No layer is loaded."""
    if isinstance(item, (core.QgsProcessingFeatureSourceDefinition, core.QgsProcessingOutputLayerDefinition)):
        item = item.source if isinstance(item, core.QgsProcessingFeatureSourceDefinition) else item.sink
    item = evaluated(item, context)
    if isinstance(item, str) and item:
        return core.QgsProcessingUtils.mapLayerFromString(item, context, False) or item
    return item


def _origin(item: Any, kind: str, context: Any) -> Origin | None:
    item = item if kind == "file" else layer_or_address(item, context)
    if isinstance(item, core.QgsMapLayer):
        ids = [one.layerId() for one in item.dependencies()]
        ids += [join.joinLayerId() for join in getattr(item, "vectorJoins", list)()]
        others = filter(
            None, (core.QgsProcessingUtils.mapLayerFromString(one, context, False) for one in ids)
        )
        return Origin(
            item.providerType(), item.source(), tuple(Origin(x.providerType(), x.source()) for x in others)
        )
    if not isinstance(item, str) or not item:
        return None
    provider, _, address = item.partition("://")
    if address and provider in core.QgsProviderRegistry.instance().providerList():
        return Origin(provider, address)
    return Origin({"source": "ogr", "file": "file"}.get(kind, "gdal"), item)


def open_raster(address: str, kinds: int = gdal.OF_RASTER) -> Any:
    """A GDAL dataset, or None. QGIS appends open options to the name, as in a.tif|option:OVERVIEW_LEVEL=0."""
    name, *options = address.split("|option:")
    try:
        return gdal.OpenEx(name, kinds, open_options=options)
    except RuntimeError:
        return None


def variables_advice(address: str) -> str:
    """For a NetCDF or HDF file of several variables, how to choose one; otherwise nothing."""
    dataset = open_raster(address)
    if dataset is None or dataset.RasterCount or not dataset.GetSubDatasets():
        return ""
    names = [name for name, _ in dataset.GetSubDatasets()]
    return (
        f"{Path(address).name} holds several variables: {listing([name.split(':')[-1] for name in names])}. "
        f"Add the one that you want to the project or, in a script, give QgsRasterLayer('{names[0]}')."
    )
