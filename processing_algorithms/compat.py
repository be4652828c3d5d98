"""Every difference between QGIS 3.22 and 4, and between Qt 5 and 6."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

from qgis import core
from qgis.PyQt import QtCore, QtGui, QtWidgets


def _first(*paths: str) -> Any:
    """The first of these names in ``qgis.core`` that this version has."""
    for path in paths[:-1]:
        try:
            return attrgetter(path)(core)
        except AttributeError:
            continue
    return attrgetter(paths[-1])(core)


def _source(name: str) -> Any:
    return _first(f"Qgis.ProcessingSourceType.{name}", f"QgsProcessing.SourceType.Type{name}")


POINTS, LINES, POLYGONS = _source("VectorPoint"), _source("VectorLine"), _source("VectorPolygon")
ANY_GEOMETRY, TABLES, RASTERS = _source("VectorAnyGeometry"), _source("Vector"), _source("Raster")
ADVANCED = _first(
    "Qgis.ProcessingParameterFlag.Advanced", "QgsProcessingParameterDefinition.Flag.FlagAdvanced"
)
OPTIONAL = _first(
    "Qgis.ProcessingParameterFlag.Optional", "QgsProcessingParameterDefinition.Flag.FlagOptional"
)
DOUBLE = _first("Qgis.ProcessingNumberParameterType.Double", "QgsProcessingParameterNumber.Type.Double")
INTEGER = _first("Qgis.ProcessingNumberParameterType.Integer", "QgsProcessingParameterNumber.Type.Integer")
KEEP_INVALID = _first(
    "Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks",
    "QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks",
)
NO_GEOMETRY = _first("Qgis.WkbType.NoGeometry", "QgsWkbTypes.Type.NoGeometry")
POINT = _first("Qgis.WkbType.Point", "QgsWkbTypes.Type.Point")
POLYGON = _first("Qgis.WkbType.Polygon", "QgsWkbTypes.Type.Polygon")
LINE_STRING = _first("Qgis.WkbType.LineString", "QgsWkbTypes.Type.LineString")
POINT_GEOMETRY = _first("Qgis.GeometryType.Point", "QgsWkbTypes.GeometryType.PointGeometry")
LINE_GEOMETRY = _first("Qgis.GeometryType.Line", "QgsWkbTypes.GeometryType.LineGeometry")
POLYGON_GEOMETRY = _first("Qgis.GeometryType.Polygon", "QgsWkbTypes.GeometryType.PolygonGeometry")
FEATURE_SPAN = _first(
    "Qgis.VectorTemporalMode.FeatureDateTimeStartAndEndFromFields",
    "QgsVectorLayerTemporalProperties.TemporalMode.ModeFeatureDateTimeStartAndEndFromFields",
)
SYMBOL_OPACITY = _first("QgsSymbol.Property.Opacity", "QgsSymbol.Property.PropertyOpacity")
TIME_UNITS = {
    name: _first(f"Qgis.TemporalUnit.{name}", f"QgsUnitTypes.TemporalUnit.Temporal{name}")
    for name in ("Years", "Months", "Days", "Hours", "Seconds")
}
NO_NAVIGATION = _first(
    "Qgis.TemporalNavigationMode.Disabled", "QgsTemporalNavigationObject.NavigationMode.NavigationOff"
)
_FIELD_TYPES = {
    "float": ("Double", "Double"),
    "int": ("Int", "Int"),
    "text": ("QString", "String"),
    "date": ("QDate", "Date"),
    "datetime": ("QDateTime", "DateTime"),
}


def make_field(name: str, kind: str) -> Any:
    new, old = _FIELD_TYPES[kind]
    if core.Qgis.QGIS_VERSION_INT >= 33800:
        return core.QgsField(name, getattr(QtCore.QMetaType.Type, new))
    return core.QgsField(name, getattr(QtCore.QVariant.Type, old))


def format_and_extension(driver: str, extension: str) -> Any:
    """QGIS 4.0 takes a plain pair, and later versions have a class for it."""
    pair = getattr(core, "QgsProcessingFormatExtensionPair", None)
    return (driver, extension) if pair is None else pair(driver, extension)


def make_action(icon: Any, text: str, parent: Any) -> Any:
    return (getattr(QtGui, "QAction", None) or QtWidgets.QAction)(icon, text, parent)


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
    return QtCore.QCoreApplication.translate("EarSpatial", text)
