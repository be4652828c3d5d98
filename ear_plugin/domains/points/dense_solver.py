"""Kriging with one dense Cholesky factor of all observations."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from ...arrays import ALL, Array, Values, slices
from ...covariances.covariance import Covariance, CovarianceModel, PointPairs
from ...geometry.coordinates import lengths
from ...geometry.footprint import exclusion_radii
from ...geometry.interpolation import Interpolator
from ...geometry.ordering import coarse_to_fine, coarseness
from ...linalg.conditioning import DenseConditioning
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import ConditionalPosterior, DenseSolver, ParameterDraw, Solver
from ...progress import MOST_THREADS, Monitor
from .realisations import conditional_draws
from .replicates import DistinctPlaces, PlaceMeans, Replicates
from .solver import PointPredictor, PointSolver

_MOST_PLACES_FOR_CHAINS = 100
"""With more places, a likelihood costs too much for a Markov chain."""
_PLACES_FOR_THREADS = 350
"""With more places, a likelihood spends long enough in LAPACK for threads to gain."""
_PAIRS_AT_ONCE = 2**18
"""Pairs of a target and a place whose covariances are held together."""
_PAIRS_PER_DRAW = 4e5
"""Pairs of a target and a place that are kriged at every draw of the parameters."""
_FEWEST_PROBES = 2000
"""So many targets are kriged at every draw, however many places there are."""
_MOST_MIXED_DRAWS = 16
"""Cross-validation and realisations use at most so many draws of the parameters."""
_FEWEST_MIXED_DRAWS = 4
_TARGETS_TIMES_DRAWS = 3e5
"""For realisations, each draw of the parameters costs a factor of the targets' covariance."""


class DensePointSolver(PointSolver, DenseSolver):
    """The exact solver, which factors the covariance matrix of all the distinct places.

    ``points`` are in lattice cells, and ``errors`` are known variances on top of the nugget. They and the
    ``columns`` have a row for each observation.
    """

    name = "exact, by a dense Cholesky factor"
    holds_draw_of_eta = False
    """Whether its data are one sampled value of η, rather than observations."""

    def __init__(
        self, model: CovarianceModel, points: Array, columns: Array, errors: Array | float = 0.0
    ) -> None:
        self.model = model
        self.points = points
        self.columns = columns
        self.errors = errors
        self._replicates = Replicates(DistinctPlaces.of(points), columns, errors)
        self.places = self._replicates.places.points
        self._pairs = PointPairs(self.places)
        self.place_count = len(self.places)
        self.is_costly = self.place_count > _MOST_PLACES_FOR_CHAINS
        self.threads = MOST_THREADS if self.place_count > _PLACES_FOR_THREADS else 1

    def given_eta(self, columns: Array) -> DensePointSolver:
        """A solver for the same places, whose data are a draw of η itself, with no known errors."""
        solver = copy(self)
        solver.columns = columns
        solver.errors = 0.0
        solver.holds_draw_of_eta = True
        solver._replicates = Replicates(self._replicates.places, columns, 0.0)
        return solver

    def covariance(self, values: Values) -> Array:
        covariance = self.model.at(values)
        labels = self._replicates.places.labels
        upper = self._pairs.matrix(covariance, 0.0)
        between_places = upper + np.triu(upper, 1).T
        return between_places[np.ix_(labels, labels)] + covariance.noise * np.eye(len(labels))

    def _condition(self, covariance: Covariance, means: PlaceMeans | None = None) -> DenseConditioning:
        """Factor the covariance of the places' ``means``, which are computed unless they are given."""
        if means is None:
            means = self._replicates.means(covariance)
        matrix = self._pairs.matrix(covariance, covariance.noise + means.errors)
        return DenseConditioning(matrix, means.columns)

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        means = self._replicates.means(covariance)
        return self._condition(covariance, means).gram + self._replicates.scatter(covariance, means)

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> DensePredictor:
        return DensePredictor(self, centre, [conditional.of(DensePointSolver) for conditional in draws])

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        covariance = self.model.at(draw.values)
        labels = self._replicates.places.labels
        conditioned = self._condition(covariance)
        solved, diagonal = self._replicates.solved_by_observation(
            covariance, conditioned.solved[labels], conditioned.inverse_diagonal[labels]
        )
        return draw.regression.left_out(self.columns[:, 0], solved, diagonal)

    def left_out_with_neighbours(self, draw: ParameterDraw, gaps: Array, monitor: Monitor) -> Moments:
        """Predict each observation from the places beyond a radius of it, which is matched to the ``gaps``.

        Let P be the precision once the coefficients are integrated out. The errors of predicting a held-out
        block B are P_BB⁻¹ (P y)_B, with the covariance P_BB⁻¹.
        """
        covariance = self.model.at(draw.values)
        regression = draw.regression
        conditioned = self._condition(covariance)
        loadings = conditioned.solved[:, 1:] @ regression.root
        precision = conditioned.inverse - loadings @ loadings.T
        # A little is added to the diagonal, so that no block is singular.
        precision.flat[:: self.place_count + 1] += 1e-10 * conditioned.inverse_diagonal
        precision_times_data = regression.residuals(conditioned.solved)

        errors = np.zeros(self.place_count)
        variances = np.zeros(self.place_count)
        radii = exclusion_radii(self.places, np.arange(self.place_count), gaps)
        for place, radius in enumerate(monitor.each(radii)):
            block = np.flatnonzero(lengths(self.places - self.places[place]) <= radius)
            is_place = block == place
            row_of_inverse = np.linalg.solve(precision[np.ix_(block, block)], is_place.astype(float))
            errors[place] = row_of_inverse @ precision_times_data[block]
            variances[place] = row_of_inverse[is_place][0]
        labels = self._replicates.places.labels
        return self._replicates.left_out(
            covariance, regression, ALL, errors[labels], variances[labels], whole_place=True
        )

    def krige(
        self,
        draw: ParameterDraw,
        targets: Array,
        design: Array,
        monitor: Monitor,
        thirds: Array | None = None,
    ) -> Moments:
        """The surface at the ``targets``, at one set of parameter values.

        ``thirds`` are the third cumulants of the observations' errors, if skewness is followed.
        """
        covariance = self.model.at(draw.values)
        conditioned = self._condition(covariance)
        place_thirds = None if thirds is None else self._replicates.third_cumulants(covariance, thirds)

        def krige_batch(batch: slice) -> Moments:
            cross = covariance.between(targets[batch], self.places)
            variances = covariance.variances_at(targets[batch])
            return conditioned.predict(draw.regression, cross, variances, design[batch], place_thirds)

        batches = list(slices(len(targets), _PAIRS_AT_ONCE // self.place_count))
        return Moments.join(monitor.map(krige_batch, batches))


@dataclass(frozen=True, eq=False)
class DensePredictor(PointPredictor):
    """Exact kriging, averaged over a ``mixture`` of draws of the parameters, whose middle is ``centre``."""

    solver: DensePointSolver
    centre: ParameterDraw
    mixture: Sequence[ConditionalPosterior[DensePointSolver]]

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        probe_count = int(max(_PAIRS_PER_DRAW / self.solver.place_count, _FEWEST_PROBES))
        # Interpolation has costs of its own, so it is used only if it spares a good share of the targets.
        if len(self.mixture) == 1 or len(targets) <= 1.5 * probe_count:
            surface = self._mixed_exactly(targets, design, monitor)
        else:
            surface = self._mixed_by_interpolation(targets, design, probe_count, monitor)
        return surface, np.ones(len(targets))

    def _mixed_exactly(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """Krige every target at every draw of the parameters, and mix the results."""
        silent = monitor.silent()

        def krige_given(conditional: ConditionalPosterior[DensePointSolver]) -> Moments:
            return conditional.solver.krige(conditional.draw, targets, design, silent, conditional.data.third)

        return Moments.mix(monitor.map(krige_given, self.mixture))

    def _mixed_by_interpolation(
        self, targets: Array, design: Array, probe_count: int, monitor: Monitor
    ) -> Moments:
        """Krige every target at the central parameters, and correct that for their uncertainty.

        The correction is small and smooth, so it is computed at evenly spread probes and interpolated. It
        consists of a shift of the mean, a factor on the variance and any skewness.
        """
        central = self.solver.krige(self.centre, targets, design, monitor)
        probes = coarse_to_fine(targets, coarseness(targets, 0))[:probe_count]
        mixed = self._mixed_exactly(targets[probes], design[probes], monitor)

        # The floor keeps the ratios stable where a variance is nearly zero.
        floor = 1e-3 * central.variance.mean() + 1e-300
        at_probes = [
            mixed.mean - central.mean[probes],
            (mixed.variance + floor) / (central.variance[probes] + floor),
        ]
        if mixed.third is not None:
            at_probes.append(mixed.third / (mixed.variance + floor) ** 1.5)
        corrections = Interpolator(targets[probes], np.array(at_probes))(targets, monitor)

        shift, ratio = corrections[:2]
        variance = np.maximum((central.variance + floor) * ratio - floor, central.variance / 2)
        third = None
        if mixed.third is not None:
            skewness = corrections[2]
            third = skewness * variance**1.5
        return Moments(central.mean + shift, variance, third)

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        if gaps is not None:
            return eligible, self.solver.left_out_with_neighbours(self.centre, gaps, monitor)[eligible]
        predictions = (
            conditional.solver.left_out(conditional.draw, monitor)[eligible]
            for conditional in monitor.each(self.mixture[:_MOST_MIXED_DRAWS])
        )
        return eligible, Moments.mix(predictions)

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        if self.mixture[0].solver.holds_draw_of_eta:
            # Each component has just one draw of η, so all of them are needed.
            most_components = len(self.mixture)
        else:
            affordable = _TARGETS_TIMES_DRAWS / (len(targets) + 1)
            most_components = int(np.clip(affordable, _FEWEST_MIXED_DRAWS, _MOST_MIXED_DRAWS))
        components = self.mixture[: min(count, most_components)]

        by_component = []
        for index, conditional in enumerate(components):
            solver = conditional.solver
            realisations = conditional_draws(
                solver.model.at(conditional.draw.values),
                conditional.draw.regression,
                points=solver.points,
                columns=solver.columns,
                errors=np.broadcast_to(solver.errors, len(solver.points)),
                targets=targets,
                design=design,
                count=len(range(index, count, len(components))),
                rng=rng,
                monitor=monitor,
            )
            by_component.append(realisations)
        return np.hstack(by_component)[:, rng.permutation(count)], np.ones(len(targets))
