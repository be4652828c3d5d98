"""The polygons with values: their weights, their supports, and the fit to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Array, Numbers
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel, FittedPart
from ...geometry.coordinates import projection_for
from ...geometry.polygons import Polygons
from ...likelihoods.links import ClippedLink, Link
from ...likelihoods.transforms import Transform, log_for
from ...model.effects import LinearEffect
from ...model.encoder import sampled_ranges
from ...model.extrapolation import largest_added_sd, safe_reach
from ...model.observations import Observations
from ...model.settings import Settings
from ...model.terms import Field, covariate_terms
from ...pipeline.fit_model import fit_model
from ...progress import Monitor
from ..points.latent_lattice import LatentLattice
from .domain import AggregateDomain, AggregateSurface
from .quadrature import Quadrature, place_nodes
from .rasters import AuxiliaryRasters
from .solver import Supports
from .stencils import SupportInterpolator

_SQUARES_PER_POLYGON = 22
"""Squares to a polygon's area. With those that its edge cuts, it has about thirty supports."""
_POINTS_PER_SUPPORT = 16
_MOST_REFITS = 3
_SETTLED = 0.05
"""A fit is repeated while the covariates' effects move by more than this share of their SD."""


@dataclass(frozen=True, eq=False)
class SourcePolygons:
    """The polygons that are downscaled, with their values and a fine quadrature over them."""

    polygons: Polygons
    values: Array
    """Means or, if ``are_totals``, totals. A polygon with NaN is predicted."""
    are_totals: bool
    rasters: AuxiliaryRasters
    quadrature: Quadrature
    bare: Array
    """Marks the polygons in which the weight raster is zero or NoData throughout."""
    unexplained: float
    """The share of the ground that lacks a covariate."""

    @classmethod
    def of(
        cls,
        polygons: Polygons,
        values: Array,
        are_totals: bool,
        rasters: AuxiliaryRasters,
        classes: Mapping[str, object],
    ) -> SourcePolygons:
        """Lay points in the polygons and read the rasters. The covariates in ``classes`` are categories."""
        nodes = place_nodes(polygons, _SQUARES_PER_POLYGON * _POINTS_PER_SUPPORT, rasters.step)
        rasters = rasters.with_encoder(nodes.points, classes)
        quadrature = Quadrature.at(polygons, nodes, rasters)
        is_bare = np.bincount(quadrature.owners, quadrature.weights) == 0
        if is_bare.all():
            raise InputError(
                "The weight raster is zero or NoData in every polygon. Check its extent and CRS."
            )
        lacks_covariate = np.zeros(len(quadrature.owners), dtype=bool)
        for column in quadrature.covariates.values():
            lacks_covariate |= np.isnan(column)
        unexplained = float(np.average(lacks_covariate, weights=quadrature.areas))
        sources = cls(polygons, values, are_totals, rasters, quadrature, is_bare, unexplained)
        return replace(sources, quadrature=sources.completed(quadrature, np.arange(len(values))))

    def completed(self, points: Quadrature, source_of_owner: Array) -> Quadrature:
        """Fill in the missing covariates of some ``points``, and give them a weight wherever a value must go.

        The owners of the points may be cells or pieces, and ``source_of_owner`` gives the source of each. A
        missing covariate takes its mean over that source, or failing that the mean of all sources. A bare
        source gets the mean density of weight of the others, unless it has no total to spread.
        """
        quadrature = self.quadrature
        defaults = {}
        for name, column in quadrature.covariates.items():
            source_means = quadrature.means(quadrature.owners, column)
            source_means = np.where(np.isnan(source_means), np.nanmean(source_means), source_means)
            defaults[name] = source_means[source_of_owner]

        needs_weight = self.bare & (self.values > 0) if self.are_totals else self.bare
        is_weighted = ~self.bare[quadrature.owners]
        mean_density = quadrature.weights[is_weighted].sum() / quadrature.areas[is_weighted].sum()
        is_replaced = needs_weight[source_of_owner][points.owners]
        weights = np.where(is_replaced, mean_density * points.areas, points.weights)
        return replace(points.filled(defaults), weights=weights)

    @cached_property
    def weights(self) -> Array:
        """The total weight of each polygon."""
        return np.bincount(self.quadrature.owners, self.quadrature.weights)

    @cached_property
    def means(self) -> Array:
        """The values as means. A total becomes a density per unit of weight, or NaN if it has no weight."""
        if not self.are_totals:
            return self.values
        return self.values / np.where(self.weights > 0, self.weights, np.nan)

    @cached_property
    def support_sides(self) -> Array:
        """For each polygon, the side of the squares whose points are merged into one support."""
        return np.sqrt(self.polygons.areas / _SQUARES_PER_POLYGON)

    @cached_property
    def support_of_point(self) -> Array:
        """The support that each point of the ``quadrature`` is merged into."""
        return self.quadrature.square_groups(self.support_sides)

    @cached_property
    def supports(self) -> Quadrature:
        """The supports in map coordinates, in the order of their polygons."""
        return self.quadrature.merged(self.support_of_point)

    @cached_property
    def support_starts(self) -> Array:
        """The index of each polygon's first support, followed by the number of supports."""
        return np.searchsorted(self.supports.owners, np.arange(len(self.values) + 1))

    @cached_property
    def interpolator(self) -> SupportInterpolator:
        map_length = float(np.ptp(self.polygons.outlines.corners, axis=0).max())
        return SupportInterpolator(self.supports, self.support_sides, map_length)

    def latent_spread(self, predictor: FittedPart[AggregateSurface]) -> float:
        """The SD of the fitted polygons' means, on the latent scale."""
        return float(predictor.transform.link.to_latent(self.means[predictor.eta.observed]).std())

    def tilts(
        self, points: Quadrature, source_of_owner: Array, predictor: FittedPart[AggregateSurface]
    ) -> Numbers:
        """Weights for some points, under which the covariates' mean has the effect that they have one by one.

        Through a curved link, the effect of a mean differs from the mean of the effects. By the mean value
        theorem, the weights are the link's slopes at some share of each point's departure from its source's
        mean effect. A half is the midpoint rule. ``source_of_owner`` is as in ``completed``.
        """
        if predictor.transform.is_linear or not points.covariates:
            return 1.0
        link = predictor.transform.link
        source_of_point = source_of_owner[points.owners]
        coefficients = _mean_coefficients(predictor)[1:]
        columns = predictor.design.encoder.columns(points.covariates)
        point_effects = sum(coefficient * column for coefficient, column in zip(coefficients, columns))
        source_effects = predictor.eta.matrix[:, 1:] @ coefficients
        levels = link.to_latent(np.where(predictor.eta.observed, self.means, np.nanmedian(self.means)))
        midpoints = levels[source_of_point] + (point_effects - source_effects[source_of_point]) / 2
        return _relative_slopes(link, midpoints, self.latent_spread(predictor))

    def own_tilts(self, predictor: FittedPart[AggregateSurface]) -> Numbers:
        """The ``tilts`` of the sources' own quadrature."""
        return self.tilts(self.quadrature, np.arange(len(self.values)), predictor)

    def fit(self, transform: str, outliers: str, settings: Settings) -> FittedModel[AggregateSurface]:
        """Fit a Matérn field and the covariates to the polygons' means.

        Under a transform, the covariates' means depend on their coefficients through the ``tilts``. So the
        fit is repeated until these settle, and it keeps the transform that it first chose.
        """
        observations = self._observations(transform, outliers)
        domain = self._domain(settings.monitor)
        quadrature = self.quadrature
        covariates = quadrature.merged(quadrature.owners).covariates
        for _ in range(_MOST_REFITS + 1):
            terms = [*covariate_terms(covariates), Field("matern", anisotropy=False)]
            fitted = fit_model(Model(observations, terms, domain), settings)
            if not covariates:
                break
            predictor = fitted.parts[0]
            covariates = quadrature.merged(quadrature.owners, self.own_tilts(predictor)).covariates
            coefficients = _mean_coefficients(predictor)
            old_effects = predictor.eta.matrix @ coefficients
            new_effects = predictor.design.encoder.encode(covariates, len(self.values)) @ coefficients
            if (new_effects - old_effects).std() <= _SETTLED * old_effects.std():
                break
            observations = replace(observations, chosen=predictor.transform)
            settings = replace(settings, monitor=settings.monitor.silent())
        return self._with_sampled_ranges(fitted)

    def _observations(self, transform: str, outliers: str) -> Observations:
        """The means that are fitted. The densities of totals get a transform that never goes below zero."""
        means = np.where(self.bare & self.are_totals, np.nan, self.means)
        if transform == "auto" and np.any(means < 0):
            # Even an outlier must hold in its own polygon, and no transform could show a negative one.
            transform = "none"
        observations = Observations.gaussian(means, transform, outliers)
        if self.are_totals and transform == "auto":
            log = log_for(means[observations.observed])
            return replace(observations, chosen=replace(log, reason="as densities differ by factors"))
        if self.are_totals and transform == "none":
            clipped = Transform("none, but the results are kept from going below zero", ClippedLink())
            return replace(observations, chosen=clipped)
        return observations

    def _domain(self, monitor: Monitor) -> AggregateDomain:
        """The domain of all the polygons. One that has no weight is averaged by area."""
        supports = self.supports
        owners = supports.owners
        starts = self.support_starts
        has_no_weight = (self.weights == 0)[owners]
        weights = np.where(has_no_weight, supports.weights + supports.areas, supports.weights)
        shares = weights / np.bincount(owners, weights)[owners]
        averaging = sparse.csr_matrix((shares, np.arange(len(owners)), starts))
        middle_supports = supports.points[(starts[1:] + starts[:-1]) // 2]
        projection = projection_for(middle_supports, self.rasters.geographic)
        lattice = LatentLattice.around(middle_supports, projection)
        return AggregateDomain(Supports(lattice.cells(supports.points), averaging), lattice.layout, monitor)

    def _with_sampled_ranges(self, fitted: FittedModel[AggregateSurface]) -> FittedModel[AggregateSurface]:
        """Limit each covariate's effect beyond the range that it has within the polygons with values.

        The range of the polygons' means is narrower, but each value already bounds the cells of its polygon.
        """
        if self.rasters.encoder is None:
            return fitted
        predictor = fitted.parts[0]
        link = predictor.transform.link
        means = self.means[predictor.eta.observed]
        reach = safe_reach(link, means.min(), means.max()) if fitted.fit.space.free else np.inf
        names = [effect.source for effect in self.rasters.encoder.effects if isinstance(effect, LinearEffect)]
        covariates = {name: self.quadrature.covariates[name] for name in names}
        has_value = ~np.isnan(self.values)[self.quadrature.owners]
        ranges = sampled_ranges(covariates, has_value, reach, largest_added_sd(link, means.max()))
        design = replace(predictor.design, encoder=replace(predictor.design.encoder, ranges=ranges))
        fit = replace(fitted.fit, sampled_ranges=ranges)
        return replace(fitted, fit=fit, parts=[replace(predictor, design=design)])


def _mean_coefficients(predictor: FittedPart[AggregateSurface]) -> Array:
    """The posterior mean of the intercept and of the standardised covariates' coefficients."""
    about_prior_mean = [draw.regression.coefficients for draw in predictor.surface.draws]
    return predictor.design.prior_mean + np.mean(about_prior_mean, axis=0)


def _relative_slopes(link: Link, latent: Array, scale: float) -> Array:
    """Positive weights that are proportional to the slope of ``link.to_data`` at some ``latent`` values.

    The slopes are central differences, with a step of 1% of ``scale``, the SD of the polygons' means on the
    latent scale. A slope that overflows counts as 0.
    """
    step = 0.01 * scale
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = np.nan_to_num(link.to_data(latent + step) - link.to_data(latent - step), posinf=0)
    return slopes / (slopes.mean() + 1e-300) + 1e-12
