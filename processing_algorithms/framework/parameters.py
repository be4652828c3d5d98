"""Short ways to declare the parameters, outputs and results of a Processing algorithm.

Each function returns a definition for QGIS. ``key`` is the name by which scripts know it, ``label`` is shown
in the dialog, and ``help_text`` is its tooltip. The label and the help are translated here.
"""

from __future__ import annotations

from typing import Any

from qgis import core

from ...ear_plugin.catalogue import Catalogue
from .. import compat
from ..compat import tr


def _with_help(definition: Any, help_text: str) -> Any:
    definition.setHelp(tr(help_text))
    return definition


def advanced(*definitions: Any) -> tuple[Any, ...]:
    """Move the ``definitions`` to the Advanced part of the dialog, and return them."""
    for definition in definitions:
        definition.setFlags(definition.flags() | compat.ADVANCED)
    return definitions


def layer(key: str, label: str, help_text: str, *geometry_types: Any, optional: bool = False) -> Any:
    """A vector layer of one of the ``geometry_types``, such as ``compat.POINTS``."""
    definition = core.QgsProcessingParameterFeatureSource(
        key, tr(label), list(geometry_types), optional=optional
    )
    return _with_help(definition, help_text)


def field(
    key: str,
    label: str,
    help_text: str,
    *,
    layer_key: str = "INPUT",
    optional: bool = False,
    multiple: bool = False,
) -> Any:
    """A field of a vector layer, or any number of them if ``multiple``.

    Fields of every type are offered, because a CSV layer holds its numbers as text.
    """
    definition = core.QgsProcessingParameterField(
        key,
        tr(label),
        parentLayerParameterName=layer_key,
        allowMultiple=multiple,
        optional=optional or multiple,
    )
    return _with_help(definition, help_text)


def table_field(
    key: str, label: str, help_text: str, *, optional: bool = True, multiple: bool = False
) -> Any:
    """A field of the layer TABLE or, if that is left empty, of INPUT. It is optional by default.

    The widget falls back on INPUT only in the dialog. The tool must do the same when it runs.
    """
    definition = core.QgsProcessingParameterField(
        key, tr(label), parentLayerParameterName="TABLE", allowMultiple=multiple, optional=optional
    )
    definition.setMetadata({"widget_wrapper": {"class": f"{__package__}.widgets.TableFieldWidget"}})
    return _with_help(definition, help_text)


def raster(key: str, label: str, help_text: str, *, optional: bool = False) -> Any:
    """One raster layer."""
    definition = core.QgsProcessingParameterRasterLayer(key, tr(label), optional=optional)
    return _with_help(definition, help_text)


def rasters(key: str, label: str, help_text: str) -> Any:
    """Any number of raster layers."""
    definition = core.QgsProcessingParameterMultipleLayers(key, tr(label), compat.RASTERS, optional=True)
    return _with_help(definition, help_text)


def band(key: str, label: str, help_text: str) -> Any:
    """A band of the raster INPUT, by default the first."""
    definition = core.QgsProcessingParameterBand(key, tr(label), 1, "INPUT", optional=True)
    return _with_help(definition, help_text)


def number(
    key: str,
    label: str,
    help_text: str,
    default: float | None = None,
    *,
    minimum: float | None = None,
    maximum: float | None = None,
    optional: bool = False,
) -> Any:
    """A number. It must be whole if the ``default`` is an int, and it is optional if there is no default."""
    number_type = compat.INTEGER if isinstance(default, int) else compat.DOUBLE
    is_optional = optional or default is None
    definition = core.QgsProcessingParameterNumber(key, tr(label), number_type, default, is_optional)
    if minimum is not None:
        definition.setMinimum(minimum)
    if maximum is not None:
        definition.setMaximum(maximum)
    return _with_help(definition, help_text)


def flag(key: str, label: str, help_text: str, *, default: bool, optional: bool = False) -> Any:
    """A check box."""
    definition = core.QgsProcessingParameterBoolean(key, tr(label), default, optional)
    return _with_help(definition, help_text)


def choice(
    key: str,
    label: str,
    help_text: str,
    options: Catalogue,
    default: str | None = None,
    *,
    multiple: bool = False,
    optional: bool = False,
) -> Any:
    """One of the ``options``, by default the first; or any number of them if ``multiple``.

    QGIS knows an option only by its position, so the core's names are kept in the definition's metadata.
    """
    names = list(options.entries)
    labels = [tr(options.label(name)) for name in names]
    default_index = None if multiple else names.index(default or names[0])
    is_optional = multiple or optional
    definition = core.QgsProcessingParameterEnum(key, tr(label), labels, multiple, default_index, is_optional)
    definition.setMetadata({"names": names})
    return _with_help(definition, help_text)


def string(key: str, label: str, help_text: str) -> Any:
    """An optional line of text."""
    definition = core.QgsProcessingParameterString(key, tr(label), optional=True)
    return _with_help(definition, help_text)


def extent(key: str, label: str, help_text: str, *, optional: bool = True) -> Any:
    """A rectangle on the map."""
    definition = core.QgsProcessingParameterExtent(key, tr(label), optional=optional)
    return _with_help(definition, help_text)


def file(key: str, label: str, help_text: str, file_filter: str) -> Any:
    """An optional file to read. The ``file_filter`` is in Qt's form, as in "CSV files (*.csv)"."""
    definition = core.QgsProcessingParameterFile(key, tr(label), optional=True, fileFilter=file_filter)
    return _with_help(definition, help_text)


def vector_output(
    key: str,
    label: str,
    help_text: str,
    geometry_type: Any = compat.ANY_GEOMETRY,
    *,
    optional: bool = False,
    by_default: bool = True,
) -> Any:
    """A vector layer or a table to write. One that is not made ``by_default`` is always optional."""
    is_optional = optional or not by_default
    definition = core.QgsProcessingParameterFeatureSink(
        key, tr(label), geometry_type, optional=is_optional, createByDefault=by_default
    )
    return _with_help(definition, help_text)


def raster_output(key: str, label: str, help_text: str, *, by_default: bool = True) -> Any:
    """An optional raster to write. If it is made ``by_default``, the user can still skip it."""
    definition = core.QgsProcessingParameterRasterDestination(
        key, tr(label), optional=True, createByDefault=by_default
    )
    return _with_help(definition, help_text)


def file_output(key: str, label: str, help_text: str, file_filter: str, *, by_default: bool = True) -> Any:
    """An optional file to write that is not a layer, such as the report."""
    definition = core.QgsProcessingParameterFileDestination(
        key, tr(label), file_filter, optional=True, createByDefault=by_default
    )
    return _with_help(definition, help_text)


def number_result(key: str, label: str) -> Any:
    """A number that the run returns to a script or a model."""
    return core.QgsProcessingOutputNumber(key, tr(label))


def boolean_result(key: str, label: str) -> Any:
    """A yes or no that the run returns to a script or a model."""
    return core.QgsProcessingOutputBoolean(key, tr(label))
