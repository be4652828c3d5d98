"""Other polygons, by joint draws in the pieces that they share with the sources."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array, slices
from ..domains.aggregates import AggregateSurface
from ..errors import InputError
from ..fitting.pipeline import FittedPart
from ..lattices.coordinates import lengths
from ..lattices.polygons import Polygons
from ..likelihoods.links import Link
from ..progress import Monitor
from ..results.regions import DrawnPrediction
from .matching import at_an_end, matching_shifts
from .quadrature import Quadrature
from .sources import Sources

_PIECE_POINTS = 60
_TILED = 0.01
"""Pieces tile their source if their area and their centroid are its own to within this share."""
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

    def _tiled(self, points: Quadrature) -> Array:
        """Marks the sources that their pieces cover just once."""
        sources, (areas, centres), count = (
            self.sources,
            self.polygons.outlines.areas_and_centres,
            len(self.sources.values),
        )
        whole, middles = sources.polygons.outlines.areas_and_centres
        offsets = areas[:, None] * (centres - middles[self.within])
        moments = np.column_stack([np.bincount(self.within, axis, count) for axis in offsets.T])
        shortfall = np.abs(np.bincount(self.within, areas, count) / whole - 1)
        weights = np.bincount(self.within[points.owners], points.weights, count)
        # What a sliver leaves out may hold a town. Short of that, two sums of weights differ by chance.
        is_weighed = (shortfall < 1e-6) | (np.abs(weights - sources.weights) < 5 * _TILED * sources.weights)
        return (shortfall < _TILED) & (lengths(moments) < _TILED * whole**1.5) & is_weighed

    def sums(self, part: FittedPart[AggregateSurface], draws: int) -> TargetSums:
        """The points of a source that its pieces tile are theirs.

        So in every draw, they add up to it exactly.
        """
        sources, count = self.sources, len(self.sources.values)
        placed = Quadrature.place(self.polygons, _PIECE_POINTS, sources.rasters.step)
        points = sources.completed(Quadrature.at(self.polygons, *placed, sources.rasters), self.within)
        is_tiled = self._tiled(points)
        own = points.merged(
            points.squares(sources.sides[self.within]), sources.tilts(points, self.within, part)
        )
        within, weights = self.within[own.owners], own.weights
        weights = weights + own.areas * (is_tiled & (np.bincount(within, weights, count) == 0))[within]
        weights = (
            weights
            * np.where(is_tiled, sources.weights / (np.bincount(within, weights, count) + 1e-300), 1)[within]
        )
        whole = sources.quadrature.merged(
            sources.squares, sources.tilts(sources.quadrature, np.arange(count), part)
        )
        others = np.flatnonzero(~is_tiled[whole.owners] & np.isin(whole.owners, within))
        covariates = {
            name: np.append(x, whole.covariates[name][others]) for name, x in own.covariates.items()
        }
        targets = self.targets[own.owners]
        if sources.are_totals:
            shares = weights
        else:
            shares = weights + own.areas * (np.bincount(targets, weights) == 0)[targets]
            shares = shares / np.bincount(targets, shares)[targets]
        size = len(within) + len(others)
        return TargetSums(
            sources,
            part,
            np.vstack([own.points, whole.points[others]]),
            np.append(within, whole.owners[others]),
            part.design.encoder.encode(covariates, size),
            np.append(weights * is_tiled[within], whole.weights[others]),
            np.append(
                np.maximum(1 - self.polygons.areas / sources.sides[self.within] ** 2, 0)[own.owners],
                0 * others,
            ),
            sparse.csc_matrix((shares, (targets, np.arange(len(targets)))), (len(self.cover), size)),
            np.where(self.cover[:, None] > 0, np.zeros(draws), np.nan),
        )


@dataclass(frozen=True, eq=False)
class TargetSums:
    """Gathers the ``draws`` of every target, a block of sources at a time, from ``points`` in them.

    By their ``weights`` the points make up their sources, and by ``to_targets`` the targets. ``fineness``
    runs from 0 in a piece as large as a support to 1 in a tiny one.
    """

    sources: Sources
    part: FittedPart[AggregateSurface]
    points: Array
    within: Array
    matrix: Array
    weights: Array
    fineness: Array
    to_targets: sparse.csc_matrix
    draws: Array

    def add(
        self, block: Array, supports: Array, fields: Array, shifts: Array, rng: np.random.Generator
    ) -> None:
        """From draws of the field at the block's ``supports``, and of the coefficients."""
        rows = np.flatnonzero(np.isin(self.within, block))
        if not len(rows):
            return
        link, (present, owners) = self.part.transform.link, np.unique(self.within[rows], return_inverse=True)
        fitted, positive = (
            x[:, supports] for x in self.sources.stencils(self.points[rows], self.within[rows])
        )
        shares = self.weights[rows] / (np.bincount(owners, self.weights[rows])[owners] + 1e-300)
        averaging, wanted = (
            sparse.csr_matrix((shares, (owners, np.arange(len(rows))))),
            self.sources.means[present, None],
        )
        # Interpolation smooths, but a target that is smaller than a support varies as much as a point does.
        field = fields + shifts[0]
        lacking = np.maximum(positive @ field.var(axis=1) - _variances(fitted, field), 0)
        detail, scale = np.sqrt(self.fineness[rows] * lacking)[:, None], self.sources.spread(self.part)
        for run in slices(fields.shape[1], 2**22 // len(rows)):
            latent = fitted @ fields[:, run] + self.matrix[rows] @ (
                shifts[:, run] + self.part.design.prior_mean[:, None]
            )
            latent += detail * rng.standard_normal(latent.shape) if detail.any() else 0
            goals = np.broadcast_to(wanted, (len(wanted), latent.shape[1]))
            matched = matching_shifts(
                partial(_mean_after, averaging, link, latent, owners), goals, link, scale
            )
            values = np.where(
                at_an_end(link, wanted)[owners], wanted[owners], link.to_data(latent + matched[owners])
            )
            gathering = self.to_targets[:, rows].tocsr()
            reached = np.flatnonzero(np.diff(gathering.indptr))
            self.draws[reached, run] += gathering[reached] @ values

    @property
    def prediction(self) -> DrawnPrediction:
        return DrawnPrediction(self.draws)


def _variances(stencil: sparse.csr_matrix, draws: Array) -> Array:
    return np.concatenate([(stencil[run] @ draws).var(axis=1) for run in slices(stencil.shape[0], 4096)])


def _mean_after(
    averaging: sparse.csr_matrix, link: Link, latent: Array, owners: Array, shifts: Array
) -> Array:
    return averaging @ link.to_data(latent + shifts[owners])
