"""The solver for too many points for a dense factor: a Vecchia likelihood, and then local kriging."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import ALL, Array, Rows, Values, slices, some_of, spread_evenly
from ...covariances.covariance import Covariance, CovarianceModel
from ...geometry.footprint import radii_for
from ...geometry.ordering import earlier_neighbours
from ...linalg.moments import Moments
from ...linalg.regression import Gram, Innovations
from ...model.solver import CavitySolver, ConditionalPosterior, ParameterDraw, Solver
from ...progress import MOST_THREADS, Monitor
from .local_kriging import EXACT_POINTS, LocalKriging, pooling_side
from .realisations import conditional_draws
from .replicates import Replicates
from .roughness import FEWEST_ERRORS, Roughness, RoughnessRule
from .solver import PointPredictor, PointSolver
from .tapered import TaperedKriging, allows_sparse_kriging
from .vecchia import (
    LIKELIHOOD_NEIGHBOURS,
    ROWS_AT_ONCE,
    Arrangement,
    Conditionals,
    OrderedSites,
    from_nearest,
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
_VALIDATION_NEIGHBOURS = 60
"""Even where noise dominates, the error from this many is within a percent of that from all."""
_ROUGHNESS_ROWS = 120000
"""Local roughness is measured by the errors at up to so many places."""
_ROUGHNESS_NEIGHBOURS = 12
"""Each of those is predicted from so many earlier places."""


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
        arrangement: Arrangement,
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
            conditionals = Conditionals(points, rows[batch], neighbours[batch])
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
        by_place = from_nearest(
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


class InflationCurve(NamedTuple):
    """The factor by which the parameters' uncertainty raises a variance, at some rising log variances."""

    log_variances: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class LocalModel:
    """All that a Vecchia fit settles, to be applied to its own data or to one tile of a raster."""

    model: CovarianceModel
    centre: ParameterDraw
    pooling_side: float
    """The side, in cells, of the squares within which local kriging averages the observations."""
    inflation: InflationCurve
    rules: dict[int, RoughnessRule] | None
    """The rule of roughness for each level. None means that they are still to be learned."""

    def at_finest(self) -> LocalModel:
        """The model with only the rule of the least variance, which holds among the data themselves."""
        if not self.rules:
            return replace(self, rules={})
        level, rule = min(self.rules.items(), key=lambda level_and_rule: level_and_rule[1].variance)
        return replace(self, rules={level: rule})

    @property
    def needs_errors(self) -> bool:
        """Whether the variances follow the errors of prediction nearby, or may turn out to."""
        return self.rules is None or any(rule.trust for rule in self.rules.values())

    def inflating(self, variances: Array) -> Array:
        """The factor by which the parameters' uncertainty raises each of some predictive ``variances``."""
        return np.interp(np.log(variances), self.inflation.log_variances, self.inflation.factors)


class LocalPredictor:
    """Kriges one set of data under a ``LocalModel``, and adjusts the variances to their local roughness.

    ``columns`` and the known error variances ``errors`` are in the order of the ``sites``. If the model has
    no rules of roughness yet, they are learned from these data, and kept in ``local_model``.
    """

    def __init__(
        self, local_model: LocalModel, sites: OrderedSites, columns: Array, errors: Array, monitor: Monitor
    ) -> None:
        self.local_model = local_model
        self.sites = sites
        self.columns = columns
        self.errors = errors
        self.covariance: Covariance = local_model.model.at(local_model.centre.values)
        self._kriging: TaperedKriging | LocalKriging | None = None

        rows = self._rows_for_roughness()
        prediction_errors = self._errors_from_earlier(rows, monitor)
        points = sites.points[rows]
        levels = sites.levels[rows]
        squared_errors = prediction_errors.mean**2 / prediction_errors.variance
        rules = local_model.rules
        if rules is None:
            rules = {}
            for level in monitor.each(np.unique(levels).tolist()):
                at_level = levels == level
                if at_level.sum() >= FEWEST_ERRORS:
                    variance = float(np.median(prediction_errors.variance[at_level]))
                    rules[level] = RoughnessRule.learn(points[at_level], squared_errors[at_level], variance)
            self.local_model = replace(local_model, rules=rules)
        self.roughness = Roughness(rules, points, levels, squared_errors, monitor)

    def _rows_for_roughness(self) -> Array:
        """The sites whose errors are needed: at all levels to learn rules, or at those with local rules."""
        if not self.local_model.needs_errors:
            return np.zeros(0, dtype=int)
        rows = self.sites.stratified_rows(_ROUGHNESS_ROWS)
        if self.local_model.rules is None:
            return rows
        local_levels = [level for level, rule in self.local_model.rules.items() if rule.trust]
        return rows[np.isin(self.sites.levels[rows], local_levels)]

    def _errors_from_earlier(self, rows: Array, monitor: Monitor) -> Moments:
        """The error of predicting each of some sites from its earlier neighbours, with its variance."""
        neighbours = earlier_neighbours(self.sites.points, rows, _ROUGHNESS_NEIGHBOURS, monitor)

        def batch_errors(batch: slice) -> Moments:
            conditionals = Conditionals(self.sites.points, rows[batch], neighbours[batch])
            innovations = conditionals.innovations(self.covariance, self.columns, self.errors)
            return self.local_model.centre.regression.misses(innovations)

        return Moments.join(monitor.map(batch_errors, list(slices(len(rows), ROWS_AT_ONCE))))

    def krige(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface at the central parameters, before it is ``adjusted``."""
        # The kriging is prepared at first use, as a raster that is smoothed by a filter needs none.
        if self._kriging is None:
            self._kriging = self._prepare_kriging(monitor.silent())
        return self._kriging.predict(targets, design, monitor)

    def _prepare_kriging(self, monitor: Monitor) -> TaperedKriging | LocalKriging:
        regression = self.local_model.centre.regression
        points = self.sites.points
        if allows_sparse_kriging(points, self.covariance.support):
            return TaperedKriging(self.covariance, regression, points, self.columns, self.errors, monitor)
        side = self.local_model.pooling_side
        return LocalKriging(self.covariance, regression, points, self.columns, self.errors, side, monitor)

    def adjusted(self, targets: Array, surface: Moments, monitor: Monitor) -> tuple[Moments, Array]:
        """Scale a kriged ``surface``'s variance for local roughness and for the parameters' uncertainty.

        Returns the new surface and the factors, which apply to the noise variance too.
        """
        factors = self._variance_factors(targets, surface.variance + self.covariance.noise, monitor)
        return Moments(surface.mean, surface.variance * factors), factors

    def _variance_factors(
        self, targets: Array, variances: Array, monitor: Monitor, *, left_out: bool = False
    ) -> Array:
        roughness = self.roughness.factors(targets, variances, monitor, left_out=left_out)
        return roughness * self.local_model.inflating(variances)

    def left_out(self, rows: Array, radii: Array | None, monitor: Monitor) -> tuple[Innovations, Array]:
        """The errors of predicting some sites from their nearest others, and the factors on their variances.

        If ``radii`` are given, the sites within each one's radius are held out with it.
        """
        points = self.sites.points
        residuals = self.local_model.centre.regression.residuals(self.columns)[:, None]
        innovations = from_nearest(
            self.covariance, points, residuals, self.errors, rows, _VALIDATION_NEIGHBOURS, monitor, radii
        )
        factors = self._variance_factors(points[rows], innovations.variance, monitor.silent(), left_out=True)
        return innovations, factors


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
        rows = ranked[some_of(len(ranked), _VALIDATED_ROWS)]
        places = labels[rows]
        radii = None if gaps is None else radii_for(local.sites.points, places, gaps)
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
