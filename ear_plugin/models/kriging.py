"""A fitted model of scattered points: its predictions, its joint draws and its summaries of regions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from ..catalogue import TRENDS, UNCERTAINTIES
from ..covariances.stationary import Layout
from ..errors import InputError
from ..lattices.proximity import as_coordinates, diagonal, nearest_distances, without_strays
from ..progress import QUIET, Monitor
from ..solvers.algebra import Moments
from .checks import per_place
from .design import Covariates
from .families import Outcome
from .fields import FittedField
from .predictions import NormalPrediction, Prediction
from .regions import DRAWS, averaged_by
from .results import Fit


@dataclass(frozen=True, eq=False)
class Plane:
    """The latent lattice of a set of points, and the trend's covariates there."""

    origin: Array
    layout: Layout
    trend: str = "constant"

    @classmethod
    def around(cls, points: Array, trend: str = "constant") -> Plane:
        """The cell is a fraction of the distance between close points, whatever is later predicted."""
        points = without_strays(points)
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
        exposure: Any = None,
        uncertainty: str = "observation",
        monitor: Monitor = QUIET,
    ) -> Prediction:
        """Predict at rows of x and y. The result is NaN where a covariate is missing.

        For a non-Gaussian family it is a rate, and a new observation has the given ``exposure``, or the
        data's median.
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
        sizes = np.zeros(len(points)) if exposure is None else per_place(exposure, len(points), "exposures")
        return self._outcome.prediction(
            estimates, uncertainty, np.where(sizes > 0, sizes, self._outcome.typical_exposure)
        )

    def simulate(
        self,
        targets: Any,
        count: int,
        *,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        seed: int = 1,
        monitor: Monitor = QUIET,
    ) -> Array:
        """Maps that agree with the data, drawn jointly, as draw × target."""
        rng = np.random.default_rng(seed)
        return self._on_data_scale(
            self._draws(targets, count, covariates, rng, monitor), UNCERTAINTIES.check(uncertainty), rng
        ).T

    def summarise(
        self,
        targets: Any,
        regions: Any,
        *,
        threshold: float | None = None,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        seed: int = 1,
        monitor: Monitor = QUIET,
    ) -> tuple[Prediction, Prediction | None]:
        """Each region's mean, and its share above ``threshold``.

        ``regions`` numbers the targets' regions from 0.

        For Gaussian data ``uncertainty`` says whether the share is that of the surface or of new
        observations.
        """
        rng, labels = np.random.default_rng(seed), np.asarray(regions, dtype=int)
        latents, size = self._draws(targets, DRAWS, covariates, rng, monitor), labels.max(initial=-1) + 1
        surface, (latent, noise) = self._on_data_scale(latents, "surface", rng), latents[0]
        if threshold is None:
            return averaged_by(labels, size, surface), None
        above = (surface > threshold) + 0 * surface
        if UNCERTAINTIES.check(uncertainty) == "observation" and self._outcome is None:
            above = NormalPrediction(latent, np.sqrt(noise)[:, None], self._fields[0].link).exceedance(
                threshold
            )
        return averaged_by(labels, size, surface), averaged_by(labels, size, above)

    def _draws(
        self,
        targets: Any,
        count: int,
        covariates: Covariates | None,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> list[tuple[Array, Array]]:
        points, found = as_coordinates(targets), []
        if count < 1:
            raise InputError(f"The number of realisations must be at least 1, not {count}.")
        check_realisations(len(points), count)
        for index, field in enumerate(self._fields):
            matrix = field.design.encoder.encode(self._plane.with_trend(points, covariates), len(points))
            usable = ~np.isnan(matrix).any(axis=1)
            phase = monitor.span(index / len(self._fields), (index + 1) / len(self._fields))
            latent, noise = np.full((len(points), count), np.nan), np.full(len(points), field.noise)
            latent[usable], noise[usable] = field.draws(
                self._plane.cells(points[usable]), matrix[usable], count, rng, phase
            )
            found.append((latent, noise))
        return found

    def _on_data_scale(
        self, latents: list[tuple[Array, Array]], uncertainty: str, rng: np.random.Generator
    ) -> Array:
        outcome, is_new = self._outcome, uncertainty == "observation"
        etas = [
            latent + np.sqrt(noise)[:, None] * rng.standard_normal(latent.shape) if is_new else latent
            for latent, noise in latents
        ]
        if outcome is None:
            field = self._fields[0]
            return NormalPrediction.of_surface(
                Moments(etas[0], 0 * etas[0]), field.link, field.noise * (not is_new), "surface"
            ).quantile(0.5)
        n = np.full(1, outcome.typical_exposure)
        product = outcome.rate_per * n ** (len(etas) - 1)
        for part, eta in zip((field.estimate for field in self._fields if field.estimate), etas):
            k = None if part.shape is None else np.resize(part.shape, eta.shape[1])
            product = product * (
                part.family.draw(rng, n, eta, k) / n + 0 * eta if is_new else part.rate(n, eta)
            )
        return product


def check_realisations(places: int, count: int) -> None:
    limits.JOINT_PLACES.check(places)
    limits.JOINT_VALUES.check(places * count)
