"""The solver for too many points for a dense factor: a Vecchia likelihood, and then local kriging."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import ALL, Array, Rows, Values, sample_indices, slices, spread_evenly
from ...covariances.covariance import CovarianceModel
from ...geometry.footprint import exclusion_radii
from ...geometry.ordering import earlier_neighbours
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import CavitySolver, ConditionalPosterior, ParameterDraw, Solver
from ...progress import MOST_THREADS, Monitor
from .local_kriging import EXACT_POINTS, pooling_side
from .local_predictor import InflationCurve, LocalModel, LocalPredictor
from .realisations import conditional_draws
from .replicates import Replicates
from .solver import PointPredictor, PointSolver
from .tapered import allows_sparse_kriging
from .vecchia import (
    LIKELIHOOD_NEIGHBOURS,
    ROWS_AT_ONCE,
    OrderedPlaces,
    VecchiaConditionals,
    errors_from_nearest,
)

_PLACES_FOR_THREADS = 1000
"""With more places, a likelihood spends long enough in NumPy for threads to gain."""
_INFLATION_DRAWS = 10
"""The parameters add a few percent at most to a variance, which so many draws give well enough."""
_DENSITY_PROBES = 500
_DENSITY_NEIGHBOURS = 20
_VALIDATED_ROWS = 3000
"""Enough to know a coverage to within half a percent."""
_CAVITY_NEIGHBOURS = 30
"""Half as many as for cross-validation, at a quarter of the cost, as every observation may be needed."""


class VecchiaSolver(PointSolver, CavitySolver):
    """A Vecchia likelihood on a sample of the places, with predictions by kriging from all of them.

    ``columns`` and the known error variances ``errors`` are in the observations' original order. If
    ``adaptive``, the variances of predictions are scaled to the surface's local roughness.
    """

    is_costly = True
    is_partial = True

    def __init__(
        self,
        model: CovarianceModel,
        arrangement: OrderedPlaces,
        columns: Array,
        errors: Array | float = 0.0,
        *,
        adaptive: bool = True,
    ) -> None:
        self.model = model
        self.sites = arrangement.sites
        self.adaptive = adaptive
        self.replicates = Replicates(arrangement.places, columns, errors)
        self.place_count = len(arrangement.places)
        self.is_large = self.place_count > EXACT_POINTS
        self.threads = MOST_THREADS if self.place_count > _PLACES_FOR_THREADS else 1
        sampled_places = self.sites.likelihood_sample.rows
        self.counted = self.replicates.rows_at(sampled_places)

        is_sparse = allows_sparse_kriging(self.sites.points, model.support)
        kriging = "local" if self.is_large and not is_sparse else "exact"
        self.name = (
            f"a Vecchia likelihood on {len(sampled_places):,} places from all spacings, and {kriging} "
            "kriging from all the values"
        )
        if is_sparse:
            self.name += ", by a sparse Cholesky factor"

    def gram(self, values: Values) -> Gram:
        covariance = self.model.at(values)
        sample = self.sites.likelihood_sample
        means = self.replicates.means(covariance)
        between_places = sample.conditionals.innovations(covariance, means.columns, means.errors).gram
        return between_places + self.replicates.scatter(covariance, means, sample.rows)

    def draw_count(self) -> int:
        return _INFLATION_DRAWS

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        covariance = self.model.at(values)
        means = self.replicates.means(covariance)
        points = self.sites.points
        rows = np.arange(len(points))
        neighbours = earlier_neighbours(points, rows, LIKELIHOOD_NEIGHBOURS, monitor)

        def batch_gram(batch: slice) -> Gram:
            conditionals = VecchiaConditionals(points, rows[batch], neighbours[batch])
            return conditionals.innovations(covariance, means.columns, means.errors).gram

        between_places = Gram.total(map(batch_gram, monitor.each(slices(len(rows), ROWS_AT_ONCE))))
        return between_places + self.replicates.scatter(covariance, means)

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self.left_out_at(draw, ALL, monitor)

    def left_out_at(self, draw: ParameterDraw, rows: Rows, monitor: Monitor) -> Moments:
        covariance = self.model.at(draw.values)
        means = self.replicates.means(covariance)
        residuals = draw.regression.residuals(means.columns)[:, None]
        places, place_of_row = np.unique(self.replicates.places.labels[rows], return_inverse=True)
        by_place = errors_from_nearest(
            covariance, self.sites.points, residuals, means.errors, places, _CAVITY_NEIGHBOURS, monitor
        )
        return self.replicates.left_out(
            covariance, draw.regression, rows, by_place.errors[place_of_row], by_place.variance[place_of_row]
        )

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> VecchiaPredictor:
        """Kriging at the ``centre``, with its variances inflated by the spread of the ``draws``."""
        covariance = self.model.at(centre.values)
        means = self.replicates.means(covariance)
        typical_noise = covariance.noise + float(np.median(means.errors))
        local_model = LocalModel(
            self.model,
            centre,
            pooling_side=pooling_side(covariance, self._typical_density(), typical_noise),
            inflation=self._inflation_curve(centre, draws, monitor),
            rules=None if self.adaptive else {},
        )
        local = LocalPredictor(local_model, self.sites, means.columns, means.errors, monitor)
        return VecchiaPredictor(local, self.replicates)

    def _typical_density(self) -> float:
        """The median number of places per lattice cell, in a disc about a place."""
        points = self.sites.points
        probes = points[spread_evenly(len(points), _DENSITY_PROBES)]
        distances, _ = cKDTree(points, balanced_tree=False).query(probes, _DENSITY_NEIGHBOURS)
        radius = max(float(np.median(distances[:, -1])), 1e-3)
        return _DENSITY_NEIGHBOURS / (np.pi * radius**2)

    def _inflation_curve(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> InflationCurve:
        """At each level, compare the variance of the likelihood's predictions with and without the draws."""
        sample = self.sites.likelihood_sample

        def prediction_errors(draw: ParameterDraw) -> Moments:
            covariance = self.model.at(draw.values)
            means = self.replicates.means(covariance)
            innovations = sample.conditionals.innovations(covariance, means.columns, means.errors)
            return draw.regression.misses(innovations)

        central = prediction_errors(centre).variance
        parameter_draws = [conditional.draw for conditional in draws]
        mixed = Moments.mix(monitor.map(prediction_errors, parameter_draws)).variance
        levels = self.sites.levels[sample.rows]
        knots = []
        for level in np.unique(levels):
            at_level = levels == level
            knots.append((np.median(central[at_level]), np.mean(mixed[at_level] / central[at_level])))
        variances, ratios = zip(*sorted(knots))
        return InflationCurve(np.log(variances), np.maximum(ratios, 1))


class VecchiaPredictor(PointPredictor):
    """Predicts from the means at the places. ``replicates`` leads from those back to the observations."""

    def __init__(self, local: LocalPredictor, replicates: Replicates) -> None:
        self.local = local
        self.replicates = replicates
        self.follows_roughness = local.roughness.varies

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        surface = self.local.krige(targets, design, monitor)
        return self.local.adjusted(targets, surface, monitor)

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Draws at the central parameters, stretched about the mean to have the adjusted variances."""
        local = self.local
        surface, factors = self.predict(targets, design, monitor)
        realisations = conditional_draws(
            local.covariance,
            local.local_model.centre.regression,
            points=local.sites.points,
            columns=local.columns,
            errors=local.errors,
            targets=targets,
            design=design,
            count=count,
            rng=rng,
            monitor=monitor,
            pooling_side=local.local_model.pooling_side,
        )
        mean = surface.mean[:, None]
        return mean + np.sqrt(factors)[:, None] * (realisations - mean), factors

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        local = self.local
        labels = self.replicates.places.labels
        # Sorting by place and by value makes the choice independent of the order of the rows.
        ranked = eligible[np.lexsort((self.replicates.columns[eligible, 0], labels[eligible]))]
        rows = ranked[sample_indices(len(ranked), _VALIDATED_ROWS)]
        places = labels[rows]
        radii = None if gaps is None else exclusion_radii(local.sites.points, places, gaps)
        by_place, factors = local.left_out(places, radii, monitor)
        unadjusted = self.replicates.left_out(
            local.covariance,
            local.local_model.centre.regression,
            rows,
            by_place.errors,
            by_place.variance,
            whole_place=gaps is not None,
        )
        # An observation's known error does not depend on the roughness.
        known_errors = self.replicates.errors[rows]
        return rows, Moments(unadjusted.mean, known_errors + factors * (unadjusted.variance - known_errors))
