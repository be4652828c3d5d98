"""A fitted model of scattered points: its predictions, its joint draws and its summaries of regions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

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
from ..model.effects import GroupEffect
from ..model.encoder import Covariates, complete_rows
from ..model.value_checks import per_place
from ..progress import QUIET, Monitor
from ..results.excess import ExcessDraws, NearbyTargets, PointExcess
from ..results.fit import Fit
from ..results.patches import patched
from ..results.predictions import NormalPrediction, Prediction
from ..results.regions import REGION_DRAWS, region_means

_DESIGN_ENTRIES = 2**25
"""Targets × coefficients that are encoded at once, which take a quarter of a GB."""


class _EncodedTargets(NamedTuple):
    """Some targets, in the form in which one linear predictor of the model takes them."""

    part: FittedPart[PointSurface]
    is_usable: Array
    """Marks the targets that can be predicted. ``cells`` and ``matrix`` have rows for those alone."""
    cells: Array
    """The positions on the latent lattice."""
    matrix: Array
    """The design matrix."""
    monitor: Monitor


@dataclass(frozen=True, eq=False)
class Kriging:
    """A fitted model of scattered points, which predicts at any ``targets`` (m × 2).

    Each method takes ``covariates`` with m values for every covariate of the model, including class rasters.
    """

    fit: Fit
    _lattice: LatentLattice
    _fitted: FittedModel[PointSurface]
    _mesh: Mesh | None
    _excess: PointExcess
    """The outliers and hot spots, which the field leaves out and which are added back close to them."""
    _barriers: Barriers | None

    @property
    def mesh(self) -> Array | None:
        """The SPDE model's triangles, as triangle × corner × coordinate. Other models have none."""
        return None if self._mesh is None else self._mesh.outlines()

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
        """Find the predictive distribution at each target.

        It is NaN where a covariate is missing, within a barrier, or where barriers keep out all the data.
        ``uncertainty`` is "observation" or "surface". For a non-Gaussian family the prediction is of a rate,
        and a new observation has this ``exposure``, or else the median one of the data.
        """
        monitor = monitor.of_run()
        UNCERTAINTIES.check(uncertainty)
        points = as_coordinates(targets)
        # This refuses a covariate of the wrong length, before it is cut into batches.
        complete_rows(covariates or {}, len(points))
        latents, noises = self._latent_moments(points, covariates or {}, monitor)
        exposures = np.full(len(points), self._fitted.observations.typical_exposure, dtype=float)
        if exposure is not None:
            given_exposures = per_place(exposure, len(points), "exposures")
            exposures = np.where(given_exposures > 0, given_exposures, exposures)

        def field_at(rows: Rows) -> Prediction:
            return self._fitted.prediction(
                [latent[rows] for latent in latents],
                uncertainty,
                noises=list(noises[:, rows]),
                exposure=exposures[rows],
            )

        field = field_at(ALL)
        return patched(field, list(self._excess.patches(self._near_flagged_values(points), field_at)))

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
        """Draw ``count`` conditional realisations, jointly over the targets, as draw × target."""
        monitor = monitor.of_run()
        rng = np.random.default_rng(seed)
        latents = self._latent_draws(targets, count, covariates, rng, monitor)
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
        """Estimate each region's mean and, given a ``threshold``, the share of the region that is above it.

        ``regions`` has the number of each target's region, counting from 0. For Gaussian data,
        ``uncertainty`` says whether the share is of the surface or of new observations.
        """
        monitor = monitor.of_run()
        rng = np.random.default_rng(seed)
        labels = np.asarray(regions, dtype=int)
        latents = self._latent_draws(targets, REGION_DRAWS, covariates, rng, monitor)
        excess = self._excess_draws(targets, REGION_DRAWS, rng)
        surface = excess.added_to(self._on_data_scale(latents, "surface", rng))
        region_count = labels.max(initial=-1) + 1
        means = region_means(labels, region_count, surface)
        if threshold is None:
            return means, None

        is_gaussian = self._fitted.observations.non_gaussian is None
        if UNCERTAINTIES.check(uncertainty) == "observation" and is_gaussian:
            # Given a draw of the surface, the chance that a new observation is above has a closed form.
            link = self._fitted.parts[0].transform.link
            observations = NormalPrediction(latents[0].mean, np.sqrt(latents[0].variance), link)
            above = observations.exceedance(excess.field_needed(threshold, surface.shape))
        else:
            above = np.where(np.isnan(surface), np.nan, surface > threshold)
        return means, region_means(labels, region_count, above)

    def _encode(
        self, points: Array, covariates: Covariates | None, monitor: Monitor
    ) -> Iterator[_EncodedTargets]:
        """Yield the ``points`` as each linear predictor takes them. Only a hurdle model has two."""
        if self._mesh is None:
            cells = self._lattice.cells(points)
            is_reachable = np.ones(len(points), dtype=bool)
        else:
            cells, is_reachable = self._mesh.admit(points)
        columns = {**(covariates or {}), **self._lattice.trend_covariates(points)}
        parts = self._fitted.parts
        for part, part_monitor in zip(parts, monitor.split(len(parts))):
            encoder = part.design.encoder
            # A map leaves out the levels of the groups.
            groups = {effect.source for effect in encoder.effects if isinstance(effect, GroupEffect)}
            mapped_columns = {name: column for name, column in columns.items() if name not in groups}
            matrix = encoder.encode(mapped_columns, len(points))
            is_usable = ~np.isnan(matrix).any(axis=1) & is_reachable
            yield _EncodedTargets(part, is_usable, cells[is_usable], matrix[is_usable], part_monitor)

    def _latent_moments(
        self, points: Array, covariates: Covariates, monitor: Monitor
    ) -> tuple[list[Moments], Array]:
        """Predict each linear predictor η at the ``points``, and its noise variances as predictor × point."""
        parts = self._fitted.parts
        batch_size = _DESIGN_ENTRIES // len(parts[0].design.names)
        # Even with no points there is one batch, so that the results have the right form.
        batches = list(slices(max(len(points), 1), batch_size))
        moments_by_part: list[list[Moments]] = [[] for _ in parts]
        noise_factors = np.ones((len(parts), len(points)))
        for batch, batch_monitor in zip(batches, monitor.split(len(batches))):
            columns = {name: np.asanyarray(column).ravel()[batch] for name, column in covariates.items()}
            for index, encoded in enumerate(self._encode(points[batch], columns, batch_monitor)):
                moments, factors = encoded.part.surface.predict(
                    encoded.cells, encoded.matrix, encoded.monitor
                )
                moments_by_part[index].append(moments.scattered(encoded.is_usable))
                noise_factors[index, batch][encoded.is_usable] = factors
        latents = [Moments.join(batch_moments) for batch_moments in moments_by_part]
        return latents, noise_factors * [[part.noise] for part in parts]

    def _latent_draws(
        self,
        targets: ArrayLike,
        count: int,
        covariates: Covariates | None,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> list[Moments]:
        """Draw each linear predictor η jointly at the targets.

        The ``mean`` of each result has the draws of the surface, as target × draw. Its ``variance`` is a
        column with the noise that a new observation adds to them.
        """
        points = as_coordinates(targets)
        if count < 1:
            raise InputError(f"The number of realisations must be at least 1, not {count}.")
        limits.check_realisations(len(points), count)
        latents = []
        for part, is_usable, cells, matrix, part_monitor in self._encode(points, covariates, monitor):
            draws, noise_factors = part.surface.predictor.draws(cells, matrix, count, rng, part_monitor)
            extrapolation_variance = part.design.extrapolation_variance(matrix)
            if np.any(extrapolation_variance):
                # In one draw, an effect that is extrapolated errs the same way everywhere.
                draws = draws + np.outer(np.sqrt(extrapolation_variance), rng.standard_normal(count))
            surface = np.full((len(points), count), np.nan)
            surface[is_usable] = draws + part.design.baseline(matrix)[:, None]
            noise = np.full((len(points), 1), part.noise)
            noise[is_usable, 0] = part.noise * noise_factors
            latents.append(Moments(surface, noise))
        return latents

    def _on_data_scale(self, latents: list[Moments], uncertainty: str, rng: np.random.Generator) -> Array:
        """Turn the result of ``_latent_draws`` into draws of the surface or of new observations."""
        fitted = self._fitted
        is_observation = uncertainty == "observation"
        if is_observation:
            etas = [
                latent.mean + np.sqrt(latent.variance) * rng.standard_normal(latent.mean.shape)
                for latent in latents
            ]
        else:
            etas = [latent.mean for latent in latents]

        if fitted.observations.non_gaussian is not None:
            return self._rate_draws(etas, is_observation, rng)
        if is_observation:
            return fitted.parts[0].transform.link.to_data(etas[0] + fitted.mean_shift)
        # A draw of η has no variance left, so any quantile of its prediction is the surface at that draw.
        return fitted.prediction([Moments.exact(etas[0])], "surface").quantile(0.5)

    def _rate_draws(self, etas: list[Array], is_observation: bool, rng: np.random.Generator) -> Array:
        """Turn draws of η into expected or newly observed rates, at the median exposure of the data."""
        fitted = self._fitted
        exposure = np.full(1, fitted.observations.typical_exposure)
        # Both factors of a hurdle model are divided by the exposure, but their product must be so just once.
        rates = fitted.observations.rate_per * exposure ** (len(etas) - 1)
        for estimate, eta in zip(fitted.estimates(etas), etas):
            family_parameter = np.resize(estimate.hyperparameter, eta.shape[1])
            shifted = eta + fitted.mean_shift
            if is_observation:
                rates = rates * estimate.observe(rng, exposure, shifted, family_parameter)
            else:
                rates = rates * estimate.rate(exposure, shifted)
        return rates

    def _near_flagged_values(self, points: Array) -> NearbyTargets:
        """Find the points that are within reach of a flagged value, with no barrier in between."""
        if not len(self._excess.places):
            return self._excess.near(points[:0])
        nearby = self._excess.near(self._lattice.cells(points))
        if self._barriers is None:
            return nearby
        flagged_points = self._lattice.coordinates(self._excess.places[nearby.samples])
        is_in_sight = ~self._barriers.separate(flagged_points, points[nearby.targets])
        return NearbyTargets(*(column[is_in_sight] for column in nearby))

    def _excess_draws(self, targets: ArrayLike, count: int, rng: np.random.Generator) -> ExcessDraws:
        """Draw the share of a flagged value that each target near it takes, in ``count`` realisations."""
        return self._excess.drawn(self._near_flagged_values(as_coordinates(targets)), count, rng)
