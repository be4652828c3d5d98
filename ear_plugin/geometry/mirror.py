"""Carries a grid on past the edge of its data, as a free boundary does."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import Array

_SLOPE_WINDOW = 9
"""Cells square. Noise then gives the slope an error of about a twentieth of its own SD."""


def _slopes(values: Array, observed: Array, axis: int) -> Array:
    """The mean step between neighbours that both have a value, about each cell."""
    steps = np.diff(np.where(observed, values, np.nan), axis=axis, append=np.nan)
    total, count = (
        ndimage.uniform_filter(x, _SLOPE_WINDOW) for x in (np.nan_to_num(steps), 1.0 * np.isfinite(steps))
    )
    return total / np.maximum(count, 0.1)


def mirrored(values: Array, observed: Array, *, sloping: bool = False) -> Array:
    """Each gap takes the value opposite it across the nearest data, which keeps the noise and the texture.

    On ``sloping`` ground it is moved along the slope, or else the gap would pass for noise.
    """
    if observed.all():
        return values
    nearest = ndimage.distance_transform_edt(~observed, return_distances=False, return_indices=True)
    opposite = np.clip(2 * nearest - np.indices(values.shape), 0, np.reshape(values.shape, (2, 1, 1)) - 1)
    sources = np.where(observed[tuple(opposite)], opposite, nearest)
    found = values[tuple(sources)]
    for axis, steps in enumerate(np.indices(values.shape) - sources if sloping else ()):
        found = found + steps * _slopes(values, observed, axis)[tuple(nearest)]
    return found
