"""Names and colours the layers that a run adds to the project."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Callable

import numpy as np
from qgis import core
from qgis.PyQt import sip
from qgis.PyQt.QtGui import QColor

from ...ear_plugin.arrays import Array
from .. import compat

# The properties of a layer that name the styles which a run gave it, and describe the current one as given.
_OUR_STYLES, _AS_GIVEN = "ear_spatial/styles", "ear_spatial/as_given"
_DIVERGING = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_COLOURS = {
    "mean": ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"),
    "sd": ("#fff7f3", "#fcc5c0", "#f768a1", "#ae017e", "#49006a"),
    "probability": ("#ffffe5", "#fee391", "#fe9929", "#cc4c02", "#662506"),
    "diverging": _DIVERGING,
    "surprise": _DIVERGING,
    "ratio": _DIVERGING,
    "odds": _DIVERGING,
    "rising": ("#fddbc7", "#f4a582", "#d6604d", "#b2182b", "#67001f"),
    "falling": ("#053061", "#2166ac", "#4393c3", "#92c5de", "#d1e5f0"),
}
_CLUSTERS = {
    "High-High": "#d7191c",
    "Low-Low": "#2c7bb6",
    "High-Low": "#f4a582",
    "Low-High": "#abd9e9",
    "Not significant": "#eeeeee",
    "No neighbours": "#777777",
}


@dataclass(frozen=True)
class Style:
    """``kind`` is mean, sd, probability or clusters.

    Or it centres on 0 (diverging, surprise), 1 (ratio) or ½ (odds).
    """

    kind: str
    name: str
    first: bool = False


@dataclass(frozen=True, eq=False)
class Look:
    """A layer's name and its styles, of which one marked ``first``, or else the first, is shown.

    Each has its field and values to scale it by."""

    name: str
    styles: Sequence[tuple[str, Style, Any]]
    finish: Callable[[Any], None] | None = None


def _rounded(numbers: Array) -> Array:
    """To the fewest digits that keep the numbers apart."""
    gaps = np.diff(np.unique(numbers))
    if not len(gaps):
        return numbers
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[
        np.unique(numbers, return_inverse=True)[1]
    ]
    return np.array(
        [round(float(x), -math.floor(math.log10(gap / 1.5))) + 0.0 for x, gap in zip(numbers, nearest)]
    )


def _label(number: float) -> str:
    return f"{number:,.10g}"


def _breaks(kind: str, values: Array, count: int, *, by_quantile: bool) -> Array:
    steps = np.linspace(0, 1, count)
    if kind in ("probability", "odds"):
        return np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1]) if by_quantile else steps
    if kind == "surprise":
        return np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
    if kind == "diverging":
        return _rounded((2 * steps - 1) * (np.quantile(np.abs(values), 0.98) or 1.0))
    if kind == "ratio":
        return _rounded(
            np.exp((2 * steps - 1) * (np.quantile(np.abs(np.log(np.maximum(values, 1e-3))), 0.95) or 1.0))
        )
    low, high = np.quantile(values, [0.01, 0.99])
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) or 1.0) / 10, high + (abs(high) or 1.0) / 10
    elif by_quantile:
        # A blend with even steps keeps the classes apart where many values are equal.
        return _rounded(0.9 * np.quantile(values, steps) + 0.1 * (low + steps * (high - low)))
    unit = 10.0 ** math.floor(math.log10((high - low) / (count - 1) / 3))
    return unit * (round(low / unit) + np.arange(count) * round((high - low) / (count - 1) / unit))


def _ramp(kind: str) -> Any:
    colours = [QColor(name) for name in _COLOURS[kind]]
    stops = [core.QgsGradientStop(index / 4, colours[index]) for index in (1, 2, 3)]
    return core.QgsGradientColorRamp(colours[0], colours[-1], False, stops)


def _raster_renderer(layer: Any, kind: str, values: Array) -> Any:
    breaks, ramp = _breaks(kind, values, 5, by_quantile=False).tolist(), _ramp(kind)
    colours = core.QgsColorRampShader(breaks[0], breaks[-1], ramp.clone())
    colours.setColorRampItemList(
        [core.QgsColorRampShader.ColorRampItem(x, ramp.color(i / 4), _label(x)) for i, x in enumerate(breaks)]
    )
    legend = core.QgsColorRampLegendNodeSettings()
    legend.setMinimumLabel(_label(breaks[0]))
    legend.setMaximumLabel(_label(breaks[-1]))
    colours.setLegendSettings(legend)
    shader = core.QgsRasterShader(breaks[0], breaks[-1])
    shader.setRasterShaderFunction(colours)
    renderer = core.QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(breaks[0])
    renderer.setClassificationMax(breaks[-1])
    return renderer


def _symbol(layer: Any, colour: str, count: int) -> Any:
    edge = {"color": colour, "outline_color": "60,60,60,90", "outline_width": "0.1"}
    if layer.geometryType() == compat.POLYGON_GEOMETRY:
        return core.QgsFillSymbol.createSimple({**edge, "outline_style": "solid" if count < 5000 else "no"})
    if layer.geometryType() == compat.POINT_GEOMETRY:
        return core.QgsMarkerSymbol.createSimple({**edge, "size": "2.6"})
    return core.QgsLineSymbol.createSimple({"color": colour})


def _cluster_renderer(layer: Any, field: str, words: Array) -> Any:
    counts = Counter(words.tolist())
    classes = [
        core.QgsRendererCategory(name, _symbol(layer, colour, len(words)), f"{name} ({counts[name]:,})")
        for name, colour in _CLUSTERS.items()
        if counts[name] or name != "No neighbours"
    ]
    return core.QgsCategorizedSymbolRenderer(field, classes)


def _vector_renderer(layer: Any, field: str, kind: str, values: Array) -> Any:
    if kind == "clusters":
        return _cluster_renderer(layer, field, values)
    breaks, ramp, classes = _breaks(kind, values, 8, by_quantile=True).tolist(), _ramp(kind), []
    labels = [f"{_label(low)} to {_label(high)}" for low, high in zip(breaks, breaks[1:])]
    labels[0], labels[-1] = f"up to {_label(breaks[1])}", f"over {_label(breaks[-2])}"
    margin = 1e-6 * (breaks[-1] - breaks[0])
    breaks[0] = min(breaks[0], float(values.min())) - margin
    breaks[-1] = max(breaks[-1], float(values.max())) + margin
    for index, label in enumerate(labels):
        symbol = _symbol(layer, ramp.color(index / 6).name(), len(values))
        classes.append(core.QgsRendererRange(breaks[index], breaks[index + 1], symbol, label))
    renderer = core.QgsGraduatedSymbolRenderer(field, classes)
    renderer.setSourceColorRamp(ramp)
    return renderer


def _fingerprint(layer: Any) -> str:
    """Of the colours and the classes, which change when the user restyles the layer."""
    renderer = layer.renderer()
    if isinstance(layer, core.QgsRasterLayer):
        return str([(label, colour.name()) for label, colour in renderer.legendSymbologyItems()])
    return str(
        [
            (item.label(), item.symbol().color().name())
            for item in renderer.legendSymbolItems()
            if item.symbol()
        ]
    )


def wears_our_style(layer: Any) -> bool:
    return layer.renderer() is not None and layer.customProperty(_AS_GIVEN) == _fingerprint(layer)


def dress(layer: Any, look: Look) -> None:
    if layer.customProperty(_OUR_STYLES) and layer.renderer() is not None and not wears_our_style(layer):
        layer.styleManager().addStyleFromLayer("As you styled it")
    if look.finish is not None:
        look.finish(layer)
    manager, shown = layer.styleManager(), []
    # A layer that the project already had keeps the user's styles, and loses those of the last run.
    stale = set(layer.customProperty(_OUR_STYLES) or (manager.styles() if len(manager.styles()) == 1 else []))
    for field, style, sample in sorted(look.styles, key=lambda entry: not entry[1].first):
        values, kind = np.asarray(sample, dtype=object if style.kind == "clusters" else float), style.kind
        values = values if kind == "clusters" else values[np.isfinite(values)]
        if (
            kind == "diverging"
            and values.size
            and values.min() * values.max() > 0
            and np.ptp(values) < 0.7 * np.abs(values).max()
        ):
            # Far from zero, one arm of the ramp is spread over the values, or the map would be a single
            # colour.
            kind = "rising" if values[0] > 0 else "falling"
        if values.size and isinstance(layer, core.QgsRasterLayer):
            opacity = layer.opacity()
            layer.setRenderer(_raster_renderer(layer, kind, values))
            layer.setOpacity(opacity)
            layer.setCustomProperty(_AS_GIVEN, _fingerprint(layer))
        elif values.size and layer.isSpatial():
            manager.addStyleFromLayer(style.name)
            manager.setCurrentStyle(style.name)
            layer.setRenderer(_vector_renderer(layer, field, kind, values))
            layer.setCustomProperty(_AS_GIVEN, _fingerprint(layer))
            if look.finish is not None:
                look.finish(layer)
            shown.append(style.name)
    if shown:
        manager.setCurrentStyle(shown[0])
        for name in stale - set(shown):
            manager.removeStyle(name)
    # Each style keeps its own copy of a layer's properties.
    for name in [*manager.styles(), manager.currentStyle()]:
        manager.setCurrentStyle(name)
        layer.setCustomProperty(_OUR_STYLES, shown or sorted(stale))
    layer.triggerRepaint()


class _Dresser(core.QgsProcessingLayerPostProcessorInterface):
    def __init__(self, look: Look) -> None:
        super().__init__()
        self.look = look

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        try:
            dress(layer, self.look)
        except Exception as error:  # Whatever goes wrong with colours, the result must still load.
            feedback.pushWarning(f"{layer.name()} could not be styled ({error}). Its values are complete.")


# QGIS holds only the C++ half of a post-processor, so the Python half is kept alive here.
_DRESSERS: list[_Dresser] = []


def dress_on_load(context: Any, address: str, look: Look, *, rename: bool) -> None:
    if not context.willLoadLayerOnCompletion(address):
        return
    for spent in [dresser for dresser in _DRESSERS if sip.isdeleted(dresser)]:
        _DRESSERS.remove(spent)
    dresser, details = _Dresser(look), context.layerToLoadOnCompletionDetails(address)
    _DRESSERS.append(dresser)
    details.setPostProcessor(dresser)
    if rename:
        details.name, details.forceName = look.name, True
