"""Reads the times of a raster's bands from a NetCDF time coordinate (CF conventions) or from GRIB."""

from __future__ import annotations

import re
from typing import Callable, NamedTuple

import numpy as np

from ....ear_plugin.arrays import Array
from ....ear_plugin.errors import InputError
from ....ear_plugin.text.calendars import read_coordinate
from ....ear_plugin.text.times import TimeAxis
from .raster import RasterSource

_DIMENSION_PREFIX = "NETCDF_DIM_"
"""GDAL gives a band's position along each NetCDF dimension under a key that starts with this."""


class _TimeCoordinate(NamedTuple):
    """The time of each band as a number in text, with the units and the calendar of those numbers."""

    values: list[str]
    units: str
    calendar: str


def band_times(source: RasterSource, warn: Callable[[str], None]) -> tuple[TimeAxis, Array] | None:
    """The time axis and each band's position on it, or None if the file has no times that can be read."""
    band_metadata = [source.metadata(band) for band in source.bands]
    coordinate = _grib_coordinate(band_metadata) or _netcdf_coordinate(band_metadata, warn)
    if coordinate is None:
        return None
    try:
        numbers = [float(value) for value in coordinate.values]
        if " since " in coordinate.units or " as " in coordinate.units:
            axis, times = TimeAxis.read(read_coordinate(numbers, coordinate.units, coordinate.calendar))
        else:
            axis, times = TimeAxis.read(numbers)
    except (ValueError, OverflowError):
        warn(f"The time coordinate, in {coordinate.units!r}, cannot be read.")
        return None
    if len(np.unique(times[~np.isnan(times)])) < len(band_metadata):
        raise InputError("Several bands have the same time. Keep one band per time, with Rearrange bands.")
    return axis, times


def _grib_coordinate(band_metadata: list[dict[str, str]]) -> _TimeCoordinate | None:
    """The time at which each band of a GRIB file is valid, or None if any band has none."""
    if not all("GRIB_VALID_TIME" in metadata for metadata in band_metadata):
        return None
    seconds = [metadata["GRIB_VALID_TIME"].split()[0] for metadata in band_metadata]
    return _TimeCoordinate(seconds, "seconds since 1970-01-01", "standard")


def _netcdf_coordinate(
    band_metadata: list[dict[str, str]], warn: Callable[[str], None]
) -> _TimeCoordinate | None:
    """The one NetCDF dimension along which the bands differ, or None if there is none or it is not time."""
    first_band = band_metadata[0]
    varying_dimensions = [
        key.removeprefix(_DIMENSION_PREFIX)
        for key in first_band
        if key.startswith(_DIMENSION_PREFIX) and len({metadata.get(key) for metadata in band_metadata}) > 1
    ]
    if not varying_dimensions:
        return None
    if len(varying_dimensions) > 1:
        raise InputError(
            f"The bands run over {' and '.join(varying_dimensions)}, not over time alone. Keep one band per "
            "time, with Rearrange bands."
        )

    dimension = varying_dimensions[0]
    units = first_band.get(f"{dimension}#units", "")
    is_time = (
        "since" in units
        or first_band.get(f"{dimension}#axis") == "T"
        or re.search("time|year|date", dimension.lower())
    )
    if not is_time:
        warn(f"The bands run over {dimension}, which is not marked as a time. Check that it is one.")
        return None
    values = [metadata.get(_DIMENSION_PREFIX + dimension, "") for metadata in band_metadata]
    return _TimeCoordinate(values, units, first_band.get(f"{dimension}#calendar", "standard").lower())
