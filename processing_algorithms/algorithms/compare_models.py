"""``ear:comparemodels``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from ...ear_plugin import catalogue, limits
from .. import compat, fits
from .. import parameters as p
from ..base import Algorithm
from ..cases import covariate_fields, read_field
from ..job import Job
from ..layers.ground import Ground
from ..layers.tables import Column
from ..layers.vector import has_polygons
from ..neighbours import build_graph, neighbour_parameters


class CompareModels(Algorithm):
    key = "comparemodels"
    title = "Compare models"
    section = "explore"
    keywords = "cross-validation,validate,compare,accuracy,rmse,crps,idw,calibration,blocks"
    guide = (
        "Hides part of the data in turn, and scores how well each model predicts it.\n"
        "The baseline is inverse distance weighting for points, and a model with no spatial part "
        "for polygons. "
        "The report says whether the differences matter. Each model is fitted once per fold, so this "
        "takes a while."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Points or areas", "The measured places.", compat.POINTS, compat.POLYGONS)
        yield p.field("FIELD", "Value", "The field to predict. Empty values are left out.")
        yield p.choice(
            "MODELS", "Models", "By default, three that suit the layer.", catalogue.ALL_MODELS, many=True
        )
        yield p.number("FOLDS", "Folds", "Into how many parts the data are split.", 5, least=2)
        yield p.flag(
            "SPATIAL_BLOCKS",
            "Hide whole blocks",
            "Tests prediction far from any data, not just between samples.",
            False,
        )
        yield from p.advanced(
            covariate_fields(), fits.transform(), *neighbour_parameters(), *fits.sampling_parameters()
        )
        yield p.vector_output(
            "OUTPUT",
            "Scores",
            "A row per model. Coverage is the share of values within the 95% intervals.",
            compat.TABLES,
        )
        yield fits.report_output()
        yield from fits.convergence_results()

    def execute(self, job: Job) -> None:
        from ...ear_plugin.models.comparison import compare_models

        source = job.get("Source", "INPUT")
        limit = limits.AREAS if source is not None and has_polygons(source) else limits.POINTS
        features, values, covariates = read_field(job, limit)
        found = compare_models(
            values,
            Ground.of(features).project(features.points),
            cache(lambda: build_graph(job, features, job.monitor.silent())),
            are_areas=features.has_polygons,
            models=job.choices("MODELS"),
            covariates=covariates,
            folds=job.get("Int", "FOLDS"),
            spatial_blocks=job.get("Boolean", "SPATIAL_BLOCKS"),
            transform=job.choice("TRANSFORM"),
            settings=job.settings(0.03, 0.95),
        )
        for warning in found.warnings:
            job.warn(warning)
        columns = [
            Column(key, [getattr(scores, key) for scores in found.scores.values()])
            for key in ("rmse", "mae", "crps", "coverage")
        ]
        job.outputs.table(
            "OUTPUT",
            [Column("model", list(found.scores), "text"), *columns],
            f"{job.text('FIELD')} model scores",
        )
        fits.write_convergence(job, found.fits)
        fits.write_report(job, found.sections)
