"""Runs a raster model over a layer, tile by tile."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..ear_plugin.arrays import Array, Window
from . import fits, surfaces
from . import parameters as p
from .canvas import read_mask
from .job import Job
from .layers.raster import RasterSource, by_name

if TYPE_CHECKING:
    from ..ear_plugin.rasters.source import Block


def raster_inputs(text: str) -> tuple[Any, ...]:
    return (
        p.raster("INPUT", "Raster", text),
        p.band("BAND", "Band", "The band that holds the values."),
        surfaces.covariate_rasters(),
        surfaces.mask(),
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
        self.grid, self.covariates = self.raster.grid, by_name(job.rasters["COVARIATE_RASTERS"])
        self.shape, self.frame, self.mask = self.grid.shape, self.grid.frame(), read_mask(job, self.grid.crs)
        self.lowest = np.inf

    def read(self, window: Window) -> Block:
        from ..ear_plugin.rasters.source import Block

        values = self.raster.read(self.band, window)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(values, axis=None))
        covariates = {name: source.aligned(self.grid, window) for name, source in self.covariates.items()}
        return Block(
            values, covariates, None if self.mask is None else self.mask.inside(self.grid.part(window))
        )


def probes(raster: RasterSource, band: int = 1) -> list[Array]:
    """Enough of a band to tell what kind of values it holds."""
    from ..ear_plugin.rasters.screening import probe_windows

    return [raster.read(band, window) for window in probe_windows(raster.grid.shape)]


def refuse_classes(job: Job, raster: RasterSource, band: int) -> None:
    from ..ear_plugin.rasters.screening import check_not_classes

    for warning in check_not_classes(probes(raster, band)) if raster.has_classes(band) else []:
        job.warn(warning)


def run_tiles(job: Job, **choices: Any) -> None:
    """``choices`` are the options in which smoothing and gap filling differ."""
    from ..ear_plugin.models.checks import negative_warning
    from ..ear_plugin.rasters.api import make_plan
    from ..ear_plugin.rasters.plan import Options

    source = LayerSource(job)
    job.subject = source.raster.name
    refuse_classes(job, source.raster, source.band)
    options = Options(
        uncertainty=job.choice("UNCERTAINTY"),
        transform=job.choice("TRANSFORM"),
        tile=job.get("Int", "TILE_SIZE") or None,
        **choices,
    )
    rasters = surfaces.Surfaces(job, source.grid, job.subject, precise=source.raster.is_precise(source.band))
    split = 0.7 if source.shape[0] * source.shape[1] < 2e6 else 0.3
    plan, monitor = make_plan(source, options, job.settings(0, split)), job.monitor.span(split, 0.96)
    unfilled, negative = Counter[str](), 0
    for index, window in enumerate(plan.windows):
        tile = plan.predict(
            source, window, monitor.span(index / len(plan.windows), (index + 1) / len(plan.windows))
        )
        rasters.write(tile.prediction, window)
        unfilled.update(tile.unfilled)
        negative += np.count_nonzero(tile.prediction.mean < 0)
    surfaces.count_unfilled(job, unfilled)
    fits.write_fit(job, plan.fit.noting(negative_warning(source.lowest, negative)))
