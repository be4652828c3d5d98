"""``ear:neighbours``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from qgis.core import QgsFields, QgsGeometry, QgsPointXY

from ... import ear_plugin
from ...ear_plugin import stages
from .. import compat
from ..framework import parameters as p
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.graphs import build_graph, neighbour_parameters
from ..layers.reading.keys import exact_key
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column


class Neighbours(Algorithm):
    key = "neighbours"
    title = "Show neighbours"
    section = "explore"
    keywords = "neighbours,neighbors,graph,weights,adjacency,contiguity,queen,rook,gal,gwt,islands"
    guide = (
        "Draws the links that the other tools would use, and marks the islands.\n"
        "Use it to check a layer before smoothing, or to save the neighbours for GeoDa, spdep or PySAL."
    )

    def declare(self) -> Iterable[Any]:
        yield p.layer("INPUT", "Areas or points", "The places to link.", compat.POLYGONS, compat.POINTS)
        yield p.field(
            "ID_FIELD", "Id", "Names the ends of each link. By default, the row number from 1.", optional=True
        )
        yield from neighbour_parameters()
        yield p.vector_output("OUTPUT", "Links", "A line per link.", compat.LINES)
        yield p.vector_output(
            "OUTPUT_ISLANDS", "Islands", "The features that have no neighbour.", optional=True
        )
        yield p.file_output(
            "OUTPUT_WEIGHTS",
            "Weights file",
            "GAL holds the links, and GWT also their weights.",
            "GAL files (*.gal);;GWT files (*.gwt)",
            usual=False,
        )
        yield from (
            p.result("LINKS", "Links"),
            p.result("ISLAND_COUNT", "Islands"),
            p.result("COMPONENTS", "Components"),
        )

    def execute(self, job: Job) -> None:
        features, field = (
            job.features("INPUT", monitor=job.monitor.during(stages.READ_INPUT)),
            job.text("ID_FIELD"),
        )
        job.subject = features.name
        graph, rows = build_graph(job, features, job.monitor.during(stages.ANALYSE)), features.located
        ids = np.array(
            [exact_key(value) for value in (features.column(field) if field else range(1, len(features) + 1))]
        )
        first, second, weights = graph.links
        if job.outputs.wants("OUTPUT_WEIGHTS"):
            everyone = ear_plugin.Graph.from_links(len(features), rows[first], rows[second], weights)
            path = job.outputs.file("OUTPUT_WEIGHTS")
            ear_plugin.write_weights(everyone, path, list(ids) if field else None, id_field=field or "ROW")
            if field and any(len(word.split()) > 1 for word in (field, *ids)):
                job.warn(
                    f"A weights file cannot hold spaces, so those in {field} became underscores. EAR Spatial "
                    "reads it back, but GeoDa will not match the ids. For GeoDa, use whole numbers."
                )
        ends = [QgsPointXY(x, y) for x, y in features.points.tolist()]
        lines = ((QgsGeometry.fromPolylineXY([ends[a], ends[b]]), list[Any]()) for a, b in zip(first, second))
        columns = [
            Column("from_id", ids[rows[first]], "text", alias="From"),
            Column("to_id", ids[rows[second]], "text", alias="To"),
            Column("weight", weights, style=Style("outline", "Weight")),
            Column("component", graph.components[first] + 1, "int", alias="Component"),
        ]
        job.outputs.layer(
            "OUTPUT",
            QgsFields(),
            compat.LINE_STRING,
            features.crs,
            lines,
            columns,
            f"{features.name} neighbours",
            job.monitor.during(stages.WRITE_LAYERS),
        )
        if job.outputs.wants("OUTPUT_ISLANDS"):
            alone = [(features.geometries[row], features.rows[row]) for row in rows[graph.islands]]
            marks = [Column("ear_island", np.ones(len(alone), dtype=int), "int", alias="Island")]
            job.outputs.layer(
                "OUTPUT_ISLANDS",
                features.fields,
                features.wkb_type,
                features.crs,
                alone,
                marks,
                f"{features.name} islands",
            )
        job.say(
            f"{graph.link_count:,} links, {len(graph.islands)} island(s) and {graph.component_count} "
            "component(s)."
        )
        job.outputs.results.update(
            LINKS=graph.link_count, ISLAND_COUNT=len(graph.islands), COMPONENTS=graph.component_count
        )
