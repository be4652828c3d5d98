"""Picks the solver for points: the quickest that is exact, or near enough, at their number."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...arrays import Array
from ...covariances.stationary import StationaryModel
from ...inference.parameters import ParameterSpace
from .dense_solver import DensePointSolver
from .local_kriging import EXACT_POINTS
from .pooled_solver import PooledPointSolver
from .vecchia_solver import VecchiaSolver

if TYPE_CHECKING:
    from .domain import PointSet

DENSE_POINTS = 600
"""A dense factor of this many takes some ten milliseconds, for each of a thousand or more evaluations."""


def for_points(
    points: PointSet, model: StationaryModel, space: ParameterSpace, columns: Array, errors: Array, form: str
) -> DensePointSolver | VecchiaSolver | PooledPointSolver:
    """``form`` is "scattered", "counts", "contours", "raster" (kriged by tile) or "torus" (for Gibbs)."""
    is_plain = not errors.any()
    # With every parameter fixed and no stand-ins the factor is needed only once, so it can be larger.
    most = EXACT_POINTS if is_plain and not space.free and model.taper is None else DENSE_POINTS
    if form == "torus" or (form != "raster" and len(points.places) <= most):
        return DensePointSolver(model, points.cells, columns, errors)
    if form == "counts":
        return PooledPointSolver(model, points.pools(errors), columns, errors)
    adaptive = is_plain and form != "contours" and "spatial_sd" in space.free
    return VecchiaSolver(model, points.arrangement, columns, errors, adaptive=adaptive)
