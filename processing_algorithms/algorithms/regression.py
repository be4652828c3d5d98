"""``ear:regression``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, limits
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.fields import covariate_fields, read_cases, row_standardise
from ..inputs.graphs import build_graph, neighbour_parameters
from ..layers.tables import Column
from ..outputs import fits, surfaces


class Regression(Algorithm):
    key = "regression"
    title = "Spatial regression"
    section = "explore"
    keywords = "regression,sar,spatial error,car,ols,least squares,maximum likelihood,econometrics"
    guide = (
        "Estimates the effects of covariates when neighbours' errors are alike, by maximum likelihood.\n"
        "The report sets the result beside ordinary least squares. In the layer, ear_fixed is what "
        "the covariates "
        "predict, and ear_mean also uses the neighbours."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield p.field("FIELD", "Value", "The field to explain. Empty values are left out.")
        yield covariate_fields()
        yield p.choice(
            "MODEL",
            "Model",
            "How each error depends on its neighbours'. EAR also learns the smoothness.",
            catalogue.REGRESSIONS,
        )
        yield from p.advanced(row_standardise(), *neighbour_parameters(), *fits.summary_parameters())
        yield p.vector_output(
            "OUTPUT", "Fitted areas", "The input with the fitted values and the residuals added."
        )
        yield fits.parameters_output()
        yield fits.report_output()
        yield from (
            p.result("RHO", "Spatial dependence (ψ for EAR)"),
            p.result("LOG_LIKELIHOOD", "Log likelihood"),
            p.result("AIC", "AIC"),
        )

    def execute(self, job: Job) -> None:

        features, values, covariates = read_cases(
            job, limits.EAR_REGRESSION if job.choice("MODEL") == "ear" else None
        )
        found = ear_plugin.fit_regression(
            values,
            build_graph(job, features, job.monitor.span(0.03, 0.2)),
            covariates=covariates,
            model=job.choice("MODEL"),
            row_standardise=job.get("Boolean", "ROW_STANDARDISE"),
            level=job.get("Double", "LEVEL"),
            monitor=job.monitor.span(0.2, 0.9),
        )
        columns = [
            *surfaces.prediction_columns(job, found.prediction, values),
            Column("ear_fixed", found.fixed),
        ]
        job.outputs.features(
            "OUTPUT", features, columns, f"{job.text('FIELD')} regression", job.monitor.span(0.9, 0.96)
        )
        job.outputs.results.update(
            RHO=float(found.maximum.parameters[0]),
            LOG_LIKELIHOOD=found.maximum.log_likelihood,
            AIC=found.maximum.aic,
        )
        fits.write_parameters(job, found.parameters)
        fits.write_report(job, found.sections, found.warnings)
