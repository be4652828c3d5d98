"""Areas on a neighbour graph, with an EAR or CAR field."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ... import limits
from ...abilities import AREAS, Abilities
from ...arrays import Array
from ...catalogue import AREA_MODELS
from ...checks.residuals import with_moran
from ...covariances.spectra import LatticeModel
from ...covariances.variances import declare_variances, noise_variance
from ...errors import InputError
from ...findings import counted
from ...fitting.domain import Domain, InferenceResult, LinearPredictor, MappedSites, Surface, with_iid_effect
from ...fitting.latent.model import LatentModel
from ...graphs.bases import GraphBasis, QuickProducts, site_scales
from ...graphs.frequencies import Frequencies
from ...graphs.graph import Graph
from ...graphs.rings import graph_rings
from ...graphs.sparse_graph import SparseGraph
from ...inference.parameters import ParameterSpace
from ...linalg.moments import Moments
from ...model.design import Design
from ...model.solver import ConditionalPosterior
from ...progress import Monitor
from ...results.fit import Fit
from . import solver_choice
from .patch_solver import Patches
from .solver import AreaSolver

DOUBLE_PRECISION_AREAS = 500
"""Counts in more areas get a basis in single precision, which halves the time of each product."""
_ROUGH = (
    "The neighbour weights differ over ten-thousandfold. On so many areas EAR is then only roughly "
    "approximated, and the map may be off by an SD or more. Use more even weights, or BYM2 or Leroux, which "
    "are exact."
)


@dataclass(frozen=True, eq=False)
class AreaSurface(Surface):
    """``latent`` is η in every area: its moments for Gaussian data, or else draws or components × area.

    It holds any real independent effect. It leaves out the groups' levels, which ``with_levels`` has
    unless the data are Gaussian. ``noise`` is the variance of any independent part that it does not hold.
    """

    facts: dict[str, str]
    graph: Graph
    observed: Array
    latent: Array | Moments
    with_levels: Array | Moments | None
    from_others: Moments | None = None
    is_rough: bool = False
    noise: float = 0.0

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        return None if self.from_others is None else (np.flatnonzero(self.observed), self.from_others)

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        latent = self.with_levels
        if latent is None:
            return None
        is_one_row = isinstance(latent, Moments) and latent.mean.ndim == 1
        return MappedSites(latent[sites] if is_one_row else latent[:, sites], self.noise)

    def at_data(self, monitor: Monitor) -> Array | Moments | None:
        return None if self.with_levels is None else self.with_levels[:, self.observed]

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        if self.is_rough:
            fit = fit.noting([_ROUGH])
        return with_moran(fit, self.graph.subgraph(sites), residuals)


@dataclass(frozen=True, eq=False)
class AreaDomain(Domain[AreaSurface]):
    """It decomposes the graph once, as ``covariance`` needs. ``for_counts``: single precision will do."""

    graph: Graph
    covariance: str
    monitor: Monitor
    for_counts: bool = False
    has_known_errors: bool = False
    inference: str = "auto"
    _patches: dict[bytes, Patches] = field(default_factory=dict)

    @property
    def abilities(self) -> Abilities:
        return AREAS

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
        single = self.for_counts and self.graph.size > DOUBLE_PRECISION_AREAS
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
        """Kept for each round of stand-ins. The halves of a hurdle model differ in their values."""
        key = np.packbits(observed).tobytes()
        if key not in self._patches:
            self._patches[key] = Patches(
                self.graph, self.model.normalised, sample, most, observed, self.monitor.silent()
            )
        return self._patches[key]

    def neighbours(self, observed: Array, sites: Array) -> list[Array]:
        return [np.where(observed[ring], ring, -1) for ring in graph_rings(self.graph, sites)]

    def declare(self, space: ParameterSpace, eta: LinearPredictor, response: Array | None) -> float:
        spread = eta.spread(response)
        if response is not None:
            declare_variances(space, spread)
        elif eta.non_gaussian is not None:
            has_iid_effect = self.model.is_bym2 or (
                self.model.unstructured and eta.non_gaussian.family.has_iid_effect
            )
            declare_variances(space, spread, noise=has_iid_effect, as_share=self.model.is_bym2)
        self.model.declare(space, self.graph.step, self.graph.extent)
        return spread

    def solver(
        self, eta: LinearPredictor, space: ParameterSpace, design: Design, data: Moments
    ) -> AreaSolver:
        everywhere = data.scattered(eta.observed)
        columns, errors = design.stack(everywhere.mean, eta.matrix), np.nan_to_num(everywhere.variance)
        return solver_choice.for_areas(self, self.model.spectrum(space), columns, eta.observed, errors)

    def latent_model(self, eta: LinearPredictor, space: ParameterSpace, design: Design) -> LatentModel | None:
        if eta.non_gaussian is None:
            return None
        limits.MCMC_AREAS.check(self.graph.size)
        spectrum, matrix = self.model.spectrum(space), np.nan_to_num(eta.matrix)
        products = QuickProducts(self.basis.vectors)
        return LatentModel(
            eta.non_gaussian,
            space,
            lambda values: spectrum.variances(values, self.frequencies),
            products.forward,
            products.inverse,
            self.scales if self.model.normalised else 1.0,
            design.baseline(matrix),
            matrix,
            design,
        )

    def surface(self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor) -> AreaSurface:
        graph, baseline = self.graph, inferred.design.baseline(eta.matrix)
        facts = {
            "Model": AREA_MODELS.label(self.covariance),
            "Data": f"{eta.observed.sum():,} values in {graph.size:,} areas",
            "Neighbours": (
                f"{counted(graph.link_count, 'link')}, {counted(graph.component_count, 'component')} "
                f"and {counted(len(graph.islands), 'island')}"
            ),
            "Solver": "exact, in the eigenbasis of the neighbour graph",
        }
        levels = np.nan_to_num(eta.matrix) * eta.encoder.is_group if eta.encoder.is_group.any() else None
        doubt = inferred.design.extrapolation_variance(eta.matrix)
        if inferred.latent is not None:
            drawn = np.where(np.isnan(baseline), np.nan, inferred.latent.eta)
            if np.any(doubt > 0):
                drawn += np.sqrt(doubt) * np.random.default_rng(0).standard_normal((len(drawn), 1))
            mapped = drawn if levels is None else drawn - inferred.latent.shifts @ levels.T
            return AreaSurface(facts, graph, eta.observed, mapped, drawn)
        solver = inferred.gaussian.solver.as_a(AreaSolver)
        # A rate's variance comes from the tails of the parameters, which more draws reach.
        count = solver.draws * (1 if eta.non_gaussian is None or solver.is_costly else 4)
        surfaces, wholes, left_outs = [], [], []
        for given in inferred.conditionals(count, AreaSolver, monitor):
            surface, left_out = self._smooth(eta, given, baseline, levels)
            surfaces.append(surface.plus(variance=doubt))
            wholes.append(
                self._smooth(eta, given, baseline, None)[0]
                if levels is not None and eta.non_gaussian
                else surface
            )
            left_outs.append(left_out)
        facts["Solver"] = solver.name
        if given.draw.values["theta"] > solver.highest_theta:
            facts["Solver"] += f", with θ taken as {solver.highest_theta:g}, the highest that it can factor"
        is_fitted = solver.highest_theta < np.inf and not self.model.theta
        is_rough = is_fitted and graph.unevenness >= 1e4
        if eta.non_gaussian is not None:
            # With large data the components hardly differ, and one distribution stands for them all.
            mapped, whole = (
                Moments.stack([Moments.mix(x)] if solver.is_large else x) for x in (surfaces, wholes)
            )
            return AreaSurface(facts, graph, eta.observed, mapped, whole, None, is_rough)
        mapped = Moments.mix(surfaces)
        with_levels = mapped if levels is None else None
        noise = 0.0 if self.has_known_errors else inferred.noise
        return AreaSurface(
            facts, graph, eta.observed, mapped, with_levels, Moments.mix(left_outs), is_rough, noise
        )

    def _smooth(
        self,
        eta: LinearPredictor,
        given: ConditionalPosterior[AreaSolver],
        baseline: Array,
        levels: Array | None,
    ) -> tuple[Moments, Moments]:
        """η in every area, without the ``levels`` part of X; and each datum as predicted from the others."""
        is_real, own = (
            eta.non_gaussian is not None or self.has_known_errors,
            noise_variance(given.draw.values),
        )
        if is_real and levels is not None:
            # An area's own effect takes a share w of its datum, level and all. The surface keeps a weight of
            # 1 − w, so it must lose the level 1 / (1 − w) times.
            levels = levels.copy()
            levels[eta.observed] *= (1 + own / np.maximum(given.data.variance, 1e-8 * own + 1e-300))[:, None]
            given = replace(
                given, data=replace(given.data, variance=np.maximum(given.data.variance, 1e-8 * own))
            )
        surface, left_out = given.solver.smooth(given.draw, self.monitor.silent(), given.data.third, levels)
        surface = surface.plus(baseline)
        if is_real:
            surface = with_iid_effect(surface, given.data, eta.observed, own)
        return surface, left_out.plus(baseline[eta.observed])
