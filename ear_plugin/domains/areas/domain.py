"""The domain of areas: it declares the field on their neighbour graph, picks a solver and makes the map."""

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
from ...fitting.latent.model import LatentDraws, LatentModel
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
from .patch_solver import PatchedGraph
from .solver import AreaSolver
from .solver_choice import choose_area_solver
from .spectral_solver import SpectralSolver

DOUBLE_PRECISION_AREAS = 500
"""Non-Gaussian data in more areas get a basis in single precision, which halves the time of each product."""
_NON_GAUSSIAN_DRAW_FACTOR = 4
"""A rate's variance comes from the tails of the parameters' posterior, which more draws reach."""
_MOST_UNEVENNESS = 1e4
"""From this ``Graph.unevenness``, a Markov field that is fitted to the EAR follows it only roughly."""
_ROUGH_APPROXIMATION = (
    "The neighbour weights differ over ten-thousandfold. On so many areas EAR is then only roughly "
    "approximated, and the map may be off by an SD or more. Use more even weights, or BYM2 or Leroux, which "
    "are exact."
)


@dataclass(frozen=True, eq=False)
class AreaSurface(Surface):
    """The posterior of the linear predictor η in every area.

    For Gaussian data η is given by its moments. Otherwise it is given as draw × area, or by the moments of a
    mixture as component × area. It includes each area's independent effect where that is a real difference
    and not noise, which is so for non-Gaussian data and for data with known errors.
    """

    facts: dict[str, str]
    graph: Graph
    observed: Array
    latent: Array | Moments
    """η as it is mapped, without the levels of any groups."""
    with_levels: Array | Moments | None
    """η with those levels. It is None for Gaussian data with groups."""
    leave_one_out: Moments | None = None
    """For Gaussian data, each observation as predicted from all the others."""
    is_rough_approximation: bool = False
    noise: float = 0.0
    """The variance of any independent part that η does not include."""

    def left_out(self, monitor: Monitor) -> tuple[Array, Moments] | None:
        if self.leave_one_out is None:
            return None
        return np.flatnonzero(self.observed), self.leave_one_out

    def at_sites(self, sites: Array, monitor: Monitor) -> MappedSites | None:
        latent = self.with_levels
        if latent is None:
            return None
        is_one_row = isinstance(latent, Moments) and latent.mean.ndim == 1
        return MappedSites(latent[sites] if is_one_row else latent[:, sites], self.noise)

    def at_data(self, monitor: Monitor) -> Array | Moments | None:
        return None if self.with_levels is None else self.with_levels[:, self.observed]

    def checked(self, fit: Fit, sites: Array, residuals: Array, monitor: Monitor) -> Fit:
        if self.is_rough_approximation:
            fit = fit.noting([_ROUGH_APPROXIMATION])
        return with_moran(fit, self.graph.subgraph(sites), residuals)


@dataclass(frozen=True, eq=False)
class AreaDomain(Domain[AreaSurface]):
    """Areas on a neighbour graph, with an EAR or CAR field. The graph is decomposed only once."""

    graph: Graph
    covariance: str
    """The name of one of the ``AREA_MODELS``."""
    monitor: Monitor
    is_non_gaussian: bool = False
    """Whether the data are non-Gaussian. They need many more evaluations, and so get cheaper ones."""
    has_known_errors: bool = False
    """Whether Gaussian data come with standard errors."""
    inference: str = "auto"
    _patched_graphs: dict[bytes, PatchedGraph] = field(default_factory=dict)

    def __post_init__(self) -> None:
        limits.AREAS.check(self.graph.size)
        if not self.graph.link_count:
            raise InputError(
                "No area has a neighbour. Use k nearest neighbours, or a larger snap or distance."
            )

    @property
    def abilities(self) -> Abilities:
        return AREAS

    @cached_property
    def model(self) -> LatticeModel:
        return AREA_MODELS.load(self.covariance)

    @cached_property
    def basis(self) -> GraphBasis:
        """The dense eigenbasis of the model's Laplacian."""
        single = self.is_non_gaussian and self.graph.size > DOUBLE_PRECISION_AREAS
        return GraphBasis.from_graph(
            self.graph, normalised=self.model.normalised, single=single, monitor=self.monitor
        )

    @cached_property
    def scales(self) -> Array:
        """The factor on each area's row of the ``basis``."""
        return site_scales(self.graph, self.model.normalised)

    @cached_property
    def frequencies(self) -> Frequencies:
        """The eigenvalues of the ``basis``."""
        return Frequencies.from_basis(self.basis, geometric=self.model.is_bym2)

    @cached_property
    def sparse_graph(self) -> SparseGraph:
        """What the sparse solvers use in place of the ``basis``."""
        return SparseGraph(self.graph, self.model.normalised, self.model.is_bym2, self.monitor.silent())

    def patched_graph(self, sample_size: int, patch_size: int, observed: Array) -> PatchedGraph:
        """A sample of the areas, and patches that cover them all.

        They are kept, so that each round of pseudo-observations can use them again. There is one for each
        pattern of ``observed`` areas, because the two parts of a hurdle model have data in different areas.
        """
        key = np.packbits(observed).tobytes()
        if key not in self._patched_graphs:
            self._patched_graphs[key] = PatchedGraph(
                self.graph, self.model.normalised, sample_size, patch_size, observed, self.monitor.silent()
            )
        return self._patched_graphs[key]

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
        by_area = data.scattered(eta.observed)
        columns = design.stack(by_area.mean, eta.matrix)
        errors = np.nan_to_num(by_area.variance)
        return choose_area_solver(self, self.model.spectrum(space), columns, eta.observed, errors)

    def latent_model(self, eta: LinearPredictor, space: ParameterSpace, design: Design) -> LatentModel | None:
        if eta.non_gaussian is None:
            return None
        limits.MCMC_AREAS.check(self.graph.size)
        spectrum = self.model.spectrum(space)
        matrix = np.nan_to_num(eta.matrix)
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
        if inferred.latent is not None:
            return self._sampled_surface(eta, inferred.design, inferred.latent)
        return self._solved_surface(eta, inferred, monitor)

    def _sampled_surface(self, eta: LinearPredictor, design: Design, latent: LatentDraws) -> AreaSurface:
        """The surface from a sampler's draws of η. An area that lacks a covariate gets NaN."""
        draws = np.where(np.isnan(design.baseline(eta.matrix)), np.nan, latent.eta)
        extrapolation_variance = design.extrapolation_variance(eta.matrix)
        if np.any(extrapolation_variance > 0):
            # Within a draw, the error of extrapolating the covariates' effects is common to all the areas.
            errors = np.random.default_rng(0).standard_normal((len(draws), 1))
            draws += np.sqrt(extrapolation_variance) * errors
        groups = _group_columns(eta)
        mapped = draws if groups is None else draws - latent.shifts @ groups.T
        # The samplers work in the same eigenbasis as the spectral solver.
        return AreaSurface(self._facts(eta, SpectralSolver.name), self.graph, eta.observed, mapped, draws)

    def _solved_surface(
        self, eta: LinearPredictor, inferred: InferenceResult, monitor: Monitor
    ) -> AreaSurface:
        """The surface as a mixture of Gaussian posteriors, one for each of some draws of the parameters."""
        is_gaussian = eta.non_gaussian is None
        baseline = inferred.design.baseline(eta.matrix)
        groups = _group_columns(eta)
        extrapolation_variance = inferred.design.extrapolation_variance(eta.matrix)
        solver = inferred.gaussian.solver.as_a(AreaSolver)
        draw_count = solver.draws
        if not is_gaussian and not solver.is_costly:
            draw_count *= _NON_GAUSSIAN_DRAW_FACTOR

        mapped = []
        with_levels = []
        leave_one_out = []
        for conditional in inferred.conditionals(draw_count, AreaSolver, monitor):
            surface, held_out = self._smooth(eta, conditional, baseline, groups)
            mapped.append(surface.plus(variance=extrapolation_variance))
            leave_one_out.append(held_out)
            if groups is not None and not is_gaussian:
                surface, _ = self._smooth(eta, conditional, baseline, None)
            with_levels.append(surface)

        solver_name = solver.name
        if conditional.draw.values["theta"] > solver.highest_theta:
            solver_name += f", with θ taken as {solver.highest_theta:g}, the highest that it can factor"
        facts = self._facts(eta, solver_name)
        # Only the sparse solvers limit θ, and they approximate the spectrum only where θ is estimated.
        is_approximation = solver.highest_theta < np.inf and not self.model.theta
        is_rough = is_approximation and self.graph.unevenness >= _MOST_UNEVENNESS

        if not is_gaussian:
            return AreaSurface(
                facts,
                self.graph,
                eta.observed,
                latent=_as_components(mapped, solver),
                with_levels=_as_components(with_levels, solver),
                is_rough_approximation=is_rough,
            )
        mixture = Moments.mix(mapped)
        return AreaSurface(
            facts,
            self.graph,
            eta.observed,
            latent=mixture,
            with_levels=mixture if groups is None else None,
            leave_one_out=Moments.mix(leave_one_out),
            is_rough_approximation=is_rough,
            noise=0.0 if self.has_known_errors else inferred.noise,
        )

    def _smooth(
        self,
        eta: LinearPredictor,
        conditional: ConditionalPosterior[AreaSolver],
        baseline: Array,
        omitted: Array | None,
    ) -> tuple[Moments, Moments]:
        """At one draw of the parameters: η in every area, and each observation as predicted from the others.

        ``baseline`` is the prior mean of η. η leaves out the effects of the ``omitted`` part of X.
        """
        data = conditional.data
        iid_variance = noise_variance(conditional.draw.values)
        iid_effect_is_real = eta.non_gaussian is not None or self.has_known_errors
        if iid_effect_is_real and omitted is not None:
            # With the variance τ², an area's independent effect takes the share w = τ² / (τ² + v) of a datum
            # with the error variance v, omitted effects included. The surface keeps the weight 1 − w, so it
            # must lose those effects 1 / (1 − w) = 1 + τ² / v times. A floor on v keeps that finite.
            least_error = 1e-8 * iid_variance
            multiples = 1 + iid_variance / np.maximum(data.variance, least_error + 1e-300)
            omitted = omitted.copy()
            omitted[eta.observed] *= multiples[:, None]
            data = replace(data, variance=np.maximum(data.variance, least_error))
        surface, held_out = conditional.solver.smooth(
            conditional.draw, self.monitor.silent(), data.third, omitted
        )
        surface = surface.plus(baseline)
        if iid_effect_is_real:
            surface = with_iid_effect(surface, data, eta.observed, iid_variance)
        return surface, held_out.plus(baseline[eta.observed])

    def _facts(self, eta: LinearPredictor, solver_name: str) -> dict[str, str]:
        """What the report says of the model, the data, the graph and the solver."""
        graph = self.graph
        return {
            "Model": AREA_MODELS.label(self.covariance),
            "Data": f"{eta.observed.sum():,} values in {graph.size:,} areas",
            "Neighbours": (
                f"{counted(graph.link_count, 'link')}, {counted(graph.component_count, 'component')} "
                f"and {counted(len(graph.islands), 'island')}"
            ),
            "Solver": solver_name,
        }


def _group_columns(eta: LinearPredictor) -> Array | None:
    """The design matrix X with zeros in all but the groups' columns, or None if there are no groups."""
    if not eta.encoder.is_group.any():
        return None
    return np.nan_to_num(eta.matrix) * eta.encoder.is_group


def _as_components(surfaces: list[Moments], solver: AreaSolver) -> Moments:
    """The surfaces at several draws of the parameters, as the components of a mixture: component × area."""
    if solver.is_large:
        # With so many data the components hardly differ, and one distribution stands for them all.
        surfaces = [Moments.mix(surfaces)]
    return Moments.stack(surfaces)
