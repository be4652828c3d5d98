"""The styles of a result, and putting them on its layer without losing the user's own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, Callable

import numpy as np
from qgis import core

from ...ear_plugin.findings import Quantity
from ...ear_plugin.reports.scales import Scale
from . import renderers

# The properties of a layer that name the styles which a run gave it, and describe the current one as given.
_OUR_STYLES, _AS_GIVEN = "ear_spatial/styles", "ear_spatial/as_given"
_TITLES = "ear_spatial/titles"
"""The layer's name under each of those styles."""
FADED = ", faded where unsure"


@dataclass(frozen=True)
class Style:
    """``kind`` is that of a ``Scale``, or clusters or outline. An SD follows the estimate that it is of."""

    kind: str
    name: str
    first: bool = False
    unit: str = ""

    @property
    def shown(self) -> Quantity:
        return Quantity(self.name, self.unit)


@dataclass(frozen=True, eq=False)
class Look:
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


def _finite(sample: Any) -> Any:
    values = np.asarray(sample, dtype=float)
    return values[np.isfinite(values)]


def _vector_renderers(layer: Any, look: Look) -> Iterator[tuple[str, Any]]:
    """With their styles' names. The first is the one to show."""
    entries = list(look.styles)
    for index in sorted(range(len(entries)), key=lambda index: not entries[index][1].first):
        column, style, sample = entries[index]
        if style.kind == "outline":
            yield style.name, renderers.outline_renderer(layer)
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


def _dress_raster(layer: Any, look: Look) -> None:
    ((_, style, sample),) = look.styles
    if (values := _finite(sample)).size:
        renderer = renderers.raster_renderer(layer, Scale.ramp(style.kind, values))
        renderer.setAlphaBand(look.alpha_band)
        renderer.setOpacity(layer.opacity())
        layer.setRenderer(renderer)
        layer.setCustomProperty(_AS_GIVEN, _fingerprint(layer))


def _dress_vector(layer: Any, look: Look) -> list[str]:
    """Returns the names of the styles that it gave."""
    manager, shown = layer.styleManager(), list[str]()
    for name, renderer in _vector_renderers(layer, look) if layer.isSpatial() else []:
        manager.addStyleFromLayer(name)
        manager.setCurrentStyle(name)
        layer.setRenderer(renderer)
        layer.setCustomProperty(_AS_GIVEN, _fingerprint(layer))
        _finish(layer, look)
        shown.append(name)
    return shown


def _finish(layer: Any, look: Look) -> None:
    """What each style keeps its own copy of."""
    for name, alias in look.aliases.items():
        if layer.fields().indexOf(name) >= 0:
            layer.setFieldAlias(layer.fields().indexOf(name), alias)
    if look.finish is not None:
        look.finish(layer)


def dress(layer: Any, look: Look) -> list[str]:
    """Returns the names of a vector layer's new styles, of which the first is shown."""
    if layer.customProperty(_OUR_STYLES) and layer.renderer() is not None and not wears_our_style(layer):
        layer.styleManager().addStyleFromLayer("As you styled it")
    _finish(layer, look)
    manager, shown = layer.styleManager(), list[str]()
    # A layer that the project already had keeps the user's styles, and loses those of the last run.
    stale = set(layer.customProperty(_OUR_STYLES) or (manager.styles() if len(manager.styles()) == 1 else []))
    title, was_ours = layer.name(), layer.name() in (layer.customProperty(_TITLES) or [])
    if isinstance(layer, core.QgsRasterLayer):
        _dress_raster(layer, look)
    else:
        shown = _dress_vector(layer, look)
    if shown:
        manager.setCurrentStyle(shown[0])
        for name in stale - set(shown):
            manager.removeStyle(name)
    titles = [look.name, *(f"{look.subject} {name[0].lower()}{name[1:]}".strip() for name in shown[1:])]
    for name in [*manager.styles(), manager.currentStyle()]:
        manager.setCurrentStyle(name)
        layer.setCustomProperty(_OUR_STYLES, shown or sorted(stale))
        layer.setCustomProperty(_TITLES, titles if shown else [])
    layer.setName(look.name if was_ours else title)
    layer.triggerRepaint()
    return shown


def name_after_styles(layer: Any) -> None:
    """From now on, unless the user has named the layer, as a name must not outlive the style it told of."""

    def rename(style: str) -> None:
        styles, titles = (layer.customProperty(key) or [] for key in (_OUR_STYLES, _TITLES))
        if layer.name() in titles:
            layer.setName(dict(zip(styles, titles)).get(style, layer.name()))

    if layer.customProperty(_TITLES):
        layer.styleManager().currentStyleChanged.connect(rename)
