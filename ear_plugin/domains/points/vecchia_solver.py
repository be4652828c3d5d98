"""Too many points for a dense factor: a Vecchia likelihood for the parameters, and local kriging."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, Rows, Values, slices, some_of, spread_evenly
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
from .roughness import FEWEST, Roughness, Rule
from .solver import PointSolver, Predictor
from .tapered import TaperedKriging, is_sparse
from .vecchia import LIKELIHOOD_NEIGHBOURS, Arrangement, Conditionals, OrderedSites, from_nearest

_ROWS_FOR_THREADS = 1000
_INFLATION_DRAWS = 10
"""The parameters add a few percent at most to a variance, which these give well enough."""
_ROUGHNESS_ROWS = 120000
_VALIDATED_ROWS = 3000
"""Enough to know a coverage to within half a percent."""
_CAVITY_NEIGHBOURS = 30
"""Half as many as for validation, at a quarter of the cost, as every observation may be needed."""
_VALIDATION_NEIGHBOURS = 60
"""Even where noise dominates, the error from this many is within a percent of that from all."""


class VecchiaSolver(PointSolver, CavitySolver):
    """``columns`` and ``errors`` are in the order in which the points were given."""

    is_costly = is_partial = True

    def __init__(
        self,
        model: CovarianceModel,
        arrangement: Arrangement,
        columns: Array,
        errors: Array | float = 0.0,
        *,
        adaptive: bool = True,
    ) -> None:
        self.model, self.sites, self.adaptive = model, arrangement.sites, adaptive
        self.replicates = Replicates(arrangement.places, columns, errors)
        self.place_count = len(arrangement.places)
        self.is_large = self.place_count > EXACT_POINTS
        self.threads = MOST_THREADS if self.place_count > _ROWS_FOR_THREADS else 1
        self.counted = self.replicates.rows_at(self.sites.sample[0])
        is_tapered = is_sparse(self.sites.points, model.support)
        self.name = (
            f"a Vecchia likelihood on {len(self.sites.sample[0]):,} places from all spacings, and "
            f"{'local' if self.is_large and not is_tapered else 'exact'} kriging from all the values"
        ) + ", by a sparse Cholesky factor" * is_tapered

    def gram(self, values: Values) -> Gram:
        covariance, (rows, conditionals) = self.model.at(values), self.sites.sample
        means = self.replicates.means(covariance)
        between = conditionals.innovations(covariance, means.columns, means.errors).gram
        return between + self.replicates.scatter(covariance, means, rows)

    def draw_count(self) -> int:
        return _INFLATION_DRAWS

    def whole_gram(self, values: Values, monitor: Monitor) -> Gram:
        covariance, points = self.model.at(values), self.sites.points
        means, rows = self.replicates.means(covariance), np.arange(len(points))
        neighbours = earlier_neighbours(points, rows, LIKELIHOOD_NEIGHBOURS, monitor)
        sets = (
            Conditionals(points, rows[run], neighbours[run])
            for run in monitor.each(list(slices(len(rows), 8192)))
        )
        between = Gram.total(one.innovations(covariance, means.columns, means.errors).gram for one in sets)
        return between + self.replicates.scatter(covariance, means)

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self.left_out_at(draw, slice(None), monitor)

    def left_out_at(self, draw: ParameterDraw, rows: Rows, monitor: Monitor) -> Moments:
        covariance, labels = self.model.at(draw.values), self.replicates.places.labels[rows]
        means, (places, copies) = self.replicates.means(covariance), np.unique(labels, return_inverse=True)
        residuals = draw.regression.residuals(means.columns)[:, None]
        found = from_nearest(
            covariance, self.sites.points, residuals, means.errors, places, _CAVITY_NEIGHBOURS, monitor
        )
        return self.replicates.left_out(
            covariance, draw.regression, rows, found.errors[copies], found.variance[copies]
        )

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> VecchiaPredictor:
        covariance = self.model.at(centre.values)
        means = self.replicates.means(covariance)
        probes = self.sites.points[spread_evenly(len(self.sites.points), 500)]
        reach = cKDTree(self.sites.points, balanced_tree=False).query(probes, 20)[0][:, -1]
        crowd = 20 / (np.pi * max(float(np.median(reach)), 1e-3) ** 2)
        side = pooling_side(covariance, crowd, covariance.noise + float(np.median(means.errors)))
        inflation = self._inflation(centre, draws, monitor)
        local_model = LocalModel(self.model, centre, side, inflation, None if self.adaptive else {})
        local = LocalPredictor(local_model, self.sites, means.columns, means.errors, monitor)
        return VecchiaPredictor(local, self.replicates)

    def _inflation(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> tuple[Array, Array]:
        """How much the parameters' uncertainty adds to a prediction's variance, at each level's variance."""
        rows, conditionals = self.sites.sample

        def errors(draw: ParameterDraw) -> Moments:
            covariance = self.model.at(draw.values)
            means = self.replicates.means(covariance)
            return draw.regression.misses(conditionals.innovations(covariance, means.columns, means.errors))

        central, mixed = errors(centre), Moments.mix(monitor.map(errors, [one.draw for one in draws]))
        groups = [self.sites.levels[rows] == level for level in np.unique(self.sites.levels[rows])]
        curve = sorted(
            (np.median(central.variance[g]), np.mean(mixed.variance[g] / central.variance[g])) for g in groups
        )
        return np.log([x for x, _ in curve]), np.maximum([y for _, y in curve], 1)


@dataclass(frozen=True, eq=False)
class LocalModel:
    """All that a fit settles, to be applied to its own data or to one tile of a raster."""

    model: CovarianceModel
    centre: ParameterDraw
    pooling: float
    inflation: tuple[Array, Array]
    rules: dict[int, Rule] | None

    def at_finest(self) -> LocalModel:
        """With only the rule of roughness that holds among the data themselves."""
        finest = min((self.rules or {}).items(), key=lambda item: item[1].variance, default=None)
        return replace(self, rules=dict([finest] if finest else []))

    @property
    def needs_errors(self) -> bool:
        """Whether the variances follow the errors of prediction nearby, or may turn out to."""
        return self.rules is None or any(rule.trust for rule in self.rules.values())

    def inflating(self, variances: Array) -> Array:
        """The factor by which the parameters' uncertainty raises each variance."""
        return np.interp(np.log(variances), *self.inflation)


class LocalPredictor:
    """``columns`` and ``errors`` are in the sites' order. It learns rules of roughness if given none."""

    def __init__(
        self, local_model: LocalModel, sites: OrderedSites, columns: Array, errors: Array, monitor: Monitor
    ) -> None:
        self.sites, self.columns, self.errors, self.local_model = sites, columns, errors, local_model
        self.covariance: Covariance = local_model.model.at(local_model.centre.values)
        self._kriging: TaperedKriging | LocalKriging | None = None
        rows = sites.stratified(_ROUGHNESS_ROWS) if local_model.needs_errors else np.zeros(0, dtype=int)
        if local_model.rules is not None:
            rows = rows[
                np.isin(sites.levels[rows], [x for x, rule in local_model.rules.items() if rule.trust])
            ]
        misses = self._misses(rows, earlier_neighbours(sites.points, rows, 12, monitor), monitor)
        points, levels, squares = sites.points[rows], sites.levels[rows], misses.mean**2 / misses.variance
        rules = local_model.rules
        if rules is None:
            groups = {int(level): levels == level for level in np.unique(levels)}
            rules = {
                level: Rule.learn(points[group], squares[group], float(np.median(misses.variance[group])))
                for level, group in monitor.each(list(groups.items()))
                if group.sum() >= FEWEST
            }
            self.local_model = replace(local_model, rules=rules)
        self.roughness = Roughness(rules, points, levels, squares, monitor)

    def krige(self, targets: Array, design: Array, monitor: Monitor) -> Moments:
        """The surface before it is ``adjusted``.

        What that needs is built at first use, as a filter needs none.
        """
        if self._kriging is None:
            given = (
                self.covariance,
                self.local_model.centre.regression,
                self.sites.points,
                self.columns,
                self.errors,
            )
            self._kriging = (
                TaperedKriging(*given, monitor.silent())
                if is_sparse(self.sites.points, self.covariance.support)
                else LocalKriging(*given, self.local_model.pooling, monitor.silent())
            )
        return self._kriging.predict(targets, design, monitor)

    def _misses(self, rows: Array, neighbours: Array, monitor: Monitor) -> Moments:
        """The error and the variance of each row's prediction from its neighbours."""

        def part(run: slice) -> Moments:
            conditionals = Conditionals(self.sites.points, rows[run], neighbours[run])
            found = conditionals.innovations(self.covariance, self.columns, self.errors)
            return self.local_model.centre.regression.misses(found)

        return Moments.join(monitor.map(part, list(slices(len(rows), 8192))))

    def adjusted(self, targets: Array, surface: Moments, monitor: Monitor) -> tuple[Moments, Array]:
        """The surface with local roughness and the parameters' uncertainty, and the factor on the noise."""
        factors = self._factors(targets, surface.variance + self.covariance.noise, monitor)
        return Moments(surface.mean, surface.variance * factors), factors

    def _factors(
        self, targets: Array, variances: Array, monitor: Monitor, *, left_out: bool = False
    ) -> Array:
        roughness = self.roughness.factors(targets, variances, monitor, left_out=left_out)
        return roughness * self.local_model.inflating(variances)

    def left_out(self, rows: Array, radii: Array | None, monitor: Monitor) -> tuple[Innovations, Array]:
        """Some sites' errors of prediction from their nearest others, and the factors on their variances."""
        points, residuals = (
            self.sites.points,
            self.local_model.centre.regression.residuals(self.columns)[:, None],
        )
        found = from_nearest(
            self.covariance, points, residuals, self.errors, rows, _VALIDATION_NEIGHBOURS, monitor, radii
        )
        return found, self._factors(points[rows], found.variance, monitor.silent(), left_out=True)


class VecchiaPredictor(Predictor):
    def __init__(self, local: LocalPredictor, replicates: Replicates) -> None:
        self.local, self.replicates, self.follows_roughness = local, replicates, local.roughness.varies

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        surface = self.local.krige(targets, design, monitor)
        return self.local.adjusted(targets, surface, monitor)

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        (surface, factors), local = self.predict(targets, design, monitor), self.local
        data, mean = (local.sites.points, local.columns, local.errors), surface.mean[:, None]
        regression, pooling = local.local_model.centre.regression, local.local_model.pooling
        found = conditional_draws(
            local.covariance, regression, data, targets, design, count, rng, monitor, pooling
        )
        return mean + np.sqrt(factors)[:, None] * (found - mean), factors

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        replicates, labels, local = self.replicates, self.replicates.places.labels, self.local
        ranked = eligible[np.lexsort((replicates.columns[eligible, 0], labels[eligible]))]
        rows = ranked[some_of(len(ranked), _VALIDATED_ROWS)]
        radii = None if gaps is None else radii_for(local.sites.points, labels[rows], gaps)
        found, factors = local.left_out(labels[rows], radii, monitor)
        regression, known = local.local_model.centre.regression, replicates.errors[rows]
        plain = replicates.left_out(
            local.covariance, regression, rows, found.errors, found.variance, whole=gaps is not None
        )
        return rows, Moments(plain.mean, known + factors * (plain.variance - known))
