"""Scattered points, or the cells about a raster's gaps, in an SPDE field that goes round any barriers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ... import limits
from ...abilities import MESH, RASTER_WITH_GAPS, Abilities
from ...arrays import Array, some_of
from ...catalogue import POINT_MODELS, SCALES
from ...covariances.spde import SpdeModel
from ...errors import InputError
from ...findings import figure
from ...fitting.domain import InferenceResult, LinearPredictor
from ...geometry import segments as geometry
from ...geometry.coordinates import distinct_places
from ...geometry.ordering import coarse_to_fine, coarseness
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.terms import Field
from ...progress import Monitor
from ..points.contours import across_contours
from ..points.scattered import FEWEST_FOR_TWO_SCALES, ScatteredDomain
from ..points.surface import PointSurface
from .barriers import Barriers
from .nodes import Sizing
from .posterior import Discretisation
from .solver import MeshSolver
from .triangulation import Mesh

LEARNING_PLACES = 1500
"""The covariance is learned from at most so many, on a mesh of their own."""
_CLUSTER = 12
"""Half of those are spread evenly. The rest are in clusters of this many, which tell of the noise."""
_LEARNING_NODES = 3500
"""Beside the places themselves. A likelihood on so many takes some 50 milliseconds."""
_FINER = 2.0
"""The map's triangles are this much smaller, which is within a few hundredths of an SD of the limit."""
_NODES_PER_PLACE, _MOST_NODES = 4, 150_000
"""For a map from more places than are learned from."""
_LEAST_RANGE = 2
"""In sides of a triangle. With a shorter range, the nodes hold too little of the variance."""


@dataclass(eq=False)
class Meshing:
    """Builds each mesh once. ``size`` is the usual side of a triangle, if the user gave one."""

    barriers: Barriers
    size: float | None
    monitor: Monitor
    _built: dict[tuple[bytes, float, float], Discretisation] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.size is not None and not 0 < self.size < np.inf:
            raise InputError(
                f"The mesh size must be above 0, not {self.size:g}. Leave it empty for an automatic one."
            )

    def for_map(self, cells: Array) -> Discretisation:
        places = distinct_places(cells)[0]
        is_few = len(places) <= LEARNING_PLACES
        count = (
            _LEARNING_NODES
            if is_few
            else np.clip(_NODES_PER_PLACE * len(places), _FINER**2 * _LEARNING_NODES, _MOST_NODES)
        )
        sizing = Sizing.of(self.barriers.chart, places, count)
        factor = 1 / _FINER if is_few else 1.0
        return self._on(cells, sizing, factor if self.size is None else self._factor(sizing), count)

    def for_learning(self, cells: Array, *, is_sample: bool) -> Discretisation:
        """A mesh size that the user gave acts on this one too, unless it is for a sample of the data."""
        sizing, factor = Sizing.of(self.barriers.chart, distinct_places(cells)[0], _LEARNING_NODES), 1.0
        if self.size is not None and not is_sample:
            factor = float(np.clip(1, self._factor(sizing), _FINER * self._factor(sizing)))
        return self._on(cells, sizing, factor, _LEARNING_NODES)

    def _factor(self, sizing: Sizing) -> float:
        return (self.size or 0) / self.barriers.chart.lattice.layout.cell / sizing.typical()

    def _on(self, cells: Array, sizing: Sizing, factor: float, count: float) -> Discretisation:
        key = cells.tobytes(), factor, count
        if key not in self._built:
            limits.MESH_NODES.check(int(count / factor**2))
            mesh = Mesh.build(
                self.barriers,
                distinct_places(cells)[0],
                replace(sizing, factor=factor),
                int(count / factor / 2),
                self.monitor,
            )
            self._built[key] = Discretisation(mesh, cells, self.monitor)
        return self._built[key]


def _learning_rows(cells: Array) -> Array | None:
    """None if all the rows will do."""
    places, labels = distinct_places(cells)
    if len(places) <= LEARNING_PLACES:
        return None
    spread = coarse_to_fine(places, coarseness(places, 0))[: LEARNING_PLACES // 2]
    seeds = places[some_of(len(places), LEARNING_PLACES // 2 // _CLUSTER)]
    return np.flatnonzero(np.isin(labels, np.append(spread, cKDTree(places).query(seeds, _CLUSTER)[1])))


@dataclass(frozen=True, eq=False)
class MeshDomain(ScatteredDomain):
    meshing: Meshing

    @property
    def abilities(self) -> Abilities:
        return MESH if self.surrounded is None else RASTER_WITH_GAPS

    def _label(self, term: Field) -> str:
        return POINT_MODELS.label("spde") + (
            ", going round barriers" if self.meshing.barriers.is_given else ""
        )

    def _model(self, term: Field) -> SpdeModel:
        return SpdeModel(self.layout, term.anisotropy, term.scales == "two")

    def mesh(self, observed: Array) -> Mesh:
        return self.meshing.for_map(self.cells[observed]).mesh

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """Two scales hold the plain Matérn as a special case, so the two need no contest."""
        is_plain = "fine_" not in priors and (priors.strip() or eta.observed.sum() < FEWEST_FOR_TWO_SCALES)
        scales = SCALES.check(eta.field.scales).replace("auto", "one" if is_plain else "two")
        return [replace(eta.field, scales=scales)]

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """Less any that a barrier hides."""
        rings, barriers = super().neighbours(observed, sites), self.meshing.barriers
        if not barriers.is_given:
            return rings
        drawn = barriers.chart.from_cells(self.cells)
        chords = self.mesh(observed).simplified.chords
        for ring in self.monitor.silent().each(rings):
            rows, columns = np.nonzero(ring >= 0)
            hidden = geometry.crossings(drawn[np.column_stack([sites[rows], ring[rows, columns]])], chords)[0]
            ring[rows[hidden], columns[hidden]] = -1
        return rings

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> MeshSolver:
        model, cells, errors = self._model(eta.field), self.cells[eta.observed], data.variance
        columns = design.stack(data.mean, eta.matrix[eta.observed])
        for_map = partial(self.meshing.for_map, cells)
        if len(distinct_places(cells)[0]) <= LEARNING_PLACES and space.free:
            solver = MeshSolver(
                model, self.meshing.for_learning(cells, is_sample=False), columns, errors, for_map
            )
        else:
            solver = MeshSolver(model, for_map(), columns, errors)
        apart = None if errors.any() or self.surrounded is not None else across_contours(cells, data.mean)
        rows = _learning_rows(cells if apart is None else cells[apart])
        rows = rows if apart is None else apart if rows is None else apart[rows]
        if rows is not None and space.free:
            sample = MeshSolver(
                model, self.meshing.for_learning(cells[rows], is_sample=True), columns[rows], errors[rows]
            )
            solver.learn_from(sample, rows)
            solver.name += f", with the covariance learned from {len(rows):,} values"
        return solver

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        found, mesh = super().surface(eta, inferred, monitor), self.mesh(eta.observed)
        side, values = mesh.side * self.layout.cell, inferred.space.values(inferred.posterior.centre)
        fact = f"{len(mesh.nodes):,} nodes. Among the data, a triangle is about {figure(side, 2)} across"
        note = (
            f"The correlation reaches only {figure(values['range'], 2)}, which triangles {figure(side, 2)} "
            "across cannot follow. The map shows little but the overall level. A smaller mesh size "
            "may add detail."
        )
        is_coarse = values["range"] < _LEAST_RANGE * side and self.surrounded is None
        return replace(found, facts={**found.facts, "Mesh": fact}, notes=(note,) * bool(is_coarse))
