"""Every difference between QGIS 3.22 and 4, and between Qt 5 and 6."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

from qgis import core
from qgis.PyQt import QtCore, QtGui, QtWidgets


def _first_available(*paths: str) -> Any:
    """The object at the first of these dotted names in ``qgis.core`` that this version has."""
    for path in paths[:-1]:
        try:
            return attrgetter(path)(core)
        except AttributeError:
            continue
    return attrgetter(paths[-1])(core)


def _source_type(name: str) -> Any:
    return _first_available(f"Qgis.ProcessingSourceType.{name}", f"QgsProcessing.SourceType.Type{name}")


# The kinds of layer that a parameter can take.
POINTS = _source_type("VectorPoint")
LINES = _source_type("VectorLine")
POLYGONS = _source_type("VectorPolygon")
ANY_GEOMETRY = _source_type("VectorAnyGeometry")
TABLES = _source_type("Vector")
RASTERS = _source_type("Raster")

# Flags and types of parameters, and of their feature sources.
ADVANCED = _first_available(
    "Qgis.ProcessingParameterFlag.Advanced", "QgsProcessingParameterDefinition.Flag.FlagAdvanced"
)
OPTIONAL = _first_available(
    "Qgis.ProcessingParameterFlag.Optional", "QgsProcessingParameterDefinition.Flag.FlagOptional"
)
DOUBLE = _first_available(
    "Qgis.ProcessingNumberParameterType.Double", "QgsProcessingParameterNumber.Type.Double"
)
INTEGER = _first_available(
    "Qgis.ProcessingNumberParameterType.Integer", "QgsProcessingParameterNumber.Type.Integer"
)
KEEP_INVALID = _first_available(
    "Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks",
    "QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks",
)

# The geometry of an output layer, as a WKB type.
NO_GEOMETRY = _first_available("Qgis.WkbType.NoGeometry", "QgsWkbTypes.Type.NoGeometry")
POINT = _first_available("Qgis.WkbType.Point", "QgsWkbTypes.Type.Point")
POLYGON = _first_available("Qgis.WkbType.Polygon", "QgsWkbTypes.Type.Polygon")
LINE_STRING = _first_available("Qgis.WkbType.LineString", "QgsWkbTypes.Type.LineString")

# The broad kind of a layer's geometry, whether single or multiple.
POINT_GEOMETRY = _first_available("Qgis.GeometryType.Point", "QgsWkbTypes.GeometryType.PointGeometry")
LINE_GEOMETRY = _first_available("Qgis.GeometryType.Line", "QgsWkbTypes.GeometryType.LineGeometry")
POLYGON_GEOMETRY = _first_available("Qgis.GeometryType.Polygon", "QgsWkbTypes.GeometryType.PolygonGeometry")

# Styles and animation.
FEATURE_SPAN = _first_available(
    "Qgis.VectorTemporalMode.FeatureDateTimeStartAndEndFromFields",
    "QgsVectorLayerTemporalProperties.TemporalMode.ModeFeatureDateTimeStartAndEndFromFields",
)
SYMBOL_OPACITY = _first_available("QgsSymbol.Property.Opacity", "QgsSymbol.Property.PropertyOpacity")
TIME_UNITS = {
    name: _first_available(f"Qgis.TemporalUnit.{name}", f"QgsUnitTypes.TemporalUnit.Temporal{name}")
    for name in ("Years", "Months", "Days", "Hours", "Seconds")
}
NO_NAVIGATION = _first_available(
    "Qgis.TemporalNavigationMode.Disabled", "QgsTemporalNavigationObject.NavigationMode.NavigationOff"
)

_FIELD_TYPES = {
    "float": ("Double", "Double"),
    "int": ("Int", "Int"),
    "text": ("QString", "String"),
    "date": ("QDate", "Date"),
    "datetime": ("QDateTime", "DateTime"),
}
"""For each kind of field, the name of its type in ``QMetaType`` and in ``QVariant``."""


def make_field(name: str, kind: str) -> Any:
    """A ``QgsField`` of the ``kind`` "float", "int", "text", "date" or "datetime"."""
    meta_type, variant_type = _FIELD_TYPES[kind]
    if core.Qgis.QGIS_VERSION_INT >= 33800:
        return core.QgsField(name, getattr(QtCore.QMetaType.Type, meta_type))
    return core.QgsField(name, getattr(QtCore.QVariant.Type, variant_type))


def format_and_extension(driver: str, extension: str) -> Any:
    """A raster format as a provider lists it. QGIS 4.0 takes a plain pair, and later versions a class."""
    pair_class = getattr(core, "QgsProcessingFormatExtensionPair", None)
    if pair_class is None:
        return driver, extension
    return pair_class(driver, extension)


def make_action(icon: Any, text: str, parent: Any) -> Any:
    """A ``QAction``, which is in ``QtGui`` under Qt 6 and in ``QtWidgets`` under Qt 5."""
    action_class = QtGui.QAction if hasattr(QtGui, "QAction") else QtWidgets.QAction
    return action_class(icon, text, parent)


def plain(value: Any) -> Any:
    """An attribute as a Python value, with None for NULL."""
    if isinstance(value, QtCore.QVariant):
        return None if value.isNull() else value.value()
    if isinstance(value, QtCore.QDateTime):
        return value.toPyDateTime() if value.isValid() else None
    if isinstance(value, QtCore.QDate):
        return value.toPyDate() if value.isValid() else None
    return value


def tr(text: str) -> str:
    """Translate a text into the language of QGIS, if the plugin has a translation."""
    return QtCore.QCoreApplication.translate("EarSpatial", text)
