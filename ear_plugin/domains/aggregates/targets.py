"""Other polygons, by joint draws in the pieces that they share with the sources."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...arrays import Array, ranges, slices
from ...covariances.variances import noise_variance
from ...errors import InputError
from ...fitting.fitted import FittedPart
from ...geometry.polygons import Polygons
from ...likelihoods.links import Link
from ...progress import Monitor
from ...results.regions import DrawnPrediction
from .domain import AggregateSurface
from .local_variation import LocalVariation
from .matching import at_an_end, matching_shifts
from .quadrature import Quadrature
from .sources import Sources

_PIECE_POINTS = 60
_TILED = 0.01
"""Of an area. Gaps and overlaps up to this are put down to careless borders."""
_LEAST_COVER = 0.99


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each is the part of a source, ``within``, that lies in one of the ``targets``."""

    sources: Sources
    polygons: Polygons
    within: Array
    targets: Array
    cover: Array
    """The share of each target that the sources cover."""

    @classmethod
    def of(cls, sources: Sources, targets: Polygons, monitor: Monitor) -> Pieces:
        polygons, within, owners = sources.polygons.overlay(targets, monitor)
        if not len(polygons):
            raise InputError("No target overlaps a polygon with values. Check the CRS of both layers.")
        return cls(
            sources,
            polygons,
            within,
            owners,
            np.bincount(owners, polygons.areas, len(targets)) / (targets.areas + 1e-300),
        )

    @property
    def notes(self) -> list[str]:
        outside, partly = (
            np.count_nonzero(self.cover == 0),
            np.count_nonzero((self.cover > 0) & (self.cover < _LEAST_COVER)),
        )
        texts = (
            "lie outside all the polygons, and have no result.",
            "reach beyond the polygons. Their results are for the part that is covered.",
        )
        return [f"{count:,} target(s) {text}" for count, text in zip((outside, partly), texts) if count]

    def _partitions(self) -> Array:
        """Numbers the pieces so that those of a source share a number, unless any two of them overlap."""
        from shapely.ops import unary_union

        is_first = np.append(True, np.diff(self.within) != 0)
        for rows in np.split(np.arange(len(is_first)), np.flatnonzero(is_first)[1:]):
            own = self.polygons[rows]
            if len(rows) > 1 and unary_union(own.shapes).area < (1 - _TILED) * own.areas.sum():
                is_first[rows] = True
        return np.cumsum(is_first) - 1

    def _remainders(self, own: Quadrature, partitions: Array, within: Array) -> tuple[Array, Array, Array]:
        """What the pieces leave of each partition: some supports, their partitions and their weights."""
        sources, groups = self.sources, partitions[own.owners]
        starts = np.searchsorted(sources.supports.owners, np.arange(len(sources.values) + 1))
        owners, supports = ranges(starts[within], starts[within + 1])
        nearest = sources.nearest_supports(own.points, within[groups]) - starts[within[groups]]
        taken = np.bincount(np.searchsorted(owners, groups) + nearest, own.weights, len(owners))
        left = np.maximum(sources.supports.weights[supports] - taken, 0)
        whole, lacking = (
            sources.weights[within],
            np.maximum(sources.weights[within] - np.bincount(groups, own.weights), 0),
        )
        shortfall = 1 - np.bincount(partitions, self.polygons.areas) / sources.polygons.areas[within]
        # What a sliver leaves out may hold a town. Short of that, two sums of weights differ by chance.
        lacking[(shortfall < 1e-6) | ((shortfall < _TILED) & (lacking < 5 * _TILED * whole))] = 0
        totals = np.bincount(owners, left)
        left *= (lacking / np.where(totals > 0, totals, np.inf))[owners]
        return supports[left > 0], owners[left > 0], left[left > 0]

    def sums(self, part: FittedPart[AggregateSurface], draws: int) -> TargetSums:
        """In every draw, a partition's pieces and what they leave add up to its source."""
        sources, partitions = self.sources, self._partitions()
        within = self.within[np.unique(partitions, return_index=True)[1]]
        placed = Quadrature.place(self.polygons, _PIECE_POINTS, sources.rasters.step)
        points = sources.completed(Quadrature.at(self.polygons, *placed, sources.rasters), self.within)
        own = points.merged(
            points.squares(sources.sides[self.within]), sources.tilts(points, self.within, part)
        )
        everyone = np.arange(len(sources.values))
        whole = sources.quadrature.merged(sources.squares, sources.tilts(sources.quadrature, everyone, part))
        others, groups, weights = self._remainders(own, partitions, within)
        groups, weights = np.append(partitions[own.owners], groups), np.append(own.weights, weights)
        weights = weights + np.append(own.areas, 0 * others) * (np.bincount(groups, weights) == 0)[groups]
        shares, targets = weights / np.bincount(groups, weights)[groups], self.targets[own.owners]
        gathered = (shares * sources.weights[within[groups]])[: len(targets)]
        if not sources.are_totals:
            gathered = gathered + own.areas * (np.bincount(targets, gathered) == 0)[targets]
            gathered = gathered / np.bincount(targets, gathered)[targets]
        covariates = {
            name: np.append(x, whole.covariates[name][others]) for name, x in own.covariates.items()
        }
        fineness = np.maximum(1 - self.polygons.areas / sources.sides[self.within] ** 2, 0)
        return TargetSums(
            sources,
            part,
            np.vstack([own.points, whole.points[others]]),
            within[groups],
            groups,
            part.design.encoder.encode(covariates, len(groups)),
            shares,
            np.append(fineness[own.owners], 0 * others),
            np.append(own.owners, len(partitions) + groups[len(own.owners) :]),
            sparse.csc_matrix((gathered, (targets, np.arange(len(targets)))), (len(self.cover), len(groups))),
            np.where(self.cover > 0, 0.0, np.nan),
            np.where(self.cover[:, None] > 0, np.zeros(draws), np.nan),
        )


@dataclass(frozen=True, eq=False)
class TargetSums:
    """Gathers the ``draws`` of every target, a block of sources at a time, from ``points`` in them.

    By their ``shares`` the points of each partition make up its source, and by ``to_targets`` the targets.
    ``fineness`` runs from 0 in a piece as large as a support to 1 in a tiny one. ``pieces`` numbers the
    piece of each point, and what the pieces leave of a partition counts as one more.

    The ``means`` are gathered before the local variation is added, as it would only add Monte Carlo error.
    """

    sources: Sources
    part: FittedPart[AggregateSurface]
    points: Array
    within: Array
    partitions: Array
    matrix: Array
    shares: Array
    fineness: Array
    pieces: Array
    to_targets: sparse.csc_matrix
    means: Array
    draws: Array

    def add(
        self, block: Array, supports: Array, fields: Array, shifts: Array, rng: np.random.Generator
    ) -> None:
        """From draws of the field at the block's ``supports``, and of the coefficients."""
        rows = np.flatnonzero(np.isin(self.within, block))
        if not len(rows):
            return
        _, firsts, owners = np.unique(self.partitions[rows], return_index=True, return_inverse=True)
        link, wanted = self.part.transform.link, self.sources.means[self.within[rows[firsts]], None]
        fitted, positive = (
            x[:, supports] for x in self.sources.stencils(self.points[rows], self.within[rows])
        )
        averaging = sparse.csr_matrix((self.shares[rows], (owners, np.arange(len(rows)))))
        # Interpolation smooths, but a target that is smaller than a support varies as much as a point does.
        field = fields + shifts[0]
        lacking = np.maximum(positive @ field.var(axis=1) - _variances(fitted, field), 0)
        doubt = self.part.design.extrapolation_variance(self.matrix[rows])
        detail = np.sqrt(self.fineness[rows] * lacking + doubt)[:, None]
        scale = self.sources.spread(self.part)
        gathering = self.to_targets[:, rows].tocsr()
        reached = np.flatnonzero(np.diff(gathering.indptr))
        pieces = np.unique(self.pieces[rows], return_inverse=True)[1]
        variation = LocalVariation(link, self.sources.are_totals)
        nuggets = [noise_variance(draw.values) for draw in self.part.surface.draws]
        nugget_by_draw = np.repeat(nuggets, fields.shape[1] // len(nuggets))

        def in_targets(latent: Array) -> Array:
            """The targets' values, once each source has been shifted to have its own value."""
            goals = np.broadcast_to(wanted, (len(wanted), latent.shape[1]))
            mean_after = partial(_mean_after, averaging, link, latent, owners)
            values = link.to_data(latent + matching_shifts(mean_after, goals, link, scale)[owners])
            return gathering[reached] @ np.where(at_an_end(link, wanted)[owners], wanted[owners], values)

        for run in slices(fields.shape[1], 2**22 // len(rows)):
            coefficients = shifts[:, run] + self.part.design.prior_mean[:, None]
            latent = fitted @ fields[:, run] + self.matrix[rows] @ coefficients
            if detail.any():
                latent += detail * rng.standard_normal(latent.shape)
            drawn = in_targets(latent)
            self.means[reached] += drawn.sum(axis=1) / fields.shape[1]
            if any(nuggets):
                varied = variation.added_to(latent, pieces, self.shares[rows], nugget_by_draw[run], rng)
                drawn = in_targets(varied)
            self.draws[reached, run] += drawn

    @property
    def prediction(self) -> DrawnPrediction:
        return DrawnPrediction(self.draws, self.means)


def _variances(stencil: sparse.csr_matrix, draws: Array) -> Array:
    return np.concatenate([(stencil[run] @ draws).var(axis=1) for run in slices(stencil.shape[0], 4096)])


def _mean_after(
    averaging: sparse.csr_matrix, link: Link, latent: Array, owners: Array, shifts: Array
) -> Array:
    return averaging @ link.to_data(latent + shifts[owners])
