"""Every difference between the libraries that QGIS may come with, from NumPy 1.20 and SciPy 1.5 up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Callable

import numpy as np
import scipy
from scipy import optimize

from .arrays import Array

Shape = Any
"""A Shapely geometry. Shapely has no type stubs."""

_SCIPY_VERSION = tuple(int(number) for number in scipy.__version__.split(".")[:2])
ALL_CORES = {"workers" if _SCIPY_VERSION >= (1, 6) else "n_jobs": -1}
"""The keyword that spreads a k-d tree's queries over the cores."""


def simplex_minimum(
    loss: Callable[[Array], float], start: Sequence[float], bounds: Array, **options: float
) -> optimize.OptimizeResult:
    """Minimise ``loss`` by Nelder and Mead's method, within a row of (low, high) ``bounds`` per parameter.

    SciPy takes bounds only from 1.7. Searching over u, with x = low + (high − low) sin² u, needs none, and
    still reaches a minimum that lies on a bound (Box 1966). The ``options`` go to SciPy, so ``xatol`` is a
    tolerance on u.
    """
    low, high = np.transpose(bounds)

    def parameters_at(angles: Array) -> Array:
        return low + (high - low) * np.sin(angles) ** 2

    start_angles = np.arcsin(np.sqrt((np.asarray(start) - low) / (high - low)))
    minimum = optimize.minimize(
        lambda angles: loss(parameters_at(angles)), start_angles, method="Nelder-Mead", options=options
    )
    minimum.x = parameters_at(minimum.x)
    return minimum


def valid_shape(shape: Shape) -> Shape:
    """A valid Shapely geometry that covers the same ground as an invalid multipolygon."""
    try:
        from shapely.validation import make_valid
    except ImportError:
        return _rebuilt_from_edges(shape)
    return make_valid(shape)


def _rebuilt_from_edges(shape: Shape) -> Shape:
    """Repair a multipolygon in Shapely 1.7, by cutting the plane along its edges and keeping what it covers.

    The usual repair there, ``buffer(0)``, drops one half of a bow tie, and so can lose a neighbour.
    """
    from shapely.geometry import LineString
    from shapely.ops import polygonize, unary_union

    edges = unary_union([LineString(ring.coords) for polygon in shape.geoms for ring in _rings(polygon)])
    faces = [face for face in polygonize(edges) if _covers(shape, face.representative_point())]
    return unary_union(faces) if faces else edges


def _rings(polygon: Shape) -> tuple[Shape, ...]:
    return (polygon.exterior, *polygon.interiors)


def _covers(shape: Shape, point: Shape) -> bool:
    """Whether a multipolygon covers a point, by the even-odd rule, which needs no valid rings."""
    for polygon in shape.geoms:
        crossings = sum(_ray_crossings(ring, point) for ring in _rings(polygon))
        if crossings % 2 == 1:
            return True
    return False


def _ray_crossings(ring: Shape, point: Shape) -> int:
    """Count the edges of a ring that cross the ray from a point in the direction of increasing x."""
    x, y = (np.array(ring.coords)[:, :2] - [point.x, point.y]).T
    straddles = (y[:-1] > 0) != (y[1:] > 0)
    # An edge meets the line y = 0 at x = (x₀ y₁ − x₁ y₀) / (y₁ − y₀).
    is_ahead = (x[:-1] * y[1:] - x[1:] * y[:-1]) * np.diff(y) > 0
    return int(np.sum(straddles & is_ahead))
