"""Extends a grid past the edge of its data by reflection, as a free boundary does."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import Array

_SLOPE_WINDOW = 9
"""Slopes are averaged over a square of so many cells a side.

Noise then gives the slope an error of about a twentieth of its own SD.
"""
_LEAST_WINDOW_SHARE = 0.1
"""Where less of a window has data, the slope is shrunk towards zero."""


def mirrored(values: Array, observed: Array, *, sloping: bool = False) -> Array:
    """Fill each gap in a grid with the value opposite it, across the nearest ``observed`` cell.

    Reflection keeps the noise and the texture. If the opposite cell is a gap too, the nearest one serves. On
    ``sloping`` ground the value is also carried along the local slope, or else the gap would pass for noise.
    """
    if observed.all():
        return values
    # Each of these holds a row and a column for every cell, as 2 × row × column.
    nearest = ndimage.distance_transform_edt(~observed, return_distances=False, return_indices=True)
    last_cell = np.reshape(values.shape, (2, 1, 1)) - 1
    opposite = np.clip(2 * nearest - np.indices(values.shape), 0, last_cell)
    sources = np.where(observed[tuple(opposite)], opposite, nearest)

    filled = values[tuple(sources)]
    if sloping:
        for axis, steps in enumerate(np.indices(values.shape) - sources):
            filled = filled + steps * _local_slopes(values, observed, axis)[tuple(nearest)]
    return filled


def _local_slopes(values: Array, observed: Array, axis: int) -> Array:
    """About each cell, the mean difference along an ``axis`` between neighbours that both have a value."""
    differences = np.diff(np.where(observed, values, np.nan), axis=axis, append=np.nan)
    window_mean = ndimage.uniform_filter(np.nan_to_num(differences), _SLOPE_WINDOW)
    share_known = ndimage.uniform_filter(np.isfinite(differences).astype(float), _SLOPE_WINDOW)
    return window_mean / np.maximum(share_known, _LEAST_WINDOW_SHARE)
