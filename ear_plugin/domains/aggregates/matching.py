"""Shifts the latent values within each polygon until they add up to its value."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ...arrays import Array
from ...likelihoods.links import Link

_MOST_STEPS = 40
_TOLERANCE = 1e-11


def at_an_end(link: Link, values: Array) -> Array:
    """Marks the means that every part must share, such as a total of zero."""
    with np.errstate(over="ignore"):
        return np.isin(values, link.to_data(np.array([-np.inf, np.inf])))


def matching_shifts(mean_after: Callable[[Array], Array], wanted: Array, link: Link, scale: float) -> Array:
    """The shifts that give each polygon the ``wanted`` mean; 0 where that is NaN or at an end of the scale.

    By secants on the latent scale, where one step is exact for no transform and for the log. A step that
    would leave the bracket halves it instead. ``scale`` is the spread of the latent values.
    """
    is_free = np.isnan(wanted) | at_an_end(link, wanted)
    goal, shifts, slopes = (
        link.to_latent(np.where(is_free, np.nan, wanted)),
        np.zeros(wanted.shape),
        np.ones(wanted.shape),
    )
    low, high, before = shifts - np.inf, shifts + np.inf, (shifts, shifts * np.nan)
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(link.to_latent(mean_after(shifts)) - goal, posinf=scale, neginf=-scale)
            secants = (errors - before[1]) / (shifts - before[0])
            is_done = np.abs(errors) <= _TOLERANCE * scale
            if is_done.all():
                break
            low, high = np.where(errors < 0, shifts, low), np.where(errors > 0, shifts, high)
            # Where every part is at an end of the scale the mean does not move, and the steps grow instead.
            slopes = np.where(np.isfinite(secants), np.maximum(secants, slopes / 8), slopes)
            tried, before = shifts - errors / slopes, (shifts, errors)
            shifts = np.where(
                is_done, shifts, np.where((tried > low) & (tried < high), tried, (low + high) / 2)
            )
    return shifts
