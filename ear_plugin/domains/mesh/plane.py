"""The plane in which a mesh is drawn, which is called its *chart*.

A point has three sets of coordinates: the user's *coordinates*, its position in *cells* of the latent
lattice, and where it is *drawn* on the chart. A *box* is a 2 × 2 array of its lowest and its highest corner.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array
from ...geometry.coordinates import diagonal, lengths, without_strays
from ...geometry.globe import RADIUS, degrees_of, directions, local_axes, spread_over_sphere
from ..points.latent_lattice import LatentLattice

_MARGIN = 0.5
"""The mesh runs on past the map by this share of the map's diagonal, so that its own edge is not felt."""
_POLE_CANDIDATES = 2000
_HOLE_SHARE = 0.2
"""The hole at the pole of a whole sphere reaches this share of the way to the nearest data."""


@dataclass(frozen=True, eq=False)
class MeshChart:
    """The chart. For planar coordinates it is the ``lattice`` itself.

    Longitude and latitude are drawn in a stereographic projection. That keeps circles, and so a Delaunay
    triangulation in it is one of the sphere. It tears only at its ``pole``, opposite its centre.
    """

    lattice: LatentLattice
    axes: Array | None
    """East, north and up at the centre of the stereographic projection, as rows; None if there is none."""
    region: Array
    """The box of the ground to be mapped."""
    box: Array
    """The box of the whole mesh."""

    @classmethod
    def around(cls, lattice: LatentLattice, points: Array, wanted: Array) -> MeshChart:
        """The chart for data at ``points`` and a map that also covers ``wanted``, in user's coordinates."""
        projection = lattice.projection
        if projection.is_sphere:
            return cls._of_whole_sphere(lattice, points)
        axes = None
        if projection.is_geographic:
            axes = local_axes(directions(np.array([projection.centre]))[0])
        drawn_data = without_strays(_draw(lattice, axes, points))
        region = _box_around(np.vstack([drawn_data, _draw(lattice, axes, wanted)]))
        return cls(lattice, axes, region, region + _MARGIN * diagonal(region) * np.array([[-1], [1]]))

    @classmethod
    def _of_whole_sphere(cls, lattice: LatentLattice, points: Array) -> MeshChart:
        """A chart whose pole is far from all the data, and lies in a small hole that the mesh leaves."""
        cell = lattice.layout.cell
        candidates = spread_over_sphere(_POLE_CANDIDATES)
        gaps, _ = cKDTree(lattice.cells(points)).query(candidates * RADIUS / cell)
        pole = lattice.projection.unproject(candidates[[gaps.argmax()]])
        axes = local_axes(-directions(pole)[0])
        # A place at a small distance d from the pole is drawn about 4 R² / d from the centre.
        half_width = 4 * (RADIUS / cell) ** 2 / (_HOLE_SHARE * gaps.max())
        box = half_width * np.array([[-1.0, -1], [1, 1]])
        return cls(lattice, axes, _box_around(_draw(lattice, axes, points)), box)

    @property
    def data_extent(self) -> float:
        """The length of the data's diagonal, in cells."""
        return self.lattice.layout.extent / self.lattice.layout.cell

    @property
    def pole(self) -> Array | None:
        """The longitude and latitude, as one row, of the place that a stereographic chart cannot show."""
        return None if self.axes is None else degrees_of(-self.axes[2:])

    def draw(self, coordinates: Array) -> Array:
        """From the user's coordinates to a new array of points on the chart."""
        return _draw(self.lattice, self.axes, coordinates)

    def coordinates(self, drawn: Array) -> Array:
        """From the chart to the user's coordinates."""
        if self.axes is None:
            return self.lattice.coordinates(drawn)
        tangents = drawn / _earth_diameter(self.lattice)
        local = np.column_stack([2 * tangents, 1 - (tangents**2).sum(axis=1)])
        return degrees_of(local @ self.axes)

    def from_cells(self, cells: Array) -> Array:
        """From the lattice to the chart. A place in the hole at the pole of a sphere goes to its rim."""
        if self.axes is None:
            return cells
        drawn = self.draw(self.lattice.coordinates(cells))
        if not self.lattice.layout.is_sphere:
            return drawn
        low, high = 0.999 * self.box
        return np.clip(drawn, low, high)

    def to_cells(self, drawn: Array) -> Array:
        """From the chart to the lattice."""
        return drawn if self.axes is None else self.lattice.cells(self.coordinates(drawn))

    def scale(self, drawn: Array) -> Array:
        """The length on the chart of one cell on the ground, at each of some points."""
        if self.axes is None:
            return np.ones(len(drawn))
        return 1 + (lengths(drawn) / _earth_diameter(self.lattice)) ** 2


def _earth_diameter(lattice: LatentLattice) -> float:
    """The Earth's diameter, in cells."""
    return 2 * RADIUS / lattice.layout.cell


def _draw(lattice: LatentLattice, axes: Array | None, coordinates: Array) -> Array:
    """Project the user's coordinates: stereographically on the ``axes`` or, without any, to the lattice."""
    if axes is None:
        return lattice.cells(coordinates)
    # The two spellings of a longitude must give the very same point.
    longitudes = coordinates[:, 0] % 360
    local = directions(np.column_stack([longitudes, coordinates[:, 1]])) @ axes.T
    return _earth_diameter(lattice) * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-14)


def _box_around(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])


def outline(box: Array) -> Array:
    """The five vertices of the closed ring that runs anticlockwise round a box."""
    (west, south), (east, north) = box
    return np.array([[west, south], [east, south], [east, north], [west, north], [west, south]])
