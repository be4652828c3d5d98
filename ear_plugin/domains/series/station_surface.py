"""Carries a fit to stations over time on to other places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, slices
from ...linalg.moments import Moments
from ...model.encoder import Covariates, read_column
from ...progress import Monitor
from .domain import SeriesSurface
from .interpolation import StationInterpolator
from .stations import Stations

_ON_STATION = 0.01
"""A point within this many lattice cells of a station is on it, which allows for rounding."""
_BATCH_ENTRIES = 2**22
"""The points are predicted in batches whose temporary arrays hold about this many numbers."""


@dataclass(frozen=True, eq=False)
class StationSurface:
    """The posterior of a series at any place: on a station, or between the stations."""

    surface: SeriesSurface
    interpolator: StationInterpolator

    @classmethod
    def of(cls, surface: SeriesSurface, stations: Stations, monitor: Monitor) -> StationSurface:
        """Extend the ``surface`` that was fitted to these ``stations``."""
        domain = surface.domain
        gap_weights = surface.central.gap_weights(domain.seed, monitor)
        interpolator = StationInterpolator.of(
            stations, surface.design, domain.forecast_times, surface.smoothers, gap_weights
        )
        return cls(surface, interpolator)

    def stations_at(self, points: Array) -> Array:
        """The index of the station that each point lies on, or −1."""
        distances, nearest = cKDTree(self.interpolator.stations.points).query(points)
        return np.where(distances < _ON_STATION, nearest, -1)

    def at(self, points: Array, covariates: Covariates, monitor: Monitor) -> tuple[Moments, Array]:
        """The outputs, as output × point, and the waves' coefficients, as wave × point.

        Each covariate has one value for each point. A point on a station gets that station's own results.
        """
        surface = self.surface
        at_stations = surface.smooth_outputs
        output_count = len(at_stations.mean)
        outputs = Moments(*np.empty((2, output_count, len(points))))
        waves = np.empty((len(surface.wave_coefficients), len(points)))
        numbers_per_output = max(20, 4 * len(surface.design.names))
        for batch in monitor.each(slices(len(points), _BATCH_ENTRIES // (output_count * numbers_per_output))):
            matrix = self._design_matrix(covariates, batch)
            interpolated = self.interpolator.outputs(points[batch], matrix, monitor.silent())
            outputs.mean[:, batch] = interpolated.mean
            outputs.variance[:, batch] = interpolated.variance
            waves[:, batch] = self.interpolator.wave_coefficients(points[batch])

        stations = self.stations_at(points)
        is_on_station = stations >= 0
        matched = stations[is_on_station]
        outputs.mean[:, is_on_station] = at_stations.mean[:, matched]
        outputs.variance[:, is_on_station] = at_stations.variance[:, matched]
        waves[:, is_on_station] = surface.wave_coefficients[:, matched]
        return outputs, waves

    def _design_matrix(self, covariates: Covariates, batch: slice) -> Array:
        """X for a batch of the points, whose covariates are the same at every time."""
        domain = self.surface.domain
        time_count = len(domain.observed_times)
        tiled = {name: np.tile(read_column(column)[batch], time_count) for name, column in covariates.items()}
        place_count = batch.stop - batch.start if covariates else 1
        return domain.design_matrix(self.surface.design.encoder, tiled, place_count)
