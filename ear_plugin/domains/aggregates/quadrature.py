"""Polygons as weighted points, by which a mean or a total over them is a sum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Numbers
from ...geometry.polygons import Polygons
from .rasters import AuxiliaryRasters

_MOST_ROWS = 5000
"""The most rows of points in one polygon. A sliver would otherwise take millions to hold enough points."""
_SQUARE_OFFSET = 0.013
"""In sides. Squares lie a little off the lattice of the points, so that rounding cannot choose among them."""
_INDEX_BITS = 20
"""The bits for each of a square's two indices, in the key that identifies it."""


class QuadratureNodes(NamedTuple):
    """The points of a square lattice within each of some polygons."""

    points: Array
    owners: Array
    """The polygon of each point."""
    spacings: Array
    """The spacing of each polygon's lattice."""


def place_nodes(polygons: Polygons, fewest: int, widest_spacing: float) -> QuadratureNodes:
    """Lay about ``fewest`` points or more in each polygon. One that its lattice misses gets one point."""
    origin = polygons.outlines.corners.min(axis=0)
    heights = np.ptp(polygons.outlines.boxes, axis=0)[:, 1]
    spacings = np.minimum(np.sqrt(polygons.areas / fewest), widest_spacing)
    spacings = np.maximum(spacings, heights / _MOST_ROWS)
    owners, indices = polygons.nodes_within(origin, spacings)
    on_lattice = origin + (indices + 0.5) * spacings[owners, None]
    missed = np.setdiff1d(np.arange(len(polygons)), owners)
    interior = np.reshape([polygons.shapes[row].representative_point().coords[0] for row in missed], (-1, 2))
    return QuadratureNodes(np.vstack([on_lattice, interior]), np.append(owners, missed), spacings)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Points (n × 2) that each stand for a small part of a polygon, with the covariates there."""

    points: Array
    owners: Array
    """The polygon of each point."""
    areas: Array
    """The area on the ground that each stands for."""
    weights: Array
    """The total of the weight raster over that area; with no such raster, the area itself."""
    covariates: dict[str, Array]

    @classmethod
    def at(cls, polygons: Polygons, nodes: QuadratureNodes, rasters: AuxiliaryRasters) -> Quadrature:
        """Read the ``rasters`` at some nodes, which share their polygon's area equally.

        The points are then shifted to have their polygon's centroid, so that a slope is integrated exactly.
        """
        points, owners, spacings = nodes
        counts = np.bincount(owners)
        map_areas = (polygons.areas / counts)[owners]
        centroids = polygons.outlines.areas_and_centres[1]
        mean_points = np.transpose([np.bincount(owners, coordinate) / counts for coordinate in points.T])
        shifted = points + (centroids - mean_points)[owners]
        ground_areas = map_areas * rasters.area_scale(shifted)
        if rasters.weight is None:
            weights = ground_areas
        else:
            weights = map_areas * rasters.weight_density(points, spacings[owners])
        return cls(shifted, owners, ground_areas, weights, rasters.covariates_at(points))

    def means(self, groups: Array, values: Array, tilts: Numbers = 1.0) -> Array:
        """The mean of the points' ``values`` in each group, leaving out NaN.

        It is by weight, or by area in a group that has no weight. Either is multiplied by the ``tilts``.
        """
        is_known = ~np.isnan(values)
        has_no_weight = np.bincount(groups, self.weights * is_known) == 0
        weights = np.where(has_no_weight[groups], self.weights + self.areas, self.weights)
        weights = (weights * tilts + 1e-300) * is_known
        with np.errstate(invalid="ignore"):
            return np.bincount(groups, weights * np.nan_to_num(values)) / np.bincount(groups, weights)

    def merged(self, groups: Array, tilts: Numbers = 1.0) -> Quadrature:
        """One point for each group, which must lie in one polygon. ``tilts`` weigh only the covariates."""
        owners = np.zeros(groups.max() + 1, dtype=int)
        owners[groups] = self.owners
        return Quadrature(
            points=np.column_stack([self.means(groups, coordinate) for coordinate in self.points.T]),
            owners=owners,
            areas=np.bincount(groups, self.areas),
            weights=np.bincount(groups, self.weights),
            covariates={name: self.means(groups, column, tilts) for name, column in self.covariates.items()},
        )

    def square_groups(self, sides: Array) -> Array:
        """Group each polygon's points by squares of its own side. Groups are numbered in polygon order."""
        south_west = np.full((len(sides), 2), np.inf)
        np.minimum.at(south_west, self.owners, self.points)
        positions = (self.points - south_west[self.owners]) / sides[self.owners, None] + _SQUARE_OFFSET
        across, up = positions.astype(np.int64).clip(0, 2**_INDEX_BITS - 1).T
        del positions
        keys = (self.owners.astype(np.int64) << (2 * _INDEX_BITS)) + (across << _INDEX_BITS) + up
        return np.unique(keys, return_inverse=True)[1]

    def filled(self, defaults: Mapping[str, Array]) -> Quadrature:
        """Replace each missing covariate by its default, of which there is one for each polygon."""
        covariates = {
            name: np.where(np.isnan(column), defaults[name][self.owners], column)
            for name, column in self.covariates.items()
        }
        return replace(self, covariates=covariates)
