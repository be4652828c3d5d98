"""Counts and other families in areas: exact sampling, or an approximation for large maps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from ..covariances.variances import declare_variances, noise_variance
from ..inference.parameters import Space
from ..latent.model import LatentModel
from ..latent.sampling import sample_latent
from ..lattices.bases import QuickProduct, site_scales
from ..likelihoods.counts import Counts
from ..progress import Monitor
from ..solvers.algebra import Draw, Moments
from .area_field import AreaField, with_own_effect
from .criteria import assess, pearson_residuals, with_ratios
from .design import Encoder
from .estimates import Estimate
from .families import latent_design, shape_draws
from .problem import Problem, describe_rows
from .propagation import propagate
from .residuals import with_moran
from .results import Fit, Settings

EXACT_AREAS = 2500


def fit_area_counts(
    counts: Counts, field: AreaField, encoder: Encoder, matrix: Array, settings: Settings
) -> tuple[Fit, Estimate]:
    space, model, observed = Space(settings.priors), field.model, counts.observed
    own_effect = model.is_bym2 or (model.unstructured and counts.family.own_effect)
    declare_variances(space, 1.0, noise=own_effect, as_share=model.is_bym2)
    spectrum = field.declare(space)
    counts.declare(space)
    design = latent_design(encoder, space, counts)
    baseline = design.baseline(matrix)
    latent: Array | Moments

    def everywhere(sites: Moments) -> tuple[Array, Array]:
        spread = sites.scattered(observed)
        return spread.mean, np.nan_to_num(spread.variance)

    def build(sites: Moments) -> Problem[Any]:
        response, errors = everywhere(sites)
        return Problem(
            space, design, field.solver(spectrum, design.stack(response, matrix), observed, errors)
        )

    def left_out(problem: Problem[Any], draw: Draw, monitor: Monitor) -> Moments:
        return problem.solver.smooth([draw], monitor)[0][1].plus(baseline[observed])

    if len(observed) <= EXACT_AREAS:
        vectors, frequencies = field.basis.vectors, field.frequencies
        scale = site_scales(field.graph, True) if model.normalised else 1.0
        exact = LatentModel(
            counts,
            space,
            lambda values: spectrum.variances(values, frequencies),
            QuickProduct(vectors.T),
            QuickProduct(vectors),
            scale,
            np.nan_to_num(baseline),
            np.nan_to_num(matrix),
            design.precision,
        )
        rng = np.random.default_rng(settings.seed)
        posterior, draws, scores = sample_latent(
            exact,
            lambda rows: describe_rows(space, design, rows),
            settings.targets,
            rng,
            settings.monitor.span(0.15, 0.95),
        )
        latent, solver = draws + 0 * baseline, "exact, in the eigenbasis of the neighbour graph"
    else:
        found = propagate(counts, build, left_out, settings.span(0.05, 0.8))
        problem, posterior, scores = found.problem, found.posterior, found.posterior.pooled
        chosen = [problem.condition(row) for row in posterior.representatives(problem.solver.draws)]
        smoothed = problem.solver.smooth(chosen, settings.monitor.span(0.8, 0.95))
        parts = (
            with_own_effect(surface.plus(baseline), *everywhere(found.sites), noise_variance(draw[0]))
            for draw, (surface, _) in zip(chosen, smoothed)
        )
        latent, solver = Moments.mix(parts), problem.solver.name
    estimate = Estimate(counts.family, latent, shape_draws(counts, space, scores))
    fit = with_ratios(Fit(posterior, space, {"Solver": solver}), design.names, counts.family.effect)
    residuals = np.full(len(observed), np.nan)
    residuals[observed] = pearson_residuals(counts, estimate, np.flatnonzero(observed))
    fit = with_moran(fit, field.graph, residuals)
    return assess(fit, counts, estimate, np.flatnonzero(observed), settings.monitor.span(0.95, 1)), estimate
