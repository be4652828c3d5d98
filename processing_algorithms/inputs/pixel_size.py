"""The pixel size that the user gave, checked against the size of the map."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array, round_up
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import figure
from ...ear_plugin.geometry.globe import could_be_degrees
from ..framework.job import Job

_METRES_IN_A_DEGREE = 111_000
_FEWEST_CELLS_ACROSS = 4
"""With fewer cells along a map's longer side, a size of a degree or more was probably meant as metres."""


def read_pixel_size(job: Job, low: Array, high: Array, crs: Any) -> float | None:
    """The PIXEL_SIZE of a map with the corners ``low`` and ``high``, or None for an automatic size.

    On a map in degrees, a size that looks like metres brings a warning, or a refusal if it exceeds the map.
    """
    pixel_size = job.optional_number("PIXEL_SIZE")
    if not pixel_size:
        return None
    longer_side = float(np.max(high - low))
    is_in_degrees = crs.isGeographic() and could_be_degrees(np.array([low, high]))
    looks_like_metres = pixel_size >= 1 and 0 < longer_side < _FEWEST_CELLS_ACROSS * pixel_size
    if not (is_in_degrees and looks_like_metres):
        return pixel_size

    size_in_degrees = _without_exponent(pixel_size / _METRES_IN_A_DEGREE)
    suggested_size = _without_exponent(round_up(longer_side / 200))
    message = (
        f"The pixel size is in degrees, as the coordinates are. A pixel of {pixel_size:g}° is too large for "
        f"a map that spans {figure(longer_side, 2)}°. For {pixel_size:g} metres, give {size_in_degrees}. "
        f"For about 200 cells across, give {suggested_size}."
    )
    if pixel_size > longer_side:
        raise InputError(message)
    job.warn(message)
    return pixel_size


def _without_exponent(size: float) -> str:
    """A number to two significant figures, as it can be typed into the dialog."""
    return np.format_float_positional(size, 2, fractional=False, trim="-")
