"""Interpolates the field from the supports of a polygon to other points in the same polygon."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ...arrays import Array
from ...portable import ALL_CORES
from .quadrature import Quadrature

_STENCIL_SIZE = 13
"""The nearest supports, of which the last has almost no weight. So a change among them leaves no step."""
_RIDGE = np.diag([0, 1e-3, 1e-3, 1e-2, 1e-2, 1e-2])
"""Penalties on 1, x, y, x², xy and y². They keep the fit level in any direction that the supports lack."""


class Stencils(NamedTuple):
    """Two sparse matrices, as point × support, that interpolate values at the supports."""

    quadratic: sparse.csr_matrix
    """By a local quadratic regression, for the field. Some of its weights are negative."""
    positive: sparse.csr_matrix
    """By a weighted mean, for variances."""


class SupportInterpolator:
    """Finds the ``supports`` near a point, among those of its own polygon, and interpolates from them.

    ``sides`` has the side of each polygon's supports, and ``map_length`` is the longer side of the whole map.
    """

    def __init__(self, supports: Quadrature, sides: Array, map_length: float) -> None:
        self._supports = supports
        self._sides = sides
        # The polygons lie far apart on a third axis, so that a search stays within one.
        self._separation = 4 * map_length
        self._tree = cKDTree(self._lifted(supports.points, supports.owners))

    def _lifted(self, points: Array, polygons: Array) -> Array:
        return np.column_stack([points, self._separation * polygons])

    def nearest(self, points: Array, polygons: Array) -> Array:
        """The index of the nearest support to each point. ``polygons`` gives the one that it lies in."""
        return self._tree.query(self._lifted(points, polygons), **ALL_CORES)[1]

    def stencils(self, points: Array, polygons: Array) -> Stencils:
        """Interpolate to some ``points`` by moving least squares. Each lies in one of the ``polygons``.

        A support at a distance of d sides has the weight (1 − d² / r²)² / (d² + 0.05), where r is just beyond
        the farthest in the stencil.
        """
        distances, neighbours = self._tree.query(self._lifted(points, polygons), _STENCIL_SIZE, **ALL_CORES)
        # If a polygon has too few supports, the nearest is repeated.
        neighbours = np.where(distances < self._separation / 2, neighbours, neighbours[:, :1])
        offsets = (self._supports.points[neighbours] - points[:, None]) / self._sides[polygons, None, None]
        squared_distances = (offsets**2).sum(axis=2)
        squared_radii = 1.001 * squared_distances.max(axis=1, keepdims=True) + 1e-9
        weights = (1 - squared_distances / squared_radii) ** 2 / (squared_distances + 0.05)
        weights /= weights.sum(axis=1, keepdims=True)

        row_starts = _STENCIL_SIZE * np.arange(len(points) + 1)
        shape = (len(points), len(self._supports.owners))

        def as_matrix(entries: Array) -> sparse.csr_matrix:
            return sparse.csr_matrix((entries.ravel(), neighbours.ravel(), row_starts), shape)

        return Stencils(
            quadratic=as_matrix(_intercept_weights(offsets, weights)), positive=as_matrix(weights)
        )


def _intercept_weights(offsets: Array, weights: Array) -> Array:
    """The weight of each neighbour in the intercept of a weighted quadratic fit: e₁′ (X′ W X + ridge)⁻¹ X′ W.

    ``offsets`` is point × neighbour × coordinate. The ``weights`` and the result are point × neighbour.
    """
    x, y = offsets.transpose(2, 0, 1)
    terms = np.stack([np.ones(x.shape), x, y, x * x, x * y, y * y], axis=1)
    weighted_terms = terms * weights[:, None]
    intercept = np.broadcast_to(np.eye(6)[:, :1], (len(x), 6, 1))
    solved = np.linalg.solve(weighted_terms @ terms.transpose(0, 2, 1) + _RIDGE, intercept)
    return (solved * weighted_terms).sum(axis=1)
