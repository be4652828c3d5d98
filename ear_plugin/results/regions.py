"""Each region's mean, and its share above a threshold, from joint draws at points within it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, Numbers
from .predictions import Prediction

DRAWS = 600


@dataclass(frozen=True, eq=False)
class DrawnPrediction(Prediction):
    """``draws`` is place × draw. ``means`` are given where they are known better than the draws tell."""

    draws: Array
    means: Array | None = None

    def _compute_moments(self) -> tuple[Array, Array]:
        means = self.draws.mean(axis=1) if self.means is None else self.means
        return means, self.draws.std(axis=1)

    def quantile(self, probability: float) -> Array:
        """Weibull's positions, k / (n + 1), at which an interval covers a new draw at its stated level."""
        count = self.draws.shape[1]
        return np.quantile(self.draws, np.clip((probability * (count + 1) - 1) / (count - 1), 0, 1), axis=1)

    def exceedance(self, threshold: Numbers) -> Array:
        return np.where(np.isnan(self.mean), np.nan, (self.draws > threshold).mean(axis=1))


def averaged_by(regions: Array, count: int, draws: Array) -> DrawnPrediction:
    """Points with no prediction are left out, and a region with none is NaN."""
    rows = np.flatnonzero(~np.isnan(draws[:, 0]))
    sums = (
        sparse.csr_matrix((np.ones(len(rows)), (regions[rows], np.arange(len(rows)))), (count, len(rows)))
        @ draws[rows]
    )
    sizes = np.bincount(regions[rows], minlength=count)[:, None]
    return DrawnPrediction(sums / np.where(sizes > 0, sizes, np.nan))
