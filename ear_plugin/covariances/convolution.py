"""Kernel convolution: white noise smoothed by a kernel whose ellipse varies over the map (Higdon 1998).

The convolution has a closed form, so it needs no grid of latent values. With the ellipses S and T at two
places and their mean M, the correlation is |S|^¼ |T|^¼ |M|^−½ R(√(d′ M⁻¹ d)). That holds for Gaussian
kernels, and so for any R that is a mixture of Gaussians, as EAR's radial form is (Paciorek and Schervish
2006).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Array
from .separation import Geometry, Separation


@dataclass(frozen=True, eq=False)
class Ellipses(Geometry):
    """The geometry of a kernel convolution: an ellipse at every place, interpolated from a grid.

    Beyond the grid, an ellipse stays as it is at the edge.
    """

    unit: Array
    """The matrix that takes lattice cells to the grid's coordinates, which are isotropic on the ground."""
    corner: Array
    """The coordinates of the grid's first node."""
    step: float
    """The distance between its nodes."""
    logs: Array
    """As 3 × x × y: the two stretches of ``anisotropy.py``, and the log of the ellipse's size."""
    optimism: float = 1.0

    def at(self, points: Array) -> Array:
        """Interpolate the three ``logs`` bilinearly at rows of lattice cells. The result is 3 × point."""
        indices = ((points @ self.unit.T - self.corner) / self.step).T
        return np.array(
            [ndimage.map_coordinates(grid, indices, order=1, mode="nearest") for grid in self.logs]
        )

    def describe(self, points: Array) -> list[Array]:
        """For each point: x, y, the entries xx, xy and yy of its ellipse S, and the size |S|^¼.

        With the stretches a and b, S is the squared size times the matrix exponential of [[a, b], [b, −a]].
        """
        x, y = (points @ self.unit.T).T
        stretch_x, stretch_xy, log_size = self.at(points)
        log_ratio = np.hypot(stretch_x, stretch_xy) + 1e-300
        squared_size = np.exp(2 * log_size)
        cosh = squared_size * np.cosh(log_ratio)
        sinh_per_stretch = squared_size * np.sinh(log_ratio) / log_ratio
        xx = cosh + sinh_per_stretch * stretch_x
        xy = sinh_per_stretch * stretch_xy
        yy = cosh - sinh_per_stretch * stretch_x
        return [x, y, xx, xy, yy, np.exp(log_size)]

    def separate(self, first: Sequence[Array], second: Sequence[Array]) -> Separation:
        """The distance √(d′ M⁻¹ d) as the lag in x, a zero lag in y, and the factor |S|^¼ |T|^¼ |M|^−½."""
        first_x, first_y, *first_ellipse, first_size = first
        second_x, second_y, *second_ellipse, second_size = second
        dx = first_x - second_x
        dy = first_y - second_y
        xx, xy, yy = ((s + t) / 2 for s, t in zip(first_ellipse, second_ellipse))
        determinant = xx * yy - xy * xy
        distances = np.sqrt(np.abs(dx * (yy * dx - 2 * xy * dy) + xx * dy * dy) / determinant)
        return distances, np.zeros(distances.shape), first_size * second_size / np.sqrt(determinant)
