"""``ear:regression``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import catalogue, limits, stages
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import covariate_fields, read_cases, row_standardise
from ..inputs.graphs import build_graph, neighbour_parameters, neighbours_in_words
from ..layers.writing.tables import Column
from ..outputs import fits, surfaces
from ..reporting.places import Places
from ..reporting.writing import write_report

_TESTS = ("error", "lag", "robust_error", "robust_lag")


class Regression(Algorithm):
    key = "regression"
    title = "Spatial regression"
    section = "explore"
    keywords = (
        "regression,sar,spatial error,spatial lag,car,ols,least squares,maximum "
        "likelihood,econometrics,impacts,"
        "lagrange multiplier,autologistic,logistic,geoda"
    )
    method = "regressed on the covariates with spatial dependence"
    guide = (
        "Estimates the effects of covariates when neighbours are alike, by maximum likelihood.\n"
        "The report sets the result beside ordinary least squares, and its Lagrange multiplier tests "
        "say whether "
        "spatial errors or a spatial lag suits the data. For values of 0 and 1, choose Autologistic.\n"
        "In the layer, ear_fixed is what the covariates predict, and ear_mean also uses the neighbours."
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
            "With SAR error, CAR and EAR, what the covariates miss is alike among neighbours. With a "
            "spatial lag, each value acts on its neighbours'. Autologistic is for presence and absence.",
            catalogue.REGRESSIONS,
        )
        yield from p.advanced(
            row_standardise(),
            *neighbour_parameters(),
            fit_options.threshold(),
            *fit_options.summary_parameters(),
            p.number(
                "REALISATIONS",
                "Number of realisations",
                "For Autologistic: new maps from the fitted model, as fields.",
                0,
                least=0,
                most=200,
                optional=True,
            ),
            fit_options.seed(optional=True),
        )
        yield p.vector_output(
            "OUTPUT", "Fitted areas", "The input with the fitted values and the residuals added."
        )
        yield from p.advanced(fits.parameters_output())
        yield fits.report_output()
        yield from (
            p.result("RHO", "Spatial dependence (ψ for EAR)"),
            p.result("LOG_LIKELIHOOD", "Log likelihood"),
            p.result("AIC", "AIC"),
            *(
                p.result(f"LM_{name.upper()}", f"Lagrange multiplier test: {name.replace('_', ' ')}")
                for name in _TESTS
            ),
            p.verdict("CHECKS_PASSED", "Whether the result passed all its checks"),
        )

    def execute(self, job: Job) -> None:
        count = job.get("Int", "REALISATIONS")
        if count and job.choice("MODEL") != "autologistic":
            raise InputError("Only the autologistic model gives realisations. Set their number to 0.")
        features, values, covariates = read_cases(job, limits.AREAS)
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        found = ear_plugin.fit_regression(
            values,
            graph,
            covariates=covariates,
            model=job.choice("MODEL"),
            row_standardise=job.get("Boolean", "ROW_STANDARDISE"),
            seed=job.get("Int", "SEED"),
            level=job.get("Double", "LEVEL"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        columns = [
            *surfaces.prediction_columns(job, found.prediction, values),
            Column("ear_fixed", found.fixed, alias="From the covariates alone"),
        ]
        if count:
            draws = found.simulate(count, seed=job.get("Int", "SEED"), monitor=job.monitor.silent())
            columns += [
                Column(f"ear_sim{number}", draw, alias=f"Realisation {number}")
                for number, draw in enumerate(draws, 1)
            ]
        if found.tests is not None:
            job.outputs.results.update({f"LM_{name.upper()}": getattr(found.tests, name) for name in _TESTS})
            job.say(found.tests.verdict)
        job.outputs.features(
            "OUTPUT",
            features,
            columns,
            f"{job.quantity.name} regression",
            job.monitor.during(stages.WRITE_LAYERS),
        )
        job.outputs.results.update(
            RHO=float(found.maximum.parameters[0]),
            LOG_LIKELIHOOD=found.maximum.log_likelihood,
            AIC=found.maximum.aic,
            CHECKS_PASSED=all(verdict.passed for verdict in found.verdicts),
        )
        fits.write_parameters(job, found.parameters)
        _report(job, found, Places(job, features), columns, graph)


def _report(job: Job, found: Any, places: Places, columns: list[Column], graph: ear_plugin.Graph) -> None:
    from ...ear_plugin.reports.effects import effects_section
    from ...ear_plugin.reports.trust import trust_section

    model, level = job.choice("MODEL"), job.get("Double", "LEVEL")
    is_binary, sources = model == "autologistic", ", ".join(job.fields("COVARIATES"))
    method = (
        f"The {catalogue.REGRESSIONS.label(model)} model, with {sources or 'an intercept alone'}, was "
        f"fitted by {'Monte Carlo ' * is_binary}maximum "
        f"likelihood, with {level:g}% Wald intervals. "
        f"{neighbours_in_words(graph, job.get('Boolean', 'ROW_STANDARDISE') and not is_binary)}"
    )

    def shown() -> list[Section]:
        maps = places.maps(
            [one for one in columns if one.name in ("ear_mean", "ear_sd", "ear_resid", "ear_exceed")]
        )
        return [
            Section("", maps=maps),
            *effects_section(found.effects, found.parameters, job.quantity, level),
            *found.sections,
            trust_section(found.verdicts, job.warnings),
        ]

    write_report(job, found.sections, found.warnings, method, shown)
