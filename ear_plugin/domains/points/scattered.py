"""What every model of scattered points shares, whatever its field."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, sample_indices, spread_evenly
from ...covariances.spde import SpdeModel
from ...covariances.stationary import LatticeLayout, StationaryModel
from ...findings import Section
from ...fitting.domain import Domain, InferenceResult, LinearPredictor
from ...fitting.latent.model import LatentDraws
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
_EXTRA_DRAWS_FOR_RATES = 4
"""A rate's variance comes from the tails of the parameters, so it gets this many times the usual draws."""


@dataclass(frozen=True, eq=False)
class ScatteredDomain(Domain[PointSurface]):
    """Sites anywhere in a continuous field. A subclass gives the covariance model and the solver."""

    cells: Array
    """The position of each site on the latent lattice."""
    layout: LatticeLayout
    monitor: Monitor
    surrounded: Array | None
    """For the cells of a raster, the rows whose neighbours are all among the sites; otherwise None."""

    @property
    def is_raster(self) -> bool:
        """Whether the sites are cells of a raster with gaps."""
        return self.surrounded is not None

    @abstractmethod
    def _covariance_model(self, term: Field) -> StationaryModel | SpdeModel:
        """The family of covariances that the field ``term`` asks for."""

    @abstractmethod
    def _describe_covariance(self, term: Field) -> str:
        """The name of that family, for the report."""

    def _describe_anisotropy(self, term: Field) -> str:
        return "anisotropic" if term.anisotropy else "isotropic"

    def variogram(self, eta: LinearPredictor, inferred: InferenceResult) -> list[Section]:
        """The report's section that compares the fitted variogram with that of the data, if it has one."""
        model = self._covariance_model(eta.field)
        return variogram_section(model, self.cells[eta.observed], eta.matrix[eta.observed], inferred)

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return point_rings(self.cells, observed, sites, self.monitor.silent())

    def typical_sites(self, observed: Array, most: int) -> Array:
        sites = np.flatnonzero(observed) if self.surrounded is None else self.surrounded
        # Sorting by position makes the choice independent of the order of the rows.
        by_position = sites[np.lexsort(self.cells[sites].T)]
        return by_position[sample_indices(len(sites), most)]

    def kept_shares(self, sites: Array) -> Array:
        """The chance that a flagged value is real, once for every sample at its place, as all get it."""
        if not len(sites):
            return np.zeros(0)
        _, labels = distinct_places(self.cells)
        return CHANCE_REAL * np.bincount(labels)[labels[sites]]

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        spread = eta.spread(response)
        has_nugget = eta.non_gaussian is None or eta.non_gaussian.family.has_iid_effect
        self._covariance_model(eta.field).declare(space, spread, noise=has_nugget)
        return spread

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        """The posterior surface, averaged over draws of the parameters, and of η too if that was sampled."""
        centre = inferred.central(PointSolver)
        solver = centre.solver
        if inferred.latent is None:
            count = solver.draw_count()
            # Only the dense solver is cheap enough for the extra draws.
            if inferred.refined is not None and isinstance(solver, DensePointSolver):
                count *= _EXTRA_DRAWS_FOR_RATES
            mixture = list(inferred.conditionals(count, PointSolver, monitor))
        else:
            mixture = _given_draws_of_eta(solver, eta, inferred, inferred.latent, monitor)

        central_draw = centre.draw
        if eta.encoder.has_levels and solver.is_partial:
            # A sample does for the covariance, but may hold few or none of a category's values.
            gram = solver.whole_gram(central_draw.values, monitor.silent())
            regression = inferred.design.regress(gram, central_draw.values)
            central_draw = central_draw._replace(regression=regression)
        predictor = solver.predictor(central_draw, mixture, monitor)

        term = eta.field
        scales = "two scales" if term.scales == "two" else "one scale"
        facts = {
            "Model": f"{self._describe_covariance(term)}, {scales}, {self._describe_anisotropy(term)}",
            "Data": f"{eta.observed.sum():,} values",
            "Solver": solver.name,
        }
        if self.layout.is_sphere:
            facts["Distances"] = ON_SPHERE
        if predictor.follows_roughness:
            facts["Roughness"] = "varies over the map, and the uncertainty follows it"
        return PointSurface(facts, self, eta, inferred, predictor)


def _given_draws_of_eta(
    solver: PointSolver,
    eta: LinearPredictor,
    inferred: InferenceResult,
    latent: LatentDraws,
    monitor: Monitor,
) -> list[ConditionalPosterior[PointSolver]]:
    """A conditional posterior for each of some ``latent`` draws, which takes that draw of η as exact data."""
    dense = solver.as_a(DensePointSolver)
    matrix = eta.matrix[eta.observed]
    # They are shuffled, so that the first few also stand for the whole run of the sampler.
    rows = np.random.default_rng(0).permutation(spread_evenly(len(latent.eta), _LATENT_DRAWS))
    mixture: list[ConditionalPosterior[PointSolver]] = []
    for row in monitor.each(rows.tolist()):
        drawn_eta = latent.eta[row]
        given_eta = dense.given_eta(inferred.design.stack(drawn_eta, matrix))
        draw = replace(inferred.gaussian, solver=given_eta).condition(latent.scores[row])
        exact = Moments(drawn_eta, np.zeros(len(drawn_eta)), np.zeros(len(drawn_eta)))
        mixture.append(ConditionalPosterior(given_eta, draw, exact))
    return mixture
