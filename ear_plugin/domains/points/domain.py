"""Scattered points, or the cells of a raster with gaps, in one or two stationary fields."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Callable

import numpy as np

from ...abilities import GIBBS, POINTS, RASTER_WITH_GAPS, Abilities
from ...arrays import Array
from ...catalogue import POINT_MODELS, SCALES, TAPERS, Catalogue
from ...covariances.separation import STATIONARY, Geometry
from ...covariances.stationary import StationaryModel
from ...covariances.tapers import Taper
from ...findings import figure
from ...fitting.domain import InferenceResult, LinearPredictor
from ...inference.mode import Mode
from ...inference.parameters import ParameterSpace
from ...inference.posterior import Posterior
from ...likelihoods.censored import CensoredData
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.problem import GaussianProblem
from ...model.settings import Settings
from ...model.terms import Field
from ...progress import Monitor
from . import solver_choice
from .contours import across_contours
from .convolution import with_ellipses
from .gibbs import GibbsLattice
from .pooled_solver import Pools
from .replicates import DistinctPlaces
from .scattered import FEWEST_FOR_TWO_SCALES, ScatteredDomain
from .solver import PointSolver, WidenedPredictor
from .surface import PointSurface
from .vecchia import Arrangement


@dataclass(eq=False)
class PointSet:
    """The observed points, in lattice cells, with the orderings that the solvers for large data need."""

    cells: Array
    monitor: Monitor
    _pools: Pools | None = None

    @cached_property
    def places(self) -> DistinctPlaces:
        return DistinctPlaces.of(self.cells)

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement.of(self.places, self.monitor)

    def pools(self, errors: Array) -> Pools:
        """Made for the first stand-ins and then kept, so that the likelihood keeps its form."""
        self._pools = self._pools or Pools.around(self.places, float(np.mean(1 / errors)))
        return self._pools


@dataclass(frozen=True, eq=False)
class PointDomain(ScatteredDomain):
    covariances: Catalogue = POINT_MODELS
    gibbs: GibbsLattice | None = None
    taper: Taper | None = None
    geometry: Geometry = STATIONARY
    _sets: dict[bytes, PointSet] = field(default_factory=dict)

    @property
    def abilities(self) -> Abilities:
        if self.gibbs is not None:
            return GIBBS
        return POINTS if self.surrounded is None else RASTER_WITH_GAPS

    def _label(self, term: Field) -> str:
        label = self.covariances.label(term.covariance)
        if self.taper is None:
            return label
        return (
            f"{label} with a {TAPERS.label(self.taper.shape)} taper of "
            f"{figure(self.taper.support * self.layout.cell)}"
        )

    def _shape(self, term: Field) -> str:
        if self.geometry is not STATIONARY:
            return "with kernels whose direction and size vary over the map"
        found = super()._shape(term)
        return found + ". The data show no change of direction or range, so it is one stationary EAR" * (
            term.covariance == "convolution"
        )

    def stationary(self, term: Field) -> StationaryModel:
        kernel = self.covariances.load(term.covariance) if self.gibbs is None else self.gibbs.model.kernel
        return StationaryModel(kernel, self.layout, term.anisotropy, term.scales == "two", taper=self.taper)

    def _model(self, term: Field) -> StationaryModel:
        model = self.stationary(term)
        return (
            model
            if self.geometry is STATIONARY
            else replace(model, anisotropic=False, geometry=self.geometry)
        )

    def point_set(self, observed: Array) -> PointSet:
        """The halves of a hurdle model differ in their observations, as do fits with and without outliers."""
        return self._sets.setdefault(
            np.packbits(observed).tobytes(), PointSet(self.cells[observed], self.monitor.silent())
        )

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """Priors are written for one model, so they settle an automatic choice. So do few data."""
        if SCALES.check(eta.field.scales) != "auto":
            return [eta.field]
        one, two = (replace(eta.field, scales=scales) for scales in ("one", "two"))
        if eta.non_gaussian is None and "fine_" in priors:
            return [two]
        is_settled = priors.strip() or eta.non_gaussian or eta.observed.sum() < FEWEST_FOR_TWO_SCALES
        return [one] if is_settled else [one, two]

    def adapted(
        self, eta: LinearPredictor, data: Moments | None, censored: CensoredData | None, settings: Settings
    ) -> PointDomain:
        if eta.field.covariance != "convolution":
            return self
        return with_ellipses(self, eta, data, censored, settings)

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> PointSolver:
        points = self.point_set(eta.observed)
        form = "counts" if eta.non_gaussian else "scattered" if self.surrounded is None else "raster"
        form = "torus" if self.gibbs else form
        columns = design.stack(data.mean, eta.matrix[eta.observed])
        model, errors = self._model(eta.field), data.variance
        is_plain = form == "scattered" and space.free and not errors.any()
        rows = across_contours(points.cells, data.mean) if is_plain else None
        if rows is None:
            return solver_choice.for_points(points, model, space, columns, errors, form)
        solver = solver_choice.for_points(points, model, space, columns, errors, "contours")
        apart = PointSet(points.cells[rows], points.monitor)
        solver.learn_from(
            solver_choice.for_points(apart, model, space, columns[rows], errors[rows], form), rows
        )
        solver.name += (
            f", with the covariance learned from {len(rows):,} points that lie well apart on the contours"
        )
        return solver

    def own_sampler(self) -> Callable[[GaussianProblem, Settings, Mode], Posterior] | None:
        return self.gibbs.sample if self.gibbs else None

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        found, factor = super().surface(eta, inferred, monitor), self.geometry.optimism
        if self.taper is not None:
            fact = "The correlation is zero past it. The range and the smoothness are those before tapering"
            return replace(found, facts={**found.facts, "Taper": fact})
        if self.geometry is STATIONARY:
            return found
        fact = (
            "learned from the same values that validate the fit, which flatters its errors. The "
            "map's SDs were widened "
            f"by {np.sqrt(factor) - 1:.0%} to allow for that"
        )
        return replace(
            found, predictor=WidenedPredictor(found.predictor, factor), facts={**found.facts, "Kernels": fact}
        )
