"""``ear:downscale``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qgis.core import QgsGeometry

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.arrays import Array
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from ...ear_plugin.geometry.globe import Projection
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.covariate_rasters import CovariateRasters, class_rasters, covariate_rasters
from ..inputs.pixel_size import read_pixel_size
from ..inputs.repeats import without_copies
from ..inputs.weight_raster import own_grid, read_weights, weight_band
from ..layers.reading.bands import Band
from ..layers.reading.grid import Grid
from ..layers.reading.masks import Mask, shapes_in
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import Features
from ..outputs import fits, surfaces
from ..outputs.flags import Sites, place_in
from ..reporting.answers import in_places, of_surface
from ..reporting.places import Places


class Downscale(Algorithm):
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
        "Use it to bring districts to tracts, catchments or a grid. The estimates within each "
        "polygon add up to "
        "its total, or have its mean, and totals are never negative.\n"
        "Say whether the value is a mean, such as a rate or a price, or a total, such as a head count. A "
        "population raster puts it where the people are."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Polygons", "The areas that have values.", compat.POLYGONS)
        yield p.field("FIELD", "Value", "The field to downscale. Polygons with an empty value are predicted.")
        yield p.choice(
            "QUANTITY",
            "The value is a",
            "A mean, such as a rate, a price or a depth; or a total, such as a head count. For a total, each "
            "cell of the raster holds its own amount.",
            catalogue.QUANTITIES,
        )
        yield p.layer(
            "TARGETS",
            "Target polygons",
            "Other boundaries, to estimate the value in.",
            compat.POLYGONS,
            optional=True,
        )
        yield p.raster(
            "WEIGHT_RASTER",
            "Weight raster",
            "What the value is a mean over, or is spread among, such as population. Without it, the "
            "area. NoData "
            "counts as none.",
            optional=True,
        )
        yield covariate_rasters()
        yield p.number(
            "PIXEL_SIZE",
            "Pixel size",
            "In the layer's units. By default, that of the weight raster, or a round size that suits "
            "the polygons.",
            least=0,
        )
        yield from p.advanced(
            fit_options.threshold(),
            class_rasters(),
            fit_options.transform(default="auto"),
            *fit_options.summary_parameters(),
            *fit_options.sampling_parameters(),
        )
        yield from surfaces.raster_outputs()
        yield from p.advanced(
            p.vector_output(
                "OUTPUT_TARGETS",
                "Estimates in the target polygons",
                "Made whenever there are targets.",
                usual=False,
            )
        )
        yield from fits.fit_outputs()

    def execute(self, job: Job) -> None:
        field = job.text("FIELD")
        job.require("OUTPUT_TARGETS", job.given("TARGETS"), "target polygons")
        targets = job.features("TARGETS", limit=limits.DOWNSCALING_TARGETS) if job.given("TARGETS") else None
        features = job.features(
            "INPUT", limit=limits.DOWNSCALED_POLYGONS, monitor=job.monitor.during(stages.READ_INPUT)
        )
        job.study(job.label("FIELD"), features.name)
        features = without_copies(job, features, are_totals=job.choice("QUANTITY") == "total")
        job.rows, crs, quantity = features.located_ids, features.crs, job.quantity
        for layer in (features, *([] if targets is None else [targets])):
            if not layer.has_polygons:
                raise InputError(f"{layer.name} has no polygons. For points, use Krige points.")
        values, shapes, projection = (
            features.numbers(field)[features.located],
            shapes_in(features, crs),
            projection_of(features),
        )
        others = None if targets is None else shapes_in(targets, crs)
        if projection.is_geographic:
            corners = Mask([part for shape in shapes for part in shape.asGeometryCollection()]).corners
            shapes, others = (
                _unwrapped(shapes, corners, projection),
                others and _unwrapped(others, corners, projection),
            )
        polygons = Mask(shapes)
        weight = weight_band(job)
        covariates = CovariateRasters.read(job)
        covariates.warn_of_faults(job)
        grid = _grid(job, polygons.corners, len(shapes), crs, weight)
        in_cells = (
            replace(quantity, unit=f"{quantity.unit} per cell".strip())
            if job.choice("QUANTITY") == "total"
            else quantity
        )
        rasters = surfaces.Surfaces(job, grid, precise=surfaces.needs_precision(values), quantity=in_cells)
        samplers = covariates.keywords(
            {name: partial(one.sample, crs=crs) for name, one in covariates.sources.items()}
        )
        found = ear_plugin.downscale(
            [bytes(shape.asWkb()) for shape in shapes],
            values,
            quantity=job.choice("QUANTITY"),
            targets=None if others is None else [bytes(shape.asWkb()) for shape in others],
            weight_raster=None if weight is None else read_weights(job, weight, polygons, crs),
            covariate_rasters=samplers["covariates"],
            class_rasters=samplers["class_rasters"],
            pixel_size=grid.transform[1],
            extent=(*grid.corners.min(axis=0), *grid.corners.max(axis=0)),
            geographic=projection.is_geographic,
            transform=job.choice("TRANSFORM"),
            outliers=job.choice("OUTLIERS"),
            settings=job.settings(stages.ANALYSE),
        )
        rasters.write(found.surface)
        if job.outputs.wants("OUTPUT_EXTRAPOLATION"):
            rasters.write_extrapolation(
                found.fit, covariates.on(grid, grid.whole), ~np.isnan(found.surface.mean)
            )
        findings = []
        if targets is not None and found.targets is not None:
            own = _own_values(targets, field)
            columns = surfaces.prediction_columns(job, found.targets, own)
            job.outputs.features(
                "OUTPUT_TARGETS",
                targets,
                columns,
                f"{quantity.name} in {targets.name}",
                job.monitor.during(stages.WRITE_LAYERS),
            )
            findings.append(partial(in_places, Places(job, targets), found.targets, columns))

        def answer() -> list[Section]:
            totals = _total_findings(job, found) if job.choice("QUANTITY") == "total" else []
            return of_surface(job, rasters.overview, others=[make() for make in findings], lead=totals)

        sites = Sites(partial(Places(job, features).name, with_id=True), place_in(features))
        fits.write_fit(job, found.fit, answer, sites)


def _total_findings(job: Job, found: Any) -> list[str]:
    """Keeps what was given apart from what was predicted for the polygons with no value."""
    added = found.added_total
    given = float(np.nansum(found.surface.mean)) - added
    text = [
        f"In the polygons that have a value, {job.quantity.name} adds up to {job.quantity.amount(given)}."
    ]
    if added:
        text.append(
            f"The map also holds {job.quantity.amount(added)} that was predicted for the polygons with no "
            "value. That amount is not in the data, and the figures below include it."
        )
    return [" ".join(text)]


def _own_values(targets: Features, field: str) -> Array | None:
    """They give only the residuals, so a field that holds no numbers is passed over."""
    with suppress(InputError):
        return targets.values(field)
    return None


def _unwrapped(shapes: list[Any], corners: Array, projection: Projection) -> list[Any]:
    """Where the ``corners`` straddle 180°, each part moves to the side that keeps the map whole."""
    turned = projection.unwrap(corners)
    if turned is corners:
        return shapes
    middle, found = (turned[:, 0].min() + turned[:, 0].max()) / 2, []
    for parts in (shape.asGeometryCollection() for shape in shapes):
        for part in parts:
            part.translate(360 * round((middle - part.boundingBox().center().x()) / 360), 0)
        found.append(QgsGeometry.collectGeometry(parts))
    return found


def _grid(job: Job, corners: Array, count: int, crs: Any, weight: Band | None) -> Grid:
    """On the weight raster's own cells, if it has such, and they are neither too few nor too many."""
    pixel = read_pixel_size(job, corners.min(axis=0), corners.max(axis=0), crs)
    own = None if weight is None else own_grid(weight, corners, crs)
    if own is not None and (
        math.isclose(pixel, own.transform[1]) if pixel else 20 * count <= np.prod(own.shape) <= 4e6
    ):
        corners, pixel = own.corners, own.transform[1]
    grid = Grid.covering(
        corners.min(axis=0),
        corners.max(axis=0),
        pixel,
        crs,
        cells=limits.usual_cells(count),
        most=limits.DOWNSCALED_CELLS.most,
    )
    job.say(grid.description)
    return grid
