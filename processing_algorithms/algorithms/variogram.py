"""``ear:variogram``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import read_cases
from ..inputs.graphs import UNITS
from ..layers.reading.projections import projection_of
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.writing import write_report


class Variogram(Algorithm):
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
        yield p.layer(
            "INPUT", "Points", "Polygons are placed at their centroids.", compat.POINTS, compat.POLYGONS
        )
        yield p.field("FIELD", "Value", "The field to study. Empty values are left out.")
        yield p.choice(
            "MODEL", "Model", "The curve to draw. The report lists them all.", catalogue.VARIOGRAMS, "best"
        )
        transform = fit_options.transform(optional=True)
        transform.setHelp(
            compat.tr("For skewed, positive values. Automatic makes the same choice as Krige points.")
        )
        yield transform
        yield p.number(
            "DIRECTIONS",
            "Directions",
            "4 adds a curve each for north, north-east, east and south-east.",
            1,
            least=1,
            most=12,
        )
        yield from p.advanced(
            p.number(
                "LAG_WIDTH", "Lag width", f"{UNITS} By default, a fifteenth of the maximum distance.", least=0
            ),
            p.number(
                "MAX_DISTANCE",
                "Maximum distance",
                f"{UNITS} By default, a third of the layer's diagonal.",
                least=0,
            ),
        )
        yield p.vector_output(
            "OUTPUT",
            "Variogram table",
            "A row per bin. Rows with no direction are for all directions.",
            compat.TABLES,
        )
        yield fits.report_output()
        yield from (
            p.result("NUGGET", "Nugget"),
            p.result("SILL", "Sill, nugget included"),
            p.result("PARTIAL_SILL", "Partial sill"),
            p.result("RANGE", "Range"),
        )

    def execute(self, job: Job) -> None:

        features, values, _ = read_cases(job)
        found = ear_plugin.fit_variogram(
            features.points,
            values,
            geographic=projection_of(features).is_geographic,
            lag_width=job.number("LAG_WIDTH"),
            max_distance=job.number("MAX_DISTANCE"),
            directions=job.get("Int", "DIRECTIONS"),
            transform=job.choice("TRANSFORM"),
            model=job.choice("MODEL"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        lags, curve = found.lags, found.curve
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
        method = (
            f"The method of moments was applied to {lags.points:,} points. The "
            f"{catalogue.VARIOGRAMS.label(curve.model)} model "
            "was fitted by least squares, with each bin weighted by its pairs over its squared distance."
        )
        write_report(job, found.sections, found.warnings, method)
