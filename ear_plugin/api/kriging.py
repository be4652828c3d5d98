"""A fitted model of scattered points: its predictions, its joint draws and its summaries of regions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import ALL, Array, ArrayLike, Rows, slices
from ..blas import one_blas_thread
from ..catalogue import UNCERTAINTIES
from ..domains.mesh.barriers import Barriers
from ..domains.mesh.triangulation import Mesh
from ..domains.points.latent_lattice import LatentLattice
from ..domains.points.surface import PointSurface
from ..errors import InputError
from ..fitting.fitted import FittedModel, FittedPart
from ..geometry.coordinates import as_coordinates
from ..linalg.moments import Moments
from ..model.effects import GroupLevels
from ..model.encoder import Covariates, complete_rows
from ..model.value_checks import per_place
from ..progress import QUIET, Monitor
from ..results.excess import ExcessDraws, Nearby, PointExcess
from ..results.fit import Fit
from ..results.patches import patched
from ..results.predictions import NormalPrediction, Prediction
from ..results.regions import DRAWS, averaged_by

_DESIGN_ENTRIES = 2**25
"""Targets × coefficients that are encoded at once: a quarter of a GB."""


@dataclass(frozen=True, eq=False)
class Kriging:
    """A fitted point model, which predicts at any ``targets`` (m × 2).

    ``covariates`` has m values for each of the model's, its class rasters included.
    """

    fit: Fit
    _lattice: LatentLattice
    _fitted: FittedModel[PointSurface]
    _mesh: Mesh | None
    _excess: PointExcess
    _barriers: Barriers | None

    @property
    def mesh(self) -> Array | None:
        """The SPDE model's triangles, as triangle × corner × coordinate."""
        return None if self._mesh is None else self._mesh.outlines()

    def _each_part(
        self, points: Array, covariates: Covariates | None, monitor: Monitor
    ) -> Iterator[tuple[FittedPart[PointSurface], Array, Array, Array, Monitor]]:
        """With the targets that can be predicted, their cells and covariates, and a share of the progress."""
        cells, is_open = (
            (self._lattice.cells(points), True) if self._mesh is None else self._mesh.admit(points)
        )
        for part, phase in zip(self._fitted.parts, monitor.split(len(self._fitted.parts))):
            given = {**(covariates or {}), **self._lattice.trend_covariates(points)}
            groups = {one.source for one in part.design.encoder.effects if isinstance(one, GroupLevels)}
            given = {name: column for name, column in given.items() if name not in groups}
            matrix = part.design.encoder.encode(given, len(points))
            usable = ~np.isnan(matrix).any(axis=1) & is_open
            yield part, usable, cells[usable], matrix[usable], phase

    @one_blas_thread()
    def predict(
        self,
        targets: ArrayLike,
        *,
        covariates: Covariates | None = None,
        exposure: ArrayLike | None = None,
        uncertainty: str = "observation",
        monitor: Monitor = QUIET,
    ) -> Prediction:
        """NaN where a covariate is missing, within a barrier, or where barriers keep out all the data.

        ``uncertainty``: "observation" or "surface".
        For a non-Gaussian family it is a rate; a new observation has this ``exposure``, or the data's median.
        """
        monitor = monitor.of_run()
        UNCERTAINTIES.check(uncertainty)
        points, parts = as_coordinates(targets), self._fitted.parts
        complete_rows(covariates or {}, len(points))
        runs = list(slices(max(len(points), 1), _DESIGN_ENTRIES // len(parts[0].design.names)))
        surfaces, noises = [list[Moments]() for _ in parts], np.ones((len(parts), len(points)))
        for run, share in zip(runs, monitor.split(len(runs))):
            here = {name: np.asanyarray(column).ravel()[run] for name, column in (covariates or {}).items()}
            for index, (part, usable, cells, matrix, phase) in enumerate(
                self._each_part(points[run], here, share)
            ):
                surface, factors = part.surface.predict(cells, matrix, phase)
                surfaces[index].append(surface.scattered(usable))
                noises[index, run][usable] = factors
        latents, noises = list(map(Moments.join, surfaces)), noises * [[part.noise] for part in parts]
        sizes = np.zeros(len(points)) if exposure is None else per_place(exposure, len(points), "exposures")
        sizes = np.where(sizes > 0, sizes, self._fitted.observations.typical_exposure)

        def field_at(rows: Rows) -> Prediction:
            some = [latent[rows] for latent in latents]
            return self._fitted.prediction(
                some, uncertainty, noises=list(noises[:, rows]), exposure=sizes[rows]
            )

        return patched(field_at(ALL), list(self._excess.patches(self._nearby(points), field_at)))

    def _nearby(self, points: Array) -> Nearby:
        """The points within reach of a flagged value, with no barrier between them and it."""
        if not len(self._excess.places):
            return self._excess.near(points[:0])
        nearby = self._excess.near(self._lattice.cells(points))
        if self._barriers is None:
            return nearby
        samples = self._lattice.coordinates(self._excess.places[nearby.samples])
        is_open = ~self._barriers.separate(samples, points[nearby.targets])
        return Nearby(*(column[is_open] for column in nearby))

    def _excess_draws(self, targets: ArrayLike, count: int, rng: np.random.Generator) -> ExcessDraws:
        return self._excess.drawn(self._nearby(as_coordinates(targets)), count, rng)

    @one_blas_thread()
    def simulate(
        self,
        targets: ArrayLike,
        count: int,
        *,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        seed: int = 1,
        monitor: Monitor = QUIET,
    ) -> Array:
        """Maps that agree with the data, drawn jointly, as draw × target."""
        monitor = monitor.of_run()
        rng = np.random.default_rng(seed)
        latents = self._draws(targets, count, covariates, rng, monitor)
        field = self._on_data_scale(latents, UNCERTAINTIES.check(uncertainty), rng)
        return self._excess_draws(targets, count, rng).added_to(field).T

    @one_blas_thread()
    def summarise(
        self,
        targets: ArrayLike,
        regions: ArrayLike,
        *,
        threshold: float | None = None,
        covariates: Covariates | None = None,
        uncertainty: str = "observation",
        seed: int = 1,
        monitor: Monitor = QUIET,
    ) -> tuple[Prediction, Prediction | None]:
        """Each region's mean, and its share above ``threshold``. ``regions`` numbers the targets' from 0.

        For Gaussian data ``uncertainty`` says whether the share is of the surface or of new observations.
        """
        monitor = monitor.of_run()
        rng, labels = np.random.default_rng(seed), np.asarray(regions, dtype=int)
        latents, size = self._draws(targets, DRAWS, covariates, rng, monitor), labels.max(initial=-1) + 1
        excess = self._excess_draws(targets, DRAWS, rng)
        surface = excess.added_to(self._on_data_scale(latents, "surface", rng))
        if threshold is None:
            return averaged_by(labels, size, surface), None
        above = np.where(np.isnan(surface), np.nan, surface > threshold)
        if (
            UNCERTAINTIES.check(uncertainty) == "observation"
            and self._fitted.observations.non_gaussian is None
        ):
            link = self._fitted.parts[0].transform.link
            observations = NormalPrediction(latents[0].mean, np.sqrt(latents[0].variance), link)
            above = observations.exceedance(excess.field_needed(threshold, surface.shape))
        return averaged_by(labels, size, surface), averaged_by(labels, size, above)

    def _draws(
        self,
        targets: ArrayLike,
        count: int,
        covariates: Covariates | None,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> list[Moments]:
        """For each part, the moments of a new η given each draw of the surface, as target × draw."""
        points, found = as_coordinates(targets), []
        if count < 1:
            raise InputError(f"The number of realisations must be at least 1, not {count}.")
        limits.check_realisations(len(points), count)
        for part, usable, cells, matrix, phase in self._each_part(points, covariates, monitor):
            drawn, factors = part.surface.predictor.draws(cells, matrix, count, rng, phase)
            doubt = part.design.extrapolation_variance(matrix)
            if np.any(doubt):
                # In one draw, an effect that is extrapolated errs the same way everywhere.
                drawn = drawn + np.outer(np.sqrt(doubt), rng.standard_normal(count))
            latent, noise = np.full((len(points), count), np.nan), np.full((len(points), 1), part.noise)
            latent[usable], noise[usable, 0] = (
                drawn + part.design.baseline(matrix)[:, None],
                part.noise * factors,
            )
            found.append(Moments(latent, noise))
        return found

    def _on_data_scale(self, latents: list[Moments], uncertainty: str, rng: np.random.Generator) -> Array:
        fitted, is_new = self._fitted, uncertainty == "observation"
        etas = [
            x.mean + np.sqrt(x.variance) * rng.standard_normal(x.mean.shape) if is_new else x.mean
            for x in latents
        ]
        if fitted.observations.non_gaussian is None:
            if is_new:
                return fitted.parts[0].transform.link.to_data(etas[0] + fitted.mean_shift)
            return fitted.prediction([Moments.exact(etas[0])], "surface").quantile(0.5)
        n = np.full(1, fitted.observations.typical_exposure)
        product = fitted.observations.rate_per * n ** (len(etas) - 1)
        for part, eta in zip(fitted.estimates(etas), etas):
            k = np.resize(part.hyperparameter, eta.shape[1])
            shifted = eta + fitted.mean_shift
            product = product * (part.observe(rng, n, shifted, k) if is_new else part.rate(n, shifted))
        return product
