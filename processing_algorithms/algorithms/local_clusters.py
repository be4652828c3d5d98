"""The tool Map clusters, ``ear:localclusters``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.arrays import Array
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import read_input, warn_if_smoothed
from ..inputs.graphs import build_graph, describe_graph, neighbour_parameters, row_standardise_parameter
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.answers import clusters_opening
from ..reporting.places import NamedPlaces, name_field_parameter
from ..reporting.writing import report_analysis


class LocalClustersAlgorithm(Algorithm):
    """Finds hot spots, cold spots and spatial outliers, with local Moran's I and Getis and Ord's Gi*."""

    key = "localclusters"
    title = "Map clusters (local Moran, Gi*)"
    section = "explore"
    keywords = "lisa,local moran,getis,ord,gi*,hot spot,cold spot,cluster,outlier,geoda,anselin"
    method = "tested for local clusters"
    guide = (
        "Maps hot spots, cold spots and places that are unlike their neighbours.\n"
        "It gives local Moran's I and Getis and Ord's Gi*, tests them by permutation, and allows for "
        "the many tests.\n"
        "For rates from few cases, use Smooth areas and rates: a small population makes an extreme "
        "rate by chance."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas or points", "The places to test.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field("FIELD", "Value", "The field to test. Empty values are left out.")
        yield from neighbour_parameters()
        yield from parameters.advanced(
            name_field_parameter(),
            parameters.number(
                "SIGNIFICANCE",
                "Significance level",
                "The false discovery rate or, without it, each p-value.",
                default=0.05,
                minimum=1e-6,
                maximum=0.5,
            ),
            parameters.flag(
                "FALSE_DISCOVERY",
                "Control the false discovery rate",
                "Without this, one place in twenty is significant by chance.",
                default=True,
            ),
            parameters.number(
                "PERMUTATIONS",
                "Permutations",
                "More give a finer p-value, which many places need.",
                default=9999,
                minimum=39,
                maximum=9999999,
            ),
            row_standardise_parameter(),
            fit_options.seed_parameter(),
        )
        yield parameters.vector_output(
            "OUTPUT", "Clusters", "The input with each place's statistics, p-value and class."
        )
        yield fits.report_output()
        yield parameters.number_result("SIGNIFICANT", "Number of significant places")

    def execute(self, job: Job) -> None:
        features = read_input(job)
        warn_if_smoothed(job)
        values = features.numbers(job.text("FIELD"))[features.located]
        places = NamedPlaces(job, features, job.text("NAME_FIELD"))
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        permutations = job.integer("PERMUTATIONS")
        is_standardised = job.flag("ROW_STANDARDISE")
        result = ear_plugin.find_local_clusters(
            values,
            graph,
            permutations=permutations,
            row_standardise=is_standardised,
            significance=job.number("SIGNIFICANCE"),
            false_discovery=job.flag("FALSE_DISCOVERY"),
            seed=job.integer("SEED"),
            monitor=job.monitor.during(stages.ANALYSE),
        )

        classes = Column(
            "ear_class", _empty_as_null(result.classes), "text", Style("clusters", "Clusters", first=True)
        )
        columns = [
            Column("ear_lisa", result.moran, style=Style("diverging", "Local Moran's I")),
            Column("ear_gi", result.getis_ord, style=Style("surprise", "Gi* z-score")),
            Column("ear_p", result.p, alias="p-value"),
            Column("ear_q", result.q, alias="False discovery rate"),
            classes,
            Column("ear_quad", _empty_as_null(result.quadrants), "text", alias="Quadrant"),
        ]
        layer_name = f"{job.quantity.name} clusters"
        job.outputs.features("OUTPUT", features, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS))
        job.outputs.results["SIGNIFICANT"] = result.significant

        # The methods give only the first sentence of the rule for significance.
        rule = result.rule.partition(". ")[0]
        methods = (
            f"Local Moran's I and Gi* were tested by {permutations:,} conditional "
            f"permutations, with two-sided p-values, {rule}. {describe_graph(graph, is_standardised)}"
        )
        section = result.section()
        make_body = partial(clusters_opening, places, values, classes, section)
        report_analysis(job, [section], result.warnings, methods, make_body)


def _empty_as_null(words: Array) -> list[str | None]:
    return [word or None for word in words.tolist()]
