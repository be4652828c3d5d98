"""Runs a raster model over a layer, tile by tile. Smooth raster and Fill gaps share all of this."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.arrays import Window
from ...ear_plugin.blas import one_blas_thread
from ..framework import parameters
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.bands import refuse_classes
from ..inputs.covariate_rasters import CovariateRasters, class_rasters_parameter, covariate_rasters_parameter
from ..inputs.study_area import read_study_area, study_area_parameter
from ..layers.reading.bands import Band
from ..reporting.answers import surface_opening
from . import fits
from .flags import SiteLookup
from .surfaces import PredictionRasters, log_unfilled_cells


def raster_input_parameters(input_help: str) -> tuple[Any, ...]:
    """Declare the raster and its band, the study area, the covariates and the threshold."""
    return (
        parameters.raster("INPUT", "Raster", input_help),
        parameters.band("BAND", "Band", "The band that holds the values."),
        study_area_parameter(),
        covariate_rasters_parameter(),
        *parameters.advanced(
            fit_options.threshold_parameter(),
            class_rasters_parameter(),
            fit_options.curved_effects_parameter(),
        ),
    )


def tile_size_parameter() -> Any:
    """Declare TILE_SIZE."""
    return parameters.number(
        "TILE_SIZE",
        "Tile size in cells",
        "0 chooses for itself. Smaller tiles need less memory.",
        default=0,
        minimum=0,
        maximum=4096,
    )


class _LayerSource:
    """The input raster with its covariates and study area, which the core reads a window at a time.

    The core uses ``shape``, ``placement``, ``frame`` and ``read``.
    """

    def __init__(self, job: Job) -> None:
        self.band = Band(job.raster(), job.integer("BAND"))
        self.grid = self.band.grid
        self.covariates = CovariateRasters.read(job)
        self.study_area = read_study_area(job, self.grid.crs)
        self.shape = self.grid.shape
        self.placement = self.grid.placement
        self.frame = self.placement.frame

    def read(self, window: Window) -> ear_plugin.Block:
        values = self.band.read(window)
        covariates = self.covariates.on_grid(self.grid, window)
        is_inside = None if self.study_area is None else self.study_area.inside(self.grid.part(window))
        return ear_plugin.Block(values, covariates, is_inside)


@one_blas_thread()
def fit_and_write_tiles(job: Job, *, fill: bool, **model_options: Any) -> None:
    """Fit a model to the input raster, predict each tile in turn, and write all the outputs.

    The gaps are predicted if ``fill`` is true, and otherwise the raster is smoothed. The ``model_options``
    are further keyword arguments of ``fit_tiles``.
    """
    from ...ear_plugin.checks.estimates import EstimateCheck

    source = _LayerSource(job)
    grid = source.grid
    raster = source.band.source
    job.set_subject(raster.name, file_unit=raster.unit(source.band.number))
    job.crs = grid.crs
    refuse_classes(job, source.band)
    outputs = PredictionRasters(job, grid, precise=raster.is_precise(source.band.number))

    run_stages = stages.for_raster(grid.shape[0] * grid.shape[1])
    plan = ear_plugin.fit_tiles(
        source,
        fill=fill,
        uncertainty=job.choice("UNCERTAINTY"),
        transform=job.choice("TRANSFORM"),
        outliers=job.choice("OUTLIERS"),
        class_rasters=source.covariates.class_names,
        curved_effects=job.flag("CURVED_EFFECTS"),
        tile=job.integer("TILE_SIZE") or None,
        settings=job.fit_settings(run_stages.fit),
        **model_options,
    )

    unfilled = Counter[str]()
    check = EstimateCheck.of(plan.fit)
    tile_monitors = job.monitor.during(run_stages.maps).split(len(plan.windows))
    for window, monitor in zip(plan.windows, tile_monitors):
        tile = plan.predict(source, window, monitor)
        outputs.write(tile.prediction, window)
        unfilled.update(tile.unfilled)
        covariates = source.covariates.on_grid(grid, window)
        check.add(tile.prediction, covariates)
        outputs.write_extrapolation(plan.fit, covariates, ~np.isnan(tile.prediction.mean), window)
    log_unfilled_cells(job, unfilled)

    fit = plan.fit.with_verdicts(check.verdicts())
    make_opening = partial(surface_opening, job, outputs.overview, has_gaps=fill)
    fits.write_fit(job, fit, make_opening, SiteLookup(grid.name_of, grid.centre_of))
