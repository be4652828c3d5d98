"""The solver for many weak observations, such as presences and absences.

A few such neighbours say too little for a Vecchia likelihood, so near observations are pooled first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Values
from ...covariances.stationary import StationaryModel
from ...geometry.ordering import square_keys
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import CavitySolver, ConditionalPosterior, ParameterDraw, Solver
from ...progress import MOST_THREADS, Monitor
from .replicates import DistinctPlaces, Replicates
from .solver import PointSolver
from .vecchia import OrderedPlaces
from .vecchia_solver import VecchiaPredictor, VecchiaSolver

_FEWEST_POOLS = 1500
"""So many pools are affordable, so there is no reason to pool further."""
_SQUARE_SIDES = 2.0 ** np.arange(0, 24, 0.5)
"""The sides that are tried, in lattice cells. Each square has twice the area of the last."""
_LEAST_RESIDUAL_SHARE = 1e-3
"""A floor on one minus the leverage, by which a residual is divided."""


@dataclass(frozen=True, eq=False)
class PointPools:
    """Two arrangements of the same observations: at their true places, and at the centres of their pools."""

    unpooled: OrderedPlaces
    pooled: OrderedPlaces

    @classmethod
    def around(cls, places: DistinctPlaces, mean_precision: float) -> PointPools:
        """Pool the places in squares, such that the precisions in a pool add up to about 1."""
        wanted_count = max(len(places.labels) * min(mean_precision, 1), _FEWEST_POOLS)
        pool_of_place = np.arange(len(places))
        for side in _SQUARE_SIDES:
            _, squares = np.unique(square_keys(np.floor(places.points / side)), return_inverse=True)
            if squares.max() + 1 < wanted_count:
                break
            pool_of_place = squares
        sums = np.column_stack([np.bincount(pool_of_place, coordinate) for coordinate in places.points.T])
        centres = sums / np.bincount(pool_of_place)[:, None]
        pooled = DistinctPlaces(centres, pool_of_place[places.labels])
        return cls(OrderedPlaces.of(places), OrderedPlaces.of(pooled))


class PooledPointSolver(PointSolver, CavitySolver):
    """A Vecchia likelihood with each point moved to its pool's centre. Predictions use the true places."""

    is_costly = True
    is_large = True
    is_partial = True
    threads = MOST_THREADS

    def __init__(self, model: StationaryModel, pools: PointPools, columns: Array, errors: Array) -> None:
        self.model = model
        self.pools = pools
        self.columns = columns
        self.errors = errors
        self._unpooled_solver = VecchiaSolver(model, pools.unpooled, columns, errors, adaptive=False)
        self._replicates = Replicates(pools.pooled.places, columns, errors)
        self.place_count = self._unpooled_solver.place_count
        self.name = (
            f"a Vecchia likelihood on {len(pools.pooled.places):,} pools of nearby values, and local "
            "kriging from all the values"
        )

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        means = self._replicates.means(covariance)
        conditionals = self.pools.pooled.sites.likelihood_sample.conditionals
        between_pools = conditionals.innovations(covariance, means.columns, means.errors).gram
        return between_pools + self._replicates.scatter(covariance, means)

    def draw_count(self) -> int:
        return self._unpooled_solver.draw_count()

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        return self._unpooled_solver.whole_gram(values, monitor)

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> VecchiaPredictor:
        return self._unpooled_solver.predictor(centre, draws, monitor)

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        """Each observation's prediction from the others, worked out from the surface that all of them give.

        If the surface has the mean m and the variance s², an observation y with the noise variance τ² has
        the leverage h = s² / τ². Its leave-one-out error is (y − m) / (1 − h), with the variance
        τ² / (1 − h). These observations are noisy, so it is safe to divide by τ².
        """
        only_draw = ConditionalPosterior(self, draw, Moments.join([]))
        local = self.predictor(draw, [only_draw], monitor.silent()).local
        labels = self.pools.unpooled.places.labels
        place_design = local.columns[:, 1:]
        surface = local.krige(local.sites.points, place_design, monitor)[labels]
        # Observations at one place may still differ in their covariates.
        mean = surface.mean + (self.columns[:, 1:] - place_design[labels]) @ draw.regression.coefficients

        response = self.columns[:, 0]
        noise = local.covariance.noise + self.errors
        residual_share = np.maximum(1 - surface.variance / noise, _LEAST_RESIDUAL_SHARE)
        return Moments(response - (response - mean) / residual_share, noise / residual_share)
