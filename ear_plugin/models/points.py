"""Kriging: y = Xβ + one or two stationary fields + noise, at scattered points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Callable

import numpy as np

from ..arrays import Array
from ..catalogue import POINT_MODELS, SAMPLERS, SCALES, TRENDS, UNCERTAINTIES
from ..covariances.stationary import Layout, StationaryModel
from ..covariances.variances import noise_variance
from ..errors import InputError
from ..inference.mode import Mode
from ..inference.parameters import Space
from ..inference.posterior import Posterior
from ..lattices.proximity import as_coordinates, diagonal, nearest_distances
from ..likelihoods.links import Link
from ..likelihoods.transforms import choose_transform
from ..progress import QUIET, Monitor
from ..solvers.algebra import Moments
from ..solvers.dense_points import DensePointSolver, Draw
from .checks import check_values, per_place, value_warnings
from .design import Covariates, Encoder, complete_rows, unexplained_spread
from .gibbs import GibbsLattice, sample_gibbs
from .predictions import NormalPrediction, Prediction, Scores
from .problem import Problem, gaussian_design
from .results import DEFAULTS, Fit, Settings

PointSolver = DensePointSolver
_EVIDENCE_FOR_TWO_SCALES = 1.0


@dataclass(frozen=True, eq=False)
class Plane:
    """The latent lattice of a set of points, and the trend's covariates there."""

    origin: Array
    layout: Layout
    trend: str = "constant"

    @classmethod
    def around(cls, points: Array, trend: str = "constant") -> Plane:
        """The cell is a fraction of the distance between close points, whatever is later predicted."""
        extent = diagonal(points)
        if extent == 0:
            raise InputError("All the points are in one place. Kriging needs at least two locations.")
        distances = nearest_distances(points)
        cell = max(float(np.median(distances)) / 32, extent * 1e-7)
        layout = Layout(cell * np.eye(2), 2 * float(distances.mean()), extent)
        return cls((points.min(axis=0) + points.max(axis=0)) / 2, layout, TRENDS.check(trend))

    def cells(self, points: Array) -> Array:
        return (points - self.origin) / self.layout.cell

    def with_trend(self, points: Array, covariates: Covariates | None) -> Covariates:
        terms: dict[str, Array] = {}
        x, y = (points - self.origin).T
        if self.trend != "constant":
            terms.update(trend_x=x, trend_y=y)
        if self.trend == "quadratic":
            terms.update(trend_xx=x * x, trend_xy=x * y, trend_yy=y * y)
        return {**(covariates or {}), **terms}


@dataclass(frozen=True, eq=False)
class Kriging:
    """A fitted point model, which predicts anywhere."""

    fit: Fit
    _plane: Plane
    _problem: Problem[PointSolver]
    _link: Link

    @cached_property
    def _draws(self) -> list[Draw]:
        chosen = self.fit.posterior.representatives(self._problem.solver.draws)
        return [self._problem.condition(scores) for scores in chosen]

    def _surface(self, targets: Any, covariates: Covariates | None, monitor: Monitor) -> Moments:
        points, problem = as_coordinates(targets), self._problem
        matrix = problem.design.encoder.encode(self._plane.with_trend(points, covariates), len(points))
        usable = ~np.isnan(matrix).any(axis=1)
        centre = problem.condition(self.fit.posterior.centre)
        surface = problem.solver.predict(
            centre, self._draws, self._plane.cells(points[usable]), matrix[usable], monitor
        )
        return surface.plus(problem.design.baseline(matrix[usable])).scattered(usable)

    def predict(
        self,
        targets: Any,
        *,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        monitor: Monitor = QUIET,
    ) -> Prediction:
        """Predict at rows of x and y. The result is NaN where a covariate is missing."""
        noise = float(np.mean(noise_variance(self.fit.draws)))
        surface = self._surface(targets, covariates, monitor)
        return NormalPrediction.of_surface(surface, self._link, noise, UNCERTAINTIES.check(uncertainty))


def krige_points(
    coordinates: Any,
    values: Any,
    *,
    covariates: Covariates | None = None,
    trend: str = "constant",
    model: str = "ear",
    anisotropy: bool = True,
    scales: str = "auto",
    transform: str = "none",
    sampler: str = "collapsed",
    settings: Settings = DEFAULTS,
) -> Kriging:
    """Fit values at planar coordinates. NaN values are left out; repeated locations are replicates."""
    monitor, points = settings.monitor, as_coordinates(coordinates)
    data = per_place(values, len(points), "values")
    observed = ~np.isnan(data) & complete_rows(covariates or {}, len(points))
    check_values(data[observed])
    data[~observed] = np.nan
    plane = Plane.around(points[observed], trend)
    covariates = plane.with_trend(points, covariates)
    encoder = Encoder.learn(covariates, observed)
    matrix = encoder.encode(covariates, len(points))[observed]
    field = StationaryModel(POINT_MODELS.load(model), plane.layout, anisotropy)
    sites, lattice = plane.cells(points[observed]), None
    if SAMPLERS.check(sampler) == "gibbs":
        lattice = GibbsLattice.around(points[observed], field, scales)
        field, scales = lattice.model, "one"
        plane = replace(plane, layout=field.layout)
        sites = np.round(plane.cells(points[observed]))

    def build(response: Array, two_scales: bool = False) -> Problem[PointSolver]:
        space, scaled = Space(settings.priors), replace(field, two_scales=two_scales)
        scaled.declare(space, unexplained_spread(response, matrix))
        design = gaussian_design(encoder, space, response)
        return Problem(space, design, DensePointSolver(scaled, sites, design.stack(response, matrix)))

    scales = settle_scales(scales, settings.priors, len(sites))
    chosen = choose_transform(
        transform, data, lambda y: build(y[observed], scales == "two").find_mode(monitor.silent()).log_density
    )
    response = chosen.link.to_latent(data[observed])
    problem, mode = choose_scales(lambda two: build(response, two), scales, monitor.span(0, 0.3))
    posterior: Posterior
    if lattice is None:
        posterior = problem.sample(settings.span(0.3, 0.95), mode)
    else:
        posterior = sample_gibbs(problem, lattice, mode, settings.span(0.3, 0.95))
    facts = {
        "Model": describe_field(POINT_MODELS.label(model), problem.solver.model),
        "Data": f"{len(sites):,} values at points",
        "Transform": chosen.label,
        "Solver": problem.solver.name,
    }
    fit = Fit(posterior, problem.space, facts, tuple(value_warnings(data[observed])))
    kriging = Kriging(fit, plane, problem, chosen.link)
    rows, left_out = problem.solver.left_out(kriging._draws, monitor.span(0.95, 1))
    left_out = left_out.plus(problem.design.baseline(matrix[rows]))
    scores = Scores.of(
        NormalPrediction.of_surface(left_out, chosen.link, 0.0, "observation"), data[observed][rows]
    )
    return replace(kriging, fit=replace(fit, validation=scores))


def settle_scales(scales: str, priors: str, count: int) -> str:
    """Priors are written for one model, so they settle an automatic choice; so do very few points."""
    if SCALES.check(scales) != "auto":
        return scales
    if "fine_" in priors:
        return "two"
    return "one" if priors.strip() or count < 60 else "auto"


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
