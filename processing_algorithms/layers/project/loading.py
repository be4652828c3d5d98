"""Puts a run's layers into the project: styled, in a group, with the main map on top and the rest hidden."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from typing import Any

from qgis import core, utils
from qgis.PyQt import sip

from ..styling.animation import show_period
from ..styling.styles import LayerStyle, apply_styles, load_saved_style, name_after_styles, set_legend_heading

# The keys of custom properties of the nodes in the layer tree.
_RUN_KEY = "ear_spatial/run"
"""On a group, the ``key`` of the run whose layers it holds."""
_RANK = "ear_spatial/rank"
"""On a layer, its rank within that group. The lowest rank is at the top."""
OVERLAY_RANK = -1
"""The rank of a layer that is shown on top of the main map, and leaves that map visible."""


@dataclass(frozen=True)
class Provenance:
    """The run that made some layers. ``call`` is the Python that repeats it, and ``key`` is unique to it."""

    title: str
    version: str
    call: str
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def abstract(self) -> str:
        """The description of the run that goes into each output's metadata."""
        return f"{self.title}. Made by EAR Spatial {self.version}, with:\n{self.call}"

    def record_in(self, layer: Any) -> None:
        """Put the ``abstract`` into a layer's metadata."""
        metadata = layer.metadata()
        metadata.setAbstract(self.abstract)
        layer.setMetadata(metadata)


def _group_of_run(root: Any, provenance: Provenance) -> Any:
    """Find or make the run's group, within the group for results if Processing's options name one."""
    settings = core.QgsSettings()
    settings.beginGroup("Processing/Configuration")
    results_group_name = settings.value("RESULTS_GROUP_NAME")
    parent = root
    if results_group_name:
        parent = root.findGroup(results_group_name) or root

    for group in parent.findGroups():
        if group.customProperty(_RUN_KEY) == provenance.key:
            return group
    group = parent.insertGroup(0, provenance.title)
    group.setCustomProperty(_RUN_KEY, provenance.key)
    return group


def _move_into_group(layer: Any, provenance: Provenance, rank: int) -> None:
    """Move a layer to its place in its run's group, and leave only the top map of that group visible.

    The layers of a run arrive in any order, so the group is put right after each one.
    """
    project = layer.project()
    if project is None:
        return
    root = project.layerTreeRoot()
    old_node = root.findLayer(layer.id())
    if old_node is None:
        return

    # A node is moved by inserting a clone of it, and then removing the original.
    group = _group_of_run(root, provenance)
    node = old_node.clone()
    node.setCustomProperty(_RANK, rank)
    position = sum(child.customProperty(_RANK, -1) < rank for child in group.children())
    group.insertChildNode(position, node)
    old_parent = old_node.parent()
    old_parent.removeChildNode(old_node)
    # A run that writes the same files again takes over their layers, which may empty an earlier run's group.
    if old_parent.customProperty(_RUN_KEY) and not old_parent.children():
        old_parent.parent().removeChildNode(old_parent)

    map_nodes = [
        child
        for child in group.findLayers()
        if child.layer().isSpatial() and child.customProperty(_RANK) != OVERLAY_RANK
    ]
    top_node = map_nodes[0] if map_nodes else node
    for map_node in map_nodes:
        map_node.setItemVisibilityChecked(map_node is top_node)
        map_node.setExpanded(map_node is top_node)
    if utils.iface is not None and project is core.QgsProject.instance():
        utils.iface.setActiveLayer(top_node.layer())


class _LayerPostProcessor(core.QgsProcessingLayerPostProcessorInterface):
    """Styles and places one output, when Processing has loaded it. See ``style_when_loaded``."""

    def __init__(self, layer_style: LayerStyle, provenance: Provenance, rank: int | None) -> None:
        super().__init__()
        self._layer_style = layer_style
        self._provenance = provenance
        self._rank = rank

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        try:
            apply_styles(layer, self._layer_style, was_styled=load_saved_style(layer))
            self._provenance.record_in(layer)
            name_after_styles(layer)
            if self._rank is not None:
                _move_into_group(layer, self._provenance, self._rank)
            set_legend_heading(layer, self._layer_style)
            if self._layer_style.period:
                show_period(layer.project(), self._layer_style.period)
        except Exception as error:  # Whatever goes wrong with colours, the result must still load.
            feedback.pushWarning(f"{layer.name()} could not be styled ({error}). Its values are complete.")


_POST_PROCESSORS: list[_LayerPostProcessor] = []
"""QGIS holds only the C++ half of a post-processor, so the Python half is kept alive here."""


def style_when_loaded(
    context: Any, address: str, layer_style: LayerStyle, provenance: Provenance, rank: int | None
) -> None:
    """Arrange for the output at ``address`` to be styled, if Processing is going to load it.

    ``rank`` is the layer's place in the run's group. With None, the layer keeps its own name and place, as
    one should that a Processing model named or that was appended to.
    """
    if not context.willLoadLayerOnCompletion(address):
        return
    for finished in list(filter(sip.isdeleted, _POST_PROCESSORS)):
        _POST_PROCESSORS.remove(finished)
    post_processor = _LayerPostProcessor(layer_style, provenance, rank)
    _POST_PROCESSORS.append(post_processor)
    details = context.layerToLoadOnCompletionDetails(address)
    details.setPostProcessor(post_processor)
    if rank is not None:
        details.name = layer_style.name
        details.forceName = True
