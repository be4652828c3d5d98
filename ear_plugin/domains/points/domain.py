"""Scattered points, or the cells of a raster with gaps, in a field with a given covariance function."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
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
from .contours import thin_contours
from .convolution import with_ellipses
from .gibbs import GibbsLattice
from .scattered import FEWEST_FOR_TWO_SCALES, ScatteredDomain
from .solver import PointSolver, WidenedPredictor
from .solver_choice import PointDataKind, PointSet, choose_solver
from .surface import PointSurface


@dataclass(frozen=True, eq=False)
class PointDomain(ScatteredDomain):
    """Points in a field that is the sum of one or two scales, each with a covariance function."""

    covariances: Catalogue = POINT_MODELS
    """The covariance functions that the user may name."""
    gibbs: GibbsLattice | None = None
    """The torus on which the field lives, if the user chose the Gibbs sampler."""
    taper: Taper | None = None
    geometry: Geometry = STATIONARY
    """Under kernel convolution, this becomes the ellipses that were learned."""
    _point_sets: dict[bytes, PointSet] = field(default_factory=dict)

    @property
    def abilities(self) -> Abilities:
        if self.gibbs is not None:
            return GIBBS
        return RASTER_WITH_GAPS if self.is_raster else POINTS

    def _describe_covariance(self, term: Field) -> str:
        label = self.covariances.label(term.covariance)
        if self.taper is None:
            return label
        distance = figure(self.taper.support * self.layout.cell)
        return f"{label} with a {TAPERS.label(self.taper.shape)} taper of {distance}"

    def _describe_anisotropy(self, term: Field) -> str:
        if self.geometry is not STATIONARY:
            return "with kernels whose direction and size vary over the map"
        description = super()._describe_anisotropy(term)
        if term.covariance == "convolution":
            description += ". The data show no change of direction or range, so it is one stationary EAR"
        return description

    def stationary_model(self, term: Field) -> StationaryModel:
        """The covariance model without any ellipses that vary over the map."""
        kernel = self.covariances.load(term.covariance) if self.gibbs is None else self.gibbs.model.kernel
        two_scales = term.scales == "two"
        return StationaryModel(kernel, self.layout, term.anisotropy, two_scales, taper=self.taper)

    def _covariance_model(self, term: Field) -> StationaryModel:
        model = self.stationary_model(term)
        if self.geometry is STATIONARY:
            return model
        # The ellipses take the place of the parameters of anisotropy.
        return replace(model, anisotropic=False, geometry=self.geometry)

    def point_set(self, observed: Array) -> PointSet:
        """The ``observed`` points, which are kept so that they are put in order only once.

        The halves of a hurdle model differ in their observations, as do fits with and without outliers.
        """
        key = np.packbits(observed).tobytes()
        return self._point_sets.setdefault(key, PointSet(self.cells[observed], self.monitor.silent()))

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """The fields to compare: one scale and two, unless the choice is already settled.

        Priors are written for one model, so they settle it. Few data, or non-Gaussian data, get one scale.
        """
        if SCALES.check(eta.field.scales) != "auto":
            return [eta.field]
        one_scale = replace(eta.field, scales="one")
        two_scales = replace(eta.field, scales="two")
        if eta.non_gaussian is not None:
            return [one_scale]
        if "fine_" in priors:
            return [two_scales]
        if priors.strip() or eta.observed.sum() < FEWEST_FOR_TWO_SCALES:
            return [one_scale]
        return [one_scale, two_scales]

    def adapted(
        self, eta: LinearPredictor, data: Moments | None, censored: CensoredData | None, settings: Settings
    ) -> PointDomain:
        if eta.field.covariance != "convolution":
            return self
        return with_ellipses(self, eta, data, censored, settings)

    def _data_kind(self, eta: LinearPredictor) -> PointDataKind:
        if self.gibbs is not None:
            return PointDataKind.ON_TORUS
        if eta.non_gaussian is not None:
            return PointDataKind.NON_GAUSSIAN
        return PointDataKind.RASTER if self.is_raster else PointDataKind.SCATTERED

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> PointSolver:
        """The solver that suits the data. If they trace contours, its likelihood is that of a subset."""
        points = self.point_set(eta.observed)
        kind = self._data_kind(eta)
        model = self._covariance_model(eta.field)
        columns = design.stack(data.mean, eta.matrix[eta.observed])
        errors = data.variance

        subset = None
        if kind is PointDataKind.SCATTERED and space.free and not errors.any():
            subset = thin_contours(points.cells, data.mean)
        if subset is None:
            return choose_solver(points, model, space, columns, errors, kind)

        solver = choose_solver(points, model, space, columns, errors, PointDataKind.CONTOURS)
        subset_points = PointSet(points.cells[subset], points.monitor)
        subset_solver = choose_solver(subset_points, model, space, columns[subset], errors[subset], kind)
        solver.learn_from(subset_solver, subset)
        solver.name += (
            f", with the covariance learned from {len(subset):,} points that lie well apart on the contours"
        )
        return solver

    def own_sampler(self) -> Callable[[GaussianProblem, Settings, Mode], Posterior] | None:
        return None if self.gibbs is None else self.gibbs.sample

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> PointSurface:
        """The posterior surface, with its variances widened if its ellipses were learned from the data."""
        surface = super().surface(eta, inferred, monitor)
        if self.taper is not None:
            fact = "The correlation is zero past it. The range and the smoothness are those before tapering"
            return replace(surface, facts={**surface.facts, "Taper": fact})
        if self.geometry is STATIONARY:
            return surface
        variance_factor = self.geometry.optimism
        fact = (
            "learned from the same values that validate the fit, which flatters its errors. The map's SDs "
            f"were widened by {np.sqrt(variance_factor) - 1:.0%} to allow for that"
        )
        widened = WidenedPredictor(surface.predictor, variance_factor)
        return replace(surface, predictor=widened, facts={**surface.facts, "Kernels": fact})
