"""``ear:simulate``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...ear_plugin import catalogue
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.pixel_size import read_pixel_size
from ..inputs.processes import process_parameters, read_process
from ..layers.reading.grid import Grid
from ..layers.styling.styles import Style


class Simulate(Algorithm):
    key = "simulate"
    title = "Simulate a raster"
    section = "simulate"
    keywords = "simulate,random field,synthetic,generate,gaussian,neutral landscape,raster"
    guide = (
        "Draws random rasters with a spatial pattern that you choose.\nUse it to try out a sampling "
        "design or a method where the truth is known."
    )

    def declare(self) -> Iterable[Any]:
        yield p.extent("EXTENT", "Extent", "The area to cover. The raster takes its CRS.", optional=False)
        size = p.number("PIXEL_SIZE", "Pixel size", "In the units of the extent.", least=0)
        size.setFlags(size.flags() & ~compat.OPTIONAL)
        yield size
        yield from process_parameters(catalogue.GRID_MODELS)
        yield from p.advanced(
            p.choice(
                "BOUNDARY",
                "Boundary",
                "On a torus the pattern wraps round, so copies tile without a seam.",
                catalogue.BOUNDARIES,
            )
        )
        yield p.raster_output("OUTPUT", "Simulated raster", "A band per realisation.")

    def execute(self, job: Job) -> None:
        box, count, process = job.get("Extent", "EXTENT"), job.get("Int", "REALISATIONS"), read_process(job)
        corners = np.array([[box.xMinimum(), box.yMinimum()], [box.xMaximum(), box.yMaximum()]])
        crs = job.get("ExtentCrs", "EXTENT")
        grid = Grid.covering(
            corners[0],
            corners[1],
            read_pixel_size(job, corners[0], corners[1], crs) or 0.0,
            crs,
            most=min(25e6, 2e9 / count),
        )
        fields = process.simulate_raster(
            grid.shape,
            cell=grid.transform[1],
            boundary=job.choice("BOUNDARY"),
            count=count,
            seed=job.get("Int", "SEED"),
            monitor=job.monitor,
        )
        writer = job.outputs.raster(
            "OUTPUT",
            grid,
            Style("mean", "Simulated raster"),
            bands=[f"Realisation {n + 1}" for n in range(count)],
        )
        for band, field in enumerate(fields, 1):
            writer.write(field, band=band)
