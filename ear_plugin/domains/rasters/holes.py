"""Tells holes from the NoData that surrounds a raster, seeing one tile at a time."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Window, tiles
from ...progress import Monitor
from .source import Block, Source, placement_of

_OUTSIDE = 0
"""The node that stands for everything beyond the raster's edge or its study area."""
_HAS_VALUE = -1
"""In place of a node, for a cell that is in no gap."""


class Holes:
    """The gaps in a raster that are enclosed by data, found in tiles of ``size`` cells square.

    A gap is a hole unless steps along rows and columns lead from it, through NoData, to the raster's edge or
    out of the study area. A raster that wraps round the globe has no east or west edge.

    Each tile's gaps are the nodes of a graph, and are linked where they meet at the tile's border. The holes
    are the nodes that are not connected to the outside.
    """

    def __init__(self, source: Source, size: int, monitor: Monitor) -> None:
        height, width = source.shape
        wraps = placement_of(source).wraps
        self._node_offsets: dict[tuple[int, int], int] = {}
        """What to add to a tile's own labels to give nodes, by the tile's first row and column."""
        gap_count = 0
        links = []
        # The nodes in the row above the tile, in the column to its left, and in the raster's first column.
        row_above = np.full(width, _OUTSIDE)
        column_to_left = np.zeros(0, dtype=int)
        west_edge = np.zeros(0, dtype=int)

        for rows, columns in monitor.each(tiles(source.shape, size)):
            block = source.read((rows, columns))
            labels, label_count = _label_gaps(block)
            nodes = np.where(labels > 0, labels.astype(int) + gap_count, _HAS_VALUE)
            self._node_offsets[rows.start, columns.start] = gap_count
            gap_count += label_count

            links.append(np.array([nodes[0], row_above[columns]]))
            if columns.start == 0:
                west_edge = nodes[:, 0]
            else:
                links.append(np.array([nodes[:, 0], column_to_left]))
            if block.inside is not None:
                links.append(_links_to_outside(np.unique(nodes[~block.inside])))
            if rows.stop == height:
                links.append(_links_to_outside(nodes[-1]))
            if columns.stop == width:
                east_edge = nodes[:, -1]
                if wraps:
                    links.append(np.array([west_edge, east_edge]))
                else:
                    links += [_links_to_outside(west_edge), _links_to_outside(east_edge)]
            row_above[columns] = nodes[-1]
            column_to_left = nodes[:, -1]

        self._is_hole = _cut_off_from_outside(np.hstack(links), node_count=gap_count + 1)

    def within(self, window: Window, block: Block) -> Array:
        """Mark the cells that lie in holes, in the ``block`` that was read from one of the same tiles."""
        rows, columns = window
        labels, _ = _label_gaps(block)
        nodes = labels + self._node_offsets[rows.start, columns.start]
        return (labels > 0) & self._is_hole[nodes]


def _label_gaps(block: Block) -> tuple[Array, int]:
    """Number the connected groups of cells that are NoData or outside the study area, and count them.

    The numbers start from 1, and every other cell gets 0.
    """
    is_gap = np.isnan(block.values)
    if block.inside is not None:
        is_gap = is_gap | ~block.inside
    return ndimage.label(is_gap)


def _links_to_outside(nodes: Array) -> Array:
    return np.array([nodes, np.full_like(nodes, _OUTSIDE)])


def _cut_off_from_outside(links: Array, node_count: int) -> Array:
    """Whether each node has no path to the outside. ``links`` is 2 × link, and may hold ``_HAS_VALUE``."""
    links = links[:, (links != _HAS_VALUE).all(axis=0)]
    graph = sparse.coo_matrix((np.ones(links.shape[1]), links), (node_count, node_count))
    _, components = connected_components(graph, directed=False)
    return components != components[_OUTSIDE]
