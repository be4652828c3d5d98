"""The polygons with values: their weights, their supports, and the fit to them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ...arrays import Array, Numbers
from ...errors import InputError
from ...fitting.domain import Model
from ...fitting.fitted import FittedModel, FittedPart
from ...geometry.coordinates import projection_for
from ...geometry.polygons import Polygons
from ...likelihoods.links import ClippedLink, Link
from ...likelihoods.transforms import Transform, log_for
from ...model.effects import Line
from ...model.encoder import sampled_ranges
from ...model.extrapolation import largest_added_sd, safe_reach
from ...model.observations import Observations
from ...model.settings import Settings
from ...model.terms import Field, covariate_terms
from ...pipeline.fit_model import fit_model
from ...portable import ALL_CORES
from ..points.latent_lattice import LatentLattice
from .domain import AggregateDomain, AggregateSurface
from .quadrature import Quadrature
from .rasters import Rasters
from .solver import Supports

SUPPORTS = 22
"""Squares to a polygon's area. With those that its edge cuts, it has about thirty supports."""
_POINTS_PER_SUPPORT = 16
_STENCIL = 13
"""The nearest supports, of which the last has no weight. So a change of them leaves no step."""
_RIDGE = np.diag([0, 1e-3, 1e-3, 1e-2, 1e-2, 1e-2])
"""Keeps the quadratic level in any direction that the supports do not span."""
_MOST_REFITS, _SETTLED = 3, 0.05
"""A fit is repeated while the covariates' effects move by more than this share of their SD."""


@dataclass(frozen=True, eq=False)
class Sources:
    """``values`` are means or, if ``are_totals``, totals. ``bare`` marks the polygons that had no weight."""

    polygons: Polygons
    values: Array
    are_totals: bool
    rasters: Rasters
    quadrature: Quadrature
    bare: Array
    unexplained: float
    """The share of the ground that lacks a covariate."""

    @classmethod
    def of(
        cls,
        polygons: Polygons,
        values: Array,
        are_totals: bool,
        rasters: Rasters,
        classes: Mapping[str, object],
    ) -> Sources:
        points, owners, steps = Quadrature.place(polygons, SUPPORTS * _POINTS_PER_SUPPORT, rasters.step)
        rasters = rasters.learned(points, classes)
        found = Quadrature.at(polygons, points, owners, steps, rasters)
        bare = np.bincount(owners, found.weights) == 0
        if bare.all():
            raise InputError(
                "The weight raster is zero or NoData in every polygon. Check its extent and CRS."
            )
        lacking = np.isnan(sum(found.covariates.values(), np.zeros(len(owners))))
        sources = cls(
            polygons,
            values,
            are_totals,
            rasters,
            found,
            bare,
            float(np.average(lacking, weights=found.areas)),
        )
        return replace(sources, quadrature=sources.completed(found, np.arange(len(values))))

    def completed(self, points: Quadrature, within: Array) -> Quadrature:
        """With no covariate missing, and a weight wherever a value must go.

        ``within`` gives each owner's source.
        """
        own, usual = self.quadrature, {}
        for name, column in own.covariates.items():
            means = own.means(own.owners, column)
            usual[name] = np.where(np.isnan(means), np.nanmean(means), means)[within]
        is_needed = self.bare & (self.values > 0 if self.are_totals else True)
        density = own.weights[~self.bare[own.owners]].sum() / own.areas[~self.bare[own.owners]].sum()
        weights = np.where(is_needed[within][points.owners], density * points.areas, points.weights)
        return replace(points.filled(usual), weights=weights)

    @cached_property
    def weights(self) -> Array:
        return np.bincount(self.quadrature.owners, self.quadrature.weights)

    @cached_property
    def means(self) -> Array:
        """A total becomes a density, per unit of weight."""
        return (
            self.values / np.where(self.weights > 0, self.weights, np.nan) if self.are_totals else self.values
        )

    @cached_property
    def sides(self) -> Array:
        """Of each polygon's supports."""
        return np.sqrt(self.polygons.areas / SUPPORTS)

    @cached_property
    def squares(self) -> Array:
        return self.quadrature.squares(self.sides)

    @cached_property
    def supports(self) -> Quadrature:
        return self.quadrature.merged(self.squares)

    @cached_property
    def domain_parts(self) -> tuple[Supports, LatentLattice]:
        points, owners = self.supports.points, self.supports.owners
        weights = self.supports.weights + self.supports.areas * (self.weights == 0)[owners]
        starts = np.searchsorted(owners, np.arange(len(self.values) + 1))
        averaging = sparse.csr_matrix(
            (weights / np.bincount(owners, weights)[owners], np.arange(len(owners)), starts)
        )
        middles = points[(starts[1:] + starts[:-1]) // 2]
        lattice = LatentLattice.around(middles, projection_for(middles, self.rasters.geographic))
        return Supports(lattice.cells(points), averaging), lattice

    @cached_property
    def _tree(self) -> tuple[cKDTree, float]:
        """The polygons lie far apart on a third axis, so that a search stays within one."""
        apart = 4 * float(np.ptp(self.polygons.outlines.corners, axis=0).max())
        return cKDTree(np.column_stack([self.supports.points, apart * self.supports.owners])), apart

    def nearest_supports(self, points: Array, within: Array) -> Array:
        tree, apart = self._tree
        return tree.query(np.column_stack([points, apart * within]), **ALL_CORES)[1]

    def stencils(self, points: Array, within: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """From its own polygon's supports to each point: by a local quadratic, and by positive weights."""
        (tree, apart), own = self._tree, self.supports
        distances, found = tree.query(np.column_stack([points, apart * within]), _STENCIL, **ALL_CORES)
        found = np.where(distances < apart / 2, found, found[:, :1])
        offsets = (own.points[found] - points[:, None]) / self.sides[within, None, None]
        squares = (offsets**2).sum(axis=2)
        reach = 1.001 * squares.max(axis=1, keepdims=True) + 1e-9
        weights = (1 - squares / reach) ** 2 / (squares + 0.05)
        weights /= weights.sum(axis=1, keepdims=True)
        x, y = offsets.transpose(2, 0, 1)
        terms = np.stack([np.ones(x.shape), x, y, x * x, x * y, y * y], axis=1)
        weighted = terms * weights[:, None]
        at_point = np.broadcast_to(np.eye(6)[:, :1], (len(x), 6, 1))
        fitted = (np.linalg.solve(weighted @ terms.transpose(0, 2, 1) + _RIDGE, at_point) * weighted).sum(
            axis=1
        )
        layout, shape = (found.ravel(), _STENCIL * np.arange(len(found) + 1)), (len(found), len(own.owners))
        return sparse.csr_matrix((fitted.ravel(), *layout), shape), sparse.csr_matrix(
            (weights.ravel(), *layout), shape
        )

    def spread(self, part: FittedPart[AggregateSurface]) -> float:
        """Of the values, on the latent scale."""
        return float(part.transform.link.to_latent(self.means[part.eta.observed]).std())

    def tilts(self, points: Quadrature, within: Array, part: FittedPart[AggregateSurface]) -> Numbers:
        """Weights under which a mean of the covariates has the same effect as they have point by point.

        Through a curved link the two differ. By the mean value theorem the weights are its slopes at some
        share of the effect, and a half is the midpoint rule.
        """
        if part.transform.is_linear or not points.covariates:
            return 1.0
        link, encoder, sources = part.transform.link, part.design.encoder, within[points.owners]
        slopes = _coefficients(part)[1:]
        effects = sum(slope * x for slope, x in zip(slopes, encoder.columns(points.covariates)))
        levels = link.to_latent(np.where(part.eta.observed, self.means, np.nanmedian(self.means)))
        latent = levels[sources] + (effects - (part.eta.matrix[:, 1:] @ slopes)[sources]) / 2
        return _slope(link, latent, self.spread(part))

    def fit(self, transform: str, outliers: str, settings: Settings) -> FittedModel[AggregateSurface]:
        means = np.where(self.bare & self.are_totals, np.nan, self.means)
        if transform == "auto" and np.any(means < 0):
            # Even an outlier must hold in its own polygon, and no transform could show a negative one.
            transform = "none"
        observations = Observations.gaussian(means, transform, outliers)
        if self.are_totals and transform in ("auto", "none"):
            plain = Transform("none, but the results are kept from going below zero", ClippedLink())
            log = replace(log_for(means[observations.observed]), reason="as densities differ by factors")
            observations = replace(observations, chosen=log if transform == "auto" else plain)
        (supports, lattice), own, everyone = self.domain_parts, self.quadrature, np.arange(len(means))
        domain, covariates = (
            AggregateDomain(supports, lattice.layout, settings.monitor),
            own.merged(own.owners).covariates,
        )
        for done in range(_MOST_REFITS + 1):
            model = Model(
                observations, [*covariate_terms(covariates), Field("matern", anisotropy=False)], domain
            )
            fitted = fit_model(
                model, replace(settings, monitor=settings.monitor.silent()) if done else settings
            )
            part = fitted.parts[0]
            covariates = own.merged(own.owners, self.tilts(own, everyone, part)).covariates
            before, after = (
                x @ _coefficients(part)
                for x in (part.eta.matrix, part.design.encoder.encode(covariates, len(means)))
            )
            if (after - before).std() <= _SETTLED * before.std() or not covariates:
                break
            observations = replace(observations, chosen=part.transform)
        return self._with_sampled_ranges(fitted)

    def _with_sampled_ranges(self, fitted: FittedModel[AggregateSurface]) -> FittedModel[AggregateSurface]:
        """Limit each covariate's effect beyond the range that it has within the polygons with values.

        The range of the polygons' means is narrower, but each value already bounds the cells of its polygon.
        """
        if self.rasters.encoder is None:
            return fitted
        part = fitted.parts[0]
        names = [one.source for one in self.rasters.encoder.effects if isinstance(one, Line)]
        means = self.means[part.eta.observed]
        reach = safe_reach(part.transform.link, means.min(), means.max()) if fitted.fit.space.free else np.inf
        has_value = ~np.isnan(self.values)[self.quadrature.owners]
        covariates = {name: self.quadrature.covariates[name] for name in names}
        ranges = sampled_ranges(
            covariates, has_value, reach, largest_added_sd(part.transform.link, means.max())
        )
        design = replace(part.design, encoder=replace(part.design.encoder, ranges=ranges))
        fit = replace(fitted.fit, sampled_ranges=ranges)
        return replace(fitted, fit=fit, parts=[replace(part, design=design)])


def _coefficients(part: FittedPart[AggregateSurface]) -> Array:
    return part.design.prior_mean + np.mean(
        [one.regression.coefficients for one in part.surface.draws], axis=0
    )


def _slope(link: Link, latent: Array, scale: float) -> Array:
    step = 0.01 * scale
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = np.nan_to_num(link.to_data(latent + step) - link.to_data(latent - step), posinf=0)
    return slopes / (slopes.mean() + 1e-300) + 1e-12
