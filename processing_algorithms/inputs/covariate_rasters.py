"""The rasters that help explain the values: quantities, and maps of classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from .bands import covariate_bands


def covariate_rasters() -> Any:
    return p.rasters(
        "COVARIATE_RASTERS",
        "Covariate rasters",
        "Rasters that help explain the values, such as elevation. Each band is a covariate. Any grid or "
        "CRS will do.",
    )


def class_rasters() -> Any:
    return p.rasters(
        "CLASS_RASTERS",
        "Class rasters",
        "Covariate rasters whose values are codes, such as land use. Each class gets its own level.",
    )


@dataclass(frozen=True, eq=False)
class CovariateRasters:
    """``classes`` names those of the ``sources`` that hold codes."""

    sources: dict[str, Band]
    classes: list[str]

    @classmethod
    def read(cls, job: Job) -> CovariateRasters:
        from ...ear_plugin.domains.rasters.screening import holds_classes

        declared = job.rasters["CLASS_RASTERS"]
        # One that is ticked in both lists counts once, as classes.
        others = [
            x for x in job.rasters["COVARIATE_RASTERS"] if x.address not in {y.address for y in declared}
        ]
        sources: dict[str, Band] = {}
        classes = []
        for number, source in enumerate(others + declared, 1):
            own_name = f"{source.name} ({number})" if source.name in sources else source.name
            for name, band in covariate_bands(job, source, own_name).items():
                sources[name] = band
                if source in declared:
                    classes.append(name)
                elif band.has_classes and holds_classes(band.probes()):
                    job.say(
                        f"{name} has a colour table or category names, so its values were taken as classes."
                    )
                    classes.append(name)
        return cls(sources, classes)

    def at(self, points: Array, crs: Any) -> dict[str, Array]:
        return {name: source.sample(points, crs) for name, source in self.sources.items()}

    def on(self, grid: Grid, window: Window) -> dict[str, Array]:
        """Each raster's values in a ``window`` of another ``grid``."""
        return {name: source.aligned(grid, window) for name, source in self.sources.items()}

    def warn_of_faults(self, job: Job) -> None:
        from ...ear_plugin.domains.rasters.screening import raster_warnings

        for name, raster in self.sources.items():
            if name not in self.classes:
                for warning in raster_warnings(raster.probes(), f"The covariate {name}"):
                    job.warn(warning)

    def at_the_data(self, job: Job, points: Array, crs: Any) -> dict[str, Any]:
        """As the keywords of a fit, with warnings about the rasters and about the points that they miss."""
        found = self.at(points, crs)
        self.warn_of_faults(job)
        for name in self.sources:
            missing = np.isnan(found[name]).sum()
            if missing:
                job.warn(f"{missing} point(s) lie outside {name} or on its NoData, and were left out.")
        return self.keywords(found)

    def keywords(self, columns: dict[str, Any]) -> dict[str, Any]:
        quantities = {name: x for name, x in columns.items() if name not in self.classes}
        return {"covariates": quantities, "class_rasters": {name: columns[name] for name in self.classes}}
