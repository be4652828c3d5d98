"""Carries a grid on past the edge of its data, as a free boundary does."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import Array


def mirrored(values: Array, observed: Array) -> Array:
    """Each gap takes the value opposite it across the nearest data, which keeps the noise and the texture."""
    if observed.all():
        return values
    nearest = ndimage.distance_transform_edt(~observed, return_distances=False, return_indices=True)
    opposite = np.clip(2 * nearest - np.indices(values.shape), 0, np.reshape(values.shape, (2, 1, 1)) - 1)
    return values[tuple(np.where(observed[tuple(opposite)], opposite, nearest))]
