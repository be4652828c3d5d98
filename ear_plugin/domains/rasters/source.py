"""What the raster models need of a raster, wherever it is kept, and the arithmetic of its windows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ...arrays import Array, ArrayLike, Index, Window, as_floats
from ...errors import InputError
from ...geometry.placement import Extent, RasterPlacement
from ...model.encoder import Covariates

OUTSIDE_STUDY_AREA = "they lie outside the study area"
LACKS_COVARIATE = "a covariate has no value there"
"""Two of the reasons that the user is given for cells that are left as NoData."""


@dataclass(frozen=True, eq=False)
class Block:
    """The values and the covariates in one window of a raster, as arrays of one shape.

    Missing values are NaN. ``inside`` marks the study area, if there is one. Indexing a block indexes all of
    its arrays.
    """

    values: Array
    covariates: dict[str, Array] = field(default_factory=dict)
    inside: Array | None = None

    @cached_property
    def covered(self) -> Array:
        """Where a prediction can be made: inside the study area, and with a value of every covariate."""
        covered = np.ones(self.values.shape, dtype=bool) if self.inside is None else self.inside
        for covariate in self.covariates.values():
            covered = covered & ~np.isnan(covariate)
        return covered

    @cached_property
    def observed(self) -> Array:
        """The ``covered`` cells that have a value, which are the data for a model."""
        return self.covered & ~np.isnan(self.values)

    def unsmoothed(self) -> dict[str, int]:
        """The number of cells that a smoothing leaves as NoData, by reason."""
        outside_count = 0 if self.inside is None else int(np.count_nonzero(~self.inside))
        uncovered_count = int(np.count_nonzero(~self.covered))
        gap_count = int(np.count_nonzero(self.covered & ~self.observed))
        return {
            OUTSIDE_STUDY_AREA: outside_count,
            LACKS_COVARIATE: uncovered_count - outside_count,
            "they are NoData in the input; Fill gaps predicts them": gap_count,
        }

    def __getitem__(self, index: Index) -> Block:
        covariates = {name: covariate[index] for name, covariate in self.covariates.items()}
        inside = None if self.inside is None else self.inside[index]
        return Block(self.values[index], covariates, inside)


class Source(Protocol):
    """A raster with its covariates, which can be read one window at a time.

    It may also have a ``placement``. Without one it is planar, and its corner is at 0, 0.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @property
    def frame(self) -> Array:
        """The ground covered by a step along a row and a step down a column, as the columns of a matrix."""

    def read(self, window: Window) -> Block:
        """The cells in these rows and columns."""


def placement_of(source: Source) -> RasterPlacement:
    """Where a source's cells lie: by its own ``placement`` if it has one, and otherwise by its ``frame``."""
    placement = getattr(source, "placement", None)
    if placement:
        return placement
    (x_per_column, x_per_row), (y_per_column, y_per_row) = source.frame.tolist()
    return RasterPlacement((0, x_per_column, x_per_row, 0, y_per_column, y_per_row), source.shape)


class ArraySource:
    """A ``Source`` that is held in memory. The arguments are those of ``smooth_raster``."""

    def __init__(
        self,
        values: ArrayLike,
        covariates: Covariates | None,
        mask: ArrayLike | None,
        cell: tuple[float, float],
        extent: Extent | None = None,
        geographic: bool = False,
    ) -> None:
        covariate_grids = {name: as_floats(grid, copy=False) for name, grid in (covariates or {}).items()}
        value_grid = as_floats(values, copy=False)
        inside = None if mask is None else np.asarray(mask, dtype=bool)
        self._whole = Block(value_grid, covariate_grids, inside)
        self.shape = value_grid.shape

        shapes_agree = all(
            grid.shape == self.shape for grid in (*covariate_grids.values(), inside) if grid is not None
        )
        if len(self.shape) != 2 or not shapes_agree or min(cell) <= 0:
            raise InputError(
                "The values, the covariates and the mask must be 2-D arrays of one shape, with a cell "
                "size above 0."
            )
        # An empty raster is refused later, but must not cause a division by zero here.
        self.placement = RasterPlacement.of(np.maximum(self.shape, 1).tolist(), cell, extent, geographic)
        self.frame = self.placement.frame

    def read(self, window: Window) -> Block:
        return self._whole[window]


def whole_window(shape: tuple[int, int]) -> Window:
    """The window that covers all of a raster."""
    return slice(0, shape[0]), slice(0, shape[1])


def with_halo(window: Window, halo: int, shape: tuple[int, int]) -> tuple[Window, Window]:
    """Widen a window by ``halo`` cells on every side, as far as a raster of this ``shape`` goes.

    Returns the wider window, and the position of the original within it.
    """
    rows, columns = window
    top = max(rows.start - halo, 0)
    left = max(columns.start - halo, 0)
    bottom = min(rows.stop + halo, shape[0])
    right = min(columns.stop + halo, shape[1])
    outer = (slice(top, bottom), slice(left, right))
    inner = (slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left))
    return outer, inner


def halo_across_seam(window: Window, halo: int, width: int) -> list[Window]:
    """The parts of a window's halo that lie at the other side of a raster whose rows wrap round the globe.

    They have the window's own rows, and leave out any columns that ``with_halo`` already gives.
    """
    rows, columns = window
    to_the_west = slice(max(columns.start - halo + width, columns.stop + halo), width)
    to_the_east = slice(0, min(columns.stop + halo - width, columns.start - halo))
    return [(rows, wrapped) for wrapped in (to_the_west, to_the_east) if wrapped.stop > wrapped.start]


def cell_positions(marked: Array, window: Window) -> Array:
    """The positions in the whole raster of a window's ``marked`` cells, as rows of (column, row)."""
    rows, columns = window
    return np.argwhere(marked)[:, ::-1] + np.array([columns.start, rows.start], dtype=float)
