"""``ear:fillgaps``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ...ear_plugin import catalogue
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter
from ..outputs import fits, surfaces, tiling


class FillGaps(Algorithm):
    key = "fillgaps"
    title = "Fill gaps in raster"
    keywords = "fill,gaps,nodata,holes,voids,clouds,missing,inpaint,interpolate,raster"
    page = "gap-filling"
    method = "kriged to fill the gaps"
    guide = (
        "Predicts the NoData cells of a raster, and maps how sure each is.\n"
        "Use it for clouds, voids and dropped lines. Cells with a value keep it, with an SD of 0. The "
        "uncertainty grows with the distance from the data and with the roughness nearby.\n"
        "To leave the sea or the margin empty, give a study area or tick Fill only holes. To keep "
        "values from leaking across land or a fault, give it as barriers."
    )

    def declare(self) -> Iterable[Any]:
        yield from tiling.raster_inputs("The raster with gaps.")
        yield barriers_parameter()
        yield p.flag(
            "HOLES_ONLY",
            "Fill only holes",
            "Leave any NoData that reaches the edge of the raster or the study area.",
            False,
        )
        yield from p.advanced(
            p.choice(
                "MODEL",
                "Model",
                "EAR suits most data, elevation included. Kernel convolution is for a grain that "
                "turns slowly beside the size of the gaps.",
                catalogue.FILL_MODELS,
                optional=True,
            ),
            surfaces.scales(),
            fit_options.transform(),
            tiling.tile_size(),
        )
        yield from fit_options.fit_parameters("observation")
        yield from surfaces.raster_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        grid = job.raster().grid
        tiling.run_tiles(
            job,
            barriers=BarrierLayer.read(job, grid.crs, grid.corners).shapes,
            fill=True,
            model=job.choice("MODEL"),
            scales=job.choice("SCALES"),
            holes_only=job.get("Boolean", "HOLES_ONLY"),
        )
