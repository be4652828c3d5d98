"""``ear:krigepoints``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin import catalogue
from ...ear_plugin.arrays import Array, slices
from ...ear_plugin.progress import Monitor
from .. import compat, fits, surfaces
from .. import parameters as p
from ..base import Algorithm
from ..canvas import Canvas, canvas_parameters, read_targets, targets_output
from ..families import family_options, family_parameters, outcome_columns
from ..job import Job
from ..layers.ground import Ground
from ..layers.numbers import looks_numeric
from ..layers.raster import by_name
from ..layers.styles import Style

if TYPE_CHECKING:
    from ...ear_plugin.models.predictions import Prediction


@dataclass(frozen=True, eq=False)
class _Places:
    """Takes points in the input's CRS to the model's plane and covariates."""

    job: Job
    crs: Any
    ground: Ground

    def covariates(self, points: Array) -> dict[str, Array]:
        sources = by_name(self.job.rasters["COVARIATE_RASTERS"])
        return {name: source.sample(points, self.crs) for name, source in sources.items()}

    def predict(self, kriging: Any, points: Array, monitor: Monitor) -> Prediction:
        return kriging.predict(
            self.ground.project(points),
            covariates=self.covariates(points),
            uncertainty=self.job.choice("UNCERTAINTY"),
            monitor=monitor,
        )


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
        yield from canvas_parameters()
        yield from p.extra(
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
        yield from fits.fit_parameters("observation")
        yield from surfaces.raster_outputs()
        yield from p.extra(
            targets_output(),
            p.raster_output(
                "OUTPUT_PRESENCE", "Probability of presence", "Needs the Hurdle Poisson family.", usual=False
            ),
            p.raster_output(
                "OUTPUT_ABUNDANCE", "Abundance where present", "Needs the Hurdle Poisson family.", usual=False
            ),
        )
        yield from fits.fit_outputs()
        yield from fits.criteria_results()

    def execute(self, job: Job) -> None:
        field = job.text("FIELD")
        features = job.features(
            "INPUT", only=[field, job.text("EXPOSURE")], monitor=job.monitor.span(0, 0.05)
        )
        job.subject, job.rows = f"{field} in {features.name}", features.located_ids
        values, places = (
            features.numbers(field)[features.located],
            _Places(job, features.crs, Ground.of(features)),
        )
        canvas = Canvas.around(job, features, places.ground, cells=float(np.clip(20 * len(values), 6e4, 1e6)))
        rasters = surfaces.Surfaces(job, canvas.grid, field, precise=surfaces.needs_precision(values))
        if job.choice("FAMILY") == "hurdle_poisson":
            rasters.add(
                "OUTPUT_PRESENCE",
                Style("probability", f"{field} presence"),
                lambda found: found.components["presence"],
            )
            rasters.add(
                "OUTPUT_ABUNDANCE",
                Style("mean", f"{field} abundance"),
                lambda found: found.components["abundance"],
            )
        if job.choice("FAMILY") != "gaussian" and job.choice("UNCERTAINTY") == "observation":
            job.say(
                "The SD and the limits describe one new observation. For those of the rate or probability, set the uncertainty to Underlying surface."
            )
        targets = read_targets(job, features.crs) if job.given("TARGETS") else None
        covariates = places.covariates(features.points)
        for name, column in covariates.items():
            if np.isnan(column).any():
                job.warn(
                    f"{np.isnan(column).sum()} point(s) lie outside {name} or on its NoData, and were left out."
                )
        kriging = ear_plugin.krige_points(
            places.ground.project(features.points),
            values,
            covariates=covariates,
            trend=job.choice("TREND"),
            model=job.choice("MODEL"),
            anisotropy=job.get("Boolean", "ANISOTROPY"),
            scales=job.choice("SCALES"),
            transform=job.choice("TRANSFORM"),
            sampler=job.choice("SAMPLER"),
            settings=job.settings(0.05, 0.6),
            **family_options(job, features.values(job.text("EXPOSURE"))),
        )
        negative = _map(job, kriging, places, canvas, rasters) if rasters.writers else 0
        if targets is not None:
            layer, points = targets
            prediction = places.predict(kriging, points, job.monitor.span(0.85, 0.9))
            known = field in layer.fields.names() and looks_numeric(layer.column(field))
            exposure = job.text("EXPOSURE")
            known = known and (not exposure or exposure in layer.fields.names())
            columns = outcome_columns(
                job, prediction, *((layer.values(field), layer.values(exposure)) if known else (None, None))
            )
            job.outputs.features(
                "OUTPUT_TARGETS", layer, columns, f"{field} at {layer.name}", job.monitor.span(0.9, 0.92)
            )
            negative += np.count_nonzero(prediction.mean < 0)
        from ...ear_plugin.models.checks import negative_warning

        fits.write_fit(job, kriging.fit.noting(negative_warning(np.nanmin(values), negative)))


def _map(job: Job, kriging: Any, places: _Places, canvas: Canvas, rasters: surfaces.Surfaces) -> int:
    """Predict a strip of rows at a time, and count the negative predictions."""
    height, width = canvas.grid.shape
    outside = empty = negative = 0
    for rows in slices(height, 2**21 // width):
        window = (rows, slice(0, width))
        where, points = canvas.cells(window)
        prediction = places.predict(
            kriging, points, job.monitor.span(0.6, 0.85).span(rows.start / height, rows.stop / height)
        )
        rasters.write(prediction, window, where)
        outside += np.count_nonzero(~where)
        empty += np.count_nonzero(np.isnan(prediction.mean))
        negative += np.count_nonzero(prediction.mean < 0)
    canvas.check_covered(height * width - outside)
    surfaces.count_unfilled(
        job, {"they lie outside the study area": outside, "a covariate has no value there": empty}
    )
    return negative
