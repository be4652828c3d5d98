"""The tool Test for clustering, ``ear:autocorrelation``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.findings import Section
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import covariates_parameter, read_sample_to_test
from ..inputs.graphs import build_graph, describe_graph, neighbour_parameters, row_standardise_parameter
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.places import NamedPlaces
from ..reporting.writing import report_analysis


class AutocorrelationAlgorithm(Algorithm):
    """Tests a field, or the residuals of its regression on covariates, for global spatial autocorrelation."""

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
        yield parameters.layer(
            "INPUT", "Areas or points", "The places to test.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field("FIELD", "Value", "The field to test. Empty values are left out.")
        yield covariates_parameter("With these, the residuals of a linear regression are tested.")
        yield from neighbour_parameters()
        yield from parameters.advanced(
            row_standardise_parameter(),
            parameters.number(
                "PERMUTATIONS",
                "Permutations",
                "More give a finer p-value.",
                default=999,
                minimum=0,
                maximum=99999,
            ),
            fit_options.seed_parameter(),
        )
        yield fits.report_output()
        for prefix, letter, name in (("MORAN", "I", "Moran's I"), ("GEARY", "C", "Geary's C")):
            yield parameters.number_result(f"{prefix}_{letter}", name)
            yield parameters.number_result(f"{prefix}_P", f"Two-sided analytic p-value of {name}")
            yield parameters.number_result(f"{prefix}_VARIANCE", f"Variance of {name}")

    def execute(self, job: Job) -> None:
        features, values, covariates = read_sample_to_test(job)
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        is_standardised = job.flag("ROW_STANDARDISE")
        permutations = job.integer("PERMUTATIONS")
        result = ear_plugin.measure_autocorrelation(
            values,
            graph,
            covariates=covariates,
            row_standardise=is_standardised,
            permutations=permutations,
            seed=job.integer("SEED"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        job.outputs.results.update(
            MORAN_I=result.moran.value,
            MORAN_P=result.moran.p,
            MORAN_VARIANCE=result.moran.variance,
            GEARY_C=result.geary.value,
            GEARY_P=result.geary.p,
            GEARY_VARIANCE=result.geary.variance,
        )

        of_residuals = f" of the residuals on {', '.join(covariates)}" if covariates else ""
        methods = (
            f"Moran's I and Geary's C{of_residuals} were tested analytically and by {permutations:,} "
            f"permutations, with two-sided p-values. {describe_graph(graph, is_standardised)}"
        )
        section = result.section()

        def make_body() -> list[Section]:
            data = Column("", values, style=Style("mean", job.quantity.name))
            return [Section("", maps=NamedPlaces(job, features).maps([data])), section]

        report_analysis(job, [section], result.warnings, methods, make_body)
