"""Puts a run's layers into the project: styled, in a group, with the answer on top and the rest off."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from typing import Any

from qgis import core, utils
from qgis.PyQt import sip

from ..styling.animation import show_period
from ..styling.styles import LayerStyle, dress, head_legend, load_own_style, name_after_styles

# Properties of the nodes in the tree of layers.
_RUN, _RANK = "ear_spatial/run", "ear_spatial/rank"
OVERLAY_RANK = -1
"""That of a layer which is shown on top of the answer, and leaves it switched on."""


@dataclass(frozen=True)
class Provenance:
    """The run that made some layers. ``call`` is the Python that repeats it."""

    title: str
    version: str
    call: str
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def abstract(self) -> str:
        return f"{self.title}. Made by EAR Spatial {self.version}, with:\n{self.call}"

    def describe(self, layer: Any) -> None:
        metadata = layer.metadata()
        metadata.setAbstract(self.abstract)
        layer.setMetadata(metadata)


def _group(root: Any, run: Provenance) -> Any:
    """Within the group for results that Processing's options may name."""
    settings = core.QgsSettings()
    settings.beginGroup("Processing/Configuration")
    name = settings.value("RESULTS_GROUP_NAME")
    home = (name and root.findGroup(name)) or root
    group = next((one for one in home.findGroups() if one.customProperty(_RUN) == run.key), None)
    if group is None:
        group = home.insertGroup(0, run.title)
        group.setCustomProperty(_RUN, run.key)
    return group


def _place(layer: Any, run: Provenance, rank: int) -> None:
    """The layers of a run arrive in any order."""
    root = layer.project() and layer.project().layerTreeRoot()
    old = root and root.findLayer(layer.id())
    if old is None:
        return
    group, node = _group(root, run), old.clone()
    node.setCustomProperty(_RANK, rank)
    group.insertChildNode(sum(one.customProperty(_RANK, -1) < rank for one in group.children()), node)
    home = old.parent()
    home.removeChildNode(old)
    # A run that writes the same files again takes over their layers.
    if home.customProperty(_RUN) and not home.children():
        home.parent().removeChildNode(home)
    spatial = [one for one in group.findLayers() if one.layer().isSpatial()]
    maps = [one for one in spatial if one.customProperty(_RANK) != OVERLAY_RANK]
    for one in maps:
        one.setItemVisibilityChecked(one is maps[0])
        one.setExpanded(one is maps[0])
    if utils.iface is not None and layer.project() is core.QgsProject.instance():
        utils.iface.setActiveLayer((maps or [node])[0].layer())


class _Arrival(core.QgsProcessingLayerPostProcessorInterface):
    """``rank`` is the layer's place in its group.

    One that a model named, or that was appended to, has none.
    """

    def __init__(self, look: LayerStyle, run: Provenance, rank: int | None) -> None:
        super().__init__()
        self.look, self.run, self.rank = look, run, rank

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        try:
            dress(layer, self.look, was_styled=load_own_style(layer))
            self.run.describe(layer)
            name_after_styles(layer)
            if self.rank is not None:
                _place(layer, self.run, self.rank)
            head_legend(layer, self.look)
            if self.look.period:
                show_period(layer.project(), self.look.period)
        except Exception as error:  # Whatever goes wrong with colours, the result must still load.
            feedback.pushWarning(f"{layer.name()} could not be styled ({error}). Its values are complete.")


# QGIS holds only the C++ half of a post-processor, so the Python half is kept alive here.
_ARRIVALS: list[_Arrival] = []


def on_arrival(context: Any, address: str, look: LayerStyle, run: Provenance, rank: int | None) -> None:
    if not context.willLoadLayerOnCompletion(address):
        return
    for spent in [arrival for arrival in _ARRIVALS if sip.isdeleted(arrival)]:
        _ARRIVALS.remove(spent)
    arrival, details = _Arrival(look, run, rank), context.layerToLoadOnCompletionDetails(address)
    _ARRIVALS.append(arrival)
    details.setPostProcessor(arrival)
    if rank is not None:
        details.name, details.forceName = look.name, True
