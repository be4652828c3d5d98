"""Builds the QGIS renderers that draw a result, with legends that say what is shown."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from qgis import core
from qgis.PyQt.QtGui import QColor

from ....ear_plugin.arrays import Array
from ....ear_plugin.findings import Quantity
from ....ear_plugin.reports.scales import (
    CLUSTER_COLOURS,
    FAINTEST_OPACITY,
    FAINTEST_SD,
    FLAG_COLOUR,
    OPAQUE_SD,
    Scale,
)
from ... import compat

_MANY_POLYGONS = 5000
"""From this many, polygons have no outlines, which would hide their colours."""


def _colour_ramp(scale: Scale) -> Any:
    """The scale's five colours as a QGIS gradient, which QGIS uses if the user classifies the layer again."""
    first, *inner, last = map(QColor, scale.colours(5))
    stops = [core.QgsGradientStop(index / 4, colour) for index, colour in enumerate(inner, 1)]
    return core.QgsGradientColorRamp(first, last, False, stops)


def _symbol(layer: Any, colour: str, feature_count: int) -> Any:
    """A symbol of one colour that suits the layer's type of geometry."""
    properties = {"color": colour, "outline_color": "60,60,60,90", "outline_width": "0.1"}
    if layer.geometryType() == compat.POLYGON_GEOMETRY:
        outline_style = "solid" if feature_count < _MANY_POLYGONS else "no"
        return core.QgsFillSymbol.createSimple({**properties, "outline_style": outline_style})
    if layer.geometryType() == compat.POINT_GEOMETRY:
        return core.QgsMarkerSymbol.createSimple({**properties, "size": "2.6"})
    return core.QgsLineSymbol.createSimple({"color": colour})


def raster_renderer(layer: Any, scale: Scale, shown: Quantity) -> Any:
    """Colour a raster's first band on a ramp. The legend's first line has the unit of ``shown``, if any."""
    stops = scale.stops.tolist()
    labels = scale.marks
    labels[0] = shown.amount(labels[0])
    ramp_shader = core.QgsColorRampShader(stops[0], stops[-1], _colour_ramp(scale))
    ramp_shader.setColorRampItemList(
        [
            core.QgsColorRampShader.ColorRampItem(stop, QColor(colour), label)
            for stop, colour, label in zip(stops, scale.colours(len(stops)), labels)
        ]
    )

    # A continuous legend labels only its ends, and so cannot show that a scale is not linear.
    legend = core.QgsColorRampLegendNodeSettings()
    legend.setUseContinuousLegend(False)
    legend.setMinimumLabel(labels[0])
    legend.setMaximumLabel(labels[-1])
    ramp_shader.setLegendSettings(legend)

    shader = core.QgsRasterShader(stops[0], stops[-1])
    shader.setRasterShaderFunction(ramp_shader)
    renderer = core.QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(stops[0])
    renderer.setClassificationMax(stops[-1])
    return renderer


def outline_renderer(layer: Any) -> Any:
    """Draw features as thin lines or small dots, for a layer that lies over a map and must not hide it."""
    if layer.geometryType() == compat.POLYGON_GEOMETRY:
        symbol = core.QgsFillSymbol.createSimple(
            {"style": "no", "outline_color": "#444444", "outline_width": "0.15"}
        )
    elif layer.geometryType() == compat.POINT_GEOMETRY:
        symbol = core.QgsMarkerSymbol.createSimple(
            {"color": "#1d2730", "outline_color": "white", "size": "1.6"}
        )
    else:
        symbol = core.QgsLineSymbol.createSimple({"color": "#444444", "width": "0.2"})
    return core.QgsSingleSymbolRenderer(symbol)


def flag_renderer() -> Any:
    """Draw each point as a red ring on a white one, which shows against any colour of the map."""
    ring = {"name": "circle", "color": "0,0,0,0", "size": "4.5"}
    symbol = core.QgsMarkerSymbol.createSimple({**ring, "outline_color": "white", "outline_width": "1"})
    symbol.appendSymbolLayer(
        core.QgsSimpleMarkerSymbolLayer.create({**ring, "outline_color": FLAG_COLOUR, "outline_width": "0.5"})
    )
    return core.QgsSingleSymbolRenderer(symbol)


def cluster_renderer(layer: Any, field: str, labels: Array) -> Any:
    """Colour features by a field of cluster classes, such as High-High. The legend counts the ``labels``."""
    counts = Counter(labels.tolist())
    categories = [
        core.QgsRendererCategory(name, _symbol(layer, colour, len(labels)), f"{name} ({counts[name]:,})")
        for name, colour in CLUSTER_COLOURS.items()
        if counts[name] or name != "No neighbours"
    ]
    return core.QgsCategorizedSymbolRenderer(field, categories)


def class_renderer(
    layer: Any, field: str, scale: Scale, shown: Quantity, feature_count: int, opacity: str = ""
) -> Any:
    """Colour features by the class of a numeric field. ``opacity`` is a QGIS expression, in percent.

    Such a legend has no heading, so its first line names what is ``shown``.
    """
    labels = scale.class_labels
    labels[0] = f"{shown.name} {shown.amount(labels[0])}"

    # The outer classes reach a thousand times beyond the values, as rows may be appended later.
    edges = scale.stops.tolist()
    largest = max(map(abs, [*edges, *scale.extremes]))
    outer_edge = 10.0 ** math.ceil(math.log10(largest) + 3)
    edges[0] = -outer_edge
    edges[-1] = outer_edge

    classes = []
    for low, high, label, colour in zip(edges, edges[1:], labels, scale.colours(len(labels))):
        symbol = _symbol(layer, colour, feature_count)
        if opacity:
            symbol.setDataDefinedProperty(compat.SYMBOL_OPACITY, core.QgsProperty.fromExpression(opacity))
        classes.append(core.QgsRendererRange(low, high, symbol, label))
    renderer = core.QgsGraduatedSymbolRenderer(field, classes)
    renderer.setSourceColorRamp(_colour_ramp(scale))
    return renderer


def opacity_expression(ramp: Scale, mean_field: str, sd_field: str) -> str:
    """The QGIS expression that computes ``Scale.opacity``, in percent, from two fields of a feature."""
    mean = core.QgsExpression.quotedColumnRef(mean_field)
    transformed_sd = core.QgsExpression.quotedColumnRef(sd_field)
    if ramp.power != 1:
        transformed_sd += f" * max({mean}, {ramp.linear_below!r}) ^ ({ramp.power - 1!r})"
    share_of_ramp = f"{transformed_sd} / {ramp.transformed_length!r}"
    return f"scale_linear({share_of_ramp}, {OPAQUE_SD}, {FAINTEST_SD}, 100, {100 * FAINTEST_OPACITY:g})"
