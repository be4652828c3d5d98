"""The parameters that say which places are neighbours, and the graph that they describe."""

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
from ..framework import parameters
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
_PLACEHOLDER_FIELDS = ("", "unknown", "na", "none", "null", "ogc_fid", "row", "row_number")
"""What GeoDa, libpysal, spdep, ArcGIS and this plugin put in a weights file's header for "no id field"."""
DISTANCE_UNITS_HELP = "In the layer's units, or in metres for longitude and latitude."


def neighbour_parameters() -> tuple[Any, ...]:
    """Declare NEIGHBOURS, and the advanced parameters that refine it."""
    rule = parameters.choice(
        "NEIGHBOURS",
        "Neighbours",
        "Queen links polygons that touch; Rook, those that share a border. For points, both mean K nearest.",
        _RULES,
    )
    refinements = parameters.advanced(
        parameters.number(
            "K",
            "Number of nearest neighbours",
            "For K nearest. Every link counts both ways.",
            default=6,
            minimum=1,
        ),
        parameters.number(
            "DISTANCE",
            "Distance band",
            f"{DISTANCE_UNITS_HELP} By default, just enough to give everyone a neighbour.",
            minimum=0,
        ),
        parameters.choice(
            "WEIGHTING", "Weighting", "Linear and Reciprocal give nearer neighbours more weight.", _WEIGHTINGS
        ),
        parameters.number(
            "ORDER",
            "Neighbour order",
            "2 also links the neighbours of neighbours.",
            default=1,
            minimum=1,
            maximum=20,
        ),
        parameters.number(
            "SNAP",
            "Snap tolerance",
            f"Polygons this close count as touching. {DISTANCE_UNITS_HELP} By default, a thousandth of a "
            "typical polygon's width.",
            minimum=0,
        ),
        parameters.file(
            "WEIGHTS_FILE",
            "Weights file",
            "For From file: a GAL, GWT, KWT, SWM, GeoBUGS or INLA graph file.",
            "Weights (*.gal *.gwt *.kwt *.swm *.graph *.adj *.txt *.GAL *.GWT);;All files (*)",
        ),
        parameters.field(
            "WEIGHTS_ID_FIELD",
            "Id field of the weights file",
            "The field that holds the file's ids. By default, the one that its header names.",
            optional=True,
        ),
        parameters.choice(
            "ISLANDS", "Islands", "What to do with places, or groups of them, that touch no others.", _ISLANDS
        ),
    )
    return rule, *refinements


def row_standardise_parameter() -> Any:
    """Declare ROW_STANDARDISE."""
    return parameters.flag(
        "ROW_STANDARDISE",
        "Row-standardise the weights",
        "Each place's weights then sum to one.",
        default=True,
    )


def describe_graph(graph: Graph, is_standardised: bool) -> str:
    """A sentence on the graph, for the methods of a report."""
    weights = ", with row-standardised weights" if is_standardised else ""
    return f"The graph of neighbours had {graph.link_count:,} links among {graph.size:,} places{weights}."


def build_graph(job: Job, features: Features, monitor: Monitor) -> Graph:
    """Build the graph that the neighbour parameters describe, with a node for each located feature."""
    rule = _neighbour_rule(job)
    distance = job.optional_number("DISTANCE") or None
    plane = plane_of(features)
    if features.has_polygons:
        outlines = features.outlines(plane.project, monitor)
        _, centres = outlines.areas_and_centres
    else:
        outlines = None
        centres = plane.project(features.points)

    if rule == "file":
        graph = _read_graph(job, features, centres)
    elif rule == "band":
        graph = ear_plugin.build_distance_band(centres, distance=distance)
    elif rule == "nearest" or outlines is None:
        graph = ear_plugin.build_nearest(centres, k=job.integer("K"))
    else:
        snap = job.optional_number("SNAP")
        graph = ear_plugin.build_contiguity(outlines, rook=rule == "rook", snap=snap, monitor=monitor)

    order = job.integer("ORDER")
    # Links of a higher order reach beyond the distance band, so it cannot then set the scale of the weights.
    weighting_distance = distance if rule == "band" and order == 1 else None
    graph = graph.to_order(order).weighted(job.choice("WEIGHTING"), distance=weighting_distance)

    if graph.component_count > 1:
        _log_components(job, features, graph)
        if job.choice("ISLANDS") == "link":
            job.say("Each component was linked to its nearest neighbour.")
            return graph.connected()
    return graph


def _neighbour_rule(job: Job) -> str:
    """The chosen rule. A script that gives a weights file and no rule means the file to be used."""
    rule = job.choice("NEIGHBOURS")
    if not job.is_given("WEIGHTS_FILE"):
        return rule
    if not job.is_given("NEIGHBOURS"):
        return "file"
    if rule != "file":
        job.warn("The weights file was not used. To use it, set Neighbours to From file.")
    return rule


def _log_components(job: Job, features: Features, graph: Graph) -> None:
    """Log the sizes of the graph's connected components, and the features that have no neighbour."""
    sizes = sorted(np.bincount(graph.components).tolist(), reverse=True)
    message = f"The map has {graph.component_count} separate components, of sizes {listing(sizes)}."
    island_ids = [features.ids[row] for row in features.located[graph.islands]]
    if island_ids:
        message += f" {len(island_ids)} island(s) have no neighbour: features {listing(island_ids)}."
    job.say(message)


def _read_graph(job: Job, features: Features, centres: Array) -> Graph:
    """Read the graph of the located features, which lie at the ``centres``, from the weights file."""
    from ...ear_plugin.graphs.weights_files import interpret_weights
    from ...ear_plugin.graphs.weights_formats import parse_weights_file

    path = job.text("WEIGHTS_FILE")
    if not path:
        raise InputError("Neighbours from a file need that file. Choose it under Weights file.")
    file = parse_weights_file(path)
    # The file describes every feature, including those with no geometry.
    all_centres = np.full((len(features), 2), np.nan)
    all_centres[features.located] = centres

    id_field = job.text("WEIGHTS_ID_FIELD") or _find_id_field(file, features)
    if id_field:
        job.say(f"The ids in {file.name} were read as the field {id_field}.")
        ids = features.column(id_field)
    else:
        job.say(f"The ids in {file.name} were read as row numbers.")
        ids = None
    interpretation = interpret_weights(file, ids, all_centres)
    for note in interpretation.notes:
        job.say(note)
    for warning in interpretation.warnings:
        job.warn(warning)
    return interpretation.graph.subgraph(features.located)


def _find_id_field(file: WeightsFile, features: Features) -> str | None:
    """The field that holds the ids of a weights file, or None if its ids are row numbers.

    That is the field that the file's header names. If the header names none, the ids are row numbers if they
    can be, and otherwise those of a field that holds them all, provided that every such field agrees.
    """
    from ...ear_plugin.graphs.weights_files import possible_starts, rows_by_id
    from ...ear_plugin.graphs.weights_formats import site_key

    header_name = (file.id_field or "").casefold()
    is_placeholder = header_name in _PLACEHOLDER_FIELDS
    field_names = features.fields.names()
    for name in field_names:
        if site_key(name).casefold() != header_name:
            continue
        # A field that merely shares its name with a placeholder must at least tell the features apart.
        if not is_placeholder or len(set(features.column(name))) == len(features):
            return name
    if is_placeholder and possible_starts(file):
        return None

    rows_by_field = {}
    for name in field_names:
        with suppress(InputError):
            rows_by_field[name] = rows_by_id(file, features.column(name))
    first_field = next(iter(rows_by_field), None)
    if is_placeholder:
        if first_field and all(rows == rows_by_field[first_field] for rows in rows_by_field.values()):
            return first_field
        problem = f"The ids in {file.name}, such as {max(file.ids)!r}, are not row numbers"
    else:
        problem = f"{file.name} takes its ids from the field {file.id_field}, which {features.name} lacks"
    hint = f", perhaps {' or '.join(rows_by_field)}" if rows_by_field else ""
    raise InputError(
        f"{problem}. Under 'Id field of the weights file' (WEIGHTS_ID_FIELD), choose the field that holds "
        f"them{hint}."
    )
