"""Fits y = Xβ + one or two stationary fields + noise, for scattered points and for rasters with gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Callable, Union

import numpy as np

from ..arrays import Array
from ..catalogue import SCALES
from ..covariances.stationary import StationaryModel
from ..covariances.variances import noise_variance
from ..inference.mode import Mode
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from ..likelihoods.links import Link
from ..likelihoods.transforms import choose_transform
from ..progress import Monitor
from ..solvers.dense_points import DensePointSolver, DensePredictor
from ..solvers.large_points import Arrangement, LargePointSolver, LocalPredictor
from ..solvers.local_kriging import EXACT_POINTS
from ..solvers.realisations import conditional_draws
from ..solvers.replicates import Places
from .checks import value_warnings
from .design import Design, Encoder, unexplained_spread
from .estimates import Estimate
from .predictions import NormalPrediction, Scores
from .problem import Problem, gaussian_design
from .residuals import with_variogram
from .results import Fit, Settings

PointSolver = Union[DensePointSolver, LargePointSolver]
Predictor = Union[DensePredictor, LocalPredictor]
Sampler = Callable[[Problem[Any], Settings, Mode], Posterior]
DENSE_POINTS = 600
_EVIDENCE_FOR_TWO_SCALES = 1.0


@dataclass(frozen=True, eq=False)
class Observations:
    """Positions in lattice cells, with encoded covariates.

    ``local`` insists on or forbids the solver for large data. ``surrounded`` are the rows whose neighbours
    are all here, if these observations are only a sample.
    """

    points: Array
    encoder: Encoder
    matrix: Array
    monitor: Monitor
    local: bool | None = None
    surrounded: Array | None = None

    @cached_property
    def places(self) -> Places:
        return Places.of(self.points)

    @cached_property
    def _arrangement(self) -> Arrangement:
        return Arrangement.of(self.places, self.monitor.silent())

    def solver(
        self, model: StationaryModel, space: Space, columns: Array, errors: Array | float = 0.0
    ) -> PointSolver:
        # With every parameter fixed the factor is needed only once, so it can be larger.
        is_large = len(self.places) > (DENSE_POINTS if space.free else EXACT_POINTS)
        if not (is_large if self.local is None else self.local):
            return DensePointSolver(model, self.points, columns, errors)
        adaptive = "spatial_sd" in space.free and not np.any(errors)
        return LargePointSolver(model, self._arrangement, columns, errors, adaptive=adaptive)


@dataclass(frozen=True, eq=False)
class FittedField:
    """``noise`` is the variance that a new observation adds on the latent scale."""

    fit: Fit
    design: Design
    predictor: Predictor
    link: Link
    noise: float
    estimate: Estimate | None = None
    """For a non-Gaussian family, the latent values at the data."""

    def draws(
        self, targets: Array, matrix: Array, count: int, rng: np.random.Generator, monitor: Monitor
    ) -> tuple[Array, Array]:
        """Joint draws of the latent surface as target × draw, and the noise variance at each target."""
        predictor, baseline = self.predictor, self.design.baseline(matrix)[:, None]
        if isinstance(predictor, LocalPredictor):
            surface, factors = predictor.predict(targets, matrix, monitor.span(0, 0.3))
            data = (predictor.sites.points, predictor.columns, predictor.errors)
            found = conditional_draws(
                predictor.covariance,
                predictor.recipe.centre[1],
                data,
                targets,
                matrix,
                count,
                rng,
                monitor.span(0.3, 1),
                predictor.recipe.pooling,
            )
            scales = np.broadcast_to(factors, len(targets))
            return baseline + surface.mean[:, None] + np.sqrt(scales)[:, None] * (
                found - surface.mean[:, None]
            ), self.noise * scales
        solver, parts = predictor.solver, []
        data = (solver.points, solver.columns, np.broadcast_to(solver.errors, len(solver.points)))
        chosen = predictor.draws[: min(count, int(np.clip(3e5 / (len(targets) + 1), 4, 16)))]
        for index, (values, regression) in enumerate(chosen):
            phase = monitor.span(index / len(chosen), (index + 1) / len(chosen))
            share = len(range(index, count, len(chosen)))
            parts.append(
                conditional_draws(
                    solver.model.at(values), regression, data, targets, matrix, share, rng, phase
                )
            )
        return baseline + np.hstack(parts)[:, rng.permutation(count)], np.full(len(targets), self.noise)


def make_predictor(problem: Problem[Any], posterior: Posterior, monitor: Monitor) -> Predictor:
    draws = [
        problem.condition(scores) for scores in monitor.span(0, 0.1).each(list(posterior.representatives(32)))
    ]
    return problem.solver.predictor(problem.condition(posterior.centre), draws, monitor.span(0.1, 1))


def fit_field(
    data: Array,
    observations: Observations,
    field: StationaryModel,
    *,
    label: str,
    scales: str,
    transform: str,
    settings: Settings,
    sampler: Sampler = Problem.sample,
) -> FittedField:
    monitor, matrix = settings.monitor, observations.matrix

    def build(response: Array, two_scales: bool = False) -> Problem[PointSolver]:
        space, scaled = Space(settings.priors), replace(field, two_scales=two_scales)
        scaled.declare(space, unexplained_spread(response, matrix))
        design = gaussian_design(observations.encoder, space, response)
        return Problem(space, design, observations.solver(scaled, space, design.stack(response, matrix)))

    def evidence(response: Array) -> tuple[float, Array | slice]:
        problem = build(response, scales == "two")
        return problem.find_mode(monitor.silent()).log_density, problem.solver.counted

    scales = settle_scales(scales, settings.priors, len(data))
    chosen = choose_transform(transform, data, evidence)
    response = chosen.link.to_latent(data)
    problem, mode = choose_scales(lambda two: build(response, two), scales, monitor.span(0, 0.35))
    posterior = sampler(problem, settings.span(0.35, 0.85), mode)
    predictor = make_predictor(problem, posterior, monitor.span(0.85, 0.97))
    facts = {
        "Model": describe_field(label, problem.solver.model),
        "Data": f"{len(data):,} values",
        "Transform": chosen.label,
        "Solver": problem.solver.name,
    }
    if isinstance(predictor, LocalPredictor) and predictor.roughness.varies:
        facts["Roughness"] = "varies over the map, and the uncertainty follows it"
    eligible = np.arange(len(data)) if observations.surrounded is None else observations.surrounded
    rows, left_out = problem.solver.validate(predictor, eligible, monitor.span(0.97, 1))
    left_out = left_out.plus(problem.design.baseline(matrix[rows]))
    scores = Scores.of(NormalPrediction.of_surface(left_out, chosen.link, 0.0, "observation"), data[rows])
    fit = Fit(posterior, problem.space, facts, tuple(value_warnings(data)), scores)
    fit = with_variogram(fit, observations.points[rows] @ field.layout.frame.T, scores.standardised)
    return FittedField(
        fit, problem.design, predictor, chosen.link, float(np.mean(noise_variance(posterior.draws)))
    )


def settle_scales(scales: str, priors: str, count: int) -> str:
    """Priors are written for one model, so they settle an automatic choice; so do very few points."""
    if SCALES.check(scales) != "auto":
        return scales
    if "fine_" in priors:
        return "two"
    return "one" if priors.strip() or count < 200 else "auto"


def choose_scales(
    build: Callable[[bool], Problem[Any]], scales: str, monitor: Monitor
) -> tuple[Problem[Any], Mode]:
    """Add a second scale where Laplace's approximation to the evidence favours it."""
    first = build(scales == "two")
    mode = first.find_mode(monitor.span(0, 0.3 if scales == "auto" else 1))
    if scales != "auto":
        return first, mode
    second = build(True)
    other = second.find_mode(monitor.span(0.3, 1))
    return (
        (second, other)
        if other.log_evidence > mode.log_evidence + _EVIDENCE_FOR_TWO_SCALES
        else (first, mode)
    )


def describe_field(label: str, model: StationaryModel) -> str:
    return (
        f"{label}, {'two scales' if model.two_scales else 'one scale'}, {'an' * model.anisotropic}isotropic"
    )
