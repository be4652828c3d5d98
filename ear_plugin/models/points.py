"""Kriging of scattered points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..catalogue import FAMILIES, POINT_MODELS, SAMPLERS, SCALES, TRENDS, UNCERTAINTIES
from ..covariances.stationary import Layout, StationaryModel
from ..errors import InputError
from ..lattices.proximity import as_coordinates, diagonal, nearest_distances
from ..likelihoods.transforms import check_transform
from ..progress import QUIET, Monitor
from ..solvers.algebra import Moments
from .checks import check_size, check_values, count_hint, per_place, refuse_exposure
from .count_points import fit_point_counts
from .design import Covariates, Encoder, complete_rows
from .families import Outcome
from .fields import FittedField, Observations, Sampler, fit_field
from .gibbs import GibbsLattice
from .predictions import NormalPrediction, Prediction
from .problem import Problem
from .results import DEFAULTS, Fit, Settings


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
    _fields: list[FittedField]
    _outcome: Outcome | None = None

    def _latent(
        self, field: FittedField, points: Array, covariates: Covariates | None, monitor: Monitor
    ) -> tuple[Moments, Array]:
        matrix = field.design.encoder.encode(self._plane.with_trend(points, covariates), len(points))
        usable = ~np.isnan(matrix).any(axis=1)
        surface, factors = field.predictor.predict(self._plane.cells(points[usable]), matrix[usable], monitor)
        noise = np.full(len(points), field.noise)
        noise[usable] *= factors
        return surface.plus(field.design.baseline(matrix[usable])).scattered(usable), noise

    def predict(
        self,
        targets: Any,
        *,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        monitor: Monitor = QUIET,
    ) -> Prediction:
        """Predict at rows of x and y. The result is NaN where a covariate is missing.

        For a non-Gaussian family it is a rate, and a new observation has the data's median exposure.
        """
        UNCERTAINTIES.check(uncertainty)
        points, count = as_coordinates(targets), len(self._fields)
        latents = [
            self._latent(field, points, covariates, monitor.span(i / count, (i + 1) / count))
            for i, field in enumerate(self._fields)
        ]
        if self._outcome is None:
            return NormalPrediction.of_surface(
                latents[0][0], self._fields[0].link, latents[0][1], uncertainty
            )
        estimates = [
            replace(field.estimate, latent=latent)
            for field, (latent, _) in zip(self._fields, latents)
            if field.estimate
        ]
        return self._outcome.prediction(
            estimates,
            uncertainty,
            np.full(len(points), np.quantile(self._outcome.exposure, 0.5, method="lower")),
        )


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
    check_size(
        len(points), 2_000_000, "points", "Split the layer by region, or average the points on a grid."
    )
    data = per_place(values, len(points), "values")
    observed, outcome = ~np.isnan(data) & complete_rows(covariates or {}, len(points)), None
    if FAMILIES.check(family) == "gaussian":
        refuse_exposure(exposure)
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
    return Kriging(fitted.fit.noting(count_hint(data[observed], transform)), plane, [fitted])
