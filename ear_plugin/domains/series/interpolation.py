"""The posterior of a model of stations at other places."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...linalg.moments import Moments
from ...model.design import Design
from ...progress import Monitor
from .smoothing import Smoother
from .stations import Stations


@dataclass(frozen=True, eq=False)
class StationInterpolator:
    """Kriges the outputs from the ``stations`` to new places, averaging over the parameters."""

    stations: Stations
    design: Design
    forecast_times: Array
    central: Smoother
    """At the centre of the parameters' posterior."""
    smoothers: list[Smoother]
    """At the values of the parameters that are averaged over."""
    gap_covariances: list[Array]
    """For each output, the covariance that the gaps add, over the frequencies and then a constant.

    It is for the central parameters, and the list is empty if there are no gaps.
    """

    @classmethod
    def of(
        cls,
        stations: Stations,
        design: Design,
        forecast_times: Array,
        smoothers: list[Smoother],
        gap_weights: Iterable[Array],
    ) -> StationInterpolator:
        """Build it from the central smoother, followed by any others, and the central ``gap_weights``."""
        central = smoothers[0]
        covariance = central.covariance
        # The variances by frequency are the same for every target, so any one point gives them.
        targets, _ = stations.extend_to(central.values, stations.points[:1])
        products = np.zeros(())
        for weights in gap_weights:
            by_frequency = covariance.per_place.predict(weights, targets.variances, forecast_times)
            shared = covariance.predict_shared(weights, forecast_times)
            effects = np.concatenate([by_frequency, shared[..., None]], axis=2)
            products = products + effects.transpose(0, 2, 1) @ effects
        gap_covariances = list(products) if products.ndim else []
        return cls(stations, design, forecast_times, central, smoothers[1:] or [central], gap_covariances)

    def outputs(self, points: Array, matrix: Array, monitor: Monitor) -> Moments:
        """The outputs at some ``points``, as output × point. ``matrix`` is X: output × covariate × point."""
        conditionals = []
        for smoother in self.smoothers:
            targets, unexplained = self.stations.extend_to(smoother.values, points)
            kriged = smoother.outputs(self.forecast_times, matrix, monitor, targets)
            kriging_variance = smoother.covariance.per_place.prior_variances(unexplained, self.forecast_times)
            conditionals.append(kriged.plus(variance=kriging_variance))

        added_variance = self.design.extrapolation_variance(matrix.transpose(0, 2, 1))
        if self.gap_covariances:
            added_variance = added_variance + self._gap_variance(points)
        return Moments.mix(conditionals).plus(self.design.prior_mean @ matrix, added_variance)

    def _gap_variance(self, points: Array) -> Array:
        """The variance that the gaps at the stations add, as output × point."""
        targets, _ = self.stations.extend_to(self.central.values, points)
        on_frequencies = targets.basis.rows(np.arange(len(points)))
        loadings = np.column_stack([on_frequencies, np.ones(len(points))])
        return np.array([((loadings @ matrix) * loadings).sum(axis=1) for matrix in self.gap_covariances])

    def wave_coefficients(self, points: Array) -> Array:
        """The posterior mean of each wave's coefficient at the central parameters, as wave × point."""
        targets, _ = self.stations.extend_to(self.central.values, points)
        return self.central.covariance.wave_coefficients(self.central.residual_weights, targets)
