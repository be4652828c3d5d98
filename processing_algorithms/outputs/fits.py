"""The outputs of every algorithm that fits a Bayesian model: its scores, parameters, draws and report."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters
from ..framework.job import Job
from ..layers.writing.tables import Column, as_text_cell
from ..reporting.writing import SectionMaker, methods_introduction, save_report
from .flags import FlagMarkers, SiteLookup, outliers_output

if TYPE_CHECKING:
    from ...ear_plugin import Fit

_SUMMARY_HEADINGS = {
    "mean": "Estimate",
    "sd": "SD",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "r_hat": "R-hat",
    "ess": "ESS",
}
"""The attributes of a parameter's summary that the parameter table shows, and their headings."""


def report_output() -> Any:
    """Declare OUTPUT_REPORT."""
    return parameters.file_output(
        "OUTPUT_REPORT", "Report", "One page on what was done and how far to trust it.", "HTML files (*.html)"
    )


def parameter_table_output() -> Any:
    """Declare OUTPUT_PARAMETERS, the table of the model's parameters."""
    return parameters.vector_output(
        "OUTPUT_PARAMETERS",
        "Parameter table",
        "Each parameter's estimate and interval.",
        compat.TABLES,
        by_default=False,
    )


def fit_outputs() -> tuple[Any, ...]:
    """Declare the outputs and results that ``write_fit`` fills, apart from the information criteria."""
    return (
        report_output(),
        *parameters.advanced(
            outliers_output(),
            parameter_table_output(),
            parameters.file_output(
                "OUTPUT_DRAWS",
                "Parameter draws",
                "Every posterior draw, for your own analysis.",
                "CSV files (*.csv)",
                by_default=False,
            ),
        ),
        *convergence_results(),
        parameters.boolean_result(
            "CHECKS_PASSED", "Whether the result passed all its checks, convergence among them"
        ),
        parameters.number_result("RMSE", "Root mean square error of values left out"),
        parameters.number_result("RMSE_WITHOUT_OUTLIERS", "The same error, without the outliers"),
        parameters.number_result("CRPS", "CRPS of values left out"),
        parameters.number_result("COVERAGE", "Share of values left out that their 95% intervals cover"),
    )


def convergence_results() -> tuple[Any, ...]:
    """Declare the results that ``write_convergence`` fills."""
    return (
        parameters.boolean_result("CONVERGED", "Whether the method converged"),
        parameters.number_result("R_HAT", "Worst R-hat; without chains, 1 if converged and infinite if not"),
        parameters.number_result("ESS", "Smallest effective sample size"),
    )


def criteria_results() -> tuple[Any, ...]:
    """Declare the information criteria, which fits of non-Gaussian data give."""
    return (
        parameters.number_result("WAIC", "WAIC (not for Gaussian data)"),
        parameters.number_result("DIC", "DIC (not for Gaussian data)"),
    )


def write_fit(job: Job, fit: Fit, make_opening: SectionMaker, sites: SiteLookup) -> None:
    """Log a fit, and write its scores, flagged values, parameters, draws and report.

    ``make_opening`` gives the maps and findings with which the report starts.
    """
    from ...ear_plugin.reports.fit import fit_sections
    from ...ear_plugin.reports.methods import methods_text

    # Sites and covariates are to be called by the names that the user knows.
    effects = tuple(replace(effect, source=job.field_alias(effect.source)) for effect in fit.effects)
    fit = replace(fit, naming=sites.name, effects=effects)
    # The report lists the warnings about the inputs among the fit's own notes.
    notes = tuple(dict.fromkeys([*job.warnings, *fit.notes]))
    reported_fit = replace(fit, notes=notes)

    _log_fit(job, fit)
    write_convergence(job, [fit])
    _write_scores(job, fit)
    markers = FlagMarkers(job, fit, sites)
    markers.write_layer()
    level = job.number("LEVEL")
    write_parameter_table(job, fit.parameters(level))
    if job.outputs.wants("OUTPUT_DRAWS"):
        _write_draws(job, fit)

    def make_methods() -> list[Section]:
        text = methods_text(
            fit, level, job.quantity, [methods_introduction(job)], job.field_label("EXPOSURE")
        )
        return [Section("Methods", text)]

    save_report(
        job,
        lambda: markers.added_to(make_opening()),
        lambda: fit_sections(reported_fit, level, job.quantity),
        make_methods,
    )


def write_convergence(job: Job, fits: Sequence[Fit]) -> None:
    """Set the results on convergence to the worst among the ``fits``."""
    job.outputs.results.update(
        CONVERGED=all(fit.converged for fit in fits),
        R_HAT=max(float(fit.r_hat) for fit in fits),
        ESS=min(float(fit.ess) for fit in fits),
    )


def write_parameter_table(job: Job, summaries: dict[str, Any]) -> None:
    """Write OUTPUT_PARAMETERS from each parameter's summary. What a summary lacks, such as R-hat, is NULL."""
    columns = [Column("parameter", list(summaries), "text", alias="Parameter")]
    for attribute, heading in _SUMMARY_HEADINGS.items():
        values = [getattr(summary, attribute, np.nan) for summary in summaries.values()]
        columns.append(Column(attribute, values, alias=heading))
    job.outputs.table("OUTPUT_PARAMETERS", columns, "Parameters")


def _log_fit(job: Job, fit: Fit) -> None:
    for name, fact in fit.facts.items():
        job.say(f"{name}: {fact}")
    if fit.validation_note:
        job.say(f"Validation: {fit.validation_note}")
    for warning in fit.warnings:
        job.warn(warning)


def _write_scores(job: Job, fit: Fit) -> None:
    """Set the information criteria, the outcome of the checks, and any cross-validation scores."""
    job.outputs.results.update(fit.criteria, CHECKS_PASSED=fit.checks_passed)
    scores = fit.validation
    if scores is not None:
        job.outputs.results.update(
            RMSE=scores.rmse,
            CRPS=scores.crps,
            COVERAGE=scores.coverage,
            RMSE_WITHOUT_OUTLIERS=scores.ordinary.rmse,
        )


def _write_draws(job: Job, fit: Fit) -> None:
    """Write the posterior draws as CSV, with a row for each draw of each chain and a column per parameter."""
    draws = np.stack(list(fit.draws.values()), axis=-1)
    parameter_names = [as_text_cell(name) for name in fit.draws]
    with job.outputs.file("OUTPUT_DRAWS").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["chain", "draw", *parameter_names])
        for chain, draw in np.ndindex(draws.shape[:2]):
            writer.writerow([chain + 1, draw + 1, *draws[chain, draw].tolist()])
