"""``ear:krigepoints``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.errors import InputError
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter, mesh_output, mesh_size, write_mesh
from ..inputs.covariate_rasters import CovariateRasters, class_rasters, covariate_rasters
from ..inputs.fields import covariate_fields
from ..inputs.measurements import (
    checks_output,
    measurement_options,
    measurement_parameters,
    read_readings,
    taper,
    write_checks,
)
from ..inputs.output_grid import OutputGrid, output_grid_parameters, targets_output
from ..layers.reading.projections import projection_of
from ..outputs import fits, surfaces
from ..outputs.flags import Sites, place_in
from ..outputs.kriged_maps import KrigedMaps, Locator
from ..outputs.rates import family_options, family_parameters
from ..outputs.regions import joint_outputs, joint_parameters


class KrigePoints(Algorithm):
    key = "krigepoints"
    title = "Krige points"
    keywords = (
        "kriging,interpolate,interpolation,surface,samples,geostatistics,gaussian process,matern,bayesian"
    )
    page = "kriging"
    method = "interpolated by kriging"
    guide = (
        "Interpolates measurements at points to a raster, with a map of its uncertainty.\n"
        "Use it for samples, gauges or stations. There is no variogram to fit: the range, smoothness, noise "
        "and any preferred direction are learned from the data, and their uncertainty is in the result.\n"
        "Outliers are flagged and kept from distorting the map, and limits such as <0.5 are understood. "
        "Lines, such as contours, "
        "count by their vertices.\n"
        "Give land, faults or dams as barriers, and values will not leak across them. Longitude and latitude "
        "may span the globe."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer(
            "INPUT",
            "Points",
            "The measured places. Repeated places are fine. Lines count by their vertices.",
            compat.POINTS,
            compat.LINES,
        )
        yield p.field(
            "FIELD",
            "Value",
            "The field to interpolate. Empty values are left out. Limits and ranges are fine.",
        )
        yield surfaces.mask()
        yield fit_options.threshold()
        yield from family_parameters()
        yield covariate_rasters()
        yield barriers_parameter()
        yield from output_grid_parameters()
        yield from p.advanced(
            fit_options.transform(),
            class_rasters(),
            covariate_fields(
                "Fields that help explain the value, which the target points must have too. No "
                "raster can then be made."
            ),
            *measurement_parameters(),
            p.choice(
                "MODEL",
                "Model",
                "EAR learns how smooth the surface is, and suits most data. Kernel convolution "
                "follows a pattern that turns, as along a winding valley. Barriers use the SPDE "
                "model by themselves.",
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
            mesh_size(),
            taper(),
            p.choice(
                "TAPER_SHAPE",
                "Shape of the taper",
                "Automatic takes the roughest that suits the model.",
                catalogue.TAPERS,
                optional=True,
            ),
            p.choice(
                "SAMPLER",
                "Sampler",
                "Gibbs is the far slower method of Yuan (2011), for comparison.",
                catalogue.SAMPLERS,
            ),
        )
        yield from joint_parameters()
        yield from fit_options.fit_parameters("observation")
        yield from surfaces.raster_outputs()
        yield from p.advanced(
            targets_output(),
            checks_output(),
            mesh_output(),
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
        field, exposure, fields = job.text("FIELD"), job.text("EXPOSURE"), job.fields("COVARIATES")
        needed = [field, exposure, job.text("QUALIFIER_FIELD"), job.text("GROUP_FIELD"), *fields]
        features = job.features(
            "INPUT",
            only=None if job.outputs.wants("OUTPUT_CHECKS") else needed,
            limit=limits.POINTS,
            monitor=job.monitor.during(stages.READ_INPUT),
        ).by_vertex(limits.POINTS, job.monitor.silent())
        job.study(job.label("FIELD"), features.name)
        job.rows = features.located_ids
        values, rasters = read_readings(job, features), CovariateRasters.read(job)
        locator = Locator(job, features.crs, rasters)
        projection = projection_of(features)
        output = OutputGrid.around(
            job, features, projection, cells=float(np.clip(10 * len(features.points), 4e4, 1e6))
        )
        maps = KrigedMaps(job, locator, output, field, values.typical)
        job.require(
            "OUTPUT_MESH",
            job.given("BARRIERS") or job.choice("MODEL") == "spde",
            "barriers or the SPDE model",
        )
        corners = maps.corners
        barriers = BarrierLayer.read(job, features.crs, np.vstack([corners, output.data_corners]))
        explaining = rasters.at_the_data(job, features.points, features.crs)
        explaining["covariates"].update(features.covariates(fields, features.located))
        twice = set(fields) & set(rasters.sources)
        if twice:
            raise InputError(f"A field and a raster are both named {min(twice)}. Rename one.")
        parts = stages.for_points(len(features.points))
        kriging = ear_plugin.krige_points(
            features.points,
            values,
            geographic=projection.is_geographic,
            barriers=barriers.shapes,
            mesh_size=job.number("MESH_SIZE") or None,
            extent=(*corners[0], *corners[1]),
            taper=job.number("TAPER") or None,
            taper_shape=job.choice("TAPER_SHAPE"),
            trend=job.choice("TREND"),
            model=job.choice("MODEL"),
            anisotropy=job.get("Boolean", "ANISOTROPY"),
            scales=job.choice("SCALES"),
            sampler=job.choice("SAMPLER"),
            settings=job.settings(parts.fit),
            **family_options(job, features.values(exposure)),
            **measurement_options(job, features),
            **explaining,
        )
        fit = maps.write(kriging, barriers.land, job.monitor.during(parts.maps))
        write_mesh(job, kriging.mesh, features.crs, projection.is_geographic)
        write_checks(job, features, kriging.fit)
        fits.write_fit(
            job,
            fit,
            partial(maps.answer, features.points[np.isfinite(values.typical)]),
            Sites(lambda index: f"feature {job.rows[index]}", place_in(features)),
        )
