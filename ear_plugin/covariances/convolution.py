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
    """``logs`` has the two stretches of ``anisotropy.py`` and the log of the size, on a grid of x by y.

    Its nodes are ``step`` apart from the ``corner``, on the ground that ``unit`` takes cells to. Beyond them
    an ellipse stays as at the edge.
    """

    unit: Array
    corner: Array
    step: float
    logs: Array
    optimism: float = 1.0

    def at(self, points: Array) -> Array:
        places = ((points @ self.unit.T - self.corner) / self.step).T
        return np.array([ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in self.logs])

    def describe(self, points: Array) -> list[Array]:
        """x and y, the three entries of the ellipse, and the fourth root of its determinant."""
        along, diagonal, size = self.at(points)
        stretch = np.hypot(along, diagonal) + 1e-300
        even, odd = np.exp(2 * size) * np.cosh(stretch), np.exp(2 * size) * np.sinh(stretch) / stretch
        return [
            *(points @ self.unit.T).T,
            even + odd * along,
            odd * diagonal,
            even - odd * along,
            np.exp(size),
        ]

    def separate(self, first: Sequence[Array], second: Sequence[Array]) -> Separation:
        dx, dy = first[0] - second[0], first[1] - second[1]
        xx, xy, yy = ((one + other) / 2 for one, other in zip(first[2:5], second[2:5]))
        determinant = xx * yy - xy * xy
        distances = np.sqrt(np.abs(dx * (yy * dx - 2 * xy * dy) + xx * dy * dy) / determinant)
        return distances, np.zeros(distances.shape), first[5] * second[5] / np.sqrt(determinant)
