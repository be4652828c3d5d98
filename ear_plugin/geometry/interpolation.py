"""Quick, continuous interpolation of quantities that vary slowly."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..portable import ALL_CORES
from ..progress import QUIET, Monitor

_NEIGHBOURS = 5
_TARGETS_AT_ONCE = 2**16


class Interpolator:
    """Inverse distance weighting (Shepard 1968) of the ``values`` at the nearest few ``points``.

    A neighbour at the distance d has the weight (1 / d − 1 / R)², where R is the distance of the first point
    that is not used. So a weight fades to zero before the neighbours change, which leaves no step.
    """

    def __init__(self, points: Array, values: Array) -> None:
        self.tree = cKDTree(points, balanced_tree=False)
        self.values = values

    def __call__(self, targets: Array, monitor: Monitor = QUIET) -> Array:
        """Interpolate to the ``targets``, which take the place of the points on the values' last axis."""
        interpolated = np.empty((*self.values.shape[:-1], len(targets)))
        for batch in monitor.each(slices(len(targets), _TARGETS_AT_ONCE)):
            distances, neighbours = self.tree.query(targets[batch], _NEIGHBOURS + 1, **ALL_CORES)
            closeness = 1 / np.maximum(distances, 1e-9)
            # A factor just under 1 leaves some weight when all the points are equally far away.
            weights = (closeness[:, :-1] - 0.999 * closeness[:, -1:]) ** 2
            nearby_values = self.values.take(neighbours[:, :-1], axis=-1, mode="clip")
            interpolated[..., batch] = (weights * nearby_values).sum(axis=-1) / weights.sum(axis=1)
        return interpolated
