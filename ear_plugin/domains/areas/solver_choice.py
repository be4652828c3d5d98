"""Picks the solver for areas: the quickest that is exact, or near enough, at their number."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array, Rows
from ...covariances.spectra import Spectrum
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
"""A dense eigenbasis of this many takes some ten seconds, once."""
DENSE_AREAS = 900
"""A dense factor of this many takes some ten milliseconds, for each of a thousand or more evaluations."""
_MOST_GAPS = 600
"""For the spectral solver, which needs a dense factor of the gaps at each evaluation."""
FINE_LINKS, FITTED_LINKS, FIRST_ORDER_LINKS = 30_000, 130_000, 2_000_000
"""A factor's cost goes by the links, of which a polygon has three. Up to the first two sizes a fine and a
plain Markov fit take half a second; up to the last, a first-order model fits in a few GB."""
SAMPLED_LINKS = 36_000
"""Some 12,000 polygons pin the covariance down so well that more would hardly move the map."""
LANCZOS_ENTRIES = 1_000_000
"""Areas × columns. Its basis is some twenty-five times as large."""


def for_areas(
    areas: AreaDomain, spectrum: Spectrum, columns: Array, observed: Array, errors: Array
) -> AreaSolver:
    """``columns`` and the known error variances ``errors`` have a row for every area."""
    size, gaps = len(observed), np.count_nonzero(~observed)
    links, model = areas.graph.link_count, spectrum.model
    is_even = not errors.any() and not model.normalised
    # Each gap costs the spectral solver a column, as much as an observation costs the dense one.
    if size <= EIGEN_AREAS and is_even and gaps < min(size / 3, _MOST_GAPS):
        return SpectralSolver(areas.basis, areas.frequencies, spectrum, columns, observed)
    if size <= EIGEN_AREAS and size - gaps <= (DENSE_AREAS // 2 if model.theta else DENSE_AREAS):
        loadings = areas.basis.vectors * areas.scales[:, None]
        return DenseAreaSolver(loadings, areas.frequencies, spectrum, columns, observed, errors)

    def sparse(lattice: SparseGraph, spectrum: Spectrum, sites: Rows, seen: Array) -> AreaSolver:
        is_complete = is_even and seen.all() and columns[sites].size <= LANCZOS_ENTRIES
        # Counts need several times as many factors. Below θ = 1 the fine fit is most needed, and cheap.
        fine = 4 if links <= (FINE_LINKS // 4 if areas.for_counts else FINE_LINKS) else 1
        kind = LanczosSolver if is_complete else SparseSolver
        data = np.nan_to_num(columns[sites]), seen, errors[sites]
        return kind(SparseModel(lattice, lattice.frequencies, spectrum, *data, fine))

    most = FIRST_ORDER_LINKS // int(model.theta) ** 2 if model.theta else FITTED_LINKS
    sample, patch = (max(size * count // links, EIGEN_AREAS // 2) for count in (SAMPLED_LINKS, FITTED_LINKS))
    # A sample lowers θ a little, so it is small only where the time counts: in the many rounds of stand-ins.
    is_hurried = areas.for_counts and areas.inference == "auto"
    if links > most and size > EIGEN_AREAS:
        patches = areas.patches(sample if is_hurried else patch, patch, observed)
        return PatchSolver(patches, spectrum, columns, observed, errors, sparse)
    solver = sparse(areas.sparse, spectrum, slice(None), observed)
    if is_hurried and not model.theta and size > 1.5 * sample:
        scaled = replace(spectrum, whole=areas.sparse.frequencies.binned)
        learn_from_sample(
            solver, areas.patches(sample, patch, observed), scaled, columns[:, 0], observed, sparse
        )
    return solver
