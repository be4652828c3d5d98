"""The tool Show neighbours, ``ear:neighbours``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from qgis.core import QgsFields, QgsGeometry, QgsPointXY

from ... import ear_plugin
from ...ear_plugin import stages
from ...ear_plugin.arrays import Array
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.graphs import build_graph, neighbour_parameters
from ..layers.reading.keys import exact_key
from ..layers.reading.vector import Features
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column

if TYPE_CHECKING:
    from ...ear_plugin import Graph


class NeighboursAlgorithm(Algorithm):
    """Writes the graph of neighbours as lines, as a layer of its islands, and as a weights file."""

    key = "neighbours"
    title = "Show neighbours"
    section = "explore"
    keywords = "neighbours,neighbors,graph,weights,adjacency,contiguity,queen,rook,gal,gwt,islands"
    guide = (
        "Draws the links that the other tools would use, and marks the islands.\n"
        "Use it to check a layer before smoothing, or to save the neighbours for GeoDa, spdep or PySAL."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas or points", "The places to link.", compat.POLYGONS, compat.POINTS
        )
        yield parameters.field(
            "ID_FIELD", "Id", "Names the ends of each link. By default, the row number from 1.", optional=True
        )
        yield from neighbour_parameters()
        yield parameters.vector_output("OUTPUT", "Links", "A line per link.", compat.LINES)
        yield parameters.vector_output(
            "OUTPUT_ISLANDS", "Islands", "The features that have no neighbour.", optional=True
        )
        yield parameters.file_output(
            "OUTPUT_WEIGHTS",
            "Weights file",
            "GAL holds the links, and GWT also their weights.",
            "GAL files (*.gal);;GWT files (*.gwt)",
            by_default=False,
        )
        yield parameters.number_result("LINKS", "Links")
        yield parameters.number_result("ISLAND_COUNT", "Islands")
        yield parameters.number_result("COMPONENTS", "Components")

    def execute(self, job: Job) -> None:
        features = job.read_features("INPUT", monitor=job.monitor.during(stages.READ_INPUT))
        job.subject = features.name
        graph = build_graph(job, features, job.monitor.during(stages.ANALYSE))
        id_field = job.text("ID_FIELD")
        id_values = features.column(id_field) if id_field else range(1, len(features) + 1)
        ids = np.array([exact_key(value) for value in id_values])

        if job.outputs.wants("OUTPUT_WEIGHTS"):
            _write_weights_file(job, features, graph, ids)
        _write_links(job, features, graph, ids)
        if job.outputs.wants("OUTPUT_ISLANDS"):
            _write_islands(job, features, graph)

        island_count = len(graph.islands)
        job.say(
            f"{graph.link_count:,} links, {island_count} island(s) and {graph.component_count} component(s)."
        )
        job.outputs.results.update(
            LINKS=graph.link_count, ISLAND_COUNT=island_count, COMPONENTS=graph.component_count
        )


def _write_weights_file(job: Job, features: Features, graph: Graph, ids: Array) -> None:
    """Write OUTPUT_WEIGHTS, with one of the ``ids`` for every feature.

    The ``graph`` covers only the features that have a geometry. The others are written as islands.
    """
    first, second, weights = graph.links
    rows = features.located
    whole_graph = ear_plugin.Graph.from_links(len(features), rows[first], rows[second], weights)
    path = job.outputs.file("OUTPUT_WEIGHTS")
    id_field = job.text("ID_FIELD")
    if not id_field:
        ear_plugin.write_weights(whole_graph, path, None, id_field="ROW")
        return
    ear_plugin.write_weights(whole_graph, path, list(ids), id_field=id_field)
    if any(len(name.split()) > 1 for name in (id_field, *ids)):
        job.warn(
            f"A weights file cannot hold spaces, so those in {id_field} became underscores. EAR Spatial "
            "reads it back, but GeoDa will not match the ids. For GeoDa, use whole numbers."
        )


def _write_links(job: Job, features: Features, graph: Graph, ids: Array) -> None:
    """Write OUTPUT, with a line for each link. ``ids`` has one for every feature."""
    first, second, weights = graph.links
    points = [QgsPointXY(x, y) for x, y in features.points.tolist()]
    lines = (
        (QgsGeometry.fromPolylineXY([points[start], points[end]]), list[Any]())
        for start, end in zip(first, second)
    )
    located_ids = ids[features.located]
    columns = [
        Column("from_id", located_ids[first], "text", alias="From"),
        Column("to_id", located_ids[second], "text", alias="To"),
        Column("weight", weights, style=Style("outline", "Weight")),
        Column("component", graph.components[first] + 1, "int", alias="Component"),
    ]
    layer_name = f"{features.name} neighbours"
    monitor = job.monitor.during(stages.WRITE_LAYERS)
    job.outputs.layer(
        "OUTPUT", QgsFields(), compat.LINE_STRING, features.crs, lines, columns, layer_name, monitor
    )


def _write_islands(job: Job, features: Features, graph: Graph) -> None:
    """Write OUTPUT_ISLANDS, with a copy of each feature that has no neighbour."""
    islands = [(features.geometries[row], features.rows[row]) for row in features.located[graph.islands]]
    columns = [Column("ear_island", np.ones(len(islands), dtype=int), "int", alias="Island")]
    layer_name = f"{features.name} islands"
    job.outputs.layer(
        "OUTPUT_ISLANDS", features.fields, features.wkb_type, features.crs, islands, columns, layer_name
    )
