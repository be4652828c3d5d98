"""The plane in which a mesh is drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array
from ...geometry.coordinates import diagonal, lengths, without_strays
from ...geometry.globe import RADIUS, degrees_of, directions, local_axes, spread_over_sphere
from ..points.latent_lattice import LatentLattice

MARGIN = 0.5
"""Of the map's diagonal, by which the mesh runs on past it, so that its own edge is not felt."""


@dataclass(frozen=True, eq=False)
class MeshPlane:
    """For planar coordinates it is the ``lattice`` itself.

    Longitude and latitude are drawn in a stereographic projection on the ``axes``. That keeps circles, and so
    a Delaunay triangulation in it is one of the sphere. It tears only at its ``pole``.

    ``region`` holds the corners of the ground to be mapped, and ``box`` those of the whole mesh.
    """

    lattice: LatentLattice
    axes: Array | None
    region: Array
    box: Array

    @classmethod
    def around(cls, lattice: LatentLattice, points: Array, wanted: Array) -> MeshPlane:
        """``points`` are the data and ``wanted`` more places to cover, both in the user's coordinates."""
        projection, axes = lattice.projection, None
        if projection.is_sphere:
            # Its pole is far from all data, and lies in a small hole that the mesh leaves.
            spots = spread_over_sphere(2000)
            gaps = cKDTree(lattice.cells(points)).query(spots * RADIUS / lattice.layout.cell)[0]
            axes = local_axes(-directions(projection.unproject(spots[[gaps.argmax()]]))[0])
            half = 4 * (RADIUS / lattice.layout.cell) ** 2 / (0.2 * gaps.max())
            drawn = cls(lattice, axes, points, points).draw(points)
            return cls(lattice, axes, _corners(drawn), half * np.array([[-1.0, -1], [1, 1]]))
        if projection.is_geographic:
            axes = local_axes(directions(np.array([projection.centre]))[0])
        draw = cls(lattice, axes, points, points).draw
        drawn = draw(points)
        region = _corners(np.vstack([without_strays(drawn), draw(wanted)]))
        return cls(lattice, axes, region, region + MARGIN * diagonal(region) * np.array([[-1], [1]]))

    @property
    def _diameter(self) -> float:
        return 2 * RADIUS / self.lattice.layout.cell

    @property
    def pole(self) -> Array | None:
        """As longitude and latitude."""
        return None if self.axes is None else degrees_of(-self.axes[2:])

    def draw(self, coordinates: Array) -> Array:
        if self.axes is None:
            return self.lattice.cells(coordinates)
        local = directions(np.column_stack([coordinates[:, 0] % 360, coordinates[:, 1]])) @ self.axes.T
        return self._diameter * local[:, :2] / np.maximum(1 + local[:, 2:], 1e-14)

    def coordinates(self, drawn: Array) -> Array:
        if self.axes is None:
            return self.lattice.coordinates(drawn)
        tangents = drawn / self._diameter
        return degrees_of(np.column_stack([2 * tangents, 1 - (tangents**2).sum(axis=1)]) @ self.axes)

    def from_cells(self, cells: Array) -> Array:
        """A place in the hole at the pole of a sphere goes to its rim."""
        drawn = cells if self.axes is None else self.draw(self.lattice.coordinates(cells))
        return np.clip(drawn, *0.999 * self.box) if self.lattice.layout.is_sphere else drawn

    def to_cells(self, drawn: Array) -> Array:
        return drawn if self.axes is None else self.lattice.cells(self.coordinates(drawn))

    def scale(self, drawn: Array) -> Array:
        """The length on the chart of one cell on the ground."""
        return np.ones(len(drawn)) if self.axes is None else 1 + (lengths(drawn) / self._diameter) ** 2


def _corners(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])


def outline(box: Array) -> Array:
    """The closed ring round a box that is given by two corners."""
    return np.column_stack([box[[0, 1, 1, 0, 0], 0], box[[0, 0, 1, 1, 0], 1]])
