"""Kriging on a mesh, by a sparse factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, Values, slices, some_of
from ...covariances.spde import SpdeModel
from ...geometry.footprint import radii_for
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import SCORED_VALUES, CavitySolver, ConditionalPosterior, ParameterDraw, Solver
from ...progress import Monitor
from ..points.solver import PointSolver, Predictor
from .posterior import Discretisation, MeshPosterior, MeshPrior, interpolated_variances
from .triangulation import MeshLocation

_NODES_TIMES_DRAWS, _MOST_DRAWS = 360_000, 16
"""What predictions may spend on the parameters' uncertainty, which is small where the data are many."""
_HIDDEN_SHARE, _MOST_FOLDS = 0.1, 10
"""In validation, of the data at one time. With no more hidden, the hidden patches seldom touch."""
_MANY = 200
_VALIDATED = 1000


class MeshSolver(PointSolver, CavitySolver):
    """``columns`` and the known error variances ``errors`` have a row for each observation of ``on``.

    A map needs only a few factors, and so may be drawn on a ``finer`` mesh.
    """

    is_costly = prefers_design = True
    name = "a sparse Cholesky factor"

    def __init__(
        self,
        model: SpdeModel,
        on: Discretisation,
        columns: Array,
        errors: Array,
        finer: Callable[[], Discretisation] | None = None,
    ) -> None:
        self.model, self.on, self.columns, self.errors, self._finer = model, on, columns, errors, finer
        # Few values leave a posterior far from normal. Stand-ins are too costly to explore it with even so.
        self.place_count, self.is_large = len(columns), len(columns) >= _MANY or bool(errors.any())
        self._last: tuple[Values, MeshPosterior] | None = None

    def posterior(self, values: Values) -> MeshPosterior:
        """The last is kept, as a likelihood is often followed by predictions at the same values."""
        if self._last is None or self._last[0] != values:
            self._last = None  # Frees the old factor before the new one is made.
            prior = MeshPrior.of(self.on, self.model.at(values))
            self._last = values, MeshPosterior(prior, self.columns, prior.noise(self.errors))
        return self._last[1]

    def gram(self, values: Values) -> Gram:
        return self.posterior(values).gram

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self.posterior(draw.values).left_out(draw.regression)

    def draw_count(self) -> int:
        return (
            _MOST_DRAWS
            if self._finer
            else int(np.clip(_NODES_TIMES_DRAWS // len(self.on.mesh.nodes), 1, _MOST_DRAWS))
        )

    def _for_map(self) -> MeshSolver:
        """A solver of its own, so that no factor is kept longer than it is needed."""
        return MeshSolver(self.model, self._finer() if self._finer else self.on, self.columns, self.errors)

    def for_map(self, values: Values) -> MeshPosterior:
        return (self._for_map() if self._finer else self).posterior(values)

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> MeshPredictor:
        mixture = [given.of(MeshSolver) for given in draws]
        parts = (
            one.solver.for_map(one.draw.values).joint(one.draw.regression) for one in monitor.each(mixture)
        )
        return MeshPredictor(
            self,
            centre,
            mixture,
            JointPosterior.mix(parts),
            MeshPrior.of(self._for_map().on, self.model.at(centre.values)),
        )


def _interpolated(joint: JointPosterior, on: Discretisation, located: MeshLocation, design: Array) -> Moments:
    between, variances = (
        on.mesh.interpolation(located),
        interpolated_variances(on.elements, joint.covariances, located),
    )
    return joint.surface(design, Moments(between @ joint.mean, variances), between @ joint.cross)


@dataclass(frozen=True, eq=False)
class MeshPredictor(Predictor):
    """On the map's mesh: the ``joint`` posterior, over all parameters, and the central ``prior``."""

    solver: MeshSolver
    centre: ParameterDraw
    mixture: Sequence[ConditionalPosterior[MeshSolver]]
    joint: JointPosterior
    prior: MeshPrior

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        def at(run: slice) -> Moments:
            located = self.prior.on.mesh.locate(targets[run])
            return _interpolated(self.joint, self.prior.on, located, design[run]).plus(
                variance=self.prior.detail(located)
            )

        return Moments.join(map(at, monitor.each(list(slices(len(targets), 2**16))))), np.ones(len(targets))

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        mesh, found = self.prior.on.mesh, np.empty((len(targets), count))
        located, chosen = mesh.locate(targets), self.mixture[:count]
        between, detail = mesh.interpolation(located), np.sqrt(self.prior.detail(located))[:, None]
        for one, own in zip(monitor.each(chosen), np.array_split(rng.permutation(count), len(chosen))):
            posterior = one.solver.for_map(one.draw.values)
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
        numbers = np.unique(folds)[
            : int(np.clip(_NODES_TIMES_DRAWS // 6 // len(solver.on.mesh.nodes), 2, _MOST_FOLDS))
        ]
        prior = MeshPrior.of(solver.on, self.prior.spde)
        noise, parts = prior.noise(solver.errors), []
        for number in monitor.each(numbers.tolist()):
            own, hidden = rows[folds == number], noise.copy()
            hidden[np.concatenate(patches[folds == number]).astype(int)] = np.inf
            joint = MeshPosterior(prior, solver.columns, hidden).joint(self.centre.regression)
            parts.append(
                _interpolated(joint, solver.on, located[own], solver.columns[own, 1:]).plus(
                    variance=noise[own]
                )
            )
        return rows[folds <= numbers[-1]], Moments.join(parts)
