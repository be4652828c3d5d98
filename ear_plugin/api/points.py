"""Kriging of scattered points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import limits
from ..arrays import Array, ArrayLike
from ..catalogue import POINT_MODELS, SAMPLERS
from ..covariances.stationary import StationaryModel
from ..domains.gibbs import GibbsLattice
from ..domains.points import LatentLattice, Points
from ..errors import InputError
from ..fitting.pipeline import fit_model
from ..lattices.coordinates import as_coordinates
from ..model.domain import Model
from ..model.encoder import Covariates, complete_rows
from ..model.observations import Observations
from ..model.settings import DEFAULTS, Settings
from ..model.terms import Field, covariate_terms, group_terms, with_classes
from ..model.value_checks import readings_at
from ..text.readings import Readings
from .kriging import Kriging


def krige_points(
    coordinates: ArrayLike,
    values: ArrayLike | Readings,
    *,
    covariates: Covariates | None = None,
    trend: str = "constant",
    model: str = "ear",
    anisotropy: bool = True,
    scales: str = "auto",
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    rate_per: float = 1.0,
    link: str = "logit",
    transform: str = "none",
    sampler: str = "collapsed",
    group_field: ArrayLike | None = None,
    curved_effects: bool = False,
    qualifier_field: ArrayLike | None = None,
    hidden_range: str = "",
    outliers: str = "auto",
    output_checks: bool = False,
    class_rasters: Covariates | None = None,
    inference: str | None = None,
    settings: Settings = DEFAULTS,
) -> Kriging:
    """Fit n ``values`` at planar ``coordinates`` (n × 2). NaN is left out; repeated places are replicates.

    ``trend``: "constant", "linear" or "quadratic". ``scales``: "auto", "one" or "two".
    ``model``: "ear", "intrinsic_ear", "matern", "exponential", "spherical" or "gaussian".
    ``sampler``: "collapsed", or "gibbs" for that of Yuan (2011).
    ``class_rasters``: covariates whose numbers are codes of categories. The rest are as in ``smooth_areas``.

    >>> xy = np.random.default_rng(0).random((30, 2))
    >>> krige_points(xy, 10 * xy[:, 0], anisotropy=False).predict([[0.5, 0.5]]).mean.round().item()
    5.0
    """
    settings = settings.using(inference)
    points, notes = as_coordinates(coordinates), []
    limits.POINTS.check(len(points))
    data, covariates = (
        readings_at(len(points), values, qualifier_field, hidden_range),
        with_classes(covariates, class_rasters),
    )
    if family == "gaussian":
        copies = _copied_rows(points, np.where(complete_rows(covariates, len(points)), data.measured, np.nan))
        data = data.blanked(copies)
        if copies.any():
            notes.append(
                f"{copies.sum()} row(s) are exact copies of others, in place and value. Each was "
                "counted once."
            )
    elif sampler == "gibbs":
        raise InputError("The Gibbs sampler is only for Gaussian data. Use the collapsed sampler.")
    observations = Observations.read(
        data,
        covariates,
        family=family,
        exposure=exposure,
        rate_per=rate_per,
        link=link,
        transform=transform,
        outliers=outliers,
    )
    used = points[observations.observed]
    lattice = settings.monitor.span(0, 0.01).wait_for(lambda: LatentLattice.around(used, trend))
    domain = Points(lattice.cells(points), lattice.layout, settings.monitor)
    if SAMPLERS.check(sampler) == "gibbs":
        if settings.inference not in ("auto", "mcmc"):
            raise InputError(
                "The Gibbs sampler is MCMC. Choose that method of inference, or the collapsed sampler."
            )
        if group_field is not None or curved_effects or observations.bounds is not None:
            raise InputError(
                "The Gibbs sampler takes no groups, curves or limits. Use the collapsed sampler."
            )
        torus = GibbsLattice.around(used, StationaryModel(POINT_MODELS.load(model), lattice.layout), scales)
        lattice, scales = replace(lattice, layout=torus.model.layout), "one"
        domain = Points(np.round(lattice.cells(points)), lattice.layout, settings.monitor, gibbs=torus)
    terms = [
        *covariate_terms(covariates, classes=class_rasters or {}, curved=curved_effects),
        *covariate_terms(lattice.trend_covariates(points)),
        *group_terms(group_field, len(points), covariates),
        Field(model, anisotropy, scales),
    ]
    fitted = fit_model(Model(observations, terms, domain), settings.span(0.01, 1), checks=output_checks)
    return Kriging(fitted.fit.noting(notes), lattice, fitted)


def _copied_rows(points: Array, values: Array) -> Array:
    """Rows that repeat a place and its value, if nearly all repeats do: they would hide the noise."""
    order = np.lexsort((values, *points.T))
    order = order[~np.isnan(values[order])]
    again = (np.diff(points[order], axis=0) == 0).all(axis=1)
    same, copies = again & (np.diff(values[order]) == 0), np.zeros(len(values), dtype=bool)
    copies[order[1:][same]] = same.sum() >= 0.8 * again.sum()
    return copies
