"""Areas on a neighbour graph, with an EAR or CAR field."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .. import limits
from ..arrays import Array
from ..catalogue import AREA_MODELS
from ..covariances.spectra import Frequencies, LatticeModel
from ..covariances.variances import declare_variances, noise_variance
from ..errors import InputError
from ..inference.parameters import Space
from ..latent.model import LatentModel
from ..lattices.bases import GraphBasis, QuickProduct, site_scales
from ..lattices.graph import Graph
from ..model.design import Design, unexplained_spread
from ..model.domain import Domain, Inferred, LinearPredictor, Surface, with_iid_effect
from ..progress import Monitor
from ..results.fit import Fit
from ..solvers.algebra import Moments
from ..solvers.patches import Patches
from ..solvers.sparse_graph import SparseGraph
from ..solvers.spectral import AreaSolver
from . import solver_choice
from .residuals import with_moran

_ROUGH = (
    "The neighbour weights differ over ten-thousandfold. On so many areas EAR is then only roughly "
    "approximated, and the map may be off by an SD or more. Use more even weights, or BYM2 or Leroux, which "
    "are exact."
)


@dataclass(frozen=True, eq=False)
class AreaSurface(Surface):
    """``latent`` is η in every area: its moments for Gaussian data, or else draws or components × area.

    It holds any real independent effect.
    """

    facts: dict[str, str]
    graph: Graph
    observed: Array
    latent: Array | Moments
    from_others: Moments | None = None
    is_rough: bool = False

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        return None if self.from_others is None else (np.flatnonzero(self.observed), self.from_others)

    def at_data(self, monitor: Monitor) -> Array | Moments:
        return self.latent[:, self.observed]

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        if self.is_rough:
            fit = fit.noting([_ROUGH])
        return with_moran(fit, self.graph.subgraph(sites), residuals)


@dataclass(frozen=True, eq=False)
class Areas(Domain[AreaSurface]):
    """It decomposes the graph once, as ``covariance`` needs. ``for_counts``: single precision will do."""

    graph: Graph
    covariance: str
    monitor: Monitor
    for_counts: bool = False
    has_known_errors: bool = False
    inference: str = "auto"
    _patches: dict[int, Patches] = field(default_factory=dict)

    def __post_init__(self) -> None:
        limits.AREAS.check(self.graph.size)
        if not self.graph.link_count:
            raise InputError(
                "No area has a neighbour. Use k nearest neighbours, or a larger snap or distance."
            )

    @cached_property
    def model(self) -> LatticeModel:
        return AREA_MODELS.load(self.covariance)

    @cached_property
    def basis(self) -> GraphBasis:
        single = self.for_counts and self.graph.size > 500
        return GraphBasis.from_graph(
            self.graph, normalised=self.model.normalised, single=single, monitor=self.monitor
        )

    @cached_property
    def scales(self) -> Array:
        return site_scales(self.graph, self.model.normalised)

    @cached_property
    def frequencies(self) -> Frequencies:
        return Frequencies.from_basis(self.basis, geometric=self.model.is_bym2)

    @cached_property
    def sparse(self) -> SparseGraph:
        return SparseGraph(self.graph, self.model.normalised, self.model.is_bym2, self.monitor.silent())

    def patches(self, sample: int, most: int, observed: Array) -> Patches:
        """Kept for each round of stand-ins. The halves of a hurdle model differ in their number of values."""
        if observed.sum() not in self._patches:
            self._patches[observed.sum()] = Patches(
                self.graph, self.model.normalised, sample, most, observed, self.monitor.silent()
            )
        return self._patches[observed.sum()]

    def declare(self, space: Space, eta: LinearPredictor, response: Array | None) -> None:
        if response is not None:
            declare_variances(space, unexplained_spread(response, eta.matrix[eta.observed]))
        elif eta.counts is not None:
            has_iid_effect = self.model.is_bym2 or (
                self.model.unstructured and eta.counts.family.has_iid_effect
            )
            declare_variances(space, 1.0, noise=has_iid_effect, as_share=self.model.is_bym2)
        self.model.declare(space, self.graph.step, self.graph.extent)

    def solver(self, eta: LinearPredictor, space: Space, design: Design, data: Moments) -> AreaSolver:
        everywhere = data.scattered(eta.observed)
        columns, errors = design.stack(everywhere.mean, eta.matrix), np.nan_to_num(everywhere.variance)
        return solver_choice.for_areas(self, self.model.spectrum(space), columns, eta.observed, errors)

    def latent_model(self, eta: LinearPredictor, space: Space, design: Design) -> LatentModel | None:
        if eta.counts is None:
            return None
        limits.MCMC_AREAS.check(self.graph.size)
        spectrum, matrix = self.model.spectrum(space), np.nan_to_num(eta.matrix)
        return LatentModel(
            eta.counts,
            space,
            lambda values: spectrum.variances(values, self.frequencies),
            QuickProduct(self.basis.vectors.T),
            QuickProduct(self.basis.vectors),
            self.scales if self.model.normalised else 1.0,
            design.baseline(matrix),
            matrix,
            design.precision,
        )

    def surface(self, eta: LinearPredictor, inferred: Inferred, monitor: Monitor) -> AreaSurface:
        graph, baseline = self.graph, inferred.design.baseline(eta.matrix)
        facts = {
            "Model": AREA_MODELS.label(self.covariance),
            "Data": f"{eta.observed.sum():,} values in {graph.size:,} areas",
            "Neighbours": f"{graph.link_count:,} links, {graph.component_count} component(s), "
            f"{len(graph.islands)} island(s)",
            "Solver": "exact, in the eigenbasis of the neighbour graph",
        }
        if inferred.latent is not None:
            return AreaSurface(
                facts, graph, eta.observed, np.where(np.isnan(baseline), np.nan, inferred.latent.eta)
            )
        solver = inferred.gaussian.solver.as_a(AreaSolver)
        # A rate's variance comes from the tails of the parameters, which more draws reach.
        count = solver.draws * (1 if eta.counts is None or solver.is_costly else 4)
        surfaces, left_outs = [], []
        for given in inferred.conditionals(count, AreaSolver, monitor):
            surface, left_out = given.solver.smooth(given.draw, monitor.silent(), given.data.third)
            surface = surface.plus(baseline)
            if eta.counts is not None or self.has_known_errors:
                surface = with_iid_effect(
                    surface, given.data, eta.observed, noise_variance(given.draw.values)
                )
            surfaces.append(surface)
            left_outs.append(left_out.plus(baseline[eta.observed]))
        facts["Solver"] = solver.name
        if given.draw.values["theta"] > solver.highest_theta:
            facts["Solver"] += f", with θ taken as {solver.highest_theta:g}, the highest that it can factor"
        is_fitted = solver.highest_theta < np.inf and not self.model.theta
        is_rough = is_fitted and graph.unevenness >= 1e4
        if eta.counts is not None:
            # With large data the components hardly differ, and one distribution stands for them all.
            components = [Moments.mix(surfaces)] if solver.is_large else surfaces
            return AreaSurface(facts, graph, eta.observed, Moments.stack(components), None, is_rough)
        return AreaSurface(
            facts, graph, eta.observed, Moments.mix(surfaces), Moments.mix(left_outs), is_rough
        )
