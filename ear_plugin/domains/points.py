"""Scattered points, or the cells of a raster with gaps, in one or two stationary fields."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Callable

import numpy as np

from ..arrays import Array, some_of, spread_evenly
from ..catalogue import POINT_MODELS, SCALES, TRENDS, Catalogue
from ..covariances.stationary import Layout, StationaryModel
from ..errors import InputError
from ..inference.mode import Mode
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from ..lattices.coordinates import diagonal, nearest_distances, without_strays
from ..lattices.rings import point_rings
from ..model.design import Design
from ..model.domain import Domain, Inferred, LinearPredictor
from ..model.encoder import Covariates
from ..model.problem import Problem
from ..model.settings import Settings
from ..model.terms import Field
from ..progress import Monitor
from ..solvers.algebra import Conditional, Moments
from ..solvers.dense_points import DensePointSolver
from ..solvers.point_solver import PointSolver
from ..solvers.pooled_points import Pools
from ..solvers.replicates import Places
from ..solvers.vecchia import Arrangement
from . import solver_choice
from .contours import across_contours
from .gibbs import GibbsLattice
from .point_surface import PointSurface

_FEWEST_FOR_TWO_SCALES = 200
"""Fewer values than this cannot tell a second field's five parameters from the first's."""
_PARAMETER_DRAWS = 32
"""Herded, so that even these few have the mean and covariance of all the draws."""
_LATENT_DRAWS = 1000
"""Kriging from so many draws of η leaves a Monte Carlo error of 0.03 SD."""


@dataclass(frozen=True, eq=False)
class LatentLattice:
    """The fine lattice on which the field at some points lives, and the trend's covariates there."""

    origin: Array
    layout: Layout
    trend: str = "constant"

    @classmethod
    def around(cls, points: Array, trend: str = "constant") -> LatentLattice:
        """The cell is a fraction of the distance between close points, whatever is later predicted."""
        points = without_strays(points)
        extent = diagonal(points)
        if extent == 0:
            raise InputError("All the points are in one place. Kriging needs at least two locations.")
        distances = nearest_distances(points)
        cell = max(float(np.median(distances)) / 32, extent * 1e-7)
        layout = Layout(cell * np.eye(2), 2 * float(distances.mean()), extent)
        return cls((points.min(axis=0) + points.max(axis=0)) / 2, layout, TRENDS.check(trend))

    def cells(self, points: Array) -> Array:
        return (points - self.origin) / self.layout.cell

    def trend_covariates(self, points: Array) -> Covariates:
        terms: dict[str, Array] = {}
        x, y = (points - self.origin).T
        if self.trend != "constant":
            terms.update(trend_x=x, trend_y=y)
        if self.trend == "quadratic":
            terms.update(trend_xx=x * x, trend_xy=x * y, trend_yy=y * y)
        return terms


@dataclass(eq=False)
class PointSet:
    """The observed points, in lattice cells, with the orderings that the solvers for large data need."""

    cells: Array
    monitor: Monitor
    _pools: Pools | None = None

    @cached_property
    def places(self) -> Places:
        return Places.of(self.cells)

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement.of(self.places, self.monitor)

    def pools(self, errors: Array) -> Pools:
        """Made for the first stand-ins and then kept, so that the likelihood keeps its form."""
        self._pools = self._pools or Pools.around(self.places, float(np.mean(1 / errors)))
        return self._pools


@dataclass(frozen=True, eq=False)
class Points(Domain[PointSurface]):
    """``cells`` are the positions on the latent lattice of ``layout``.

    ``surrounded`` is given for the cells of a raster: the rows whose neighbours are all among them.
    """

    cells: Array
    layout: Layout
    monitor: Monitor
    covariances: Catalogue = POINT_MODELS
    surrounded: Array | None = None
    gibbs: GibbsLattice | None = None
    _sets: dict[bytes, PointSet] = field(default_factory=dict)
    may_be_all_noise = maps_each_site = False

    @property
    def takes_limits(self) -> bool:
        return self.surrounded is None and self.gibbs is None

    def _model(self, term: Field) -> StationaryModel:
        kernel = self.covariances.load(term.covariance) if self.gibbs is None else self.gibbs.model.kernel
        return StationaryModel(kernel, self.layout, term.anisotropy, term.scales == "two")

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return point_rings(self.cells, observed, sites, self.monitor.silent())

    def typical_sites(self, observed: Array, most: int) -> Array:
        sites = np.flatnonzero(observed) if self.surrounded is None else self.surrounded
        return sites[np.lexsort(self.cells[sites].T)][some_of(len(sites), most)]

    def candidates(self, eta: LinearPredictor, priors: str) -> list[Field]:
        """Priors are written for one model, so they settle an automatic choice. So do few data."""
        if SCALES.check(eta.field.scales) != "auto":
            return [eta.field]
        one, two = (replace(eta.field, scales=scales) for scales in ("one", "two"))
        if eta.counts is None and "fine_" in priors:
            return [two]
        is_settled = priors.strip() or eta.counts or eta.observed.sum() < _FEWEST_FOR_TWO_SCALES
        return [one] if is_settled else [one, two]

    def declare(self, space: Space, eta: LinearPredictor, response: Array | None) -> float:
        spread = eta.spread(response)
        self._model(eta.field).declare(
            space, spread, noise=eta.counts is None or eta.counts.family.has_iid_effect
        )
        return spread

    def solver(self, eta: LinearPredictor, space: Space, design: Design, data: Moments) -> PointSolver:
        # The halves of a hurdle model differ in their observations, as do fits with and without outliers.
        points = self._sets.setdefault(
            np.packbits(eta.observed).tobytes(), PointSet(self.cells[eta.observed], self.monitor.silent())
        )
        form = "counts" if eta.counts else "scattered" if self.surrounded is None else "raster"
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

    def own_sampler(self) -> Callable[[Problem, Settings, Mode], Posterior] | None:
        return self.gibbs.sample if self.gibbs else None

    def surface(self, eta: LinearPredictor, inferred: Inferred, monitor: Monitor) -> PointSurface:
        centre, draws = inferred.central(PointSolver), list[Conditional[PointSolver]]()
        if inferred.latent is None:
            # A rate's variance comes from the tails of the parameters, which more draws reach.
            count = _PARAMETER_DRAWS * (4 if inferred.refined and not centre.solver.is_large else 1)
            draws += inferred.conditionals(count, PointSolver, monitor.span(0, 0.1))
        else:
            dense, matrix = centre.solver.as_a(DensePointSolver), eta.matrix[eta.observed]
            rows = np.random.default_rng(0).permutation(
                spread_evenly(len(inferred.latent.eta), _LATENT_DRAWS)
            )
            for row in monitor.span(0, 0.1).each(rows.tolist()):
                drawn = inferred.latent.eta[row]
                solver = dense.given_eta(inferred.design.stack(drawn, matrix))
                draw = replace(inferred.gaussian, solver=solver).condition(inferred.latent.scores[row])
                draws.append(Conditional(solver, draw, Moments(drawn, *np.zeros((2, len(drawn))))))
        if eta.encoder.has_levels and centre.solver.is_partial:
            # A sample does for the covariance, but may hold few or none of a category's values.
            gram = centre.solver.whole_gram(centre.draw.values, monitor.silent())
            regression = inferred.design.regress(gram, centre.draw.values)
            centre = replace(centre, draw=centre.draw._replace(regression=regression))
        predictor = centre.solver.predictor(centre.draw, draws, monitor.span(0.1, 1))
        scales = "two scales" if eta.field.scales == "two" else "one scale"
        shape = "anisotropic" if eta.field.anisotropy else "isotropic"
        facts = {
            "Model": f"{self.covariances.label(eta.field.covariance)}, {scales}, {shape}",
            "Data": f"{eta.observed.sum():,} values",
            "Solver": centre.solver.name,
        }
        if predictor.follows_roughness:
            facts["Roughness"] = "varies over the map, and the uncertainty follows it"
        return PointSurface(facts, self, eta, inferred, predictor)
