"""The tool Simulate a raster, ``ear:simulate``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...ear_plugin import catalogue
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.pixel_size import read_pixel_size
from ..inputs.processes import process_parameters, read_process
from ..layers.reading.grid import Grid
from ..layers.styling.styles import Style

_MOST_CELLS = 25e6
"""The limit on the cells of one realisation."""
_MOST_TOTAL_CELLS = 2e9
"""The limit on the cells of all the realisations together."""


class SimulateAlgorithm(Algorithm):
    """Draws unconditional realisations of a Gaussian random field on a grid."""

    key = "simulate"
    title = "Simulate a raster"
    section = "simulate"
    keywords = "simulate,random field,synthetic,generate,gaussian,neutral landscape,raster"
    guide = (
        "Draws random rasters with a spatial pattern that you choose.\n"
        "Use it to try out a sampling design or a method where the truth is known."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.extent(
            "EXTENT", "Extent", "The area to cover. The raster takes its CRS.", optional=False
        )
        pixel_size = parameters.number("PIXEL_SIZE", "Pixel size", "In the units of the extent.", minimum=0)
        # It has no default, but is required all the same.
        pixel_size.setFlags(pixel_size.flags() & ~compat.OPTIONAL)
        yield pixel_size
        yield from process_parameters(catalogue.GRID_MODELS)
        yield from parameters.advanced(
            parameters.choice(
                "BOUNDARY",
                "Boundary",
                "On a torus the pattern wraps round, so copies tile without a seam.",
                catalogue.BOUNDARIES,
            )
        )
        yield parameters.raster_output("OUTPUT", "Simulated raster", "A band per realisation.")

    def execute(self, job: Job) -> None:
        process = read_process(job)
        count = job.integer("REALISATIONS")
        box = job.value_as("Extent", "EXTENT")
        crs = job.value_as("ExtentCrs", "EXTENT")
        low = np.array([box.xMinimum(), box.yMinimum()])
        high = np.array([box.xMaximum(), box.yMaximum()])
        # There are no data to suggest a size, so a missing one is passed on as zero, which the grid refuses.
        pixel_size = read_pixel_size(job, low, high, crs) or 0.0
        grid = Grid.covering(low, high, pixel_size, crs, most=min(_MOST_CELLS, _MOST_TOTAL_CELLS / count))

        realisations = process.simulate_raster(
            grid.shape,
            cell=grid.transform[1],
            boundary=job.choice("BOUNDARY"),
            count=count,
            seed=job.integer("SEED"),
            monitor=job.monitor,
        )
        band_names = [f"Realisation {number + 1}" for number in range(count)]
        writer = job.outputs.raster("OUTPUT", grid, Style("mean", "Simulated raster"), bands=band_names)
        for band, realisation in enumerate(realisations, 1):
            writer.write(realisation, band=band)
