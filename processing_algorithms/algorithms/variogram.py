"""The tool Variogram, ``ear:variogram``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, stages
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import read_sample_to_test
from ..inputs.graphs import DISTANCE_UNITS_HELP
from ..layers.reading.projections import projection_of
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.writing import report_analysis


class VariogramAlgorithm(Algorithm):
    """Computes the empirical semivariogram, and fits the classical models to it."""

    key = "variogram"
    title = "Variogram"
    section = "explore"
    keywords = "variogram,semivariogram,range,sill,nugget,anisotropy,directional,geostatistics"
    method = "summarised by their semivariogram"
    guide = (
        "Shows how the difference between two values grows with their distance, and fits the "
        "classical models.\n"
        "Use it to see the range, the noise and any preferred direction. Krige points does not need it."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Points", "Polygons are placed at their centroids.", compat.POINTS, compat.POLYGONS
        )
        yield parameters.field("FIELD", "Value", "The field to study. Empty values are left out.")
        yield parameters.choice(
            "MODEL",
            "Model",
            "The curve to draw. The report lists them all.",
            catalogue.VARIOGRAMS,
            default="best",
        )
        transform = fit_options.transform_parameter(optional=True)
        transform.setHelp(
            compat.tr("For skewed, positive values. Automatic makes the same choice as Krige points.")
        )
        yield transform
        yield parameters.number(
            "DIRECTIONS",
            "Directions",
            "4 adds a curve each for north, north-east, east and south-east.",
            default=1,
            minimum=1,
            maximum=12,
        )
        yield from parameters.advanced(
            parameters.number(
                "LAG_WIDTH",
                "Lag width",
                f"{DISTANCE_UNITS_HELP} By default, a fifteenth of the maximum distance.",
                minimum=0,
            ),
            parameters.number(
                "MAX_DISTANCE",
                "Maximum distance",
                f"{DISTANCE_UNITS_HELP} By default, a third of the layer's diagonal.",
                minimum=0,
            ),
        )
        yield parameters.vector_output(
            "OUTPUT",
            "Variogram table",
            "A row per bin. Rows with no direction are for all directions.",
            compat.TABLES,
        )
        yield fits.report_output()
        yield parameters.number_result("NUGGET", "Nugget")
        yield parameters.number_result("SILL", "Sill, nugget included")
        yield parameters.number_result("PARTIAL_SILL", "Partial sill")
        yield parameters.number_result("RANGE", "Range")

    def execute(self, job: Job) -> None:
        sample = read_sample_to_test(job)
        variogram = ear_plugin.fit_variogram(
            sample.features.points,
            sample.values,
            geographic=projection_of(sample.features).is_geographic,
            lag_width=job.optional_number("LAG_WIDTH"),
            max_distance=job.optional_number("MAX_DISTANCE"),
            directions=job.integer("DIRECTIONS"),
            transform=job.choice("TRANSFORM"),
            model=job.choice("MODEL"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        lags = variogram.lags
        curve = variogram.curve
        columns = [
            Column("distance", lags.distance, alias="Distance"),
            Column("pairs", lags.pairs, "int", alias="Pairs"),
            Column("gamma", lags.gamma, alias="Semivariance"),
            Column("direction", lags.direction, alias="Direction"),
        ]
        job.outputs.table("OUTPUT", columns, f"{job.quantity.name} variogram")
        job.outputs.results.update(
            NUGGET=curve.nugget, SILL=curve.sill, PARTIAL_SILL=curve.partial_sill, RANGE=curve.range
        )
        methods = (
            f"The method of moments was applied to {lags.points:,} points. The "
            f"{catalogue.VARIOGRAMS.label(curve.model)} model was fitted by least squares, with each bin "
            "weighted by its pairs over its squared distance."
        )
        report_analysis(job, variogram.sections, variogram.warnings, methods)
