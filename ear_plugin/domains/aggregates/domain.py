"""Polygons whose values are means of one continuous field, as a domain of the fitting pipeline."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...abilities import AGGREGATES, Abilities
from ...arrays import Array, spread_evenly
from ...catalogue import KERNELS
from ...checks.residuals import with_variogram
from ...covariances.stationary import LatticeLayout, StationaryModel
from ...covariances.variances import noise_prior
from ...fitting.domain import Domain, InferenceResult, LinearPredictor, Surface
from ...geometry.globe import ON_SPHERE
from ...graphs.rings import point_rings
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.solver import ParameterDraw
from ...model.terms import Field
from ...progress import Monitor
from ...results.fit import Fit
from .solver import LEARNING_BLOCKS, AggregateSolver, Supports

_POLYGONS_TIMES_DRAWS = 1600
"""What predictions may spend on the parameters' uncertainty, which is small where the polygons are many."""
_MOST_DRAWS = 12


@dataclass(frozen=True, eq=False)
class AggregateSurface(Surface):
    """The posterior of the field behind the polygons, as a ``solver`` and ``draws`` of the parameters."""

    facts: dict[str, str]
    domain: AggregateDomain
    eta: LinearPredictor
    design: Design
    solver: AggregateSolver
    draws: list[ParameterDraw]

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments]:
        predicted = Moments.mix(
            self.solver.left_out(draw, monitor.silent()) for draw in monitor.each(self.draws)
        )
        prior_mean = self.design.baseline(self.eta.matrix[self.eta.observed])
        return np.flatnonzero(self.eta.observed), predicted.plus(prior_mean)

    def validation_note(self) -> str:
        return (
            "Each polygon was predicted from the others. The data cannot test the detail within a polygon, "
            "which carries on the pattern between them."
        )

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        centres = self.domain.layout.on_ground(self.domain.supports.centres[sites])
        return with_variogram(fit, centres, residuals)


@dataclass(frozen=True, eq=False)
class AggregateDomain(Domain[AggregateSurface]):
    """A domain whose sites are polygons. Each sees the mean of an isotropic field over its ``supports``."""

    supports: Supports
    layout: LatticeLayout
    monitor: Monitor

    @property
    def abilities(self) -> Abilities:
        return AGGREGATES

    def _covariance_model(self, term: Field) -> StationaryModel:
        return StationaryModel(KERNELS.load(term.covariance), self.layout, anisotropic=False)

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return point_rings(self.supports.centres, observed, sites, self.monitor.silent())

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        spread = eta.spread(response)
        self._covariance_model(eta.field).declare(space, spread, noise=False)
        space.add_unless_all_fixed("noise_sd", noise_prior(spread), start=-0.3)
        return spread

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> AggregateSolver:
        model = self._covariance_model(eta.field)
        supports = self.supports.of_polygons(np.flatnonzero(eta.observed))
        columns = design.stack(data.mean, eta.matrix[eta.observed])
        blocks = supports.blocks()
        solver = AggregateSolver(model, supports, columns, data.variance, blocks)
        if len(blocks) > LEARNING_BLOCKS:
            sampled_blocks = [blocks[index] for index in spread_evenly(len(blocks), LEARNING_BLOCKS)]
            sample = AggregateSolver(model, supports, columns, data.variance, sampled_blocks)
            sample.counted = np.concatenate(sampled_blocks)
            solver.learn_from(sample, np.arange(len(data.mean)))
            solver.name += f", with the covariance learned from {LEARNING_BLOCKS} of them"
        return solver

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> AggregateSurface:
        draw_count = int(np.clip(_POLYGONS_TIMES_DRAWS // len(eta.observed), 1, _MOST_DRAWS))
        conditionals = list(inferred.conditionals(draw_count, AggregateSolver, monitor))
        solver = conditionals[0].solver
        facts = {
            "Model": f"{KERNELS.label(eta.field.covariance)}, seen through its means over the polygons",
            "Data": f"{eta.observed.sum():,} values",
            "Solver": solver.name,
        }
        if self.layout.is_sphere:
            facts["Distances"] = ON_SPHERE
        draws = [conditional.draw for conditional in conditionals]
        return AggregateSurface(facts, self, eta, inferred.design, solver, draws)
