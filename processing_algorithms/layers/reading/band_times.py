"""The times of a stack's bands, from a NetCDF time coordinate (CF conventions) or from GRIB."""

from __future__ import annotations

import re
from typing import Callable

import numpy as np

from ....ear_plugin.arrays import Array
from ....ear_plugin.errors import InputError
from ....ear_plugin.text.calendars import read_coordinate
from ....ear_plugin.text.times import TimeAxis
from .raster import RasterSource

_DIMENSION = "NETCDF_DIM_"


def band_times(source: RasterSource, warn: Callable[[str], None]) -> tuple[TimeAxis, Array] | None:
    """None if the file has no time coordinate that can be read."""
    bands = [source.metadata(band) for band in source.bands]
    first = bands[0]
    if all("GRIB_VALID_TIME" in band for band in bands):
        stamps = [band["GRIB_VALID_TIME"].split()[0] for band in bands]
        units, kind = "seconds since 1970-01-01", "standard"
    else:
        varying = [
            key.removeprefix(_DIMENSION)
            for key in first
            if key.startswith(_DIMENSION) and len({band.get(key) for band in bands}) > 1
        ]
        if not varying:
            return None
        name = varying[0]
        units, kind = first.get(f"{name}#units", ""), first.get(f"{name}#calendar", "standard").lower()
        is_time = (
            "since" in units or first.get(f"{name}#axis") == "T" or re.search("time|year|date", name.lower())
        )
        if len(varying) > 1:
            raise InputError(
                f"The bands run over {' and '.join(varying)}, not over time alone. Keep one band per time, "
                "with Rearrange bands."
            )
        if not is_time:
            warn(f"The bands run over {name}, which is not marked as a time. Check that it is one.")
            return None
        stamps = [band.get(_DIMENSION + name, "") for band in bands]
    try:
        numbers = [float(stamp) for stamp in stamps]
        axis, times = TimeAxis.read(
            read_coordinate(numbers, units, kind) if " since " in units or " as " in units else numbers
        )
    except (ValueError, OverflowError):
        warn(f"The time coordinate, in {units!r}, cannot be read.")
        return None
    if len(np.unique(times[~np.isnan(times)])) < len(bands):
        raise InputError("Several bands have the same time. Keep one band per time, with Rearrange bands.")
    return axis, times
