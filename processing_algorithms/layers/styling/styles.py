"""The styles of a result, and putting them on its layer without losing the user's own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import count
from typing import Any, Callable

import numpy as np
from qgis import core

from ....ear_plugin.findings import Quantity, uncapitalised
from ....ear_plugin.reports.scales import Scale
from . import renderers

# Properties of a layer. The first names the styles that a run gave it, the second has its own name under
# each, the third describes the current one as it was given, and the last lists the aliases.
_OUR_STYLES, _TITLES = "ear_spatial/styles", "ear_spatial/titles"
_AS_GIVEN, _ALIASES = "ear_spatial/as_given", "ear_spatial/aliases"
_IN_USE = "ear_spatial/in_use"
_THEIRS = "As you styled it"
FADED = ", faded where unsure"


@dataclass(frozen=True)
class Style:
    """``kind`` is that of a ``Scale``, or clusters, outline or flag. An SD follows its estimate."""

    kind: str
    name: str
    first: bool = False
    unit: str = ""

    @property
    def shown(self) -> Quantity:
        return Quantity(self.name, self.unit)


@dataclass(frozen=True, eq=False)
class LayerStyle:
    """A layer's name and its styles, of which one marked ``first``, or else the first, is shown.

    Each has its field and values to scale it by. Under the others, the layer is named after its ``subject``.
    ``alpha_band`` is that of a raster which fades, and ``period`` has the edges of a series' time steps.
    """

    name: str
    styles: Sequence[tuple[str, Style, Any]]
    finish: Callable[[Any], None] | None = None
    subject: str = ""
    aliases: Mapping[str, str] = field(default_factory=dict)
    alpha_band: int = -1
    period: Sequence[datetime] = ()

    @property
    def is_overlay(self) -> bool:
        """Whether the layer marks places on the run's map, and so is shown on top of it."""
        return any(style.kind == "flag" for _, style, _ in self.styles)


def _finite(sample: Any) -> Any:
    values = np.asarray(sample, dtype=float)
    return values[np.isfinite(values)]


def _renderers(layer: Any, look: LayerStyle) -> Iterator[tuple[str, Any]]:
    """With their styles' names. The first is the one to show."""
    entries = list(look.styles)
    for index in sorted(range(len(entries)), key=lambda index: not entries[index][1].first):
        column, style, sample = entries[index]
        if isinstance(layer, core.QgsRasterLayer):
            if (values := _finite(sample)).size:
                renderer = renderers.raster_renderer(
                    layer,
                    Scale.ramp(style.kind, values),
                    Quantity() if _is_one_map(layer, look) else style.shown,
                )
                renderer.setAlphaBand(look.alpha_band)
                renderer.setOpacity(layer.opacity())
                yield style.name, renderer
        elif style.kind == "outline":
            yield style.name, renderers.outline_renderer(layer)
        elif style.kind == "flag":
            yield style.name, renderers.flag_renderer()
        elif style.kind == "clusters":
            yield style.name, renderers.cluster_renderer(layer, column, np.asarray(sample, dtype=object))
        elif (values := _finite(sample)).size:
            draw = partial(
                renderers.class_renderer,
                layer,
                column,
                Scale.classes(style.kind, values),
                style.shown,
                values.size,
            )
            yield style.name, draw()
            for sds, _, _ in (entry for entry in entries[index + 1 : index + 2] if entry[1].kind == "sd"):
                yield (
                    style.name + FADED,
                    draw(renderers.opacity_expression(Scale.ramp(style.kind, values), column, sds)),
                )


def _traits(symbol: Any) -> list[Any]:
    return [
        symbol.opacity(),
        *(
            (
                part.layerType(),
                part.color().name(),
                part.strokeColor().name(),
                part.properties().get("outline_width"),
            )
            for part in symbol.symbolLayers()
        ),
    ]


def _fingerprint(layer: Any) -> str:
    """Of the classes, the colours and the outlines, which change when the user restyles the layer."""
    renderer = layer.renderer()
    if isinstance(layer, core.QgsRasterLayer):
        return str([(label, colour.name()) for label, colour in renderer.legendSymbologyItems()])
    items = [item for item in renderer.legendSymbolItems() if item.symbol()]
    return str([(item.label(), *_traits(item.symbol())) for item in items])


def _is_as_given(layer: Any) -> bool:
    return layer.renderer() is None or layer.customProperty(_AS_GIVEN) == _fingerprint(layer)


def was_dressed(layer: Any) -> bool:
    return bool(layer.customProperty(_OUR_STYLES))


def mark_in_use(layer: Any) -> None:
    """The project showed it before a run wrote its file, so its style is the user's unless we gave it."""
    layer.setCustomProperty(_IN_USE, True)


def load_own_style(layer: Any) -> bool:
    """Whether it has any but QGIS's random one. Processing opens a file without the style saved with it."""
    if was_dressed(layer) or layer.customProperty(_IN_USE):
        return True
    return layer.providerType() != "memory" and layer.loadDefaultStyle()[1]


def _set_edits_aside(layer: Any, was_styled: bool) -> set[str]:
    """Each of our styles that the user has changed takes a name of its own. Returns those that are left."""
    manager, ours = layer.styleManager(), set[str]()
    current, names = manager.currentStyle(), manager.styles()
    # A layer from a file has one style, under QGIS's own name.
    for name in names if len(names) == 1 else set(names) & set(layer.customProperty(_OUR_STYLES) or []):
        manager.setCurrentStyle(name)
        if _is_as_given(layer) or not (was_styled or was_dressed(layer)):
            ours.add(name)
        elif not name.startswith(_THEIRS):
            spare = (_THEIRS + f" ({number})" * (number > 1) for number in count(1))
            free = next(one for one in spare if one not in manager.styles())
            manager.addStyleFromLayer(free)
            manager.setCurrentStyle(free)
            manager.removeStyle(name)
            current = free if name == current else current
    manager.setCurrentStyle(current)
    return ours


def _finish(layer: Any, look: LayerStyle) -> None:
    """What each style keeps its own copy of. An alias of the user's stays."""
    replaceable = ["", *(layer.customProperty(_ALIASES) or [])]
    for name, alias in look.aliases.items():
        index = layer.fields().indexOf(name)
        if index >= 0 and layer.attributeAlias(index) in replaceable:
            layer.setFieldAlias(index, alias)
    layer.setCustomProperty(_ALIASES, list(look.aliases.values()))
    if look.finish is not None:
        look.finish(layer)


def dress(layer: Any, look: LayerStyle, *, was_styled: bool = False, keeps_choice: bool = False) -> list[str]:
    """Returns the names of the new styles. They replace those of the last run, and the user's own stay.

    The first is shown, unless it ``keeps_choice`` of style. The one that a layer comes with is kept only if
    it ``was_styled``.
    """
    manager, shown = layer.styleManager(), list[str]()
    title, was_ours = layer.name(), layer.name() in (layer.customProperty(_TITLES) or [])
    stale = _set_edits_aside(layer, was_styled) if layer.isSpatial() else set()
    chosen = manager.currentStyle()
    _finish(layer, look)
    for name, renderer in _renderers(layer, look) if layer.isSpatial() else []:
        manager.addStyleFromLayer(name)
        manager.setCurrentStyle(name)
        layer.setRenderer(renderer)
        layer.setCustomProperty(_AS_GIVEN, _fingerprint(layer))
        _finish(layer, look)
        shown.append(name)
    if not shown:
        return shown
    for name in stale - set(shown):
        manager.removeStyle(name)
    titles = [look.name, *(f"{look.subject} {uncapitalised(name)}".strip() for name in shown[1:])]
    for name in manager.styles():
        manager.setCurrentStyle(name)
        layer.setCustomProperty(_OUR_STYLES, shown)
        layer.setCustomProperty(_TITLES, titles)
    manager.setCurrentStyle(chosen if keeps_choice and chosen in manager.styles() else shown[0])
    layer.setName(dict(zip(shown, titles)).get(manager.currentStyle(), look.name) if was_ours else title)
    layer.triggerRepaint()
    return shown


def _is_one_map(layer: Any, look: LayerStyle) -> bool:
    return layer.bandCount() == 1 or look.alpha_band > 0


def head_legend(layer: Any, look: LayerStyle) -> None:
    """A raster's says what it shows, in place of its band.

    A band that is chosen by hand keeps its name, which tells its time. QGIS names the first while it plays
    any.
    """
    node = layer.project() and layer.project().layerTreeRoot().findLayer(layer.id())
    if node is None or not isinstance(layer, core.QgsRasterLayer):
        return
    plays = layer.temporalProperties().isActive()
    if plays or _is_one_map(layer, look):
        heading = look.styles[0][1].shown.heading + ", at the first time unless playing" * plays
        core.QgsMapLayerLegendUtils.setLegendNodeUserLabel(node, 0, heading)
        layer.legendChanged.emit()


def name_after_styles(layer: Any) -> None:
    """From now on, unless the user has named the layer, as a name must not outlive the style it told of."""

    def rename(style: str) -> None:
        styles, titles = (layer.customProperty(key) or [] for key in (_OUR_STYLES, _TITLES))
        if layer.name() in titles:
            layer.setName(dict(zip(styles, titles)).get(style, layer.name()))

    if layer.customProperty(_TITLES):
        layer.styleManager().currentStyleChanged.connect(rename)
