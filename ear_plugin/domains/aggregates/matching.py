"""Shifts the latent values within each polygon until they add up to its value."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ...arrays import Array
from ...likelihoods.links import Link

_MOST_STEPS = 40
_TOLERANCE = 1e-11
"""The error that may remain on the latent scale, relative to the spread of the latent values."""
_MOST_SLOPE_FALL = 8
"""The factor by which a slope may fall in one step.

Where every part of a polygon is at an end of the scale, its mean does not move, and the steps grow by this.
"""


def is_at_end_of_scale(link: Link, means: Array) -> Array:
    """Mark the means at a limit of the link's range, such as zero, which all their parts must share."""
    with np.errstate(over="ignore"):
        return np.isin(means, link.to_data(np.array([-np.inf, np.inf])))


def matching_shifts(mean_after: Callable[[Array], Array], wanted: Array, link: Link, scale: float) -> Array:
    """The shifts that give each polygon the ``wanted`` mean; 0 where that is NaN or at an end of the scale.

    ``mean_after`` takes a shift of each polygon's latent values to its mean on the scale of the data.
    ``scale`` is the spread of the latent values.

    This is the secant method on the latent scale, where one step is exact with no transform and with the log.
    A step that would leave the bracket about the root bisects it instead.
    """
    is_unconstrained = np.isnan(wanted) | is_at_end_of_scale(link, wanted)
    goals = link.to_latent(np.where(is_unconstrained, np.nan, wanted))
    shifts = np.zeros(wanted.shape)
    slopes = np.ones(wanted.shape)
    lower = np.full(wanted.shape, -np.inf)
    upper = np.full(wanted.shape, np.inf)
    previous_shifts = shifts
    previous_errors = np.full(wanted.shape, np.nan)
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(link.to_latent(mean_after(shifts)) - goals, posinf=scale, neginf=-scale)
            is_done = np.abs(errors) <= _TOLERANCE * scale
            if is_done.all():
                break
            lower = np.where(errors < 0, shifts, lower)
            upper = np.where(errors > 0, shifts, upper)
            secants = (errors - previous_errors) / (shifts - previous_shifts)
            slopes = np.where(np.isfinite(secants), np.maximum(secants, slopes / _MOST_SLOPE_FALL), slopes)
            previous_shifts = shifts
            previous_errors = errors

            proposed = shifts - errors / slopes
            is_in_bracket = (proposed > lower) & (proposed < upper)
            proposed = np.where(is_in_bracket, proposed, (lower + upper) / 2)
            shifts = np.where(is_done, shifts, proposed)
    return shifts
