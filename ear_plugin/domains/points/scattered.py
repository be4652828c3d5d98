"""What every model of scattered points shares, whatever its field."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, some_of, spread_evenly
from ...covariances.spde import SpdeModel
from ...covariances.stationary import Layout, StationaryModel
from ...findings import Section
from ...fitting.domain import Domain, InferenceResult, LinearPredictor
from ...geometry.coordinates import distinct_places
from ...geometry.globe import ON_SPHERE
from ...graphs.rings import point_rings
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.solver import ConditionalPosterior
from ...model.terms import Field
from ...progress import Monitor
from ...results.excess import CHANCE_REAL
from .dense_solver import DensePointSolver
from .fitted_variogram import variogram_section
from .solver import PointSolver
from .surface import PointSurface

FEWEST_FOR_TWO_SCALES = 200
"""Fewer values than this cannot tell a second scale from the first and from the noise."""
_LATENT_DRAWS = 1000
"""Kriging from so many draws of η leaves a Monte Carlo error of 0.03 SD."""


@dataclass(frozen=True, eq=False)
class ScatteredDomain(Domain[PointSurface]):
    """``cells`` are the positions on the latent lattice of ``layout``.

    ``surrounded`` is for the cells of a raster: the rows whose neighbours are all among them.
    """

    cells: Array
    layout: Layout
    monitor: Monitor
    surrounded: Array | None

    @abstractmethod
    def _label(self, term: Field) -> str: ...

    def _shape(self, term: Field) -> str:
        return "anisotropic" if term.anisotropy else "isotropic"

    @abstractmethod
    def _model(self, term: Field) -> StationaryModel | SpdeModel: ...

    def variogram(self, eta: LinearPredictor, inferred: InferenceResult) -> list[Section]:
        rows = eta.observed
        return variogram_section(self._model(eta.field), self.cells[rows], eta.matrix[rows], inferred)

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return point_rings(self.cells, observed, sites, self.monitor.silent())

    def typical_sites(self, observed: Array, most: int) -> Array:
        sites = np.flatnonzero(observed) if self.surrounded is None else self.surrounded
        return sites[np.lexsort(self.cells[sites].T)][some_of(len(sites), most)]

    def kept_shares(self, sites: Array) -> Array:
        """Every sample at the place of a flagged one gets its excess, at the chance that it is real."""
        if not len(sites):
            return np.zeros(0)
        labels = distinct_places(self.cells)[1]
        return CHANCE_REAL * np.bincount(labels)[labels[sites]]

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        spread = eta.spread(response)
        self._model(eta.field).declare(
            space, spread, noise=eta.non_gaussian is None or eta.non_gaussian.family.has_iid_effect
        )
        return spread

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        centre, draws = inferred.central(PointSolver), list[ConditionalPosterior[PointSolver]]()
        if inferred.latent is None:
            # A rate's variance comes from the tails of the parameters, which more draws reach.
            is_cheap = isinstance(centre.solver, DensePointSolver)
            count = centre.solver.draw_count() * (4 if inferred.refined and is_cheap else 1)
            draws += inferred.conditionals(count, PointSolver, monitor)
        else:
            dense, matrix = centre.solver.as_a(DensePointSolver), eta.matrix[eta.observed]
            rows = np.random.default_rng(0).permutation(
                spread_evenly(len(inferred.latent.eta), _LATENT_DRAWS)
            )
            for row in monitor.each(rows.tolist()):
                drawn = inferred.latent.eta[row]
                solver = dense.given_eta(inferred.design.stack(drawn, matrix))
                draw = replace(inferred.gaussian, solver=solver).condition(inferred.latent.scores[row])
                draws.append(ConditionalPosterior(solver, draw, Moments(drawn, *np.zeros((2, len(drawn))))))
        if eta.encoder.has_levels and centre.solver.is_partial:
            # A sample does for the covariance, but may hold few or none of a category's values.
            gram = centre.solver.whole_gram(centre.draw.values, monitor.silent())
            regression = inferred.design.regress(gram, centre.draw.values)
            centre = replace(centre, draw=centre.draw._replace(regression=regression))
        predictor = centre.solver.predictor(centre.draw, draws, monitor)
        scales = "two scales" if eta.field.scales == "two" else "one scale"
        facts = {
            "Model": f"{self._label(eta.field)}, {scales}, {self._shape(eta.field)}",
            "Data": f"{eta.observed.sum():,} values",
            "Solver": centre.solver.name,
        }
        if self.layout.is_sphere:
            facts["Distances"] = ON_SPHERE
        if predictor.follows_roughness:
            facts["Roughness"] = "varies over the map, and the uncertainty follows it"
        return PointSurface(facts, self, eta, inferred, predictor)
