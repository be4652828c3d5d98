"""Short ways to declare Processing parameters, each with its help."""

from __future__ import annotations

from typing import Any

from qgis import core

from ...ear_plugin.catalogue import Catalogue
from .. import compat
from ..compat import tr


def _helped(definition: Any, text: str) -> Any:
    definition.setHelp(tr(text))
    return definition


def advanced(*definitions: Any) -> tuple[Any, ...]:
    for definition in definitions:
        definition.setFlags(definition.flags() | compat.ADVANCED)
    return definitions


def layer(key: str, label: str, text: str, *kinds: Any, optional: bool = False) -> Any:
    return _helped(
        core.QgsProcessingParameterFeatureSource(key, tr(label), list(kinds), optional=optional), text
    )


def field(
    key: str, label: str, text: str, *, of: str = "INPUT", optional: bool = False, many: bool = False
) -> Any:
    """Any type of field is offered, because a CSV layer holds its numbers as text."""
    definition = core.QgsProcessingParameterField(
        key, tr(label), parentLayerParameterName=of, allowMultiple=many, optional=optional or many
    )
    return _helped(definition, text)


def either_field(key: str, label: str, text: str, *, optional: bool = True, many: bool = False) -> Any:
    """A field of TABLE or, without one, of INPUT."""
    definition = core.QgsProcessingParameterField(
        key, tr(label), parentLayerParameterName="TABLE", allowMultiple=many, optional=optional
    )
    definition.setMetadata({"widget_wrapper": {"class": f"{__package__}.widgets.EitherField"}})
    return _helped(definition, text)


def raster(key: str, label: str, text: str, *, optional: bool = False) -> Any:
    return _helped(core.QgsProcessingParameterRasterLayer(key, tr(label), optional=optional), text)


def rasters(key: str, label: str, text: str) -> Any:
    return _helped(
        core.QgsProcessingParameterMultipleLayers(key, tr(label), compat.RASTERS, optional=True), text
    )


def band(key: str, label: str, text: str) -> Any:
    return _helped(core.QgsProcessingParameterBand(key, tr(label), 1, "INPUT", optional=True), text)


def number(
    key: str,
    label: str,
    text: str,
    default: float | None = None,
    *,
    least: float | None = None,
    most: float | None = None,
    optional: bool = False,
) -> Any:
    """Whole if ``default`` is an int, and optional if there is none."""
    kind = compat.INTEGER if isinstance(default, int) else compat.DOUBLE
    definition = core.QgsProcessingParameterNumber(key, tr(label), kind, default, optional or default is None)
    if least is not None:
        definition.setMinimum(least)
    if most is not None:
        definition.setMaximum(most)
    return _helped(definition, text)


def flag(key: str, label: str, text: str, default: bool, *, optional: bool = False) -> Any:
    return _helped(core.QgsProcessingParameterBoolean(key, tr(label), default, optional), text)


def choice(
    key: str,
    label: str,
    text: str,
    options: Catalogue,
    default: str | None = None,
    *,
    many: bool = False,
    optional: bool = False,
) -> Any:
    names = list(options.entries)
    labels = [tr(options.label(name)) for name in names]
    start = None if many else names.index(default or names[0])
    definition = core.QgsProcessingParameterEnum(key, tr(label), labels, many, start, many or optional)
    definition.setMetadata({"names": names})
    return _helped(definition, text)


def string(key: str, label: str, text: str) -> Any:
    return _helped(core.QgsProcessingParameterString(key, tr(label), optional=True), text)


def extent(key: str, label: str, text: str, *, optional: bool = True) -> Any:
    return _helped(core.QgsProcessingParameterExtent(key, tr(label), optional=optional), text)


def file(key: str, label: str, text: str, pattern: str) -> Any:
    return _helped(core.QgsProcessingParameterFile(key, tr(label), optional=True, fileFilter=pattern), text)


def vector_output(
    key: str,
    label: str,
    text: str,
    kind: Any = compat.ANY_GEOMETRY,
    *,
    optional: bool = False,
    usual: bool = True,
) -> Any:
    """A ``usual`` output is created unless the user skips it."""
    return _helped(
        core.QgsProcessingParameterFeatureSink(key, tr(label), kind, None, optional or not usual, usual), text
    )


def raster_output(key: str, label: str, text: str, *, usual: bool = True) -> Any:
    return _helped(core.QgsProcessingParameterRasterDestination(key, tr(label), None, True, usual), text)


def file_output(key: str, label: str, text: str, pattern: str, *, usual: bool = True) -> Any:
    return _helped(
        core.QgsProcessingParameterFileDestination(key, tr(label), pattern, None, True, usual), text
    )


def result(key: str, label: str) -> Any:
    return core.QgsProcessingOutputNumber(key, tr(label))


def verdict(key: str, label: str) -> Any:
    return core.QgsProcessingOutputBoolean(key, tr(label))
