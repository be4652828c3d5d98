"""The tool Fill gaps in raster, ``ear:fillgaps``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ...ear_plugin import catalogue
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter
from ..outputs import fits, tiling
from ..outputs.surfaces import raster_outputs


class FillGapsAlgorithm(Algorithm):
    """Predicts the NoData cells of a raster by kriging, and keeps the other cells as they are."""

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
        yield from tiling.raster_input_parameters("The raster with gaps.")
        yield barriers_parameter()
        yield parameters.flag(
            "HOLES_ONLY",
            "Fill only holes",
            "Leave any NoData that reaches the edge of the raster or the study area.",
            default=False,
        )
        yield from parameters.advanced(
            parameters.choice(
                "MODEL",
                "Model",
                "EAR suits most data, elevation included. Kernel convolution is for a grain that "
                "turns slowly beside the size of the gaps.",
                catalogue.FILL_MODELS,
                optional=True,
            ),
            fit_options.scales_parameter(),
            fit_options.transform_parameter(),
            tiling.tile_size_parameter(),
        )
        yield from fit_options.fit_parameters(default_uncertainty="observation")
        yield from raster_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        grid = job.raster().grid
        barriers = BarrierLayer.read(job, grid.crs, grid.corners)
        tiling.fit_and_write_tiles(
            job,
            fill=True,
            barriers=barriers.shapes,
            model=job.choice("MODEL"),
            scales=job.choice("SCALES"),
            holes_only=job.flag("HOLES_ONLY"),
        )
