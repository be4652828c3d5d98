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

_SCIPY = tuple(int(part) for part in scipy.__version__.split(".")[:2])
ALL_CORES = {"workers" if _SCIPY >= (1, 6) else "n_jobs": -1}
"""The keyword that spreads a k-d tree's queries over the cores."""


def simplex_minimum(
    loss: Callable[[Array], float], start: Sequence[float], bounds: Array, **options: float
) -> optimize.OptimizeResult:
    """Nelder and Mead's search within ``bounds``, which has a row of low and high for each parameter.

    SciPy takes bounds only from 1.7. Searching over u, with x = low + (high − low) sin² u, needs none, and
    still reaches a minimum that lies on a bound (Box 1966).
    """
    low, high = np.transpose(bounds)

    def bounded(angles: Array) -> Array:
        return low + (high - low) * np.sin(angles) ** 2

    first = np.arcsin(np.sqrt((np.asarray(start) - low) / (high - low)))
    found = optimize.minimize(lambda u: loss(bounded(u)), first, method="Nelder-Mead", options=options)
    found.x = bounded(found.x)
    return found


def valid_shape(shape: Shape) -> Shape:
    """A valid Shapely geometry that covers the same ground as an invalid multipolygon."""
    try:
        from shapely.validation import make_valid
    except ImportError:
        # Shapely 1.7. Its usual repair, buffer(0), drops one half of a bow tie, and so a neighbour.
        from shapely.geometry import LineString
        from shapely.ops import polygonize, unary_union

        edges = unary_union(
            [LineString(ring.coords) for part in shape.geoms for ring in (part.exterior, *part.interiors)]
        )
        faces = [face for face in polygonize(edges) if _covers(shape, face.representative_point())]
        return unary_union(faces) if faces else edges
    return make_valid(shape)


def _covers(shape: Shape, point: Shape) -> bool:
    """By the even-odd rule, which needs no valid rings."""

    def crossings(ring: Shape) -> int:
        x, y = (np.array(ring.coords)[:, :2] - [point.x, point.y]).T
        straddles = (y[:-1] > 0) != (y[1:] > 0)
        return int(np.sum(straddles & ((x[:-1] * y[1:] - x[1:] * y[:-1]) * np.diff(y) > 0)))

    return any(sum(map(crossings, (part.exterior, *part.interiors))) % 2 for part in shape.geoms)
