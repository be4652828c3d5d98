"""Kriging with one dense Cholesky factor of all observations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Values, slices
from ..covariances.stationary import Covariance, StationaryModel
from ..lattices.ordering import coarse_to_fine
from ..progress import Monitor
from .algebra import Conditioned, Gram, Moments, Regression

Draw = tuple[Values, Regression]
_DRAWS = 32
_PAIR_BUDGET = 2.5e6


class DensePointSolver:
    """``points`` are in lattice cells; ``errors`` are known variances on top of the nugget."""

    name = "exact, by a dense Cholesky factor"

    def __init__(
        self, model: StationaryModel, points: Array, columns: Array, errors: Array | float = 0.0
    ) -> None:
        self.model, self.points, self.columns, self.errors = model, points, columns, errors
        self.is_dear = len(points) > (100 if model.two_scales else 300)
        self.draws = _DRAWS
        first, second = np.triu_indices(len(points), 1)
        self._slots = first * len(points) + second
        self._dx, self._dy = (points[first, axis] - points[second, axis] for axis in (0, 1))

    def _condition(self, covariance: Covariance) -> Conditioned:
        matrix = np.zeros((len(self.points),) * 2)
        matrix.ravel()[self._slots] = covariance(self._dx, self._dy)
        matrix.flat[:: len(matrix) + 1] = covariance.variance + covariance.noise + self.errors
        return Conditioned(matrix, self.columns)

    def gram(self, values: Values) -> Gram:
        return self._condition(self.model.at(values)).gram

    def left_out(self, draws: Sequence[Draw], monitor: Monitor) -> tuple[Array, Moments]:
        """Which observations were left out, one at a time, and their predictions."""
        parts = (
            self._condition(self.model.at(values)).left_out(fit) for values, fit in monitor.each(draws[:16])
        )
        return np.arange(len(self.points)), Moments.mix(parts)

    def krige(self, draw: Draw, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface at one set of parameter values."""
        covariance = self.model.at(draw[0])
        conditioned = self._condition(covariance)
        return Moments.join(
            conditioned.predict(
                draw[1], covariance.between(targets[run], self.points), covariance.variance, design[run]
            )
            for run in monitor.each(list(slices(len(targets), 2**18 // len(self.points))))
        )

    def predict(
        self, centre: Draw, draws: Sequence[Draw], targets: Array, design: Array, monitor: Monitor
    ) -> Moments:
        """The surface averaged over ``draws``.

        With many targets, all are kriged at the central parameters. What averaging adds to that is small
        and smooth, so it is computed at evenly spread targets and interpolated.
        """
        most = int(max(_PAIR_BUDGET / len(self.points) / 3, 2500))
        if len(draws) == 1 or len(targets) <= 1.5 * most:
            return Moments.mix(
                self.krige(draw, targets, design, monitor.silent()) for draw in monitor.each(draws)
            )
        central = self.krige(centre, targets, design, monitor.span(0, 0.4))
        probes = coarse_to_fine(targets, most)[0]
        mixed = self.predict(centre, draws, targets[probes], design[probes], monitor.span(0.4, 0.95))
        floor = 1e-3 * central.variance.mean() + 1e-300
        shift = mixed.mean - central.mean[probes]
        ratio = (mixed.variance + floor) / (central.variance[probes] + floor)
        tree = cKDTree(targets[probes])
        for run in monitor.span(0.95, 1).each(list(slices(len(targets), 2**17))):
            distances, found = tree.query(targets[run], 7, workers=-1)
            weights = (
                1 / np.maximum(distances[:, :-1], 1e-9) - 0.999 / np.maximum(distances[:, -1:], 1e-9)
            ) ** 2
            weights /= weights.sum(axis=1, keepdims=True)
            central.mean[run] += (weights * shift[found[:, :-1]]).sum(axis=1)
            scaled = (central.variance[run] + floor) * (weights * ratio[found[:, :-1]]).sum(axis=1) - floor
            central.variance[run] = np.maximum(scaled, central.variance[run] / 2)
        return central
