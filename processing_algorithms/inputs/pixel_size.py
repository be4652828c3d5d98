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
_FEWEST_ACROSS = 4
"""Cells along a map's longer side. With fewer, a size of a degree or more was probably meant as metres."""


def read_pixel_size(job: Job, low: Array, high: Array, crs: Any) -> float | None:
    """For a map between two corners. None asks for an automatic size."""
    pixel = job.number("PIXEL_SIZE")
    if not pixel:
        return None
    longest = float(np.max(high - low))
    is_in_degrees = crs.isGeographic() and could_be_degrees(np.array([low, high]))
    if not (is_in_degrees and pixel >= 1 and 0 < longest < _FEWEST_ACROSS * pixel):
        return pixel
    in_degrees = _decimal(pixel / _METRES_IN_A_DEGREE)
    usual = _decimal(round_up(longest / 200))
    message = (
        f"The pixel size is in degrees, as the coordinates are. A pixel of {pixel:g}° is too large for a map "
        f"that spans {figure(longest, 2)}°. For {pixel:g} metres, give {in_degrees}. For about 200 cells "
        f"across, give {usual}."
    )
    if pixel > longest:
        raise InputError(message)
    job.warn(message)
    return pixel


def _decimal(size: float) -> str:
    """As it can be typed into the dialog, with no exponent."""
    return np.format_float_positional(size, 2, fractional=False, trim="-")
