"""The tool Simulate values in areas, ``ear:simulateareas``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ...ear_plugin import catalogue, limits, stages
from .. import compat
from ..framework import parameters
from ..framework.algorithm import Algorithm
from ..framework.job import Job
from ..inputs.graphs import build_graph, neighbour_parameters
from ..inputs.processes import process_parameters, read_process
from ..layers.styling.styles import Style
from ..layers.writing.tables import Column


class SimulateAreasAlgorithm(Algorithm):
    """Draws unconditional realisations of a Gaussian random field on polygons or points."""

    key = "simulateareas"
    title = "Simulate values in areas"
    section = "simulate"
    keywords = "simulate,random,synthetic,generate,polygons,car,sar,power"
    guide = (
        "Gives each polygon or point a random value, with a spatial pattern that you choose.\n"
        "Use it to try out a method where the truth is known. The values go in ear_sim, then "
        "ear_sim2 and so on."
    )

    def declare(self) -> Iterable[Any]:
        yield parameters.layer(
            "INPUT", "Areas or points", "The places to give values to.", compat.POLYGONS, compat.POINTS
        )
        yield from process_parameters(catalogue.ALL_MODELS)
        yield from parameters.advanced(*neighbour_parameters())
        yield parameters.vector_output("OUTPUT", "Simulated areas", "The input with a field per realisation.")

    def execute(self, job: Job) -> None:
        process = read_process(job)
        limit = limits.SIMULATED_AREAS if process.model in catalogue.AREA_MODELS.entries else None
        features = job.read_features("INPUT", limit=limit, monitor=job.monitor.during(stages.READ_INPUT))
        job.subject = features.name
        graph = build_graph(job, features, job.monitor.during(stages.FIND_NEIGHBOURS))
        first, *others = process.simulate_areas(
            graph,
            count=job.integer("REALISATIONS"),
            seed=job.integer("SEED"),
            monitor=job.monitor.during(stages.ANALYSE),
        )
        columns = [Column("ear_sim", first, style=Style("mean", "Simulated value"))]
        for number, realisation in enumerate(others, 2):
            columns.append(Column(f"ear_sim{number}", realisation, alias=f"Realisation {number}"))
        layer_name = f"{features.name} simulated"
        job.outputs.features("OUTPUT", features, columns, layer_name, job.monitor.during(stages.WRITE_LAYERS))
