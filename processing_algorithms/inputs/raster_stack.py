"""Reads rasters over time: the bands of one raster, or a raster for each date."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import listing
from ...ear_plugin.progress import Monitor
from ...ear_plugin.text.times import TimeAxis
from ..framework.job import Job
from ..layers.reading.band_times import band_times
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from ..layers.reading.raster import RasterSource
from .bands import first_bands, refuse_classes, with_missing_codes

_MOST_OVERLAP = 0.5
"""A share of the smallest scene. Scenes that overlap by more than this may show different things."""
_ROUNDING_SLACK = 1e-3
"""In cells. A corner that passes a cell's edge by less than this adds no row or column to a mosaic."""


@dataclass(frozen=True, eq=False)
class RasterStack:
    """A series of rasters on one grid, whose cells have not yet been read."""

    grid: Grid
    scenes: list[list[Band]]
    """For each of the ``times``, its band, or the several bands that each cover a part of the grid."""
    axis: TimeAxis
    times: Array
    """The distinct times, in rising order."""

    @classmethod
    def read(cls, job: Job) -> RasterStack:
        """Find the bands of INPUT or of RASTERS, their times and their grid, and set the job's subject."""
        if job.is_given("INPUT") == job.is_given("RASTERS"):
            raise InputError("Give a raster with a band per time, or else one raster per date, but not both.")
        is_raster_per_date = job.is_given("RASTERS")
        if is_raster_per_date:
            first = job.raster("RASTERS")
            rasters = job.rasters["RASTERS"]
            name = f"{first.name} and {len(rasters) - 1} more"
        else:
            first = job.raster("INPUT")
            rasters = [first]
            name = first.name
        job.set_subject(name, file_unit=first.unit(first.bands[0]))
        job.crs = first.grid.crs

        if is_raster_per_date:
            bands = first_bands(job, rasters)
        else:
            bands = [Band(first, number) for number in first.bands]
        limits.TIMES.check(len(bands))

        if job.text("TIMES").strip():
            axis, times = _typed_times(job, len(bands), may_repeat=is_raster_per_date)
        elif is_raster_per_date:
            axis, times = _times_from_names(job, rasters)
        else:
            axis, times = _times_from_bands(job, first)
        if axis.doubt:
            job.warn(axis.doubt)

        distinct_times = np.unique(times)
        has_shared_times = len(distinct_times) < len(times)
        grid = _mosaic_grid([raster.grid for raster in rasters]) if has_shared_times else first.grid
        limits.check_stack(len(distinct_times), grid.shape[0] * grid.shape[1])
        refuse_classes(job, bands[0])
        if is_raster_per_date:
            labels = [f"{raster.whole_name} = {axis.label(time)}" for raster, time in zip(rasters, times)]
            job.say(f"The times are: {listing(labels)}.")
            _warn_of_resampling(job, rasters, grid)
        scenes = [[bands[index] for index in np.flatnonzero(times == time)] for time in distinct_times]
        return cls(grid, scenes, axis, distinct_times)

    @property
    def is_precise(self) -> bool:
        """Whether any band holds values that single precision cannot."""
        return any(band.source.is_precise(band.number) for bands in self.scenes for band in bands)

    def read_values(self, job: Job, monitor: Monitor) -> Array:
        """Read all the cells, as an array of shape (times, rows, columns) with NaN for NoData."""
        values = np.empty((len(self.scenes), *self.grid.shape))
        for step, bands in enumerate(monitor.each(self.scenes)):
            if len(bands) == 1:
                values[step] = bands[0].aligned(self.grid, self.grid.whole)
            else:
                values[step] = self._merge(job, bands)
        return values

    def _merge(self, job: Job, bands: list[Band]) -> Array:
        """Merge the scenes of one time, taking in each cell the mean of those that have a value there."""
        # A code for "missing" in one scene must not be averaged with a value in another.
        bands = [with_missing_codes(job, band, "the merged scenes") for band in bands]
        values = np.array([band.aligned(self.grid, self.grid.whole) for band in bands])
        has_value = ~np.isnan(values)
        scene_counts = has_value.sum(axis=0)
        names = listing([band.source.whole_name for band in bands])
        job.say(f"These scenes have the same time, and were merged: {names}.")

        overlapping_cells = np.count_nonzero(scene_counts > 1)
        smallest_scene_cells = has_value.sum(axis=(1, 2)).min()
        if overlapping_cells > _MOST_OVERLAP * smallest_scene_cells:
            job.warn(
                f"These rasters have the same time and cover mostly the same ground: {names}. They were "
                "averaged. If they show different things, keep only one of them."
            )
        return np.nansum(values, axis=0) / np.where(scene_counts > 0, scene_counts, np.nan)


def _mosaic_grid(grids: list[Grid]) -> Grid:
    """The first grid, extended to cover the others that have its CRS, as scenes that lie side by side need.

    A grid that is placed by control points is not extended.
    """
    first = grids[0]
    if first.control:
        return first
    corners = np.vstack([grid.corners for grid in grids if grid.crs == first.crs])
    corner_cells = first.cells(corners)
    left, top = np.floor(corner_cells.min(axis=0) + _ROUNDING_SLACK).astype(int).tolist()
    right, bottom = np.ceil(corner_cells.max(axis=0) - _ROUNDING_SLACK).astype(int).tolist()
    return first.part((slice(top, bottom), slice(left, right)))


def _warn_of_resampling(job: Job, rasters: list[RasterSource], grid: Grid) -> None:
    """Warn of the rasters whose cells are not cells of the stack's ``grid``."""
    is_mosaic = grid is not rasters[0].grid
    resampled_names = []
    for raster in rasters:
        is_aligned = raster.grid.matches(grid) or (is_mosaic and _is_window_of(raster.grid, grid))
        if not is_aligned:
            resampled_names.append(raster.whole_name)
    if resampled_names:
        job.warn(
            f"{listing(resampled_names)} lie on another grid than {rasters[0].whole_name}. The nearest "
            "cells were taken."
        )


def _is_window_of(scene: Grid, mosaic: Grid) -> bool:
    """Whether the cells of a ``scene`` coincide with a block of cells of the ``mosaic``."""
    first_corner = mosaic.cells(scene.corners[:1])[0]
    left, top = np.round(first_corner).astype(int).tolist()
    height, width = scene.shape
    window = (slice(top, top + height), slice(left, left + width))
    return scene.matches(mosaic.part(window))


def _typed_times(job: Job, band_count: int, *, may_repeat: bool) -> tuple[TimeAxis, Array]:
    """The axis and the time of each band, from the list that the user typed in TIMES."""
    text = job.text("TIMES").strip()
    # With none of these separators, the list is split at its spaces.
    separator = next((mark for mark in ";,\n" if mark in text), None)
    axis, times = TimeAxis.read(text.split(separator), job.choice("DATE_ORDER"))
    distinct_count = len(np.unique(times[~np.isnan(times)]))
    has_time_per_band = len(times) == band_count and not np.isnan(times).any()
    if not has_time_per_band or (distinct_count < band_count and not may_repeat):
        raise InputError(
            f"There are {band_count} bands, but the times name {distinct_count} different one(s). Give one "
            "time for each band or raster."
        )
    return axis, times


def _times_from_names(job: Job, rasters: list[RasterSource]) -> tuple[TimeAxis, Array]:
    """The axis and the time of each raster, from the names of the layers or else of their files."""
    date_order = job.choice("DATE_ORDER")
    whole_names = [raster.whole_name for raster in rasters]
    named_times = TimeAxis.from_names([raster.name for raster in rasters], date_order)
    if named_times is None:
        named_times = TimeAxis.from_names(whole_names, date_order, may_repeat=True)
    if named_times is None:
        raise InputError(
            f"The names {listing(whole_names, 3)} do not each hold a date of their own. Rename the layers, "
            "as in ndvi_2020-05-17, or give the times."
        )
    axis, times = named_times
    if axis.kind == "number" and not axis.doubt:
        doubt = (
            "The names hold no dates, so their numbers were taken as the times. If that is wrong, give "
            "the times."
        )
        axis = replace(axis, doubt=doubt)
    return axis, times


def _times_from_bands(job: Job, raster: RasterSource) -> tuple[TimeAxis, Array]:
    """The axis and the time of each band, from the metadata, the bands' descriptions, or their order."""
    dated = band_times(raster, job.warn)
    if dated is None:
        descriptions = [raster.description(band) for band in raster.bands]
        dated = TimeAxis.from_names(descriptions, job.choice("DATE_ORDER"))
    if dated is not None:
        return dated
    job.warn(
        "The bands have no times, so they are taken in order, one unit of time apart. If their steps are "
        "uneven, or there is a season, give the times."
    )
    return TimeAxis.read(range(1, len(raster.bands) + 1))
