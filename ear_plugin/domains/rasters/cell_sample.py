"""One pass over a raster, which counts its cells and keeps a sample to fit a model to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...arrays import Array, tiles
from ...errors import InputError
from ...progress import Monitor
from .source import Block, Source, positions

_MOST = 160000
_PATCH = 32
NO_VALUES = "No cell has a value. Check the band, the NoData value, the study area and the covariates."


@dataclass(frozen=True, eq=False)
class CellSample:
    """``sample`` holds the cells at ``points``: a sparse mesh over all the data, and some small patches
    whole. ``surrounded`` are its rows that lie well inside a patch, and so have their true neighbours.
    """

    count: int
    points: Array
    sample: Block
    surrounded: Array

    @classmethod
    def take(cls, source: Source, monitor: Monitor) -> CellSample:
        windows = tiles(source.shape, 1024)
        counts = [int(source.read(window).observed.sum()) for window in monitor.each(windows)]
        count = sum(counts)
        if not count:
            raise InputError(NO_VALUES)
        stride = 1 if count <= _MOST else 2 ** int(np.ceil(np.log2(count / (0.6 * _MOST)) / 2))
        share, rng = 0.4 * _MOST / count, np.random.default_rng(0)
        points, blocks, inner = [], [], []
        for window in monitor.each([window for window, some in zip(windows, counts) if some]):
            block = source.read(window)
            height, width = block.values.shape
            taken = rng.random((-(-height // _PATCH), -(-width // _PATCH))) < share
            taken = taken.repeat(_PATCH, axis=0).repeat(_PATCH, axis=1)[:height, :width]
            # Five cells hold the neighbours that validation uses.
            inside = ndimage.minimum_filter(taken | (stride == 1), 11)
            taken[-window[0].start % stride :: stride, -window[1].start % stride :: stride] = True
            taken &= block.observed
            points.append(positions(taken, window))
            blocks.append(block[taken])
            inner.append(inside[taken])
        covariates = {
            name: np.concatenate([block.covariates[name] for block in blocks])
            for name in blocks[0].covariates
        }
        sample = Block(np.concatenate([block.values for block in blocks]), covariates)
        return cls(count, np.concatenate(points), sample, np.flatnonzero(np.concatenate(inner)))
