"""The downscaled raster. A cell belongs to the polygon that holds its centre."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array, slices
from ...errors import InputError
from ...fitting.fitted import FittedPart
from ...geometry.ordering import square_keys
from ...geometry.placement import Extent
from ...likelihoods.links import Link
from ...linalg.joint import JointPosterior
from ...linalg.moments import Moments
from ...progress import Monitor
from ...results.predictions import NormalPrediction, Prediction, ScaledPrediction
from .domain import AggregateSurface
from .local_variation import LocalVariation
from .matching import at_an_end, matching_shifts
from .quadrature import Quadrature
from .sources import Sources

_OVERLAP = 0.01
"""Of the cells. Fewer than this in two polygons are put down to careless borders."""
_MOST_PER_SIDE = 8
"""Points along a cell's side, by which a finer raster is averaged."""


@dataclass(frozen=True)
class CellGrid:
    """Square cells, with the first row in the north."""

    west: float
    north: float
    side: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, extent: Extent, side: float) -> CellGrid:
        west, south, east, north = extent
        if not (0 < side < np.inf and east > west and north > south):
            raise InputError("The pixel size must be above 0, and the extent be west, south, east and north.")
        rows, columns = (max(math.ceil(length / side - 1e-6), 1) for length in (north - south, east - west))
        limits.DOWNSCALED_CELLS.check(rows * columns)
        return cls(west, north, side, (rows, columns))

    @property
    def extent(self) -> Extent:
        return (
            self.west,
            self.north - self.side * self.shape[0],
            self.west + self.side * self.shape[1],
            self.north,
        )

    @property
    def origin(self) -> Array:
        return np.array(self.extent[:2])

    def flat(self, indices: Array) -> Array:
        """From steps east and north of the origin; −1 off the grid."""
        is_on = ((indices >= 0) & (indices < self.shape[::-1])).all(axis=1)
        return np.where(is_on, (self.shape[0] - 1 - indices[:, 1]) * self.shape[1] + indices[:, 0], -1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Those of the ``sources``, at the ``flat`` indices of the ``grid``, or at −1 beyond it."""

    sources: Sources
    grid: CellGrid
    flat: Array
    centres: Array
    owners: Array
    notes: list[str]

    @classmethod
    def of(cls, sources: Sources, grid: CellGrid) -> Cells:
        limits.DOWNSCALED_CELLS.check(int(sources.polygons.areas.sum() / grid.side**2))
        owners, indices = sources.polygons.nodes_within(grid.origin, grid.side)
        # Where polygons overlap, the smallest has the cell.
        order = np.argsort(sources.polygons.areas[owners], kind="stable")
        kept = np.sort(order[np.unique(square_keys(indices[order]), return_index=True)[1]])
        notes = [
            f"The polygons overlap on {1 - len(kept) / max(len(owners), 1):.0%} of their area. There "
            "a cell belongs "
            "to the smallest, and a target takes its share of each."
        ] * (len(kept) < (1 - _OVERLAP) * len(owners))
        small = len(sources.values) - len(np.unique(owners[kept]))
        fate = (
            "Their totals were added to the cells that they lie in"
            if sources.are_totals
            else "The raster does not show them"
        )
        notes += [
            f"{small:,} polygon(s) have no cell of their own, being small or covered by others. {fate}."
        ] * (small > 0)
        centres = grid.origin + (indices[kept] + 0.5) * grid.side
        return cls(sources, grid, grid.flat(indices[kept]), centres, owners[kept], notes)

    def predicted_total(self, totals: Prediction) -> float:
        """The part of a map of ``totals`` that was predicted for the polygons with no value."""
        flat = self.flat[np.isnan(self.sources.values)[self.owners] & (self.flat >= 0)]
        # Such a cell may also hold the total of a polygon that is too small for a cell of its own.
        given = totals.offsets.flat[flat] if isinstance(totals, ScaledPrediction) else 0.0
        return float(np.nansum(totals.mean.flat[flat] - given))

    def _points(self, run: slice, part: FittedPart[AggregateSurface]) -> Quadrature:
        """One for each of these cells, with its weight and its covariates."""
        rasters, side, within = self.sources.rasters, self.grid.side, self.owners[run]
        count = int(np.clip(np.ceil(side / rasters.step - 1e-9), 1, _MOST_PER_SIDE))
        offsets = side * ((np.indices((count, count)).reshape(2, -1).T + 0.5) / count - 0.5)
        points, cells = (
            (self.centres[run, None] + offsets).reshape(-1, 2),
            np.repeat(np.arange(len(within)), count**2),
        )
        area = (side / count) ** 2
        found = Quadrature(
            points,
            cells,
            area * rasters.ground(points),
            area * rasters.density(points, side / count),
            rasters.numbers(points),
        )
        found = self.sources.completed(found, within)
        return found.merged(cells, self.sources.tilts(found, within, part))

    def _latent(
        self, joint: JointPosterior, part: FittedPart[AggregateSurface], monitor: Monitor
    ) -> tuple[Moments, Array]:
        """η in each cell, and its weight."""
        parts, weights = [], [np.zeros(0)]
        # The field's own variance is interpolated apart from the coefficients', which may be far larger.
        explained = np.linalg.lstsq(joint.spread, joint.cross.T, rcond=None)[0].T
        own = joint.covariances - (explained * joint.cross).sum(axis=1)
        size = int(2**17 / np.clip(self.grid.side / self.sources.rasters.step, 1, _MOST_PER_SIDE) ** 2)
        for run in monitor.each(list(slices(len(self.owners), size))):
            points, (fitted, positive) = (
                self._points(run, part),
                self.sources.stencils(self.centres[run], self.owners[run]),
            )
            matrix = part.design.encoder.encode(points.covariates, len(points.owners))
            slopes = fitted @ explained + matrix
            variance = positive @ np.maximum(own, 0) + ((slopes @ joint.spread) * slopes).sum(axis=1)
            variance += part.design.extrapolation_variance(matrix)
            parts.append(
                Moments(
                    fitted @ joint.mean + matrix @ (joint.coefficients + part.design.prior_mean), variance
                )
            )
            weights.append(points.weights)
        return Moments.join(parts), np.concatenate(weights)

    def predict(
        self, joint: JointPosterior, part: FittedPart[AggregateSurface], monitor: Monitor
    ) -> Prediction:
        """``joint`` is of the field at the supports. For totals, each cell holds its own amount."""
        sources, owners, link = self.sources, self.owners, part.transform.link
        (latent, weights), size = self._latent(joint, part, monitor), len(sources.values)
        counts, is_known = np.bincount(owners, minlength=size), ~np.isnan(sources.means)
        # Its weight may all lie in cells whose centres are just over its border.
        is_unseen = np.bincount(owners, weights, size) == 0
        weights = weights + is_unseen[owners]
        shares = weights / np.bincount(owners, weights, size)[owners]
        # A polygon's only cell is known exactly.
        freedom = np.where(is_known, 1 - 1 / counts.clip(1), 1)[owners]
        spread = np.sqrt(latent.variance * freedom)

        def mean_after(shifts: Array) -> Array:
            monitor.check()
            return np.bincount(owners, shares * link.moments(latent.mean + shifts[owners], spread)[0], size)

        scale = sources.spread(part)
        shifts = matching_shifts(mean_after, np.where(counts > 0, sources.means, np.nan), link, scale)
        local = LocalVariation(link, sources.are_totals).latent_variance(shares, part.noise) * freedom
        centres, spread = _widened(link, latent.mean + shifts[owners], spread, local, scale)
        known = np.where(at_an_end(link, sources.means), sources.means, np.nan)

        def place(values: Array) -> Array:
            found = np.full(self.grid.shape[0] * self.grid.shape[1] + 1, np.nan)
            found[self.flat] = values
            return found[:-1].reshape(self.grid.shape)

        inner = NormalPrediction(place(centres), place(spread), link, place(known[owners]))
        if not sources.are_totals:
            return inner
        added = self._unseen_totals(np.flatnonzero(is_unseen & is_known))
        factors = place(shares * np.where(is_unseen & is_known, 0, sources.weights)[owners])
        return ScaledPrediction(inner, np.where(np.isnan(factors) & (added > 0), 0, factors), added)

    def _unseen_totals(self, rows: Array) -> Array:
        """Those of polygons that have no cell with any weight, shared among the cells that they lie in."""
        sources, grid, own = self.sources, self.grid, self.sources.quadrature
        points = np.flatnonzero(np.isin(own.owners, rows))
        flat = grid.flat(np.floor((own.points[points] - grid.origin) / grid.side).astype(np.int64))
        amounts = (own.weights[points] * sources.means[own.owners[points]])[flat >= 0]
        return np.bincount(flat[flat >= 0], amounts, grid.shape[0] * grid.shape[1]).reshape(grid.shape)


def _widened(link: Link, centres: Array, spreads: Array, added: Array, scale: float) -> tuple[Array, Array]:
    """Add a variance to some latent normals, and shift them so that they keep their means as data."""
    if not added.any():
        return centres, spreads
    wider = np.sqrt(spreads**2 + added)
    means = link.moments(centres, spreads)[0]
    shifts = matching_shifts(lambda shifts: link.moments(centres + shifts, wider)[0], means, link, scale)
    # A cell whose estimate is exactly zero could keep it only by staying as it is.
    return centres + shifts, np.where(at_an_end(link, means), spreads, wider)
