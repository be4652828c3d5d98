"""The parameters and outputs of every algorithm that fits a Bayesian model."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.writing.tables import Column, as_text_cell
from ..reporting.writing import Sections, lead, save_report
from .flags import Flags, Sites, outliers_output

if TYPE_CHECKING:
    from ...ear_plugin import Fit


def report_output() -> Any:
    return p.file_output(
        "OUTPUT_REPORT", "Report", "One page on what was done and how far to trust it.", "HTML files (*.html)"
    )


def parameters_output() -> Any:
    return p.vector_output(
        "OUTPUT_PARAMETERS",
        "Parameter table",
        "Each parameter's estimate and interval.",
        compat.TABLES,
        usual=False,
    )


def fit_outputs() -> tuple[Any, ...]:
    return (
        report_output(),
        *p.advanced(
            outliers_output(),
            parameters_output(),
            p.file_output(
                "OUTPUT_DRAWS",
                "Parameter draws",
                "Every posterior draw, for your own analysis.",
                "CSV files (*.csv)",
                usual=False,
            ),
        ),
        *convergence_results(),
        p.verdict("CHECKS_PASSED", "Whether the result passed all its checks, convergence among them"),
        p.result("RMSE", "Root mean square error of values left out"),
        p.result("RMSE_WITHOUT_OUTLIERS", "The same error, without the outliers"),
        p.result("CRPS", "CRPS of values left out"),
        p.result("COVERAGE", "Share of values left out that their 95% intervals cover"),
    )


def convergence_results() -> tuple[Any, ...]:
    return (
        p.verdict("CONVERGED", "Whether the method converged"),
        p.result("R_HAT", "Worst R-hat; without chains, 1 if converged and infinite if not"),
        p.result("ESS", "Smallest effective sample size"),
    )


def write_convergence(job: Job, fits: Sequence[Fit]) -> None:
    job.outputs.results.update(
        CONVERGED=all(fit.converged for fit in fits),
        R_HAT=max(float(fit.r_hat) for fit in fits),
        ESS=min(float(fit.ess) for fit in fits),
    )


def criteria_results() -> tuple[Any, ...]:
    return p.result("WAIC", "WAIC (not for Gaussian data)"), p.result("DIC", "DIC (not for Gaussian data)")


def write_parameters(job: Job, rows: dict[str, Any]) -> None:
    aliases = {
        "mean": "Estimate",
        "sd": "SD",
        "lower": "Lower limit",
        "upper": "Upper limit",
        "r_hat": "R-hat",
        "ess": "ESS",
    }
    columns = [
        Column(key, [getattr(row, key, np.nan) for row in rows.values()], alias=alias)
        for key, alias in aliases.items()
    ]
    job.outputs.table(
        "OUTPUT_PARAMETERS",
        [Column("parameter", list(rows), "text", alias="Parameter"), *columns],
        "Parameters",
    )


def write_fit(job: Job, fit: Fit, answer: Sections, sites: Sites) -> None:
    """The report opens with the ``answer``."""
    from ...ear_plugin.reports.fit import fit_sections
    from ...ear_plugin.reports.methods import methods_text

    level = job.get("Double", "LEVEL")
    fit = replace(fit, naming=sites.name)
    fit = replace(fit, effects=tuple(replace(one, source=job.alias(one.source)) for one in fit.effects))
    shown = replace(fit, notes=tuple(dict.fromkeys([*job.warnings, *fit.notes])))
    for name, fact in fit.facts.items():
        job.say(f"{name}: {fact}")
    if fit.validation_note:
        job.say(f"Validation: {fit.validation_note}")
    for warning in fit.warnings:
        job.warn(warning)
    write_convergence(job, [fit])
    job.outputs.results.update(fit.criteria, CHECKS_PASSED=fit.checks_passed)
    if fit.validation is not None:
        scores = fit.validation
        job.outputs.results.update(RMSE=scores.rmse, CRPS=scores.crps, COVERAGE=scores.coverage)
        job.outputs.results.update(RMSE_WITHOUT_OUTLIERS=scores.ordinary.rmse)
    flags = Flags(job, fit, sites)
    flags.write()
    write_parameters(job, fit.parameters(level))
    if job.outputs.wants("OUTPUT_DRAWS"):
        draws = np.stack(list(fit.draws.values()), axis=-1)
        with job.outputs.file("OUTPUT_DRAWS").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["chain", "draw", *map(as_text_cell, fit.draws)])
            writer.writerows(
                [chain + 1, draw + 1, *draws[chain, draw].tolist()]
                for chain, draw in np.ndindex(draws.shape[:2])
            )
    save_report(
        job,
        lambda: flags.marked(answer()),
        lambda: fit_sections(shown, level, job.quantity),
        lambda: [
            Section("Methods", methods_text(fit, level, job.quantity, [lead(job)], job.label("EXPOSURE")))
        ],
    )
