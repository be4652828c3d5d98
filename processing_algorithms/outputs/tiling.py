"""Runs a raster model over a layer, tile by tile."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.arrays import Window
from ...ear_plugin.blas import one_blas_thread
from ..framework import parameters as p
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.bands import refuse_classes
from ..inputs.covariate_rasters import CovariateRasters, class_rasters, covariate_rasters
from ..inputs.measurements import curved_effects
from ..inputs.output_grid import read_mask
from ..layers.reading.bands import Band
from ..reporting.answers import of_surface
from . import fits, surfaces
from .flags import Sites


def raster_inputs(text: str) -> tuple[Any, ...]:
    return (
        p.raster("INPUT", "Raster", text),
        p.band("BAND", "Band", "The band that holds the values."),
        surfaces.mask(),
        covariate_rasters(),
        *p.advanced(fit_options.threshold(), class_rasters(), curved_effects()),
    )


def tile_size() -> Any:
    return p.number(
        "TILE_SIZE",
        "Tile size in cells",
        "0 chooses for itself. Smaller tiles need less memory.",
        0,
        least=0,
        most=4096,
    )


class LayerSource:
    def __init__(self, job: Job) -> None:
        self.raster, self.band = job.raster(), job.get("Int", "BAND")
        self.grid, self.covariates = self.raster.grid, CovariateRasters.read(job)
        self.shape, self.placement = self.grid.shape, self.grid.placement
        self.frame, self.mask = self.placement.frame, read_mask(job, self.grid.crs)

    def read(self, window: Window) -> ear_plugin.Block:

        values = self.raster.read(self.band, window)
        covariates = self.covariates.on(self.grid, window)
        return ear_plugin.Block(
            values, covariates, None if self.mask is None else self.mask.inside(self.grid.part(window))
        )


@one_blas_thread()
def run_tiles(job: Job, **choices: Any) -> None:
    """``choices`` are the options in which smoothing and gap filling differ."""
    from ...ear_plugin.checks.estimates import EstimateCheck

    source = LayerSource(job)
    job.study(source.raster.name, unit=source.raster.unit(source.band))
    job.crs = source.grid.crs
    refuse_classes(job, Band(source.raster, source.band))
    rasters = surfaces.Surfaces(job, source.grid, precise=source.raster.is_precise(source.band))
    parts = stages.for_raster(source.shape[0] * source.shape[1])
    plan = ear_plugin.fit_tiles(
        source,
        uncertainty=job.choice("UNCERTAINTY"),
        transform=job.choice("TRANSFORM"),
        outliers=job.choice("OUTLIERS"),
        class_rasters=source.covariates.classes,
        curved_effects=job.get("Boolean", "CURVED_EFFECTS"),
        tile=job.get("Int", "TILE_SIZE") or None,
        settings=job.settings(parts.fit),
        **choices,
    )
    unfilled = Counter[str]()
    check = EstimateCheck.of(plan.fit)
    phases = job.monitor.during(parts.maps).split(len(plan.windows))
    for window, phase in zip(plan.windows, phases):
        tile = plan.predict(source, window, phase)
        rasters.write(tile.prediction, window)
        unfilled.update(tile.unfilled)
        covariates = source.covariates.on(source.grid, window)
        check.add(tile.prediction, covariates)
        rasters.write_extrapolation(plan.fit, covariates, ~np.isnan(tile.prediction.mean), window)
    surfaces.count_unfilled(job, unfilled)
    fits.write_fit(
        job,
        plan.fit.with_verdicts(check.verdicts()),
        partial(of_surface, job, rasters.overview, has_gaps=choices["fill"]),
        Sites(source.grid.name_of, source.grid.centre_of),
    )
