"""One band of a raster, read as a covariate, a weight or a time step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array, Window
from .grid import Grid
from .projections import reproject
from .raster import RasterSource

_BLOCK_SIDE = 1024
"""Points are sampled within square blocks of this many cells, so that a large raster is never read whole."""
_MOST_BLOCK_COLUMNS = 2**24
"""More blocks than any raster has across, so that a block's row and column combine into one number."""


@dataclass(frozen=True, eq=False)
class Band:
    """The band with this ``number``, counted from 1, of a raster.

    ``codes`` are values that stand for missing data, though the file does not say so. They are read as NaN.
    """

    source: RasterSource
    number: int
    codes: tuple[float, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def has_classes(self) -> bool:
        """Whether the file gives each value a colour or a name, as maps of classes do."""
        return self.source.has_classes(self.number)

    def read(self, window: Window | None = None) -> Array:
        """Read a window of the band, or all of it, as rows × columns with NaN where missing."""
        values = self.source.read(self.number, window)
        if self.codes:
            values[np.isin(values, self.codes)] = np.nan
        return values

    def probes(self) -> list[Array]:
        """Read small windows from all over the band, which are enough to tell what kind of values it has."""
        from ....ear_plugin.domains.rasters.screening import probe_windows

        return [self.read(window) for window in probe_windows(self.grid.shape)]

    def probed_cells(self) -> Array:
        """The values of all the ``probes`` in one flat array."""
        return np.concatenate([probe.ravel() for probe in self.probes()])

    def sample(self, points: Array, crs: Any) -> Array:
        """The value of the cell under each row of (x, y) in ``crs``, or NaN outside the raster."""
        positions = self.grid.cells(reproject(points, crs, self.grid.crs, self.source.datums))
        width_and_height = np.array(self.grid.shape[::-1])
        inside = np.flatnonzero(((positions >= 0) & (positions <= width_and_height)).all(axis=1))
        # These are rows of (column, row). A point on the far edge belongs to the last cell.
        cells = np.minimum(positions[inside].astype(np.int64), width_and_height - 1)
        blocks = (cells // _BLOCK_SIDE) @ [1, _MOST_BLOCK_COLUMNS]

        values = np.full(len(points), np.nan)
        for block in np.unique(blocks):
            is_in_block = blocks == block
            block_cells = cells[is_in_block]
            left, top = block_cells.min(axis=0)
            right, bottom = block_cells.max(axis=0) + 1
            patch = self.read((slice(top, bottom), slice(left, right)))
            values[inside[is_in_block]] = patch[block_cells[:, 1] - top, block_cells[:, 0] - left]
        return values

    def aligned(self, grid: Grid, window: Window) -> Array:
        """Resample the band onto a window of another grid, taking the value under each cell's centre."""
        if self.grid.matches(grid):
            return self.read(window)
        window_grid = grid.part(window)
        return self.sample(window_grid.centres(), grid.crs).reshape(window_grid.shape)
