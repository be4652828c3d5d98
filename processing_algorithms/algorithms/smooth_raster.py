"""The tool Smooth raster, ``ear:smoothraster``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ...ear_plugin import catalogue
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..outputs import fits, tiling
from ..outputs.surfaces import raster_outputs


class SmoothRasterAlgorithm(Algorithm):
    """Estimates the surface that underlies a noisy raster, and leaves its NoData as it is."""

    key = "smoothraster"
    title = "Smooth raster"
    keywords = "smooth,denoise,noise,filter,raster,image,speckle,bayesian"
    page = "gap-filling"
    method = "smoothed"
    guide = (
        "Removes the noise from a raster, and maps how sure the result is.\n"
        "There is no window size to choose: the strength of the smoothing is learned from the data. "
        "In imagery, flat ground is smoothed more than edges. A raster with no noise comes back almost "
        "unchanged, and the log says so.\n"
        "NoData stays NoData; use Fill gaps to predict it. Rasters larger than memory are processed in tiles."
    )

    def declare(self) -> Iterable[Any]:
        yield from tiling.raster_input_parameters("The noisy raster.")
        yield from parameters.advanced(
            parameters.choice(
                "MODEL",
                "Model",
                "EAR learns how smooth the surface is and how far it reaches, and suits most data.",
                catalogue.RASTER_MODELS,
                default="ear",
            ),
            parameters.choice(
                "BOUNDARY",
                "Boundary",
                "Torus joins opposite edges, for data that wrap round.",
                catalogue.BOUNDARIES,
            ),
            fit_options.transform_parameter(),
            tiling.tile_size_parameter(),
        )
        yield from fit_options.fit_parameters(default_uncertainty="surface")
        yield from raster_outputs()
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        tiling.fit_and_write_tiles(
            job, fill=False, model=job.choice("MODEL"), boundary=job.choice("BOUNDARY")
        )
