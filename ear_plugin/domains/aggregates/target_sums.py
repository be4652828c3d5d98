"""Joint draws of the target polygons, summed from points in the pieces that they share with the sources."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Array, slices
from ...covariances.variances import noise_variance
from ...fitting.fitted import FittedPart
from ...results.regions import DrawnPrediction
from .domain import AggregateSurface
from .local_variation import LocalVariation
from .matching import is_at_end_of_scale, matching_shifts
from .sources import SourcePolygons

_BATCH_ENTRIES = 2**22
"""The draws are handled in batches of about this many points × draws."""
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class TargetSums:
    """Gathers the ``draws`` of every target, a block of sources at a time.

    In every draw, the points of each partition add up to its source. ``targets.py`` defines the terms. The
    arrays from ``points`` to ``fineness`` have a row for each point.
    """

    sources: SourcePolygons
    predictor: FittedPart[AggregateSurface]
    points: Array
    source_of_point: Array
    partitions: Array
    pieces: Array
    """The piece of each point. The remainder of a partition counts as one more piece."""
    matrix: Array
    """The encoded covariates."""
    shares: Array
    """Each point's share of the weight of its partition."""
    fineness: Array
    """From 0 in a piece as large as a support to 1 in a tiny one."""
    to_targets: sparse.csc_matrix
    """It takes values at the points to the targets' means or totals, as target × point."""
    means: Array
    """Each target's mean, taken before the local variation, which would add only Monte Carlo error."""
    draws: Array
    """As target × draw, and NaN for a target that is outside all the sources."""

    def add(
        self, block: Array, supports: Array, fields: Array, coefficients: Array, rng: np.random.Generator
    ) -> None:
        """Add what the sources in one ``block`` contribute to the targets.

        ``fields`` has draws of the field at the block's ``supports``, as support × draw. ``coefficients`` has
        the matching draws about the prior mean, as coefficient × draw.
        """
        rows = np.flatnonzero(np.isin(self.source_of_point, block))
        if not len(rows):
            return
        design = self.predictor.design
        draw_count = fields.shape[1]
        quadratic, positive = (
            stencil[:, supports]
            for stencil in self.sources.interpolator.stencils(self.points[rows], self.source_of_point[rows])
        )
        # Interpolation smooths, but a target that is smaller than a support varies as much as a point does.
        lost_variance = _variance_lost_by_smoothing(quadratic, positive, fields + coefficients[0])
        detail_variance = self.fineness[rows] * lost_variance + design.extrapolation_variance(
            self.matrix[rows]
        )
        detail_sds = np.sqrt(detail_variance)[:, None]

        matcher = _PartitionMatcher(self, rows)
        to_all_targets = self.to_targets[:, rows].tocsr()
        targets = np.flatnonzero(np.diff(to_all_targets.indptr))
        to_targets = to_all_targets[targets]
        pieces = np.unique(self.pieces[rows], return_inverse=True)[1]
        variation = LocalVariation(self.predictor.transform.link, self.sources.are_totals)
        nuggets = [noise_variance(parameters.values) for parameters in self.predictor.surface.draws]
        nugget_by_draw = np.repeat(nuggets, draw_count // len(nuggets))

        for batch in slices(draw_count, _BATCH_ENTRIES // len(rows)):
            full_coefficients = coefficients[:, batch] + design.prior_mean[:, None]
            latent = quadratic @ fields[:, batch] + self.matrix[rows] @ full_coefficients
            if detail_sds.any():
                latent += detail_sds * rng.standard_normal(latent.shape)
            contributions = to_targets @ matcher.matched_values(latent)
            self.means[targets] += contributions.sum(axis=1) / draw_count
            if any(nuggets):
                varied = variation.added_to(latent, pieces, self.shares[rows], nugget_by_draw[batch], rng)
                contributions = to_targets @ matcher.matched_values(varied)
            self.draws[targets, batch] += contributions

    @property
    def prediction(self) -> DrawnPrediction:
        """The result for the targets, once every block has been added."""
        return DrawnPrediction(self.draws, self.means)


class _PartitionMatcher:
    """Makes draws at some ``rows`` of the points agree with the values of their sources."""

    def __init__(self, sums: TargetSums, rows: Array) -> None:
        _, first_rows, self._partitions = np.unique(
            sums.partitions[rows], return_index=True, return_inverse=True
        )
        self._link = sums.predictor.transform.link
        self._spread = sums.sources.latent_spread(sums.predictor)
        # As partition × 1, and partition × point.
        self._source_means = sums.sources.means[sums.source_of_point[rows[first_rows]], None]
        self._averaging = sparse.csr_matrix((sums.shares[rows], (self._partitions, np.arange(len(rows)))))

    def matched_values(self, latent: Array) -> Array:
        """Take ``latent`` draws of point × draw to the scale of the data, with a shift for each partition."""
        link = self._link
        partitions = self._partitions
        source_means = self._source_means

        def mean_after(shifts: Array) -> Array:
            return self._averaging @ link.to_data(latent + shifts[partitions])

        wanted = np.broadcast_to(source_means, (len(source_means), latent.shape[1]))
        values = link.to_data(latent + matching_shifts(mean_after, wanted, link, self._spread)[partitions])
        return np.where(is_at_end_of_scale(link, source_means)[partitions], source_means[partitions], values)


def _variance_lost_by_smoothing(
    quadratic: sparse.csr_matrix, positive: sparse.csr_matrix, draws: Array
) -> Array:
    """At each point, the interpolated variance of the ``draws`` less the variance of their interpolation."""
    batches = slices(quadratic.shape[0], _POINTS_AT_ONCE)
    of_interpolation = np.concatenate([(quadratic[batch] @ draws).var(axis=1) for batch in batches])
    return np.maximum(positive @ draws.var(axis=1) - of_interpolation, 0)
