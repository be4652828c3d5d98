"""Too many points for a dense factor: a Vecchia likelihood for the parameters, and local kriging."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Values, slices, some_of, spread_evenly
from ..covariances.stationary import Covariance, StationaryModel
from ..lattices.ordering import coarse_to_fine, coarseness, earlier_neighbours
from ..portable import ALL_CORES
from ..progress import QUIET, Monitor
from .algebra import Draw, Gram, Moments
from .local_kriging import EXACT_POINTS, LocalKriging, pooling_side
from .replicates import Places, Replicates
from .roughness import FEWEST, Roughness, Rule
from .vecchia import Conditionals, Innovations

_NEIGHBOURS = 20
_ROWS = 3072
_ROUGHNESS_ROWS = 120000
_VALIDATED_ROWS = 3000
"""Enough to know a coverage to within half a percent."""
_VALIDATION_NEIGHBOURS = 60
"""Even where noise dominates, the error from this many is within a percent of that from all."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Points in coarse-to-fine order: ``points`` is the given ones taken in ``order``."""

    order: Array
    points: Array
    levels: Array

    @classmethod
    def arrange(cls, points: Array, monitor: Monitor = QUIET) -> Sites:
        levels = coarseness(points, 0, monitor)
        order = coarse_to_fine(points, levels)
        return cls(order, points[order], levels[order])

    def stratified(self, most: int) -> Array:
        """At most so many rows, shared equally among the levels; those with few points are taken whole."""
        counts = np.unique(-self.levels, return_counts=True)[1]
        ranked = np.sort(counts)
        quota = int(np.max((most - np.cumsum(ranked) + ranked) / np.arange(len(ranked), 0, -1)))
        return np.concatenate(
            [start + spread_evenly(count, quota) for start, count in zip(np.cumsum(counts) - counts, counts)]
        )

    @cached_property
    def sample(self) -> tuple[Array, Conditionals]:
        """The rows that the likelihood uses.

        The coarse levels, which alone tell of long ranges, count fully.
        """
        rows = self.stratified(_ROWS)
        return rows, Conditionals(self.points, rows, earlier_neighbours(self.points, rows, _NEIGHBOURS))


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The distinct ``places`` of some points, in the coarse-to-fine order of ``sites``."""

    places: Places
    sites: Sites

    @classmethod
    def of(cls, places: Places, monitor: Monitor = QUIET) -> Arrangement:
        sites = Sites.arrange(places.points, monitor)
        return cls(places.reordered(sites.order), sites)


class LargePointSolver:
    """``columns`` and ``errors`` are in the order in which the points were given."""

    is_dear = True

    def __init__(
        self,
        model: StationaryModel,
        arrangement: Arrangement,
        columns: Array,
        errors: Array | float = 0.0,
        *,
        adaptive: bool = True,
    ) -> None:
        self.model, self.sites, self.adaptive = model, arrangement.sites, adaptive
        self.replicates = Replicates(arrangement.places, columns, errors)
        self.is_large = len(arrangement.places) > EXACT_POINTS
        self.counted: Array | slice = self.replicates.rows_at(self.sites.sample[0])
        self.name = (
            f"a Vecchia likelihood on {len(self.sites.sample[0]):,} places from all spacings, and "
            f"{'local' if self.is_large else 'exact'} kriging from all the values"
        )

    def gram(self, values: Values) -> Gram:
        covariance, (rows, conditionals) = self.model.at(values), self.sites.sample
        means = self.replicates.means(covariance)
        between = conditionals.innovations(covariance, means.columns, means.errors).gram
        return between + self.replicates.scatter(covariance, means, rows)

    def predictor(self, centre: Draw, draws: Sequence[Draw], monitor: Monitor) -> LocalPredictor:
        covariance = self.model.at(centre[0])
        means = self.replicates.means(covariance)
        probes = self.sites.points[spread_evenly(len(self.sites.points), 500)]
        reach = cKDTree(self.sites.points, balanced_tree=False).query(probes, 20)[0][:, -1]
        crowd = 20 / (np.pi * max(float(np.median(reach)), 1e-3) ** 2)
        side = pooling_side(covariance, crowd, covariance.noise + float(np.median(means.errors)))
        recipe = Recipe(
            self.model,
            centre,
            side,
            self._inflation(centre, draws, monitor.span(0, 0.1)),
            None if self.adaptive else {},
        )
        return LocalPredictor(recipe, self.sites, means.columns, means.errors, monitor.span(0.1, 1))

    def validate(self, predictor: LocalPredictor, eligible: Array, monitor: Monitor) -> tuple[Array, Moments]:
        """Some of the ``eligible`` observations, each predicted from the others at and around its place."""
        replicates, labels = self.replicates, self.replicates.places.labels
        ranked = eligible[np.lexsort((replicates.columns[eligible, 0], labels[eligible]))]
        rows = ranked[some_of(len(ranked), _VALIDATED_ROWS)]
        found, factors = predictor.left_out(labels[rows], monitor)
        solved, diagonal = replicates.solved_by_row(
            predictor.covariance, rows, found.white / np.sqrt(found.variance)[:, None], 1 / found.variance
        )
        errors = predictor.recipe.centre[1].residuals(solved) / diagonal
        return rows, Moments(replicates.columns[rows, 0] - errors, factors / diagonal)

    def _inflation(self, centre: Draw, draws: Sequence[Draw], monitor: Monitor) -> tuple[Array, Array]:
        """How much the parameters' uncertainty adds to a prediction's variance, at each level's variance."""
        rows, conditionals = self.sites.sample

        def errors(draw: Draw) -> Moments:
            covariance = self.model.at(draw[0])
            means = self.replicates.means(covariance)
            found = conditionals.innovations(covariance, means.columns, means.errors)
            return Moments(draw[1].residuals(found.white) * np.sqrt(found.variance), found.variance)

        central, mixed = errors(centre), Moments.mix(map(errors, monitor.each(draws[:16])))
        groups = [self.sites.levels[rows] == level for level in np.unique(self.sites.levels[rows])]
        curve = sorted(
            (np.median(central.variance[g]), np.mean(mixed.variance[g] / central.variance[g])) for g in groups
        )
        return np.log([x for x, _ in curve]), np.maximum([y for _, y in curve], 1)


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a fit settles, to be applied to its own data or to one tile of a raster."""

    model: StationaryModel
    centre: Draw
    pooling: float
    inflation: tuple[Array, Array]
    rules: dict[int, Rule] | None


class LocalPredictor:
    """``columns`` and ``errors`` are in the order of the sites.

    Rules of roughness are learned if the recipe has none.
    """

    def __init__(self, recipe: Recipe, sites: Sites, columns: Array, errors: Array, monitor: Monitor) -> None:
        self.sites, self.columns, self.errors, self.recipe = sites, columns, errors, recipe
        self.covariance: Covariance = recipe.model.at(recipe.centre[0])
        self.kriging = LocalKriging(
            self.covariance,
            recipe.centre[1],
            sites.points,
            columns,
            errors,
            recipe.pooling,
            monitor.span(0, 0.1),
        )
        needed = recipe.rules is None or any(rule.trust for rule in recipe.rules.values())
        rows = sites.stratified(_ROUGHNESS_ROWS) if needed else np.zeros(0, dtype=int)
        misses = self._misses(
            rows, earlier_neighbours(sites.points, rows, 12, monitor.span(0.1, 0.3)), monitor.span(0.3, 0.7)
        )
        points, levels, squares = sites.points[rows], sites.levels[rows], misses.mean**2 / misses.variance
        rules = recipe.rules
        if rules is None:
            groups = {int(level): levels == level for level in np.unique(levels)}
            rules = {
                level: Rule.learn(points[group], squares[group], float(np.median(misses.variance[group])))
                for level, group in monitor.span(0.7, 0.8).each(list(groups.items()))
                if group.sum() >= FEWEST
            }
            self.recipe = replace(recipe, rules=rules)
        self.roughness = Roughness(rules, points, levels, squares, monitor.span(0.8, 1))

    def _misses(self, rows: Array, neighbours: Array, monitor: Monitor) -> Moments:
        """The error and the variance of each row's prediction from its neighbours."""
        parts = []
        for run in monitor.each(list(slices(len(rows), 8192))):
            found = Conditionals(self.sites.points, rows[run], neighbours[run]).innovations(
                self.covariance, self.columns, self.errors
            )
            parts.append(
                Moments(
                    self.recipe.centre[1].residuals(found.white) * np.sqrt(found.variance), found.variance
                )
            )
        return Moments.join(parts)

    def adjusted(self, targets: Array, surface: Moments, monitor: Monitor) -> tuple[Moments, Array]:
        """The surface with local roughness and the parameters' uncertainty, and the factor on the noise."""
        factors = self._factors(targets, surface.variance + self.covariance.noise, monitor)
        return Moments(surface.mean, surface.variance * factors), factors

    def _factors(
        self, targets: Array, variances: Array, monitor: Monitor, *, left_out: bool = False
    ) -> Array:
        roughness = self.roughness.factors(targets, variances, monitor, left_out=left_out)
        return roughness * np.interp(np.log(variances), *self.recipe.inflation)

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array | float]:
        return self.adjusted(
            targets, self.kriging.predict(targets, design, monitor.span(0, 0.9)), monitor.span(0.9, 1)
        )

    def left_out(self, rows: Array, monitor: Monitor) -> tuple[Innovations, Array]:
        """Some sites' errors of prediction from their nearest others, and the factors on their variances."""
        points, count = self.sites.points, min(_VALIDATION_NEIGHBOURS + 1, len(self.sites.points))
        others = cKDTree(points, balanced_tree=False).query(points[rows], count, **ALL_CORES)[1][:, 1:]
        parts = [
            Conditionals(points, rows[run], others[run]).innovations(
                self.covariance, self.columns, self.errors
            )
            for run in monitor.each(list(slices(len(rows), 500)))
        ]
        found = Innovations(np.vstack([x.white for x in parts]), np.concatenate([x.variance for x in parts]))
        return found, self._factors(points[rows], found.variance, monitor.silent(), left_out=True)
