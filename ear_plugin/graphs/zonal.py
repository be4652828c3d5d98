"""The eigenbasis of a grid in longitude and latitude, whose cells narrow towards the poles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array
from .bases import GridBasis
from .graph import Graph

MOST_CELLS = 300_000
"""A global grid of half a degree, whose eigenvectors take a third of a GB."""


def cell_graph(shape: tuple[int, int], aspects: Array, wraps: bool) -> Graph:
    """Rook neighbours. A link weighs the border that it crosses over its own length, as in finite volumes.

    ``aspects`` is the height of each row's cells over their width.
    """
    cells = np.arange(shape[0] * shape[1]).reshape(shape)
    count = shape[1] if wraps and shape[1] > 2 else shape[1] - 1
    first = np.append(cells[:, :count], cells[:-1])
    second = np.append(np.roll(cells, -1, axis=1)[:, :count], cells[1:])
    weights = np.append(np.repeat(aspects, count), np.repeat(_between_rows(aspects), shape[1]))
    return Graph.from_links(cells.size, first, second, weights, centres=Graph.from_grid(shape).centres)


def _between_rows(aspects: Array) -> Array:
    return (1 / aspects[1:] + 1 / aspects[:-1]) / 2


@dataclass(frozen=True, eq=False)
class ZonalBasis:
    """Of ``cell_graph``. Waves along the rows leave a tridiagonal problem down the columns for each."""

    shape: tuple[int, int]
    aspects: Array
    wraps: bool

    @cached_property
    def _along_rows(self) -> GridBasis:
        return GridBasis((1, self.shape[1]), torus=self.wraps and self.shape[1] > 2)

    @cached_property
    def _down_columns(self) -> list[tuple[Array, Array]]:
        """The eigenvalues and eigenvectors for each wave. A wave and its mirror image share theirs."""
        links, waves = _between_rows(self.aspects), self._along_rows.eigenvalues
        degrees, found = np.append(links, 0) + np.append(0, links), list[tuple[Array, Array]]()
        for index, wave in enumerate(waves):
            if self._along_rows.torus and 2 * index > len(waves):
                found.append(found[len(waves) - index])
            elif len(links):
                found.append(linalg.eigh_tridiagonal(degrees + wave * self.aspects, -links))
            else:
                found.append((wave * self.aspects, np.ones((1, 1))))
        return found

    @cached_property
    def eigenvalues(self) -> Array:
        return np.append(0.0, np.column_stack([values for values, _ in self._down_columns]).ravel()[1:])

    def _by_wave(self, values: Array, *, transposed: bool, squared: bool = False) -> Array:
        """Each column of the grids times its wave's eigenvectors."""
        columns = np.array(values.reshape(-1, *self.shape).transpose(2, 0, 1), dtype=float, order="C")
        for column, (_, vectors) in zip(columns, self._down_columns):
            loadings = vectors.T if transposed else vectors
            column[:] = column @ (loadings**2 if squared else loadings)
        return columns.transpose(1, 2, 0)

    def forward(self, sites: Array) -> Array:
        waves = self._along_rows.forward(sites.reshape(-1, self.shape[1]))
        return self._by_wave(waves, transposed=False).reshape(sites.shape)

    def inverse(self, frequencies: Array) -> Array:
        return self._along_rows.inverse(self._by_wave(frequencies, transposed=True)).reshape(
            frequencies.shape
        )

    def rows(self, sites: Array) -> Array:
        return self.forward(1.0 * (sites[:, None] == np.arange(self.shape[0] * self.shape[1])))

    def diagonal(self, variances: Array) -> Array:
        by_wave = self._by_wave(variances, transposed=True, squared=True)
        return self._along_rows.diagonal(by_wave).reshape(variances.shape)
