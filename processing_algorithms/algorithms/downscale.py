"""The tool Downscale polygons, ``ear:downscale``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qgis.core import QgsGeometry

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from ...ear_plugin.geometry.globe import Projection
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.covariate_rasters import CovariateRasters, class_rasters_parameter, covariate_rasters_parameter
from ..inputs.pixel_size import read_pixel_size
from ..inputs.repeats import without_copies
from ..inputs.weight_raster import native_grid, read_weights, weight_band
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from ..layers.reading.masks import PolygonMask, shapes_in
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import Features
from ..layers.writing.tables import Column
from ..outputs import fits
from ..outputs.flags import SiteLookup
from ..outputs.surfaces import PredictionRasters, needs_double_precision, prediction_columns, raster_outputs
from ..reporting.answers import places_section, surface_opening
from ..reporting.places import NamedPlaces

if TYPE_CHECKING:
    from ...ear_plugin import Prediction

# With no pixel size, the weight raster's own cells are used if their number lies between these limits.
_FEWEST_CELLS_PER_POLYGON = 20
_MOST_NATIVE_CELLS = 4e6


class DownscaleAlgorithm(Algorithm):
    """Takes means or totals on polygons to a raster and to other polygons, by area-to-point kriging."""

    key = "downscale"
    title = "Downscale polygons"
    keywords = (
        "downscale,disaggregate,areal interpolation,area weighting,dasymetric,change of support,reaggregate,"
        "pycnophylactic,area-to-point,boundaries,census"
    )
    page = "downscaling"
    method = "downscaled by area-to-point kriging"
    guide = (
        "Takes values on polygons to a raster, and to other polygons, with their uncertainty.\n"
        "Use it to bring districts to tracts, catchments or a grid. The estimates within each polygon add "
        "up to its total, or have its mean, and totals are never negative.\n"
        "Say whether the value is a mean, such as a rate or a price, or a total, such as a head count. A "
        "population raster puts it where the people are."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer("INPUT", "Polygons", "The areas that have values.", compat.POLYGONS)
        yield parameters.field(
            "FIELD", "Value", "The field to downscale. Polygons with an empty value are predicted."
        )
        yield parameters.choice(
            "QUANTITY",
            "The value is a",
            "A mean, such as a rate, a price or a depth; or a total, such as a head count. For a total, each "
            "cell of the raster holds its own amount.",
            catalogue.QUANTITIES,
        )
        yield parameters.layer(
            "TARGETS",
            "Target polygons",
            "Other boundaries, to estimate the value in.",
            compat.POLYGONS,
            optional=True,
        )
        yield parameters.raster(
            "WEIGHT_RASTER",
            "Weight raster",
            "What the value is a mean over, or is spread among, such as population. Without it, the area. "
            "NoData counts as none.",
            optional=True,
        )
        yield covariate_rasters_parameter()
        yield parameters.number(
            "PIXEL_SIZE",
            "Pixel size",
            "In the layer's units. By default, that of the weight raster, or a round size that suits "
            "the polygons.",
            minimum=0,
        )
        yield from parameters.advanced(
            fit_options.threshold_parameter(),
            class_rasters_parameter(),
            fit_options.transform_parameter(default="auto"),
            *fit_options.summary_parameters(),
            *fit_options.inference_parameters(),
        )
        yield from raster_outputs()
        yield from parameters.advanced(
            parameters.vector_output(
                "OUTPUT_TARGETS",
                "Estimates in the target polygons",
                "Made whenever there are targets.",
                by_default=False,
            )
        )
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        is_total = job.choice("QUANTITY") == "total"
        features, targets = _read_polygons(job, is_total)
        crs = features.crs
        values = features.numbers(job.text("FIELD"))[features.located]
        shapes = shapes_in(features, crs)
        projection = projection_of(features)
        target_shapes = [] if targets is None else shapes_in(targets, crs)
        if projection.is_geographic:
            shapes, target_shapes = _joined_across_180(shapes, target_shapes, projection)
        polygons = PolygonMask(shapes)

        weights = weight_band(job)
        covariates = CovariateRasters.read(job)
        covariates.warn_of_faults(job)
        # The core chooses where to sample the covariates, so it is given a function for each.
        samplers = {name: partial(band.sample, crs=crs) for name, band in covariates.bands.items()}
        covariate_options = covariates.as_options(samplers)

        grid = _output_grid(job, polygons.corners, len(shapes), crs, weights)
        cell_quantity = job.quantity
        if is_total:
            cell_quantity = replace(job.quantity, unit=f"{job.quantity.unit} per cell".strip())
        rasters = PredictionRasters(job, grid, precise=needs_double_precision(values), quantity=cell_quantity)

        result = ear_plugin.downscale(
            [bytes(shape.asWkb()) for shape in shapes],
            values,
            quantity=job.choice("QUANTITY"),
            targets=None if targets is None else [bytes(shape.asWkb()) for shape in target_shapes],
            weight_raster=None if weights is None else read_weights(job, weights, polygons, crs),
            covariate_rasters=covariate_options["covariates"],
            class_rasters=covariate_options["class_rasters"],
            pixel_size=grid.transform[1],
            extent=(*grid.corners.min(axis=0), *grid.corners.max(axis=0)),
            geographic=projection.is_geographic,
            transform=job.choice("TRANSFORM"),
            outliers=job.choice("OUTLIERS"),
            settings=job.fit_settings(stages.ANALYSE),
        )

        rasters.write(result.surface)
        if job.outputs.wants("OUTPUT_EXTRAPOLATION"):
            has_result = ~np.isnan(result.surface.mean)
            rasters.write_extrapolation(result.fit, covariates.on_grid(grid, grid.whole), has_result)
        section_makers = []
        if targets is not None and result.targets is not None:
            columns = _write_targets(job, targets, result.targets)
            section_makers.append(partial(places_section, NamedPlaces(job, targets), result.targets, columns))

        def make_opening() -> list[Section]:
            totals = [_total_finding(job, result.surface, result.added_total)] if is_total else []
            place_sections = [make_section() for make_section in section_makers]
            return surface_opening(
                job, rasters.overview, place_sections=place_sections, first_findings=totals
            )

        sites = SiteLookup.of_features(features, partial(NamedPlaces(job, features).name, with_id=True))
        fits.write_fit(job, result.fit, make_opening, sites)


def _read_polygons(job: Job, is_total: bool) -> tuple[Features, Features | None]:
    """Read the polygons that have the values, and any target polygons, and set the job's subject."""
    job.check_output_needs("OUTPUT_TARGETS", job.is_given("TARGETS"), "target polygons")
    targets = None
    if job.is_given("TARGETS"):
        targets = job.read_features("TARGETS", limit=limits.DOWNSCALING_TARGETS)
    monitor = job.monitor.during(stages.READ_INPUT)
    features = job.read_features("INPUT", limit=limits.DOWNSCALED_POLYGONS, monitor=monitor)
    job.set_subject(job.field_label("FIELD"), features.name)
    features = without_copies(job, features, are_totals=is_total)
    job.feature_ids = features.located_ids
    for layer in (features, targets):
        if layer is not None and not layer.has_polygons:
            raise InputError(f"{layer.name} has no polygons. For points, use Krige points.")
    return features, targets


def _joined_across_180(
    shapes: list[Any], target_shapes: list[Any], projection: Projection
) -> tuple[list[Any], list[Any]]:
    """Move the parts of both layers so that a map which straddles 180° of longitude is in one piece."""
    corners = PolygonMask([part for shape in shapes for part in shape.asGeometryCollection()]).corners
    unwrapped_corners = projection.unwrap(corners)
    if unwrapped_corners is corners:
        return shapes, target_shapes
    longitudes = unwrapped_corners[:, 0]
    middle = (longitudes.min() + longitudes.max()) / 2
    moved_shapes = [_moved_near(shape, middle) for shape in shapes]
    moved_targets = [_moved_near(shape, middle) for shape in target_shapes]
    return moved_shapes, moved_targets


def _moved_near(shape: Any, longitude: float) -> Any:
    """A geometry with each of its parts moved by whole turns to within 180° of a ``longitude``."""
    parts = shape.asGeometryCollection()
    for part in parts:
        turns = round((longitude - part.boundingBox().center().x()) / 360)
        part.translate(360 * turns, 0)
    return QgsGeometry.collectGeometry(parts)


def _output_grid(job: Job, corners: Array, polygon_count: int, crs: Any, weights: Band | None) -> Grid:
    """The grid over the polygons' ``corners``. It has the weight raster's own cells where those will do."""
    pixel_size = read_pixel_size(job, corners.min(axis=0), corners.max(axis=0), crs)
    weight_grid = None if weights is None else native_grid(weights, corners, crs)
    if weight_grid is not None:
        weight_pixel_size = weight_grid.transform[1]
        if pixel_size:
            is_suitable = math.isclose(pixel_size, weight_pixel_size)
        else:
            cell_count = weight_grid.shape[0] * weight_grid.shape[1]
            is_suitable = _FEWEST_CELLS_PER_POLYGON * polygon_count <= cell_count <= _MOST_NATIVE_CELLS
        if is_suitable:
            corners = weight_grid.corners
            pixel_size = weight_pixel_size
    grid = Grid.covering(
        corners.min(axis=0),
        corners.max(axis=0),
        pixel_size,
        crs,
        cells=limits.usual_cells(polygon_count),
        most=limits.DOWNSCALED_CELLS.most,
    )
    job.say(grid.description)
    return grid


def _write_targets(job: Job, targets: Features, prediction: Prediction) -> list[Column]:
    """Write OUTPUT_TARGETS, and return its new columns."""
    observed = None
    # The targets' own values give only the residuals, so an absent or non-numeric field is passed over.
    with suppress(InputError):
        observed = targets.values(job.text("FIELD"))
    columns = prediction_columns(job, prediction, observed)
    layer_name = f"{job.quantity.name} in {targets.name}"
    job.outputs.features(
        "OUTPUT_TARGETS", targets, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS)
    )
    return columns


def _total_finding(job: Job, surface: Prediction, predicted_total: float) -> str:
    """A paragraph on the map's total, apart from the amount predicted for the polygons with no value."""
    quantity = job.quantity
    observed_total = float(np.nansum(surface.mean)) - predicted_total
    text = f"In the polygons that have a value, {quantity.name} adds up to {quantity.amount(observed_total)}."
    if predicted_total:
        text += (
            f" The map also holds {quantity.amount(predicted_total)} that was predicted for the polygons "
            "with no value. That amount is not in the data, and the figures below include it."
        )
    return text
