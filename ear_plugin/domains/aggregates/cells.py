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
from .matching import is_at_end_of_scale, matching_shifts
from .quadrature import Quadrature
from .sources import SourcePolygons

_OVERLAP_TOLERANCE = 0.01
"""If a smaller share of the cells lies in two polygons, that is put down to careless borders."""
_MOST_PER_SIDE = 8
"""The most points along a cell's side, by which a finer raster is averaged."""
_POINTS_AT_ONCE = 2**17


@dataclass(frozen=True)
class CellGrid:
    """A grid of square cells, with the first row in the north."""

    west: float
    north: float
    side: float
    shape: tuple[int, int]

    @classmethod
    def covering(cls, extent: Extent, side: float) -> CellGrid:
        """The smallest grid that covers an extent from its north-west corner, allowing for rounding."""
        west, south, east, north = extent
        if not (0 < side < np.inf and east > west and north > south):
            raise InputError("The pixel size must be above 0, and the extent be west, south, east and north.")
        rows, columns = (max(math.ceil(length / side - 1e-6), 1) for length in (north - south, east - west))
        limits.DOWNSCALED_CELLS.check(rows * columns)
        return cls(west, north, side, (rows, columns))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def extent(self) -> Extent:
        south = self.north - self.side * self.shape[0]
        east = self.west + self.side * self.shape[1]
        return self.west, south, east, self.north

    @property
    def origin(self) -> Array:
        """The south-west corner."""
        return np.array(self.extent[:2])

    def flat_indices(self, steps: Array) -> Array:
        """The flat index of cells that are given as steps east and north of the origin; −1 off the grid."""
        row_count, column_count = self.shape
        is_on_grid = ((steps >= 0) & (steps < (column_count, row_count))).all(axis=1)
        rows = row_count - 1 - steps[:, 1]
        return np.where(is_on_grid, rows * column_count + steps[:, 0], -1)


@dataclass(frozen=True, eq=False)
class DownscaledCells:
    """The cells whose centres lie in the ``sources``.

    Those beyond the ``grid`` are included, as they hold their share of a polygon's value.
    """

    sources: SourcePolygons
    grid: CellGrid
    flat_indices: Array
    """The place of each cell in the grid, or −1 beyond it."""
    centres: Array
    owners: Array
    """The source of each cell."""
    notes: list[str]
    """Warnings about polygons that overlap or have no cell."""

    @classmethod
    def of(cls, sources: SourcePolygons, grid: CellGrid) -> DownscaledCells:
        """Find the cells of each source. Where sources overlap, the smallest has the cell."""
        polygons = sources.polygons
        limits.DOWNSCALED_CELLS.check(int(polygons.areas.sum() / grid.side**2))
        owners, steps = polygons.nodes_within(grid.origin, grid.side)
        smallest_first = np.argsort(polygons.areas[owners], kind="stable")
        first_claims = np.unique(square_keys(steps[smallest_first]), return_index=True)[1]
        kept = np.sort(smallest_first[first_claims])

        notes = []
        if len(kept) < (1 - _OVERLAP_TOLERANCE) * len(owners):
            notes.append(
                f"The polygons overlap on {1 - len(kept) / len(owners):.0%} of their area. There a cell "
                "belongs to the smallest, and a target takes its share of each."
            )
        count_without_cells = len(sources.values) - len(np.unique(owners[kept]))
        if count_without_cells:
            if sources.are_totals:
                outcome = "Their totals were added to the cells that they lie in"
            else:
                outcome = "The raster does not show them"
            notes.append(
                f"{count_without_cells:,} polygon(s) have no cell of their own, being small or covered by "
                f"others. {outcome}."
            )
        centres = grid.origin + (steps[kept] + 0.5) * grid.side
        return cls(sources, grid, grid.flat_indices(steps[kept]), centres, owners[kept], notes)

    def predicted_total(self, totals: Prediction) -> float:
        """The part of a map of ``totals`` that was predicted for the polygons with no value."""
        is_predicted = np.isnan(self.sources.values)[self.owners] & (self.flat_indices >= 0)
        indices = self.flat_indices[is_predicted]
        # Such a cell may also hold the total of a polygon that is too small for a cell of its own.
        of_small_polygons = totals.offsets.flat[indices] if isinstance(totals, ScaledPrediction) else 0.0
        return float(np.nansum(totals.mean.flat[indices] - of_small_polygons))

    def _read_rasters(self, batch: slice, predictor: FittedPart[AggregateSurface]) -> Quadrature:
        """One point for each cell of a batch, with the cell's total weight and its mean covariates."""
        rasters = self.sources.rasters
        side = self.grid.side
        source_of_cell = self.owners[batch]
        per_side = int(np.clip(np.ceil(side / rasters.step - 1e-9), 1, _MOST_PER_SIDE))
        offsets = side * ((np.indices((per_side, per_side)).reshape(2, -1).T + 0.5) / per_side - 0.5)
        points = (self.centres[batch, None] + offsets).reshape(-1, 2)
        cell_of_point = np.repeat(np.arange(len(source_of_cell)), per_side**2)
        spacing = side / per_side
        fine = Quadrature(
            points=points,
            owners=cell_of_point,
            areas=spacing**2 * rasters.area_scale(points),
            weights=spacing**2 * rasters.weight_density(points, spacing),
            covariates=rasters.covariates_at(points),
        )
        fine = self.sources.completed(fine, source_of_cell)
        return fine.merged(cell_of_point, self.sources.tilts(fine, source_of_cell, predictor))

    def _latent_and_weights(
        self, joint: JointPosterior, predictor: FittedPart[AggregateSurface], monitor: Monitor
    ) -> tuple[Moments, Array]:
        """η in each cell, interpolated from the ``joint`` posterior at the supports, and its weight."""
        design = predictor.design
        # The coefficients' share of the field's variance may be far larger than the rest. So the field is
        # regressed on them, and only its residual variance is interpolated as a variance.
        on_coefficients = np.linalg.lstsq(joint.spread, joint.cross.T, rcond=None)[0].T
        residual_variances = np.maximum(joint.covariances - (on_coefficients * joint.cross).sum(axis=1), 0)
        points_per_cell = np.clip(self.grid.side / self.sources.rasters.step, 1, _MOST_PER_SIDE) ** 2

        latents = []
        weights = [np.zeros(0)]
        for batch in monitor.each(slices(len(self.owners), int(_POINTS_AT_ONCE / points_per_cell))):
            cells = self._read_rasters(batch, predictor)
            quadratic, positive = self.sources.interpolator.stencils(self.centres[batch], self.owners[batch])
            matrix = design.encoder.encode(cells.covariates, len(cells.owners))
            mean = quadratic @ joint.mean + matrix @ (joint.coefficients + design.prior_mean)
            loadings = quadratic @ on_coefficients + matrix
            variance = positive @ residual_variances + ((loadings @ joint.spread) * loadings).sum(axis=1)
            variance += design.extrapolation_variance(matrix)
            latents.append(Moments(mean, variance))
            weights.append(cells.weights)
        return Moments.join(latents), np.concatenate(weights)

    def predict(
        self, joint: JointPosterior, predictor: FittedPart[AggregateSurface], monitor: Monitor
    ) -> Prediction:
        """The raster, as row × column, from the ``joint`` posterior of the field at the supports.

        The latent values in each polygon are shifted until the cells' expected values give its own value. For
        totals, each cell holds its own amount.
        """
        sources = self.sources
        owners = self.owners
        link = predictor.transform.link
        source_count = len(sources.values)
        latent, weights = self._latent_and_weights(joint, predictor, monitor)
        cell_counts = np.bincount(owners, minlength=source_count)
        has_value = ~np.isnan(sources.means)

        # A polygon's weight may all lie in cells whose centres are just over its border.
        has_no_weight = np.bincount(owners, weights, source_count) == 0
        weights = np.where(has_no_weight[owners], 1.0, weights)
        shares = weights / np.bincount(owners, weights, source_count)[owners]
        # A known mean of n cells leaves each 1 − 1 / n of its variance, so an only cell is known exactly.
        variance_shares = np.where(has_value, 1 - 1 / cell_counts.clip(1), 1)[owners]
        sds = np.sqrt(latent.variance * variance_shares)

        def mean_after(shifts: Array) -> Array:
            monitor.check()
            return np.bincount(
                owners, shares * link.moments(latent.mean + shifts[owners], sds)[0], source_count
            )

        spread = sources.latent_spread(predictor)
        shifts = matching_shifts(mean_after, np.where(cell_counts > 0, sources.means, np.nan), link, spread)
        variation = LocalVariation(link, sources.are_totals)
        local_variances = variation.latent_variance(shares, predictor.noise) * variance_shares
        centres, sds = _widened(link, latent.mean + shifts[owners], sds, local_variances, spread)
        certain = np.where(is_at_end_of_scale(link, sources.means), sources.means, np.nan)
        means = NormalPrediction(
            self._on_grid(centres), self._on_grid(sds), link, self._on_grid(certain[owners])
        )
        if not sources.are_totals:
            return means
        return self._as_totals(means, shares, has_no_weight & has_value)

    def _on_grid(self, values: Array) -> Array:
        """Place a value for each cell on the grid, with NaN elsewhere."""
        # The cells beyond the grid have the index −1, and go to one spare place at the end.
        flat = np.full(self.grid.size + 1, np.nan)
        flat[self.flat_indices] = values
        return flat[:-1].reshape(self.grid.shape)

    def _as_totals(self, densities: NormalPrediction, shares: Array, is_unplaced: Array) -> ScaledPrediction:
        """Multiply the cells' ``densities`` by their ``shares`` of their sources' weights.

        ``is_unplaced`` marks the sources that have a total but no cell with any weight. Their totals are
        added to the cells that they lie in.
        """
        added_totals = self._spread_totals(np.flatnonzero(is_unplaced))
        factors = self._on_grid(shares * np.where(is_unplaced, 0, self.sources.weights)[self.owners])
        holds_only_added = np.isnan(factors) & (added_totals > 0)
        return ScaledPrediction(densities, np.where(holds_only_added, 0, factors), added_totals)

    def _spread_totals(self, source_indices: Array) -> Array:
        """A grid of the totals of some sources, shared by weight among the cells that their points lie in."""
        grid = self.grid
        quadrature = self.sources.quadrature
        rows = np.flatnonzero(np.isin(quadrature.owners, source_indices))
        steps = np.floor((quadrature.points[rows] - grid.origin) / grid.side).astype(np.int64)
        indices = grid.flat_indices(steps)
        amounts = quadrature.weights[rows] * self.sources.means[quadrature.owners[rows]]
        is_on_grid = indices >= 0
        return np.bincount(indices[is_on_grid], amounts[is_on_grid], grid.size).reshape(grid.shape)


def _widened(
    link: Link, centres: Array, sds: Array, added_variances: Array, spread: float
) -> tuple[Array, Array]:
    """Add variances to some latent normals, and shift them to keep their means on the scale of the data.

    Returns their new centres and SDs. ``spread`` is that of all the latent values.
    """
    if not added_variances.any():
        return centres, sds
    wider_sds = np.sqrt(sds**2 + added_variances)
    means = link.moments(centres, sds)[0]
    shifts = matching_shifts(lambda shifts: link.moments(centres + shifts, wider_sds)[0], means, link, spread)
    # A cell whose estimate is exactly zero could keep it only by staying as it is.
    return centres + shifts, np.where(is_at_end_of_scale(link, means), sds, wider_sds)
