"""Reads rasters over time: the bands of one, or one for each date."""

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
from .bands import first_bands, refuse_classes, screened

_SEAM = 0.5
"""Of the smaller scene. Neighbouring scenes overlap by less; two that overlap by more may show two things."""


@dataclass(frozen=True, eq=False)
class RasterStack:
    """``scenes`` has, for each of the rising ``times``, its band or the bands that each cover part of it."""

    name: str
    grid: Grid
    scenes: list[list[Band]]
    axis: TimeAxis
    times: Array

    @classmethod
    def read(cls, job: Job) -> RasterStack:
        if job.given("INPUT") == job.given("RASTERS"):
            raise InputError("Give a raster with a band per time, or else one raster per date, but not both.")
        is_list = job.given("RASTERS")
        sources = (job.rasters["RASTERS"] or [job.raster("RASTERS")]) if is_list else [job.raster()]
        first = sources[0]
        name = f"{first.name} and {len(sources) - 1} more" if is_list else first.name
        job.study(name, unit=first.unit(first.bands[0]))
        job.crs = first.grid.crs
        bands = first_bands(job, sources) if is_list else [Band(first, number) for number in first.bands]
        limits.TIMES.check(len(bands))
        if job.text("TIMES").strip():
            axis, times = _given(job, len(bands), may_repeat=is_list)
        elif is_list:
            axis, times = _of_names(job, sources)
        else:
            axis, times = _of_bands(job, first)
        if axis.doubt:
            job.warn(axis.doubt)
        distinct = np.unique(times)
        grid = first.grid if len(distinct) == len(times) else _mosaic([source.grid for source in sources])
        limits.check_stack(len(distinct), grid.shape[0] * grid.shape[1])
        refuse_classes(job, bands[0])
        if is_list:
            _describe(job, sources, [axis.label(time) for time in times], grid)
        scenes = [[bands[index] for index in np.flatnonzero(times == time)] for time in distinct]
        return cls(job.subject, grid, scenes, axis, distinct)

    @property
    def is_precise(self) -> bool:
        return any(band.source.is_precise(band.number) for bands in self.scenes for band in bands)

    def values(self, job: Job, monitor: Monitor) -> Array:
        values = np.empty((len(self.scenes), *self.grid.shape))
        for step, bands in enumerate(monitor.each(self.scenes)):
            if len(bands) == 1:
                values[step] = bands[0].aligned(self.grid, self.grid.whole)
            else:
                values[step] = self._merged(job, bands)
        return values

    def _merged(self, job: Job, bands: list[Band]) -> Array:
        """The mean of the scenes that have a value in each cell."""
        # A code in one scene must not be averaged with a value in another.
        bands = [screened(job, band, "the merged scenes") for band in bands]
        parts = np.array([band.aligned(self.grid, self.grid.whole) for band in bands])
        has_value = ~np.isnan(parts)
        counts = has_value.sum(axis=0)
        names = listing([band.source.whole_name for band in bands])
        job.say(f"These scenes have the same time, and were merged: {names}.")
        if np.count_nonzero(counts > 1) > _SEAM * has_value.sum(axis=(1, 2)).min():
            job.warn(
                f"These rasters have the same time and cover mostly the same ground: {names}. They were "
                "averaged. If they show different things, keep only one of them."
            )
        return np.nansum(parts, axis=0) / np.where(counts > 0, counts, np.nan)


def _mosaic(grids: list[Grid]) -> Grid:
    """The first grid, extended over the others that have its CRS, as scenes side by side need."""
    first = grids[0]
    if first.control:
        return first
    cells = first.cells(np.vstack([grid.corners for grid in grids if grid.crs == first.crs]))
    left, top = np.floor(cells.min(axis=0) + 1e-3).astype(int).tolist()
    right, bottom = np.ceil(cells.max(axis=0) - 1e-3).astype(int).tolist()
    return first.part((slice(top, bottom), slice(left, right)))


def _describe(job: Job, sources: list[RasterSource], labels: list[str], grid: Grid) -> None:
    named = [f"{source.whole_name} = {label}" for source, label in zip(sources, labels)]
    job.say(f"The times are: {listing(named)}.")
    is_mosaic = grid is not sources[0].grid
    moved = [
        source.whole_name
        for source in sources
        if not (source.grid.matches(grid) or (is_mosaic and _shares_cells(source.grid, grid)))
    ]
    if moved:
        job.warn(
            f"{listing(moved)} lie on another grid than {sources[0].whole_name}. The nearest cells were "
            "taken."
        )


def _shares_cells(part: Grid, whole: Grid) -> bool:
    left, top = np.round(whole.cells(part.corners[:1])[0]).astype(int).tolist()
    height, width = part.shape
    return part.matches(whole.part((slice(top, top + height), slice(left, left + width))))


def _of_names(job: Job, sources: list[RasterSource]) -> tuple[TimeAxis, Array]:
    order = job.choice("DATE_ORDER")
    names = [source.whole_name for source in sources]
    named = TimeAxis.from_names([source.name for source in sources], order)
    named = named or TimeAxis.from_names(names, order, may_repeat=True)
    if named is None:
        raise InputError(
            f"The names {listing(names, 3)} do not each hold a date of their own. Rename the layers, as in "
            "ndvi_2020-05-17, or give the times."
        )
    axis, times = named
    doubt = (
        "The names hold no dates, so their numbers were taken as the times. If that is wrong, give the times."
    )
    return replace(axis, doubt=axis.doubt or doubt) if axis.kind == "number" else axis, times


def _of_bands(job: Job, source: RasterSource) -> tuple[TimeAxis, Array]:
    descriptions = [source.description(band) for band in source.bands]
    named = band_times(source, job.warn) or TimeAxis.from_names(descriptions, job.choice("DATE_ORDER"))
    if named is None:
        job.warn(
            "The bands have no times, so they are taken in order, one unit of time apart. If their steps are "
            "uneven, or there is a season, give the times."
        )
    return named or TimeAxis.read(range(1, len(source.bands) + 1))


def _given(job: Job, count: int, may_repeat: bool) -> tuple[TimeAxis, Array]:
    text = job.text("TIMES").strip()
    separator = next((mark for mark in ";,\n" if mark in text), None)
    axis, times = TimeAxis.read(text.split(separator), job.choice("DATE_ORDER"))
    distinct = len(np.unique(times[~np.isnan(times)]))
    if len(times) != count or np.isnan(times).any() or (distinct < count and not may_repeat):
        raise InputError(
            f"There are {count} bands, but the times name {distinct} different one(s). Give one time for "
            "each band or raster."
        )
    return axis, times
