"""The spatial side of the model on a graph or a grid: an EAR for each of the three fields."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import ndimage

from ...arrays import Array, Numbers, Values, spread_evenly
from ...covariances.spectra import EAR, Spectrum
from ...geometry.mirror import mirrored
from ...graphs.bases import Basis, GraphBasis, GridBasis
from ...graphs.frequencies import Frequencies
from ...graphs.graph import Graph
from ...graphs.partition import compact_groups
from ...graphs.rings import graph_rings, grid_rings
from ...graphs.zonal import ZonalBasis, cell_graph
from ...inference import priors
from ...inference.parameters import ParameterSpace
from ...progress import QUIET, Monitor
from .multilevel import Tiling
from .own import DEPARTURES, SEASON

PREFIXES = ("level_", "trend_", "")
GRAPH_CELLS = 2500
"""Up to this many, the cells inside a map get an eigenbasis of their own, within a few seconds."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """``whole`` describes the full map where this is one part of it. ``tiling`` is for the cells of a raster.

    A large raster keeps its fast basis by holding the cells outside the map too. ``mirror`` then gives, for
    every cell, the one inside that stands for it.
    """

    basis: Basis
    frequencies: Frequencies
    step: float
    extent: float
    graph: Graph | None = None
    whole: Frequencies | None = None
    tiling: Tiling | None = None
    mirror: Array | None = None
    has_fixed_basis = True

    @classmethod
    def of_grid(
        cls, shape: tuple[int, int], aspect: Numbers, cell: float = 1.0, wraps: bool = False
    ) -> Lattice:
        """``aspect`` is a cell's height over its width: one number, or on the globe one for each row."""
        basis = (
            ZonalBasis(shape, aspect, wraps)
            if isinstance(aspect, np.ndarray)
            else GridBasis(shape, aspect=aspect)
        )
        frequencies = Frequencies(basis.eigenvalues, np.ones(shape[0] * shape[1]))
        return cls(basis, frequencies, cell, cell * float(np.hypot(*shape)), tiling=Tiling(shape))

    @classmethod
    def of_cells(
        cls, inside: Array, aspect: Numbers, cell: float = 1.0, monitor: Monitor = QUIET, wraps: bool = False
    ) -> Lattice:
        """Of the cells of a grid that are marked ``inside``, or of all if that is quicker: see ``tiling``."""
        shape, cells = (inside.shape[0], inside.shape[1]), np.flatnonzero(inside)
        grid = cls.of_grid(shape, aspect, cell, wraps)
        if inside.all():
            return grid
        if len(cells) <= GRAPH_CELLS:
            graph = cell_graph(shape, np.broadcast_to(aspect, shape[0]), wraps).subgraph(cells)
            if graph.link_count:
                basis = GraphBasis.from_graph(graph, monitor=monitor)
                return cls(
                    basis,
                    Frequencies.from_basis(basis),
                    cell,
                    grid.extent,
                    graph,
                    tiling=Tiling(shape, cells),
                )
        return replace(grid, mirror=mirrored(np.arange(inside.size).reshape(shape), inside).ravel())

    def declare(self, space: ParameterSpace, prefixes: list[str], scale: float) -> None:
        for prefix in prefixes:
            EAR.declare(space, self.step, self.extent, prefix)
        space.add("common_sd", priors.exponential(scale))

    def declare_season(self, space: ParameterSpace, scale: float) -> None:
        """Nothing further: the waves vary over the map as the level does."""

    def declare_own_trend(self, space: ParameterSpace, scale: float) -> None:
        """Nothing further: on a lattice the field of slopes can be as rough as noise."""

    @cached_property
    def _ones(self) -> Array:
        return self.basis.forward(np.ones(len(self.frequencies.counts)))

    def ones(self, basis: Basis) -> Array:
        """A constant map, by frequency."""
        return self._ones

    def at(self, values: Values) -> tuple[Basis, Array]:
        """The basis, and the variances of the level, the slope, the departures and the first wave."""
        frequencies, variances = self.frequencies, np.zeros((4, len(self.frequencies.counts)))
        for row, prefix in zip(variances, PREFIXES):
            if prefix + "spatial_sd" in values:
                row[:] = Spectrum(EAR, prefix, values[prefix + "psi"] == 1, self.whole).variances(
                    values, frequencies
                )
        if "season_spatial_sd" in values:
            spectrum = Spectrum(EAR, "level_", values["level_psi"] == 1, self.whole)
            variances[SEASON] = spectrum.variances(
                {**values, "level_spatial_sd": values["season_spatial_sd"]}, frequencies
            )
        # The intercept, the mean trend and the shared cycle are the map's own averages. So a piece of the map
        # departs from them only in so far as it is not the whole: an islet fully, and a mainland hardly.
        null, sizes = frequencies.null, frequencies.sizes[frequencies.null]
        rest = 1 - sizes / sizes.sum()
        if self.whole is None:
            variances[np.array([[0], [1], [SEASON]]), null] *= rest
        variances[DEPARTURES, null] = sizes * (values["common_sd"] ** 2 + rest * values["spatial_sd"] ** 2)
        return self.basis, variances

    @property
    def _grid(self) -> GridBasis | ZonalBasis:
        return cast("GridBasis | ZonalBasis", self.basis)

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
        if len(seen) <= 1.3 * most and self.mirror is None:
            return np.arange(len(seen)), self
        if self.graph is not None:
            sites = max(compact_groups(self.graph, most, QUIET), key=lambda group: seen[group].sum())
            graph = self.graph.subgraph(sites)
            basis = GraphBasis.from_graph(graph)
            tiling = self.tiling and Tiling(self.tiling.shape, np.asarray(self.tiling.cells)[sites])
            whole = self.frequencies.binned
            return sites, Lattice(
                basis, Frequencies.from_basis(basis), self.step, self.extent, graph, whole, tiling
            )
        shape = self._grid.shape
        height = min(shape[0], max(int(np.sqrt(most)), most // shape[1]))
        width = min(shape[1], most // height)
        filled = ndimage.uniform_filter(seen.reshape(shape).astype(float), (height, width), mode="constant")
        middle, window = np.unravel_index(filled.argmax(), shape), np.array([height, width])
        top, left = np.clip(middle - window // 2, 0, shape - window)
        sites = np.arange(len(seen)).reshape(shape)[top : top + height, left : left + width].ravel()
        inside = np.ones(len(sites), dtype=bool) if self.mirror is None else self.mirror[sites] == sites
        grid = self._grid
        aspect = grid.aspects[top : top + height] if isinstance(grid, ZonalBasis) else grid.aspect
        part = Lattice.of_cells(inside.reshape(height, width), aspect)
        return sites if part.graph is None else sites[inside], replace(
            part, whole=self.frequencies.binned, mirror=None
        )


class _Sampled(Lattice):
    def ones(self, basis: Basis) -> Array:
        return np.sqrt(len(basis.eigenvalues)) * self.frequencies.null

    def at(self, values: Values) -> tuple[Basis, Array]:
        """These are frequencies of the whole grid, whose constant one has no level or slope of its own."""
        variances = super().at(values)[1]
        cells = self.frequencies.counts.sum() if self.whole is None else self.whole.counts.sum()
        variances[[0, 1, SEASON], self.frequencies.null] = 0
        variances[DEPARTURES, self.frequencies.null] += (cells - len(variances[DEPARTURES])) * values[
            "common_sd"
        ] ** 2
        return self.basis, variances
