"""The neighbour parameters, and the graph that they describe."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import ear_plugin
from ...ear_plugin.arrays import Array
from ...ear_plugin.catalogue import Catalogue
from ...ear_plugin.errors import InputError
from ...ear_plugin.findings import listing
from ...ear_plugin.progress import Monitor
from ..framework import parameters as p
from ..framework.job import Job
from ..layers.reading.projections import plane_of
from ..layers.reading.vector import Features

if TYPE_CHECKING:
    from ...ear_plugin import Graph
    from ...ear_plugin.graphs.weights_formats import WeightsFile

_RULES = Catalogue.of(
    "rule", queen="Queen", rook="Rook", nearest="K nearest", band="Distance band", file="From file"
)
_WEIGHTINGS = Catalogue.of("weighting", uniform="Uniform", linear="Linear", reciprocal="Reciprocal")
_ISLANDS = Catalogue.of("islands", keep="Keep separate", link="Link to nearest")
# What GeoDa, libpysal, spdep, ArcGIS and our first release put in a header for "no id field".
_NO_FIELD = ("", "unknown", "na", "none", "null", "ogc_fid", "row", "row_number")
UNITS = "In the layer's units, or in metres for longitude and latitude."


def neighbours_in_words(graph: Graph, is_standardised: bool) -> str:
    """For the methods of a report."""
    weights = ", with row-standardised weights" * is_standardised
    return f"The graph of neighbours had {graph.link_count:,} links among {graph.size:,} places{weights}."


def neighbour_parameters() -> tuple[Any, ...]:
    rule = (
        "Queen links polygons that touch; Rook, those that share a border. For points, both mean K nearest."
    )
    return (
        p.choice("NEIGHBOURS", "Neighbours", rule, _RULES),
        *p.advanced(
            p.number(
                "K", "Number of nearest neighbours", "For K nearest. Every link counts both ways.", 6, least=1
            ),
            p.number(
                "DISTANCE",
                "Distance band",
                f"{UNITS} By default, just enough to give everyone a neighbour.",
                least=0,
            ),
            p.choice(
                "WEIGHTING",
                "Weighting",
                "Linear and Reciprocal give nearer neighbours more weight.",
                _WEIGHTINGS,
            ),
            p.number(
                "ORDER", "Neighbour order", "2 also links the neighbours of neighbours.", 1, least=1, most=20
            ),
            p.number(
                "SNAP",
                "Snap tolerance",
                f"Polygons this close count as touching. {UNITS} By default, a thousandth of a typical "
                "polygon's width.",
                least=0,
            ),
            p.file(
                "WEIGHTS_FILE",
                "Weights file",
                "For From file: a GAL, GWT, KWT, SWM, GeoBUGS or INLA graph file.",
                "Weights (*.gal *.gwt *.kwt *.swm *.graph *.adj *.txt *.GAL *.GWT);;All files (*)",
            ),
            p.field(
                "WEIGHTS_ID_FIELD",
                "Id field of the weights file",
                "The field that holds the file's ids. By default, the one that its header names.",
                optional=True,
            ),
            p.choice(
                "ISLANDS",
                "Islands",
                "What to do with places, or groups of them, that touch no others.",
                _ISLANDS,
            ),
        ),
    )


def build_graph(job: Job, features: Features, monitor: Monitor) -> Graph:
    """The graph of ``features.located``."""

    rule, distance = job.choice("NEIGHBOURS"), job.number("DISTANCE") or None
    if job.given("WEIGHTS_FILE") and not job.given("NEIGHBOURS"):
        rule = "file"
    elif job.given("WEIGHTS_FILE") and rule != "file":
        job.warn("The weights file was not used. To use it, set Neighbours to From file.")
    plane = plane_of(features)
    outlines = features.outlines(plane.project, monitor) if features.has_polygons else None
    centres = plane.project(features.points) if outlines is None else outlines.areas_and_centres[1]
    if rule == "file":
        graph = _read_graph(job, features, centres)
    elif rule == "band":
        graph = ear_plugin.build_distance_band(centres, distance=distance)
    elif rule == "nearest" or outlines is None:
        graph = ear_plugin.build_nearest(centres, k=job.get("Int", "K"))
    else:
        graph = ear_plugin.build_contiguity(
            outlines, rook=rule == "rook", snap=job.number("SNAP"), monitor=monitor
        )
    order = job.get("Int", "ORDER")
    graph = graph.to_order(order).weighted(
        job.choice("WEIGHTING"), distance=distance if rule == "band" and order == 1 else None
    )
    if graph.component_count > 1:
        ids = [features.ids[row] for row in features.located[graph.islands]]
        islands = f" {len(ids)} island(s) have no neighbour: features {listing(ids)}." if ids else ""
        sizes = listing(sorted(np.bincount(graph.components).tolist(), reverse=True))
        job.say(f"The map has {graph.component_count} separate components, of sizes {sizes}.{islands}")
        if job.choice("ISLANDS") == "link":
            job.say("Each component was linked to its nearest neighbour.")
            return graph.connected()
    return graph


def _read_graph(job: Job, features: Features, centres: Array) -> Graph:
    from ...ear_plugin.graphs.weights_files import interpret
    from ...ear_plugin.graphs.weights_formats import parse

    if not job.text("WEIGHTS_FILE"):
        raise InputError("Neighbours from a file need that file. Choose it under Weights file.")
    file, everywhere = parse(job.text("WEIGHTS_FILE")), np.full((len(features), 2), np.nan)
    everywhere[features.located] = centres
    field = job.text("WEIGHTS_ID_FIELD") or _id_field(file, features)
    job.say(f"The ids in {file.name} were read as {f'the field {field}' if field else 'row numbers'}.")
    reading = interpret(file, features.column(field) if field else None, everywhere)
    for note in reading.notes:
        job.say(note)
    for warning in reading.warnings:
        job.warn(warning)
    return reading.graph.subgraph(features.located)


def _id_field(file: WeightsFile, features: Features) -> str | None:
    """The field that the header names; or else none for row numbers, or the one field that holds the ids."""
    from ...ear_plugin.graphs.weights_files import possible_starts, rows_by_id
    from ...ear_plugin.graphs.weights_formats import site_key

    named, names = (file.id_field or "").casefold(), features.fields.names()
    for name in names:
        is_named = site_key(name).casefold() == named
        if is_named and (named not in _NO_FIELD or len(set(features.column(name))) == len(features)):
            return name
    if named in _NO_FIELD and possible_starts(file):
        return None
    matches = {}
    for name in names:
        with suppress(InputError):
            matches[name] = rows_by_id(file, features.column(name))
    first = next(iter(matches), None)
    if named in _NO_FIELD and first and all(rows == matches[first] for rows in matches.values()):
        return first
    problem = (
        f"The ids in {file.name}, such as {max(file.ids)!r}, are not row numbers"
        if named in _NO_FIELD
        else f"{file.name} takes its ids from the field {file.id_field}, which {features.name} lacks"
    )
    hint = f", perhaps {' or '.join(matches)}" if matches else ""
    raise InputError(
        f"{problem}. Under 'Id field of the weights file' (WEIGHTS_ID_FIELD), choose the field that holds "
        f"them{hint}."
    )
