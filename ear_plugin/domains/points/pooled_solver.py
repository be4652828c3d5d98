"""Many weak observations, such as presences: near ones are pooled so that a few neighbours say enough."""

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
from .vecchia import Arrangement
from .vecchia_solver import VecchiaPredictor, VecchiaSolver

_FEWEST_POOLS = 1500


@dataclass(frozen=True, eq=False)
class Pools:
    """The observations at their ``own`` places, and at the ``centres`` of their pools."""

    own: Arrangement
    centres: Arrangement

    @classmethod
    def around(cls, places: DistinctPlaces, precision: float) -> Pools:
        """Pools of about unit precision, but no fewer than is affordable. ``precision`` is a row's mean."""
        wanted, pools = max(len(places.labels) * min(precision, 1), _FEWEST_POOLS), np.arange(len(places))
        for side in 2.0 ** np.arange(0, 24, 0.5):
            coarser = np.unique(square_keys(np.floor(places.points / side)), return_inverse=True)[1]
            if coarser.max() + 1 < wanted:
                break
            pools = coarser
        centres = np.column_stack([np.bincount(pools, axis) for axis in places.points.T])
        pooled = DistinctPlaces(centres / np.bincount(pools)[:, None], pools[places.labels])
        return cls(Arrangement.of(places), Arrangement.of(pooled))


class PooledPointSolver(PointSolver, CavitySolver):
    """For the likelihood each point moves to its pool's centre. Predictions use the true positions."""

    is_costly = is_large = is_partial = True
    threads = MOST_THREADS

    def __init__(self, model: StationaryModel, pools: Pools, columns: Array, errors: Array) -> None:
        self.model, self.pools, self.columns, self.errors = model, pools, columns, errors
        self._unpooled = VecchiaSolver(model, pools.own, columns, errors, adaptive=False)
        self.place_count = self._unpooled.place_count
        self._pooled = Replicates(pools.centres.places, columns, errors)
        self.name = (
            f"a Vecchia likelihood on {len(pools.centres.places):,} pools of nearby values, and local "
            "kriging from all the values"
        )

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        means = self._pooled.means(covariance)
        between = self.pools.centres.sites.sample[1].innovations(covariance, means.columns, means.errors)
        return between.gram + self._pooled.scatter(covariance, means)

    def draw_count(self) -> int:
        return self._unpooled.draw_count()

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        return self._unpooled.whole_gram(values, monitor)

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> VecchiaPredictor:
        return self._unpooled.predictor(centre, draws, monitor)

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        """From the surface at each place. These observations are noisy, so one may divide by the noise."""
        predictor, labels = (
            self.predictor(
                draw, [ConditionalPosterior(self, draw, Moments.join([]))], monitor.silent()
            ).local,
            self.pools.own.places.labels,
        )
        design = predictor.columns[:, 1:]
        surface = predictor.krige(predictor.sites.points, design, monitor)[labels]
        # Observations at one place may still differ in their covariates.
        mean = surface.mean + (self.columns[:, 1:] - design[labels]) @ draw.regression.coefficients
        noise, response = predictor.covariance.noise + self.errors, self.columns[:, 0]
        unexplained = np.maximum(1 - surface.variance / noise, 1e-3)
        return Moments(response - (response - mean) / unexplained, noise / unexplained)
