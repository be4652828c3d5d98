"""Kriging of scattered points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..catalogue import POINT_MODELS, SAMPLERS, TRENDS, UNCERTAINTIES
from ..covariances.stationary import Layout, StationaryModel
from ..errors import InputError
from ..lattices.proximity import as_coordinates, diagonal, nearest_distances
from ..likelihoods.transforms import check_transform
from ..progress import QUIET, Monitor
from .checks import check_size, check_values, per_place
from .design import Covariates, Encoder, complete_rows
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

    _plane: Plane
    _field: FittedField

    @property
    def fit(self) -> Fit:
        return self._field.fit

    def predict(
        self,
        targets: Any,
        *,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        monitor: Monitor = QUIET,
    ) -> Prediction:
        """Predict at rows of x and y. The result is NaN where a covariate is missing."""
        points, field = as_coordinates(targets), self._field
        matrix = field.design.encoder.encode(self._plane.with_trend(points, covariates), len(points))
        usable = ~np.isnan(matrix).any(axis=1)
        surface, factors = field.predictor.predict(self._plane.cells(points[usable]), matrix[usable], monitor)
        noise = np.full(len(points), field.noise)
        noise[usable] *= factors
        surface = surface.plus(field.design.baseline(matrix[usable])).scattered(usable)
        return NormalPrediction.of_surface(surface, field.link, noise, UNCERTAINTIES.check(uncertainty))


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
    points = as_coordinates(coordinates)
    check_size(
        len(points), 2_000_000, "points", "Split the layer by region, or average the points on a grid."
    )
    data = per_place(values, len(points), "values")
    observed = ~np.isnan(data) & complete_rows(covariates or {}, len(points))
    check_values(data[observed])
    data[~observed] = np.nan
    check_transform(transform, data)
    plane = settings.monitor.span(0, 0.01).wait_for(lambda: Plane.around(points[observed], trend))
    covariates = plane.with_trend(points, covariates)
    encoder = Encoder.learn(covariates, observed)
    matrix = encoder.encode(covariates, len(points))[observed]
    field = StationaryModel(POINT_MODELS.load(model), plane.layout, anisotropy)
    sites = plane.cells(points[observed])
    sample: Sampler = Problem.sample
    if SAMPLERS.check(sampler) == "gibbs":
        lattice = GibbsLattice.around(points[observed], field, scales)
        field, scales, sample = lattice.model, "one", lattice.sample
        plane = replace(plane, layout=field.layout)
        sites = np.round(plane.cells(points[observed]))
    observations = Observations(
        sites, encoder, matrix, settings.monitor, local=False if sampler == "gibbs" else None
    )
    label = POINT_MODELS.label(model)
    return Kriging(
        plane,
        fit_field(
            data[observed],
            observations,
            field,
            label=label,
            scales=scales,
            transform=transform,
            settings=settings,
            sampler=sample,
        ),
    )
