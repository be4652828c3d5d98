"""Counts the cells of a raster that have a value, and keeps a sample of them to fit a model to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...arrays import Array, tiles
from ...errors import InputError
from ...progress import Monitor
from .source import Block, Source, cell_positions

_MOST_CELLS = 160000
"""Up to this many cells are all kept. Of more, the sample has at most about this many."""
_LATTICE_SHARE = 0.6
_PATCH_SHARE = 0.4
"""Those cells are shared out between the lattice and the patches."""
_PATCH_SIDE = 32
_VALIDATION_REACH = 5
"""The neighbours that cross-validation uses lie within this many cells."""
_TILE_SIDE = 1024
NO_VALUES = "No cell has a value. Check the band, the NoData value, the study area and the covariates."


@dataclass(frozen=True, eq=False)
class CellSample:
    """A sample of the cells that have a value.

    It is a sparse lattice over the whole raster, which shows the covariance at long distances, together with
    some small patches taken whole, which show it at short ones.
    """

    count: int
    """The number of cells with a value in the whole raster."""
    points: Array
    """The sampled cells, as rows of (column, row)."""
    sample: Block
    """Their values and covariates."""
    surrounded: Array
    """The indices of those that lie well inside a patch, and so have their true neighbours in the sample."""

    @classmethod
    def take(cls, source: Source, monitor: Monitor) -> CellSample:
        """Read the raster twice: once to count its values, and once to sample them."""
        windows = tiles(source.shape, _TILE_SIDE)
        counts = [int(source.read(window).observed.sum()) for window in monitor.each(windows)]
        count = sum(counts)
        if not count:
            raise InputError(NO_VALUES)
        stride = _lattice_stride(count)
        patch_probability = _PATCH_SHARE * _MOST_CELLS / count

        rng = np.random.default_rng(0)
        points = []
        blocks = []
        is_surrounded = []
        windows_with_values = [window for window, in_window in zip(windows, counts) if in_window]
        for rows, columns in monitor.each(windows_with_values):
            block = source.read((rows, columns))
            is_taken = _random_patches(block.values.shape, patch_probability, rng)
            if stride == 1:
                is_well_inside = np.ones_like(is_taken)
            else:
                is_well_inside = ndimage.minimum_filter(is_taken, 2 * _VALIDATION_REACH + 1)
            # The lattice is aligned with the raster's corner, and not with the tile's.
            is_taken[-rows.start % stride :: stride, -columns.start % stride :: stride] = True
            is_taken &= block.observed
            points.append(cell_positions(is_taken, (rows, columns)))
            blocks.append(block[is_taken])
            is_surrounded.append(is_well_inside[is_taken])

        covariates = {
            name: np.concatenate([block.covariates[name] for block in blocks])
            for name in blocks[0].covariates
        }
        sample = Block(np.concatenate([block.values for block in blocks]), covariates)
        return cls(count, np.concatenate(points), sample, np.flatnonzero(np.concatenate(is_surrounded)))


def _lattice_stride(count: int) -> int:
    """The spacing of the lattice: the least power of two that thins ``count`` cells to its share."""
    if count <= _MOST_CELLS:
        return 1
    thinning = count / (_LATTICE_SHARE * _MOST_CELLS)
    return 2 ** int(np.ceil(np.log2(thinning) / 2))


def _random_patches(shape: tuple[int, ...], probability: float, rng: np.random.Generator) -> Array:
    """Cut a grid into square patches, and mark the cells of each with this ``probability``."""
    height, width = shape
    is_chosen = rng.random((-(-height // _PATCH_SIDE), -(-width // _PATCH_SIDE))) < probability
    return is_chosen.repeat(_PATCH_SIDE, axis=0).repeat(_PATCH_SIDE, axis=1)[:height, :width]
