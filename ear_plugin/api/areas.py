"""Smoothing of values on a neighbour graph."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import ArrayLike
from ..blas import one_blas_thread
from ..catalogue import UNCERTAINTIES
from ..checks.estimates import checked_against
from ..domains.areas.domain import AreaDomain
from ..fitting.domain import Model
from ..graphs.graph import Graph
from ..model.encoder import Covariates
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Field, covariate_terms, group_terms
from ..model.value_checks import readings_at
from ..pipeline.fit_model import fit_model
from ..results.fit import Result
from ..results.predictions import NormalPrediction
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
    data = readings_at(graph.size, values, qualifier_field, hidden_range, negative_limits)
    domain = AreaDomain(
        graph,
        model,
        settings.monitor.silent(),
        family != "gaussian",
        standard_errors is not None,
        settings.inference,
    )
    read = partial(Observations.read, family=family, rate_per=rate_per, link=link, transform=transform)
    observations = read(
        data, covariates, exposure=exposure, standard_errors=standard_errors, outliers=outliers
    )
    terms = [
        *covariate_terms(covariates, curved=curved_effects),
        *group_terms(group_field, graph.size, covariates or {}),
        Field(model),
    ]
    fitted = fit_model(Model(observations, terms, domain), settings, checks=output_checks)
    known = observations.standard_errors
    noises = None if observations.non_gaussian is None and known is None else [0.0] * len(fitted.parts)
    prediction = fitted.prediction([part.surface.latent for part in fitted.parts], uncertainty, noises=noises)
    if known is not None and uncertainty == "observation":
        # The errors are known on the data's scale, so that is where they are added.
        sampling = np.where(observations.observed, known, np.median(known[observations.observed]))
        prediction = NormalPrediction(prediction.mean, np.hypot(prediction.sd, sampling))
        if transform == "auto":
            latent = fitted.parts[0].surface.latent
            prediction = fitted.prediction([latent], uncertainty, noises=[sampling**2])
    prediction = fitted.keeping_own_values(prediction, uncertainty)
    fit = replace(fitted.fit, facts={**fitted.fit.facts, "Uncertainty": UNCERTAINTIES.label(uncertainty)})
    return Result(checked_against(fit, prediction, covariates), prediction)
