"""Cuts the target polygons into the pieces that they share with the sources, and lays points in these.

A *partition* is a set of pieces of one source that do not overlap. Together with its *remainder*, which is
the rest of that source, it must add up to the source's value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array, concatenated_ranges
from ...errors import InputError
from ...fitting.fitted import FittedPart
from ...geometry.polygons import Polygons
from ...progress import Monitor
from .domain import AggregateSurface
from .quadrature import Quadrature, place_nodes
from .sources import SourcePolygons
from .target_sums import TargetSums

_POINTS_PER_PIECE = 60
_BORDER_TOLERANCE = 0.01
"""Gaps and overlaps up to this share of an area are put down to careless borders."""
_LEAST_COVER = 0.99
"""A target with a smaller share inside the sources gets a warning."""


class _Remainders(NamedTuple):
    """The supports that stand for what the pieces leave of the sources, with a row for each."""

    supports: Array
    partitions: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class TargetPieces:
    """The intersections of the sources with the targets, as ``polygons``, in the order of their sources."""

    sources: SourcePolygons
    polygons: Polygons
    source_of_piece: Array
    target_of_piece: Array
    cover: Array
    """The share of each target that the sources cover."""

    @classmethod
    def of(cls, sources: SourcePolygons, targets: Polygons, monitor: Monitor) -> TargetPieces:
        """Intersect the sources with some ``targets``."""
        polygons, source_of_piece, target_of_piece = sources.polygons.intersections(targets, monitor)
        if not len(polygons):
            raise InputError("No target overlaps a polygon with values. Check the CRS of both layers.")
        cover = np.bincount(target_of_piece, polygons.areas, len(targets)) / (targets.areas + 1e-300)
        return cls(sources, polygons, source_of_piece, target_of_piece, cover)

    @property
    def notes(self) -> list[str]:
        """The warnings about targets that the sources do not cover."""
        outside_count = np.count_nonzero(self.cover == 0)
        partial_count = np.count_nonzero((self.cover > 0) & (self.cover < _LEAST_COVER))
        notes = []
        if outside_count:
            notes.append(f"{outside_count:,} target(s) lie outside all the polygons, and have no result.")
        if partial_count:
            notes.append(
                f"{partial_count:,} target(s) reach beyond the polygons. Their results are for the part that "
                "is covered."
            )
        return notes

    def _partitions(self) -> Array:
        """The partition of each piece. A source's pieces make up one, or one each if they overlap."""
        from shapely.ops import unary_union

        starts_partition = np.append(True, np.diff(self.source_of_piece) != 0)
        for rows in np.split(np.arange(len(self.polygons)), np.flatnonzero(starts_partition)[1:]):
            pieces = self.polygons[rows]
            if (
                len(rows) > 1
                and unary_union(pieces.shapes).area < (1 - _BORDER_TOLERANCE) * pieces.areas.sum()
            ):
                starts_partition[rows] = True
        return np.cumsum(starts_partition) - 1

    def _points(self, predictor: FittedPart[AggregateSurface]) -> Quadrature:
        """A quadrature of the pieces, merged in squares of the size of their sources' supports."""
        sources = self.sources
        nodes = place_nodes(self.polygons, _POINTS_PER_PIECE, sources.rasters.step)
        fine = sources.completed(Quadrature.at(self.polygons, nodes, sources.rasters), self.source_of_piece)
        squares = fine.square_groups(sources.support_sides[self.source_of_piece])
        return fine.merged(squares, sources.tilts(fine, self.source_of_piece, predictor))

    def _remainders(
        self, points: Quadrature, partition_of_piece: Array, source_of_partition: Array
    ) -> _Remainders:
        """Stand in for each partition's remainder by the supports of its source.

        Each of the pieces' ``points`` takes its weight from the nearest support. What the supports have left
        is then scaled to the weight that the partition lacks.
        """
        sources = self.sources
        partition_of_point = partition_of_piece[points.owners]
        source_of_point = source_of_partition[partition_of_point]
        # There is a row for each partition and each support of its source.
        starts = sources.support_starts
        partitions, supports = concatenated_ranges(
            starts[source_of_partition], starts[source_of_partition + 1]
        )
        nearest_in_source = (
            sources.interpolator.nearest(points.points, source_of_point) - starts[source_of_point]
        )
        nearest_rows = np.searchsorted(partitions, partition_of_point) + nearest_in_source
        taken_weights = np.bincount(nearest_rows, points.weights, len(partitions))
        weights = np.maximum(sources.supports.weights[supports] - taken_weights, 0)

        source_weights = sources.weights[source_of_partition]
        lacking_weights = np.maximum(source_weights - np.bincount(partition_of_point, points.weights), 0)
        covered_areas = np.bincount(partition_of_piece, self.polygons.areas)
        uncovered_shares = 1 - covered_areas / sources.polygons.areas[source_of_partition]
        # What a sliver leaves out may hold a town. Short of that, two sums of weights differ by chance.
        is_light = lacking_weights < 5 * _BORDER_TOLERANCE * source_weights
        is_negligible = (uncovered_shares < 1e-6) | ((uncovered_shares < _BORDER_TOLERANCE) & is_light)
        lacking_weights[is_negligible] = 0

        totals = np.bincount(partitions, weights)
        weights *= (lacking_weights / np.where(totals > 0, totals, np.inf))[partitions]
        is_kept = weights > 0
        return _Remainders(supports[is_kept], partitions[is_kept], weights[is_kept])

    def _to_targets(self, points: Quadrature, weights: Array, column_count: int) -> sparse.csc_matrix:
        """The matrix that takes values at the pieces' ``points``, with these ``weights``, to the targets.

        It gives a total, or a mean by weight, or by area in a target that has no weight. Its further
        columns, for the points of the remainders, are empty.
        """
        targets = self.target_of_piece[points.owners]
        if not self.sources.are_totals:
            has_no_weight = np.bincount(targets, weights) == 0
            weights = np.where(has_no_weight[targets], points.areas, weights)
            weights = weights / np.bincount(targets, weights)[targets]
        shape = (len(self.cover), column_count)
        return sparse.csc_matrix((weights, (targets, np.arange(len(targets)))), shape)

    def sums(self, predictor: FittedPart[AggregateSurface], draw_count: int) -> TargetSums:
        """Prepare to gather ``draw_count`` joint draws of every target.

        The points of the result are those of the pieces, followed by those of the remainders.
        """
        sources = self.sources
        partition_of_piece = self._partitions()
        first_pieces = np.unique(partition_of_piece, return_index=True)[1]
        source_of_partition = self.source_of_piece[first_pieces]
        points = self._points(predictor)
        supports = sources.quadrature.merged(sources.support_of_point, sources.own_tilts(predictor))
        remainders = self._remainders(points, partition_of_piece, source_of_partition)
        zero_in_remainders = np.zeros(len(remainders.supports))

        partitions = np.append(partition_of_piece[points.owners], remainders.partitions)
        source_of_point = source_of_partition[partitions]
        weights = np.append(points.weights, remainders.weights)
        has_no_weight = np.bincount(partitions, weights) == 0
        weights = np.where(has_no_weight[partitions], np.append(points.areas, zero_in_remainders), weights)
        shares = weights / np.bincount(partitions, weights)[partitions]
        # These are rescaled, so that each partition has exactly the weight of its source.
        piece_weights = (shares * sources.weights[source_of_point])[: len(points.owners)]

        covariates = {
            name: np.append(column, supports.covariates[name][remainders.supports])
            for name, column in points.covariates.items()
        }
        fineness = np.maximum(1 - self.polygons.areas / sources.support_sides[self.source_of_piece] ** 2, 0)
        is_covered = self.cover > 0
        return TargetSums(
            sources=sources,
            predictor=predictor,
            points=np.vstack([points.points, supports.points[remainders.supports]]),
            source_of_point=source_of_point,
            partitions=partitions,
            pieces=np.append(points.owners, len(self.polygons) + remainders.partitions),
            matrix=predictor.design.encoder.encode(covariates, len(partitions)),
            shares=shares,
            fineness=np.append(fineness[points.owners], zero_in_remainders),
            to_targets=self._to_targets(points, piece_weights, len(partitions)),
            means=np.where(is_covered, 0.0, np.nan),
            draws=np.where(is_covered[:, None], np.zeros(draw_count), np.nan),
        )
