"""Describes the styles of a result, and puts them on its layer without losing the user's own.

A QGIS layer can hold several named styles, of which one is current. A run gives its layer one for each
mapped column, such as the estimate and its SD. A later run that writes the same file replaces those styles,
but keeps any that the user has made or changed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, Callable

import numpy as np
from qgis import core

from ....ear_plugin.arrays import Array
from ....ear_plugin.findings import Quantity, uncapitalised
from ....ear_plugin.reports.scales import Scale
from . import renderers

# The keys of custom properties of a layer. Each of its styles keeps a copy of them.
_OUR_STYLES = "ear_spatial/styles"
"""The names of the styles that a run gave to the layer."""
_TITLES = "ear_spatial/titles"
"""The name that the layer takes under each of those styles."""
_ORIGINAL_FINGERPRINT = "ear_spatial/as_given"
"""The ``_fingerprint`` of the current style when it was made."""
_OUR_ALIASES = "ear_spatial/aliases"
"""The aliases that a run gave to the fields."""
_IN_USE = "ear_spatial/in_use"
"""Whether the project showed the layer before a run wrote its file."""

_USERS_STYLE_NAME = "As you styled it"
FADED_SUFFIX = ", faded where unsure"
"""What is added to the name of a style or a layer that shows uncertainty by its opacity."""


@dataclass(frozen=True)
class Style:
    """How to map one column or raster.

    ``kind`` is that of a ``Scale``, or else "clusters", "outline" or "flag". ``name`` and ``unit`` go in the
    legend. A style that is marked ``first`` is shown when its layer loads.
    """

    kind: str
    name: str
    first: bool = False
    unit: str = ""

    @property
    def shown(self) -> Quantity:
        """The quantity that the legend names."""
        return Quantity(self.name, self.unit)


@dataclass(frozen=True, eq=False)
class LayerStyle:
    """Everything about how a result layer looks: its name, its styles, its aliases and its animation."""

    name: str
    """The layer's name under the style that it starts with."""
    styles: Sequence[tuple[str, Style, Any]]
    """For each style, its field (empty for a raster), the style, and values from which to choose its scale.

    The layer starts with the one that is marked ``first``, or else with the first. A style of the kind "sd"
    is taken to be the SD of the one before it.
    """
    set_up_animation: Callable[[Any], None] | None = None
    """A function of the layer that prepares it for the temporal controller."""
    subject: str = ""
    """What was measured. Under any other style, the layer is named after this and that style."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """The heading that the attribute table shows for each field."""
    alpha_band: int = -1
    """The band that holds a raster's opacity, or −1 if there is none."""
    period: Sequence[datetime] = ()
    """The edges of the time steps, if the layer is a series."""

    @property
    def raster_style(self) -> Style:
        """The style of a raster, which has only one."""
        _, style, _ = self.styles[0]
        return style

    @property
    def is_overlay(self) -> bool:
        """Whether the layer marks places on the run's map, and so is shown on top of it."""
        return any(style.kind == "flag" for _, style, _ in self.styles)


def apply_styles(
    layer: Any, layer_style: LayerStyle, *, was_styled: bool = False, keeps_choice: bool = False
) -> list[str]:
    """Give a layer its styles in place of those of any earlier run, and return the names of the new ones.

    The user's own styles stay. The style that the layer comes with counts as the user's only if it
    ``was_styled``, and is not just QGIS's random default. The first new style becomes current, unless
    ``keeps_choice`` asks to stay with the current one.
    """
    if not layer.isSpatial():
        _set_aliases_and_animation(layer, layer_style)
        return []

    manager = layer.styleManager()
    old_title = layer.name()
    has_our_title = old_title in _listed(layer, _TITLES)
    replaceable_styles = _set_aside_edited_styles(layer, was_styled)
    chosen_style = manager.currentStyle()
    _set_aliases_and_animation(layer, layer_style)

    new_styles = []
    for name, renderer in _named_renderers(layer, layer_style):
        manager.addStyleFromLayer(name)
        manager.setCurrentStyle(name)
        layer.setRenderer(renderer)
        layer.setCustomProperty(_ORIGINAL_FINGERPRINT, _fingerprint(layer))
        _set_aliases_and_animation(layer, layer_style)
        new_styles.append(name)
    if not new_styles:
        return []
    for name in replaceable_styles - set(new_styles):
        manager.removeStyle(name)

    titles = [layer_style.name]
    titles += [f"{layer_style.subject} {uncapitalised(name)}".strip() for name in new_styles[1:]]
    for name in manager.styles():
        manager.setCurrentStyle(name)
        layer.setCustomProperty(_OUR_STYLES, new_styles)
        layer.setCustomProperty(_TITLES, titles)

    if keeps_choice and chosen_style in manager.styles():
        manager.setCurrentStyle(chosen_style)
    else:
        manager.setCurrentStyle(new_styles[0])
    if has_our_title:
        layer.setName(dict(zip(new_styles, titles)).get(manager.currentStyle(), layer_style.name))
    else:
        layer.setName(old_title)
    layer.triggerRepaint()
    return new_styles


def _listed(layer: Any, key: str) -> list[str]:
    """A custom property of the layer that holds a list, which is empty if it was never set."""
    return layer.customProperty(key) or []


def _named_renderers(layer: Any, layer_style: LayerStyle) -> Iterator[tuple[str, Any]]:
    """Yield the name and the renderer of each style, starting with the one to show."""
    styles = [style for _, style, _ in layer_style.styles]
    for index in sorted(range(len(styles)), key=lambda index: not styles[index].first):
        if isinstance(layer, core.QgsRasterLayer):
            yield from _raster_renderers(layer, layer_style, index)
        else:
            yield from _vector_renderers(layer, layer_style, index)


def _raster_renderers(layer: Any, layer_style: LayerStyle, index: int) -> Iterator[tuple[str, Any]]:
    """Yield the name and the renderer of a raster's style, unless the raster has no values."""
    _, style, sample = layer_style.styles[index]
    values = _finite_values(sample)
    if not values.size:
        return
    # A single map has its unit in the heading of its legend.
    shown = Quantity() if _is_single_map(layer, layer_style) else style.shown
    renderer = renderers.raster_renderer(layer, Scale.ramp(style.kind, values), shown)
    renderer.setAlphaBand(layer_style.alpha_band)
    renderer.setOpacity(layer.opacity())
    yield style.name, renderer


def _vector_renderers(layer: Any, layer_style: LayerStyle, index: int) -> Iterator[tuple[str, Any]]:
    """Yield the name and the renderer of one style and, if its SD follows, those of a faded version."""
    field_name, style, sample = layer_style.styles[index]
    if style.kind == "outline":
        yield style.name, renderers.outline_renderer(layer)
        return
    if style.kind == "flag":
        yield style.name, renderers.flag_renderer()
        return
    if style.kind == "clusters":
        yield style.name, renderers.cluster_renderer(layer, field_name, np.asarray(sample, dtype=object))
        return

    values = _finite_values(sample)
    if not values.size:
        return
    classes = Scale.classes(style.kind, values)
    class_renderer = partial(renderers.class_renderer, layer, field_name, classes, style.shown, values.size)
    yield style.name, class_renderer()

    if index + 1 < len(layer_style.styles):
        next_field, next_style, _ = layer_style.styles[index + 1]
        if next_style.kind == "sd":
            opacity = renderers.opacity_expression(Scale.ramp(style.kind, values), field_name, next_field)
            yield style.name + FADED_SUFFIX, class_renderer(opacity=opacity)


def _finite_values(sample: Any) -> Array:
    values = np.asarray(sample, dtype=float)
    return values[np.isfinite(values)]


def _is_single_map(raster: Any, layer_style: LayerStyle) -> bool:
    """Whether a raster has only one band of values, and so is not a series or a set of realisations."""
    return raster.bandCount() == 1 or layer_style.alpha_band > 0


def _set_aliases_and_animation(layer: Any, layer_style: LayerStyle) -> None:
    """Apply the settings of which each style keeps its own copy. An alias that the user set stays."""
    replaceable_aliases = ["", *_listed(layer, _OUR_ALIASES)]
    for field_name, alias in layer_style.aliases.items():
        index = layer.fields().indexOf(field_name)
        if index >= 0 and layer.attributeAlias(index) in replaceable_aliases:
            layer.setFieldAlias(index, alias)
    layer.setCustomProperty(_OUR_ALIASES, list(layer_style.aliases.values()))
    if layer_style.set_up_animation is not None:
        layer_style.set_up_animation(layer)


def _set_aside_edited_styles(layer: Any, was_styled: bool) -> set[str]:
    """Rename each of our styles that the user has changed, so that it is kept.

    Returns the names of the styles that hold none of the user's work, and so may be replaced.
    """
    manager = layer.styleManager()
    current = manager.currentStyle()
    candidates = manager.styles()
    # A layer that is fresh from a file has a single style, under QGIS's own name, which may be ours.
    if len(candidates) != 1:
        candidates = set(candidates) & set(_listed(layer, _OUR_STYLES))

    replaceable = set()
    for name in candidates:
        manager.setCurrentStyle(name)
        if _is_unedited(layer) or not (was_styled or has_our_styles(layer)):
            replaceable.add(name)
        elif not name.startswith(_USERS_STYLE_NAME):
            new_name = _free_name_for_users_style(manager.styles())
            manager.addStyleFromLayer(new_name)
            manager.setCurrentStyle(new_name)
            manager.removeStyle(name)
            if name == current:
                current = new_name
    manager.setCurrentStyle(current)
    return replaceable


def _free_name_for_users_style(taken: Sequence[str]) -> str:
    name = _USERS_STYLE_NAME
    number = 1
    while name in taken:
        number += 1
        name = f"{_USERS_STYLE_NAME} ({number})"
    return name


def _is_unedited(layer: Any) -> bool:
    """Whether the layer's current style is still as a run made it."""
    return layer.renderer() is None or layer.customProperty(_ORIGINAL_FINGERPRINT) == _fingerprint(layer)


def _fingerprint(layer: Any) -> str:
    """Summarise the current classes, colours and outlines, which change when the user restyles the layer.

    Saved projects and styles hold this text, so its form must stay the same.
    """
    renderer = layer.renderer()
    if isinstance(layer, core.QgsRasterLayer):
        return str([(label, colour.name()) for label, colour in renderer.legendSymbologyItems()])
    items = [item for item in renderer.legendSymbolItems() if item.symbol()]
    return str([(item.label(), *_symbol_traits(item.symbol())) for item in items])


def _symbol_traits(symbol: Any) -> list[Any]:
    """A symbol's opacity, and then the type, colours and outline width of each of its layers."""
    traits = [symbol.opacity()]
    for symbol_layer in symbol.symbolLayers():
        fill_colour = symbol_layer.color().name()
        outline_colour = symbol_layer.strokeColor().name()
        outline_width = symbol_layer.properties().get("outline_width")
        traits.append((symbol_layer.layerType(), fill_colour, outline_colour, outline_width))
    return traits


def has_our_styles(layer: Any) -> bool:
    """Whether some run has given the layer its styles."""
    return bool(layer.customProperty(_OUR_STYLES))


def mark_in_use(layer: Any) -> None:
    """Record that the layer was open before a run wrote its file, so that its style may be the user's."""
    layer.setCustomProperty(_IN_USE, True)


def load_saved_style(layer: Any) -> bool:
    """Load the style that is saved with a new layer's file, since Processing opens a file without it.

    Returns whether the layer now has a style other than QGIS's random default. A layer that the project
    already showed keeps the style that it has.
    """
    if has_our_styles(layer) or layer.customProperty(_IN_USE):
        return True
    if layer.providerType() == "memory":
        return False
    _, is_loaded = layer.loadDefaultStyle()
    return is_loaded


def set_legend_heading(layer: Any, layer_style: LayerStyle) -> None:
    """Head a raster's legend with what it shows, in place of the name of its band.

    If the user picks among several bands by hand, the band's name stays, because it gives the time. While a
    series plays, QGIS always names the first band, so that name is replaced.
    """
    project = layer.project()
    if project is None or not isinstance(layer, core.QgsRasterLayer):
        return
    node = project.layerTreeRoot().findLayer(layer.id())
    is_animated = layer.temporalProperties().isActive()
    if node is None or not (is_animated or _is_single_map(layer, layer_style)):
        return
    heading = layer_style.raster_style.shown.heading
    if is_animated:
        heading += ", at the first time unless playing"
    core.QgsMapLayerLegendUtils.setLegendNodeUserLabel(node, 0, heading)
    layer.legendChanged.emit()


def name_after_styles(layer: Any) -> None:
    """From now on, rename the layer whenever its style is switched, so that its name says what it shows.

    A name that the user has given to the layer is left alone.
    """

    def rename(style_name: str) -> None:
        titles = _listed(layer, _TITLES)
        if layer.name() in titles:
            title_of_style = dict(zip(_listed(layer, _OUR_STYLES), titles))
            layer.setName(title_of_style.get(style_name, layer.name()))

    if layer.customProperty(_TITLES):
        layer.styleManager().currentStyleChanged.connect(rename)
