"""``ear:localclusters``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from ... import ear_plugin
from ...ear_plugin import stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs import fit_options
from ..inputs.fields import read_input, row_standardise, warn_if_smoothed
from ..inputs.graphs import build_graph, neighbour_parameters, neighbours_in_words
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column
from ..outputs import fits
from ..reporting.answers import of_clusters
from ..reporting.places import Places, name_field
from ..reporting.writing import write_report


class LocalClusters(Algorithm):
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
        yield p.layer("INPUT", "Areas or points", "The places to test.", compat.POLYGONS, compat.POINTS)
        yield p.field("FIELD", "Value", "The field to test. Empty values are left out.")
        yield from neighbour_parameters()
        yield from p.advanced(
            name_field(),
            p.number(
                "SIGNIFICANCE",
                "Significance level",
                "The false discovery rate or, without it, each p-value.",
                0.05,
                least=1e-6,
                most=0.5,
            ),
            p.flag(
                "FALSE_DISCOVERY",
                "Control the false discovery rate",
                "Without this, one place in twenty is significant by chance.",
                True,
            ),
            p.number(
                "PERMUTATIONS",
                "Permutations",
                "More give a finer p-value, which many places need.",
                9999,
                least=39,
                most=9999999,
            ),
            row_standardise(),
            fit_options.seed(),
        )
        yield p.vector_output(
            "OUTPUT", "Clusters", "The input with each place's statistics, p-value and class."
        )
        yield fits.report_output()
        yield p.result("SIGNIFICANT", "Number of significant places")

    def execute(self, job: Job) -> None:
        features = read_input(job)
        warn_if_smoothed(job)
        values, places = (
            features.numbers(job.text("FIELD"))[features.located],
            Places(job, features, job.text("NAME_FIELD")),
        )
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        found = ear_plugin.find_local_clusters(
            values,
            graph,
            permutations=job.get("Int", "PERMUTATIONS"),
            row_standardise=job.get("Boolean", "ROW_STANDARDISE"),
            significance=job.get("Double", "SIGNIFICANCE"),
            false_discovery=job.get("Boolean", "FALSE_DISCOVERY"),
            seed=job.get("Int", "SEED"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        classes, quadrants = (
            [word or None for word in words.tolist()] for words in (found.classes, found.quadrants)
        )
        clusters = Column("ear_class", classes, "text", Style("clusters", "Clusters", first=True))
        columns = [
            Column("ear_lisa", found.moran, style=Style("diverging", "Local Moran's I")),
            Column("ear_gi", found.getis_ord, style=Style("surprise", "Gi* z-score")),
            Column("ear_p", found.p, alias="p-value"),
            Column("ear_q", found.q, alias="False discovery rate"),
            clusters,
            Column("ear_quad", quadrants, "text", alias="Quadrant"),
        ]
        job.outputs.features(
            "OUTPUT",
            features,
            columns,
            f"{job.quantity.name} clusters",
            job.monitor.during(stages.WRITE_LAYERS),
        )
        job.outputs.results["SIGNIFICANT"] = found.significant
        method = (
            f"Local Moran's I and Gi* were tested by {job.get('Int', 'PERMUTATIONS'):,} conditional "
            "permutations, with two-sided "
            f"p-values, {found.rule.partition('. ')[0]}. "
            f"{neighbours_in_words(graph, job.get('Boolean', 'ROW_STANDARDISE'))}"
        )
        section = found.section()
        write_report(
            job, [section], found.warnings, method, partial(of_clusters, places, values, clusters, section)
        )
