"""Turns pairs of sites into the lags that a correlation function takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import SupportsIndex

import numpy as np

from ..arrays import Array

Separation = tuple[Array, ...]
"""What a covariance takes of each pair of sites, as arrays of one shape.

For a stationary field these are two lags in lattice cells. Another geometry may add more, such as a factor on
the correlation, a difference in depth or the product of two covariates.
"""


class Geometry:
    """Turns pairs of sites into the ``Separation`` that a covariance takes.

    A site is a row of numbers: its coordinates, and then any attributes that a subclass needs. This class
    itself is the geometry of a stationary field, for which only the offset between two places counts.
    """

    optimism = 1.0
    """If it was learned from the data: the factor by which squared errors at new places exceed theirs."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """Pickle ``STATIONARY`` as its name, because it is recognised by its identity."""
        return "STATIONARY" if self is STATIONARY else super().__reduce_ex__(protocol)

    def describe(self, points: Array) -> list[Array]:
        """List the attributes that ``separate`` needs, each as an array with an entry for every point."""
        return list(points.T)

    def separate(self, first: Sequence[Array], second: Sequence[Array]) -> Separation:
        """The separation of two sets of sites, from attributes that are indexed to broadcast together."""
        return lags([end - start for end, start in zip(first, second)])


STATIONARY = Geometry()


def are_cells(points: Array, geometry: Geometry) -> bool:
    """Whether the points are whole cells of a plane under a stationary field, so that their lags recur."""
    return geometry is STATIONARY and points.shape[1] == 2 and np.array_equal(points, np.round(points))


def lags(offsets: Sequence[Array]) -> tuple[Array, Array]:
    """The two lags that a correlation takes, from the differences along each axis.

    A sphere has three axes, and its lags are the parts of the chord across and along the polar axis.
    Stretching the second gives an east–west anisotropy that fades to none at the poles, and is valid for any
    kernel that is valid in space.
    """
    if len(offsets) == 2:
        return offsets[0], offsets[1]
    return np.sqrt(offsets[0] ** 2 + offsets[1] ** 2), offsets[2]
