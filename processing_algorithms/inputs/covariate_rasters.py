"""The rasters that help explain the values: quantities, and maps of classes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ear_plugin.arrays import Array, Window
from ..framework import parameters
from ..framework.job import Job
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from .bands import covariate_bands


def covariate_rasters_parameter() -> Any:
    """Declare COVARIATE_RASTERS."""
    return parameters.rasters(
        "COVARIATE_RASTERS",
        "Covariate rasters",
        "Rasters that help explain the values, such as elevation. Each band is a covariate. Any grid or "
        "CRS will do.",
    )


def class_rasters_parameter() -> Any:
    """Declare CLASS_RASTERS, the categorical covariates."""
    return parameters.rasters(
        "CLASS_RASTERS",
        "Class rasters",
        "Covariate rasters whose values are codes, such as land use. Each class gets its own level.",
    )


@dataclass(frozen=True, eq=False)
class CovariateRasters:
    """The covariates that come from rasters, which can be sampled at points or on any grid."""

    bands: dict[str, Band]
    """The band of each covariate, by its name."""
    class_names: list[str]
    """The names of the covariates that are categorical."""

    @classmethod
    def read(cls, job: Job) -> CovariateRasters:
        """Take the bands of COVARIATE_RASTERS and CLASS_RASTERS, and give each covariate a name."""
        from ...ear_plugin.domains.rasters.screening import holds_classes

        class_rasters = job.rasters["CLASS_RASTERS"]
        # A raster that is ticked in both lists counts once, as classes.
        class_addresses = {raster.address for raster in class_rasters}
        other_rasters = [
            raster for raster in job.rasters["COVARIATE_RASTERS"] if raster.address not in class_addresses
        ]
        bands: dict[str, Band] = {}
        class_names = []
        for number, raster in enumerate(other_rasters + class_rasters, 1):
            raster_name = f"{raster.name} ({number})" if raster.name in bands else raster.name
            for name, band in covariate_bands(job, raster, raster_name).items():
                bands[name] = band
                if raster in class_rasters:
                    class_names.append(name)
                elif band.has_classes and holds_classes(band.probes()):
                    job.say(
                        f"{name} has a colour table or category names, so its values were taken as classes."
                    )
                    class_names.append(name)
        return cls(bands, class_names)

    def at_points(self, points: Array, crs: Any) -> dict[str, Array]:
        """Each covariate in the cells under some ``points`` in ``crs``. It is NaN off its raster."""
        return {name: band.sample(points, crs) for name, band in self.bands.items()}

    def on_grid(self, grid: Grid, window: Window) -> dict[str, Array]:
        """Each covariate in a ``window`` of a ``grid``, which need not be its raster's own."""
        return {name: band.aligned(grid, window) for name, band in self.bands.items()}

    def warn_of_faults(self, job: Job) -> None:
        """Warn of any numeric covariate whose raster does not look like a map of a quantity."""
        from ...ear_plugin.domains.rasters.screening import raster_warnings

        for name, band in self.bands.items():
            if name not in self.class_names:
                for warning in raster_warnings(band.probes(), f"The covariate {name}"):
                    job.warn(warning)

    def options_at_data(self, job: Job, points: Array, crs: Any) -> dict[str, Any]:
        """Sample the covariates at the measured ``points``, and return them as keyword arguments of a fit.

        This also warns of faults in the rasters, and of points that they do not cover.
        """
        covariates = self.at_points(points, crs)
        self.warn_of_faults(job)
        for name, values in covariates.items():
            missing_count = np.isnan(values).sum()
            if missing_count:
                job.warn(f"{missing_count} point(s) lie outside {name} or on its NoData, and were left out.")
        return self.as_options(covariates)

    def as_options(self, covariates: dict[str, Any]) -> dict[str, Any]:
        """Sort the ``covariates`` into a fit's keyword arguments for numeric and for categorical ones."""
        numeric = {name: values for name, values in covariates.items() if name not in self.class_names}
        categorical = {name: covariates[name] for name in self.class_names}
        return {"covariates": numeric, "class_rasters": categorical}
