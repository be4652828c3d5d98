"""QGIS's renderers for a scale of colours, with legends that say what is shown."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from qgis import core
from qgis.PyQt.QtGui import QColor

from ....ear_plugin.arrays import Array
from ....ear_plugin.findings import Quantity
from ....ear_plugin.reports.scales import CLUSTERS, FAINTEST, FLAG_COLOUR, SURE, UNSURE, Scale
from ... import compat


def _ramp(scale: Scale) -> Any:
    first, *inner, last = map(QColor, scale.colours(5))
    stops = [core.QgsGradientStop(index / 4, colour) for index, colour in enumerate(inner, 1)]
    return core.QgsGradientColorRamp(first, last, False, stops)


def raster_renderer(layer: Any, scale: Scale, shown: Quantity) -> Any:
    """Any unit of what is ``shown`` goes on the first line of the legend."""
    stops, marks = scale.stops.tolist(), [shown.amount(scale.marks[0]), *scale.marks[1:]]
    colours = core.QgsColorRampShader(stops[0], stops[-1], _ramp(scale))
    items = zip(stops, map(QColor, scale.colours(len(stops))), marks)
    colours.setColorRampItemList([core.QgsColorRampShader.ColorRampItem(*item) for item in items])
    # A continuous legend names only its ends, and cannot show that a scale is bent.
    legend = core.QgsColorRampLegendNodeSettings()
    legend.setUseContinuousLegend(False)
    legend.setMinimumLabel(marks[0])
    legend.setMaximumLabel(marks[-1])
    colours.setLegendSettings(legend)
    shader = core.QgsRasterShader(stops[0], stops[-1])
    shader.setRasterShaderFunction(colours)
    renderer = core.QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(stops[0])
    renderer.setClassificationMax(stops[-1])
    return renderer


def _symbol(layer: Any, colour: str, count: int) -> Any:
    edge = {"color": colour, "outline_color": "60,60,60,90", "outline_width": "0.1"}
    if layer.geometryType() == compat.POLYGON_GEOMETRY:
        return core.QgsFillSymbol.createSimple({**edge, "outline_style": "solid" if count < 5000 else "no"})
    if layer.geometryType() == compat.POINT_GEOMETRY:
        return core.QgsMarkerSymbol.createSimple({**edge, "size": "2.6"})
    return core.QgsLineSymbol.createSimple({"color": colour})


def outline_renderer(layer: Any) -> Any:
    """For what is drawn over a map, and must not hide it."""
    symbol = core.QgsLineSymbol.createSimple({"color": "#444444", "width": "0.2"})
    if layer.geometryType() == compat.POLYGON_GEOMETRY:
        symbol = core.QgsFillSymbol.createSimple(
            {"style": "no", "outline_color": "#444444", "outline_width": "0.15"}
        )
    elif layer.geometryType() == compat.POINT_GEOMETRY:
        symbol = core.QgsMarkerSymbol.createSimple(
            {"color": "#1d2730", "outline_color": "white", "size": "1.6"}
        )
    return core.QgsSingleSymbolRenderer(symbol)


def flag_renderer() -> Any:
    """A red ring on a white one, which shows against any colour of the map."""
    ring = {"name": "circle", "color": "0,0,0,0", "size": "4.5"}
    symbol = core.QgsMarkerSymbol.createSimple({**ring, "outline_color": "white", "outline_width": "1"})
    symbol.appendSymbolLayer(
        core.QgsSimpleMarkerSymbolLayer.create({**ring, "outline_color": FLAG_COLOUR, "outline_width": "0.5"})
    )
    return core.QgsSingleSymbolRenderer(symbol)


def cluster_renderer(layer: Any, field: str, words: Array) -> Any:
    counts = Counter(words.tolist())
    classes = [
        core.QgsRendererCategory(name, _symbol(layer, colour, len(words)), f"{name} ({counts[name]:,})")
        for name, colour in CLUSTERS.items()
        if counts[name] or name != "No neighbours"
    ]
    return core.QgsCategorizedSymbolRenderer(field, classes)


def class_renderer(
    layer: Any, field: str, scale: Scale, shown: Quantity, count: int, opacity: str = ""
) -> Any:
    """A legend of classes has no heading, so its first line names what is ``shown``.

    ``count`` is the number of features, and ``opacity`` an expression in percent.
    """
    edges, labels = scale.stops.tolist(), scale.class_labels
    labels[0] = f"{shown.name} {shown.amount(labels[0])}"
    # The outer classes reach far beyond the values, as rows may be appended later.
    reach = 10.0 ** math.ceil(math.log10(max(map(abs, [*edges, *scale.extremes]))) + 3)
    edges[0], edges[-1] = -reach, reach
    classes = []
    for low, high, label, colour in zip(edges, edges[1:], labels, scale.colours(len(labels))):
        symbol = _symbol(layer, colour, count)
        if opacity:
            symbol.setDataDefinedProperty(compat.SYMBOL_OPACITY, core.QgsProperty.fromExpression(opacity))
        classes.append(core.QgsRendererRange(low, high, symbol, label))
    renderer = core.QgsGraduatedSymbolRenderer(field, classes)
    renderer.setSourceColorRamp(_ramp(scale))
    return renderer


def opacity_expression(ramp: Scale, mean: str, sd: str) -> str:
    """``Scale.opacity`` of two fields."""
    mean, sd = map(core.QgsExpression.quotedColumnRef, (mean, sd))
    slope = "" if ramp.power == 1 else f" * max({mean}, {ramp.floor!r}) ^ ({ramp.power - 1!r})"
    return f"scale_linear({sd}{slope} / {ramp.length!r}, {SURE}, {UNSURE}, 100, {100 * FAINTEST:g})"
