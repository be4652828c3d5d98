"""How much larger or smaller than the model's the errors are, by place and by distance from the data.

Each level of the coarse-to-fine order gives errors of prediction at its own spacing. Their squares, over
the model's variance, are averaged over neighbours. How many neighbours, and how far to believe them, is
chosen by leave-one-out likelihood, so a surface of even roughness keeps the model's own spread.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, slices, spread_evenly
from ...geometry.interpolation import Interpolator
from ...portable import ALL_CORES
from ...progress import Monitor

FEWEST = 100
"""Fewer squared errors than this leave their mean uncertain by over 14%."""
_PRIOR_ERRORS = 200
"""The overall factor is shrunk to 1 as if by this many errors, which is a prior SD of 10%."""
_LEAST_DEVIANCE_GAIN = 3
"""Local scaling must gain this much, a little over what AIC asks of one parameter."""


@dataclass(frozen=True)
class Rule:
    """At predictions of this ``variance``: the overall factor, and the ``trust`` in ``count`` neighbours."""

    variance: float
    overall: float
    count: int
    trust: float

    @classmethod
    def learn(cls, points: Array, squares: Array, variance: float) -> Rule:
        overall = (squares.sum() + _PRIOR_ERRORS) / (len(squares) + _PRIOR_ERRORS)
        probes, tree = spread_evenly(len(points), 4000), cKDTree(points, balanced_tree=False)
        best = cls(variance, overall, 0, 0.0)
        least = np.log(overall) + squares[probes].mean() / overall - _LEAST_DEVIANCE_GAIN / len(probes)
        for count in (n for n in (16, 32, 64, 128) if n < len(points) / 3):
            local = _local_means(tree, squares, points[probes], count, skip=1)
            for trust in (0.25, 0.5, 0.7, 0.85, 0.95, 0.99):
                factors = trust * local + (1 - trust) * overall
                loss = np.mean(np.log(factors) + squares[probes] / factors)
                if loss < least:
                    best, least = cls(variance, overall, count, trust), loss
        return best


def _local_means(tree: cKDTree, squares: Array, places: Array, count: int, skip: int = 0) -> Array:
    distances, found = tree.query(places, list(range(1 + skip, count + skip + 1)), **ALL_CORES)
    weights = 1.001 - (distances / np.maximum(distances[:, -1:], 1e-9)) ** 2
    return (weights * squares[found]).sum(axis=1) / weights.sum(axis=1)


class Roughness:
    def __init__(
        self, rules: Mapping[int, Rule], points: Array, levels: Array, squares: Array, monitor: Monitor
    ) -> None:
        self._rules = sorted(rules.items(), key=lambda item: item[1].variance)
        self._fields: dict[int, Interpolator] = {}
        self._squares: dict[int, Array] = {}
        for level, rule in monitor.each(self._rules):
            places, own = points[levels == level], squares[levels == level]
            if rule.trust and len(places) > rule.count:
                tree = cKDTree(places, balanced_tree=False)
                local = np.concatenate(
                    [_local_means(tree, own, places[run], rule.count) for run in slices(len(places), 20000)]
                )
                self._squares[level] = own
                self._fields[level] = Interpolator(
                    places, rule.trust * local + (1 - rule.trust) * rule.overall
                )

    @property
    def varies(self) -> bool:
        return bool(self._fields)

    def factors(self, targets: Array, variances: Array, monitor: Monitor, *, left_out: bool = False) -> Array:
        """The factor on each variance, from the two levels whose own variances lie either side of it.

        Targets that are ``left_out`` are observations, whose own errors must not widen their intervals.
        """
        if not self._rules:
            return np.ones(len(targets))
        knots = np.log([rule.variance for _, rule in self._rules])
        position = np.interp(np.log(np.maximum(variances, 1e-300)), knots, np.arange(len(knots)))
        factors = np.zeros(len(targets))
        for index, (level, rule) in enumerate(monitor.each(self._rules)):
            near = np.flatnonzero(np.abs(position - index) < 1)
            local: Array | float = rule.overall
            if level in self._fields and left_out and len(near):
                means = _local_means(
                    self._fields[level].tree, self._squares[level], targets[near], rule.count, 1
                )
                local = rule.trust * means + (1 - rule.trust) * rule.overall
            elif level in self._fields:
                local = self._fields[level](targets[near], monitor.silent())
            factors[near] += (1 - np.abs(position[near] - index)) * local
        return factors
