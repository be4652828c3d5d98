"""Carries a fit to stations over time on to other places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..model.encoder import Covariates, read_column
from ..progress import Monitor
from ..solvers.algebra import Moments
from ..spacetime.stations import Stations
from .series import SeriesSurface


@dataclass(frozen=True, eq=False)
class StationSurface:
    """``from_gaps`` has, for each output, the gaps' covariance over the frequencies and a constant."""

    surface: SeriesSurface
    stations: Stations
    from_gaps: list[Array]

    @classmethod
    def of(cls, surface: SeriesSurface, stations: Stations, monitor: Monitor) -> StationSurface:
        centre, later, squares = surface.smoothers[0], surface.domain.later, np.zeros(())
        carried, covariance = stations.elsewhere(centre.values, stations.points[:1])[1], centre.covariance
        for weights in centre.unknowns(surface.domain.seed, monitor):
            own, shared = (
                covariance.own.explained(weights, carried, later),
                covariance.shared_part(weights, later),
            )
            moved = np.concatenate([own, shared[..., None]], axis=2)
            squares = squares + moved.transpose(0, 2, 1) @ moved
        return cls(surface, stations, list(squares) if squares.ndim else [])

    def at(self, points: Array, covariates: Covariates, monitor: Monitor) -> tuple[Moments, Array]:
        """The outputs and the waves. A point on a station gets the station's own."""
        surface, own = self.surface, self.surface.smooth
        outputs, waves = (
            Moments(*np.empty((2, len(own.mean), len(points)))),
            np.empty((len(surface.waves), len(points))),
        )
        width = max(20, 4 * len(surface.design.names))
        for run in monitor.each(list(slices(len(points), 2**22 // (len(own.mean) * width)))):
            here = {name: read_column(x)[run] for name, x in covariates.items()}
            found, waves[:, run] = self._elsewhere(points[run], here, monitor.silent())
            outputs.mean[:, run], outputs.variance[:, run] = found.mean, found.variance
        distances, nearest = cKDTree(self.stations.points).query(points)
        on = distances < 0.01
        outputs.mean[:, on], outputs.variance[:, on] = own.mean[:, nearest[on]], own.variance[:, nearest[on]]
        waves[:, on] = surface.waves[:, nearest[on]]
        return outputs, waves

    def _elsewhere(self, points: Array, covariates: Covariates, monitor: Monitor) -> tuple[Moments, Array]:
        surface, domain, parts = self.surface, self.surface.domain, []
        tiled = {name: np.tile(np.asarray(x), len(domain.observed_times)) for name, x in covariates.items()}
        matrix = domain.matrix(surface.design.encoder, tiled, len(points) if tiled else 1)
        for one in surface.smoothers[1:] or surface.smoothers:
            basis, carried, missed = self.stations.elsewhere(one.values, points)
            found = one.outputs(domain.later, matrix, monitor, (basis, carried))
            parts.append(found.plus(variance=one.covariance.own.prior(missed, domain.later)))
        centre = surface.smoothers[0]
        basis, carried, _ = self.stations.elsewhere(centre.values, points)
        loadings = np.column_stack([basis.vectors, np.ones(len(points))])
        added = [((loadings @ square) * loadings).sum(axis=1) for square in self.from_gaps]
        found = Moments.mix(parts).plus(surface.design.prior_mean @ matrix, np.array(added) if added else 0.0)
        return found, centre.covariance.waves(centre.residual_weights, (basis, carried))
