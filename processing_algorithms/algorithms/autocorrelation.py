"""``ear:autocorrelation``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import covariate_fields, read_cases, row_standardise
from ..inputs.graphs import build_graph, neighbour_parameters, neighbours_in_words
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.places import Places
from ..reporting.writing import write_report


class Autocorrelation(Algorithm):
    key = "autocorrelation"
    title = "Test for clustering (Moran's I)"
    section = "explore"
    keywords = "moran,geary,autocorrelation,clustering,dependence,residuals,test"
    method = "tested for spatial autocorrelation"
    guide = (
        "Tests whether neighbours have similar values, with Moran's I and Geary's C.\n"
        "Use it before smoothing, or with covariates to test the residuals of a regression. "
        "The report has analytic and permutation tests, and a Moran scatter plot."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Areas or points", "The places to test.", compat.POLYGONS, compat.POINTS)
        yield p.field("FIELD", "Value", "The field to test. Empty values are left out.")
        yield covariate_fields("With these, the residuals of a linear regression are tested.")
        yield from neighbour_parameters()
        yield from p.advanced(
            row_standardise(),
            p.number("PERMUTATIONS", "Permutations", "More give a finer p-value.", 999, least=0, most=99999),
            fit_options.seed(),
        )
        yield fits.report_output()
        for stem, key, name in (("MORAN", "I", "Moran's I"), ("GEARY", "C", "Geary's C")):
            yield p.result(f"{stem}_{key}", name)
            yield p.result(f"{stem}_P", f"Two-sided analytic p-value of {name}")
            yield p.result(f"{stem}_VARIANCE", f"Variance of {name}")

    def execute(self, job: Job) -> None:

        features, values, covariates = read_cases(job)
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        found = ear_plugin.measure_autocorrelation(
            values,
            graph,
            covariates=covariates,
            row_standardise=job.get("Boolean", "ROW_STANDARDISE"),
            permutations=job.get("Int", "PERMUTATIONS"),
            seed=job.get("Int", "SEED"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        moran, geary = found.moran, found.geary
        job.outputs.results.update(
            MORAN_I=moran.value,
            MORAN_P=moran.p,
            MORAN_VARIANCE=moran.variance,
            GEARY_C=geary.value,
            GEARY_P=geary.p,
            GEARY_VARIANCE=geary.variance,
        )
        tested = f" of the residuals on {', '.join(covariates)}" * bool(covariates)
        method = (
            f"Moran's I and Geary's C{tested} were tested analytically and by "
            f"{job.get('Int', 'PERMUTATIONS'):,} permutations, "
            f"with two-sided p-values. {neighbours_in_words(graph, job.get('Boolean', 'ROW_STANDARDISE'))}"
        )
        sections, measured = [found.section()], Column("", values, style=Style("mean", job.quantity.name))
        write_report(
            job,
            sections,
            found.warnings,
            method,
            lambda: [Section("", maps=Places(job, features).maps([measured])), *sections],
        )
