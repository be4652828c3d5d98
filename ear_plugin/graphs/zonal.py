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
    """The rook neighbours of a grid whose cells change shape from row to row.

    A link's weight is the length of the border that it crosses over its own length, as in finite volumes.
    ``aspects`` is the height of each row's cells over their width. If the grid ``wraps``, its last column is
    linked to its first.
    """
    height, width = shape
    cells = np.arange(height * width).reshape(shape)
    links_per_row = width if wraps and width > 2 else width - 1
    to_the_east = np.roll(cells, -1, axis=1)
    # The links along the rows come first, and then those down the columns.
    first = np.append(cells[:, :links_per_row], cells[:-1])
    second = np.append(to_the_east[:, :links_per_row], cells[1:])
    weights = np.append(np.repeat(aspects, links_per_row), np.repeat(_weights_between_rows(aspects), width))
    return Graph.from_links(cells.size, first, second, weights, centres=Graph.from_grid(shape).centres)


def _weights_between_rows(aspects: Array) -> Array:
    """The weight of the links from each row to the next: the two rows' mean width over height."""
    return (1 / aspects[1:] + 1 / aspects[:-1]) / 2


@dataclass(frozen=True, eq=False)
class ZonalBasis:
    """The ``Basis`` of a ``cell_graph`` with the same arguments.

    The weights are constant along each row, so every eigenvector is a wave along the rows times a profile
    down the columns. For a wave of eigenvalue λ, the profiles are the eigenvectors of the tridiagonal matrix
    L₁ + λ diag(aspects), where L₁ is the Laplacian of one column. Frequencies run over profile, then wave.
    """

    shape: tuple[int, int]
    aspects: Array
    wraps: bool

    @cached_property
    def _waves(self) -> GridBasis:
        """The basis of one row."""
        return GridBasis((1, self.shape[1]), torus=self.wraps and self.shape[1] > 2)

    @cached_property
    def _profiles(self) -> list[tuple[Array, Array]]:
        """For each wave, the eigenvalues and the eigenvectors down the columns."""
        weights = _weights_between_rows(self.aspects)
        degrees = np.append(weights, 0) + np.append(0, weights)
        wave_count = len(self._waves.eigenvalues)
        profiles: list[tuple[Array, Array]] = []
        for wave, eigenvalue in enumerate(self._waves.eigenvalues):
            if self._waves.torus and 2 * wave > wave_count:
                # A wave and its mirror image have the same eigenvalue, and so share their profiles.
                profiles.append(profiles[wave_count - wave])
            elif len(weights):
                profiles.append(linalg.eigh_tridiagonal(degrees + eigenvalue * self.aspects, -weights))
            else:
                # The grid has a single row.
                profiles.append((eigenvalue * self.aspects, np.ones((1, 1))))
        return profiles

    @cached_property
    def eigenvalues(self) -> Array:
        eigenvalues = np.column_stack([of_wave for of_wave, _ in self._profiles]).ravel()
        # The first belongs to the grid's level, and must be exactly zero.
        return np.append(0.0, eigenvalues[1:])

    def _apply_profiles(self, grids: Array, *, transposed: bool, squared: bool = False) -> Array:
        """Multiply each column of some grids by the matrix of its wave's profiles. Gives grid × row × wave.

        That takes rows to profiles or, if ``transposed``, profiles to rows. For variances, the entries of the
        matrix are ``squared``.
        """
        by_wave = np.array(grids.reshape(-1, *self.shape).transpose(2, 0, 1), dtype=float, order="C")
        for columns, (_, vectors) in zip(by_wave, self._profiles):
            loadings = vectors.T if transposed else vectors
            if squared:
                loadings = loadings**2
            columns[:] = columns @ loadings
        return by_wave.transpose(1, 2, 0)

    def forward(self, sites: Array) -> Array:
        by_wave = self._waves.forward(sites.reshape(-1, self.shape[1]))
        return self._apply_profiles(by_wave, transposed=False).reshape(sites.shape)

    def inverse(self, frequencies: Array) -> Array:
        by_wave = self._apply_profiles(frequencies, transposed=True)
        return self._waves.inverse(by_wave).reshape(frequencies.shape)

    def rows(self, sites: Array) -> Array:
        indicators = sites[:, None] == np.arange(self.shape[0] * self.shape[1])
        return self.forward(indicators.astype(float))

    def diagonal(self, variances: Array) -> Array:
        by_wave = self._apply_profiles(variances, transposed=True, squared=True)
        return self._waves.diagonal(by_wave).reshape(variances.shape)
