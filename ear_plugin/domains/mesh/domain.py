"""Scattered points, or the cells about a raster's gaps, in an SPDE field that goes round any barriers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ... import limits
from ...abilities import MESH, RASTER_WITH_GAPS, Abilities
from ...arrays import Array, sample_indices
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
from ..points.contours import thin_contours
from ..points.scattered import FEWEST_FOR_TWO_SCALES, ScatteredDomain
from ..points.surface import PointSurface
from .barriers import Barriers
from .nodes import TriangleSizing
from .posterior import Discretisation
from .solver import MeshSolver
from .triangulation import Mesh

LEARNING_PLACES = 1500
"""The covariance is learned from at most so many places, on a mesh of their own."""
_CLUSTER_SIZE = 12
"""Half of those are spread evenly. The rest are in clusters of this many, which show the noise."""
_LEARNING_NODES = 3500
"""That mesh has so many nodes besides the places themselves. A likelihood then takes some 50 milliseconds."""
_MAP_REFINEMENT = 2.0
"""The map's triangles are smaller by this factor, which is within a few hundredths of an SD of the limit."""
_NODES_PER_PLACE = 4
"""A map from more than ``LEARNING_PLACES`` has so many nodes for each place, up to ``_MOST_NODES``."""
_MOST_NODES = 150_000
_LEAST_RANGE_IN_SIDES = 2
"""With a range of fewer sides of a triangle, the nodes hold too little of the variance."""


@dataclass(eq=False)
class MeshBuilder:
    """Builds the meshes of one run, each only once: for learning the covariance, and for the map."""

    barriers: Barriers
    size: float | None
    """The usual side of the map's triangles, in map units, if the user gave one."""
    monitor: Monitor
    _built: dict[tuple[bytes, float, float], Discretisation] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.size is not None and not 0 < self.size < np.inf:
            raise InputError(
                f"The mesh size must be above 0, not {self.size:g}. Leave it empty for an automatic one."
            )

    def for_map(self, cells: Array) -> Discretisation:
        """The mesh on which to predict from observations at these ``cells``."""
        places = distinct_places(cells)[0]
        node_count: float
        if len(places) <= LEARNING_PLACES:
            node_count = _LEARNING_NODES
            side_factor = 1 / _MAP_REFINEMENT
        else:
            fewest_nodes = _MAP_REFINEMENT**2 * _LEARNING_NODES
            node_count = np.clip(_NODES_PER_PLACE * len(places), fewest_nodes, _MOST_NODES)
            side_factor = 1.0
        sizing = TriangleSizing.of(self.barriers.chart, places, node_count)
        if self.size is not None:
            side_factor = self._factor_to_reach(self.size, sizing)
        return self._build(cells, replace(sizing, factor=side_factor), node_count)

    def for_learning(self, cells: Array, *, is_sample: bool) -> Discretisation:
        """The mesh on which to evaluate the likelihood. ``cells`` are positions on the lattice.

        If the user gave a size, the triangles are kept between one and two times that. A sample of the data
        keeps the automatic size, which suits its own spacing.
        """
        sizing = TriangleSizing.of(self.barriers.chart, distinct_places(cells)[0], _LEARNING_NODES)
        if self.size is not None and not is_sample:
            map_factor = self._factor_to_reach(self.size, sizing)
            automatic_factor = 1
            factor = np.clip(automatic_factor, map_factor, _MAP_REFINEMENT * map_factor)
            sizing = replace(sizing, factor=float(factor))
        return self._build(cells, sizing, _LEARNING_NODES)

    def _factor_to_reach(self, size: float, sizing: TriangleSizing) -> float:
        """The factor that makes the typical side of a ``sizing`` equal to ``size``, in map units."""
        return size / self.barriers.chart.lattice.layout.cell / sizing.typical_side()

    def _build(self, cells: Array, sizing: TriangleSizing, node_count: float) -> Discretisation:
        """Build a mesh, or find it built. ``node_count`` is that of the ``sizing`` before its factor."""
        key = cells.tobytes(), sizing.factor, node_count
        if key not in self._built:
            # The nodes in an area grow with the square of the refinement, and those on a line in proportion.
            limits.MESH_NODES.check(int(node_count / sizing.factor**2))
            most_barrier_vertices = int(node_count / sizing.factor / 2)
            places = distinct_places(cells)[0]
            mesh = Mesh.build(self.barriers, places, sizing, most_barrier_vertices, self.monitor)
            self._built[key] = Discretisation(mesh, cells, self.monitor)
        return self._built[key]


def _spread_and_clustered_rows(cells: Array) -> Array | None:
    """The rows at a sample of the places, half spread evenly and half in clusters. None if all will do."""
    places, labels = distinct_places(cells)
    if len(places) <= LEARNING_PLACES:
        return None
    half = LEARNING_PLACES // 2
    spread = coarse_to_fine(places, coarseness(places, 0))[:half]
    cluster_centres = places[sample_indices(len(places), half // _CLUSTER_SIZE)]
    _, clustered = cKDTree(places).query(cluster_centres, _CLUSTER_SIZE)
    return np.flatnonzero(np.isin(labels, np.append(spread, clustered)))


@dataclass(frozen=True, eq=False)
class MeshDomain(ScatteredDomain):
    """Points in a field that is piecewise linear on triangles (Lindgren, Rue and Lindström 2011)."""

    meshing: MeshBuilder

    @property
    def abilities(self) -> Abilities:
        return RASTER_WITH_GAPS if self.is_raster else MESH

    def _describe_covariance(self, term: Field) -> str:
        label = POINT_MODELS.label("spde")
        if self.meshing.barriers.is_given:
            label += ", going round barriers"
        return label

    def _covariance_model(self, term: Field) -> SpdeModel:
        return SpdeModel(self.layout, term.anisotropy, two_scales=term.scales == "two")

    def mesh(self, observed: Array) -> Mesh:
        """The mesh of the map that is made from the ``observed`` sites."""
        return self.meshing.for_map(self.cells[observed]).mesh

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """A single field. Two scales hold the plain Matérn as a special case, so need no comparison with it.

        An automatic choice takes two, unless the data are few or the priors are written for one.
        """
        scales = SCALES.check(eta.field.scales)
        if scales == "auto":
            if "fine_" in priors:
                scales = "two"
            elif priors.strip() or eta.observed.sum() < FEWEST_FOR_TWO_SCALES:
                scales = "one"
            else:
                scales = "two"
        return [replace(eta.field, scales=scales)]

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        """The rings of neighbours about each site, without any that lie across a barrier from it."""
        rings = super().neighbours(observed, sites)
        barriers = self.meshing.barriers
        if not barriers.is_given:
            return rings
        drawn = barriers.chart.from_cells(self.cells)
        chords = self.mesh(observed).simplified.chords
        for ring in self.monitor.silent().each(rings):
            rows, columns = np.nonzero(ring >= 0)
            sight_lines = drawn[np.column_stack([sites[rows], ring[rows, columns]])]
            blocked, _ = geometry.crossings(sight_lines, chords)
            ring[rows[blocked], columns[blocked]] = -1
        return rings

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> MeshSolver:
        """The solver for all the data. Its likelihood is that of a sample if they are many, or contours."""
        model = self._covariance_model(eta.field)
        cells = self.cells[eta.observed]
        columns = design.stack(data.mean, eta.matrix[eta.observed])
        errors = data.variance
        if not space.free:
            return MeshSolver(model, self.meshing.for_map(cells), columns, errors)

        if len(distinct_places(cells)[0]) <= LEARNING_PLACES:
            coarse = self.meshing.for_learning(cells, is_sample=False)
            solver = MeshSolver(model, coarse, columns, errors, finer=partial(self.meshing.for_map, cells))
        else:
            solver = MeshSolver(model, self.meshing.for_map(cells), columns, errors)
        rows = self._learning_rows(cells, data)
        if rows is not None:
            sample_mesh = self.meshing.for_learning(cells[rows], is_sample=True)
            solver.learn_from(MeshSolver(model, sample_mesh, columns[rows], errors[rows]), rows)
            solver.name += f", with the covariance learned from {len(rows):,} values"
        return solver

    def _learning_rows(self, cells: Array, data: Moments) -> Array | None:
        """The observations from which to learn the covariance, or None for all of them."""
        contour_rows = None
        if not data.variance.any() and not self.is_raster:
            contour_rows = thin_contours(cells, data.mean)
        if contour_rows is None:
            return _spread_and_clustered_rows(cells)
        among_those = _spread_and_clustered_rows(cells[contour_rows])
        return contour_rows if among_those is None else contour_rows[among_those]

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        """The posterior surface, with a description of the mesh, and a note if that is too coarse."""
        surface = super().surface(eta, inferred, monitor)
        mesh = self.mesh(eta.observed)
        side = mesh.side * self.layout.cell
        fact = f"{len(mesh.nodes):,} nodes. Among the data, a triangle is about {figure(side, 2)} across"
        surface = replace(surface, facts={**surface.facts, "Mesh": fact})

        fitted_range = inferred.space.values(inferred.posterior.centre)["range"]
        if fitted_range < _LEAST_RANGE_IN_SIDES * side and not self.is_raster:
            note = (
                f"The correlation reaches only {figure(fitted_range, 2)}, which triangles {figure(side, 2)} "
                "across cannot follow. The map shows little but the overall level. A smaller mesh size "
                "may add detail."
            )
            surface = replace(surface, notes=(note,))
        return surface
