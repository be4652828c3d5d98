"""The fine lattice on which a field at scattered points lives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...catalogue import TRENDS
from ...covariances.stationary import LatticeLayout
from ...errors import InputError
from ...geometry.coordinates import diagonal, nearest_distances, without_strays
from ...geometry.globe import Projection
from ...geometry.placement import RasterPlacement
from ...model.encoder import Covariates

_CELLS_PER_SPACING = 32
"""So many cells span the median distance between nearest points."""
_LEAST_CELL = 1e-7
"""The smallest cell, as a share of the data's extent."""


@dataclass(frozen=True, eq=False)
class LatentLattice:
    """The coordinates in which the solvers work: projected, and measured in cells from an ``origin``.

    A point need not lie on a node, so its position in cells may be fractional. ``layout`` has the size of a
    cell. The lattice also gives the covariates of a polynomial ``trend`` in the coordinates.
    """

    projection: Projection
    origin: Array
    layout: LatticeLayout
    trend: str = "constant"

    @classmethod
    def around(cls, points: Array, projection: Projection, trend: str = "constant") -> LatentLattice:
        """The lattice for data at some ``points``. It does not depend on what is later predicted."""
        projected = without_strays(projection.project(points))
        extent = diagonal(projected)
        if extent == 0:
            raise InputError("All the points are in one place. Kriging needs at least two locations.")
        distances = nearest_distances(projected)
        cell = max(float(np.median(distances)) / _CELLS_PER_SPACING, extent * _LEAST_CELL)
        # Random points are twice their mean nearest distance apart, if laid out on a square grid.
        spacing = 2 * float(distances.mean())
        layout = LatticeLayout(cell * np.eye(2), spacing, extent, projection.is_sphere)
        origin = np.zeros(3) if projection.is_sphere else (projected.min(axis=0) + projected.max(axis=0)) / 2
        return cls(projection, origin, layout, TRENDS.check(trend))

    @classmethod
    def of_raster(cls, placement: RasterPlacement) -> LatentLattice:
        """The lattice for a raster, with square cells of the same area as the raster's own."""
        projection = placement.projection
        cell = placement.cell
        probes = projection.project(placement.probes)
        origin = np.zeros(3) if projection.is_sphere else probes.mean(axis=0)
        return cls(
            projection, origin, LatticeLayout(cell * np.eye(2), cell, diagonal(probes), projection.is_sphere)
        )

    def cells(self, points: Array) -> Array:
        """From the user's coordinates to positions in cells."""
        return (self.projection.project(points) - self.origin) / self.layout.cell

    def coordinates(self, cells: Array) -> Array:
        """From positions in cells to the user's coordinates."""
        return self.projection.unproject(cells * self.layout.cell + self.origin)

    def trend_covariates(self, points: Array) -> Covariates:
        """The trend's terms at some points. On a sphere they span its first or second harmonics."""
        if self.trend == "constant":
            return {}
        terms = dict(zip("xyz", (self.projection.project(points) - self.origin).T))
        if self.trend == "quadratic":
            products = ["xx", "xy", "yy"]
            if "z" in terms:
                # The square of z is left out, as on a sphere it follows from the other two squares.
                products += ["xz", "yz"]
            for product in products:
                terms[product] = terms[product[0]] * terms[product[1]]
        return {f"trend_{name}": column for name, column in terms.items()}
