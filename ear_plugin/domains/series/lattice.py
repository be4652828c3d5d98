"""The spatial side of the model on a graph or a grid: an EAR field for each part of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import ndimage

from ...arrays import Array, Numbers, Values, Window, spread_evenly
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
from .layout import DEPARTURE_FIELD, FIELD_PREFIXES, LEVEL_FIELD, SEASON_FIELD, SLOPE_FIELD
from .multilevel import GridCells

GRAPH_CELLS = 2500
"""Up to this many, the cells inside a map get an eigenbasis of their own, within a few seconds."""
SUBSET_SLACK = 1.3
"""If the places are at most this many times as many as a subset should have, they are all kept."""
_CENTRED_FIELDS = np.array([LEVEL_FIELD, SLOPE_FIELD, SEASON_FIELD])
"""The fields whose averages over the map are left to the intercept, the mean trend and the shared cycle."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Areas, or the cells of a raster, with the eigenbasis of their Laplacian.

    ``Stations`` has the same methods for scattered points.
    """

    basis: Basis
    frequencies: Frequencies
    step: float
    """The length of a link between neighbours."""
    extent: float
    """The length of the map."""
    graph: Graph | None = None
    """The neighbours, unless the places are all the cells of a grid."""
    whole_map: Frequencies | None = None
    """The frequencies of the full map, if this lattice is a subset of it."""
    cells: GridCells | None = None
    """Where the places lie in their raster, if they are cells."""
    mirror: Array | None = None
    """For every cell, the one inside the map that stands for it.

    A large raster keeps its fast basis by holding the cells outside the map too. Otherwise this is None.
    """
    has_fixed_basis = True
    """The eigenvectors do not depend on the parameters."""

    @classmethod
    def _of_grid(cls, shape: tuple[int, int], aspect: Numbers, cell_size: float, wraps: bool) -> Lattice:
        """The lattice of all the cells of a grid."""
        basis: Basis
        if isinstance(aspect, np.ndarray):
            basis = ZonalBasis(shape, aspect, wraps)
        else:
            basis = GridBasis(shape, aspect=aspect)
        frequencies = Frequencies(basis.eigenvalues, np.ones(shape[0] * shape[1]))
        extent = cell_size * float(np.hypot(*shape))
        return cls(basis, frequencies, cell_size, extent, cells=GridCells(shape))

    @classmethod
    def of_cells(
        cls, inside: Array, aspect: Numbers, cell: float = 1.0, monitor: Monitor = QUIET, wraps: bool = False
    ) -> Lattice:
        """The lattice of the cells of a grid that are marked ``inside``.

        If they are many, or none has a neighbour, it holds every cell of the grid and has a ``mirror``.
        ``cell`` is the size of a cell. ``aspect`` is its height over its width: one number, or on the globe
        one for each row. ``wraps`` joins the last column of a globe to the first.
        """
        shape = (inside.shape[0], inside.shape[1])
        grid = cls._of_grid(shape, aspect, cell, wraps)
        if inside.all():
            return grid
        indices = np.flatnonzero(inside)
        if len(indices) <= GRAPH_CELLS:
            graph = cell_graph(shape, np.broadcast_to(aspect, shape[0]), wraps).subgraph(indices)
            if graph.link_count:
                basis = GraphBasis.from_graph(graph, monitor=monitor)
                frequencies = Frequencies.from_basis(basis)
                return cls(basis, frequencies, cell, grid.extent, graph, cells=GridCells(shape, indices))
        return replace(grid, mirror=mirrored(np.arange(inside.size).reshape(shape), inside).ravel())

    def declare(self, space: ParameterSpace, prefixes: list[str], scale: float) -> None:
        """Add the shape of each field with one of these ``prefixes``, and the SD of departures common to all.

        ``scale`` is the SD of the data within places.
        """
        for prefix in prefixes:
            EAR.declare(space, self.step, self.extent, prefix)
        space.add("common_sd", priors.exponential(scale))

    def declare_season(self, space: ParameterSpace, scale: float) -> None:
        """Add nothing, as the waves' fields have the range and smoothness of the level's."""

    def declare_own_trend(self, space: ParameterSpace, scale: float) -> None:
        """Add nothing, as on a lattice the field of slopes can be as rough as noise."""

    @cached_property
    def _rotated_ones(self) -> Array:
        return self.basis.forward(np.ones(len(self.frequencies.counts)))

    def rotated_ones(self, basis: Basis) -> Array:
        """A map of ones, in the ``basis`` that ``decompose`` gave."""
        return self._rotated_ones

    def _spectrum(self, prefix: str, values: Values) -> Array:
        """The variance of each frequency in the EAR field whose parameters have this prefix."""
        is_intrinsic = values[prefix + "psi"] == 1
        return Spectrum(EAR, prefix, is_intrinsic, self.whole_map).variances(values, self.frequencies)

    def decompose(self, values: Values) -> tuple[Basis, Array]:
        """The basis, and the fields' variances in it at these parameter values, as field × frequency."""
        frequencies = self.frequencies
        variances = np.zeros((4, len(frequencies.counts)))
        for field, prefix in enumerate(FIELD_PREFIXES):
            if prefix + "spatial_sd" in values:
                variances[field] = self._spectrum(prefix, values)
        if "season_spatial_sd" in values:
            like_level = {**values, "level_spatial_sd": values["season_spatial_sd"]}
            variances[SEASON_FIELD] = self._spectrum("level_", like_level)

        # A null frequency is the average over one connected piece of the map. The intercept, the mean trend
        # and the shared cycle are the averages over all of it. So a piece departs from them only in so far as
        # it is not the whole: an islet fully, and a mainland hardly.
        is_null = frequencies.null
        piece_sizes = frequencies.sizes[is_null]
        share_outside = 1 - piece_sizes / piece_sizes.sum()
        if self.whole_map is None:
            variances[_CENTRED_FIELDS[:, None], is_null] *= share_outside
        variance_of_average = values["common_sd"] ** 2 + share_outside * values["spatial_sd"] ** 2
        variances[DEPARTURE_FIELD, is_null] = piece_sizes * variance_of_average
        return self.basis, variances

    @property
    def _grid(self) -> GridBasis | ZonalBasis:
        """The basis of a lattice that has no ``graph``."""
        return cast("GridBasis | ZonalBasis", self.basis)

    def neighbour_graph(self) -> Graph:
        if self.graph is None:
            return Graph.from_grid(self._grid.shape)
        return self.graph

    def neighbours_of(self, places: Array) -> Array:
        """The places next to each of some ``places``, as place × neighbour, padded with −1."""
        if self.graph is None:
            return np.hstack(grid_rings(self._grid.shape, places)[:2])
        return graph_rings(self.graph, places)[0]

    def sample_frequencies(self, most: int) -> tuple[Array, Lattice]:
        """The indices of about ``most`` frequencies of a large grid, and the lattice of those alone.

        Some are spread evenly over the ranks of the eigenvalues, and the rest over the logs of the ranks. A
        graph or a small grid keeps all its frequencies.
        """
        count = len(self.frequencies.counts)
        if count <= most or self.graph is not None:
            return np.arange(count), self
        geometric_ranks = np.geomspace(1, count, most * 3 // 4).astype(int) - 1
        ranks = np.union1d(geometric_ranks, spread_evenly(count, most // 2))
        chosen = np.argsort(self.frequencies.eigenvalues)[ranks]
        frequencies = Frequencies(self.frequencies.eigenvalues[chosen], np.ones(len(chosen)))
        whole_map = self.frequencies.binned
        return chosen, _FrequencySample(self.basis, frequencies, self.step, self.extent, whole_map=whole_map)

    def subset(self, value_counts: Array, most: int) -> tuple[Array, Lattice]:
        """The indices of about ``most`` neighbouring places that have many values, and their lattice.

        ``value_counts`` has the number of values at each place. The subset never has a ``mirror``.
        """
        if len(value_counts) <= SUBSET_SLACK * most and self.mirror is None:
            return np.arange(len(value_counts)), self
        if self.graph is None:
            return self._subset_of_grid(value_counts, most)

        places = max(compact_groups(self.graph, most, QUIET), key=lambda group: value_counts[group].sum())
        graph = self.graph.subgraph(places)
        basis = GraphBasis.from_graph(graph)
        cells = None
        if self.cells is not None:
            cells = GridCells(self.cells.shape, np.asarray(self.cells.indices)[places])
        frequencies = Frequencies.from_basis(basis)
        whole_map = self.frequencies.binned
        return places, Lattice(basis, frequencies, self.step, self.extent, graph, whole_map, cells)

    def _subset_of_grid(self, value_counts: Array, most: int) -> tuple[Array, Lattice]:
        """The ``subset`` of a grid: its window with the most values."""
        grid = self._grid
        rows, columns = _fullest_window(value_counts.reshape(grid.shape), most)
        places = np.arange(len(value_counts)).reshape(grid.shape)[rows, columns]
        inside = np.ones(places.shape, dtype=bool) if self.mirror is None else self.mirror[places] == places
        aspect = grid.aspects[rows] if isinstance(grid, ZonalBasis) else grid.aspect
        window = Lattice.of_cells(inside, aspect)
        kept = places.ravel() if window.graph is None else places[inside]
        return kept, replace(window, whole_map=self.frequencies.binned, mirror=None)


def _fullest_window(value_counts: Array, most: int) -> Window:
    """The window of at most ``most`` cells, as square as the grid allows, that has the most values."""
    shape = value_counts.shape
    height = min(shape[0], max(int(np.sqrt(most)), most // shape[1]))
    width = min(shape[1], most // height)
    mean_counts = ndimage.uniform_filter(value_counts.astype(float), (height, width), mode="constant")
    centre = np.unravel_index(mean_counts.argmax(), shape)
    window_shape = np.array([height, width])
    top, left = np.clip(centre - window_shape // 2, 0, shape - window_shape)
    return slice(top, top + height), slice(left, left + width)


class _FrequencySample(Lattice):
    """Some of the frequencies of a whole grid, including the constant one, for a cheaper likelihood."""

    def rotated_ones(self, basis: Basis) -> Array:
        return np.sqrt(len(basis.eigenvalues)) * self.frequencies.null

    def decompose(self, values: Values) -> tuple[Basis, Array]:
        """The variances of a subset, except at the constant frequency, which is that of the whole grid.

        That frequency has no level, slope or cycle of its own, and its common departures are of all cells.
        """
        variances = super().decompose(values)[1]
        is_null = self.frequencies.null
        whole_map = self.frequencies if self.whole_map is None else self.whole_map
        omitted_count = whole_map.counts.sum() - variances.shape[1]
        variances[_CENTRED_FIELDS, is_null] = 0
        variances[DEPARTURE_FIELD, is_null] += omitted_count * values["common_sd"] ** 2
        return self.basis, variances
