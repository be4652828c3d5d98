"""Kriging with one dense Cholesky factor of all observations."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Values, slices
from ...covariances.covariance import Covariance, CovarianceModel, Pairs
from ...geometry.coordinates import lengths
from ...geometry.footprint import radii_for
from ...geometry.interpolation import Interpolator
from ...geometry.ordering import coarse_to_fine, coarseness
from ...linalg.conditioning import DenseConditioning
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ConditionalPosterior, DenseSolver, ParameterDraw, Solver
from ...progress import MOST_THREADS, Monitor
from .realisations import conditional_draws
from .replicates import DistinctPlaces, PlaceMeans, Replicates
from .solver import PointSolver, Predictor

_PAIR_BUDGET = 4e5
_PLACES_FOR_THREADS = 350


class DensePointSolver(PointSolver, DenseSolver):
    """``points`` are in lattice cells; ``errors`` are known variances on top of the nugget."""

    name = "exact, by a dense Cholesky factor"
    sees_eta = False

    def __init__(
        self, model: CovarianceModel, points: Array, columns: Array, errors: Array | float = 0.0
    ) -> None:
        self.model, self.points, self.columns, self.errors = model, points, columns, errors
        self._replicates = Replicates(DistinctPlaces.of(points), columns, errors)
        self.places = self._replicates.places.points
        self.place_count = len(self.places)
        self.is_costly = len(self.places) > 100
        self.threads = MOST_THREADS if len(self.places) > _PLACES_FOR_THREADS else 1
        self._pairs = Pairs(self.places)

    def given_eta(self, columns: Array) -> DensePointSolver:
        """The same places, with η itself as the data."""
        other = copy(self)
        other.columns, other.errors, other.sees_eta = columns, 0.0, True
        other._replicates = Replicates(self._replicates.places, columns, 0.0)
        return other

    def covariance(self, values: Values) -> Array:
        """Of η between the observations, apart from the covariates."""
        covariance, labels = self.model.at(values), self._replicates.places.labels
        upper = self._pairs.matrix(covariance, 0.0)
        return (upper + np.triu(upper, 1).T)[np.ix_(labels, labels)] + covariance.noise * np.eye(len(labels))

    def _condition(self, covariance: Covariance, means: PlaceMeans | None = None) -> DenseConditioning:
        means = means or self._replicates.means(covariance)
        return DenseConditioning(
            self._pairs.matrix(covariance, covariance.noise + means.errors), means.columns
        )

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> DensePredictor:
        return DensePredictor(self, centre, [given.of(DensePointSolver) for given in draws])

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        means = self._replicates.means(covariance)
        return self._condition(covariance, means).gram + self._replicates.scatter(covariance, means)

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        covariance, labels = self.model.at(draw.values), self._replicates.places.labels
        found = self._condition(covariance)
        solved, diagonal = self._replicates.solved_by_row(
            covariance, slice(None), found.solved[labels], found.inverse_diagonal[labels]
        )
        return draw.regression.left_out(self.columns[:, 0], solved, diagonal)

    def beyond(self, draw: ParameterDraw, gaps: Array, monitor: Monitor) -> Moments:
        """Each observation as predicted from the places beyond some radius of it, by ``radii_for``.

        With P the precision, the errors in a hidden block B are P_BB⁻¹ (P y)_B, with covariance P_BB⁻¹.
        """
        covariance, regression, places = self.model.at(draw.values), draw.regression, self.places
        found = self._condition(covariance)
        loadings, weights = found.solved[:, 1:] @ regression.root, regression.residuals(found.solved)
        precision, errors = found.inverse - loadings @ loadings.T, np.zeros((2, len(places)))
        precision.flat[:: len(places) + 1] += 1e-10 * found.inverse_diagonal
        for place, radius in enumerate(monitor.each(list(radii_for(places, np.arange(len(places)), gaps)))):
            hidden = np.flatnonzero(lengths(places - places[place]) <= radius)
            row = np.linalg.solve(precision[np.ix_(hidden, hidden)], 1.0 * (hidden == place))
            errors[:, place] = row @ weights[hidden], row[hidden == place][0]
        misses, variances = errors[:, self._replicates.places.labels]
        return self._replicates.left_out(covariance, regression, slice(None), misses, variances, whole=True)

    def krige(
        self,
        draw: ParameterDraw,
        targets: Array,
        design: Array,
        monitor: Monitor,
        thirds: Array | None = None,
    ) -> Moments:
        """The surface at one set of parameter values."""
        covariance = self.model.at(draw.values)
        conditioned = self._condition(covariance)
        by_place = None if thirds is None else self._replicates.thirds(covariance, thirds)

        def at(run: slice) -> Moments:
            cross = covariance.between(targets[run], self.places)
            return conditioned.predict(
                draw.regression, cross, covariance.variances_at(targets[run]), design[run], by_place
            )

        return Moments.join(monitor.map(at, list(slices(len(targets), 2**18 // len(self.places)))))


@dataclass(frozen=True, eq=False)
class DensePredictor(Predictor):
    solver: DensePointSolver
    centre: ParameterDraw
    mixture: Sequence[ConditionalPosterior[DensePointSolver]]

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        return self._surface(targets, design, monitor), np.ones(len(targets))

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        if gaps is not None:
            return eligible, self.solver.beyond(self.centre, gaps, monitor)[eligible]
        parts = (one.solver.left_out(one.draw, monitor)[eligible] for one in monitor.each(self.mixture[:16]))
        return eligible, Moments.mix(parts)

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        # Each set of parameters costs a factor of the targets' covariance, so many targets get few.
        # But where η was sampled, each holds just one draw of it, and so all are needed.
        most = (
            len(self.mixture)
            if self.mixture[0].solver.sees_eta
            else int(np.clip(3e5 / (len(targets) + 1), 4, 16))
        )
        chosen, parts = self.mixture[: min(count, most)], []
        for index, one in enumerate(chosen):
            solver, share = one.solver, len(range(index, count, len(chosen)))
            data = (solver.points, solver.columns, np.broadcast_to(solver.errors, len(solver.points)))
            covariance = solver.model.at(one.draw.values)
            parts.append(
                conditional_draws(covariance, one.draw.regression, data, targets, design, share, rng, monitor)
            )
        return np.hstack(parts)[:, rng.permutation(count)], np.ones(len(targets))

    def _surface(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """With many targets, all are kriged at the central parameters.

        What averaging adds to that is small and smooth, so it is computed at evenly spread targets and
        interpolated.
        """
        krige, most = self.solver.krige, int(max(_PAIR_BUDGET / len(self.solver.places), 2000))
        silent = monitor.silent()
        if len(self.mixture) == 1 or len(targets) <= 1.5 * most:

            def given(one: ConditionalPosterior[DensePointSolver]) -> Moments:
                return one.solver.krige(one.draw, targets, design, silent, one.data.third)

            return Moments.mix(monitor.map(given, self.mixture))
        central = krige(self.centre, targets, design, monitor)
        probes = coarse_to_fine(targets, coarseness(targets, 0))[:most]
        mixed = self._surface(targets[probes], design[probes], monitor)
        floor = 1e-3 * central.variance.mean() + 1e-300
        shift = mixed.mean - central.mean[probes]
        ratio = (mixed.variance + floor) / (central.variance[probes] + floor)
        skewness = [] if mixed.third is None else [mixed.third / (mixed.variance + floor) ** 1.5]
        between = Interpolator(targets[probes], np.array([shift, ratio, *skewness]))
        shift, ratio, *skewness = between(targets, monitor)
        variance = np.maximum((central.variance + floor) * ratio - floor, central.variance / 2)
        return Moments(central.mean + shift, variance, skewness[0] * variance**1.5 if skewness else None)
