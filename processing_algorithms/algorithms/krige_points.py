"""``ear:krigepoints``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, limits
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.output_grid import OutputGrid, output_grid_parameters, targets_output
from ..layers.local_plane import LocalPlane
from ..layers.raster import by_name
from ..outputs import fits, surfaces
from ..outputs.kriged_maps import KrigedMaps, Locator
from ..outputs.rates import family_options, family_parameters
from ..outputs.regions import joint_outputs, joint_parameters
from ..outputs.tiling import probes


class KrigePoints(Algorithm):
    key = "krigepoints"
    title = "Krige points"
    keywords = (
        "kriging,interpolate,interpolation,surface,samples,geostatistics,gaussian process,matern,bayesian"
    )
    guide = (
        "Interpolates measurements at points to a raster, with a map of its uncertainty.\n"
        "Use it for samples, gauges or stations. There is no variogram to fit: the range, smoothness, noise "
        "and any preferred direction are learned from the data, and their uncertainty is in the result.\n"
        "For skewed, positive values such as concentrations, choose the Log transform."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Points", "The measured places. Repeated places are fine.", compat.POINTS)
        yield p.field("FIELD", "Value", "The field to interpolate. Empty values are left out.")
        yield fits.transform()
        yield from family_parameters()
        yield surfaces.covariate_rasters()
        yield from output_grid_parameters()
        yield from p.advanced(
            p.choice(
                "MODEL",
                "Model",
                "EAR learns how smooth the surface is, and suits most data.",
                catalogue.POINT_MODELS,
            ),
            p.choice(
                "TREND",
                "Trend",
                "A slope or a bowl across the whole map, beneath the local pattern.",
                catalogue.TRENDS,
            ),
            p.flag(
                "ANISOTROPY",
                "Allow a preferred direction",
                "Lets the pattern stretch one way, as along a valley.",
                True,
            ),
            surfaces.scales(),
            p.choice(
                "SAMPLER",
                "Sampler",
                "Gibbs is the far slower method of Yuan (2011), for comparison.",
                catalogue.SAMPLERS,
            ),
        )
        yield from joint_parameters()
        yield from fits.fit_parameters("observation")
        yield from surfaces.raster_outputs()
        yield from p.advanced(
            targets_output(),
            p.raster_output(
                "OUTPUT_PRESENCE", "Probability of presence", "Needs a hurdle family.", usual=False
            ),
            p.raster_output(
                "OUTPUT_ABUNDANCE", "Abundance where present", "Needs a hurdle family.", usual=False
            ),
        )
        yield from joint_outputs()
        yield from fits.fit_outputs()
        yield from fits.criteria_results()

    def execute(self, job: Job) -> None:
        from ...ear_plugin.rasters.screening import raster_warnings

        field, exposure = job.text("FIELD"), job.text("EXPOSURE")
        features = job.features(
            "INPUT", only=[field, exposure], limit=limits.POINTS, monitor=job.monitor.span(0, 0.05)
        )
        job.subject, job.rows = f"{field} in {features.name}", features.located_ids
        values = features.numbers(field)[features.located]
        locator = Locator(job, features.crs, LocalPlane.of(features))
        output = OutputGrid.around(
            job, features, locator.plane, cells=float(np.clip(10 * len(values), 4e4, 1e6))
        )
        maps = KrigedMaps(job, locator, output, field, surfaces.needs_precision(values))
        covariates = locator.covariates(features.points)
        for name, raster in by_name(job.rasters["COVARIATE_RASTERS"]).items():
            for warning in raster_warnings(probes(raster), f"The covariate {name}"):
                job.warn(warning)
        for name, column in covariates.items():
            if np.isnan(column).any():
                job.warn(
                    f"{np.isnan(column).sum()} point(s) lie outside {name} or on its NoData, and "
                    "were left out."
                )
        kriging = ear_plugin.krige_points(
            locator.plane.project(features.points),
            values,
            covariates=covariates,
            trend=job.choice("TREND"),
            model=job.choice("MODEL"),
            anisotropy=job.get("Boolean", "ANISOTROPY"),
            scales=job.choice("SCALES"),
            transform=job.choice("TRANSFORM"),
            sampler=job.choice("SAMPLER"),
            settings=job.settings(0.05, 0.6),
            **family_options(job, features.values(exposure)),
        )
        negative = maps.write(kriging, job.monitor.span(0.6, 0.96))
        fits.write_fit(job, kriging.fit.noting_negative(negative))
