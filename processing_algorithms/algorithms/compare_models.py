"""The tool Compare models, ``ear:comparemodels``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter
from ..inputs.families import family_options, family_parameters
from ..inputs.fields import covariates_parameter, read_sample
from ..inputs.graphs import build_graph, neighbour_parameters
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import has_polygons
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.writing import report_analysis

_SCORE_HEADINGS = {"rmse": "RMSE", "mae": "MAE", "crps": "CRPS", "coverage": "95% coverage"}
"""The attributes of a model's scores that the table shows, and their headings."""


class CompareModelsAlgorithm(Algorithm):
    """Scores several models of the same data by k-fold cross-validation."""

    key = "comparemodels"
    title = "Compare models"
    section = "explore"
    keywords = "cross-validation,validate,compare,accuracy,rmse,crps,idw,calibration,blocks"
    method = "predicted by each model in cross-validation"
    guide = (
        "Hides part of the data in turn, and scores how well each model predicts it.\n"
        "The baseline is inverse distance weighting for points, and a model with no spatial part for "
        "polygons. The report says whether the differences matter. Each model is fitted once per fold, so "
        "this takes a while."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Points or areas", "The measured places.", compat.POINTS, compat.POLYGONS
        )
        yield parameters.field("FIELD", "Value", "The field to predict. Empty values are left out.")
        yield parameters.choice(
            "MODELS",
            "Models",
            "By default, three that suit the layer.",
            catalogue.COMPARED_MODELS,
            multiple=True,
        )
        yield from family_parameters(optional=True)
        yield parameters.number(
            "FOLDS", "Folds", "Into how many parts the data are split.", default=5, minimum=2
        )
        yield parameters.flag(
            "SPATIAL_BLOCKS",
            "Hide whole blocks",
            "Tests prediction far from any data, not just between samples.",
            default=False,
        )
        yield from parameters.advanced(
            covariates_parameter(),
            fit_options.transform_parameter(),
            barriers_parameter(),
            fit_options.taper_parameter(),
            *neighbour_parameters(),
            *fit_options.inference_parameters(),
        )
        yield parameters.vector_output(
            "OUTPUT",
            "Scores",
            "A row per model. Coverage is the share of values within the 95% intervals.",
            compat.TABLES,
        )
        yield fits.report_output()
        yield from fits.convergence_results()

    def execute(self, job: Job) -> None:
        source = job.value_as("Source", "INPUT")
        limit = limits.AREAS if source is not None and has_polygons(source) else limits.POINTS
        features, values, covariates = read_sample(job, limit)
        projection = projection_of(features)

        # A model of areas needs neighbours even if the data are points.
        models = job.choices("MODELS")
        point_models = (*catalogue.POINT_MODELS.entries, "tapered")
        has_area_model = any(model not in point_models for model in models)
        graph = None
        if features.has_polygons or has_area_model:
            graph = build_graph(job, features, job.monitor.silent())

        exposure = features.values(job.text("EXPOSURE"))
        barriers = BarrierLayer.read(job, features.crs, features.points)
        comparison = ear_plugin.compare_models(
            features.points,
            values,
            geographic=projection.is_geographic,
            graph=graph,
            are_areas=features.has_polygons,
            models=models,
            covariates=covariates,
            folds=job.integer("FOLDS"),
            spatial_blocks=job.flag("SPATIAL_BLOCKS"),
            transform=job.choice("TRANSFORM"),
            outliers=job.choice("OUTLIERS"),
            barriers=barriers.shapes,
            taper=job.optional_number("TAPER") or None,
            settings=job.fit_settings(stages.ANALYSE),
            **family_options(job, exposure),
        )
        _write_score_table(job, comparison.scores)
        fits.write_convergence(job, comparison.fits)
        report_analysis(job, comparison.sections, comparison.warnings, _methods(job))


def _write_score_table(job: Job, scores_by_model: dict[str, Any]) -> None:
    """Write OUTPUT, with a row for each model."""
    columns = [Column("model", list(scores_by_model), "text", alias="Model")]
    for attribute, heading in _SCORE_HEADINGS.items():
        values = [getattr(scores, attribute) for scores in scores_by_model.values()]
        columns.append(Column(attribute, values, alias=heading))
    job.outputs.table("OUTPUT", columns, f"{job.quantity.name} model scores")


def _methods(job: Job) -> str:
    """What the report says of how the models were compared."""
    by_blocks = ", by spatial blocks" if job.flag("SPATIAL_BLOCKS") else ""
    return (
        f"The values were split at random into {job.integer('FOLDS')} folds{by_blocks}, and each "
        "model was fitted afresh without each fold. Models were ranked by the continuous ranked "
        "probability score (CRPS), and the best was set beside each other by a paired t-test."
    )
