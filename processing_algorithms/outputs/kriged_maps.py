"""Everything that is predicted from a kriging model. It is all checked before the fit starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...ear_plugin import limits
from ...ear_plugin.arrays import Array, slices
from ...ear_plugin.errors import InputError
from ...ear_plugin.progress import Monitor
from ..framework.job import Job
from ..inputs.output_grid import OutputGrid, read_targets
from ..layers.local_plane import LocalPlane
from ..layers.numbers import looks_numeric
from ..layers.raster import by_name
from ..layers.styles import Style
from . import surfaces
from .rates import outcome_columns
from .regions import Regions


@dataclass(frozen=True, eq=False)
class Locator:
    """Takes points in the input's CRS to the model's plane and covariates."""

    job: Job
    crs: Any
    plane: LocalPlane

    def covariates(self, points: Array) -> dict[str, Array]:
        return {
            name: source.sample(points, self.crs)
            for name, source in by_name(self.job.rasters["COVARIATE_RASTERS"]).items()
        }

    def call(self, method: Any, points: Array, monitor: Monitor, **options: Any) -> Any:
        return method(
            self.plane.project(points),
            covariates=self.covariates(points),
            uncertainty=self.job.choice("UNCERTAINTY"),
            monitor=monitor,
            **options,
        )


class KrigedMaps:
    def __init__(self, job: Job, locator: Locator, output: OutputGrid, field: str, precise: bool) -> None:

        self.job, self.locator, self.output, self.field, self.precise = job, locator, output, field, precise
        self.rasters, self.negative = surfaces.Surfaces(job, output.grid, field, precise=precise), 0
        family, self.count = job.choice("FAMILY"), job.get("Int", "REALISATIONS")
        job.require("OUTPUT_REGIONS", job.given("REGIONS"), "regions")
        job.require("OUTPUT_REALISATIONS", self.count > 0, "a number of realisations")
        for key, kind in (("presence", "probability"), ("abundance", "mean")):
            job.require(
                f"OUTPUT_{key.upper()}",
                family.startswith("hurdle"),
                "the Hurdle Poisson or Hurdle gamma family",
            )
            self.rasters.add(f"OUTPUT_{key.upper()}", Style(kind, f"{field} {key}"), partial(_component, key))
        if family != "gaussian" and job.choice("UNCERTAINTY") == "observation":
            (job.warn if family == "binary" else job.say)(
                "The SD and the limits describe one new observation. For those of the rate or "
                "probability, set the uncertainty to Underlying surface."
            )
        if self.count:
            limits.check_realisations(output.grid.shape[0] * output.grid.shape[1], self.count)
        self.targets = read_targets(job, locator.crs)
        self.regions = Regions.read(job, locator.crs) if job.given("REGIONS") else None

    def write(self, kriging: Any, monitor: Monitor) -> int:
        """Returns the number of negative predictions."""
        asked = {
            self._map: self.rasters.writers,
            self._at_targets: self.targets,
            self._realise: self.count,
            self._summarise: self.regions,
        }
        tasks = [task for task, wanted in asked.items() if wanted]
        for index, task in enumerate(tasks):
            task(kriging, monitor.span(index / len(tasks), (index + 1) / len(tasks)))
        return self.negative

    def _map(self, kriging: Any, monitor: Monitor) -> None:
        height, width = self.output.grid.shape
        outside = empty = 0
        for rows in slices(height, 2**21 // width):
            window = (rows, slice(0, width))
            where, points = self.output.cells(window)
            prediction = self.locator.call(
                kriging.predict, points, monitor.span(rows.start / height, rows.stop / height)
            )
            self.rasters.write(prediction, window, where)
            outside += int(np.count_nonzero(~where))
            empty += int(np.count_nonzero(np.isnan(prediction.mean)))
            self.negative += int(np.count_nonzero(prediction.mean < 0))
        self.output.check_covered(height * width - outside)
        if outside + empty == height * width:
            raise InputError(
                "No cell of the map has all the covariates. Use an extent that the covariate rasters cover."
            )
        surfaces.count_unfilled(
            self.job, {"they lie outside the study area": outside, "a covariate has no value there": empty}
        )

    def _at_targets(self, kriging: Any, monitor: Monitor) -> None:
        if self.targets is None:
            return
        (layer, points), exposure = self.targets, self.job.text("EXPOSURE")
        values, sizes = (
            layer.values(name) if name in layer.fields.names() and looks_numeric(layer.column(name)) else None
            for name in (self.field, exposure)
        )
        prediction = self.locator.call(kriging.predict, points, monitor.span(0, 0.8), exposure=sizes)
        columns = outcome_columns(self.job, prediction, None if exposure and sizes is None else values, sizes)
        self.job.outputs.features(
            "OUTPUT_TARGETS", layer, columns, f"{self.field} at {layer.name}", monitor.span(0.8, 1)
        )
        self.negative += int(np.count_nonzero(prediction.mean < 0))

    def _realise(self, kriging: Any, monitor: Monitor) -> None:
        grid, style = self.output.grid, Style("mean", f"{self.field} realisations")
        where, points = self.output.cells(grid.whole)
        draws = self.locator.call(
            kriging.simulate, points, monitor, count=self.count, seed=self.job.get("Int", "SEED")
        )
        bands = [f"Realisation {number + 1}" for number in range(self.count)]
        self.job.outputs.raster("OUTPUT_REALISATIONS", grid, style, precise=self.precise, bands=bands).write(
            draws, where=where
        )

    def _summarise(self, kriging: Any, monitor: Monitor) -> None:
        if self.regions is not None:
            options = {
                "regions": self.regions.labels,
                "threshold": self.job.number("THRESHOLD"),
                "seed": self.job.get("Int", "SEED"),
            }
            means, shares = self.locator.call(kriging.summarise, self.regions.points, monitor, **options)
            self.regions.write(self.job, means, shares, self.field)


def _component(name: str, prediction: Any) -> Array:
    return prediction.components[name]
