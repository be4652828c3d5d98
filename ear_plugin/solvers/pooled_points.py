"""Many weak observations, such as presences: near ones are pooled so that a few neighbours say enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Values
from ..covariances.stationary import StationaryModel
from ..lattices.ordering import square_keys
from ..progress import Monitor
from .algebra import Draw, Gram, Moments, leave_one_out
from .large_points import LargePointSolver, LocalPredictor, Sites


@dataclass(frozen=True, eq=False)
class Pools:
    """``groups`` gives each point's pool, and ``centres`` the pools' positions."""

    sites: Sites
    groups: Array
    centres: Sites

    @classmethod
    def around(cls, points: Array, precision: float) -> Pools:
        """Pools of about unit precision, but no fewer than 1,500 of them."""
        wanted, groups = max(len(points) * min(precision, 1), 1500), np.arange(len(points))
        for side in 2.0 ** np.arange(0, 24, 0.5):
            coarser = np.unique(square_keys(np.floor(points / side)), return_inverse=True)[1]
            if coarser.max() + 1 < wanted:
                break
            groups = coarser
        centres = (
            np.column_stack([np.bincount(groups, axis) for axis in points.T]) / np.bincount(groups)[:, None]
        )
        return cls(Sites.arrange(points), groups, Sites.arrange(centres))


class PooledPointSolver:
    """For the likelihood each point moves to its pool's centre. Predictions use the true positions."""

    is_dear = is_large = True

    def __init__(self, model: StationaryModel, pools: Pools, columns: Array, errors: Array) -> None:
        self.model, self.pools, self.columns, self.errors = model, pools, columns, errors
        self._unpooled = LargePointSolver(model, pools.sites, columns, errors, adaptive=False)
        self.name = (
            f"a Vecchia likelihood on {len(pools.centres.order):,} pools of nearby values, and local "
            "kriging from all the values"
        )

    def gram(self, values: Values) -> Gram:
        covariance, groups, centres = self.model.at(values), self.pools.groups, self.pools.centres
        noise = covariance.noise + self.errors
        pooled = 1 / np.bincount(groups, 1 / noise)
        means = np.column_stack([np.bincount(groups, column / noise) * pooled for column in self.columns.T])
        within = self.columns - means[groups]
        rest = Gram(
            np.log(noise).sum() - np.log(pooled).sum(), (within.T / noise) @ within, len(noise) - len(pooled)
        )
        return (
            rest
            + centres.sample[1]
            .innovations(covariance, means[centres.order], pooled[centres.order] - covariance.noise)
            .gram
        )

    def predictor(self, centre: Draw, draws: Sequence[Draw], monitor: Monitor) -> LocalPredictor:
        return self._unpooled.predictor(centre, draws, monitor)

    def left_out(self, draw: Draw, monitor: Monitor) -> Moments:
        predictor, order = self.predictor(draw, [draw], monitor.silent()), self.pools.sites.order
        surface = predictor.kriging.predict(self.pools.sites.points, self.columns[order, 1:], monitor)[
            np.argsort(order)
        ]
        noise = predictor.covariance.noise + self.errors
        return leave_one_out(
            self.columns[:, 0], replace(surface, variance=np.minimum(surface.variance, 0.999 * noise)), noise
        )
