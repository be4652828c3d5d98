"""Quick, continuous interpolation of quantities that vary slowly."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, slices
from ..portable import ALL_CORES
from ..progress import QUIET, Monitor


class Interpolator:
    """Shepard's weights on the nearest few points, tapered so that a change of neighbours leaves no step."""

    def __init__(self, points: Array, values: Array) -> None:
        self.tree, self.values = cKDTree(points, balanced_tree=False), values

    def __call__(self, targets: Array, monitor: Monitor = QUIET) -> Array:
        """The last axis of the values runs over the points, and that of the result over the targets."""
        result = np.empty((*self.values.shape[:-1], len(targets)))
        for run in monitor.each(list(slices(len(targets), 2**16))):
            distances, found = self.tree.query(targets[run], 6, **ALL_CORES)
            closeness = 1 / np.maximum(distances, 1e-9)
            weights = (closeness[:, :-1] - 0.999 * closeness[:, -1:]) ** 2
            near = self.values.take(found[:, :-1], axis=-1, mode="clip")
            result[..., run] = (weights * near).sum(axis=-1) / weights.sum(axis=1)
        return result
