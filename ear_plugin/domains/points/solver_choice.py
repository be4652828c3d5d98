"""Picks the solver for points: the quickest that is exact, or near enough, at their number."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...covariances.stationary import StationaryModel
from ...inference.parameters import ParameterSpace
from ...progress import Monitor
from .dense_solver import DensePointSolver
from .local_kriging import EXACT_POINTS
from .pooled_solver import PointPools, PooledPointSolver
from .replicates import DistinctPlaces
from .solver import PointSolver
from .vecchia import OrderedPlaces
from .vecchia_solver import VecchiaSolver

DENSE_POINTS = 600
"""A dense factor of this many takes some ten milliseconds, for each of a thousand or more evaluations."""


class PointDataKind(Enum):
    """What the choice of a solver depends on, besides the number of points."""

    SCATTERED = auto()
    """Gaussian data with no special structure."""
    CONTOURS = auto()
    """Points along contours, whose errors of prediction say little of the surface's local roughness."""
    NON_GAUSSIAN = auto()
    """Pseudo-observations, each of which may be weak."""
    RASTER = auto()
    """The cells of a raster, which is kriged tile by tile from a Vecchia fit."""
    ON_TORUS = auto()
    """Points for the Gibbs sampler, which needs the dense solver."""


@dataclass(eq=False)
class PointSet:
    """The observed points, in lattice cells, with the orderings that the solvers for large data need."""

    cells: Array
    monitor: Monitor
    _pools: PointPools | None = None

    @cached_property
    def places(self) -> DistinctPlaces:
        return DistinctPlaces.of(self.cells)

    @cached_property
    def arrangement(self) -> OrderedPlaces:
        return OrderedPlaces.of(self.places, self.monitor)

    def pools(self, errors: Array) -> PointPools:
        """Pools of nearby points, sized for pseudo-observations with the variances ``errors``.

        They are made at the first call and then kept, so that the likelihood keeps its form.
        """
        if self._pools is None:
            self._pools = PointPools.around(self.places, float(np.mean(1 / errors)))
        return self._pools


def choose_solver(
    points: PointSet,
    model: StationaryModel,
    space: ParameterSpace,
    columns: Array,
    errors: Array,
    kind: PointDataKind,
) -> PointSolver:
    """The dense solver for few places, the pooled one for many non-Gaussian data, and otherwise Vecchia's."""
    has_known_errors = errors.any()
    # With every parameter fixed and no pseudo-observations, the factor is needed once, so it can be larger.
    is_factored_once = not has_known_errors and not space.free
    most_dense = EXACT_POINTS if is_factored_once and model.taper is None else DENSE_POINTS

    if kind is PointDataKind.ON_TORUS:
        return DensePointSolver(model, points.cells, columns, errors)
    if kind is not PointDataKind.RASTER and len(points.places) <= most_dense:
        return DensePointSolver(model, points.cells, columns, errors)
    if kind is PointDataKind.NON_GAUSSIAN:
        return PooledPointSolver(model, points.pools(errors), columns, errors)
    adaptive = not has_known_errors and kind is not PointDataKind.CONTOURS and "spatial_sd" in space.free
    return VecchiaSolver(model, points.arrangement, columns, errors, adaptive=adaptive)
