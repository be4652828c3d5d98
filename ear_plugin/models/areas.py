"""Smoothing of values on a neighbour graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..catalogue import AREA_MODELS, FAMILIES, UNCERTAINTIES
from ..covariances.variances import declare_variances, noise_variance
from ..errors import InputError, refuse_rows
from ..inference.parameters import Space
from ..lattices.graph import Graph
from ..likelihoods.transforms import choose_transform
from ..solvers.algebra import Moments
from .area_field import AreaField, AreaSolver, describe_graph, with_own_effect
from .checks import check_values, count_hint, negative_warning, per_place, refuse_exposure, value_warnings
from .count_areas import fit_area_counts
from .design import Covariates, Encoder, complete_rows, unexplained_spread
from .families import Outcome
from .predictions import NormalPrediction, Scores
from .problem import Problem, gaussian_design
from .residuals import with_moran
from .results import DEFAULTS, Fit, Result, Settings


def smooth_areas(
    values: Any,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    model: str = "intrinsic_ear",
    family: str = "gaussian",
    exposure: Any = None,
    rate_per: float = 1.0,
    link: str = "logit",
    standard_errors: Any = None,
    transform: str = "none",
    uncertainty: str = "surface",
    settings: Settings = DEFAULTS,
) -> Result:
    """Smooth one value per site of ``graph``; NaN values are left out of the fit and predicted.

    With ``standard_errors`` the independent part of each area's value counts as real, and the underlying
    surface includes it (the Fay–Herriot model). For a non-Gaussian ``family`` the prediction is the rate per
    ``rate_per`` units of ``exposure``.
    """
    UNCERTAINTIES.check(uncertainty)
    covariates, is_gaussian = covariates or {}, FAMILIES.check(family) == "gaussian"
    data, usable = per_place(values, graph.size, "values"), complete_rows(covariates, graph.size)
    field = AreaField(
        graph, AREA_MODELS.load(model), settings.monitor.span(0, 0.15), iterates=not is_gaussian
    )
    if is_gaussian:
        refuse_exposure(exposure)
        result = _smooth_gaussian(
            np.where(usable, data, np.nan),
            field,
            covariates,
            standard_errors,
            transform,
            uncertainty,
            settings,
        )
    elif standard_errors is not None:
        raise InputError(
            "Standard errors are only for Gaussian data; counts carry their own. Clear that field."
        )
    else:
        outcome = Outcome.read(
            data, exposure, usable, family=family, link=link, transform=transform, rate_per=rate_per
        )
        encoder = Encoder.learn(covariates, outcome.parts[0].observed)
        matrix = encoder.encode(covariates, graph.size)
        fits, estimates = zip(
            *(fit_area_counts(counts, field, encoder, matrix, own) for counts, own in outcome.each(settings))
        )
        result = Result(outcome.joined(list(fits)), outcome.prediction(list(estimates), uncertainty))
    facts = {
        "Model": AREA_MODELS.label(model),
        "Data": f"{np.count_nonzero(usable & ~np.isnan(data)):,} values in {graph.size:,} areas",
        "Neighbours": describe_graph(graph),
        "Uncertainty": UNCERTAINTIES.label(uncertainty),
    }
    return replace(result, fit=replace(result.fit, facts={**facts, **result.fit.facts}))


def _smooth_gaussian(
    data: Array,
    field: AreaField,
    covariates: Covariates,
    standard_errors: Any,
    transform: str,
    uncertainty: str,
    settings: Settings,
) -> Result:
    """y = Xβ + field + noise."""
    monitor, known = settings.monitor, np.zeros(len(data))
    if standard_errors is not None:
        known = per_place(standard_errors, len(data), "standard errors")
        refuse_rows(
            known < 0, known, "Standard errors cannot be negative", "Correct them or set them to NULL."
        )
        data[np.isnan(known)] = np.nan
    observed = ~np.isnan(data)
    check_values(data[observed])
    encoder = Encoder.learn(covariates, observed)
    matrix = encoder.encode(covariates, len(data))

    def build(response: Array, errors: Array) -> Problem[AreaSolver]:
        space = Space(settings.priors)
        declare_variances(space, unexplained_spread(response[observed], matrix[observed]))
        spectrum = field.declare(space)
        design = gaussian_design(encoder, space, response[observed])
        return Problem(
            space, design, field.solver(spectrum, design.stack(response, matrix), observed, errors)
        )

    def evidence(response: Array) -> tuple[float, Array | slice]:
        problem = build(response, np.zeros(len(data)))
        return problem.find_mode(monitor.silent()).log_density, getattr(
            problem.solver, "counted", slice(None)
        )

    chosen = choose_transform(transform, data, evidence)
    response = chosen.link.to_latent(data)
    errors = np.where(
        observed, (known * chosen.slope(np.maximum(data, known) if transform != "none" else data)) ** 2, 0
    )
    problem = build(response, errors)
    posterior = problem.sample(settings.span(0.15, 0.5))

    baseline = problem.design.baseline(matrix)
    draws = [problem.condition(scores) for scores in posterior.representatives(problem.solver.draws)]
    surfaces, left_outs = zip(*problem.solver.smooth(draws, monitor.span(0.5, 1)))
    noise: Any = float(np.mean(noise_variance(posterior.draws)))
    if standard_errors is not None:
        surfaces = tuple(
            with_own_effect(part, response - baseline, errors, noise_variance(draw[0]))
            for part, draw in zip(surfaces, draws)
        )
        noise = 0.0
    prediction = NormalPrediction.of_surface(
        Moments.mix(surfaces).plus(baseline, 0 * baseline), chosen.link, noise, uncertainty
    )
    if standard_errors is not None and uncertainty == "observation":
        # The errors are known on the data's scale, so that is where they are added.
        sampling = np.where(observed, known, np.median(known[observed]))
        prediction = NormalPrediction(prediction.mean, np.hypot(prediction.sd, sampling))
    left_out = NormalPrediction.of_surface(
        Moments.mix(left_outs).plus(baseline[observed]), chosen.link, 0.0, "observation"
    )
    notes = (
        value_warnings(data[observed])
        + count_hint(data[observed], transform)
        + negative_warning(np.nanmin(data), np.count_nonzero(prediction.mean < 0))
    )
    facts = {"Transform": chosen.label, "Solver": problem.solver.name}
    scores, residuals = Scores.of(left_out, data[observed]), data.copy()
    residuals[observed] = scores.standardised
    return Result(
        with_moran(Fit(posterior, problem.space, facts, tuple(notes), scores), field.graph, residuals),
        prediction,
    )
