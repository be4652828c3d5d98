"""The fine lattice on which a field at scattered points lives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...catalogue import TRENDS
from ...covariances.stationary import Layout
from ...errors import InputError
from ...geometry.coordinates import diagonal, nearest_distances, without_strays
from ...geometry.globe import Projection
from ...geometry.placement import Placement
from ...model.encoder import Covariates


@dataclass(frozen=True, eq=False)
class LatentLattice:
    """It takes points in the user's coordinates to its cells, and to the covariates of a ``trend``."""

    projection: Projection
    origin: Array
    layout: Layout
    trend: str = "constant"

    @classmethod
    def around(cls, points: Array, projection: Projection, trend: str = "constant") -> LatentLattice:
        """The cell is a fraction of the distance between close points, whatever is later predicted."""
        points = without_strays(projection.project(points))
        extent = diagonal(points)
        if extent == 0:
            raise InputError("All the points are in one place. Kriging needs at least two locations.")
        distances = nearest_distances(points)
        cell = max(float(np.median(distances)) / 32, extent * 1e-7)
        layout = Layout(cell * np.eye(2), 2 * float(distances.mean()), extent, projection.is_sphere)
        origin = np.zeros(3) if projection.is_sphere else (points.min(axis=0) + points.max(axis=0)) / 2
        return cls(projection, origin, layout, TRENDS.check(trend))

    @classmethod
    def of_raster(cls, placement: Placement) -> LatentLattice:
        """With square cells of the same area as the raster's."""
        projection, cell = placement.projection, placement.cell
        points = projection.project(placement.probes)
        origin = np.zeros(3) if projection.is_sphere else points.mean(axis=0)
        return cls(projection, origin, Layout(cell * np.eye(2), cell, diagonal(points), projection.is_sphere))

    def cells(self, points: Array) -> Array:
        return (self.projection.project(points) - self.origin) / self.layout.cell

    def coordinates(self, cells: Array) -> Array:
        return self.projection.unproject(cells * self.layout.cell + self.origin)

    def trend_covariates(self, points: Array) -> Covariates:
        """On a sphere they span its harmonics of the first or the second degree."""
        if self.trend == "constant":
            return {}
        axes = dict(zip("xyz", (self.projection.project(points) - self.origin).T))
        pairs = ("xx", "xy", "yy", "xz", "yz")[: 2 * len(axes) - 1] if self.trend == "quadratic" else ()
        terms = {**axes, **{pair: axes[pair[0]] * axes[pair[1]] for pair in pairs}}
        return {f"trend_{name}": column for name, column in terms.items()}
