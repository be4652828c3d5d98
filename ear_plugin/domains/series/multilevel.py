"""A preconditioner for wide gaps in a grid, after Bramble, Pasciak and Xu (1990).

In a smooth field with little noise, broad errors within a gap cost almost nothing, and so plain conjugate
gradients find them last. Here smooth bumps of every size that fit within the gaps are corrected together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, slices
from ...graphs.bases import Basis

_WORTH = 4.0
"""The ratio of the broadest bumps' variance to a cell's, below which they save less than they cost."""


@dataclass(frozen=True, eq=False)
class Tiling:
    """The places as cells of a grid of this ``shape``: all, or those at the flat indices ``cells``."""

    shape: tuple[int, int]
    cells: Array | None = None

    def spread(self, values: Array) -> Array:
        """With rows and columns in place of the last axis, and zero in any other cell."""
        if self.cells is not None:
            values, given = np.zeros((*values.shape[:-1], self.shape[0] * self.shape[1])), values
            values[..., self.cells] = given
        return values.reshape(*values.shape[:-1], *self.shape)

    def gather(self, grids: Array) -> Array:
        values = grids.reshape(*grids.shape[:-2], -1)
        return values if self.cells is None else values[..., self.cells]


def _refinement(length: int) -> Array:
    """From half as many quadratic B-splines to these, as fine × coarse, mirrored at the ends."""
    fine, matrix = np.arange(length), np.zeros((length, (length + 1) // 2))
    matrix[fine, fine // 2] = 0.75
    matrix[fine, np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, matrix.shape[1] - 1)] += 0.25
    return matrix


def _apply(down: Array, across: Array, grids: Array) -> Array:
    return down @ (grids.reshape(-1, grids.shape[-1]) @ across.T).reshape(*grids.shape[:-1], len(across))


class Multilevel:
    """``gaps`` is time × place, and ``spectrum`` the precision of one time given all the others."""

    def __init__(self, tiling: Tiling, gaps: Array, basis: Basis, spectrum: Array) -> None:
        self.tiling, self.levels = tiling, list[tuple[Array, Array, Array]]()
        known, bumps = tiling.spread(1.0 * ~gaps), (np.eye(tiling.shape[0]), np.eye(tiling.shape[1]))
        inside = tiling.spread(np.ones(gaps.shape[1]))
        first = variance = 1 / spectrum.mean()
        while max(known.shape[1:]) > 1:
            down, across = map(_refinement, known.shape[1:])
            known, inside = _apply(down.T, across.T, known), _apply(down.T, across.T, inside)
            bumps, fits = (bumps[0] @ down, bumps[1] @ across), (known == 0) & (inside > 0)
            if not fits.any():
                break
            # A typical bump: the one with most ground under it that is nearest the middle.
            rows, columns = np.nonzero(inside > 0.999 * inside.max())
            pick = np.argmin(np.hypot(rows - inside.shape[0] / 2, columns - inside.shape[1] / 2))
            power = (
                basis.forward(tiling.gather(np.outer(bumps[0][:, rows[pick]], bumps[1][:, columns[pick]])))
                ** 2
            )
            before, variance = variance, max(variance, power.sum() / (power @ spectrum))
            # Over the area of one bump, so that each level adds its variance to all that is broader.
            area = tiling.shape[0] * tiling.shape[1] / inside.size
            self.levels.append((down, across, (fits * (variance - before) / area)[:, None]))
        if variance < _WORTH * first:
            self.levels = []

    def add(self, remainder: Array, total: Array) -> None:
        """Add the coarse corrections to ``total``. Both are time × column × place."""
        for run in slices(len(remainder) * bool(self.levels), 1 + 2**19 // remainder[0].size):
            pyramid = [self.tiling.spread(remainder[run])]
            for down, across, _ in self.levels:
                pyramid.append(_apply(down.T, across.T, pyramid[-1]))
            correction = np.zeros(())
            for (down, across, weights), coarse in zip(self.levels[::-1], pyramid[::-1]):
                correction = _apply(down, across, correction + weights[run] * coarse)
            total[run] += self.tiling.gather(correction)
