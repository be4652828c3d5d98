"""A lattice model on a graph. It decomposes the graph once, and picks the solver that suits the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Union

import numpy as np

from .. import limits
from ..arrays import Array
from ..covariances.spectra import Frequencies, LatticeModel, Spectrum
from ..errors import InputError
from ..inference.parameters import Space
from ..lattices.atlas import Atlas
from ..lattices.bases import GraphBasis, site_scales
from ..lattices.graph import Graph
from ..lattices.proximity import diagonal, without_strays
from ..progress import Monitor
from ..solvers.algebra import Moments
from ..solvers.dense_areas import DenseAreaSolver
from ..solvers.patches import PatchSolver
from ..solvers.spectral import SpectralSolver

AreaSolver = Union[SpectralSolver, DenseAreaSolver, PatchSolver]
EIGEN_AREAS, DENSE_AREAS = 4000, 900


@dataclass(frozen=True, eq=False)
class AreaField:
    graph: Graph
    model: LatticeModel
    monitor: Monitor
    iterates: bool = False

    def __post_init__(self) -> None:
        limits.AREAS.check(self.graph.size)
        if not self.graph.link_count:
            raise InputError(
                "No area has a neighbour. Use k nearest neighbours, or a larger snap or distance."
            )

    @cached_property
    def basis(self) -> GraphBasis:
        return GraphBasis.from_graph(
            self.graph,
            normalised=self.model.normalised,
            single=self.iterates and self.graph.size > 500,
            monitor=self.monitor,
        )

    @cached_property
    def frequencies(self) -> Frequencies:
        return Frequencies.from_basis(self.basis, geometric=self.model.is_bym2)

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.graph, self.model.normalised, self.monitor, self.iterates)

    @property
    def lengths(self) -> tuple[float, float]:
        """Of a step between neighbours, and of the map."""
        graph = self.graph
        return graph.step, max(
            np.sqrt(2 * graph.size) if graph.centres is None else diagonal(without_strays(graph.centres)),
            graph.step,
        )

    def declare(self, space: Space) -> Spectrum:
        return self.model.declare(space, *self.lengths)

    def solver(self, spectrum: Spectrum, columns: Array, observed: Array, errors: Array) -> AreaSolver:
        size, gaps = len(observed), np.count_nonzero(~observed)
        if (
            size <= EIGEN_AREAS
            and not errors.any()
            and not self.model.normalised
            and gaps < min(size / 3, 600)
        ):
            return SpectralSolver(self.basis, self.frequencies, spectrum, columns, observed)
        if size <= EIGEN_AREAS and size - gaps <= DENSE_AREAS:
            loadings = self.basis.vectors * site_scales(self.graph, self.model.normalised)[:, None]
            return DenseAreaSolver(loadings, self.frequencies, spectrum, columns, observed, errors)
        return PatchSolver(self.atlas, spectrum, columns, observed, errors)


def with_own_effect(surface: Moments, response: Array, errors: Array, own: float) -> Moments:
    """Add each place's independent effect, as far as its error lets the data reveal it."""
    share = np.where(np.isnan(response), 0, own / np.maximum(own + errors, 1e-300))
    mean = surface.mean + share * np.nan_to_num(response - surface.mean)
    return Moments(mean, (1 - share) ** 2 * surface.variance + (1 - share) * own)


def describe_graph(graph: Graph) -> str:
    return f"{graph.link_count:,} links, {graph.component_count} component(s), {len(graph.islands)} island(s)"
