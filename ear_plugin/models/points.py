"""Fits a model to scattered points."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from ..catalogue import FAMILIES, POINT_MODELS, SAMPLERS, SCALES
from ..covariances.stationary import StationaryModel
from ..errors import InputError
from ..lattices.proximity import as_coordinates
from ..likelihoods.transforms import check_transform
from .checks import check_values, count_hint, per_place, refuse_exposure
from .count_points import fit_point_counts
from .design import Covariates, Encoder, complete_rows
from .families import Outcome
from .fields import Observations, Sampler, fit_field
from .gibbs import GibbsLattice
from .kriging import Kriging, Plane
from .problem import Problem
from .results import DEFAULTS, Settings


def krige_points(
    coordinates: Any,
    values: Any,
    *,
    covariates: Covariates | None = None,
    trend: str = "constant",
    model: str = "ear",
    anisotropy: bool = True,
    scales: str = "auto",
    family: str = "gaussian",
    exposure: Any = None,
    rate_per: float = 1.0,
    link: str = "logit",
    transform: str = "none",
    sampler: str = "collapsed",
    settings: Settings = DEFAULTS,
) -> Kriging:
    """Fit values at planar coordinates. NaN values are left out; repeated locations are replicates."""
    points = as_coordinates(coordinates)
    limits.POINTS.check(len(points))
    data = per_place(values, len(points), "values")
    observed, outcome = ~np.isnan(data) & complete_rows(covariates or {}, len(points)), None
    if FAMILIES.check(family) == "gaussian":
        refuse_exposure(exposure)
        copies = _copied_rows(points, np.where(observed, data, np.nan))
        observed &= ~copies
        check_values(data[observed])
        check_transform(transform, np.where(observed, data, np.nan))
    elif sampler == "gibbs":
        raise InputError("The Gibbs sampler is only for Gaussian data. Use the collapsed sampler.")
    else:
        outcome = Outcome.read(
            data, exposure, observed, family=family, link=link, transform=transform, rate_per=rate_per
        )
        observed = outcome.parts[0].observed
    plane = settings.monitor.span(0, 0.01).wait_for(lambda: Plane.around(points[observed], trend))
    covariates = plane.with_trend(points, covariates)
    encoder = Encoder.learn(covariates, observed)
    matrix, label = encoder.encode(covariates, len(points)), POINT_MODELS.label(model)
    field = StationaryModel(POINT_MODELS.load(model), plane.layout, anisotropy, SCALES.check(scales) == "two")

    def seen(rows: Array) -> Observations:
        return Observations(plane.cells(points[rows]), encoder, matrix[rows], settings.monitor)

    if outcome is not None:
        fields = [
            fit_point_counts(counts, seen(counts.observed), field, label, own)
            for counts, own in outcome.each(settings)
        ]
        return Kriging(outcome.joined([part.fit for part in fields]), plane, fields, outcome)
    observations = seen(observed)
    sample: Sampler = Problem.sample
    if SAMPLERS.check(sampler) == "gibbs":
        lattice = GibbsLattice.around(points[observed], field, scales)
        field, scales, sample = lattice.model, "one", lattice.sample
        plane = replace(plane, layout=field.layout)
        observations = replace(observations, points=np.round(plane.cells(points[observed])), local=False)
    fitted = fit_field(
        data[observed],
        observations,
        field,
        label=label,
        scales=scales,
        transform=transform,
        settings=settings,
        sampler=sample,
    )
    notes = [
        f"{copies.sum()} row(s) are exact copies of others, in place and value. Each was counted once."
    ] * bool(copies.any())
    return Kriging(fitted.fit.noting(notes + count_hint(data[observed], transform)), plane, [fitted])


def _copied_rows(points: Array, values: Array) -> Array:
    """Rows that repeat a place and its value, if nearly all repeats do.

    Taken as replicates they would hide the noise.
    """
    order = np.lexsort((values, *points.T))
    order = order[~np.isnan(values[order])]
    again = (np.diff(points[order], axis=0) == 0).all(axis=1)
    same, copies = again & (np.diff(values[order]) == 0), np.zeros(len(values), dtype=bool)
    copies[order[1:][same]] = same.sum() >= 0.8 * again.sum()
    return copies
