"""Smoothing of values on a neighbour graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, ArrayLike
from ..blas import one_blas_thread
from ..catalogue import UNCERTAINTIES
from ..checks.estimates import checked_against
from ..domains.areas.domain import AreaDomain, AreaSurface
from ..fitting.domain import Model
from ..fitting.fitted import FittedModel
from ..graphs.graph import Graph
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Field, covariate_terms, group_terms
from ..model.value_checks import readings_at
from ..pipeline.fit_model import fit_model
from ..results.fit import Result
from ..results.predictions import NormalPrediction, Prediction
from ..text.readings import Readings


@one_blas_thread()
def smooth_areas(
    values: ArrayLike | Readings,
    graph: Graph,
    *,
    covariates: Covariates | None = None,
    model: str = "intrinsic_ear",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    standard_errors: ArrayLike | None = None,
    transform: str = "none",
    uncertainty: str = "surface",
    group_field: ArrayLike | None = None,
    curved_effects: bool = False,
    qualifier_field: ArrayLike | None = None,
    hidden_range: str = "",
    negative_limits: bool = False,
    outliers: str = "auto",
    output_checks: bool = False,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Result:
    """Smooth one value per area of ``graph``. NaN values are left out of the fit, and predicted.

    ``values``, ``exposure``, ``standard_errors``, each of ``covariates`` (numbers or words) and the
    prediction have the shape (n,). With standard errors, each area's independent part is real and belongs to
    the surface (Fay and Herriot 1979).

    - ``model``: "intrinsic_ear", "ear", "leroux", "bym2", "proper_car" or "sar".
    - ``family``: "gaussian", "poisson", "binomial", "binary", "negative_binomial", "hurdle_poisson", "gamma",
      "hurdle_gamma" or "beta". All but the first predict a rate per ``rate_per`` units of exposure.
    - ``link``: "logit" or "probit".
    - ``transform``: "none", "log", "sqrt", "boxcox" or "auto".
    - ``uncertainty``: "surface" or "observation".
    - ``group_field``: a label for each value. Each group gets a level of its own, which the map leaves out.
    - ``curved_effects``: whether the numeric covariates act through curves instead of lines.
    - ``values`` may be text, with limits and ranges such as "<0.5" and "1-9". ``qualifier_field`` has a flag
      for each, where "<", "U" or "ND" makes it an upper limit and ">" a lower one. ``hidden_range`` is what
      marks such as "*" stand for. With ``negative_limits``, −5 means <5.
    - ``outliers``: "auto" or "trust". Under "auto" an outlier keeps its own value but does not affect the
      other areas, and ``fit.extremes`` lists it.
    - ``output_checks``: whether ``fit.value_checks`` is to hold each value's prediction from the others.
    - ``inference``: "auto", "mcmc", "laplace" or "ml"; by default, that of ``settings``.

    >>> graph = Graph.from_grid((3, 3))
    >>> values = [1.2, 1.9, 3.1, 2.2, np.nan, 4.3, 3.0, 3.8, 5.1]
    >>> smooth_areas(values, graph).prediction.mean[4].round().item()
    3.0
    """
    settings = settings.using(inference)
    UNCERTAINTIES.check(uncertainty)
    readings = readings_at(graph.size, values, qualifier_field, hidden_range, negative_limits)
    is_non_gaussian = family != "gaussian"
    has_known_errors = standard_errors is not None
    domain = AreaDomain(
        graph, model, settings.monitor.silent(), is_non_gaussian, has_known_errors, settings.inference
    )
    observations = Observations.read(
        readings,
        covariates,
        family=family,
        exposure=exposure,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
        standard_errors=standard_errors,
    )
    terms = [
        *covariate_terms(covariates, curved=curved_effects),
        *group_terms(group_field, graph.size, covariates or {}),
        Field(model),
    ]
    fitted = fit_model(Model(observations, terms, domain), settings, checks=output_checks)
    prediction = fitted.keeping_own_values(_predict(fitted, observations, uncertainty), uncertainty)
    fit = replace(fitted.fit, facts={**fitted.fit.facts, "Uncertainty": UNCERTAINTIES.label(uncertainty)})
    return Result(checked_against(fit, prediction, covariates), prediction)


def _predict(fitted: FittedModel[AreaSurface], observations: Observations, uncertainty: str) -> Prediction:
    """Predict the surface, or a new observation, in every area and on the scale of the data."""
    latents = [part.surface.latent for part in fitted.parts]
    standard_errors = observations.standard_errors
    if observations.non_gaussian is None and standard_errors is None:
        return fitted.prediction(latents, uncertainty)

    # Each area's independent effect is now part of its latent value, so there is no noise left to add.
    prediction = fitted.prediction(latents, uncertainty, noises=[0.0] * len(latents))
    if standard_errors is None or uncertainty != "observation":
        return prediction
    # A new observation also has its sampling error, which is known on the scale of the data.
    sampling_sds = _with_median_in_gaps(standard_errors, observations.observed)
    if observations.transform == "auto":
        # Given standard errors, the automatic choice is no transform, so the two scales are the same.
        return fitted.prediction(latents, uncertainty, noises=[sampling_sds**2])
    return NormalPrediction(prediction.mean, np.hypot(prediction.sd, sampling_sds))


def _with_median_in_gaps(standard_errors: Array, is_observed: Array) -> Array:
    """Give the areas with no value the median of the other areas' standard errors."""
    return np.where(is_observed, standard_errors, np.median(standard_errors[is_observed]))
