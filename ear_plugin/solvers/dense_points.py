"""Kriging with one dense Cholesky factor of all observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Values, slices
from ..covariances.stationary import Covariance, StationaryModel
from ..lattices.interpolation import Interpolator
from ..lattices.ordering import coarse_to_fine, coarseness
from ..progress import Monitor
from .algebra import Conditioned, Draw, Gram, Moments
from .replicates import PlaceMeans, Places, Replicates

_PAIR_BUDGET = 4e5


class Pairs:
    """The lag between each two of some points."""

    def __init__(self, points: Array) -> None:
        self.size = len(points)
        self._upper = ~np.tri(self.size, dtype=bool)
        self._dx, self._dy = (np.subtract.outer(axis, axis)[self._upper] for axis in points.T)

    def matrix(self, covariance: Covariance, noise: Array | float) -> Array:
        """The upper triangle of the observations' covariance."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._upper] = covariance(self._dx, self._dy)
        matrix.flat[:: self.size + 1] = covariance.variance + noise
        return matrix


class DensePointSolver:
    """``points`` are in lattice cells; ``errors`` are known variances on top of the nugget."""

    name = "exact, by a dense Cholesky factor"
    is_large = False
    counted: Array | slice = slice(None)

    def __init__(
        self, model: StationaryModel, points: Array, columns: Array, errors: Array | float = 0.0
    ) -> None:
        self.model, self.points, self.columns, self.errors = model, points, columns, errors
        self._replicates = Replicates(Places.of(points), columns, errors)
        self.places = self._replicates.places.points
        self.is_dear = len(self.places) > (100 if model.two_scales else 300)
        self._pairs = Pairs(self.places)

    def _condition(self, covariance: Covariance, means: PlaceMeans | None = None) -> Conditioned:
        means = means or self._replicates.means(covariance)
        return Conditioned(self._pairs.matrix(covariance, covariance.noise + means.errors), means.columns)

    def predictor(self, centre: Draw, draws: Sequence[Draw], monitor: Monitor) -> DensePredictor:
        return DensePredictor(self, centre, draws)

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        means = self._replicates.means(covariance)
        return self._condition(covariance, means).gram + self._replicates.scatter(covariance, means)

    def left_out(self, draw: Draw, monitor: Monitor) -> Moments:
        covariance, labels = self.model.at(draw[0]), self._replicates.places.labels
        found = self._condition(covariance)
        solved, diagonal = self._replicates.solved_by_row(
            covariance, slice(None), found.solved[labels], found.inverse_diagonal[labels]
        )
        return draw[1].left_out(self.columns[:, 0], solved, diagonal)

    def validate(self, predictor: DensePredictor, eligible: Array, monitor: Monitor) -> tuple[Array, Moments]:
        """Which of the ``eligible`` observations were left out, one at a time, and their predictions."""
        parts = (self.left_out(draw, monitor)[eligible] for draw in monitor.each(predictor.draws[:16]))
        return eligible, Moments.mix(parts)

    def krige(self, draw: Draw, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface at one set of parameter values."""
        covariance = self.model.at(draw[0])
        conditioned = self._condition(covariance)

        def at(run: slice) -> Moments:
            return conditioned.predict(
                draw[1], covariance.between(targets[run], self.places), covariance.variance, design[run]
            )

        return Moments.join(monitor.map(at, list(slices(len(targets), 2**18 // len(self.places)))))


@dataclass(frozen=True, eq=False)
class DensePredictor:
    """Predictions averaged over ``draws`` of the parameters."""

    solver: DensePointSolver
    centre: Draw
    draws: Sequence[Draw]

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array | float]:
        """The surface, and the factor on the noise variance there."""
        return self._surface(targets, design, monitor), 1.0

    def _surface(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """With many targets, all are kriged at the central parameters.

        What averaging adds to that is small and smooth, so it is computed at evenly spread targets and
        interpolated.
        """
        krige, most = self.solver.krige, int(max(_PAIR_BUDGET / len(self.solver.places), 2000))
        if len(self.draws) == 1 or len(targets) <= 1.5 * most:
            return Moments.mix(
                krige(draw, targets, design, monitor.silent()) for draw in monitor.each(self.draws)
            )
        central = krige(self.centre, targets, design, monitor.span(0, 0.4))
        probes = coarse_to_fine(targets, coarseness(targets, 0))[:most]
        mixed = self._surface(targets[probes], design[probes], monitor.span(0.4, 0.95))
        floor = 1e-3 * central.variance.mean() + 1e-300
        shift = mixed.mean - central.mean[probes]
        ratio = (mixed.variance + floor) / (central.variance[probes] + floor)
        shift, ratio = Interpolator(targets[probes], np.array([shift, ratio]))(targets, monitor.span(0.95, 1))
        variance = np.maximum((central.variance + floor) * ratio - floor, central.variance / 2)
        return Moments(central.mean + shift, variance)
