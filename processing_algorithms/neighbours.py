"""The neighbour parameters, and the graph that they describe."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..ear_plugin.catalogue import Catalogue
from ..ear_plugin.errors import InputError
from ..ear_plugin.progress import Monitor
from . import parameters as p
from .job import Job
from .layers.ground import Ground
from .layers.vector import Features

if TYPE_CHECKING:
    from ..ear_plugin.lattices.graph import Graph

_RULES = Catalogue.of(
    "rule", queen="Queen", rook="Rook", nearest="K nearest", band="Distance band", file="From file"
)
_WEIGHTINGS = Catalogue.of("weighting", uniform="Uniform", linear="Linear", reciprocal="Reciprocal")
_ISLANDS = Catalogue.of("islands", keep="Keep separate", link="Link to nearest")
UNITS = "In the layer's units, or in metres for longitude and latitude."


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
                "For From file: a GAL or GWT file, as GeoDa and spdep write.",
                "Weights (*.gal *.gwt *.GAL *.GWT)",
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
    from ..ear_plugin.lattices.contiguity import link_outlines
    from ..ear_plugin.lattices.proximity import build_distance_band, build_nearest

    rule, distance = job.choice("NEIGHBOURS"), job.number("DISTANCE") or None
    if job.given("WEIGHTS_FILE") and not job.given("NEIGHBOURS"):
        rule = "file"
    ground = Ground.of(features)
    outlines = features.outlines(ground, monitor.span(0, 0.3)) if features.has_polygons else None
    centres = ground.project(features.points) if outlines is None else outlines.areas_and_centres[1]
    if rule == "file":
        graph = _read_graph(job.text("WEIGHTS_FILE"), features, centres)
    elif rule == "band":
        graph = build_distance_band(centres, distance=distance)
    elif rule == "nearest" or outlines is None:
        graph = build_nearest(centres, k=job.get("Int", "K"))
    else:
        graph = link_outlines(outlines, rule == "rook", job.number("SNAP"), monitor.span(0.3, 1))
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


def listing(items: list[Any], most: int = 20) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def _read_graph(path: str, features: Features, centres: Any) -> Graph:
    from ..ear_plugin.lattices.weights_files import read_weights, weights_id_field

    if not path:
        raise InputError(
            "Neighbours from a file need that file. Choose a GAL or GWT file under Weights file."
        )
    named = (weights_id_field(path) or "").casefold()
    field = next(
        (name for name in features.fields.names() if "_".join(name.split()).casefold() == named), None
    )
    everywhere = np.zeros((len(features), 2))
    graph = read_weights(path, features.column(field) if field else None, centres=everywhere)
    return replace(graph.subgraph(features.located), centres=centres)
