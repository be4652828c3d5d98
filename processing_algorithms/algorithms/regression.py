"""The tool Spatial regression, ``ear:regression``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import covariates_parameter, read_sample_to_test
from ..inputs.graphs import build_graph, describe_graph, neighbour_parameters, row_standardise_parameter
from ..layers.writing.tables import Column
from ..outputs import fits
from ..outputs.surfaces import prediction_columns
from ..reporting.places import NamedPlaces
from ..reporting.writing import report_analysis

if TYPE_CHECKING:
    from ...ear_plugin import Graph
    from ...ear_plugin.classical.regression import SpatialRegression

_MULTIPLIER_TESTS = ("error", "lag", "robust_error", "robust_lag")
"""The Lagrange multiplier tests, by the names of their statistics in the core's result."""
_MAPPED_FIELDS = ("ear_mean", "ear_sd", "ear_resid", "ear_exceed")


class RegressionAlgorithm(Algorithm):
    """Fits a regression with spatially dependent errors, a spatial lag or an autologistic term."""

    key = "regression"
    title = "Spatial regression"
    section = "explore"
    keywords = (
        "regression,sar,spatial error,spatial lag,car,ols,least squares,maximum likelihood,econometrics,"
        "impacts,lagrange multiplier,autologistic,logistic,geoda"
    )
    method = "regressed on the covariates with spatial dependence"
    guide = (
        "Estimates the effects of covariates when neighbours are alike, by maximum likelihood.\n"
        "The report sets the result beside ordinary least squares, and its Lagrange multiplier tests say "
        "whether spatial errors or a spatial lag suits the data. For values of 0 and 1, choose "
        "Autologistic.\n"
        "In the layer, ear_fixed is what the covariates predict, and ear_mean also uses the neighbours."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas", "Polygons, or points that stand for them.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field("FIELD", "Value", "The field to explain. Empty values are left out.")
        yield covariates_parameter()
        yield parameters.choice(
            "MODEL",
            "Model",
            "With SAR error, CAR and EAR, what the covariates miss is alike among neighbours. With a "
            "spatial lag, each value acts on its neighbours'. Autologistic is for presence and absence.",
            catalogue.REGRESSIONS,
        )
        yield from parameters.advanced(
            row_standardise_parameter(),
            *neighbour_parameters(),
            fit_options.threshold_parameter(),
            *fit_options.summary_parameters(),
            parameters.number(
                "REALISATIONS",
                "Number of realisations",
                "For Autologistic: new maps from the fitted model, as fields.",
                default=0,
                minimum=0,
                maximum=200,
                optional=True,
            ),
            fit_options.seed_parameter(optional=True),
        )
        yield parameters.vector_output(
            "OUTPUT", "Fitted areas", "The input with the fitted values and the residuals added."
        )
        yield from parameters.advanced(fits.parameter_table_output())
        yield fits.report_output()
        yield parameters.number_result("RHO", "Spatial dependence (ψ for EAR)")
        yield parameters.number_result("LOG_LIKELIHOOD", "Log likelihood")
        yield parameters.number_result("AIC", "AIC")
        for test in _MULTIPLIER_TESTS:
            yield parameters.number_result(
                f"LM_{test.upper()}", f"Lagrange multiplier test: {test.replace('_', ' ')}"
            )
        yield parameters.boolean_result("CHECKS_PASSED", "Whether the result passed all its checks")

    def execute(self, job: Job) -> None:
        realisation_count = job.integer("REALISATIONS")
        if realisation_count and job.choice("MODEL") != "autologistic":
            raise InputError("Only the autologistic model gives realisations. Set their number to 0.")
        features, values, covariates = read_sample_to_test(job, limits.AREAS)
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        regression = ear_plugin.fit_regression(
            values,
            graph,
            covariates=covariates,
            model=job.choice("MODEL"),
            row_standardise=job.flag("ROW_STANDARDISE"),
            seed=job.integer("SEED"),
            level=job.number("LEVEL"),
            monitor=job.monitor.during(stages.ANALYSE),
        )

        columns = prediction_columns(job, regression.prediction, values)
        columns.append(Column("ear_fixed", regression.fixed, alias="From the covariates alone"))
        if realisation_count:
            draws = regression.simulate(
                realisation_count, seed=job.integer("SEED"), monitor=job.monitor.silent()
            )
            for number, draw in enumerate(draws, 1):
                columns.append(Column(f"ear_sim{number}", draw, alias=f"Realisation {number}"))
        if regression.tests is not None:
            for test in _MULTIPLIER_TESTS:
                job.outputs.results[f"LM_{test.upper()}"] = getattr(regression.tests, test)
            job.say(regression.tests.verdict)

        layer_name = f"{job.quantity.name} regression"
        job.outputs.features("OUTPUT", features, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS))
        job.outputs.results.update(
            RHO=float(regression.maximum.parameters[0]),
            LOG_LIKELIHOOD=regression.maximum.log_likelihood,
            AIC=regression.maximum.aic,
            CHECKS_PASSED=all(verdict.passed for verdict in regression.verdicts),
        )
        fits.write_parameter_table(job, regression.parameters)
        make_body = partial(_report_body, NamedPlaces(job, features), regression, columns)
        report_analysis(job, regression.sections, regression.warnings, _methods(job, graph), make_body)


def _report_body(places: NamedPlaces, regression: SpatialRegression, columns: list[Column]) -> list[Section]:
    """The maps, the effects of the covariates, the core's own sections, and how far to trust the fit."""
    from ...ear_plugin.reports.effects import effects_section
    from ...ear_plugin.reports.trust import trust_section

    job = places.job
    maps = places.maps([column for column in columns if column.name in _MAPPED_FIELDS])
    return [
        Section("", maps=maps),
        *effects_section(regression.effects, regression.parameters, job.quantity, job.number("LEVEL")),
        *regression.sections,
        trust_section(regression.verdicts, job.warnings),
    ]


def _methods(job: Job, graph: Graph) -> str:
    """What the report says of how the model was fitted."""
    model = job.choice("MODEL")
    terms = ", ".join(job.field_names("COVARIATES")) or "an intercept alone"
    if model == "autologistic":
        estimator = "Monte Carlo maximum likelihood"
        is_standardised = False
    else:
        estimator = "maximum likelihood"
        is_standardised = job.flag("ROW_STANDARDISE")
    return (
        f"The {catalogue.REGRESSIONS.label(model)} model, with {terms}, was fitted by {estimator}, "
        f"with {job.number('LEVEL'):g}% Wald intervals. {describe_graph(graph, is_standardised)}"
    )
