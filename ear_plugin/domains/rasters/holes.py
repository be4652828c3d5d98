"""Tells holes from the NoData that surrounds a raster, seeing one tile at a time."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Window, tiles
from ...progress import Monitor
from .source import Block, Source, placement_of


def _label(block: Block) -> tuple[Array, int]:
    return ndimage.label(np.isnan(block.values) | (False if block.inside is None else ~block.inside))


class Holes:
    """A gap is a hole unless its rows and columns lead to the raster's edge or out of the study area.

    A raster that wraps round the globe has no east or west edge.
    """

    def __init__(self, source: Source, size: int, monitor: Monitor) -> None:
        self._offsets: dict[tuple[int, int], int] = {}
        # Node 0 is the outside, and −1 stands for a cell with a value.
        above, links, total = np.zeros(source.shape[1], dtype=int), [], 0
        left = west = np.zeros(0, dtype=int)
        wraps = placement_of(source).wraps
        for rows, columns in monitor.each(tiles(source.shape, size)):
            block = source.read((rows, columns))
            labels, count = _label(block)
            nodes = np.where(labels > 0, labels.astype(int) + total, -1)
            self._offsets[rows.start, columns.start] = total
            total += count
            outer = [] if block.inside is None else [np.unique(nodes[~block.inside])]
            outer += [nodes[-1]] * (rows.stop == source.shape[0])
            links.append(np.array([nodes[0], above[columns]]))
            if columns.start:
                links.append(np.array([nodes[:, 0], left]))
            else:
                west = nodes[:, 0]
            if columns.stop == source.shape[1]:
                links += [np.array([west, nodes[:, -1]])] * wraps
                outer += [west, nodes[:, -1]] * (not wraps)
            links += [np.array([edge, 0 * edge]) for edge in outer]
            above[columns], left = nodes[-1], nodes[:, -1]
        pairs = np.hstack(links)
        pairs = pairs[:, pairs.min(axis=0) >= 0]
        groups = connected_components(
            sparse.coo_matrix((np.ones(pairs.shape[1]), pairs), (total + 1, total + 1)), directed=False
        )[1]
        self._is_hole = groups != groups[0]

    def within(self, window: Window, block: Block) -> Array:
        """The cells of one of the tiles that lie in holes."""
        labels = _label(block)[0]
        return (labels > 0) & self._is_hole[labels + self._offsets[window[0].start, window[1].start]]
