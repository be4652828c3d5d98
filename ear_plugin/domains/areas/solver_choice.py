"""Picks the solver for areas: the quickest that is exact, or near enough, for a map of their size.

In order of size, the choices are a dense eigenbasis, one sparse factor, and sparse factors of patches. The
cost of a sparse factor depends on the number of links, of which a map of polygons has three for each area.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import ALL, Array, Rows
from ...covariances.spectra import Spectrum
from ...graphs.graph import Graph
from ...graphs.sparse_graph import SparseGraph
from .dense_solver import DenseAreaSolver
from .patch_solver import PatchSolver, learn_from_sample
from .solver import AreaSolver
from .sparse_posterior import SparseModel
from .sparse_solvers import LanczosSolver, SparseSolver
from .spectral_solver import SpectralSolver

if TYPE_CHECKING:
    from .domain import AreaDomain

EIGEN_AREAS = 4000
"""A dense eigenbasis of this many areas takes some ten seconds, once."""
DENSE_AREAS = 900
"""A dense factor of this many takes some ten milliseconds, for each of a thousand or more evaluations."""
_MOST_GAPS = 600
"""For the spectral solver, which needs a dense factor of the areas without data at each evaluation."""
FINE_LINKS = 30_000
"""Up to this many links, the finer Markov approximation to an EAR takes half a second."""
FITTED_LINKS = 130_000
"""Up to this many, the plain Markov approximation takes half a second."""
FIRST_ORDER_LINKS = 2_000_000
"""Up to this many, the factor of a model with θ = 1 fits in a few GB."""
SAMPLED_LINKS = 36_000
"""Some 12,000 polygons determine the covariance so well that more would hardly move the map."""
LANCZOS_ENTRIES = 1_000_000
"""The most areas × columns for the Lanczos solver, whose basis is some twenty-five times as large."""


def choose_area_solver(
    areas: AreaDomain, spectrum: Spectrum, columns: Array, observed: Array, errors: Array
) -> AreaSolver:
    """Build the solver that suits these data, which are as ``AreaSolver`` describes."""
    area_count = len(observed)
    gap_count = np.count_nonzero(~observed)
    fixed_theta = spectrum.model.theta
    # With one noise variance and no scaling by degree, the eigenbasis makes the data's covariance diagonal.
    is_diagonal = not errors.any() and not spectrum.model.normalised

    if area_count <= EIGEN_AREAS:
        # Each gap costs the spectral solver a column, as much as an observation costs the dense one.
        if is_diagonal and gap_count < min(area_count / 3, _MOST_GAPS):
            return SpectralSolver(areas.basis, areas.frequencies, spectrum, columns, observed)
        # With a fixed θ a sparse factor is exact, so it takes over sooner.
        most_dense = DENSE_AREAS // 2 if fixed_theta else DENSE_AREAS
        if area_count - gap_count <= most_dense:
            loadings = areas.basis.vectors * areas.scales[:, None]
            return DenseAreaSolver(loadings, areas.frequencies, spectrum, columns, observed, errors)

    def sparse_solver(graph: SparseGraph, spectrum: Spectrum, sites: Rows, has_data: Array) -> SparseSolver:
        """The solver for the whole map, or for a sample of its ``sites``."""
        model = SparseModel(
            graph,
            graph.frequencies,
            spectrum,
            np.nan_to_num(columns[sites]),
            has_data,
            errors[sites],
            _fine_below(areas),
        )
        if is_diagonal and has_data.all() and model.columns.size <= LANCZOS_ENTRIES:
            return LanczosSolver(model)
        return SparseSolver(model)

    sample_size = _areas_with(SAMPLED_LINKS, areas.graph)
    patch_size = _areas_with(FITTED_LINKS, areas.graph)
    # A sample lowers θ a little, so a small one is used only where time matters most: in the many rounds of
    # pseudo-observations that Automatic inference takes for non-Gaussian data.
    prefers_small_sample = areas.is_non_gaussian and areas.inference == "auto"

    most_links = FIRST_ORDER_LINKS // int(fixed_theta) ** 2 if fixed_theta else FITTED_LINKS
    if areas.graph.link_count > most_links and area_count > EIGEN_AREAS:
        if not prefers_small_sample:
            sample_size = patch_size
        patched = areas.patched_graph(sample_size, patch_size, observed)
        return PatchSolver(patched, spectrum, columns, observed, errors, sparse_solver)

    solver = sparse_solver(areas.sparse_graph, spectrum, ALL, observed)
    # A sample is worth taking only if it is much smaller than the map.
    if prefers_small_sample and not fixed_theta and area_count > 1.5 * sample_size:
        scaled_to_map = replace(spectrum, whole=areas.sparse_graph.frequencies.binned)
        patched = areas.patched_graph(sample_size, patch_size, observed)
        learn_from_sample(solver, patched, scaled_to_map, columns[:, 0], observed, sparse_solver)
    return solver


def _areas_with(link_count: int, graph: Graph) -> int:
    """How many of a graph's areas have about this many links, but at least half of ``EIGEN_AREAS``."""
    return max(graph.size * link_count // graph.link_count, EIGEN_AREAS // 2)


def _fine_below(areas: AreaDomain) -> float:
    """The θ below which the finer Markov approximation is affordable; see ``SparseModel.fine_below``."""
    # Non-Gaussian data need several times as many factors.
    most_links = FINE_LINKS // 4 if areas.is_non_gaussian else FINE_LINKS
    # Below θ = 1 it is most needed, and also cheap, so there it is used on any map.
    return 4 if areas.graph.link_count <= most_links else 1
