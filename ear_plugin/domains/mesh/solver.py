"""Kriging on a mesh, by a sparse Cholesky factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import Array, Values, sample_indices, slices
from ...covariances.spde import SpdeModel
from ...geometry.footprint import exclusion_radii
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...linalg.regression import Gram
from ...model.solver import SCORED_VALUES, CavitySolver, ConditionalPosterior, ParameterDraw, Solver
from ...progress import Monitor
from ..points.solver import PointPredictor, PointSolver
from .posterior import Discretisation, MeshPosterior, MeshPrior
from .triangulation import MeshLocation

_MANY_VALUES = 200
"""With fewer values, the parameters' posterior is far from normal."""
_MOST_DRAWS = 16
_NODES_TIMES_DRAWS = 360_000
"""What predictions may spend on the parameters' uncertainty, which is small where the data are many."""
_LEAVE_ONE_OUT_DRAWS = 4
_TARGETS_AT_ONCE = 2**16
_NODE_VALUES_AT_ONCE = 2**24
"""Realisations are drawn in batches of so many numbers."""

# For cross-validation that holds out each value's neighbours with it. Each fold costs a factor.
_MOST_VALIDATED = 1000
_HELD_OUT_SHARE = 0.1
"""The share of the data that one fold holds out. With no more than this, its patches seldom touch."""
_NODES_TIMES_FOLDS = _NODES_TIMES_DRAWS // 6
_FEWEST_FOLDS = 2
_MOST_FOLDS = 10


class MeshSolver(PointSolver, CavitySolver):
    """The solver for an SPDE field on one mesh.

    ``columns`` and the known error variances ``errors`` have a row for each observation of the
    ``discretisation``. A map needs only a few factors, and so may be drawn on the mesh that ``finer`` builds.
    """

    is_costly = True
    prefers_design = True
    name = "a sparse Cholesky factor"

    def __init__(
        self,
        model: SpdeModel,
        discretisation: Discretisation,
        columns: Array,
        errors: Array,
        finer: Callable[[], Discretisation] | None = None,
    ) -> None:
        self.model = model
        self.discretisation = discretisation
        self.columns = columns
        self.errors = errors
        self._finer = finer
        self.place_count = len(columns)
        # With pseudo-observations, it is too expensive to explore the posterior even of few values.
        self.is_large = len(columns) >= _MANY_VALUES or bool(errors.any())
        self._latest: tuple[Values, MeshPosterior] | None = None

    def posterior(self, values: Values) -> MeshPosterior:
        """The field's posterior at these parameter ``values``.

        The latest is kept, as a likelihood is often followed by predictions at the same values.
        """
        if self._latest is None or self._latest[0] != values:
            self._latest = None  # Frees the old factor before the new one is made.
            prior = MeshPrior.of(self.discretisation, self.model.at(values))
            self._latest = values, MeshPosterior(prior, self.columns, prior.noise(self.errors))
        return self._latest[1]

    def map_posterior(self, values: Values) -> MeshPosterior:
        """The same on the map's mesh. If that is finer, its factor is not kept longer than it is needed."""
        if self._finer is None:
            return self.posterior(values)
        prior = MeshPrior.of(self._finer(), self.model.at(values))
        return MeshPosterior(prior, self.columns, prior.noise(self.errors))

    def gram(self, values: Values) -> Gram:
        return self.posterior(values).gram

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self.posterior(draw.values).left_out(draw.regression)

    def draw_count(self) -> int:
        if self._finer is not None:
            return _MOST_DRAWS
        affordable = _NODES_TIMES_DRAWS // len(self.discretisation.mesh.nodes)
        return int(np.clip(affordable, 1, _MOST_DRAWS))

    def predictor(
        self, centre: ParameterDraw, draws: Sequence[ConditionalPosterior[Solver]], monitor: Monitor
    ) -> MeshPredictor:
        mixture = [conditional.of(MeshSolver) for conditional in draws]
        joint = JointPosterior.mix(
            conditional.solver.map_posterior(conditional.draw.values).joint(conditional.draw.regression)
            for conditional in monitor.each(mixture)
        )
        for_map = self.discretisation if self._finer is None else self._finer()
        prior = MeshPrior.of(for_map, self.model.at(centre.values))
        return MeshPredictor(self, centre, mixture, joint, prior)


def _interpolated_surface(
    joint: JointPosterior, discretisation: Discretisation, located: MeshLocation, design: Array
) -> Moments:
    """η at some points whose covariates are ``design``, without the field's detail within triangles."""
    interpolation = discretisation.mesh.interpolation(located)
    variances = discretisation.interpolated_variances(joint.covariances, located)
    field = Moments(interpolation @ joint.mean, variances)
    return joint.surface(design, field, interpolation @ joint.cross)


@dataclass(frozen=True, eq=False)
class MeshPredictor(PointPredictor):
    """Predicts by interpolating the posterior at the nodes of the map's mesh."""

    solver: MeshSolver
    centre: ParameterDraw
    mixture: Sequence[ConditionalPosterior[MeshSolver]]
    joint: JointPosterior
    """The posterior on the map's mesh, averaged over the ``mixture`` of draws of the parameters."""
    prior: MeshPrior
    """The prior on that mesh at the ``centre``, which gives the variance of the detail within triangles."""

    def predict(self, targets: Array, design: Array, monitor: Monitor) -> tuple[Moments, Array]:
        discretisation = self.prior.on
        by_batch = []
        for batch in monitor.each(slices(len(targets), _TARGETS_AT_ONCE)):
            located = discretisation.mesh.locate(targets[batch])
            surface = _interpolated_surface(self.joint, discretisation, located, design[batch])
            by_batch.append(surface.plus(variance=self.prior.detail(located)))
        return Moments.join(by_batch), np.ones(len(targets))

    def draws(
        self, targets: Array, design: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Draw the coefficients, then the field at the nodes given those, and then the detail within."""
        mesh = self.prior.on.mesh
        located = mesh.locate(targets)
        interpolation = mesh.interpolation(located)
        detail_sds = np.sqrt(self.prior.detail(located))[:, None]
        components = self.mixture[:count]
        # Each component fills a random share of the columns.
        shares = np.array_split(rng.permutation(count), len(components))

        realisations = np.empty((len(targets), count))
        for conditional, share in zip(monitor.each(components), shares):
            posterior = conditional.solver.map_posterior(conditional.draw.values)
            kriged = posterior.kriged
            for batch in slices(len(share), _NODE_VALUES_AT_ONCE // len(mesh.nodes)):
                columns = share[batch]
                coefficients = np.column_stack([conditional.draw.regression.draw(rng) for _ in columns])
                departures = posterior.factor.coloured(rng.standard_normal((len(mesh.nodes), len(columns))))
                field = interpolation @ (kriged[:, :1] - kriged[:, 1:] @ coefficients + departures)
                realisations[:, columns] = (
                    design @ coefficients + field + detail_sds * rng.standard_normal(field.shape)
                )
        return realisations, np.ones(len(targets))

    def left_out(self, eligible: Array, gaps: Array | None, monitor: Monitor) -> tuple[Array, Moments]:
        points = self.solver.discretisation.located.cells
        # Sorting by place and by value makes the choice independent of the order of the rows.
        ranked = eligible[np.lexsort((self.solver.columns[eligible, 0], *points[eligible].T))]
        if gaps is not None:
            shuffled = np.random.default_rng(0).permutation(ranked)
            return self._left_out_with_neighbours(shuffled[:_MOST_VALIDATED], gaps, monitor)
        rows = np.sort(ranked[sample_indices(len(ranked), SCORED_VALUES)])
        predictions = (
            conditional.solver.left_out(conditional.draw, monitor)[rows]
            for conditional in monitor.each(self.mixture[:_LEAVE_ONE_OUT_DRAWS])
        )
        return rows, Moments.mix(predictions)

    def _left_out_with_neighbours(self, rows: Array, gaps: Array, monitor: Monitor) -> tuple[Array, Moments]:
        """Hold out each of the ``rows`` with the patch of data within its radius, many patches to a fold.

        Returns the leading rows, as many as the affordable folds cover, and their predictions.
        """
        solver = self.solver
        discretisation = solver.discretisation
        points = discretisation.located.cells
        patches = cKDTree(points).query_ball_point(points[rows], exclusion_radii(points, rows, gaps))
        fold_size = max(int(_HELD_OUT_SHARE * len(points)), 1)
        fold_of_row = np.cumsum([0, *map(len, patches[:-1])]) // fold_size
        affordable = _NODES_TIMES_FOLDS // len(discretisation.mesh.nodes)
        folds = np.unique(fold_of_row)[: int(np.clip(affordable, _FEWEST_FOLDS, _MOST_FOLDS))]

        prior = MeshPrior.of(discretisation, self.prior.spde)
        noise = prior.noise(solver.errors)
        by_fold = []
        for fold in monitor.each(folds.tolist()):
            in_fold = fold_of_row == fold
            fold_noise = noise.copy()
            fold_noise[np.concatenate(patches[in_fold]).astype(int)] = np.inf
            joint = MeshPosterior(prior, solver.columns, fold_noise).joint(self.centre.regression)
            scored = rows[in_fold]
            design = solver.columns[scored, 1:]
            surface = _interpolated_surface(joint, discretisation, discretisation.located[scored], design)
            by_fold.append(surface.plus(variance=noise[scored]))
        return rows[fold_of_row <= folds[-1]], Moments.join(by_fold)
