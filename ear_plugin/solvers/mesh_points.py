"""Kriging on a mesh, by a sparse factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Values, slices, some_of
from ..covariances.spde import SpdeModel
from ..lattices.footprint import radii_for
from ..meshes.mesh import Located
from ..progress import Monitor
from .algebra import SCORED_VALUES, CavitySolver, Conditional, Draw, Gram, Moments, Solver
from .joint import Joint
from .mesh_posterior import Discretisation, MeshPosterior, Prior, interpolated_variances
from .point_solver import PointSolver, Predictor

_NODES_TIMES_DRAWS = 100_000
"""What predictions may spend on the parameters' uncertainty, which is small where the nodes are many."""
_HIDDEN_SHARE, _MOST_FOLDS = 0.1, 10
"""In validation, of the data at one time. With no more hidden, the hidden patches seldom touch."""
_VALIDATED = 1000


class MeshSolver(PointSolver, CavitySolver):
    """``columns`` and the known error variances ``errors`` have a row for each observation of ``on``."""

    is_costly = is_large = prefers_design = True
    name = "a sparse Cholesky factor"

    def __init__(self, model: SpdeModel, on: Discretisation, columns: Array, errors: Array) -> None:
        self.model, self.on, self.columns, self.errors = model, on, columns, errors
        self.place_count = len(columns)
        self.draw_count = int(np.clip(_NODES_TIMES_DRAWS // len(on.mesh.nodes), 1, 24))
        self._last: tuple[Values, MeshPosterior] | None = None

    def posterior(self, values: Values) -> MeshPosterior:
        """The last is kept, as a likelihood is often followed by predictions at the same values."""
        if self._last is None or self._last[0] != values:
            self._last = None  # Frees the old factor before the new one is made.
            prior = Prior.of(self.on, self.model.at(values))
            self._last = values, MeshPosterior(prior, self.columns, prior.noise(self.errors))
        return self._last[1]

    def gram(self, values: Values) -> Gram:
        return self.posterior(values).gram

    def left_out(self, draw: Draw, monitor: Monitor) -> Moments:
        return self.posterior(draw.values).left_out(draw.regression)

    def predictor(
        self, centre: Draw, draws: Sequence[Conditional[Solver]], monitor: Monitor
    ) -> MeshPredictor:
        mixture = [given.of(MeshSolver) for given in draws]
        parts = (
            one.solver.posterior(one.draw.values).joint(one.draw.regression) for one in monitor.each(mixture)
        )
        return MeshPredictor(
            self, centre, mixture, Joint.mix(parts), Prior.of(self.on, self.model.at(centre.values))
        )


@dataclass(frozen=True, eq=False)
class MeshPredictor(Predictor):
    """The ``joint`` posterior is mixed over the parameters.

    The detail within triangles is the ``prior``'s.
    """

    solver: MeshSolver
    centre: Draw
    mixture: Sequence[Conditional[MeshSolver]]
    joint: Joint
    prior: Prior

    def _at(self, joint: Joint, located: Located, design: Array) -> Moments:
        on = self.solver.on
        between, variances = (
            on.mesh.interpolation(located),
            interpolated_variances(on.elements, joint.covariances, located),
        )
        return joint.surface(design, Moments(between @ joint.mean, variances), between @ joint.cross)

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        def at(run: slice) -> Moments:
            located = self.solver.on.mesh.locate(targets[run])
            return self._at(self.joint, located, design[run]).plus(variance=self.prior.detail(located))

        return Moments.join(map(at, monitor.each(list(slices(len(targets), 2**16))))), np.ones(len(targets))

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        mesh, found = self.solver.on.mesh, np.empty((len(targets), count))
        located, chosen = mesh.locate(targets), self.mixture[:count]
        between, detail = mesh.interpolation(located), np.sqrt(self.prior.detail(located))[:, None]
        for one, own in zip(monitor.each(chosen), np.array_split(rng.permutation(count), len(chosen))):
            posterior = one.solver.posterior(one.draw.values)
            for run in slices(len(own), 2**24 // len(mesh.nodes)):
                shifts = np.column_stack([one.draw.regression.draw(rng) for _ in own[run]])
                free = posterior.factor.coloured(rng.standard_normal((len(mesh.nodes), shifts.shape[1])))
                field = between @ (posterior.kriged[:, :1] - posterior.kriged[:, 1:] @ shifts + free)
                found[:, own[run]] = design @ shifts + field + detail * rng.standard_normal(field.shape)
        return found, np.ones(len(targets))

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        points = self.solver.on.located.cells
        ranked = eligible[np.lexsort((self.solver.columns[eligible, 0], *points[eligible].T))]
        if gaps is not None:
            return self._beyond(np.random.default_rng(0).permutation(ranked)[:_VALIDATED], gaps, monitor)
        rows = np.sort(ranked[some_of(len(ranked), SCORED_VALUES)])
        return rows, Moments.mix(
            one.solver.left_out(one.draw, monitor)[rows] for one in monitor.each(self.mixture[:4])
        )

    def _beyond(self, rows: Array, gaps: Array, monitor: Monitor) -> tuple[Array, Moments]:
        """In each fold some rows are hidden, each with all the data within its radius."""
        solver, located = self.solver, self.solver.on.located
        patches = cKDTree(located.cells).query_ball_point(
            located.cells[rows], radii_for(located.cells, rows, gaps)
        )
        folds = np.cumsum([0, *map(len, patches[:-1])]) // max(int(_HIDDEN_SHARE * len(located.cells)), 1)
        numbers = np.unique(folds)[: int(np.clip(solver.draw_count, 2, _MOST_FOLDS))]
        noise, parts = self.prior.noise(solver.errors), []
        for number in monitor.each(numbers.tolist()):
            own, hidden = rows[folds == number], noise.copy()
            hidden[np.concatenate(patches[folds == number]).astype(int)] = np.inf
            joint = MeshPosterior(self.prior, solver.columns, hidden).joint(self.centre.regression)
            parts.append(self._at(joint, located[own], solver.columns[own, 1:]).plus(variance=noise[own]))
        return rows[folds <= numbers[-1]], Moments.join(parts)
