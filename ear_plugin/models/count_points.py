"""Counts and other families at points, by expectation propagation on the Gaussian solvers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..covariances.stationary import StationaryModel
from ..covariances.variances import noise_variance
from ..inference.parameters import Space
from ..likelihoods.counts import Counts
from ..likelihoods.links import IDENTITY
from ..progress import Monitor
from ..solvers.algebra import Draw, Moments
from ..solvers.dense_points import DensePointSolver
from ..solvers.pooled_points import PooledPointSolver, Pools
from .area_field import with_own_effect
from .criteria import assess, pearson_residuals, with_ratios
from .estimates import Estimate
from .families import latent_design, shape_draws
from .fields import DENSE_POINTS, FittedField, Observations, describe_field, make_predictor
from .problem import Problem
from .propagation import propagate
from .residuals import with_variogram
from .results import Fit, Settings


def fit_point_counts(
    counts: Counts, observations: Observations, field: StationaryModel, label: str, settings: Settings
) -> FittedField:
    space = Space(settings.priors)
    monitor = settings.monitor
    points = observations.points
    matrix = observations.matrix
    field.declare(space, 1.0, noise=counts.family.own_effect)
    counts.declare(space)
    design = latent_design(observations.encoder, space, counts)
    baseline, pools = design.baseline(matrix), list[Pools]()

    def build(sites: Moments) -> Problem[Any]:
        columns = design.stack(sites.mean, matrix)
        if len(observations.places) <= DENSE_POINTS:
            return Problem(space, design, DensePointSolver(field, points, columns, sites.variance))
        if not pools:
            pools.append(Pools.around(observations.places, float(np.mean(1 / sites.variance))))
        return Problem(space, design, PooledPointSolver(field, pools[0], columns, sites.variance))

    def left_out(problem: Problem[Any], draw: Draw, phase: Monitor) -> Moments:
        return problem.solver.left_out(draw, phase).plus(baseline)

    found = propagate(counts, build, left_out, settings.span(0, 0.85))
    problem, posterior = found.problem, found.posterior
    predictor = make_predictor(problem, posterior, monitor.span(0.85, 0.9))
    noise = float(np.mean(noise_variance(posterior.draws)))
    surface = predictor.predict(points, matrix, monitor.span(0.9, 0.96))[0].plus(baseline)
    estimate = Estimate(
        counts.family,
        with_own_effect(surface, found.sites.mean, found.sites.variance, noise),
        shape_draws(counts, space, posterior.pooled),
    )
    facts = {
        "Model": describe_field(label, field),
        "Data": f"{len(points):,} values",
        "Solver": problem.solver.name,
    }
    fit = with_ratios(Fit(posterior, space, facts), design.names, counts.family.effect)
    fit = assess(fit, counts, estimate, np.arange(len(points)), monitor.span(0.96, 1))
    fit = with_variogram(
        fit, points * field.layout.cell, pearson_residuals(counts, estimate, np.arange(len(points)))
    )
    return FittedField(fit, design, predictor, IDENTITY, noise, replace(estimate, noise=noise))
