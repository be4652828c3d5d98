"""Applies a Vecchia fit to one set of data: local kriging, with variances that follow the roughness."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, slices
from ...covariances.covariance import Covariance, CovarianceModel
from ...geometry.ordering import earlier_neighbours
from ...linalg.moments import Moments
from ...linalg.regression import Innovations
from ...model.solver import ParameterDraw
from ...progress import Monitor
from .local_kriging import LocalKriging
from .roughness import FEWEST_ERRORS, Roughness, RoughnessRule
from .tapered import TaperedKriging, allows_sparse_kriging
from .vecchia import (
    ROWS_AT_ONCE,
    OrderedSites,
    VecchiaConditionals,
    errors_from_nearest,
)

_VALIDATION_NEIGHBOURS = 60
"""Even where noise dominates, the error from this many is within a percent of that from all."""
_ROUGHNESS_ROWS = 120000
"""Local roughness is measured by the errors at up to so many places."""
_ROUGHNESS_NEIGHBOURS = 12
"""Each of those is predicted from so many earlier places."""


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
            conditionals = VecchiaConditionals(self.sites.points, rows[batch], neighbours[batch])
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
        innovations = errors_from_nearest(
            self.covariance, points, residuals, self.errors, rows, _VALIDATION_NEIGHBOURS, monitor, radii
        )
        factors = self._variance_factors(points[rows], innovations.variance, monitor.silent(), left_out=True)
        return innovations, factors
