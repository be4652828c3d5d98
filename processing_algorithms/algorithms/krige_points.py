"""The tool Krige points, ``ear:krigepoints``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.errors import InputError
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter, mesh_size_parameter
from ..inputs.covariate_rasters import CovariateRasters, class_rasters_parameter, covariate_rasters_parameter
from ..inputs.families import family_options, family_parameters
from ..inputs.fields import covariates_parameter
from ..inputs.measurements import measurement_options, measurement_parameters, read_readings
from ..inputs.output_grid import OutputGrid, output_grid_parameters, targets_output
from ..inputs.study_area import study_area_parameter
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import Features
from ..outputs import fits
from ..outputs.cross_validation import checks_output, write_checks
from ..outputs.flags import SiteLookup
from ..outputs.kriged_maps import KrigedMaps
from ..outputs.mesh import mesh_output, write_mesh
from ..outputs.regions import joint_draw_outputs, joint_draw_parameters
from ..outputs.surfaces import raster_outputs

# With no pixel size, the grid has this many cells for each data point, within the two limits.
_CELLS_PER_POINT = 10
_FEWEST_DEFAULT_CELLS = 4e4
_MOST_DEFAULT_CELLS = 1e6


class KrigePointsAlgorithm(Algorithm):
    """Interpolates measurements at points, or along lines, by Bayesian kriging."""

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
        "Lines, such as contours, count by their vertices.\n"
        "Give land, faults or dams as barriers, and values will not leak across them. Longitude and "
        "latitude may span the globe."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT",
            "Points",
            "The measured places. Repeated places are fine. Lines count by their vertices.",
            compat.POINTS,
            compat.LINES,
        )
        yield parameters.field(
            "FIELD",
            "Value",
            "The field to interpolate. Empty values are left out. Limits and ranges are fine.",
        )
        yield study_area_parameter()
        yield fit_options.threshold_parameter()
        yield from family_parameters()
        yield covariate_rasters_parameter()
        yield barriers_parameter()
        yield from output_grid_parameters()
        yield from parameters.advanced(
            fit_options.transform_parameter(),
            class_rasters_parameter(),
            covariates_parameter(
                "Fields that help explain the value, which the target points must have too. No "
                "raster can then be made."
            ),
            *measurement_parameters(),
            parameters.choice(
                "MODEL",
                "Model",
                "EAR learns how smooth the surface is, and suits most data. Kernel convolution "
                "follows a pattern that turns, as along a winding valley. Barriers use the SPDE "
                "model by themselves.",
                catalogue.POINT_MODELS,
            ),
            parameters.choice(
                "TREND",
                "Trend",
                "A slope or a bowl across the whole map, beneath the local pattern.",
                catalogue.TRENDS,
            ),
            parameters.flag(
                "ANISOTROPY",
                "Allow a preferred direction",
                "Lets the pattern stretch one way, as along a valley.",
                default=True,
            ),
            fit_options.scales_parameter(),
            mesh_size_parameter(),
            fit_options.taper_parameter(),
            parameters.choice(
                "TAPER_SHAPE",
                "Shape of the taper",
                "Automatic takes the roughest that suits the model.",
                catalogue.TAPERS,
                optional=True,
            ),
            parameters.choice(
                "SAMPLER",
                "Sampler",
                "Gibbs is the far slower method of Yuan (2011), for comparison.",
                catalogue.SAMPLERS,
            ),
        )
        yield from joint_draw_parameters()
        yield from fit_options.fit_parameters(default_uncertainty="observation")
        yield from raster_outputs()
        yield from parameters.advanced(
            targets_output(),
            checks_output(),
            mesh_output(),
            parameters.raster_output(
                "OUTPUT_PRESENCE", "Probability of presence", "Needs a hurdle family.", by_default=False
            ),
            parameters.raster_output(
                "OUTPUT_ABUNDANCE", "Abundance where present", "Needs a hurdle family.", by_default=False
            ),
        )
        yield from joint_draw_outputs()
        yield from fits.fit_outputs()
        yield from fits.criteria_results()

    def execute(self, job: Job) -> None:
        features = _read_points(job)
        readings = read_readings(job, features)
        covariate_rasters = CovariateRasters.read(job)
        projection = projection_of(features)
        point_count = len(features.points)

        cell_count = float(
            np.clip(_CELLS_PER_POINT * point_count, _FEWEST_DEFAULT_CELLS, _MOST_DEFAULT_CELLS)
        )
        output = OutputGrid.around(job, features, projection, default_cells=cell_count)
        maps = KrigedMaps(job, output, covariate_rasters, readings.typical)
        has_mesh = job.is_given("BARRIERS") or job.choice("MODEL") == "spde"
        job.check_output_needs("OUTPUT_MESH", has_mesh, "barriers or the SPDE model")
        south_west, north_east = maps.corners
        barriers = BarrierLayer.read(
            job, features.crs, np.vstack([south_west, north_east, output.data_corners])
        )
        covariate_options = _covariate_options(job, features, covariate_rasters)

        run_stages = stages.for_points(point_count)
        kriging = ear_plugin.krige_points(
            features.points,
            readings,
            geographic=projection.is_geographic,
            barriers=barriers.shapes,
            mesh_size=job.optional_number("MESH_SIZE") or None,
            extent=(*south_west, *north_east),
            taper=job.optional_number("TAPER") or None,
            taper_shape=job.choice("TAPER_SHAPE"),
            trend=job.choice("TREND"),
            model=job.choice("MODEL"),
            anisotropy=job.flag("ANISOTROPY"),
            scales=job.choice("SCALES"),
            sampler=job.choice("SAMPLER"),
            settings=job.fit_settings(run_stages.fit),
            **family_options(job, features.values(job.text("EXPOSURE"))),
            **measurement_options(job, features),
            **covariate_options,
        )

        checked_fit = maps.write(kriging, barriers.land, job.monitor.during(run_stages.maps))
        write_mesh(job, kriging.mesh, features.crs, projection.is_geographic)
        write_checks(job, features, kriging.fit)
        measured_points = features.points[np.isfinite(readings.typical)]
        sites = SiteLookup.of_features(features, lambda index: f"feature {job.feature_ids[index]}")
        fits.write_fit(job, checked_fit, partial(maps.report_opening, measured_points), sites)


def _read_points(job: Job) -> Features:
    """Read INPUT, with each line taken as its vertices, and set the job's subject."""
    # Only the layer of checks copies the other fields.
    needed_fields = None
    if not job.outputs.wants("OUTPUT_CHECKS"):
        needed_fields = [job.text(key) for key in ("FIELD", "EXPOSURE", "QUALIFIER_FIELD", "GROUP_FIELD")]
        needed_fields += job.field_names("COVARIATES")
    monitor = job.monitor.during(stages.READ_INPUT)
    features = job.read_features("INPUT", only_fields=needed_fields, limit=limits.POINTS, monitor=monitor)
    features = features.by_vertex(limits.POINTS, job.monitor.silent())
    job.set_subject(job.field_label("FIELD"), features.name)
    job.feature_ids = features.located_ids
    return features


def _covariate_options(job: Job, features: Features, covariate_rasters: CovariateRasters) -> dict[str, Any]:
    """The covariates at the data, from both rasters and fields, as keyword arguments of the fit."""
    fields = job.field_names("COVARIATES")
    options = covariate_rasters.options_at_data(job, features.points, features.crs)
    options["covariates"].update(features.covariates(fields, features.located))
    shared_names = set(fields) & set(covariate_rasters.bands)
    if shared_names:
        raise InputError(f"A field and a raster are both named {min(shared_names)}. Rename one.")
    return options
