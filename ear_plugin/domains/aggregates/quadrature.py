"""Polygons as weighted points, by which a mean or a total over them is a sum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Numbers
from ...geometry.polygons import Polygons
from .rasters import Rasters


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Each of the ``points`` stands for an area and a weight of the polygon that ``owners`` gives."""

    points: Array
    owners: Array
    areas: Array
    weights: Array
    covariates: dict[str, Array]

    @classmethod
    def place(cls, polygons: Polygons, fewest: int, step: float) -> tuple[Array, Array, Array]:
        """About ``fewest`` points or more in each, at most ``step`` apart; whose they are; and the steps."""
        origin, steps = (
            polygons.outlines.corners.min(axis=0),
            np.minimum(np.sqrt(polygons.areas / fewest), step),
        )
        # A sliver would take millions of rows to hold so many.
        steps = np.maximum(steps, np.ptp(polygons.outlines.boxes, axis=0)[:, 1] / 5000)
        owners, indices = polygons.nodes_within(origin, steps)
        missed = np.setdiff1d(np.arange(len(polygons)), owners)
        inner = np.reshape([polygons.shapes[row].representative_point().coords[0] for row in missed], (-1, 2))
        return (
            np.vstack([origin + (indices + 0.5) * steps[owners, None], inner]),
            np.append(owners, missed),
            steps,
        )

    @classmethod
    def at(
        cls, polygons: Polygons, points: Array, owners: Array, steps: Array, rasters: Rasters
    ) -> Quadrature:
        """The points are then shifted to have their polygon's centroid, which integrates a slope exactly."""
        counts, centroids = np.bincount(owners), polygons.outlines.areas_and_centres[1]
        areas, means = (
            (polygons.areas / counts)[owners],
            np.transpose([np.bincount(owners, x) / counts for x in points.T]),
        )
        shifted = points + (centroids - means)[owners]
        ground = areas * rasters.ground(shifted)
        weights = ground if rasters.weight is None else areas * rasters.density(points, steps[owners])
        return cls(
            shifted,
            owners,
            ground,
            weights,
            rasters.numbers(points),
        )

    def means(self, groups: Array, values: Array, tilts: Numbers = 1.0) -> Array:
        """By weight, or by area in a group that has no weight. NaN is left out."""
        is_known = ~np.isnan(values)
        weights = self.weights + self.areas * (np.bincount(groups, self.weights * is_known) == 0)[groups]
        weights = (weights * tilts + 1e-300) * is_known
        with np.errstate(invalid="ignore"):
            return np.bincount(groups, weights * np.nan_to_num(values)) / np.bincount(groups, weights)

    def merged(self, groups: Array, tilts: Numbers = 1.0) -> Quadrature:
        """One point for each group, which lies within one polygon. ``tilts`` weigh only the covariates."""
        owners = np.zeros(groups.max() + 1, dtype=int)
        owners[groups] = self.owners
        return Quadrature(
            np.column_stack([self.means(groups, axis) for axis in self.points.T]),
            owners,
            np.bincount(groups, self.areas),
            np.bincount(groups, self.weights),
            {name: self.means(groups, column, tilts) for name, column in self.covariates.items()},
        )

    def squares(self, sides: Array) -> Array:
        """Numbers the points by polygon, and within it by squares of that polygon's side."""
        corner = np.full((len(sides), 2), np.inf)
        np.minimum.at(corner, self.owners, self.points)
        # A little off the lattice of the points, so that rounding cannot choose between two squares.
        across, up = (
            ((self.points - corner[self.owners]) / sides[self.owners, None] + 0.013).astype(np.int64).T
        )
        keys = (
            (self.owners.astype(np.int64) << 40) + (across.clip(0, 2**20 - 1) << 20) + up.clip(0, 2**20 - 1)
        )
        return np.unique(keys, return_inverse=True)[1]

    def filled(self, usual: Mapping[str, Array]) -> Quadrature:
        """Where a covariate is missing, the ``usual`` value of each point's polygon stands in."""
        return replace(
            self,
            covariates={
                name: np.where(np.isnan(column), usual[name][self.owners], column)
                for name, column in self.covariates.items()
            },
        )
