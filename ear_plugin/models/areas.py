"""Smoothing of values on a neighbour graph: y = Xβ + field + noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Union

import numpy as np

from ..arrays import Array
from ..catalogue import AREA_MODELS, UNCERTAINTIES
from ..covariances.spectra import Frequencies, LatticeModel, Spectrum
from ..covariances.variances import declare_variances, noise_variance
from ..errors import InputError, refuse_rows
from ..inference.parameters import Space
from ..lattices.atlas import Atlas
from ..lattices.bases import GraphBasis
from ..lattices.graph import Graph
from ..lattices.proximity import diagonal
from ..likelihoods.transforms import choose_transform
from ..progress import Monitor
from ..solvers.algebra import Moments
from ..solvers.dense_areas import DenseAreaSolver
from ..solvers.patches import PatchSolver
from ..solvers.spectral import SpectralSolver
from .checks import check_size, check_values, negative_warning, per_place, value_warnings
from .design import Covariates, Encoder, complete_rows, unexplained_spread
from .predictions import NormalPrediction, Scores
from .problem import Problem, gaussian_design
from .results import DEFAULTS, Fit, Result, Settings

AreaSolver = Union[SpectralSolver, DenseAreaSolver, PatchSolver]
_EIGEN_AREAS, _DENSE_AREAS = 4000, 900


@dataclass(frozen=True, eq=False)
class AreaField:
    """A model on a graph. It decomposes the graph once, and picks the solver that suits the data."""

    graph: Graph
    model: LatticeModel
    monitor: Monitor

    def __post_init__(self) -> None:
        check_size(self.graph.size, 500_000, "areas", "Split the map by region.")
        if not self.graph.link_count:
            raise InputError(
                "No area has a neighbour. Use k nearest neighbours, or a larger snap or distance."
            )

    @cached_property
    def basis(self) -> GraphBasis:
        return GraphBasis.from_graph(self.graph, normalised=self.model.normalised, monitor=self.monitor)

    @cached_property
    def frequencies(self) -> Frequencies:
        return Frequencies.from_basis(self.basis, geometric=self.model.is_bym2)

    def declare(self, space: Space, prefix: str = "") -> Spectrum:
        graph = self.graph
        extent = np.sqrt(2 * graph.size) if graph.centres is None else diagonal(graph.centres)
        return self.model.declare(space, graph.step, max(extent, graph.step), prefix)

    def solver(self, spectrum: Spectrum, columns: Array, observed: Array, errors: Array) -> AreaSolver:
        size, gaps = len(observed), np.count_nonzero(~observed)
        if size <= _EIGEN_AREAS and not errors.any() and gaps < min(size / 3, 600):
            return SpectralSolver(self.basis, self.frequencies, spectrum, columns, observed)
        if size <= _EIGEN_AREAS and size - gaps <= _DENSE_AREAS:
            return DenseAreaSolver(self.basis.vectors, self.frequencies, spectrum, columns, observed, errors)
        return PatchSolver(self.atlas, spectrum, columns, observed, errors)

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.graph, self.model.normalised, self.monitor)


def smooth_areas(
    values: Any,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    model: str = "intrinsic_ear",
    standard_errors: Any = None,
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Result:
    """Smooth one value per site of ``graph``; NaN values are left out of the fit and predicted.

    With ``standard_errors`` the independent part of each area's value counts as real, and the underlying
    surface includes it (the Fay–Herriot model).
    """
    UNCERTAINTIES.check(uncertainty)
    monitor, covariates = settings.monitor, covariates or {}
    data = per_place(values, graph.size, "values")
    observed = ~np.isnan(data) & complete_rows(covariates, graph.size)
    known = np.zeros(graph.size)
    if standard_errors is not None:
        known = per_place(standard_errors, graph.size, "standard errors")
        refuse_rows(
            known < 0, known, "Standard errors cannot be negative", "Correct them or set them to NULL."
        )
        observed &= ~np.isnan(known)
    check_values(data[observed])
    data[~observed] = np.nan
    encoder = Encoder.learn(covariates, observed)
    matrix = encoder.encode(covariates, graph.size)
    field = AreaField(graph, AREA_MODELS.load(model), monitor.span(0, 0.15))

    def build(response: Array, errors: Array) -> Problem[AreaSolver]:
        space = Space(settings.priors)
        declare_variances(space, unexplained_spread(response[observed], matrix[observed]))
        spectrum = field.declare(space)
        design = gaussian_design(encoder, space, response[observed])
        return Problem(
            space, design, field.solver(spectrum, design.stack(response, matrix), observed, errors)
        )

    def evidence(response: Array) -> tuple[float, Array | slice]:
        problem = build(response, 0 * known)
        return problem.find_mode(monitor.silent()).log_density, getattr(
            problem.solver, "counted", slice(None)
        )

    chosen = choose_transform(transform, data, evidence)
    response = chosen.link.to_latent(data)
    errors = np.where(observed, (known * chosen.slope(data)) ** 2, 0)
    problem = build(response, errors)
    posterior = problem.sample(settings.span(0.15, 0.5))

    baseline = problem.design.baseline(matrix)
    surfaces, left_outs = [], []
    draws = [problem.condition(scores) for scores in posterior.representatives(problem.solver.draws)]
    for (draw, _), (surface, left_out) in zip(draws, problem.solver.smooth(draws, monitor.span(0.5, 1))):
        surface = surface.plus(baseline)
        if standard_errors is not None:
            surface = _with_own_effect(surface, response, errors, noise_variance(draw))
        surfaces.append(surface)
        left_outs.append(left_out.plus(baseline[observed]))
    surface, left_out = Moments.mix(surfaces), Moments.mix(left_outs)
    surface = surface.plus(variance=0 * baseline)

    noise: Any = float(np.mean(noise_variance(posterior.draws)))
    if standard_errors is not None:
        noise = np.where(observed, errors, errors[observed].mean()) if uncertainty == "observation" else 0.0
    prediction = NormalPrediction.of_surface(surface, chosen.link, noise, uncertainty)
    facts = {
        "Model": AREA_MODELS.label(model),
        "Data": f"{observed.sum():,} values in {graph.size:,} areas",
        "Neighbours": describe_graph(graph),
        "Transform": chosen.label,
        "Uncertainty": UNCERTAINTIES.label(uncertainty),
        "Solver": problem.solver.name,
    }
    notes = value_warnings(data[observed]) + negative_warning(
        np.nanmin(data), np.count_nonzero(prediction.mean < 0)
    )
    scores = Scores.of(NormalPrediction.of_surface(left_out, chosen.link, 0.0, "observation"), data[observed])
    return Result(Fit(posterior, problem.space, facts, tuple(notes), scores), prediction)


def _with_own_effect(surface: Moments, response: Array, errors: Array, own: float) -> Moments:
    """Add each area's independent effect, as far as its error lets the data reveal it."""
    share = np.where(np.isnan(response), 0, own / np.maximum(own + errors, 1e-300))
    mean = surface.mean + share * np.nan_to_num(response - surface.mean)
    return Moments(mean, (1 - share) ** 2 * surface.variance + (1 - share) * own)


def describe_graph(graph: Graph) -> str:
    return f"{graph.link_count:,} links, {graph.component_count} component(s), {len(graph.islands)} island(s)"
