"""The one place that picks a solver. Each is the quickest that is exact, or near enough, at that size.

A complete grid has only ``GridSolver``, and a series only ``Stack``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Rows
from ..covariances.spectra import Spectrum
from ..covariances.stationary import StationaryModel
from ..inference.parameters import Space
from ..solvers.dense_areas import DenseAreaSolver
from ..solvers.dense_points import DensePointSolver
from ..solvers.large_points import LargePointSolver
from ..solvers.local_kriging import EXACT_POINTS
from ..solvers.patches import PatchSolver, learn_from_sample
from ..solvers.pooled_points import PooledPointSolver
from ..solvers.sparse_areas import LanczosSolver, SparseSolver
from ..solvers.sparse_graph import SparseGraph
from ..solvers.sparse_posterior import SparseModel
from ..solvers.spectral import AreaSolver, SpectralSolver

if TYPE_CHECKING:
    from .areas import Areas
    from .points import PointSet

EIGEN_AREAS = 4000
"""A dense eigenbasis of this many takes some ten seconds, once."""
DENSE_AREAS, DENSE_POINTS = 900, 600
"""A dense factor of this many takes some ten milliseconds, for each of a thousand or more evaluations."""
FINE_LINKS, FITTED_LINKS, FIRST_ORDER_LINKS = 30_000, 130_000, 2_000_000
"""A factor's cost goes by the links, of which a polygon has three. Up to the first two sizes a fine and a
plain Markov fit take half a second; up to the last, a first-order model fits in a few GB."""
SAMPLED_LINKS = 36_000
"""Some 12,000 polygons pin the covariance down so well that more would hardly move the map."""
LANCZOS_ENTRIES = 1_000_000
"""Areas × columns. Its basis is some twenty-five times as large."""


def for_areas(areas: Areas, spectrum: Spectrum, columns: Array, observed: Array, errors: Array) -> AreaSolver:
    """``columns`` and the known error variances ``errors`` have a row for every area."""
    size, gaps = len(observed), np.count_nonzero(~observed)
    links, model = areas.graph.link_count, spectrum.model
    is_even = not errors.any() and not model.normalised
    # Each gap costs the spectral solver a column, as much as an observation costs the dense one.
    if size <= EIGEN_AREAS and is_even and gaps < min(size / 3, DENSE_POINTS):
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


def for_points(
    points: PointSet, model: StationaryModel, space: Space, columns: Array, errors: Array, form: str
) -> DensePointSolver | LargePointSolver | PooledPointSolver:
    """``form`` is "scattered", "counts", "contours", "raster" (kriged by tile) or "torus" (for Gibbs)."""
    is_plain = not errors.any()
    # With every parameter fixed and no stand-ins the factor is needed only once, so it can be larger.
    most = EXACT_POINTS if is_plain and not space.free and model.taper is None else DENSE_POINTS
    if form == "torus" or (form != "raster" and len(points.places) <= most):
        return DensePointSolver(model, points.cells, columns, errors)
    if form == "counts":
        return PooledPointSolver(model, points.pools(errors), columns, errors)
    adaptive = is_plain and form != "contours" and "spatial_sd" in space.free
    return LargePointSolver(model, points.arrangement, columns, errors, adaptive=adaptive)
