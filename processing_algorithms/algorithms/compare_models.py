"""``ear:comparemodels``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.barriers import BarrierLayer, barriers_parameter
from ..inputs.fields import covariate_fields, read_field
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.measurements import taper
from ..layers.reading.projections import projection_of
from ..layers.reading.vector import has_polygons
from ..layers.writing.tables import Column
from ..outputs import fits
from ..outputs.rates import family_options, family_parameters
from ..reporting.writing import write_report


class CompareModels(Algorithm):
    key = "comparemodels"
    title = "Compare models"
    section = "explore"
    keywords = "cross-validation,validate,compare,accuracy,rmse,crps,idw,calibration,blocks"
    method = "predicted by each model in cross-validation"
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
            "MODELS", "Models", "By default, three that suit the layer.", catalogue.COMPARED_MODELS, many=True
        )
        yield from family_parameters(optional=True)
        yield p.number("FOLDS", "Folds", "Into how many parts the data are split.", 5, least=2)
        yield p.flag(
            "SPATIAL_BLOCKS",
            "Hide whole blocks",
            "Tests prediction far from any data, not just between samples.",
            False,
        )
        yield from p.advanced(
            covariate_fields(),
            fit_options.transform(),
            barriers_parameter(),
            taper(),
            *neighbour_parameters(),
            *fit_options.sampling_parameters(),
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

        source = job.get("Source", "INPUT")
        limit = limits.AREAS if source is not None and has_polygons(source) else limits.POINTS
        features, values, covariates = read_field(job, limit)
        are_for_areas = (
            name not in (*catalogue.POINT_MODELS.entries, "tapered") for name in job.choices("MODELS")
        )
        needs_graph = features.has_polygons or any(are_for_areas)
        found = ear_plugin.compare_models(
            features.points,
            values,
            geographic=projection_of(features).is_geographic,
            graph=build_graph(job, features, job.monitor.silent()) if needs_graph else None,
            are_areas=features.has_polygons,
            models=job.choices("MODELS"),
            covariates=covariates,
            folds=job.get("Int", "FOLDS"),
            spatial_blocks=job.get("Boolean", "SPATIAL_BLOCKS"),
            transform=job.choice("TRANSFORM"),
            outliers=job.choice("OUTLIERS"),
            **family_options(job, features.values(job.text("EXPOSURE"))),
            barriers=BarrierLayer.read(job, features.crs, features.points).shapes,
            taper=job.number("TAPER") or None,
            settings=job.settings(stages.ANALYSE),
        )
        columns = [
            Column(key, [getattr(scores, key) for scores in found.scores.values()], alias=alias)
            for key, alias in (
                ("rmse", "RMSE"),
                ("mae", "MAE"),
                ("crps", "CRPS"),
                ("coverage", "95% coverage"),
            )
        ]
        job.outputs.table(
            "OUTPUT",
            [Column("model", list(found.scores), "text", alias="Model"), *columns],
            f"{job.quantity.name} model scores",
        )
        fits.write_convergence(job, found.fits)
        method = (
            f"The values were split at random into {job.get('Int', 'FOLDS')} "
            f"folds{', by spatial blocks' * job.get('Boolean', 'SPATIAL_BLOCKS')}, and each "
            "model was fitted afresh without each fold. Models were ranked by the continuous ranked "
            "probability score "
            "(CRPS), and the best was set beside each other by a paired t-test."
        )
        write_report(job, found.sections, found.warnings, method)
