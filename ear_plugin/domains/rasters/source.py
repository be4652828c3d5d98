"""What the raster models need of a raster, wherever it is kept."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ...arrays import Array, ArrayLike, Index, Window, as_floats
from ...errors import InputError
from ...geometry.placement import Extent, Placement
from ...model.encoder import Covariates


@dataclass(frozen=True, eq=False)
class Block:
    """One window. Missing values are NaN; ``inside`` marks the study area, if there is one."""

    values: Array
    covariates: dict[str, Array] = field(default_factory=dict)
    inside: Array | None = None

    @cached_property
    def covered(self) -> Array:
        """Where a prediction can be made."""
        covered = np.ones(self.values.shape, dtype=bool) if self.inside is None else self.inside
        for column in self.covariates.values():
            covered = covered & ~np.isnan(column)
        return covered

    @cached_property
    def observed(self) -> Array:
        return self.covered & ~np.isnan(self.values)

    def unsmoothed(self) -> dict[str, int]:
        """The cells that a smoothing leaves as NoData, by reason."""
        outside = 0 if self.inside is None else int(np.count_nonzero(~self.inside))
        return {
            "they lie outside the study area": outside,
            "a covariate has no value there": int(np.count_nonzero(~self.covered)) - outside,
            "they are NoData in the input; Fill gaps predicts them": int(
                np.count_nonzero(self.covered & ~self.observed)
            ),
        }

    def __getitem__(self, index: Index) -> Block:
        covariates = {name: column[index] for name, column in self.covariates.items()}
        return Block(self.values[index], covariates, None if self.inside is None else self.inside[index])


class Source(Protocol):
    """It may also have a ``placement``, without which it is planar and its corner is at 0, 0."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def frame(self) -> Array:
        """The ground covered by a step along a row and a step down a column, as the columns of a matrix."""

    def read(self, window: Window) -> Block: ...


def placement_of(source: Source) -> Placement:
    (xx, xy), (yx, yy) = source.frame.tolist()
    return getattr(source, "placement", None) or Placement((0, xx, xy, 0, yx, yy), source.shape)


class ArraySource:
    def __init__(
        self,
        values: ArrayLike,
        covariates: Covariates | None,
        mask: ArrayLike | None,
        cell: tuple[float, float],
        extent: Extent | None = None,
        geographic: bool = False,
    ) -> None:
        columns = {name: as_floats(column, copy=False) for name, column in (covariates or {}).items()}
        self._all = Block(
            as_floats(values, copy=False), columns, None if mask is None else np.asarray(mask, dtype=bool)
        )
        self.shape = self._all.values.shape
        others = [*columns.values(), *([] if mask is None else [mask])]
        if len(self.shape) != 2 or any(np.shape(other) != self.shape for other in others) or min(cell) <= 0:
            raise InputError(
                "The values, the covariates and the mask must be 2-D arrays of one shape, with a cell "
                "size above 0."
            )
        self.placement = Placement.of(np.maximum(self.shape, 1).tolist(), cell, extent, geographic)
        self.frame = self.placement.frame

    def read(self, window: Window) -> Block:
        return self._all[window]


def grown(window: Window, halo: int, shape: tuple[int, int]) -> tuple[Window, Window]:
    """A window with a halo, as far as the raster goes, and where the window lies within that."""
    rows, columns = (
        slice(max(run.start - halo, 0), min(run.stop + halo, size)) for run, size in zip(window, shape)
    )
    top, left = rows.start, columns.start
    return (rows, columns), (
        slice(window[0].start - top, window[0].stop - top),
        slice(window[1].start - left, window[1].stop - left),
    )


def across_the_seam(window: Window, halo: int, width: int) -> list[Window]:
    """Where rows wrap round: the parts of a window's halo that lie at the other side of the raster."""
    rows, columns = window
    west = slice(max(columns.start - halo + width, columns.stop + halo), width)
    east = slice(0, min(columns.stop + halo - width, columns.start - halo))
    return [(rows, run) for run in (west, east) if run.stop > run.start]


def positions(where: Array, window: Window) -> Array:
    """The column and row, in the whole raster, of the marked cells of a window."""
    return np.argwhere(where)[:, ::-1] + np.array([window[1].start, window[0].start], dtype=float)
