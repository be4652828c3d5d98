"""Reads rasters over time: the bands of one, or one for each date."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import listing
from ...ear_plugin.progress import Monitor
from ..framework.job import Job
from ..layers.band_times import band_times
from ..layers.grid import Grid
from ..layers.raster import RasterSource
from ..layers.times import TimeAxis
from ..outputs.tiling import refuse_classes


@dataclass(frozen=True, eq=False)
class RasterStack:
    """``layers`` has the raster and the band of each of the rising ``times``."""

    name: str
    grid: Grid
    layers: list[tuple[RasterSource, int]]
    axis: TimeAxis
    times: Array

    @classmethod
    def read(cls, job: Job) -> RasterStack:
        if job.given("INPUT") == job.given("RASTERS"):
            raise InputError("Give a raster with a band per time, or else one raster per date, but not both.")
        sources = [job.raster()] if job.given("INPUT") else job.rasters["RASTERS"] or [job.raster("RASTERS")]
        first, is_list = sources[0], job.given("RASTERS")
        job.study(
            first.name + (f" and {len(sources) - 1} more" if is_list else ""), unit=first.unit(first.bands[0])
        )
        job.crs = first.grid.crs
        layers = [(source, 1) for source in sources] if is_list else [(first, band) for band in first.bands]
        limits.check_stack(len(layers), first.grid.shape[0] * first.grid.shape[1])
        text = job.text("TIMES").strip()
        axis, times = (
            _given(text, len(layers)) if text else _of_names(sources) if is_list else _of_bands(job, first)
        )
        if axis.doubt:
            job.warn(axis.doubt)
        refuse_classes(job, *layers[0])
        if is_list:
            _describe(job, sources, [axis.label(time) for time in times])
        order = np.argsort(times)
        return cls(job.subject, first.grid, [layers[index] for index in order], axis, times[order])

    @property
    def is_precise(self) -> bool:
        return any(source.is_precise(band) for source, band in self.layers)

    def values(self, monitor: Monitor) -> Array:
        values = np.empty((len(self.layers), *self.grid.shape))
        for layer, (source, band) in zip(values, monitor.each(self.layers)):
            layer[:] = source.aligned(self.grid, self.grid.whole) if band == 1 else source.read(band)
        return values


def _describe(job: Job, sources: list[RasterSource], labels: list[str]) -> None:
    job.say(
        f"The times are: {listing([f'{source.name} = {label}' for source, label in zip(sources, labels)])}."
    )
    moved = [source.name for source in sources if not source.grid.matches(sources[0].grid)]
    if moved:
        job.warn(
            f"{listing(moved)} lie on another grid than {sources[0].name}. The nearest cells were taken."
        )
    layered = [source.name for source in sources if len(source.bands) > 1]
    if layered:
        job.warn(f"Only the first band of {listing(layered)} was used.")


def _of_names(sources: list[RasterSource]) -> tuple[TimeAxis, Array]:
    named = TimeAxis.from_names([source.name for source in sources])
    if named is None:
        raise InputError(
            f"The names {listing([source.name for source in sources], 3)} do not each hold a date of "
            "their own. "
            "Rename the layers, as in ndvi_2020-05-17, or give the times."
        )
    axis, times = named
    doubt = (
        "The names hold no dates, so their numbers were taken as the times. If that is wrong, give the times."
    )
    return replace(axis, doubt=doubt) if axis.kind == "number" else axis, times


def _of_bands(job: Job, source: RasterSource) -> tuple[TimeAxis, Array]:
    named = band_times(source, job.warn) or TimeAxis.from_names(
        [source.description(band) for band in source.bands]
    )
    if named is None:
        job.warn(
            "The bands have no times, so they are taken in order, one unit of time apart. If their steps are "
            "uneven, or there is a season, give the times."
        )
    return named or TimeAxis.read(range(1, len(source.bands) + 1))


def _given(text: str, count: int) -> tuple[TimeAxis, Array]:
    axis, times = TimeAxis.read(text.split(next((mark for mark in ";,\n" if mark in text), None)))
    if len(times) != count or len(np.unique(times[~np.isnan(times)])) != count:
        raise InputError(
            f"There are {count} bands, but the times name {len(set(times))} different one(s). Give "
            "one time for "
            "each band or raster."
        )
    return axis, times
