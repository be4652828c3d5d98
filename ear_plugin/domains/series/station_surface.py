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
from .elsewhere import Interpolation
from .stations import Stations


@dataclass(frozen=True, eq=False)
class StationSurface:
    """The posterior of a series at any place."""

    surface: SeriesSurface
    interpolation: Interpolation

    @classmethod
    def of(cls, surface: SeriesSurface, stations: Stations, monitor: Monitor) -> StationSurface:
        domain = surface.domain
        unknowns = surface.smoothers[0].unknowns(domain.seed, monitor)
        return cls(
            surface, Interpolation.of(stations, surface.design, domain.later, surface.smoothers, unknowns)
        )

    def stations_at(self, points: Array) -> Array:
        """The station that each point lies on, or −1. A hundredth of a lattice cell allows for rounding."""
        distances, nearest = cKDTree(self.interpolation.stations.points).query(points)
        return np.where(distances < 0.01, nearest, -1)

    def at(self, points: Array, covariates: Covariates, monitor: Monitor) -> tuple[Moments, Array]:
        """The outputs and the waves. A point on a station gets the station's own."""
        surface = self.surface
        domain = surface.domain
        own = surface.smooth
        outputs = Moments(*np.empty((2, len(own.mean), len(points))))
        waves = np.empty((len(surface.waves), len(points)))
        width = max(20, 4 * len(surface.design.names))
        for run in monitor.each(list(slices(len(points), 2**22 // (len(own.mean) * width)))):
            here = {
                name: np.tile(read_column(x)[run], len(domain.observed_times))
                for name, x in covariates.items()
            }
            matrix = domain.matrix(surface.design.encoder, here, len(points[run]) if here else 1)
            found = self.interpolation.outputs(points[run], matrix, monitor.silent())
            outputs.mean[:, run] = found.mean
            outputs.variance[:, run] = found.variance
            waves[:, run] = self.interpolation.waves(points[run])
        stations = self.stations_at(points)
        is_on = stations >= 0
        outputs.mean[:, is_on] = own.mean[:, stations[is_on]]
        outputs.variance[:, is_on] = own.variance[:, stations[is_on]]
        waves[:, is_on] = surface.waves[:, stations[is_on]]
        return outputs, waves
