"""A preconditioner for wide gaps in a grid, after Bramble, Pasciak and Xu (1990).

In a smooth field with little noise, broad errors within a gap cost almost nothing, and so plain conjugate
gradients find them last. Here smooth bumps of every size that fit within the gaps are corrected together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, slices
from ...graphs.bases import Basis

_LEAST_VARIANCE_RATIO = 4.0
"""The ratio of the broadest bumps' variance to a cell's, below which they save less than they cost."""
_BATCH_ENTRIES = 2**19
"""The times are corrected in batches of about this many entries."""


@dataclass(frozen=True, eq=False)
class GridCells:
    """The places as cells of a grid of this ``shape``: all of its cells, or those at the flat ``indices``."""

    shape: tuple[int, int]
    indices: Array | None = None

    def to_grids(self, values: Array) -> Array:
        """Replace the last axis, of places, by rows and columns. A cell that is not a place gets zero."""
        leading_shape = values.shape[:-1]
        if self.indices is None:
            return values.reshape(*leading_shape, *self.shape)
        flat_grids = np.zeros((*leading_shape, self.shape[0] * self.shape[1]))
        flat_grids[..., self.indices] = values
        return flat_grids.reshape(*leading_shape, *self.shape)

    def to_places(self, grids: Array) -> Array:
        """Replace the last two axes, of rows and columns, by the places."""
        flat_grids = grids.reshape(*grids.shape[:-2], -1)
        return flat_grids if self.indices is None else flat_grids[..., self.indices]


class _GridLevel(NamedTuple):
    """One coarse grid of bumps, with the matrices that refine it to the next finer grid along each axis."""

    down: Array
    across: Array
    weights: Array
    """The gain of each bump, as time × 1 × row × column. It is zero unless the bump lies within a gap."""


def _refinement(length: int) -> Array:
    """The matrix from half as many quadratic B-splines to these, as fine × coarse, mirrored at the ends."""
    coarse_length = (length + 1) // 2
    fine = np.arange(length)
    nearest = fine // 2
    second_nearest = np.clip(nearest + 2 * (fine % 2) - 1, 0, coarse_length - 1)
    matrix = np.zeros((length, coarse_length))
    matrix[fine, nearest] = 0.75
    matrix[fine, second_nearest] += 0.25
    return matrix


def _resample(down: Array, across: Array, grids: Array) -> Array:
    """down × grid × across′, for each grid along the last two axes."""
    return down @ (grids.reshape(-1, grids.shape[-1]) @ across.T).reshape(*grids.shape[:-1], len(across))


def _typical_bump(coverage: Array) -> tuple[int, int]:
    """The row and column of the bump nearest the middle, among those that cover most of the map's cells."""
    rows, columns = np.nonzero(coverage > 0.999 * coverage.max())
    nearest = np.argmin(np.hypot(rows - coverage.shape[0] / 2, columns - coverage.shape[1] / 2))
    return rows[nearest], columns[nearest]


class MultilevelPreconditioner:
    """The coarse grids' part of the preconditioner: a sum of B diag(weights) B′, where B has a grid's bumps.

    ``is_gap`` is time × place. ``precisions`` has the precision of each frequency of the ``basis`` at one
    time, given all the other times.
    """

    def __init__(self, cells: GridCells, is_gap: Array, basis: Basis, precisions: Array) -> None:
        self._cells = cells
        self._levels: list[_GridLevel] = []
        # How much of the data, and how much of the map, lies under each bump of the present level.
        data_coverage = cells.to_grids((~is_gap).astype(float))
        map_coverage = cells.to_grids(np.ones(is_gap.shape[1]))
        # The bumps' profiles along each axis of the finest grid, as cell × bump.
        profiles_down = np.eye(cells.shape[0])
        profiles_across = np.eye(cells.shape[1])
        cell_variance = 1 / precisions.mean()
        variance = cell_variance
        while max(data_coverage.shape[1:]) > 1:
            down, across = map(_refinement, data_coverage.shape[1:])
            data_coverage = _resample(down.T, across.T, data_coverage)
            map_coverage = _resample(down.T, across.T, map_coverage)
            profiles_down = profiles_down @ down
            profiles_across = profiles_across @ across
            is_within_gap = (data_coverage == 0) & (map_coverage > 0)
            if not is_within_gap.any():
                break

            row, column = _typical_bump(map_coverage)
            bump = cells.to_places(np.outer(profiles_down[:, row], profiles_across[:, column]))
            power = basis.forward(bump) ** 2
            finer_variance = variance
            variance = max(variance, power.sum() / (power @ precisions))
            # Over the area of one bump, so that each level adds its variance to all that is broader.
            bump_area = cells.shape[0] * cells.shape[1] / map_coverage.size
            weights = is_within_gap * (variance - finer_variance) / bump_area
            self._levels.append(_GridLevel(down, across, weights[:, None]))
        if variance < _LEAST_VARIANCE_RATIO * cell_variance:
            self._levels = []

    def add_corrections(self, gradient: Array, total: Array) -> None:
        """Add the coarse grids' response to a ``gradient`` to ``total``. Both are time × column × place."""
        if not self._levels:
            return
        for times in slices(len(gradient), 1 + _BATCH_ENTRIES // gradient[0].size):
            pyramid = [self._cells.to_grids(gradient[times])]
            for level in self._levels:
                pyramid.append(_resample(level.down.T, level.across.T, pyramid[-1]))
            correction = np.zeros(())
            for level, coarse in zip(self._levels[::-1], pyramid[::-1]):
                correction = _resample(level.down, level.across, correction + level.weights[times] * coarse)
            total[times] += self._cells.to_places(correction)
