"""One band of a raster, as a covariate, a weight or a time step reads it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....ear_plugin.arrays import Array, Window
from .grid import Grid
from .projections import reproject
from .raster import RasterSource

_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Band:
    """Cells that hold one of the ``codes`` are read as NoData."""

    source: RasterSource
    number: int
    codes: tuple[float, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def has_classes(self) -> bool:
        return self.source.has_classes(self.number)

    def read(self, window: Window | None = None) -> Array:
        values = self.source.read(self.number, window)
        if self.codes:
            values[np.isin(values, self.codes)] = np.nan
        return values

    def probes(self) -> list[Array]:
        """Enough of it to tell what kind of values it holds."""
        from ....ear_plugin.domains.rasters.screening import probe_windows

        return [self.read(window) for window in probe_windows(self.grid.shape)]

    def probed_cells(self) -> Array:
        return np.concatenate([probe.ravel() for probe in self.probes()])

    def sample(self, points: Array, crs: Any) -> Array:
        """The value in the cell under each point; NaN outside."""
        cells = self.grid.cells(reproject(points, crs, self.grid.crs, self.source.datums))
        limits = np.array(self.grid.shape[::-1])
        inside = np.flatnonzero(((cells >= 0) & (cells <= limits)).all(axis=1))
        indices = np.minimum(cells[inside].astype(np.int64), limits - 1)
        blocks = indices // _BLOCK @ [1, 2**24]
        values = np.full(len(points), np.nan)
        for block in np.unique(blocks):
            here = blocks == block
            left, top = indices[here].min(axis=0)
            right, bottom = indices[here].max(axis=0) + 1
            patch = self.read((slice(top, bottom), slice(left, right)))
            values[inside[here]] = patch[indices[here, 1] - top, indices[here, 0] - left]
        return values

    def aligned(self, grid: Grid, window: Window) -> Array:
        """The values on a window of another grid."""
        if self.grid.matches(grid):
            return self.read(window)
        part = grid.part(window)
        return self.sample(part.centres(), grid.crs).reshape(part.shape)
