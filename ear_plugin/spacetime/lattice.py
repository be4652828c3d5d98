"""The spatial side of the model on a graph or a grid: an EAR for each of the three fields."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage

from ..arrays import Array, Values, spread_evenly
from ..covariances.spectra import EAR, Frequencies, Spectrum
from ..inference import priors
from ..inference.parameters import Space
from ..lattices.bases import Basis, GraphBasis, GridBasis
from ..lattices.graph import Graph
from ..lattices.partition import compact_groups
from ..lattices.rings import graph_rings, grid_rings
from ..progress import QUIET

PREFIXES = ("level_", "trend_", "")


@dataclass(frozen=True, eq=False)
class Lattice:
    """``whole`` describes the full map where this is one part of it."""

    basis: Basis
    frequencies: Frequencies
    step: float
    extent: float
    graph: Graph | None = None
    whole: Frequencies | None = None
    has_fixed_basis = True

    @classmethod
    def of_grid(cls, shape: tuple[int, int], aspect: float, cell: float = 1.0) -> Lattice:
        basis = GridBasis(shape, aspect=aspect)
        frequencies = Frequencies(basis.eigenvalues, np.ones(shape[0] * shape[1]))
        return cls(basis, frequencies, cell, cell * float(np.hypot(*shape)))

    def declare(self, space: Space, prefixes: list[str], scale: float) -> None:
        for prefix in prefixes:
            EAR.declare(space, self.step, self.extent, prefix)
        space.add("common_sd", priors.exponential(scale))

    def at(self, values: Values) -> tuple[Basis, Array]:
        """The basis, and the variances of the level, the slope and the departures."""
        frequencies, variances = self.frequencies, np.zeros((3, len(self.frequencies.counts)))
        for row, prefix in zip(variances, PREFIXES):
            if prefix + "spatial_sd" in values:
                row[:] = Spectrum(EAR, prefix, values[prefix + "psi"] == 1, self.whole).variances(
                    values, frequencies
                )
        null, is_one_piece = frequencies.null, frequencies.null.sum() == 1
        if self.whole is None and is_one_piece:
            # The intercept and the mean trend are then the map's own averages.
            variances[:2, null] = 0
        own = 0.0 if is_one_piece else values["spatial_sd"] ** 2
        variances[2, null] = frequencies.sizes[null] * (values["common_sd"] ** 2 + own)
        return self.basis, variances

    @property
    def _grid(self) -> GridBasis:
        return cast(GridBasis, self.basis)

    def neighbours(self) -> Graph:
        return self.graph or Graph.from_grid(self._grid.shape)

    def around(self, sites: Array) -> Array:
        """The places next to each, padded with −1."""
        if self.graph is None:
            return np.hstack(grid_rings(self._grid.shape, sites)[:2])
        return graph_rings(self.graph, sites)[0]

    def sampled(self, most: int) -> tuple[Array, Lattice]:
        """Some frequencies, spread evenly over the logs of their ranks, and the lattice of those alone."""
        size = len(self.frequencies.counts)
        if size <= most or self.graph is not None:
            return np.arange(size), self
        ranks = np.union1d(
            np.geomspace(1, size, most * 3 // 4).astype(int) - 1, spread_evenly(size, most // 2)
        )
        chosen = np.argsort(self.frequencies.eigenvalues)[ranks]
        frequencies = Frequencies(self.frequencies.eigenvalues[chosen], np.ones(len(chosen)))
        return chosen, _Sampled(
            self.basis, frequencies, self.step, self.extent, whole=self.frequencies.binned
        )

    def part(self, seen: Array, most: int) -> tuple[Array, Lattice]:
        """About ``most`` neighbouring sites with many values, and their lattice."""
        if len(seen) <= 1.3 * most:
            return np.arange(len(seen)), self
        if self.graph is not None:
            sites = max(compact_groups(self.graph, most, QUIET), key=lambda group: seen[group].sum())
            graph = self.graph.subgraph(sites)
            basis = GraphBasis.from_graph(graph)
            return sites, Lattice(
                basis, Frequencies.from_basis(basis), self.step, self.extent, graph, self.frequencies.binned
            )
        shape = self._grid.shape
        height = min(shape[0], max(int(np.sqrt(most)), most // shape[1]))
        width = min(shape[1], most // height)
        filled = ndimage.uniform_filter(seen.reshape(shape).astype(float), (height, width), mode="constant")
        middle, window = np.unravel_index(filled.argmax(), shape), np.array([height, width])
        top, left = np.clip(middle - window // 2, 0, shape - window)
        sites = np.arange(len(seen)).reshape(shape)[top : top + height, left : left + width].ravel()
        return sites, replace(
            Lattice.of_grid((height, width), self._grid.aspect), whole=self.frequencies.binned
        )


class _Sampled(Lattice):
    def at(self, values: Values) -> tuple[Basis, Array]:
        """These are frequencies of the whole grid, whose constant one has no level or slope of its own."""
        variances = super().at(values)[1]
        cells = self.frequencies.counts.sum() if self.whole is None else self.whole.counts.sum()
        variances[:2, self.frequencies.null] = 0
        variances[2, self.frequencies.null] += (cells - len(variances[2])) * values["common_sd"] ** 2
        return self.basis, variances
