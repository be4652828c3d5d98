"""How much larger or smaller than the model's the errors are, by place and by distance from the data.

Each level of the coarse-to-fine order gives errors of prediction at its own spacing. Their squares, over
the model's variance, are averaged over neighbours. How many neighbours, and how far to believe them, is
chosen by leave-one-out likelihood, so a surface of even roughness keeps the model's own variance.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, Numbers, slices, spread_evenly
from ...geometry.interpolation import Interpolator
from ...portable import ALL_CORES
from ...progress import Monitor

FEWEST_ERRORS = 100
"""A level with fewer squared errors gets no rule, as their mean is uncertain by over 14%."""
_PRIOR_ERRORS = 200
"""The overall factor is shrunk to 1 as if by this many errors, which is a prior SD of 10%."""
_LEAST_DEVIANCE_GAIN = 3
"""Local scaling must gain this much, a little over what AIC asks of one parameter."""
_SCORED_ERRORS = 4000
_NEIGHBOUR_COUNTS = (16, 32, 64, 128)
"""The choices of a neighbourhood. One is tried only if it has under a third of the level's points."""
_TRUSTS = (0.25, 0.5, 0.7, 0.85, 0.95, 0.99)
_PLACES_AT_ONCE = 20000


@dataclass(frozen=True)
class RoughnessRule:
    """How to scale the variances of predictions that are about as uncertain as those of one level."""

    variance: float
    """The median variance of the level's predictions, under the model."""
    overall: float
    """The mean squared standardised error over the whole map, shrunk towards 1."""
    neighbour_count: int
    trust: float
    """The weight of the mean over so many neighbours, against ``overall``. At 0 the factor is constant."""

    @classmethod
    def learn(cls, points: Array, squared_errors: Array, variance: float) -> RoughnessRule:
        """Choose the rule that best predicts each of some squared standardised errors from the others.

        The loss is the mean normal deviance, log f + z² / f, of an error z whose variance factor is f.
        """
        overall = (squared_errors.sum() + _PRIOR_ERRORS) / (len(squared_errors) + _PRIOR_ERRORS)
        scored = spread_evenly(len(points), _SCORED_ERRORS)
        held_out = squared_errors[scored]
        tree = cKDTree(points, balanced_tree=False)

        best_rule = cls(variance, overall, 0, 0.0)
        least_loss = np.log(overall) + held_out.mean() / overall - _LEAST_DEVIANCE_GAIN / len(scored)
        for count in _NEIGHBOUR_COUNTS:
            if count >= len(points) / 3:
                break
            local_means = _local_means(tree, squared_errors, points[scored], count, skip=1)
            for trust in _TRUSTS:
                rule = cls(variance, overall, count, trust)
                factors = rule.factors(local_means)
                loss = np.mean(np.log(factors) + held_out / factors)
                if loss < least_loss:
                    best_rule = rule
                    least_loss = loss
        return best_rule

    def factors(self, local_means: Array) -> Array:
        """The factors on the variance, at places whose neighbours have these mean squared errors."""
        return self.trust * local_means + (1 - self.trust) * self.overall


def _local_means(tree: cKDTree, values: Array, places: Array, count: int, skip: int = 0) -> Array:
    """At each place, a weighted mean of the ``values`` at the ``count`` nearest points of the ``tree``.

    The weights fall quadratically, to nearly zero at the furthest. A ``skip`` of 1 omits the very nearest.
    """
    distances, nearest = tree.query(places, list(range(1 + skip, count + skip + 1)), **ALL_CORES)
    weights = 1.001 - (distances / np.maximum(distances[:, -1:], 1e-9)) ** 2
    return (weights * values[nearest]).sum(axis=1) / weights.sum(axis=1)


class Roughness:
    """The factor on the variance of any prediction, from the ``rules`` of the levels and the errors nearby.

    ``points``, ``levels`` and the squared standardised errors have a row for each error of prediction.
    """

    def __init__(
        self,
        rules: Mapping[int, RoughnessRule],
        points: Array,
        levels: Array,
        squared_errors: Array,
        monitor: Monitor,
    ) -> None:
        self._rules = sorted(rules.items(), key=lambda level_and_rule: level_and_rule[1].variance)
        # These two hold only the levels whose factor varies over the map.
        self._factor_maps: dict[int, Interpolator] = {}
        self._squared_errors: dict[int, Array] = {}
        for level, rule in monitor.each(self._rules):
            places = points[levels == level]
            if not rule.trust or len(places) <= rule.neighbour_count:
                continue
            level_errors = squared_errors[levels == level]
            tree = cKDTree(places, balanced_tree=False)
            local_means = [
                _local_means(tree, level_errors, places[batch], rule.neighbour_count)
                for batch in slices(len(places), _PLACES_AT_ONCE)
            ]
            self._squared_errors[level] = level_errors
            self._factor_maps[level] = Interpolator(places, rule.factors(np.concatenate(local_means)))

    @property
    def varies(self) -> bool:
        """Whether the factor of any level varies over the map."""
        return bool(self._factor_maps)

    def factors(self, targets: Array, variances: Array, monitor: Monitor, *, left_out: bool = False) -> Array:
        """The factor on each of the ``variances``, between those of the two levels that are nearest to it.

        The interpolation is linear in the log of the variance. Targets that are ``left_out`` are
        observations, whose own errors must not widen their intervals.
        """
        if not self._rules:
            return np.ones(len(targets))
        knots = np.log([rule.variance for _, rule in self._rules])
        # Each target's fractional index among the rules.
        positions = np.interp(np.log(np.maximum(variances, 1e-300)), knots, np.arange(len(knots)))
        factors = np.zeros(len(targets))
        for index, (level, rule) in enumerate(monitor.each(self._rules)):
            near = np.flatnonzero(np.abs(positions - index) < 1)
            if len(near):
                weights = 1 - np.abs(positions[near] - index)
                factors[near] += weights * self._level_factors(level, rule, targets[near], left_out, monitor)
        return factors

    def _level_factors(
        self, level: int, rule: RoughnessRule, targets: Array, left_out: bool, monitor: Monitor
    ) -> Numbers:
        """The factors that one level gives at some targets."""
        factor_map = self._factor_maps.get(level)
        if factor_map is None:
            return rule.overall
        if not left_out:
            return factor_map(targets, monitor.silent())
        squared_errors = self._squared_errors[level]
        return rule.factors(_local_means(factor_map.tree, squared_errors, targets, rule.neighbour_count, 1))
